//! Changed rows in their text form: how they are kept, find their shard, reach its copies, and are returned.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryViewArray, RecordBatch};
use arrow::datatypes::Int64Type;
use futures::future::try_join_all;
use itertools::Itertools;
use shoal::Result;
use shoal::catalog::Table;
use shoal::database::postgres::connection::Parameter;
use shoal::flow::protocol::{Change, WriteStep};
use shoal::native::spool::Spool;
use shoal::types::Kind;
use shoal::types::bytes::texts_of;
use shoal::types::quoting::{array_literal, field_of_row};

use super::super::super::branch::{CHUNK_BYTES, applying};
use super::super::Session;
use super::super::in_catalog::InCatalog;
use super::{Outcome, Writing};

/// Any number of changes, in chunks.
pub struct Changes {
    spool: Spool,
    last: Vec<Change>,
    last_bytes: usize,
}

impl Changes {
    pub fn new(spool: Spool) -> Self {
        Self { spool, last: Vec::new(), last_bytes: 0 }
    }

    pub fn push(&mut self, change: Change) -> Result<()> {
        self.last_bytes += [&change.old, &change.new].into_iter().flatten().map(String::len).sum::<usize>() + 50;
        self.last.push(change);
        if self.last_bytes >= CHUNK_BYTES {
            let (olds, news): (Vec<_>, Vec<_>) = self.last.drain(..).map(|it| (it.old, it.new)).unzip();
            let column = |rows: Vec<Option<String>>| Arc::new(BinaryViewArray::from_iter(rows)) as ArrayRef;
            self.spool.push(RecordBatch::try_from_iter([("old", column(olds)), ("new", column(news))])?)?;
            self.last_bytes = 0;
        }
        Ok(())
    }

    pub fn chunks(&self) -> impl Iterator<Item = Result<Vec<Change>>> {
        let changes = |batch: RecordBatch| {
            texts_of(batch.column(0)).zip(texts_of(batch.column(1))).map(|(old, new)| Change { old, new }).collect()
        };
        self.spool.iter().map_ok(changes).chain((!self.last.is_empty()).then(|| Ok(self.last.clone())))
    }
}

/// The rows as they are afterwards, or as they were if they are gone.
pub fn rows_of(changes: &[Change]) -> impl Iterator<Item = &str> {
    changes.iter().filter_map(|change| change.new.as_deref().or(change.old.as_deref()))
}

impl Session {
    pub(super) fn changes(&self) -> Changes {
        Changes::new(self.coordinator.engine.spool())
    }

    /// The shard of each row, or none if the table has no key.
    pub(super) async fn shards_of_rows(&mut self, table: &Table, rows: &[&str]) -> Result<Option<Vec<usize>>> {
        let Some(at) = table.key() else { return Ok(None) };
        let keys = rows.iter().map(|row| field_of_row(row, at)).collect_vec();
        let keys =
            self.parse_keys(keys.iter().map(|key| key.as_deref().map(str::as_bytes)), &table.columns[at].ty).await?;
        self.shards_for(table, &keys).await.map(Some)
    }

    /// Locks a stored row for each of these. Gives its shard, or none if it has changed or was skipped.
    pub(super) async fn lock_rows(&mut self, table: &Table, rows: &[&str], clause: &str) -> Result<Vec<Option<usize>>> {
        let (shards, homes, mut locked) =
            (table.own_shards()?, self.shards_of_rows(table, rows).await?, vec![None; rows.len()]);
        for shard in 0..shards.placements.len() {
            let may_be_here = |at: &usize| locked[*at].is_none() && homes.as_ref().is_none_or(|it| it[*at] == shard);
            let asked = (0..rows.len()).filter(may_be_here).collect_vec();
            if asked.is_empty() {
                continue;
            }
            let given =
                vec![shards.sql_name(shard), array_literal(asked.iter().map(|at| Some(rows[*at]))), clause.into()];
            let first = self.copies_of(table, shard).await?.remove(0);
            let lock = WriteStep::run("SELECT shoal.lock_rows($1, $2, $3)::bigint", given);
            let matched = self.interruptible(first.send(lock).all()).await?.rows;
            for batch in self.spool_of(&matched, vec![Kind::Int8])?.iter() {
                for position in batch?.column(0).as_primitive::<Int64Type>().values() {
                    locked[asked[*position as usize - 1]] = Some(shard);
                }
            }
        }
        Ok(locked)
    }

