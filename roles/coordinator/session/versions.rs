//! Keeps a transaction with an old snapshot from taking a statement by definitions that have changed since.

use shoal::Result;

use super::super::definitions::outdated_snapshot;
use super::Session;
use super::context::Context;

impl Session {
    /// `names` and `spellings` are JSON lists, as `shoal.relations` takes them.
    pub(super) async fn check_versions(&mut self, names: &str, spellings: &str, context: &Context) -> Result<()> {
        if !context.keeps_snapshot() {
            return Ok(());
        }
        let is_defining = self.transaction.is_defining;
        let [own, seen]: [String; 2] = self
            .catalog
            .json("SELECT shoal.version_seen($1, $2, $3)", &[names, spellings, &is_defining.to_string()])
            .await?;
        let (pool, has_functions) = (&self.coordinator.engine.pool, (!is_defining).to_string());
        let latest =
            pool.run("SELECT shoal.version($1, $2, $3, $4)", &[names, spellings, &own, &has_functions]).await?;
        if latest == Some(seen) { Ok(()) } else { Err(outdated_snapshot()) }
    }
}
