//! One move: builds a copy of some shards on a worker while they are read and written, and then switches to it.
//!
//! The source logs every change while its rows are copied. The log is replayed until little is left, and the rest
//! with writers held off. Until the catalog commits the switch, the new copy is an orphan that nobody reads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;
use serde::Deserialize;
use shoal::cache::ShardId;
use shoal::catalog::{Shards, shard_schema};
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::database::postgres::pool::canonical_environment;
use shoal::error::state;
use shoal::flow::protocol::{BranchStart, Change, WriteStep};
use shoal::net::Peer;
use shoal::types::binary::take_field;
use shoal::types::quoting::number_array;
use shoal::{Error, Result};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::super::Coordinator;
use super::super::branch::{Branch, CHUNK_BYTES, applying};
use super::super::copies::Reservation;
use super::super::definitions::Details;
use super::super::gates::{Closed, Logging};
use super::plan::Move;

/// How long writers are held off while earlier ones finish, and how long they then run before the next try.
const CLOSING: Duration = Duration::from_millis(400);
const REOPENED: Duration = Duration::from_millis(800);
/// A replay that takes no longer can be repeated with writers held off.
const SHORT_REPLAY: Duration = Duration::from_millis(150);
const MOST_REPLAYS: usize = 30;

/// What `shoal.begin_move` gives for each table.
#[derive(Deserialize)]
struct Described {
    version: String,
    relation: DescribedRelation,
    columns: String,
    features: String,
}

struct Part {
    shards: Shards,
    described: Described,
}

pub struct Mover<'a> {
    pub coordinator: &'a Coordinator,
    pub planned: &'a Move,
    /// Its row in `shoal.moves`.
    pub id: &'a str,
}

/// What has to last until the switch.
struct Built {
    _reservations: Vec<Reservation>,
    _logging: Logging,
    source: Peer,
    target: Peer,
    rows: u64,
}

fn outdated(reason: &str) -> Error {
    Error::new(state::SERIALIZATION_FAILURE, reason)
}

