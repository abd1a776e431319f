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
use crate::error::{Error, Result};
use crate::net::channel::Sender;
use crate::types::text::quote_literal;

const HOLDERS: usize = 4;
/// A holder keeps dead rows from `VACUUM` until its last query ends, so it takes no new ones after this long.
const TURN: Duration = Duration::from_secs(1);

struct Holder {
    connection: tokio::sync::Mutex<Lease>,
    opened: Instant,
}

impl Holder {
    async fn export(&self) -> Result<String> {
        let mut connection = self.connection.lock().await;
        connection.queue("SELECT pg_export_snapshot()", &[])?;
        connection.end_pipeline();
        let name = connection.value().await;
        connection.sync().await.and(name).map(Option::unwrap_or_default)
    }
}

pub struct Snapshots {
    pool: Arc<Pool>,
    newest: tokio::sync::Mutex<Weak<Holder>>,
    /// PostgreSQL's name for each.
    names: Mutex<HashMap<SnapshotId, String>>,
}

impl Snapshots {
    pub fn new(pool: &Pool) -> Self {
        Self { pool: pool.sibling(HOLDERS), newest: Default::default(), names: Mutex::default() }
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
        let holder = Arc::new(Holder { connection: lease.into(), opened: Instant::now() });
        *newest = Arc::downgrade(&holder);
        holder.export().await.map(|name| (holder, name))
    }

    /// Takes a snapshot, and keeps it for as long as the asker keeps the channel.
    pub async fn hold(&self, asker: &mut Sender) -> Result<()> {
        let (_holder, name) = match self.export().await {
            Ok(exported) => exported,
            Err(error) => return asker.send(&Err::<(), _>(error)).await.map(drop),
        };
        let id: SnapshotId = rand::random();
        {
            // A server that has restarted gives out the old names again.
            let mut names = self.names.lock();
            names.retain(|_, known| *known != name);
            names.insert(id, name);
        }
        if asker.send(&Ok::<_, Error>(id)).await.is_ok() {
            asker.abandoned().await;
        }
        self.names.lock().remove(&id);
        Ok(())
    }

    /// Opens a transaction that sees what the snapshot does.
    pub async fn enter(&self, id: SnapshotId, connection: &mut Connection) -> Result<()> {
        let lost = || Error::connection("the query's snapshot is gone from a worker's database");
        let name = self.names.lock().get(&id).cloned().ok_or_else(lost)?;
        connection.queue("BEGIN ISOLATION LEVEL REPEATABLE READ", &[])?;
        connection.queue(&format!("SET TRANSACTION SNAPSHOT {}", quote_literal(&name)), &[])?;
        connection.rows().await?;
        connection.rows().await.map(drop).map_err(|cause| lost().with_field(b'D', cause.message))
    }
}
