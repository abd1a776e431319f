//! A worker's health and figures.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use shoal::flow::Engine;
use shoal::flow::protocol::Pulse;

use crate::http::Monitored;

/// The heartbeat keeps these up to date.
pub struct Vitals {
    pub engine: Arc<Engine>,
    pub database: Mutex<Pulse>,
    pub is_joined: AtomicBool,
}

impl Vitals {
    pub fn new(engine: Arc<Engine>) -> Arc<Self> {
        Arc::new(Self { engine, database: Mutex::default(), is_joined: false.into() })
    }

    /// Whether the database answers, and whether the coordinator does.
    fn contacts(&self) -> (bool, bool) {
        (*self.database.lock() == Pulse::Fit, self.is_joined.load(Ordering::Relaxed))
    }
}

impl Monitored for Vitals {
    fn trouble(&self) -> BoxFuture<'_, Option<&'static str>> {
        let trouble = match self.contacts() {
            (false, _) => Some("the database does not answer"),
            (_, false) => Some("no contact with the coordinator"),
            _ => None,
        };
        std::future::ready(trouble).boxed()
    }

    fn measure(&self, registry: &mut Registry) {
        let (database_answers, is_joined) = self.contacts();
        for (name, help, flag) in [
            ("database_up", "Whether the worker's database answers", database_answers),
            ("joined", "Whether the worker is in contact with the coordinator", is_joined),
        ] {
            registry.register(name, help, ConstGauge::new(i64::from(flag)));
        }
        self.engine.measure(registry);
    }
}
