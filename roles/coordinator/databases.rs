//! What the coordinator knows of the workers' databases: which it may only read, and how their locales fit.

use std::collections::HashMap;

use parking_lot::Mutex;
use shoal::Result;
use shoal::catalog::attachment::{Fit, LocaleFit};
use shoal::catalog::{Method, Table};
use shoal::database::postgres::connection::Connection;
use shoal::database::profile::{Locale, Profile};
use shoal::flow::protocol::{Standing, Terms};
use shoal::net::Peer;
use shoal::place::attached::tables;
use shoal::plan::Query;

use super::Coordinator;

pub struct Databases {
    /// The catalog's.
    locale: Locale,
    /// As of each worker's last joining.
    standings: Mutex<HashMap<String, Standing>>,
}

pub fn holders(table: &Table) -> impl Iterator<Item = &String> {
    table.shards.iter().flat_map(|shards| shards.placements.iter().flatten())
}

fn holds_any(worker: &str, tables: &[&Table]) -> bool {
    tables.iter().any(|table| holders(table).any(|holder| holder == worker))
}

impl Databases {
    pub async fn open(catalog: &mut Connection) -> Result<Self> {
        Ok(Self { locale: Profile::read(catalog).await?.locale, standings: Mutex::default() })
    }

    pub fn note(&self, worker: &str, standing: &Standing) {
        self.standings.lock().insert(worker.to_owned(), standing.clone());
    }

    /// Of the workers that have joined since the coordinator started.
    pub fn names(&self) -> Vec<String> {
        self.standings.lock().keys().cloned().collect()
    }

    /// Such a worker has nothing of Shoal's, and serves only attached tables.
    pub fn is_read_only(&self, worker: &str) -> bool {
        self.standings.lock().get(worker).is_some_and(|standing| standing.is_read_only)
    }

    fn is_standby(&self, worker: &str) -> bool {
        self.standings.lock().get(worker).is_some_and(|standing| standing.origin.is_standby)
    }

    /// Whether a query of these tables has any use for a worker.
    pub fn serves(&self, worker: &str, tables: &[&Table]) -> bool {
        !self.is_read_only(worker) || holds_any(worker, tables)
    }

    /// How the databases of these workers fit. Of one that has yet to join, anything has to be expected.
    pub fn fit<'w>(&self, workers: impl Iterator<Item = &'w String>) -> LocaleFit {
        let (standings, unknown) = (
            self.standings.lock(),
            LocaleFit { order: Fit::Not, classes: Fit::Not, is_foreign: true, ..LocaleFit::default() },
        );
        let fits = workers.map(|worker| standings.get(worker).map_or(&unknown, |standing| &standing.fit).clone());
        fits.fold(LocaleFit::default(), LocaleFit::shared_with)
    }

    /// Keeps the workers that serve the query, and tells how they fit.
    pub fn select(&self, query: &Query, workers: &mut Vec<Peer>) -> LocaleFit {
        let tables: Vec<_> = query.plans().flat_map(tables).collect();
        // A reference table joins in place only if all workers have it, which is worth more than a helping hand.
        let mut shards = tables.iter().flat_map(|table| &table.shards);
        let needs_copies = shards.any(|shards| shards.is_attached() && shards.method == Method::Reference);
        workers.retain(|it| if needs_copies { holds_any(&it.name, &tables) } else { self.serves(&it.name, &tables) });
        self.fit(workers.iter().map(|worker| &worker.name))
    }

    /// The workers, less the standbys, if the others have all shards of the query's tables.
    pub fn avoid_standbys(&self, query: &Query, workers: Vec<Peer>) -> Vec<Peer> {
        let others: Vec<_> = workers.iter().filter(|worker| !self.is_standby(&worker.name)).cloned().collect();
        let mut shards = query.plans().flat_map(tables).flat_map(|table| &table.shards).flat_map(|it| &it.placements);
        if shards.all(|holders| others.iter().any(|worker| holders.contains(&worker.name))) { others } else { workers }
    }
}

impl Coordinator {
    /// Shoal's own tables need the catalog's locale. And a standby stays a mere copy when it is promoted.
    pub(super) async fn terms_for(&self, worker: &str, profile: &Profile) -> Result<Terms> {
        let was_copy = "SELECT to_jsonb(EXISTS (SELECT FROM shoal.workers own, shoal.workers other
            WHERE own.name = $1 AND own.read_only AND other.name <> $1 AND other.origin ->> 'database' = $2))";
        let was_copy: bool = self.engine.pool.json(was_copy, &[worker, &profile.origin.database]).await?;
        let locale = self.databases.locale.clone();
        Ok(Terms { is_read_only: was_copy || !profile.can_write || !profile.locale.is_like(&locale), locale })
    }
}
