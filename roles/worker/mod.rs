//! A worker: it runs the coordinator's tasks and statements on its own database.

mod database;
mod heartbeat;
mod vitals;
mod writes;

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use shoal::database::inspect::Question;
use shoal::database::postgres::pool::{Environment, canonical_environment};
use shoal::flow::protocol::{Inventory, Request};
use shoal::flow::{Engine, as_users_error};
use shoal::net::channel::Channel;
use shoal::{Error, Result};

use crate::config::NodeSetup;
use crate::engine;
use writes::Writes;

struct Worker {
    engine: Arc<Engine>,
    writes: Writes,
}

pub async fn run(node: NodeSetup) -> Result<()> {
    let connections = database::inspect(&node).await.map_err(|error| error.context("cannot use the database"))?;
    let (engine, peer) = engine::start(&node, connections)?;
    let worker = Arc::new(Worker { engine: engine.clone(), writes: Writes::new(engine.clone()) });
    let vitals = vitals::Vitals::new(engine.clone());
    node.http.present(vitals.clone(), Default::default());
    tracing::info!("{} listens on {}", peer.name, peer.address);
    tokio::select! {
        () = engine::serve(&engine, node.drain.clone(), move |request, channel| worker.clone().answer(request, channel)) => Ok(()),
        refusal = heartbeat::run(node, peer, vitals, connections.branches > 0) => refusal,
    }
}

impl Worker {
    async fn answer(self: Arc<Self>, request: Request, mut channel: Channel) -> Result<()> {
        let sender = &mut channel.sender;
        match request {
            Request::Branch(start) => {
                self.writes.follow(start, channel).await;
                return Ok(());
            }
            Request::Resolve { id, commit } => sender.send(&self.writes.resolve(id, commit).await).await,
            Request::Inspect(question) => sender.send(&self.inspect(question).await.map_err(as_users_error)).await,
            Request::Diagnose => sender.send(&self.engine.diagnose(Vec::new()).await).await,
            Request::Inventory => sender.send(&self.inventory().await).await,
            Request::Sql { statements, environment } => {
                let values = tokio::select! {
                    values = self.run_all(statements, environment) => values,
                    () = sender.abandoned() => return Ok(()),
                };
                sender.send(&values.map_err(as_users_error)).await
            }
            _ => sender.send(&Err::<(), _>(Error::protocol("this node is a worker"))).await,
        }
        .map(drop)
    }

    async fn inspect(&self, question: Question) -> Result<String> {
        if let Some(other) = &self.engine.other {
            return other.database.answer(question).await;
        }
        let mut answers = self.run_all(vec![question.for_postgres()], Some(canonical_environment())).await?;
        Ok(answers.pop().flatten().unwrap_or_else(|| "null".into()))
    }

    async fn run_all(
        &self,
        statements: Vec<(String, Vec<String>)>,
        environment: Option<Environment>,
    ) -> Result<Vec<Option<String>>> {
        let environment = environment.as_ref();
        let run = |(sql, parameters): (String, Vec<String>)| async move {
            let mut lease = self.engine.pool.lease(environment).await?;
            let value = lease.run(&sql, &parameters.iter().map(String::as_str).collect::<Vec<_>>()).await?;
            lease.sync().await.map(|()| value)
        };
        stream::iter(statements).map(run).buffered(self.engine.cores.max(2)).try_collect().await
    }

    async fn inventory(&self) -> Result<Inventory> {
        // What looks like Shoal's there is the application's, or a copy of another worker's.
        if self.engine.pool.is_read_only() {
            return Ok(Inventory::default());
        }
        let shards = "SELECT coalesce(jsonb_agg(parts::bigint[]), '[]') FROM pg_namespace, regexp_match(nspname, '^shoal_(\\d+)_(\\d+)$') parts
            WHERE parts IS NOT NULL AND obj_description(oid, 'pg_namespace') = 'A shard of Shoal'";
        let has_change_log = self.engine.pool.run("SELECT 1 FROM shoal.change_log LIMIT 1", &[]).await?.is_some();
        let (writes, cached) = (self.writes.unresolved().await?, self.engine.cache.own_shards());
        let shards: Vec<_> = self.engine.pool.json(shards, &[]).await?;
        self.engine.cache.forget(cached.into_iter().filter(|shard| !shards.contains(shard)));
        Ok(Inventory { writes, shards, has_change_log })
    }
}
