//! What the coordinator asks of the workers outside a dataflow or a transaction.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use itertools::Itertools;
use serde::de::DeserializeOwned;
use shoal::catalog::Shards;
use shoal::database::postgres::pool::Environment;
use shoal::flow::protocol::{Lookup, Request};
use shoal::net::Peer;
use shoal::{Error, Result};

use super::Coordinator;

/// A statement and its parameters.
pub type Command = (String, Vec<String>);

impl Coordinator {
    /// Keeps queries off a worker that fails to give it.
    async fn answer_of<T>(&self, worker: &Peer, answer: impl Future<Output = Result<T>>) -> Result<T> {
        let asked = std::time::Instant::now();
        answer.await.inspect_err(|error| {
            if error.is_retryable() {
                self.workers.suspend(worker, asked);
            }
        })
    }

    pub(super) async fn ask<T: DeserializeOwned>(&self, worker: &Peer, request: &Request) -> Result<T> {
        let answer = async { self.engine.network.open(worker, request).await?.receiver.answer().await };
        self.answer_of(worker, answer).await
    }

    /// As [`Self::ask`], on a channel that has served a look-up before. A new one costs several more packets.
    pub(super) async fn look_up(&self, worker: &Peer, lookup: Lookup) -> Result<Option<Vec<Bytes>>> {
        let request = Request::Lookup(lookup);
        let idle = self.idle_lookups.lock().get_mut(&worker.name).and_then(Vec::pop).filter(|(peer, _)| peer == worker);
        let answer = async {
            if let Some((_, mut channel)) = idle
                && channel.sender.send(&request).await.is_ok()
                && let Ok(rows) = channel.receiver.receive::<Result<_>>().await
            {
                return Ok((rows?, channel));
            }
            let mut channel = self.engine.network.open(worker, &request).await?;
            Ok::<_, Error>((channel.receiver.answer().await?, channel))
        };
        let (rows, channel) = self.answer_of(worker, answer).await?;
        self.idle_lookups.lock().entry(worker.name.clone()).or_default().push((worker.clone(), channel));
        Ok(rows)
    }

    pub(super) async fn run_on(
        &self,
        worker: &Peer,
        statements: Vec<Command>,
        environment: Option<&Environment>,
    ) -> Result<Vec<Option<String>>> {
        self.ask(worker, &Request::Sql { statements, environment: environment.cloned() }).await
    }

    /// Each worker that holds any of the shards, with the numbers of those. All of them have to be up.
    pub(super) fn holders(&self, shards: &Shards) -> Result<Vec<(Peer, Vec<usize>)>> {
        shards.check_writable()?;
        let placed =
            shards.placements.iter().enumerate().flat_map(|(shard, nodes)| nodes.iter().map(move |node| (node, shard)));
        let find = |(node, held): (&String, Vec<usize>)| {
            Ok((self.workers.peer(node).ok_or_else(|| shards.unavailable(held[0], node))?, held))
        };
        placed.into_group_map().into_iter().sorted().map(find).collect()
    }

    /// Runs a command for every copy of every shard.
    pub(super) async fn for_each_shard(&self, shards: &Shards, command: impl Fn(usize) -> Command) -> Result<()> {
        let commands = self
            .holders(shards)?
            .into_iter()
            .map(|(worker, held)| (worker, held.into_iter().map(&command).collect_vec()))
            .collect_vec();
        try_join_all(commands.iter().map(|(worker, commands)| self.run_on(worker, commands.clone(), None)))
            .await
            .map(drop)
    }

    /// Gives the workers the user's types and functions, unless they have them.
    pub(super) async fn ship_objects(&self, objects: &Arc<str>, workers: &[Peer]) -> Result<()> {
        let ship = async |worker: &Peer| {
            // Meanwhile it has nothing for certain, but stays in the plans of queries that have shipped theirs.
            let is_new = self.workers.unsupplied().contains(worker);
            self.workers.note_objects(&worker.name, (!is_new).then(|| "".into()));
            let copy = ("SELECT shoal.copy_objects($1)".into(), vec![objects.to_string()]);
            let is_read_only = self.databases.is_read_only(&worker.name);
            let failures = if is_read_only { Vec::new() } else { self.run_on(worker, vec![copy], None).await? };
            failures.iter().flatten().for_each(|failures| tracing::warn!("{} lacks {failures}", worker.name));
            self.workers.note_objects(&worker.name, Some(objects.clone()));
            Ok::<_, Error>(())
        };
        let behind = workers.iter().filter(|worker| !self.workers.has_objects(&worker.name, objects)).collect_vec();
        try_join_all(behind.into_iter().map(&ship)).await.map(drop)
    }
}
