//! The arguments that put a new worker on a database which exists.

use std::num::NonZeroUsize;

use shoal::database::postgres::pool::Pool;
use shoal::{Error, Result};

use crate::config::parse_login;
use crate::settings::Settings;

#[derive(clap::Args)]
pub struct ExistingDatabase {
    /// The database to run on, or - to read its URL from standard input. PGPASSWORD stands in for a missing password
    /// [default: a private PostgreSQL]
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Most connections to it [default: 48]
    #[arg(long, value_name = "N", requires = "database")]
    connections: Option<NonZeroUsize>,
    /// Only read it, even as a superuser
    #[arg(long, requires = "database")]
    read_only: bool,
}

fn with_password(url: &str, password: &str) -> String {
    if !url.contains("://") {
        return format!("{url} password='{}'", password.replace('\\', "\\\\").replace('\'', "\\'"));
    }
    let escaped: String = password.bytes().map(|byte| format!("%{byte:02X}")).collect();
    format!("{url}{}password={escaped}", if url.contains('?') { '&' } else { '?' })
}

/// Why a worker's section names a database that cannot be reached, if it does.
pub(super) fn outage(section: &Settings) -> Option<Error> {
    let pool = Pool::new(parse_login(section.database.as_ref()?).ok()?, 1, 1);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
    let visit = async {
        pool.connect().await?.close().await;
        Ok(())
    };
    runtime.block_on(visit).err().filter(Error::is_retryable)
}

impl ExistingDatabase {
    /// The worker's section of the configuration file, which alone carries the password to it.
    pub(super) fn section(self) -> Result<Option<Settings>> {
        let Some(mut url) = self.database else { return Ok(None) };
        if url == "-" {
            let line = std::io::stdin().lines().next().ok_or_else(|| Error::config("standard input has no URL"))?;
            url = line?.trim().to_owned();
        }
        if parse_login(&url)?.get_password().is_none()
            && let Ok(password) = std::env::var("PGPASSWORD")
        {
            url = with_password(&url, &password);
        }
        let (connections, read_only) = (self.connections, self.read_only.then_some(true));
        let section = Settings { database: Some(url), connections, read_only, ..Settings::default() };
        outage(&section).map_or(Ok(Some(section)), |error| Err(error.context("cannot reach the database")))
    }
}
