//! Tables of the catalog that another role's view of a distributed table reads, and that the client may not.
//!
//! The view is inlined, so the client's session cannot read them. A connection apart does, as the view's owner.

use std::sync::Arc;

use shoal::catalog::policy::CLIENT;
use shoal::catalog::{Relation, Table};
use shoal::database::postgres::lending::{Names, queue_as};
use shoal::database::postgres::pool::Environment;
use shoal::error::state;
use shoal::native::spool::Spool;
use shoal::plan::{Column, kinds_of};
use shoal::types::binary::RowDecoder;
use shoal::types::quoting::quote_literal;
use shoal::{Error, Result};

use super::Session;
use super::check::Checked;

const HAS_WRITTEN: &str = "SELECT pg_catalog.max(mode) FROM pg_catalog.pg_locks
    WHERE relation OPERATOR(pg_catalog.=) $1 AND pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid()
      AND mode OPERATOR(pg_catalog.<>) ALL ('{AccessShareLock, RowShareLock}')";

/// Notes that a view or a policy of this role names a relation. Tells whether that is a view to be inlined as well.
pub fn lend(relation: &mut Relation, role: &str) -> bool {
    if role == CLIENT || relation.reads_shards || relation.is_readable {
        return false;
    }
    match relation.view {
        Some(_) => relation.reads_shards = true,
        None => _ = Arc::make_mut(&mut relation.table).lender.get_or_insert_with(|| role.to_owned()),
    }
    relation.reads_shards
}

impl Session {
    pub(super) async fn read_lent(
        &mut self,
        table: &Table,
        sql: &str,
        columns: &[Column],
        environment: &Environment,
        checked: &Checked,
    ) -> Result<Spool> {
        let refusal = |when: &str| {
            let name = &table.name;
            Error::unsupported(format!(
                "table {name} cannot be read through another role's view of a distributed table {when}"
            ))
        };
        if self.catalog.run(HAS_WRITTEN, &[&table.oid.to_string()]).await?.is_some() {
            return Err(refusal("after a write to it"));
        }
        let snapshot = match checked.context.keeps_snapshot() {
            true => {
                self.catalog.run("SELECT pg_catalog.pg_export_snapshot()", &[]).await.map_err(|error| match &*error
                    .code
                {
                    state::ACTIVE_SQL_TRANSACTION => refusal("in a savepoint above READ COMMITTED"),
                    _ => error,
                })?
            }
            false => None,
        };
        let (pool, mut rows) = (self.coordinator.engine.pool.clone(), self.coordinator.engine.spool());
        let read = async {
            let mut apart = pool.lease(Some(environment)).await?;
            apart.run("BEGIN ISOLATION LEVEL REPEATABLE READ", &[]).await?;
            if let Some(snapshot) = snapshot {
                apart.run(&format!("SET TRANSACTION SNAPSHOT {}", quote_literal(&snapshot)), &[]).await?;
            }
            // A lock that it waits for may be waiting for the client's session, which PostgreSQL cannot see.
            apart.run("SET LOCAL lock_timeout = '10s'", &[]).await?;
            let lender = table.lender.as_deref().unwrap_or_default();
            queue_as(&mut apart, lender, sql, columns, Names::Builtins).await?;
            apart.each_batch(RowDecoder::new(kinds_of(columns)), |batch| rows.push(batch)).await?;
            apart.script("ROLLBACK").await
        };
        self.interruptible(read).await.map(|()| rows)
    }
}
