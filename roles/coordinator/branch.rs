//! The coordinator's end of a *branch*: a client's transaction on one worker.
//!
//! Steps are queued and answered in order. A task of its own has the channel, so a wait can be given up at any point.

use std::sync::Arc;

use shoal::catalog::Shards;
use shoal::database::postgres::pool::Environment;
use shoal::flow::Engine;
use shoal::flow::protocol::{BranchId, BranchStart, Change, Reply, Request, WriteStep};
use shoal::net::Peer;
use shoal::net::channel::Channel;
use shoal::types::quoting::array_literal;
use shoal::{Error, Result};
use tokio::sync::mpsc;

/// Changes are applied in chunks. A copy without a key is scanned once for each, so they are large.
pub const CHUNK_BYTES: usize = 16 << 20;

type Queued = (Option<i64>, WriteStep, mpsc::Sender<Result<Reply>>);

/// The transaction is rolled back when the last clone is dropped, unless it is prepared.
#[derive(Clone)]
pub struct Branch {
    pub id: BranchId,
    pub worker: Arc<Peer>,
    /// The query for which the worker logs the steps.
    pub query_id: Option<i64>,
    steps: mpsc::UnboundedSender<Queued>,
}

/// The answer to one step. It may be dropped unread.
pub struct Replies(mpsc::Receiver<Result<Reply>>, Arc<Peer>);

impl Replies {
    pub async fn next(&mut self) -> Result<Reply> {
        let lost = || Error::connection(format!("lost the connection to {}, and the transaction with it", self.1.name));
        self.0.recv().await.unwrap_or_else(|| Err(lost()))
    }

    /// All replies as one.
    pub async fn all(mut self) -> Result<Reply> {
        let mut all = self.next().await?;
        while all.count.is_none() {
            let Reply { rows, changes, count } = self.next().await?;
            all.rows.extend(rows);
            all.changes.extend(changes);
            all.count = count;
        }
        Ok(all)
    }
}

/// The step that makes these changes on a copy of a shard.
pub fn applying(shards: &Shards, shard: usize, changes: &[Change]) -> WriteStep {
    let olds = array_literal(changes.iter().map(|change| change.old.as_deref()));
    let news = array_literal(changes.iter().map(|change| change.new.as_deref()));
    WriteStep::run("SELECT shoal.apply_changes($1, $2, $3)", vec![shards.sql_name(shard), olds, news])
}

/// The step that gives a branch these settings.
pub fn adopting(environment: &Environment) -> WriteStep {
    WriteStep::run("SELECT set_config(key, value, true) FROM jsonb_each_text($1)", vec![environment.to_string()])
}

async fn drive(Channel { mut sender, mut receiver }: Channel, mut steps: mpsc::UnboundedReceiver<Queued>) {
    let (awaits, mut awaiting) = mpsc::unbounded_channel();
    let send = async {
        while let Some((query_id, step, replies)) = steps.recv().await {
            if !matches!(step, WriteStep::Interrupt) {
                _ = awaits.send(replies);
            }
            if sender.send(&(query_id, step)).await.is_err() {
                return;
            }
        }
    };
    let receive = async {
        while let Some(replies) = awaiting.recv().await {
            let mut is_last = false;
            while !is_last {
                let Ok(reply) = receiver.receive::<Result<Reply>>().await else { return };
                is_last = !matches!(reply, Ok(Reply { count: None, .. }));
                _ = replies.send(reply).await;
            }
        }
    };
    tokio::select! {
        () = send => {}
        () = receive => {}
    }
}

impl Branch {
    pub fn open(engine: &Arc<Engine>, worker: Peer, start: BranchStart) -> Self {
        let ((steps, queued), engine) = (mpsc::unbounded_channel(), engine.clone());
        let branch = Self { id: start.id, worker: Arc::new(worker), query_id: None, steps };
        let worker = branch.worker.clone();
        tokio::spawn(async move {
            if let Ok(channel) = engine.network.open(&worker, &Request::Branch(start)).await {
                drive(channel, queued).await;
            }
        });
        branch
    }

    pub fn send(&self, step: WriteStep) -> Replies {
        let (replies, received) = mpsc::channel(2);
        _ = self.steps.send((self.query_id, step, replies));
        Replies(received, self.worker.clone())
    }
}
