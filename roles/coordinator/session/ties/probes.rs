//! Looks for keys in a column of a table's shards, as the transaction sees them. Keys are in canonical text form.

use futures::future::try_join_all;
use itertools::Itertools;
use shoal::catalog::{Shards, Table, TableColumn};
use shoal::flow::protocol::{Lookup, Request, WriteStep};
use shoal::types::bytes::texts_of;
use shoal::types::quoting::{array_literal, quote_literal};
use shoal::types::{Kind, Type};
use shoal::{Error, Result};

use super::super::super::definitions::outdated_snapshot;
use super::super::Session;

const KEYS_PER_STATEMENT: usize = 100_000;

#[derive(Clone, Copy)]
pub struct Probe<'t> {
    pub table: &'t Table,
    pub column: &'t TableColumn,
    shards: &'t Shards,
}

#[derive(Clone, Copy)]
pub enum Question {
    /// Which keys have a row?
    Present,
    Absent,
    /// One key without a row. If there is none, the keys' rows stay until the transaction ends.
    AnyAbsent,
    /// One key with a row, once those who are deleting it or changing it have ended.
    AnyPresent,
}

/// Pairs of a shard and the keys to look for in it.
pub type Sought<'k> = Vec<(usize, Vec<&'k str>)>;

impl<'t> Probe<'t> {
    pub fn of(table: &'t Table, column: &str) -> Result<Self> {
        let found = table.columns.iter().find(|it| it.name == column);
        let column = found.ok_or_else(|| Error::internal(format!("{} has no column {column}", table.name)))?;
        Ok(Self { table, column, shards: table.own_shards()? })
    }

    pub fn in_all_shards<'k>(&self, keys: &[&'k str]) -> Sought<'k> {
        (0..self.shards.placements.len()).map(|shard| (shard, keys.to_vec())).collect()
    }

    /// The column of the row `t`, and the type to read a key as. A key may come from a wider integer.
    fn sides(&self) -> (String, String) {
        let TableColumn { sql_name, ty, .. } = self.column;
        let wide = if ty.kind().is_integer() { &Type::int8() } else { ty };
        (format!("t.{sql_name}::{}", ty.name()), wide.name().to_owned())
    }

    /// The `FROM` and `WHERE` for the rows that have any of the keys in a text array.
    pub fn rows_among(&self, shard: usize, array: &str) -> String {
        let (column, ty) = self.sides();
        format!("FROM {} t WHERE {column} = ANY ({array}::{ty}[])", self.shards.sql_name(shard))
    }

    fn sql(&self, question: Question, shard: usize) -> String {
        let (column, ty) = self.sides();
        let given = "SELECT key FROM pg_catalog.unnest($1::text[]) key WHERE";
        let row = format!("SELECT FROM {} t WHERE {column} = key.key::{ty}", self.shards.sql_name(shard));
        match question {
            Question::Present => format!("{given} EXISTS ({row})"),
            Question::Absent => format!("{given} NOT EXISTS ({row})"),
            Question::AnyAbsent => format!("{given} NOT EXISTS ({row} FOR KEY SHARE) LIMIT 1"),
            Question::AnyPresent => {
                format!("SELECT {column}::text {} LIMIT 1 FOR KEY SHARE", self.rows_among(shard, "$1"))
            }
        }
    }
}

impl Session {
    /// The keys that answer the question, each with its shard. Locks are taken on the copy where writers meet.
    pub(super) async fn probe(
        &mut self,
        probe: Probe<'_>,
        question: Question,
        sought: &Sought<'_>,
    ) -> Result<Vec<(usize, String)>> {
        // Whoever has held a lock that this session has now may still be committing on other workers.
        self.await_commits().await?;
        let (mut shards, mut replies) = (Vec::new(), Vec::new());
        for (shard, keys) in sought {
            for keys in keys.chunks(KEYS_PER_STATEMENT) {
                let step =
                    WriteStep::run(probe.sql(question, *shard), vec![array_literal(keys.iter().copied().map(Some))]);
                replies.push(self.copies_of(probe.table, *shard).await?[0].send(step).all());
                shards.push(*shard);
            }
        }
        let mut found = Vec::new();
        for (shard, reply) in shards.into_iter().zip(self.interruptible(try_join_all(replies)).await?) {
            found.extend(self.texts_in(&reply.rows)?.into_iter().map(|key| (shard, key)));
        }
        Ok(found)
    }

    /// The values of rows that have one column of text.
    pub(super) fn texts_in(&self, rows: &[bytes::Bytes]) -> Result<Vec<String>> {
        let mut texts = Vec::new();
        for batch in self.spool_of(rows, vec![Kind::Text])?.iter() {
            texts.extend(texts_of(batch?.column(0)).flatten());
        }
        Ok(texts)
    }

    /// For keys of which the transaction sees no row: fails if its snapshot hides one that has come since.
    pub(super) async fn check_none_hidden(&mut self, probe: Probe<'_>, sought: &Sought<'_>) -> Result<()> {
        let (coordinator, cut) = (self.coordinator.clone(), self.transaction.work.cut.clone());
        let Some(cut) = cut.filter(|_| self.has_newer_commit(probe.shards.storage)) else { return Ok(()) };
        if self.written(probe.table)?.is_redefined {
            // Its own locks would keep any other connection from looking.
            return Err(outdated_snapshot());
        }
        // The snapshot's rows are those that it has deleted itself, so they are all still there for others.
        let (environment, query_id) = (self.known_context().await?.environment(), self.transaction.work.query_id);
        for (shard, keys) in sought.iter().filter(|(_, keys)| !keys.is_empty()) {
            let worker = self.copies_of(probe.table, *shard).await?.remove(0).worker;
            let array = quote_literal(&array_literal(keys.iter().copied().map(Some)));
            let count = async |snapshot| {
                let sql = format!("SELECT count(*) {}", probe.rows_among(*shard, &array));
                let lookup = Request::Lookup(Lookup {
                    query_id,
                    sql,
                    environment: environment.clone(),
                    snapshot,
                    attached: Vec::new(),
                });
                coordinator.ask::<Option<Vec<bytes::Bytes>>>(&worker, &lookup).await
            };
            let counts = [None, cut.snapshots.get(&worker.name).copied()].map(&count);
            if !self.interruptible(try_join_all(counts)).await?.iter().all_equal() {
                return Err(outdated_snapshot());
            }
        }
        Ok(())
    }
}
