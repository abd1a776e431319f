//! Results that are read in parts: portals, and the cursors of `DECLARE`.

use std::sync::Arc;

use arrow::array::RecordBatch;
use shoal::database::postgres::connection::{BINARY, TEXT};
use shoal::error::state;
use shoal::native::spool::Spool;
use shoal::plan::Column;
use shoal::plan::dataflow::StageMetrics;
use shoal::sql::lexer::shift_position;
use shoal::sql::statement::{Declare, Motion};
use shoal::types::Type;
use shoal::types::text::TextStyle;
use shoal::{Error, Result};

use super::super::execution::Execution;
use super::super::history::Record;
use super::Session;
use super::check::Checked;
use super::dispatch::Call;
use super::messages::{self, Description};

pub struct Portal {
    pub description: Option<Description>,
    pub call: Call,
    pub state: PortalState,
    pub outlives_transaction: bool,
}

pub enum PortalState {
    Bound(Arc<str>),
    Open(Box<Cursor>),
    Done,
}

pub struct Cursor {
    pub description: Description,
    /// What the batches hold, which for rows from the catalog is their wire form already.
    pub types: Vec<Type>,
    pub style: TextStyle,
    /// The command tag, unless it is that of a `SELECT`.
    pub tag: Option<String>,
    /// The row that was read last, from 1. It is 0 before the first, and one more than the last at the end.
    pub position: usize,
    pub metrics: Vec<StageMetrics>,
    running: Option<(Execution, Record)>,
    /// All rows so far, if they are kept.
    spool: Spool,
    keeps_rows: bool,
    rows_so_far: usize,
    /// With the number of rows before it.
    current: Option<(RecordBatch, usize)>,
}

impl Cursor {
    pub fn stored(description: Description, types: Vec<Type>, spool: Spool, tag: Option<String>) -> Self {
        let (style, rows_so_far, metrics) = (TextStyle::CANONICAL, spool.rows(), Vec::new());
        Self {
            description,
            types,
            style,
            tag,
            position: 0,
            metrics,
            running: None,
            spool,
            keeps_rows: true,
            rows_so_far,
            current: None,
        }
    }

    /// A query's rows that are all at hand.
    pub fn finished(checked: &Checked, columns: &[Column], rows: Spool) -> Self {
        let types = columns.iter().map(|column| column.ty.clone()).collect();
        Self { style: checked.context.style(), ..Self::stored(checked.description.clone(), types, rows, None) }
    }

    /// Adds the rows of another stored result.
    pub fn append(&mut self, more: Self) -> Result<()> {
        self.rows_so_far += more.rows_so_far;
        more.spool.iter().try_for_each(|batch| self.spool.push(batch?))
    }

    pub fn live(checked: &Checked, types: Vec<Type>, execution: Execution, record: Record, spool: Spool) -> Self {
        let stored = Self::stored(checked.description.clone(), types, spool, None);
        Self { style: checked.context.style(), running: Some((execution, record)), keeps_rows: false, ..stored }
    }
}

impl Session {
    /// The rows from this one on, counted from 0, as far as one batch has them.
    pub(super) async fn rows_from(&mut self, cursor: &mut Cursor, row: usize) -> Result<Option<RecordBatch>> {
        loop {
            match &cursor.current {
                Some((batch, first)) if (*first..first + batch.num_rows()).contains(&row) => {
                    return Ok(Some(batch.slice(row - first, batch.num_rows() - (row - first))));
                }
                _ if row < cursor.spool.rows() => cursor.current = cursor.spool.batch_with(row)?,
                _ if row < cursor.rows_so_far => return Err(only_forward()),
                _ if cursor.running.is_none() => return Ok(None),
                _ => _ = self.advance(cursor).await?,
            }
        }
    }

    /// Takes the next batch from a running query. Tells whether there was one.
    async fn advance(&mut self, cursor: &mut Cursor) -> Result<bool> {
        let Some((mut execution, mut record)) = cursor.running.take() else { return Ok(false) };
        match self.interruptible(execution.next()).await {
            Ok(Some(batch)) => {
                cursor.current = Some((batch.clone(), cursor.rows_so_far));
                cursor.rows_so_far += batch.num_rows();
                cursor.running = Some((execution, record));
                if cursor.keeps_rows { cursor.spool.push(batch).map(|()| true) } else { Ok(true) }
            }
            Ok(None) => {
                cursor.metrics = execution.finish();
                record.add(cursor.rows_so_far as u64, &cursor.metrics);
                record.end(None);
                Ok(false)
            }
            Err(error) => {
                record.end(Some(&error));
                Err(error)
            }
        }
    }

    pub(super) async fn count_rows(&mut self, cursor: &mut Cursor) -> Result<usize> {
        while self.advance(cursor).await? {}
        Ok(cursor.rows_so_far)
    }

