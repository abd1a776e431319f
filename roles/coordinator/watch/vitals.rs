//! The coordinator's health and figures.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio_util::task::AbortOnDropHandle;

use super::super::Coordinator;
use crate::http::Monitored;

const CATALOG_PATIENCE: Duration = Duration::from_secs(3);

impl Monitored for Coordinator {
    fn trouble(&self) -> BoxFuture<'_, Option<&'static str>> {
        let pool = self.engine.pool.clone();
        // A connection belongs to the runtime that opens it.
        let asking = AbortOnDropHandle::new(self.engine.compute.spawn(async move { pool.run("SELECT", &[]).await }));
        let check = async move {
            match tokio::time::timeout(CATALOG_PATIENCE, asking).await {
                Ok(Ok(Ok(_))) => self.workers.up().is_empty().then_some("no worker is up"),
                _ => Some("the catalog does not answer"),
            }
        };
        check.boxed()
    }

    fn measure(&self, registry: &mut Registry) {
        let (up, workers) = (self.workers.up(), Family::<[(&str, String); 1], Gauge>::default());
        for name in self.databases.names() {
            let is_up = up.iter().any(|worker| worker.name == name);
            workers.get_or_create(&[("worker", name)]).set(is_up.into());
        }
        registry.register("worker_up", "Whether a worker takes queries", workers);
        registry.register("workers_up", "Workers that take queries", ConstGauge::new(up.len() as i64));
        registry.register(
            "sessions",
            "Clients that have sent a statement",
            ConstGauge::new(self.sessions.count() as i64),
        );
        registry.register("queries_queued", "Queries that wait for their turn", self.queued.clone());
        self.history.measure(registry);
        self.engine.measure(registry);
    }
}
