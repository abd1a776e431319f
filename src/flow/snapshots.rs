//! A worker's part of a query's cut: a snapshot that every statement of the query takes on.
//!
//! An exported snapshot lasts as long as the transaction that gave it. One transaction gives many, so a few
//! connections serve any number of queries.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::protocol::SnapshotId;
use crate::database::postgres::connection::Connection;
use crate::database::postgres::pool::{Lease, Pool};
use crate::error::{Error, Result, state};
use crate::net::channel::Sender;
use crate::types::quoting::quote_literal;

/// A holder keeps dead rows from `VACUUM` until its last query ends, so it takes no new ones after this long.
const TURN: Duration = Duration::from_secs(1);

struct Holder {
    /// None once it has failed, as when recovery has ended it. Its place in the pool is then free for the next.
    connection: tokio::sync::Mutex<Option<Lease>>,
    opened: Instant,
}

impl Holder {
    async fn run(&self, sql: &str) -> Result<String> {
        let mut held = self.connection.lock().await;
        let connection = held.as_mut().ok_or_else(|| Error::connection("a snapshot's transaction has ended"))?;
        // An asker that was dropped may have left its answer unread.
        let value = async {
            connection.sync().await?;
            connection.queue(sql, &[])?;
            connection.end_pipeline();
            let value = connection.value().await;
            connection.sync().await.and(value)
        };
        value.await.map(Option::unwrap_or_default).inspect_err(|_| *held = None)
    }

    async fn export(&self) -> Result<String> {
        self.run("SELECT pg_export_snapshot()").await
    }
}

fn conflict(cause: Error) -> Error {
    Error::new(state::SERIALIZATION_FAILURE, "canceling statement due to conflict with recovery")
        .with_field(b'D', cause.message)
}

pub struct Snapshots {
    pool: Arc<Pool>,
    newest: tokio::sync::Mutex<Weak<Holder>>,
    /// PostgreSQL's name for each, and what holds it.
    names: Mutex<HashMap<SnapshotId, (String, Weak<Holder>)>>,
}

impl Snapshots {
    pub fn new(pool: &Pool, holders: usize) -> Self {
        Self { pool: pool.sibling(holders), newest: Default::default(), names: Mutex::default() }
    }

    async fn export(&self) -> Result<(Arc<Holder>, String)> {
        let mut newest = self.newest.lock().await;
        if let Some(holder) = newest.upgrade().filter(|it| it.opened.elapsed() < TURN || !self.pool.has_room())
            && let Ok(name) = holder.export().await
        {
            return Ok((holder, name));
        }
        let mut lease = self.pool.lease(None).await?;
        lease.run("BEGIN", &[]).await?;
        let holder = Arc::new(Holder { connection: Some(lease).into(), opened: Instant::now() });
        *newest = Arc::downgrade(&holder);
        holder.export().await.map(|name| (holder, name))
    }

    /// Takes a snapshot, and keeps it for as long as the asker keeps the channel.
    pub async fn hold(&self, asker: &mut Sender) -> Result<()> {
        let exported = match self.export().await {
            Err(error) if error.is_conflict() => self.export().await,
            exported => exported,
        };
        let (holder, name) = match exported {
            Ok(exported) => exported,
            Err(error) => return asker.send(&Err::<(), _>(error)).await.map(drop),
        };
        let id: SnapshotId = rand::random();
        {
            // A server that has restarted gives out the old names again.
            let mut names = self.names.lock();
            names.retain(|_, (known, _)| *known != name);
            names.insert(id, (name, Arc::downgrade(&holder)));
        }
        if asker.send(&Ok::<_, Error>(id)).await.is_ok() {
            asker.abandoned().await;
        }
        self.names.lock().remove(&id);
        Ok(())
    }

    /// Fails unless the rows read so far can be trusted. Recovery cancels those who had a snapshot when it met a
    /// conflict, but not one who takes it on later, and removes their rows as soon as the holder is gone.
    pub async fn confirm(&self, id: Option<SnapshotId>) -> Result<()> {
        let Some(id) = id.filter(|_| self.pool.is_read_only()) else { return Ok(()) };
        let holder = self.names.lock().get(&id).and_then(|(_, holder)| holder.upgrade());
        let holder = holder.ok_or_else(Error::lost_snapshot)?;
        holder.run("SELECT").await.map(drop).map_err(conflict)
    }

    /// Opens a transaction that sees what the snapshot does.
    pub async fn enter(&self, id: SnapshotId, connection: &mut Connection) -> Result<()> {
        let lost = Error::lost_snapshot;
        let (name, _) = self.names.lock().get(&id).cloned().ok_or_else(lost)?;
        connection.queue("BEGIN ISOLATION LEVEL REPEATABLE READ", &[])?;
        connection.queue(&format!("SET TRANSACTION SNAPSHOT {}", quote_literal(&name)), &[])?;
        connection.rows().await?;
        connection.rows().await.map(drop).map_err(|cause| match cause.is_retryable() || !self.pool.is_read_only() {
            true => lost().with_field(b'D', cause.message),
            // The server is well, so it is recovery that has ended the holder.
            false => conflict(cause),
        })
    }
}
