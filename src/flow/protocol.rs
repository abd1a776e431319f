//! What nodes say to each other. Every channel starts with a [`Request`].

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::catalog::Table;
use crate::catalog::attachment::LocaleFit;
use crate::database::inspect::Question;
use crate::database::postgres::pool::Environment;
use crate::database::profile::{Locale, Origin, Profile};
use crate::error::Error;
use crate::net::Peer;
use crate::plan::assignment::{Assignment, AssignmentId, Census};
use crate::plan::dataflow::{Dataflow, StageMetrics};
use crate::plan::{Column, FilterId, NodeIndex, Plan, StageId};

/// The coordinator's incarnation, and the query's number.
pub type QueryKey = (u64, i64);

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// From `node check`, and answered with a [`Diagnosis`].
    Diagnose,
    /// From a worker that is about to join. The coordinator answers with its [`Terms`].
    Introduce { name: String, profile: Profile },
    /// From a worker to the coordinator, which answers with the cluster's id. Each heartbeat that follows is a
    /// [`Pulse`], and is acknowledged.
    Join(Candidate),
    /// Takes part in a query, for as long as the channel lasts. Lists of [`Order`]s follow, and [`Report`]s come back.
    Run(Arc<Job>),
    /// Asks for one log of an attempt's output. Each answer is a `Result` that tells whether a batch follows, as
    /// Arrow IPC. `reader` is none for a copy.
    Fetch { query: QueryKey, attempt: AttemptId, log: usize, reader: Option<Reader> },
    /// One task's part of a join filter follows, and is acknowledged.
    Filter { query: QueryKey, part: FilterPart },
    /// Has the coordinator run a statement on loaded rows. Each input's batches follow as for `Fetch`, and the
    /// result's come back.
    Delegate { plan: Plan, inputs: Vec<Vec<Column>>, environment: Environment, client: Option<Client> },
    /// Runs each statement with its parameters, side by side, and answers with their first values.
    Sql { statements: Vec<(String, Vec<String>)>, environment: Option<Environment> },
    /// Answered with JSON.
    Inspect(Question),
    /// Asks a worker whose database is no PostgreSQL for the statements that it would make of a fragment.
    Explain { plan: Plan, shard: Option<usize> },
    /// Takes a snapshot, answers with its id, and keeps it for as long as the channel lasts.
    Snapshot,
    /// Answered with the rows, or with none if they are too many.
    Lookup(Lookup),
    /// Begins a transaction. [`WriteStep`]s follow, each after the id of its query, if it has one.
    Branch(BranchStart),
    /// Asks whose branches wait for whose.
    Waits,
    /// Commits a prepared write or rolls it back. The answer says whether there was one.
    Resolve { id: i64, commit: bool },
    /// Asks for the prepared writes and the shards that the worker has.
    Inventory,
    /// Caches the columns at these positions of some of a table's shards.
    FillCache { table: Arc<Table>, shards: Vec<usize>, columns: Vec<usize> },
    /// Asks for what the cache holds.
    ListCache,
}

#[derive(Serialize, Deserialize)]
pub struct Diagnosis {
    /// The node's release of Shoal.
    pub version: String,
    pub database: Result<Profile, Error>,
    /// From a coordinator, the workers that are up.
    pub workers: Vec<Peer>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Pulse {
    Fit,
    /// The worker is stopping, or its database is down.
    #[default]
    Unfit,
    /// Its database is silent, so whatever waits for the worker would go on waiting.
    Stuck,
}

#[derive(Serialize, Deserialize)]
pub struct Candidate {
    pub peer: Peer,
    pub database: String,
    /// The catalog that its database has served so far.
    pub cluster: Option<String>,
    pub standing: Standing,
}

#[derive(Serialize, Deserialize)]
pub struct Terms {
    pub is_read_only: bool,
    /// The catalog's.
    pub locale: Locale,
}

/// What a worker's database is to the cluster.
#[derive(Clone, Serialize, Deserialize)]
pub struct Standing {
    pub is_read_only: bool,
    pub origin: Origin,
    pub fit: LocaleFit,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub key: QueryKey,
    /// The ids in `shoal.queries` of those that it serves, for the log.
    pub query_ids: Vec<i64>,
    pub dataflow: Dataflow,
    /// For each of the dataflow's nodes.
    pub peers: Vec<Peer>,
    pub environment: Environment,
    /// None for a superuser.
    pub client: Option<Client>,
    /// Whether other nodes could take over from one that fails.
    pub is_recoverable: bool,
    pub view: View,
}

/// The ordinary role that has sent a query.
#[derive(Clone, Serialize, Deserialize)]
pub struct Client {
    pub role: String,
    /// Whether the query meets rows or columns that it may not read.
    pub is_confined: bool,
}

impl Job {
    /// One for each line that an event is logged with. A job of Shoal's own has a line without an id.
    pub fn logged_ids(&self) -> impl Iterator<Item = Option<i64>> {
        self.query_ids.iter().copied().map(Some).chain(self.query_ids.is_empty().then_some(None))
    }
}

pub type SnapshotId = u64;
pub type BranchId = u64;
/// A client's session, by the process id of its backend in the catalog.
pub type Owner = i32;

/// Which rows a query sees.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct View {
    /// By the names of the workers.
    pub snapshots: HashMap<String, SnapshotId>,
    /// Whether other queries are to see the same snapshots.
    pub is_shared: bool,
    /// The client's transaction on the workers that it has written on.
    pub branches: HashMap<String, BranchId>,
    /// The sets of shards that it has written.
    pub written: Vec<i64>,
}

