//! The arguments that put a new worker on a database which exists.

use std::num::NonZeroUsize;

use shoal::database::Location;
use shoal::{Error, Result};

use crate::probe::Probe;
use crate::settings::Settings;

#[derive(clap::Args)]
pub struct ExistingDatabase {
    /// The database to run on (postgresql://, mysql:// or sqlite://), or - to read its URL from standard input.
    /// PGPASSWORD or MYSQL_PWD stands in for a missing password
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

fn with_password(url: String) -> Result<String> {
    let escaped = |password: &str| password.bytes().map(|byte| format!("%{byte:02X}")).collect::<String>();
    Ok(match (Location::parse(&url)?, std::env::var("PGPASSWORD"), std::env::var("MYSQL_PWD")) {
        (Location::Postgres(login), Ok(password), _) if login.password.is_none() => match url.contains("://") {
            true => format!("{url}{}password={}", if url.contains('?') { '&' } else { '?' }, escaped(&password)),
            false => format!("{url} password='{}'", password.replace('\\', "\\\\").replace('\'', "\\'")),
        },
        (Location::Foreign(_), _, Ok(password)) => {
            let mut url = url::Url::parse(&url).map_err(Error::config)?;
            // One without a host, such as a file's, takes none.
            _ = url.set_password(url.password().map(String::from).or(Some(escaped(&password))).as_deref());
            url.into()
        }
        _ => url,
    })
}

/// Why a worker's section names a database that cannot be reached, if it does.
pub(super) fn outage(section: &Settings) -> Option<Error> {
    let location = Location::parse(section.database.as_ref()?).ok()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
    runtime.block_on(Probe::new(&location).visit()).err().filter(Error::is_retryable)
}

impl ExistingDatabase {
    /// The worker's section of the configuration file, which alone carries the password to it.
    pub(super) fn section(self) -> Result<Option<Settings>> {
        let Some(mut url) = self.database else { return Ok(None) };
        if url == "-" {
            let line = std::io::stdin().lines().next().ok_or_else(|| Error::config("standard input has no URL"))?;
            url = line?.trim().to_owned();
        }
        let (connections, read_only) = (self.connections, self.read_only.then_some(true));
        let section = Settings { database: Some(with_password(url)?), connections, read_only, ..Settings::default() };
        outage(&section).map_or(Ok(Some(section)), |error| Err(error.context("cannot reach the database")))
    }
}
