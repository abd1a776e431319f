//! Starting, finding and stopping the server that lives in a folder, from any process.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Child;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use shoal::{Error, Result};
use tracing::info;

use super::create::create;
use super::programs::{Programs, installed_version, keep_across_exec};
use super::{DATABASE, SUPERUSER, Settings};
use crate::process::{POLL_INTERVAL, ProcessLock, detach, log_tail, wait_until};

/// A fast shutdown writes all dirty buffers first.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(60);
const KILL_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Server {
    folder: PathBuf,
}

impl Server {
    pub fn at(folder: PathBuf) -> Self {
        Self { folder }
    }

    /// The superuser's connection URL, if the server, or a coordinator in front of it, is on `port`.
    pub fn url(&self, port: u16) -> Result<String> {
        let file = self.folder.join("password");
        let password = fs::read_to_string(&file).map_err(|error| Error::from(error).context(file.display()))?;
        Ok(format!("postgresql://{SUPERUSER}:{}@127.0.0.1:{port}/{DATABASE}", password.trim()))
    }

    pub fn installed_version(&self, settings: &Settings) -> Result<u32> {
        installed_version(settings.binaries.as_deref(), &self.folder)
    }

    pub fn postmaster(&self) -> Option<Pid> {
        self.lock().holder()
    }

    pub fn is_ready(&self) -> bool {
        let Some(postmaster) = self.postmaster() else { return false };
        let report = fs::read_to_string(self.pid_file()).unwrap_or_default();
        let line = |index| report.lines().nth(index).map(str::trim);
        line(0) == Some(&postmaster.to_string()) && line(7) == Some("ready")
    }

    /// Creates, starts or adopts the server, as needed, and returns once it takes connections.
    pub fn start(&self, settings: &Settings) -> Result<()> {
        let (arguments, arguments_file) = (settings.arguments(), self.folder.join("arguments"));
        if fs::read_to_string(&arguments_file).is_ok_and(|running_with| running_with == arguments.join("\n")) {
            while let Some(postmaster) = self.postmaster() {
                if self.is_ready() {
                    info!("adopted the running PostgreSQL, process {postmaster}");
                    return Ok(());
                }
                std::thread::sleep(POLL_INTERVAL);
            }
        }
        self.stop()?;

        fs::create_dir_all(&self.folder)?;
        // The server's account passes through here to its data; the files beside that are private.
        fs::set_permissions(&self.folder, Permissions::from_mode(0o711))?;
        let programs = Programs::new(settings.binaries.as_deref(), &self.folder)?;
        if !self.data().exists() {
            info!("creating a private PostgreSQL in {}", self.folder.display());
            create(&self.folder, &programs, settings.durable)?;
        }
        fs::write(arguments_file, arguments.join("\n"))?;

        let mut postmaster = self.spawn(&programs, &arguments)?;
        // No time limit: recovery after a crash takes as long as it takes.
        while !self.is_ready() {
            if postmaster.try_wait()?.is_some() {
                return Err(Error::config(format!("PostgreSQL did not start; {}", log_tail(&self.log()))));
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        info!("started PostgreSQL on port {}, process {}", settings.port, postmaster.id());
        // Reaps it whenever it ends.
        std::thread::spawn(move || postmaster.wait());
        Ok(())
    }

    /// Shuts the server down cleanly if it lets us, and by force if not.
    pub fn stop(&self) -> Result<()> {
        self.lock().end_holder(Signal::SIGINT, SHUTDOWN_PATIENCE);
        self.kill()
    }

    /// SIGKILLs the postmaster and its backends, also those that a dead postmaster left behind.
    pub fn kill(&self) -> Result<()> {
        let postmaster = self.postmaster();
        // Frozen, it forks no backend that we would miss. Errors mean that a process is gone already.
        let _ = postmaster.map(|pid| kill(pid, Signal::SIGSTOP));
        for backend in self.backends(postmaster) {
            let _ = kill(backend, Signal::SIGKILL);
        }
        let gone = self.lock().end_holder(Signal::SIGKILL, KILL_PATIENCE)
            && wait_until(KILL_PATIENCE, || self.backends(None).is_empty());
        gone.then_some(())
            .ok_or_else(|| Error::internal(format!("cannot stop PostgreSQL in {}", self.folder.display())))
    }

    fn spawn(&self, programs: &Programs, arguments: &[String]) -> Result<Child> {
        // PostgreSQL would take a zombie, or another server that now has that pid, for itself.
        if self.pid_file().exists() {
            fs::remove_file(self.pid_file())?;
        }
        let mut command = programs.command("postgres");
        command.arg("-D").arg(programs.path("data")).args(arguments);
        detach(&mut command, &self.log())?;
        let lock = self.lock().open()?;
        // SAFETY: both calls are a bare `fcntl`, which is async-signal-safe. The lock survives `exec`.
        unsafe { command.pre_exec(move || keep_across_exec(&lock).and_then(|()| ProcessLock::take(&lock))) };
        command.spawn().map_err(|error| Error::from(error).context("cannot run postgres"))
    }

    /// Children of `postmaster`, and any other `postgres` process that works in our data.
    fn backends(&self, postmaster: Option<Pid>) -> Vec<Pid> {
        let Ok(data) = self.data().canonicalize() else { return Vec::new() };
        let backend = |entry: fs::DirEntry| {
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
            let status = fs::read_to_string(entry.path().join("stat")).ok()?;
            let parent = status.split_once(" (postgres) ")?.1.split(' ').nth(1)?.parse().ok().map(Pid::from_raw)?;
            let in_our_data = || fs::read_link(entry.path().join("cwd")).is_ok_and(|folder| folder == data);
            (Some(pid) != postmaster && (Some(parent) == postmaster || in_our_data())).then_some(pid)
        };
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(backend).collect()
    }

    fn lock(&self) -> ProcessLock {
        ProcessLock(self.folder.join("postmaster.lock"))
    }

    fn data(&self) -> PathBuf {
        self.folder.join("data")
    }

    fn pid_file(&self) -> PathBuf {
        self.data().join("postmaster.pid")
    }

    fn log(&self) -> PathBuf {
        self.folder.join("postgres.log")
    }
}
