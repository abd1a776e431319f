//! The definitions as this session sees them, and their way to the workers.

use std::sync::Arc;

use futures::FutureExt;
use shoal::catalog::Table;
use shoal::catalog::dictionary::Dictionary;
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::net::Peer;
use shoal::{Error, Result};

use super::super::definitions::{Definitions, Details};
use super::Session;

impl Session {
    pub(super) async fn definitions(&mut self) -> Result<Arc<Definitions>> {
        if !self.transaction.is_defining {
            return self.coordinator.definitions.current(&self.coordinator.engine.pool).await;
        }
        if self.transaction.definitions.is_none() {
            self.transaction.definitions = Some(Definitions::read(&mut self.catalog).await?);
        }
        self.transaction.definitions.clone().ok_or_else(|| Error::internal("the definitions were not read"))
    }

    pub(super) async fn details(&mut self, definitions: &Definitions) -> Result<Arc<Details>> {
        let cache = &self.coordinator.definitions;
        if !self.transaction.is_defining {
            return cache.details(definitions, &self.coordinator.engine.pool).await;
        }
        definitions.details.get_or_try_init(|| cache.read_details(&mut self.catalog)).await.cloned()
    }

    /// A worker has one version of a function, and another session's query would bring the committed one back.
    pub(super) async fn has_replaced_function(&mut self) -> Result<bool> {
        if !self.transaction.is_defining {
            return Ok(false);
        }
        let definitions = self.definitions().await?;
        let own = self.details(&definitions).await?;
        Ok(self.coordinator.definitions.replaces_function(&own))
    }

    pub(super) async fn table_of(&mut self, relation: &DescribedRelation, dictionary: &Dictionary) -> Result<Table> {
        let mut scheme = None;
        if let Some(oid) = relation.with_hidden_bounds() {
            scheme = self
                .coordinator
                .engine
                .pool
                .run("SELECT shoal.shards_of($1) ->> 'scheme'", &[&oid.to_string()])
                .await?;
        }
        relation.table(dictionary, scheme.as_deref())
    }

    /// Gives the workers the user's types and functions, unless they have them.
    pub(super) async fn ship_objects(&mut self, details: &Details, workers: &[Peer]) -> Result<()> {
        let coordinator = self.coordinator.clone();
        if workers.iter().all(|worker| coordinator.workers.has_objects(&worker.name, &details.objects)) {
            return Ok(());
        }
        let _alone = self.interruptible(coordinator.definitions.shipping.lock().map(Ok)).await?;
        // Read anew, so that a slow statement does not undo what a later one has shipped.
        self.transaction.definitions = None;
        let definitions = self.definitions().await?;
        let latest = self.details(&definitions).await?;
        self.interruptible(coordinator.ship_objects(&latest.objects, workers)).await
    }
}
