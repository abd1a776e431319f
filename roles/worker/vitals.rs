//! A worker's health and figures.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::FutureExt;
use futures::future::BoxFuture;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use shoal::flow::Engine;

use crate::http::Monitored;

/// The heartbeat keeps these up to date.
pub struct Vitals {
    pub engine: Arc<Engine>,
    pub database_answers: AtomicBool,
    pub is_joined: AtomicBool,
}

impl Vitals {
    pub fn new(engine: Arc<Engine>) -> Arc<Self> {
        Arc::new(Self { engine, database_answers: false.into(), is_joined: false.into() })
    }
}

impl Monitored for Vitals {
    fn trouble(&self) -> BoxFuture<'_, Option<&'static str>> {
        let needs = [
            (&self.database_answers, "the database does not answer"),
            (&self.is_joined, "no contact with the coordinator"),
        ];
        std::future::ready(needs.into_iter().find(|(need, _)| !need.load(Ordering::Relaxed)).map(|(_, lack)| lack))
            .boxed()
    }

    fn measure(&self, registry: &mut Registry) {
        for (name, help, flag) in [
            ("database_up", "Whether the worker's database answers", &self.database_answers),
            ("joined", "Whether the worker is in contact with the coordinator", &self.is_joined),
        ] {
            registry.register(name, help, ConstGauge::new(i64::from(flag.load(Ordering::Relaxed))));
        }
        self.engine.measure(registry);
    }
}
