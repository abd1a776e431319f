//! Stops and kills nodes and their servers.

use std::path::Path;
use std::time::Duration;

use nix::sys::signal::Signal;
use shoal::{Error, Result};

use super::folder::{LocalCluster, Node, take_turn};
use crate::data_folder::DataFolder;

const TERMINATE_PATIENCE: Duration = Duration::from_secs(30);
const KILL_PATIENCE: Duration = Duration::from_secs(10);

impl LocalCluster {
    pub fn kill(&self, name: &str, with_postgres: bool) -> Result<()> {
        let Node { folder, is_private, .. } = self.named(name)?;
        if with_postgres && !is_private {
            return Err(Error::config(format!("the PostgreSQL of {name} is not the cluster's to kill")));
        }
        // The node goes first, or it would start its server again.
        kill_node(&folder)?;
        if with_postgres { folder.postgres().kill() } else { Ok(()) }
    }
}

pub fn down(folder: &Path) -> Result<()> {
    if !folder.exists() {
        eprintln!("There is no cluster in {}.", folder.display());
        return Ok(());
    }
    let _turn = take_turn(folder)?;
    stop_everything(folder)
}

/// Goes by the folders and not by the configuration, which may be damaged or list fewer nodes.
pub fn stop_everything(folder: &Path) -> Result<()> {
    let entries = std::fs::read_dir(folder)?.flatten().map(|entry| entry.path());
    stop_nodes(&entries.filter(|path| path.is_dir()).map(DataFolder).collect::<Vec<_>>())
}

/// Stops the nodes on `folders` and their servers, all at once.
pub fn stop_nodes<'a>(folders: impl IntoIterator<Item = &'a DataFolder>) -> Result<()> {
    std::thread::scope(|scope| {
        let stopping: Vec<_> = folders.into_iter().map(|folder| scope.spawn(|| stop_node(folder))).collect();
        stopping.into_iter().try_for_each(|thread| thread.join().map_err(|_| Error::internal("stopping panicked"))?)
    })
}

fn stop_node(folder: &DataFolder) -> Result<()> {
    if !folder.lock().end_holder(Signal::SIGINT, TERMINATE_PATIENCE) {
        kill_node(folder)?;
    }
    folder.postgres().stop()
}

fn kill_node(folder: &DataFolder) -> Result<()> {
    let gone = folder.lock().end_holder(Signal::SIGKILL, KILL_PATIENCE);
    gone.then_some(()).ok_or_else(|| Error::internal(format!("cannot stop the node in {}", folder.0.display())))
}
