//! Finds PostgreSQL's programs and runs them under an account that they accept.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::unistd::{Uid, User};
use shoal::{Error, Result};

/// PostgreSQL's programs, set up to work in one server's folder.
pub struct Programs {
    binaries: PathBuf,
    /// Set when we are root, as which PostgreSQL refuses to run.
    account: Option<User>,
    /// The server's folder as the programs must name it.
    folder: PathBuf,
    /// The open folder, when they can reach it only through this handle.
    handle: Option<File>,
}

impl Programs {
    pub fn new(binaries: Option<&Path>, folder: &Path) -> Result<Self> {
        let mut programs = Self {
            binaries: binaries_for(binaries, folder)?,
            account: Uid::effective().is_root().then(unprivileged_account).transpose()?,
            folder: std::path::absolute(folder)?,
            handle: None,
        };
        if !programs.can_enter_folder()? {
            // A folder above, such as /root, is closed to the account. A path through an inherited
            // handle starts below it, and takes neither a privilege nor a change of permissions.
            let handle = File::open(folder)?;
            programs.folder = format!("/proc/self/fd/{}", handle.as_raw_fd()).into();
            programs.handle = Some(handle);
            if !programs.can_enter_folder()? {
                return Err(Error::config(format!("PostgreSQL's account cannot enter {}", folder.display()))
                    .with_hint("Choose a data folder that other accounts can reach, or do not run as root."));
            }
        }
        Ok(programs)
    }

    /// The command must be started while `self` lives.
    pub fn command(&self, program: &str) -> Command {
        self.under_account(&self.binaries.join(program))
    }

    /// How the programs name an entry of the server's folder.
    pub fn path(&self, entry: &str) -> PathBuf {
        self.folder.join(entry)
    }

    pub fn hand_over(&self, path: &Path) -> io::Result<()> {
        let Some(account) = &self.account else { return Ok(()) };
        std::os::unix::fs::chown(path, Some(account.uid.as_raw()), Some(account.gid.as_raw()))
    }

    fn can_enter_folder(&self) -> Result<bool> {
        if self.account.is_none() {
            return Ok(true);
        }
        let status =
            self.under_account(Path::new("/bin/sh")).args(["-c", "cd -- \"$0\" 2>&-"]).arg(&self.folder).status();
        Ok(status.map_err(|error| Error::from(error).context("cannot switch to PostgreSQL's account"))?.success())
    }

    fn under_account(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        // The caller's PG* and locale variables would make one server differ from the next.
        command.env_clear().current_dir("/");
        command.envs(["PATH", "LD_LIBRARY_PATH", "TZ"].into_iter().filter_map(|name| Some((name, env::var_os(name)?))));
        if let Some(account) = &self.account {
            command.uid(account.uid.as_raw()).gid(account.gid.as_raw());
        }
        if let Some(handle) = self.handle.as_ref().map(File::as_raw_fd) {
            // SAFETY: `fcntl` is async-signal-safe, and `self` keeps the handle open.
            unsafe { command.pre_exec(move || keep_across_exec(std::os::fd::BorrowedFd::borrow_raw(handle))) };
        }
        command
    }
}

pub fn keep_across_exec(file: impl AsFd) -> io::Result<()> {
    fcntl(file, FcntlArg::F_SETFD(FdFlag::empty()))?;
    Ok(())
}

fn unprivileged_account() -> Result<User> {
    ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten()).ok_or_else(|| {
        Error::config("PostgreSQL does not run as root, and there is no account \"postgres\" or \"nobody\"")
    })
}

/// The major version of the programs that would run the server in `folder`.
pub fn installed_version(binaries: Option<&Path>, folder: &Path) -> Result<u32> {
    let program = binaries_for(binaries, folder)?.join("postgres");
    let output = Command::new(&program).arg("--version").output();
    let output = output.map_err(|error| Error::from(error).context(format!("cannot run {}", program.display())))?;
    let text = String::from_utf8_lossy(&output.stdout);
    text.split(|letter: char| !letter.is_ascii_digit()).find_map(|number| number.parse().ok()).ok_or_else(|| {
        Error::config(format!("{} failed: {}", program.display(), String::from_utf8_lossy(&output.stderr).trim()))
    })
}

fn binaries_for(configured: Option<&Path>, folder: &Path) -> Result<PathBuf> {
    let data_version = fs::read_to_string(folder.join("data/PG_VERSION")).ok();
    find_binaries(configured, data_version.as_deref().map(str::trim))
}

fn find_binaries(configured: Option<&Path>, data_version: Option<&str>) -> Result<PathBuf> {
    let has_server = |folder: &Path| folder.join("postgres").is_file() && folder.join("initdb").is_file();
    if let Some(folder) = configured {
        let missing = || Error::config(format!("postgres_bin: {} lacks postgres or initdb", folder.display()));
        return has_server(folder).then(|| std::path::absolute(folder)).ok_or_else(missing)?.map_err(Error::from);
    }
    // Existing data needs the major version that made it, even once a newer one is installed.
    let same_version = data_version.map(packaged_binaries);
    let on_path: Vec<PathBuf> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    same_version
        .into_iter()
        .chain(on_path.into_iter().filter(|folder| folder.is_absolute()))
        .chain(std::iter::once_with(reported_by_pg_config).flatten())
        .chain(packaged_newest_first())
        .find(|folder| has_server(folder))
        .ok_or_else(|| {
            Error::config("PostgreSQL's server programs are not installed")
                .with_hint("Install them (apt-get install postgresql), or set postgres_bin or database.")
        })
}

fn reported_by_pg_config() -> Option<PathBuf> {
    let output = Command::new("pg_config").arg("--bindir").output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().into())
}

const PACKAGED_VERSIONS: &str = "/usr/lib/postgresql";

fn packaged_binaries(version: &str) -> PathBuf {
    Path::new(PACKAGED_VERSIONS).join(version).join("bin")
}

fn packaged_newest_first() -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(PACKAGED_VERSIONS).into_iter().flatten().flatten();
    let mut versions: Vec<u32> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    versions.sort_unstable();
    versions.into_iter().rev().map(|version| packaged_binaries(&version.to_string()))
}
