//! Tables that an application keeps in the workers' databases: finding them, and telling where their rows are.
//!
//! Nothing here writes to a worker. A worker's database is one shard, so a worker has at most one of each table.

pub mod copies;
pub mod declaration;
pub mod partition_file;
pub mod survey;

use std::sync::Arc;

use futures::future::try_join_all;
use itertools::Itertools;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use shoal::catalog::statistics::TableStatistics;
use shoal::catalog::{Shards, Table};
use shoal::database::inspect::Question;
use shoal::error::state;
use shoal::flow::protocol::Request;
use shoal::net::Peer;
use shoal::{Error, Result};

use super::Coordinator;
use copies::Member;
use declaration::Declaration;

/// A schema and a name in it.
pub type Name = (String, String);

/// What `shoal.attached_tables` gives for each.
#[derive(Deserialize)]
pub struct AttachedTable {
    pub oid: u32,
    /// In the catalog.
    pub name: Name,
    /// On the workers.
    pub source: Name,
    pub declaration: Declaration,
    pub placements: Vec<Vec<String>>,
}

pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(state::INVALID_PARAMETER_VALUE, message)
}

impl Coordinator {
    async fn inspect<T: DeserializeOwned>(&self, worker: &Peer, question: Question) -> Result<T> {
        let json: Result<String> = self.ask(worker, &Request::Inspect(question)).await;
        serde_json::from_str(&json.map_err(|error| error.context(&worker.name))?).map_err(Error::internal)
    }

    /// Those of each shard that is up.
    pub(super) async fn attached_statistics(&self, table: &Table, shards: &Shards) -> Result<Vec<TableStatistics>> {
        let question = Question::Statistics(Arc::new(table.clone()));
        let live = shards.placements.iter().filter_map(|nodes| nodes.iter().find_map(|node| self.workers.peer(node)));
        let live = live.collect_vec();
        let of_shards: Vec<Vec<TableStatistics>> =
            try_join_all(live.iter().map(|worker| self.inspect(worker, question.clone()))).await?;
        Ok(of_shards.into_iter().map(|partitions| TableStatistics::merge(&partitions, None)).collect())
    }

    /// Lets a worker that has joined stand in for those whose database it has a copy of.
    pub(super) async fn place_copy(&self, worker: &str) -> Result<()> {
        let mut catalog = self.engine.pool.lease(None).await?;
        let members: Vec<Member> = catalog.json(copies::MEMBERS, &[]).await?;
        let copies = copies::copies_of(worker, &members).unwrap_or_default();
        if copies.len() < 2 {
            return catalog.sync().await;
        }
        let lock = "SELECT FROM shoal.tables, set_config('lock_timeout', '10s', true)
            WHERE attachment IS NOT NULL FOR UPDATE OF tables";
        catalog.run(lock, &[]).await?;
        let mut changing = None;
        for mut table in catalog.json::<Vec<AttachedTable>>("SELECT shoal.attached_tables()", &[]).await? {
            let is_new = !table.placements.iter().flatten().any(|holder| holder == worker);
            let shard = table.placements.iter_mut().find(|holders| holders.iter().any(|it| copies.contains(it)));
            let Some(holders) = shard.filter(|_| is_new) else { continue };
            holders.push(worker.to_owned());
            table.declaration.put_in_order(holders, &members);
            changing.get_or_insert_with(|| self.definitions.changing());
            let placements = serde_json::to_string(&table.placements).map_err(Error::internal)?;
            catalog.run("SELECT shoal.place_attached($1, $2)", &[&table.oid.to_string(), &placements]).await?;
        }
        catalog.sync().await
    }
}