#[derive(Serialize, Deserialize)]
pub struct Lookup {
    pub query_id: Option<i64>,
    pub sql: String,
    pub environment: Environment,
    /// None for the latest rows.
    pub snapshot: Option<SnapshotId>,
    /// The attached tables that it reads.
    pub attached: Vec<Arc<Table>>,
}

#[derive(Serialize, Deserialize)]
pub struct BranchStart {
    pub id: BranchId,
    pub owner: Owner,
    pub environment: Environment,
    /// For a transaction that keeps one snapshot.
    pub snapshot: Option<SnapshotId>,
}

pub type AttemptId = usize;
/// An attempt, and which of its inputs this is.
pub type Reader = (AttemptId, usize);
/// A filter, and the partition that it is about. None if all partitions publish the same.
pub type FilterPart = (FilterId, Option<NodeIndex>);

/// Where an attempt's output is to be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub attempt: AttemptId,
    pub node: NodeIndex,
}

/// One run of a task. It reads exactly these other attempts, each from its start, which fences it from all others.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    pub id: AttemptId,
    pub stage: StageId,
    pub partition: NodeIndex,
    /// For each of the stage's inputs, its senders.
    pub inputs: Vec<Vec<Source>>,
    /// Those that will read it, each with its partition. A rival of a slow attempt has none yet.
    pub readers: Vec<(Reader, NodeIndex)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    Start(Attempt),
    /// Stops the attempt where it runs, and its reading everywhere.
    Cancel(AttemptId),
    /// Keeps a second copy of an attempt's output.
    Copy {
        stage: StageId,
        source: Source,
    },
    Assign(AssignmentId, Arc<Assignment>),
    /// Nothing more is to be expected of this node.
    Lost(NodeIndex),
    /// Asks for the metrics so far.
    Measure,
    /// Asks for the metrics, and ends the query.
    Finish,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    /// With the size of its output.
    Done {
        bytes: u64,
    },
    /// Its output can no longer be read from the start.
    Unkept,
    /// It waits for a reader, so its time says nothing about its speed.
    Stalled,
    /// The reporting node has all of its output.
    Copied,
    Failed(Fault),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Fault {
    /// The query's own fault, or else that of the node's database.
    Own(Error),
    /// An input is no longer kept, or is corrupt.
    Gone(Source),
    Unreachable(NodeIndex, Error),
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    Event(AttemptId, Event),
    Examined { id: AssignmentId, input: usize, sender: NodeIndex, census: Census },
    Measured(Vec<StageMetrics>),
    Finished(Vec<StageMetrics>),
}

/// Each but `Interrupt` is answered with [`Reply`]s, up to one with a count or an error.
#[derive(Clone, Serialize, Deserialize)]
pub enum WriteStep {
    /// A statement with parameters in text form. If it `captures`, it reports the rows that it changes.
    Run { sql: String, parameters: Vec<String>, captures: bool },
    /// A `COPY FROM STDIN` with its data. `lines` has the client's number for each line of it.
    Copy { sql: String, data: Bytes, lines: Vec<u64> },
    /// A savepoint's command or a rollback, which also runs after a failure or an interruption.
    Control(String),
    /// Fixes which rows the next query reads through this branch.
    Anchor,
    /// Prepares it as the write with this id. The count is 1 if it now survives a crash.
    Prepare(i64),
    /// Fails the steps so far that have not ended.
    Interrupt,
}

impl WriteStep {
    pub fn run(sql: impl Into<String>, parameters: Vec<String>) -> Self {
        Self::Run { sql: sql.into(), parameters, captures: false }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Reply {
    /// In their binary form.
    pub rows: Vec<Bytes>,
    pub changes: Vec<Change>,
    /// In the last reply, the count of the command's tag.
    pub count: Option<u64>,
}

impl Reply {
    pub fn done(count: u64) -> Self {
        Self { count: Some(count), ..Self::default() }
    }
}

/// A row before and after a write, in canonical text form.
#[derive(Clone, Serialize, Deserialize)]
pub struct Change {
    pub old: Option<String>,
    pub new: Option<String>,
}

impl Change {
    /// What one of Shoal's triggers tells with a notice, if it is such a notice.
    pub fn reported(notice: &Error) -> Option<Self> {
        let row = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        (notice.code == "SH002").then(|| Self { old: notice.field(b'D').and_then(row), new: row(&notice.message) })
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Inventory {
    pub writes: Vec<i64>,
    /// Each as its set's id and its number.
    pub shards: Vec<(i64, usize)>,
    /// Whether changes are logged for a move.
    pub has_change_log: bool,
}