    /// Runs a query to its end, and keeps its rows.
    pub(super) async fn keep_all(&mut self, cursor: &mut Cursor) -> Result<()> {
        cursor.keeps_rows = true;
        self.count_rows(cursor).await.map(drop)
    }

    pub(super) async fn declare(&mut self, sql: &str, declare: Declare<'_>, call: &Call) -> Result<()> {
        let formats = vec![if declare.binary { BINARY } else { TEXT }];
        let fetching = Call { formats, describes: false, ..call.clone() };
        let opened = self.open_unless_local(declare.query, &fetching).await;
        let Some(mut cursor) = opened.map_err(|error| shift_position(error, sql, declare.query))? else {
            self.relay_whole(sql, call).await?;
            self.portals.remove(&declare.name);
            return Ok(());
        };
        let done = self.declare_stand_in(&declare, &cursor.description).await?;
        cursor.keeps_rows |= declare.scroll || declare.hold;
        if declare.hold {
            self.count_rows(&mut cursor).await?;
        }
        let (description, state) = (Some(cursor.description.clone()), PortalState::Open(Box::new(cursor)));
        self.portals
            .insert(declare.name, Portal { description, call: fetching, state, outlives_transaction: declare.hold });
        self.forward(done).await;
        Ok(())
    }

    pub(super) async fn fetch(
        &mut self,
        sql: &str,
        name: String,
        motion: Motion,
        returns_rows: bool,
        call: &Call,
    ) -> Result<()> {
        let Some(mut portal) = self.portals.remove(&name) else { return self.relay_whole(sql, call).await };
        let outcome = async {
            self.check_stand_in(&name).await?;
            let PortalState::Open(cursor) = &mut portal.state else {
                return Err(Error::unsupported("FETCH from a portal that has not run"));
            };
            cursor.style = self.context().await?.style();
            let formats = if call.describes { &portal.call.formats } else { &call.formats };
            if call.describes && returns_rows {
                messages::row_description(&mut self.client, &cursor.description, formats, &self.charset);
            }
            let count = self.move_cursor(cursor, motion, returns_rows.then_some(formats)).await?;
            messages::complete(&mut self.client, &format!("{} {count}", if returns_rows { "FETCH" } else { "MOVE" }));
            Ok(())
        };
        let outcome = outcome.await;
        self.portals.insert(name, portal);
        outcome
    }

    /// Tells how many rows it passed, and sends them if there are formats to send them in.
    async fn move_cursor(&mut self, cursor: &mut Cursor, motion: Motion, formats: Option<&Vec<i16>>) -> Result<usize> {
        let formats = formats.map(Vec::as_slice);
        let from = |base: usize, by: i64| base.saturating_add_signed(by as isize);
        let (target, backwards) = match motion {
            Motion::Rows(count @ 1..) => return self.send_rows(cursor, formats, Some(count as usize)).await,
            Motion::Rows(count @ ..=-1) => (cursor.position.saturating_sub(1), count.unsigned_abs() as usize),
            Motion::Rows(by) | Motion::Relative(by) => (from(cursor.position, by), 1),
            Motion::Absolute(row @ 0..) => (row as usize, 1),
            Motion::Absolute(from_end) => (from(self.count_rows(cursor).await? + 1, from_end), 1),
        };
        if target < cursor.position && !cursor.keeps_rows {
            return Err(only_forward());
        }
        let mut count = 0;
        for row in (0..=target).rev().take(backwards) {
            cursor.position = row.saturating_sub(1);
            count += if row == 0 { 0 } else { self.send_rows(cursor, formats, Some(1)).await? };
        }
        Ok(count)
    }

    /// Moves forward by so many rows, or to the end.
    pub(super) async fn send_rows(
        &mut self,
        cursor: &mut Cursor,
        formats: Option<&[i16]>,
        limit: Option<usize>,
    ) -> Result<usize> {
        let mut count = 0;
        while limit != Some(count) {
            let Some(batch) = self.rows_from(cursor, cursor.position).await? else {
                cursor.position = cursor.rows_so_far + 1;
                break;
            };
            let batch = batch.slice(0, limit.map_or(usize::MAX, |limit| limit - count).min(batch.num_rows()));
            if let Some(formats) = formats {
                self.send_batch(&batch, cursor, formats).await?;
            }
            (cursor.position, count) = (cursor.position + batch.num_rows(), count + batch.num_rows());
        }
        Ok(count)
    }
}

fn only_forward() -> Error {
    Error::new(state::NOT_IN_PREREQUISITE_STATE, "cursor can only scan forward")
        .with_hint("Declare it with SCROLL option to enable backward scan.")
}
