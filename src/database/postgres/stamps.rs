//! Proof that two transactions read the same rows from a table.

use super::connection::Connection;
use crate::error::Result;
use crate::types::quoting::{array_literal, quote_literal};

const STAMPS: &str = include_str!("sql/stamps.sql");

/// Tells whether the database has marks, and which of the two forms of the query are prepared.
const ENTER: &str = "SELECT pg_catalog.json_build_array(
      pg_catalog.has_table_privilege(pg_catalog.to_regclass('shoal.marks'), 'SELECT') IS TRUE,
      ARRAY(SELECT name FROM pg_catalog.pg_prepared_statements)),
    pg_catalog.set_config('search_path', 'pg_catalog', true), pg_catalog.set_config('jit', 'off', true),
    pg_catalog.set_config('plan_cache_mode', 'force_generic_plan', true)";

/// A table's identity, and its count of writes.
type Found = (String, Option<i64>);

/// What a transaction sees of a table.
#[derive(Clone, Debug)]
pub struct Stamp {
    /// The server's run, and the table's files, columns and triggers.
    identity: String,
    /// How many of the transactions that it sees have written the table, if that is counted.
    writes: Option<i64>,
    snapshot: Snapshot,
}

/// As `pg_current_snapshot` spells it: the oldest running transaction, the next one, and those running in between.
#[derive(Clone, Debug, PartialEq)]
struct Snapshot(String);

impl Snapshot {
    /// A standby lists no running transactions, so one of them can commit without changing the text.
    fn is_spelled_out(&self) -> bool {
        matches!(self.0.split(':').collect::<Vec<_>>()[..], [oldest, next, running] if oldest == next || !running.is_empty())
    }

    fn next(&self) -> Option<u64> {
        self.0.split(':').nth(1)?.parse().ok()
    }
}

impl Stamp {
    pub fn new(identity: String, writes: Option<i64>, snapshot: &str) -> Self {
        Self { identity, writes, snapshot: Snapshot(snapshot.to_owned()) }
    }

    /// A server's snapshots only ever gain transactions, so two that see as many writers see the same ones.
    pub fn proves_same_rows(&self, other: &Self) -> bool {
        self.is_same_table(other)
            && match self.writes.zip(other.writes) {
                Some((own, others)) => own == others,
                None => self.snapshot == other.snapshot && self.snapshot.is_spelled_out(),
            }
    }

    pub fn is_same_table(&self, other: &Self) -> bool {
        self.identity == other.identity
    }

    /// False also where it cannot be told.
    pub fn is_older_than(&self, other: &Self) -> bool {
        self.snapshot.next() < other.snapshot.next()
    }

    pub fn counts_writes(&self) -> bool {
        self.writes.is_some()
    }
}

/// The stamp of each table, unless it is missing or no proof can be had. Changes settings until the transaction ends.
pub async fn stamps(connection: &mut Connection, tables: &[String]) -> Result<Vec<Option<Stamp>>> {
    let (has_marks, prepared): (bool, Vec<String>) = connection.json(ENTER, &[]).await?;
    let (name, writes, marker) = match has_marks {
        true => (
            "shoal_marked_stamps",
            "(SELECT coalesce(sum(writes), 0) FROM shoal.marks WHERE relation = member)",
            "to_regprocedure('shoal.mark_write()')",
        ),
        false => ("shoal_stamps", "NULL::bigint", "0"),
    };
    // Planning it takes several times as long as running it.
    if !prepared.iter().any(|known| known == name) {
        let query = STAMPS.replace(":writes", writes).replace(":marker", marker);
        connection.run(&format!("PREPARE {name}(text[]) AS {query}"), &[]).await?;
    }
    let names = quote_literal(&array_literal(tables.iter().map(|table| Some(&**table))));
    let (snapshot, found): (String, Vec<Option<Found>>) =
        connection.json(&format!("EXECUTE {name}({names})"), &[]).await?;
    Ok(found.into_iter().map(|found| found.map(|(identity, writes)| Stamp::new(identity, writes, &snapshot))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_equal_counts_or_a_complete_snapshot_are_proof() {
        let stamp = |writes, snapshot| Stamp::new("t".into(), writes, snapshot);
        let proves_itself = |snapshot| stamp(None, snapshot).proves_same_rows(&stamp(None, snapshot));
        assert!(proves_itself("7:7:") && proves_itself("5:9:5,7") && !proves_itself("5:9:"));
        assert!(!stamp(None, "5:9:5,7").proves_same_rows(&stamp(None, "5:9:5")));
        assert!(stamp(Some(3), "5:9:").proves_same_rows(&stamp(Some(3), "12:12:")));
        assert!(!stamp(Some(3), "5:9:").proves_same_rows(&stamp(Some(4), "5:9:")));
        assert!(!stamp(Some(3), "7:7:").proves_same_rows(&Stamp::new("u".into(), Some(3), "7:7:")));
    }
}
