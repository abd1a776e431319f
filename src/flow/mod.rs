//! Runs a dataflow: task actors, the exchanges between them, join filters, checkpoints and recovery.
//!
//! A failure never looks like the end of a stream. The attempt that fails reports it and leaves its output
//! unfinished, and the scheduler then either replaces it or ends the query on every node.

mod assigning;
pub mod branches;
mod cached;
mod delegate;
mod driver;
mod examine;
mod exchange;
pub mod exits;
mod filter;
mod foreign;
mod handover;
mod in_catalog;
mod inputs;
mod local;
mod log;
mod lookup;
mod mailbox;
pub mod meters;
mod outbox;
pub mod progress;
pub mod protocol;
mod scheduler;
mod sent_rows;
mod snapshots;
mod statement;
mod task;
mod topology;
mod wiring;

use std::path::Path;
use std::sync::Arc;

use actix::ArbiterHandle;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::cache::{Cache, Wanted};
use crate::database::foreign::Foreign;
use crate::database::postgres::allotment::Allotment;
use crate::database::postgres::pool::Pool;
use crate::database::profile::PROFILE;
use crate::error::{Error, Result};
use crate::native::Executor;
use crate::native::spool::Spool;
use crate::net::channel::Channel;
use crate::net::{Network, Peer};
pub use driver::Driver;
use filter::JoinFilter;
use local::LocalQuery;
pub use local::SessionRows;
pub use log::{LOGGED_DURATION, LoggedPart};
use mailbox::Mailboxes;
use protocol::{Job, Request};
pub use statement::as_users_error;
pub use topology::Topology;

/// Rows that are put aside for a client or a statement go to a file past this size.
const MOST_SPOOLED_IN_MEMORY: usize = 16 << 20;

/// What one node runs its tasks with.
pub struct Engine {
    pub name: String,
    pub network: Network,
    pub pool: Arc<Pool>,
    /// Where the database is no PostgreSQL, and the pool gives no connection.
    pub other: Option<foreign::OtherEngine>,
    pub compute: Handle,
    pub cores: usize,
    pub snapshots: snapshots::Snapshots,
    pub branches: branches::Branches,
    pub cache: Arc<Cache>,
    actors: ArbiterHandle,
    executor: Executor,
    mailboxes: Mutex<Mailboxes>,
    meters: meters::Meters,
}

pub struct Resources<'a> {
    pub compute: Handle,
    pub cores: usize,
    pub memory: usize,
    pub cache_memory: usize,
    /// The pool has those for statements.
    pub connections: Allotment,
    pub foreign: Option<Arc<Foreign>>,
    /// Emptied at the start.
    pub spill_folder: &'a Path,
}

impl Engine {
    /// To be called on the thread that runs the actors.
    pub fn new(name: &str, network: Network, pool: Arc<Pool>, resources: Resources) -> Result<Arc<Self>> {
        let Resources { compute, cores, memory, cache_memory, connections, foreign, spill_folder } = resources;
        // The folder itself stays, since it may be where another disk is mounted.
        std::fs::create_dir_all(spill_folder)?;
        for left_over in std::fs::read_dir(spill_folder)?.flatten().map(|entry| entry.path()) {
            _ = std::fs::remove_file(&left_over).or_else(|_| std::fs::remove_dir_all(&left_over));
        }
        let (actors, executor) = (actix::Arbiter::current(), Executor::new(memory, spill_folder)?);
        Ok(Arc::new(Self {
            name: name.to_owned(),
            network,
            snapshots: snapshots::Snapshots::new(&pool, connections.holders),
            branches: branches::Branches::new(&pool, connections),
            cache: Cache::new(name, pool.clone(), cache_memory),
            pool,
            other: foreign.map(foreign::OtherEngine::new),
            compute,
            cores,
            actors,
            executor,
            mailboxes: Mutex::default(),
            meters: Default::default(),
        }))
    }

    pub fn spool(&self) -> Spool {
        self.executor.spool(MOST_SPOOLED_IN_MEMORY)
    }

