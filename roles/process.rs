//! Finding, signalling and awaiting our own processes.
//!
//! A process is known by a record lock that it holds on a file. The kernel names the holder and
//! drops the lock when it dies, so unlike a pid file this never points at a stranger or a zombie.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, setsid};

pub const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A process loses its lock by closing any handle to the file, so the holder must not probe it.
pub struct ProcessLock(pub PathBuf);

impl ProcessLock {
    pub fn open(&self) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.0)
    }

    /// Locks the opened file for the calling process. Safe between `fork` and `exec`.
    pub fn take(file: impl AsFd) -> io::Result<()> {
        fcntl(file, FcntlArg::F_SETLK(&whole_file()))?;
        Ok(())
    }

    pub fn holder(&self) -> Option<Pid> {
        let mut lock = whole_file();
        fcntl(File::open(&self.0).ok()?, FcntlArg::F_GETLK(&mut lock)).ok()?;
        // A holder in another pid namespace shows as 0, which `kill` would take for our own group.
        (lock.l_type != libc::F_UNLCK as libc::c_short && lock.l_pid > 0).then(|| Pid::from_raw(lock.l_pid))
    }

    /// Signals the holder, if any, and tells whether it was gone within `patience`.
    pub fn end_holder(&self, signal: Signal, patience: Duration) -> bool {
        if let Some(pid) = self.holder() {
            // Failure means that it is gone already, or shows below. A frozen process must wake to obey.
            let _ = kill(pid, signal).and_then(|()| kill(pid, Signal::SIGCONT));
        }
        wait_until(patience, || self.holder().is_none())
    }
}

fn whole_file() -> libc::flock {
    // SAFETY: `flock` is plain integers, and a zero start and length span the file.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = libc::F_WRLCK as libc::c_short;
    lock
}

/// Runs `command` in a session of its own that writes to `log`, out of reach of the caller's terminal.
pub fn detach(command: &mut Command, log: &Path) -> io::Result<()> {
    let log = File::options().append(true).create(true).mode(0o600).open(log)?;
    command.stdin(std::process::Stdio::null()).stdout(log.try_clone()?).stderr(log);
    // SAFETY: `setsid` is async-signal-safe.
    unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
    Ok(())
}

/// The last lines of a log, set off for an error message.
pub fn log_tail(log: &Path) -> String {
    let text = std::fs::read(log).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let lines: Vec<&str> = text.lines().collect();
    format!("{} ends with:\n    {}", log.display(), lines[lines.len().saturating_sub(15)..].join("\n    "))
}

pub fn wait_until(patience: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + patience;
    while !condition() {
        if Instant::now() >= deadline {
            return false;
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    true
}
