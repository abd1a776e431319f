//! A folder and a range of ports in which nodes and servers run, and never outlive their owner.
//!
//! Each sandbox has a watchdog process that waits on a pipe from us and then runs `cluster down`.
//! The pipe closes when the sandbox is dropped, when we exit, and also when we are killed.

use std::ffi::OsStr;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Once;

use parking_lot::Mutex;
use shoal::{Error, Result};

use crate::private_postgres::{Server, Settings};

const PORTS_PER_SANDBOX: u16 = 100;
/// Below the ephemeral range, where an outgoing connection could take a port at any time.
const PORTS: std::ops::Range<u16> = 24_000..32_000;
const WATCHDOG: &str =
    r#"trap '' HUP INT TERM; read -r _; "$0" cluster down --dir "$1" && [ "$2" = remove ] && rm -rf "$1""#;

static WATCHDOGS: Mutex<Vec<Child>> = Mutex::new(Vec::new());

pub struct Sandbox {
    pub folder: PathBuf,
    /// The first of the sandbox's ports.
    pub port: u16,
    binary: PathBuf,
    watchdog: u32,
    _reservation: TcpListener,
}

impl Sandbox {
    /// In a folder that only we can enter, and that is removed afterwards.
    pub fn temporary(binary: &Path) -> Result<Self> {
        let closed = std::fs::Permissions::from_mode(0o700);
        Self::new(binary, tempfile::Builder::new().prefix("shoal-").permissions(closed).tempdir()?.keep(), "remove")
    }

    pub fn lasting(binary: &Path, folder: &Path) -> Result<Self> {
        std::fs::create_dir_all(folder)?;
        Self::new(binary, folder.canonicalize()?, "keep")
    }

    fn new(binary: &Path, folder: PathBuf, afterwards: &str) -> Result<Self> {
        let (port, reservation) = reserve_ports().ok_or_else(|| Error::internal("no range of ports is free"))?;
        let watchdog = Command::new("/bin/sh")
            .args([OsStr::new("-c"), WATCHDOG.as_ref(), binary.as_ref(), folder.as_ref(), afterwards.as_ref()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()?;
        let sandbox = Self { folder, port, binary: binary.into(), watchdog: watchdog.id(), _reservation: reservation };
        WATCHDOGS.lock().push(watchdog);
        static AT_EXIT: Once = Once::new();
        // SAFETY: the callback is a plain function that touches only a static.
        AT_EXIT.call_once(|| _ = unsafe { nix::libc::atexit(close_all) });
        Ok(sandbox)
    }

    /// The `node` binary, run in the sandbox's folder.
    pub fn node(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.current_dir(&self.folder);
        command
    }

    /// `node cluster ARGUMENTS` for the cluster in this sandbox.
    pub fn cluster(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = self.node();
        command.arg("cluster").args(arguments).arg("--dir").arg(&self.folder);
        command
    }

    /// Starts a plain PostgreSQL and returns its URL. It lies where a node's would, so `down` stops it.
    pub fn plain_postgres(&self, shared_buffers_mb: u64, durable: bool) -> Result<String> {
        let server = Server::at(self.folder.join("plain/postgres"));
        let binaries = std::env::var_os("SHOAL_POSTGRES_BIN").map(PathBuf::from);
        server.start(&Settings { port: self.port, shared_buffers_mb, durable, binaries })?;
        server.url(self.port)
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        let ours = WATCHDOGS.lock().extract_if(.., |watchdog| watchdog.id() == self.watchdog).collect();
        release(ours);
    }
}

/// Statics are never dropped. This makes the exit wait for their clean-up.
extern "C" fn close_all() {
    release(std::mem::take(&mut WATCHDOGS.lock()));
}

fn release(mut watchdogs: Vec<Child>) {
    watchdogs.iter_mut().for_each(|watchdog| drop(watchdog.stdin.take()));
    for mut watchdog in watchdogs {
        // It reports its own failures on our standard error.
        let _ = watchdog.wait();
    }
}

/// A listener on a range's last port, which no cluster uses, reserves it across threads and processes.
fn reserve_ports() -> Option<(u16, TcpListener)> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
    let is_free = |port| bind(port).is_some() && UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    PORTS.step_by(PORTS_PER_SANDBOX.into()).find_map(|first| {
        let last = first + PORTS_PER_SANDBOX - 1;
        let reservation = bind(last)?;
        (first..last).all(is_free).then_some((first, reservation))
    })
}
