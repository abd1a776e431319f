//! Keeps a private server running for as long as its node does.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use shoal::Result;
use tracing::{error, warn};

use super::{Server, Settings};

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// Restarts the server when it dies, and stops it when dropped.
pub struct Supervisor {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Supervisor {
    pub fn start(server: Server, settings: Settings) -> Result<Self> {
        server.start(&settings)?;
        let (stop, stop_requested) = mpsc::channel();
        let thread = thread::Builder::new().name("postgres-supervisor".into()).spawn(move || {
            let mut pause = CHECK_INTERVAL;
            while stop_requested.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                pause = CHECK_INTERVAL;
                if server.postmaster().is_none() {
                    warn!("the private PostgreSQL is gone; starting it again");
                    if let Err(error) = server.start(&settings) {
                        error!("{error}");
                        pause = RETRY_INTERVAL;
                    }
                }
            }
            if let Err(error) = server.stop() {
                error!("{error}");
            }
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        // Both fail only if the thread panicked, which it has reported itself.
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
