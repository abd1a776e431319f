//! What a client does besides plain queries: defining and loading tables, and every part of the protocol.

mod copy;
mod drivers;
mod encodings;
mod floor;
mod objects;
mod outages;
mod protocol;
mod sessions;
mod shells;
mod tables;

use crate::harness::{Client, Cluster};

const WORKERS: [&str; 3] = ["worker-1", "worker-2", "worker-3"];

/// The workers' own databases, behind Shoal's back.
struct Workers(Vec<Client>);

impl Workers {
    fn of(cluster: &Cluster) -> Self {
        Self(WORKERS.iter().map(|name| Client::connect(&cluster.database_url(name))).collect())
    }

    /// The sum over all workers of `SELECT count(*) FROM <source>`.
    #[track_caller]
    fn count(&mut self, source: &str) -> usize {
        let sql = format!("SELECT count(*) FROM {source}");
        self.0.iter_mut().map(|worker| worker.value(&sql).parse::<usize>().unwrap()).sum()
    }

    /// How many tables or indexes have this name.
    #[track_caller]
    fn relations(&mut self, name: &str) -> usize {
        self.count(&format!("pg_class WHERE relname = '{name}'"))
    }
}