    pub async fn diagnose(&self, workers: Vec<Peer>) -> protocol::Diagnosis {
        let database = match &self.other {
            Some(other) => other.database.profile().await,
            None => self.pool.json(PROFILE, &[]).await,
        };
        protocol::Diagnosis { version: env!("CARGO_PKG_VERSION").into(), database, workers }
    }

    /// Answers a request that is part of running a query, and gives back any other.
    pub async fn answer(
        self: &Arc<Self>,
        request: Request,
        mut channel: Channel,
    ) -> Result<Option<(Request, Channel)>> {
        match request {
            Request::Run(job) => self.take_part(job, channel).await?,
            Request::Fetch { query, attempt, log, reader } => {
                let Some(mailbox) = self.mailboxes.lock().get(query, false) else { return Ok(None) };
                let sent = |bytes| {
                    self.meters.sent_bytes.inc_by(bytes as u64);
                    *mailbox.bytes_sent.lock().entry(attempt).or_default() += reader.map_or(0, |_| bytes as u64)
                };
                exchange::serve(mailbox.outbox(attempt).read(reader, log), &mut channel.sender, sent).await?;
            }
            Request::Filter { query, part } => {
                let filter = Arc::new(JoinFilter::new(&channel.receiver.receive().await?));
                self.mailboxes.lock().get(query, false).inspect(|mailbox| mailbox.post(part, filter));
                channel.sender.send(&Ok::<_, Error>(())).await?;
            }
            Request::Delegate { plan, inputs, environment, client } => {
                delegate::serve(self, (plan, inputs, environment, client), channel).await?
            }
            Request::Snapshot if let Some(other) = &self.other => other.hold(&mut channel.sender).await,
            Request::Explain { plan, shard } if let Some(other) = &self.other => {
                channel.sender.send(&other.explain(plan, shard).await).await?;
            }
            // No proof is known that such a table is unchanged.
            Request::FillCache { .. } if self.other.is_some() => _ = channel.sender.send(&Ok::<_, Error>(())).await?,
            Request::Snapshot => self.snapshots.hold(&mut channel.sender).await?,
            Request::Lookup(mut lookup) => loop {
                self.meters.lookups.inc();
                let logged = LoggedPart::begin(lookup.query_id, &self.name, "look-up");
                let rows = tokio::select! {
                    biased;
                    rows = self.look_up(&lookup) => rows,
                    () = channel.sender.abandoned() => return Ok(None),
                };
                logged.end(rows.as_ref().err());
                channel.sender.send(&rows).await?;
                let Ok(Request::Lookup(next)) = channel.receiver.receive().await else { break };
                lookup = next;
            },
            Request::Waits => _ = channel.sender.send(&self.branches.waits().await).await?,
            Request::FillCache { table, shards, columns } => {
                let shards = shards.into_iter().filter_map(|shard| Wanted::new(&table, shard, columns.clone()));
                let filled = tokio::select! {
                    filled = self.cache.fill_now(shards.collect(), self.cores) => filled,
                    () = channel.sender.abandoned() => return Ok(None),
                };
                channel.sender.send(&filled.map_err(as_users_error)).await?;
            }
            Request::ListCache => _ = channel.sender.send(&self.cache.list().await).await?,
            other => return Ok(Some((other, channel))),
        }
        Ok(None)
    }

    /// Follows the coordinator's orders for as long as it keeps the channel open.
    async fn take_part(self: &Arc<Self>, job: Arc<Job>, Channel { mut sender, mut receiver }: Channel) -> Result<()> {
        let (mut query, mut reports) = LocalQuery::open(self, job, SessionRows::new())?;
        let obey = async {
            while let Ok(orders) = receiver.receive().await {
                query.obey(orders);
            }
        };
        let report = async {
            while let Some(report) = reports.recv().await
                && sender.send(&report).await.is_ok()
            {}
        };
        tokio::select! {
            () = obey => Ok(()),
            () = report => Ok(()),
        }
    }
}