impl Mover<'_> {
    /// `stop` ends it at any point before the switch.
    pub async fn run(&self, stop: &CancellationToken) -> Result<()> {
        // Its transaction keeps DDL off the tables, and records the switch.
        let mut catalog = self.coordinator.engine.pool.connect().await?;
        let backend = catalog.canceller.backend();
        let prepare = async {
            let parts = self.describe(&mut catalog).await?;
            let built = match self.planned.to.as_ref().filter(|_| !parts.is_empty()) {
                Some(target) => Some(self.build(&parts, target).await?),
                None => None,
            };
            let (closed, since) = self.close(&parts, built.as_ref()).await?;
            if let Some(built) = &built {
                self.replay(&parts, built).await?;
            }
            Ok::<_, Error>((parts, built, closed, since))
        };
        let (parts, built, closed, since) = tokio::select! {
            prepared = prepare => prepared?,
            () = stop.cancelled() => return Err(Error::new(state::QUERY_CANCELED, "the move was cancelled")),
            () = self.is_in_the_way(backend) => return Err(outdated("the move has given way to a change of its tables")),
        };
        self.switch(&parts, built.as_ref(), &mut catalog).await?;
        drop(closed);
        let record = "UPDATE shoal.move_log SET pause_ms = $2, rows = $3 WHERE id = $1";
        let (pause, rows) = (since.elapsed().as_secs_f64() * 1e3, built.map_or(0, |built| built.rows));
        self.coordinator.engine.pool.run(record, &[self.id, &pause.to_string(), &rows.to_string()]).await.map(drop)
    }

    /// Resolves if DDL waits for the move's locks. Readers queue behind it, and the move may be waiting for them.
    async fn is_in_the_way(&self, backend: i32) {
        let is_awaited = |waits: Vec<(i32, i32)>| waits.iter().any(|(_, holder)| *holder == backend);
        sleep(REOPENED).await;
        while !self.coordinator.engine.branches.control.lock_waits().await.is_ok_and(is_awaited) {
            sleep(REOPENED).await;
        }
    }

    /// The tables for which the move is still to be made.
    async fn describe(&self, catalog: &mut Connection) -> Result<Vec<Part>> {
        let (coordinator, Move { group, shard, from, to, .. }) = (self.coordinator, self.planned);
        let [from, to] = [from, to].map(|node| node.as_deref().unwrap_or_default());
        catalog.run("BEGIN", &[]).await?;
        let all: Vec<Described> = catalog
            .json("SELECT shoal.begin_move($1, $2, $3, $4)", &[&group.to_string(), &shard.to_string(), from, to])
            .await?;
        let details = self.details().await?;
        let part = |described: Described| {
            let shards = described.relation.table(&details.dictionary, None)?.shards;
            let shards = shards.ok_or_else(|| Error::internal("a table without shards is moved"))?;
            coordinator.copies.remember(shards.storage, &shards.placements);
            Ok(Part { shards, described })
        };
        all.into_iter().map(part).collect()
    }

    async fn details(&self) -> Result<Arc<Details>> {
        let (cache, pool) = (&self.coordinator.definitions, &self.coordinator.engine.pool);
        cache.details(&*cache.current(pool).await?, pool).await
    }

    /// The workers that are up and have a good copy of all parts.
    fn sources(&self, parts: &[Part]) -> Vec<Peer> {
        let (copies, mut sources) = (&self.coordinator.copies, self.coordinator.workers.up());
        for Part { shards, .. } in parts {
            let holders = copies.holders(shards, self.planned.shard, &copies.epoch());
            sources.retain(|worker| holders.contains(&worker.name));
        }
        sources
    }

    async fn report(&self, state: &str, rows: u64) -> Result<()> {
        let report = "UPDATE shoal.move_log SET state = $2, rows = $3 WHERE id = $1";
        self.coordinator.engine.pool.run(report, &[self.id, state, &rows.to_string()]).await.map(drop)
    }

    async fn build(&self, parts: &[Part], target: &str) -> Result<Built> {
        let (coordinator, shard) = (self.coordinator, self.planned.shard);
        let mut _reservations = Vec::new();
        for Part { shards, .. } in parts {
            // A transaction from before that worker lost its copy may still read what is there.
            _reservations.push(loop {
                match coordinator.copies.reserve(shards.storage, shard, target) {
                    Some(reservation) => break reservation,
                    None => sleep(REOPENED).await,
                }
            });
        }
        let unavailable = |holders: &str| parts[0].shards.unavailable(shard, holders);
        let target = coordinator.workers.peer(target).ok_or_else(|| unavailable(target))?;
        let source =
            self.sources(parts).pop().ok_or_else(|| unavailable(&parts[0].shards.placements[shard].join(" and ")))?;
        let shipping = coordinator.definitions.shipping.lock().await;
        coordinator.ship_objects(&self.details().await?.objects, std::slice::from_ref(&target)).await?;
        drop(shipping);

        let _logging = self.close(parts, None).await?.0.log_on(&source.name);
        let mut built = Built { _reservations, _logging, source, target, rows: 0 };
        for Part { shards, described } in parts {
            let (schema, table) = (shard_schema(shards.storage, shard), shards.sql_name(shard));
            let named = |last: &String| vec![schema.clone(), shards.relation.clone(), last.clone()];
            let on_target = async |sql: &str, parameters| {
                coordinator.run_on(&built.target, vec![(sql.to_owned(), parameters)], None).await
            };
            self.report("copying", built.rows).await?;
            on_target("SELECT shoal.drop_shard($1)", vec![schema.clone()]).await?;
            on_target("SELECT shoal.create_shard($1, $2, $3)", named(&described.columns)).await?;
            // One statement has one snapshot, so it clears the log of exactly the changes that the rows include.
            let all = format!(
                "WITH gone AS (DELETE FROM shoal.change_log WHERE shard = $1) SELECT ROW(t.*)::text, true FROM {table} t"
            );
            let rows = self.transfer(&built, &[(shards, all)], true).await?;
            on_target("SELECT shoal.shape_shard($1, $2, $3)", named(&described.features)).await?;
            on_target(&format!("ANALYZE {table}"), Vec::new()).await?;
            built.rows += rows;
        }
        self.report("catching up", built.rows).await.map(|()| built)
    }

    /// Closes the gates, and tells since when. Before each try, the copy that is being built catches up.
    async fn close(&self, parts: &[Part], built: Option<&Built>) -> Result<(Closed, Instant)> {
        let shards: Vec<ShardId> = parts.iter().map(|part| (part.shards.storage, self.planned.shard)).collect();
        loop {
            if let Some(built) = built {
                for _ in 0..MOST_REPLAYS {
                    let started = Instant::now();
                    self.replay(parts, built).await?;
                    if started.elapsed() < SHORT_REPLAY {
                        break;
                    }
                }
            }
            let since = Instant::now();
            match self.coordinator.gates.close(&shards, CLOSING).await {
                Some(closed) => return Ok((closed, since)),
                None => sleep(REOPENED).await,
            }
        }
    }

    /// Makes on the target what the log's changes come to in all.
    async fn replay(&self, parts: &[Part], built: &Built) -> Result<()> {
        // A worker that is down may hold a commit that it has yet to finish.
        if !self.sources(parts).contains(&built.source) {
            return Err(Error::connection(format!("{} has failed during the move", built.source.name)));
        }
        let queries = parts.iter().map(|part| (&part.shards, "SELECT * FROM shoal.take_changes($1)".to_owned()));
        self.transfer(built, &queries.collect_vec(), false).await.map(drop)
    }

    /// Runs queries on the source, for rows in text form and whether each comes or goes, and applies those on the
    /// target. Tells how many there were.
    async fn transfer(&self, built: &Built, queries: &[(&Shards, String)], reports: bool) -> Result<u64> {
        let [source, target] = [&built.source, &built.target].map(|worker| {
            let start =
                BranchStart { id: rand::random(), owner: 0, environment: canonical_environment(), snapshot: None };
            Branch::open(&self.coordinator.engine, worker.clone(), start)
        });
        let (shard, mut count) = (self.planned.shard, 0);
        let ask = |(shards, sql): &(&Shards, String)| {
            source.send(WriteStep::run(sql, vec![shard_schema(shards.storage, shard)]))
        };
        for (mut replies, (shards, _)) in queries.iter().map(ask).collect_vec().into_iter().zip(queries) {
            let (mut chunk, mut bytes, mut is_last) = (Vec::new(), 0, false);
            while !is_last {
                let reply = replies.next().await?;
                for row in &reply.rows {
                    let mut fields = &row[2..];
                    let text = take_field(&mut fields).flatten().map(|text| String::from_utf8_lossy(text).into_owned());
                    let comes = take_field(&mut fields).flatten() == Some(&[1]);
                    chunk.push(if comes { Change { old: None, new: text } } else { Change { old: text, new: None } });
                    bytes += row.len();
                }
                is_last = reply.count.is_some();
                if bytes >= CHUNK_BYTES || (is_last && bytes > 0) {
                    target.send(applying(shards, shard, &chunk)).all().await?;
                    count += chunk.len() as u64;
                    (chunk, bytes) = Default::default();
                    if reports {
                        self.report("copying", built.rows + count).await?;
                    }
                }
            }
        }
        let [source, target] = [&source, &target].map(|branch| branch.send(WriteStep::run("COMMIT", Vec::new())).all());
        tokio::try_join!(source, target).map(|_| count)
    }

    async fn switch(&self, parts: &[Part], built: Option<&Built>, catalog: &mut Connection) -> Result<()> {
        let (coordinator, Move { shard, from, to, .. }) = (self.coordinator, self.planned);
        let _alone = coordinator.copies.changing.lock().await;
        let sources = self.sources(parts);
        if !built
            .map_or_else(|| sources.iter().any(|it| Some(&it.name) != from.as_ref()), |it| sources.contains(&it.source))
        {
            return Err(outdated("the copy that was to stay has failed"));
        }
        let (number, [from, to]) = (shard.to_string(), [from, to].map(|node| node.as_deref().unwrap_or_default()));
        for Part { shards, described } in parts {
            let storage = shards.storage.to_string();
            catalog
                .run("SELECT shoal.end_move($1, $2, $3, $4, $5)", &[&storage, &described.version, &number, from, to])
                .await?;
        }
        let committed = catalog.script("COMMIT").await;
        // Whether or not that has worked, no write may go on by other copies than those that the catalog has.
        let storages = number_array(parts.iter().map(|part| part.shards.storage));
        let holders: Vec<(i64, Vec<String>)> = loop {
            match coordinator.engine.branches.control.json("SELECT shoal.holders($1, $2)", &[&storages, &number]).await
            {
                Ok(holders) => break holders,
                Err(_) => sleep(REOPENED).await,
            }
        };
        coordinator.copies.change(holders.into_iter().map(|(storage, holders)| (storage, *shard, holders)));
        committed
    }
}
