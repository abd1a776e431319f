//! One connection that only looks at a database, of whatever engine, and that no query can keep busy.

use std::sync::Arc;
use std::time::Duration;

use shoal::Result;
use shoal::database::Location;
use shoal::database::foreign::Foreign;
use shoal::database::postgres::pool::Pool;
use shoal::database::profile::{PROFILE, Profile};

const RETRY_AFTER: Duration = Duration::from_millis(200);

pub enum Probe {
    Postgres(Arc<Pool>),
    Foreign(Arc<Foreign>),
}

impl Probe {
    pub fn new(location: &Location) -> Self {
        match location {
            Location::Postgres(login) => Self::Postgres(Pool::new(Some(login), 1, 1)),
            Location::Foreign(address) => Self::Foreign(Foreign::new("", address.clone(), 1)),
        }
    }

    /// Waits until the database is up.
    pub async fn await_database(location: &Location) -> Result<Profile> {
        let mut has_complained = false;
        loop {
            match Self::new(location).visit().await {
                Err(error) if error.is_retryable() => {
                    if !std::mem::replace(&mut has_complained, true) {
                        tracing::warn!("waiting for the database: {error}");
                    }
                    tokio::time::sleep(RETRY_AFTER).await;
                }
                profile => return profile,
            }
        }
    }

    pub async fn profile(&self) -> Result<Profile> {
        match self {
            Self::Postgres(pool) => pool.json(PROFILE, &[]).await,
            Self::Foreign(database) => database.profile().await,
        }
    }

    /// The same, after which a PostgreSQL no longer counts the connection.
    pub async fn visit(self) -> Result<Profile> {
        let Self::Postgres(pool) = &self else { return self.profile().await };
        let mut connection = pool.connect().await?;
        let profile = Profile::read(&mut connection).await;
        connection.close().await;
        profile
    }

    /// Only a round trip shows a server that is frozen.
    pub async fn answers(&self, takes_round_trip: bool) -> bool {
        match self {
            Self::Postgres(pool) if takes_round_trip => {
                async { pool.lease(None).await?.script("").await }.await.is_ok()
            }
            // An idle connection is closed when its server goes down, and the pool then has to open another.
            Self::Postgres(pool) => pool.lease(None).await.is_ok(),
            Self::Foreign(_) => self.profile().await.is_ok(),
        }
    }
}
