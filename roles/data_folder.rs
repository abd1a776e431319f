//! A node's data folder: it carries its format's version, and belongs to one process at a time.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;

use shoal::{Error, Result};

use crate::private_postgres::Server;
use crate::process::ProcessLock;

const FORMAT_VERSION: &str = "1";

pub struct DataFolder(pub PathBuf);

impl DataFolder {
    /// Held by the node that runs on this folder.
    pub fn lock(&self) -> ProcessLock {
        ProcessLock(self.0.join("node.lock"))
    }

    pub fn postgres(&self) -> Server {
        Server::at(self.0.join("postgres"))
    }

    /// Creates the folder if need be, and keeps other nodes out while the returned file is open.
    pub fn claim(&self) -> Result<File> {
        self.lock_and_check().map_err(|error| error.context(format!("data folder {}", self.0.display())))
    }

    fn lock_and_check(&self) -> Result<File> {
        fs::create_dir_all(&self.0)?;
        let claim = self.lock().open()?;
        if let Err(error) = ProcessLock::take(&claim) {
            return Err(match self.lock().holder() {
                Some(pid) => Error::config(format!("in use by another node, process {pid}")),
                None => error.into(),
            });
        }
        let version_file = self.0.join("format-version");
        match fs::read_to_string(&version_file) {
            Ok(version) if version.trim() == FORMAT_VERSION => {}
            Ok(version) => {
                let found = version.trim();
                return Err(Error::config(format!("has format {found}, and this build reads format {FORMAT_VERSION}")));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fs::write(&version_file, format!("{FORMAT_VERSION}\n"))?;
                File::open(&version_file)?.sync_all()?;
            }
            Err(error) => return Err(error.into()),
        }
        Ok(claim)
    }
}
