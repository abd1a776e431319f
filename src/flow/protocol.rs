//! What nodes say to each other. Every channel starts with a [`Request`].

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::database::postgres::pool::Environment;
use crate::net::Peer;
use crate::plan::dataflow::Dataflow;
use crate::plan::{FilterId, NodeIndex, StageId};

/// The coordinator's incarnation, and the query's number.
pub type QueryKey = (u64, i64);

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// From a worker to the coordinator, which answers with the cluster's id. Each heartbeat that follows is a
    /// `bool`, whether the worker's database answers, and is acknowledged.
    Join(Candidate),
    /// Starts a query's tasks. The answer is an error as soon as one fails, or the metrics once the
    /// coordinator sends `()`. The tasks end with the channel.
    Run(Arc<Job>),
    /// One task's rows for another: a message for each batch, and an empty one as their end.
    Rows { query: QueryKey, stage: StageId, sender: NodeIndex },
    /// One task's part of a join filter follows.
    Filter { query: QueryKey, id: FilterId, publisher: NodeIndex },
    /// Runs each statement with its parameters, side by side, and answers with their first values.
    Sql { statements: Vec<(String, Vec<String>)>, environment: Option<Environment> },
    /// Begins a transaction, for [`WriteStep`]s.
    Write { id: i64, environment: Environment },
    /// Commits a prepared write or rolls it back. The answer says whether there was one.
    Resolve { id: i64, commit: bool },
    /// Asks for the prepared writes and the shards that the worker has.
    Inventory,
}

#[derive(Serialize, Deserialize)]
pub struct Candidate {
    pub peer: Peer,
    pub database: String,
    /// The catalog that its database has served so far.
    pub cluster: Option<String>,
    pub locale: String,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub key: QueryKey,
    pub dataflow: Dataflow,
    /// For each of the dataflow's nodes.
    pub peers: Vec<Peer>,
    pub environment: Environment,
}

#[derive(Serialize, Deserialize)]
pub enum WriteStep {
    /// A `COPY FROM STDIN` with its data. `lines` has the client's number for each line of it. Answered only if it fails.
    Copy { sql: String, data: Bytes, lines: Vec<u64> },
    /// Answered with whether the write now survives a crash.
    Prepare,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Inventory {
    pub writes: Vec<i64>,
    /// Each as its set's id and its number.
    pub shards: Vec<(i64, usize)>,
}
