//! What only the workers can tell of how a dataflow would run, for `EXPLAIN`.

use std::collections::HashMap;

use itertools::Itertools;
use shoal::database::postgres::generate::{Placeholders, generate};
use shoal::flow::protocol::Request;
use shoal::plan::dataflow::Dataflow;
use shoal::plan::{CacheUse, Site};

use super::Coordinator;
use super::cache::{CacheContents, REPORT_PATIENCE};

#[derive(Default)]
pub struct Insight {
    pub cache: CacheContents,
    /// By a fragment's statement for PostgreSQL, the lines on what other engines get.
    pub translations: HashMap<String, Vec<String>>,
}

impl Coordinator {
    pub(super) async fn insight_into(&self, dataflow: Option<&Dataflow>) -> Insight {
        let (mut insight, Some(dataflow)) = (Insight::default(), dataflow) else { return Insight::default() };
        if dataflow.fragments().iter().any(|fragment| fragment.cache != CacheUse::Never) {
            insight.cache = self.cache_contents().await;
        }
        let others = self.databases.fit(dataflow.nodes.iter()).native_only;
        for fragment in dataflow.fragments().into_iter().filter(|_| !others.is_empty()) {
            let places = match &fragment.site {
                Site::Shards(nodes) => fragment
                    .shards()
                    .into_iter()
                    .flatten()
                    .map(|it| (&dataflow.nodes[nodes[it]], Some(it)))
                    .collect_vec(),
                Site::Copy => others.iter().map(|worker| (worker, None)).collect(),
                _ => continue,
            };
            let mut lines = Vec::new();
            for (name, shard) in places.into_iter().filter(|(name, _)| others.contains(*name)) {
                let (Some(worker), plan) = (self.workers.peer(name), fragment.plan.clone()) else { continue };
                let request = Request::Explain { plan, shard };
                let statements =
                    tokio::time::timeout(REPORT_PATIENCE, self.ask::<Vec<String>>(&worker, &request)).await;
                lines.extend(
                    statements.into_iter().flatten().flatten().map(|statement| format!("On {name} {statement}")),
                );
            }
            insight.translations.insert(generate(&fragment.plan, &Placeholders), lines);
        }
        insight
    }
}
