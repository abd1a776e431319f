//! What runs, and what the coordinator makes of it.

use std::time::Duration;

use nix::unistd::Pid;
use shoal::{Error, Result};

use super::folder::{LocalCluster, Node};
use crate::client::Connection;
use crate::http::URL_FILE;

/// A frozen coordinator must not freeze the command too.
const ANSWER_PATIENCE: Duration = Duration::from_secs(5);

impl LocalCluster {
    /// The workers that the coordinator counts as up.
    pub(super) fn workers_up(&self) -> Result<Vec<String>> {
        let mut coordinator = Connection::open(&self.url()?, Some(ANSWER_PATIENCE))?;
        Ok(coordinator.query("SELECT name FROM shoal.nodes WHERE state = 'up'")?.first_column())
    }

    pub fn is_ready(&self) -> bool {
        self.workers_up().is_ok_and(|up| up.len() == usize::from(self.workers))
    }

    pub(super) fn console_url(&self) -> Result<String> {
        let coordinator = self.coordinator();
        if !coordinator.is_running() {
            return Err(Error::connection("the coordinator is not running"));
        }
        std::fs::read_to_string(coordinator.folder.0.join(URL_FILE))
            .map_err(|_| Error::config("the coordinator serves no HTTP: `http` is off, or its port was taken"))
    }

    /// On standard error, since scripts read the output.
    pub(super) fn mention_console(&self) {
        if let Ok(url) = self.console_url() {
            eprintln!("The console is at {url}; log in as in the URL that `cluster url` prints.");
        }
    }

    /// A table with a line for each node.
    pub(super) fn status(&self) -> String {
        let workers_up = self.workers_up().ok();
        let state = |node: &Node| match &workers_up {
            _ if !node.is_running() => "down",
            Some(up) if node.is_coordinator() || up.contains(&node.name) => "up",
            _ => "waiting",
        };
        let pid = |pid: Option<Pid>| pid.map_or_else(|| "-".to_owned(), |pid| pid.to_string());
        let line = |[name, state, pid, address, postgres_pid, postgres_port]: [&str; 6]| {
            format!("{name:<13}{state:<9}{pid:<9}{address:<17}{postgres_pid:<14}{postgres_port}\n")
        };
        let mut table = line(["name", "state", "pid", "address", "postgres_pid", "postgres_port"]);
        for node in self.nodes() {
            table += &line([
                &node.name,
                state(&node),
                &pid(node.folder.lock().holder()),
                &node.address.to_string(),
                &pid(node.folder.postgres().postmaster()),
                &node.postgres_port.to_string(),
            ]);
        }
        table
    }
}
