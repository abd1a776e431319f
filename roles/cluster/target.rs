//! The cluster that a tool connects to.

use std::path::PathBuf;

use shoal::Result;

use super::LocalCluster;
use crate::client::Connection;
use crate::config::DEFAULT_FOLDER;

#[derive(clap::Args)]
pub struct Target {
    /// The folder of a local cluster [default: .shoal]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// A connection URL [default: $SHOAL_URL, unless --dir is given]
    #[arg(long, conflicts_with = "dir")]
    url: Option<String>,
}

impl Target {
    pub fn connect(&self) -> Result<Connection> {
        let url = match (
            &self.dir,
            self.url.clone().or_else(|| std::env::var("SHOAL_URL").ok().filter(|url| !url.is_empty())),
        ) {
            (None, Some(url)) => url,
            (dir, _) => LocalCluster::open(dir.as_deref().unwrap_or(DEFAULT_FOLDER.as_ref()))?.url()?,
        };
        Connection::open(&url, None)
    }
}
