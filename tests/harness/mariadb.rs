//! A real MariaDB, which ends with its owner.

use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use shoal::{Error, Result};

use crate::process::{log_tail, wait_until};
use crate::sandbox::Sandbox;

/// The server ends when the pipe to this shell closes.
const WATCHED: &str = r#"PATH=$PATH:/usr/sbin; mariadbd "$@" & read -r _; kill -9 $!; wait"#;

pub struct MariaDb {
    shell: Child,
    sandbox: Sandbox,
}

impl MariaDb {
    /// With a user `reader`, whose password is `p@ss word`, and who may only select.
    pub fn start(sandbox: Sandbox, options: &[&str]) -> Result<Self> {
        let (folder, as_root) = (sandbox.folder.display(), nix::unistd::geteuid().is_root().then_some("--user=root"));
        let common = ["--no-defaults".to_owned(), format!("--datadir={folder}/mariadb")];
        let common =
            common.into_iter().chain(as_root.into_iter().chain(["--innodb-log-file-size=64M"]).map(String::from));
        let common: Vec<_> = common.collect();
        let mut install = Command::new("mariadb-install-db");
        let installed =
            install.args(&common).args(["--auth-root-authentication-method=normal", "--skip-test-db"]).output();
        if !installed.map_err(|error| Error::from(error).context("mariadb-install-db"))?.status.success() {
            return Err(Error::internal("mariadb-install-db has failed"));
        }
        let log = sandbox.folder.join("mariadb.log");
        let shell = Command::new("sh")
            .args(["-c", WATCHED, "sh"])
            .args(common)
            .args(["--bind-address=127.0.0.1", "--innodb-flush-log-at-trx-commit=0", "--max-allowed-packet=256M"])
            .args([format!("--port={}", sandbox.port), format!("--socket={folder}/mariadb.socket")])
            .args(options)
            .stdin(Stdio::piped())
            .stderr(std::fs::File::create(&log)?)
            .spawn()?;
        let server = Self { shell, sandbox };
        if !wait_until(Duration::from_secs(120), || server.run("mysql", "DO 0").is_ok()) {
            return Err(Error::internal(log_tail(&log)));
        }
        server.run("mysql", "CREATE USER reader IDENTIFIED BY 'p@ss word'; GRANT SELECT ON *.* TO reader")?;
        Ok(server)
    }

    /// Runs statements as the administrator, and gives their rows.
    pub fn run(&self, database: &str, sql: &str) -> Result<String> {
        let mut client = Command::new("mariadb");
        client.args([
            "--no-defaults",
            "--user=root",
            "--batch",
            "--skip-column-names",
            "--default-character-set=utf8mb4",
        ]);
        client.arg("--socket").arg(self.sandbox.folder.join("mariadb.socket")).arg(database);
        let mut client = client.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        // If it has ended early, its own message says why.
        _ = client.stdin.take().map(|mut input| write!(input, "SET sql_mode = '', sql_select_limit = 1000; {sql}"));
        let output = client.wait_with_output()?;
        let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(Error::internal(text(&output.stderr))) }
    }

    pub fn url(&self, database: &str) -> String {
        format!("mysql://reader:p%40ss%20word@127.0.0.1:{}/{database}", self.sandbox.port)
    }
}

impl Drop for MariaDb {
    fn drop(&mut self) {
        drop(self.shell.stdin.take());
        _ = self.shell.wait();
    }
}
