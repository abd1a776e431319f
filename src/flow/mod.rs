//! Runs a dataflow: task actors, the exchanges between them, and join filters.
//!
//! A failure never looks like the end of a stream. The task that fails reports it and keeps its links
//! open, and the coordinator then ends the query on every node.

mod exchange;
mod filter;
mod ipc;
mod mailbox;
pub mod protocol;
pub mod spool;
mod statement;
mod task;

use std::collections::{HashMap, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Addr, ArbiterHandle};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::SetOnce;

use crate::database::postgres::pool::Pool;
use crate::error::{Error, Result};
use crate::native::{Batches, Executor};
use crate::net::Network;
use crate::net::channel::{Channel, Receiver};
use crate::plan::dataflow::{Output, StageMetrics};
use crate::plan::{FilterId, NodeIndex, StageId};
use exchange::{Outlets, local_channel, remote_rows};
use filter::JoinFilter;
use mailbox::{Mailbox, Mailboxes};
use protocol::{Job, QueryKey};
use spool::Spool;
pub use statement::as_users_error;
use task::{Stop, Task, TaskActor};

/// What one node runs its tasks with.
pub struct Engine {
    pub name: String,
    pub network: Network,
    pub pool: Arc<Pool>,
    pub compute: Handle,
    pub cores: usize,
    actors: ArbiterHandle,
    executor: Executor,
    spill_folder: Arc<Path>,
    mailboxes: Mutex<Mailboxes>,
}

pub struct Resources<'a> {
    pub compute: Handle,
    pub cores: usize,
    pub memory: usize,
    /// Emptied at the start.
    pub spill_folder: &'a Path,
}

/// What the tasks of one query share on one node.
struct QueryContext {
    engine: Arc<Engine>,
    job: Arc<Job>,
    node: NodeIndex,
    mailbox: Arc<Mailbox>,
    metrics: Mutex<Vec<StageMetrics>>,
    started: Instant,
    failure: SetOnce<Error>,
}

impl QueryContext {
    fn fail(&self, error: Error) {
        _ = self.failure.set(error);
    }

    async fn hold_if_failed(&self, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.fail(if error.is_retryable() { error.context(format!("on {}", self.engine.name)) } else { error });
            std::future::pending::<()>().await;
        }
    }
}

/// A query's tasks on this node, which end when it is dropped.
pub struct LocalQuery {
    context: Arc<QueryContext>,
    tasks: Vec<Addr<TaskActor>>,
}

impl LocalQuery {
    pub async fn failure(&self) -> Error {
        self.context.failure.wait().await.clone()
    }

    pub fn metrics(&self) -> Vec<StageMetrics> {
        self.context.metrics.lock().clone()
    }
}

impl Drop for LocalQuery {
    fn drop(&mut self) {
        self.tasks.iter().for_each(|task| task.do_send(Stop));
        self.context.engine.mailboxes.lock().close(self.context.job.key);
    }
}

impl Engine {
    /// To be called on the thread that runs the actors.
    pub fn new(name: &str, network: Network, pool: Arc<Pool>, resources: Resources) -> Result<Arc<Self>> {
        let Resources { compute, cores, memory, spill_folder } = resources;
        _ = std::fs::remove_dir_all(spill_folder);
        std::fs::create_dir_all(spill_folder)?;
        let (actors, executor) = (actix::Arbiter::current(), Executor::new(memory, spill_folder)?);
        let (name, spill_folder) = (name.to_owned(), spill_folder.into());
        Ok(Arc::new(Self {
            name,
            network,
            pool,
            compute,
            cores,
            actors,
            executor,
            spill_folder,
            mailboxes: Mutex::default(),
        }))
    }

    pub fn spool(&self) -> Spool {
        Spool::new(self.spill_folder.clone())
    }

    /// Starts this node's tasks, given what the client's session has read for each stage. The rows are the
    /// query's result on the coordinator, and none elsewhere.
    pub fn start(
        self: &Arc<Self>,
        job: Arc<Job>,
        mut session: HashMap<StageId, VecDeque<Spool>>,
    ) -> Result<(LocalQuery, Batches)> {
        let node = job
            .dataflow
            .nodes
            .iter()
            .position(|name| *name == self.name)
            .ok_or_else(|| Error::protocol("a query for other nodes"))?;
        let mailbox =
            self.mailboxes.lock().get(job.key, true).ok_or_else(|| Error::connection("the query came too late"))?;
        let metrics = Mutex::new(vec![StageMetrics::default(); job.dataflow.stages.len()]);
        let context = QueryContext {
            engine: self.clone(),
            job: job.clone(),
            node,
            mailbox,
            metrics,
            started: Instant::now(),
            failure: SetOnce::new(),
        };
        let (mut query, mut result) =
            (LocalQuery { context: Arc::new(context), tasks: Vec::new() }, futures::stream::empty().boxed());
        for (id, stage) in job.dataflow.stages.iter().enumerate().filter(|(_, stage)| stage.nodes.contains(&node)) {
            let mut outlets = Outlets::default();
            if matches!(stage.output, Output::Client) {
                let sender;
                (sender, result) = local_channel();
                outlets = Outlets::to(sender);
            }
            let actor = Task { query: query.context.clone(), stage: id }
                .into_actor(session.remove(&id).unwrap_or_default(), outlets)?;
            query.tasks.push(TaskActor::start_in_arbiter(&self.actors, |_| actor));
        }
        Ok((query, result))
    }

    /// Runs a query's tasks for as long as the coordinator keeps its channel open.
    pub async fn run_for_coordinator(
        self: &Arc<Self>,
        job: Arc<Job>,
        Channel { mut sender, mut receiver }: Channel,
    ) -> Result<()> {
        let query = match self.start(job, HashMap::new()) {
            Ok((query, _)) => query,
            Err(error) => return sender.send(&Err::<(), _>(error)).await.map(drop),
        };
        let mut finish = std::pin::pin!(receiver.receive::<()>());
        tokio::select! {
            _ = &mut finish => {}
            error = query.failure() => {
                sender.send(&Err::<(), _>(error)).await?;
                // Its links stay open until the coordinator has the cause.
                _ = finish.await;
            }
        }
        sender.send(&Ok::<_, Error>(query.metrics())).await.map(drop)
    }

    pub fn accept_rows(&self, query: QueryKey, stage: StageId, sender: NodeIndex, receiver: Receiver) {
        let mailbox = self.mailboxes.lock().get(query, false);
        mailbox.inspect(|mailbox| mailbox.deliver(stage, sender, remote_rows(receiver)));
    }

    pub async fn accept_filter(
        &self,
        query: QueryKey,
        id: FilterId,
        publisher: NodeIndex,
        mut receiver: Receiver,
    ) -> Result<()> {
        let filter = JoinFilter::new(&receiver.receive().await?);
        let mailbox = self.mailboxes.lock().get(query, false);
        mailbox.inspect(|mailbox| mailbox.filters.post((id, publisher), filter));
        Ok(())
    }
}