    /// Runs a statement on a shard's first copy, and gives the others its changes. Those are kept if they are `wanted`.
    pub(super) async fn change_shard(
        &mut self,
        table: &Table,
        shard: usize,
        (sql, parameters): (String, Vec<String>),
        wanted: bool,
    ) -> Result<(u64, Changes)> {
        let (copies, coordinator, mut changes) =
            (self.copies_of(table, shard).await?, self.coordinator.clone(), self.changes());
        let shards = table.own_shards()?;
        let mut replies = copies[0].send(WriteStep::Run { sql, parameters, captures: wanted || copies.len() > 1 });
        let work = async {
            let count = loop {
                let reply = replies.next().await?;
                reply.changes.into_iter().try_for_each(|change| changes.push(change))?;
                if let Some(count) = reply.count {
                    break count;
                }
            };
            if copies.len() > 1 && count > 0 {
                // The first copy may have shown a commit that is still on its way to the others.
                coordinator.barrier.settled().await;
                for chunk in changes.chunks() {
                    let step = applying(shards, shard, &chunk?);
                    try_join_all(copies[1..].iter().map(|copy| copy.send(step.clone()).all())).await?;
                }
            }
            Ok(count)
        };
        let count = self.interruptible(work).await?;
        Ok((count, changes))
    }

    /// Makes changes, each on the shard that it comes with.
    pub(super) async fn apply(&mut self, table: &Table, changes: BTreeMap<usize, Vec<Change>>) -> Result<()> {
        let shards = table.own_shards()?;
        let steps = changes.into_iter().map(|(shard, changes)| (shard, applying(shards, shard, &changes)));
        self.on_all_copies(table, steps.collect()).await.map(drop)
    }

    /// Adds to the result what `RETURNING` gives for the rows of a `FROM` clause, which reads these parameters.
    pub(super) async fn give_back(
        &mut self,
        writing: &Writing<'_>,
        (list, from): (&str, &str),
        parameters: Vec<String>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (sql, parameters) = (format!("SELECT {list} FROM {from}"), parameters.into_iter().map(Parameter::text));
        let statement = InCatalog::of(writing.analysis, &sql, parameters.collect());
        let rows = self.open_in_catalog(statement, writing.checked, writing.call).await?;
        match &mut outcome.returned {
            Some(earlier) => earlier.append(rows),
            none => {
                *none = Some(rows);
                Ok(())
            }
        }
    }

    /// Has the catalog evaluate `RETURNING` on these rows. Without one, it still checks their domains if asked to.
    pub(super) async fn return_rows<'r>(
        &mut self,
        writing: &Writing<'_>,
        rows: impl IntoIterator<Item = &'r str>,
        checks: bool,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (text, rows) = (&writing.text, || array_literal(rows.into_iter().map(Some)));
        if checks || !text.returning.is_empty() {
            self.check_may_reread(writing).await?;
        }
        if !text.returning.is_empty() {
            let from = format!(
                "pg_catalog.unnest(${}::{}[]) {}",
                writing.checked.parameters.len() + 1,
                text.table,
                text.alias
            );
            let given = self.give_back(writing, (text.returning, &from), vec![rows()], outcome).await;
            return given.map_err(|error| writing.in_returning(error));
        } else if checks {
            self.expect_rows(&writing.checked.context).await?;
            self.run_in_utf8(&format!("SELECT $1::{}[] IS NULL", text.table), &[&rows()]).await?;
        }
        Ok(())
    }
}

impl Writing<'_> {
    /// The statement itself was found valid, so an error about its text is what rows cannot do in a table's place.
    pub(super) fn in_returning(&self, error: shoal::Error) -> shoal::Error {
        match error.is_about_text() {
            true => self.refusal("this RETURNING").with_field(b'D', error.message),
            false => error.without_field(b'P').without_field(b'W'),
        }
    }

    /// Whether its rows have domains, whose constraints only the catalog has.
    pub(super) fn has_domains(&self) -> bool {
        self.table.columns.iter().any(|column| column.constrained)
    }
}
