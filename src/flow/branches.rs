//! A worker's open transactions, each the *branch* of one client's, and how a query reads through one.
//!
//! Only a branch's own connection sees its writes, and that connection cannot take on a snapshot. It has an
//! *anchor* instead: a portal, opened with the query's cut, that opens each statement under its own snapshot.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::protocol::{BranchId, Owner};
use crate::database::postgres::allotment::Allotment;
use crate::database::postgres::connection::{BINARY, Connection, Parameter};
use crate::database::postgres::pool::{Environment, Lease, Pool};
use crate::database::postgres::wire::backend;
use crate::error::{Error, Result, state};
use crate::native::spool::Spool;
use crate::types::binary::RowDecoder;

const ANCHOR: &str = "shoal anchor";
/// Transactions that wait for each other's connections are in a deadlock that no server sees.
const CONNECTION_PATIENCE: Duration = Duration::from_secs(10);

pub struct Branch {
    /// None once it has ended.
    pub connection: tokio::sync::Mutex<Option<Lease>>,
    owner: Owner,
    backend: i32,
}

pub struct Branches {
    /// A branch lasts as long as its client likes, so it must not keep queries from their connections.
    pool: Arc<Pool>,
    /// For what must not wait behind a branch.
    pub control: Arc<Pool>,
    open: Mutex<HashMap<BranchId, Arc<Branch>>>,
}

pub fn branch_lost() -> Error {
    Error::connection("the transaction is gone from a worker")
}

/// Takes the snapshot for the reads of the next query.
pub async fn anchor(connection: &mut Connection) -> Result<()> {
    let opener = "SELECT shoal.open_statement(turn) FROM (SELECT generate_series(1, 2000000000) AS turn) turns";
    connection.bind_portal(ANCHOR, opener)?;
    connection.sync().await
}

impl Branches {
    pub fn new(pool: &Pool, Allotment { branches, control, .. }: Allotment) -> Self {
        Self { pool: pool.sibling(branches), control: pool.sibling(control), open: Mutex::default() }
    }

    /// A connection for a new branch.
    pub async fn lease(&self, environment: &Environment) -> Result<Lease> {
        let too_many = |_| {
            Error::new(state::TOO_MANY_CONNECTIONS, "too many transactions are writing on a worker")
                .with_hint("Raise the worker's setting `connections`.")
        };
        tokio::time::timeout(CONNECTION_PATIENCE, self.pool.lease(Some(environment))).await.map_err(too_many)?
    }

    pub fn add(&self, id: BranchId, owner: Owner, lease: Lease) -> Arc<Branch> {
        let branch = Arc::new(Branch { owner, backend: lease.canceller.backend(), connection: Some(lease).into() });
        self.open.lock().insert(id, branch.clone());
        branch
    }

    pub fn remove(&self, id: BranchId) {
        self.open.lock().remove(&id);
    }

    /// Each owner whose branch waits for a lock, with the owner of a branch that it waits for.
    pub async fn waits(&self) -> Result<Vec<(Owner, Owner)>> {
        let owners: HashMap<_, _> = self.open.lock().values().map(|it| (it.backend, it.owner)).collect();
        if owners.is_empty() {
            return Ok(Vec::new());
        }
        let waits = self.control.lock_waits().await?;
        Ok(waits.iter().filter_map(|(waiter, holder)| Some((*owners.get(waiter)?, *owners.get(holder)?))).collect_vec())
    }

    /// All rows of a query. They are not streamed, since other statements wait for the same connection.
    pub async fn read(&self, id: BranchId, sql: String, decoder: RowDecoder, spool: Spool) -> Result<Spool> {
        let (branch, unwanted) =
            (self.open.lock().get(&id).cloned().ok_or_else(branch_lost)?, CancellationToken::new());
        let _when_dropped = unwanted.drop_guard_ref();
        // It runs on by itself, so that the branch is left in order however the query ends.
        tokio::spawn(branch.read(sql, decoder, spool, unwanted.clone())).await.map_err(Error::internal)?
    }
}

impl Branch {
    async fn read(
        self: Arc<Self>,
        sql: String,
        decoder: RowDecoder,
        mut spool: Spool,
        unwanted: CancellationToken,
    ) -> Result<Spool> {
        let mut held = self.connection.lock().await;
        let connection = held.as_mut().filter(|_| !unwanted.is_cancelled()).ok_or_else(branch_lost)?;
        connection.script("SAVEPOINT reading").await?;
        let canceller = connection.canceller.clone();
        let rows = async {
            connection.queue("SELECT set_config('shoal.statement', $1, true) IS NULL", &[Parameter::text(sql)])?;
            connection.execute_portal(ANCHOR, 1);
            connection.until(&[backend::PORTAL_SUSPENDED]).await?;
            connection.bind("FETCH ALL FROM shoal_rows", &[], &[BINARY])?;
            connection.execute();
            let fetch = connection.each_batch(decoder, |batch| spool.push(batch));
            canceller.cancel_if(unwanted.cancelled(), fetch).await
        };
        let outcome: Result<()> = rows.await;
        _ = connection.sync().await;
        connection.script("ROLLBACK TO reading; RELEASE reading").await?;
        outcome.map(|()| spool)
    }
}
