//! For each cursor over distributed tables, the catalog has one of the same name and columns. It has no rows, but it
//! lives and ends as the real one should, so the catalog raises the errors about that. Reading it is an error.

use itertools::Itertools;
use shoal::Result;
use shoal::database::postgres::wire::Frame;
use shoal::sql::statement::Declare;
use shoal::types::quoting::quote_identifier;

use super::Session;
use super::dispatch::Call;
use super::messages::Description;

impl Session {
    pub(super) async fn declare_stand_in(&mut self, declare: &Declare<'_>, description: &Description) -> Result<Frame> {
        let types = self.type_names(&description.iter().map(|field| field.type_id).collect_vec()).await?;
        let columns = description.iter().zip(types);
        let columns = columns.map(|(field, ty)| format!("NULL::{ty} AS {}", quote_identifier(&field.name))).join(", ");
        let (name, hold) = (quote_identifier(&declare.name), if declare.hold { "WITH HOLD" } else { "" });
        let condition = format!("shoal.refuse_fetch({})", declare.hold);
        let sql = format!("DECLARE {name} NO SCROLL CURSOR {hold} FOR SELECT {columns} WHERE {condition}");
        let done = self.relay_statement(&sql, &Call::default()).await?;
        self.uncommitted_stand_ins.extend(declare.hold.then_some(name));
        Ok(done)
    }

    /// Fails as PostgreSQL does if the cursor has ended.
    pub(super) async fn check_stand_in(&mut self, name: &str) -> Result<()> {
        let is_open = "SELECT 1 FROM pg_catalog.pg_cursors WHERE name OPERATOR(pg_catalog.=) $1";
        if self.catalog.run(is_open, &[name]).await?.is_none() {
            self.catalog.run(&format!("MOVE 0 IN {}", quote_identifier(name)), &[]).await?;
        }
        Ok(())
    }

    /// A commit stores a held stand-in's empty result, which a function could then read. A cursor that has once
    /// failed stays open but never runs again, so each is made to fail.
    pub(super) async fn disable_held_stand_ins(&mut self, is_in_block: bool) -> Result<()> {
        for name in std::mem::take(&mut self.uncommitted_stand_ins) {
            if !self.portals.keys().any(|open| quote_identifier(open) == name) {
                continue;
            }
            if is_in_block {
                self.catalog.run("SAVEPOINT shoal_stand_in", &[]).await?;
            }
            self.catalog.queue(&format!("MOVE BACKWARD IN {name}"), &[])?;
            _ = self.catalog.sync().await;
            if is_in_block {
                self.catalog.run("ROLLBACK TO shoal_stand_in", &[]).await?;
                self.catalog.run("RELEASE shoal_stand_in", &[]).await?;
                self.catalog.sync().await?;
            }
        }
        Ok(())
    }
}
