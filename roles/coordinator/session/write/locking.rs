//! `SELECT ... FOR UPDATE` and its kin. Rows are locked where writes meet: on first copies.
//!
//! One shard runs such a query as it is. Any other runs without its clause, and its rows are then locked by value. If
//! one has changed since, the query runs again with the locks held.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use itertools::Itertools;
use shoal::catalog::Table;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::{BINARY, Parameter};
use shoal::database::postgres::convert::parameter;
use shoal::database::postgres::generate::generate;
use shoal::flow::protocol::WriteStep;
use shoal::plan::{Op, kinds_of};
use shoal::sql::locking::Locking;
use shoal::{Error, Result};

use super::super::Session;
use super::super::analyze::Analysis;
use super::super::check::Checked;
use super::super::cursor::Cursor;
use super::super::dispatch::Call;
use super::super::messages::format_at;
use super::super::router::{OneShard, whole};
use super::parts::Whole;
use super::searched::{MOST_SEARCHES, concurrent_update};

/// So many rows are locked one by one in the query's order, which is how clients avoid deadlocks.
const MOST_IN_ORDER: usize = 200;
/// How many more rows than it needs a query with `SKIP LOCKED` looks at first.
const SPARE_ROWS: usize = 32;
const VALUES_PER_STATEMENT: usize = 2000;

/// One table's part in the rows that a query has found.
struct Part<'a> {
    table: &'a Table,
    clause: &'a str,
    /// In text form, for each row of the query.
    values: Vec<String>,
    unasked: HashMap<String, usize>,
    locked: HashMap<String, usize>,
}

impl Part<'_> {
    /// Whether a row of the query is locked. Unless the query joins, equal rows each need a stored row of their own.
    fn take(&mut self, row: usize, is_joined: bool) -> bool {
        let count = self.locked.get_mut(&self.values[row]).filter(|count| **count > 0);
        count.map(|count| *count -= usize::from(!is_joined)).is_some()
    }
}

fn refusal(what: &str) -> Error {
    Error::unsupported(format!("locking rows is not supported {what} beside distributed tables"))
}

impl Analysis {
    /// Whether the query has a locking clause of its own.
    pub fn locks_shards(&self) -> bool {
        self.normalized.contains("FOR ") && Locking::parse(&self.normalized).is_some()
    }
}

impl Session {
    pub(in super::super) async fn open_locking(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        checked: &Checked,
        call: &Call,
    ) -> Result<Cursor> {
        let locking = Locking::parse(&analysis.normalized).ok_or_else(|| refusal("in this form"))?;
        let table = |name: Option<&str>| {
            let table = name.and_then(|name| analysis.sources.relations.get(name)).map(|it| it.table.clone());
            table.filter(|it| it.shards.is_some()).ok_or_else(|| {
                refusal("in a view, a subquery or a table of the catalog").with_hint("Name the tables with OF.")
            })
        };
        let tables: Vec<_> = locking.marks.iter().map(|mark| table(mark.table)).try_collect()?;
        tables.iter().try_for_each(|table| table.own_shards()?.check_writable())?;
        self.check_strings(analysis)?;
        let analysis = &analysis.locking(locking.marks.iter().filter_map(|mark| Some((mark.table?, mark.alias))));
        let whole = Whole { sql: call.written.as_deref().unwrap_or(sql), analysis, checked, call };
        match self.lock_on_one_shard(&whole, &locking).await {
            Ok(Some(rows)) => Ok(rows),
            Err(error) if !error.is_unsupported() || self.catalog.failed => Err(error),
            _ => self.search_and_lock(&whole, &locking, &tables).await,
        }
    }

    async fn lock_on_one_shard(&mut self, statement: &Whole<'_>, locking: &Locking<'_>) -> Result<Option<Cursor>> {
        let (Whole { analysis, checked, .. }, [mark]) = (statement, &locking.marks[..]) else { return Ok(None) };
        let (text, parameters) = (locking.unlocked, checked.literals(&analysis.details.dictionary)?);
        let query = self.optimized(text, parameters, &analysis.with_text(text)).await?;
        let is_plain =
            !query.root.contains(&|op| !matches!(op, Op::Scan(_) | Op::Filter(_) | Op::Project(_) | Op::Sort(_)));
        let Some(scan) = query.root.scans().into_iter().exactly_one().ok().filter(|_| is_plain) else {
            return Ok(None);
        };
        let shards = (0..scan.table.own_shards()?.placements.len()).filter(|shard| scan.wants(*shard));
        let Ok(shard) = shards.exactly_one() else { return Ok(None) };
        let (plan, first) = (whole(&query), self.copies_of(&scan.table, shard).await?.remove(0));
        let sql = format!("{} {}", generate(&plan, &OneShard(shard)), mark.clause.replace(" OF t", ""));
        let (rows, columns) =
            (self.interruptible(first.send(WriteStep::run(sql, Vec::new())).all()).await?.rows, plan.columns());
        Ok(Some(Cursor::finished(checked, &columns, self.spool_of(&rows, kinds_of(&columns))?)))
    }

    async fn search_and_lock(
        &mut self,
        whole: &Whole<'_>,
        locking: &Locking<'_>,
        tables: &[Arc<Table>],
    ) -> Result<Cursor> {
        let skips = locking.marks.iter().any(|mark| mark.clause.contains("SKIP"));
        if skips && !locking.marks.iter().all(|mark| mark.clause.contains("SKIP")) {
            return Err(refusal("with SKIP LOCKED on only some of the tables"));
        }
        self.expect_rows(&whole.checked.context).await?;
        for relation in tables.iter().map(|table| &whole.analysis.sources.relations[&table.sql_name]) {
            self.check_rereading(relation, !relation.is_readable).await?;
        }
        let (offset, wanted) = if skips { self.counts_of(locking, whole.call).await? } else { (0, usize::MAX) };
        let (width, mut window) = (whole.checked.description.len(), wanted.saturating_add(SPARE_ROWS));
        let columns = locking.marks.iter().zip(tables).flat_map(|(mark, table)| {
            table.columns.iter().map(move |column| format!("{}.{}", mark.alias, column.sql_name))
        });
        let columns = columns.enumerate().map(|(at, column)| format!("{column} AS shoal_locked{at}")).collect_vec();
        let formats = (0..width).map(|at| format_at(&whole.call.formats, at)).chain(columns.iter().map(|_| BINARY));
        let (formats, comma) = (formats.collect_vec(), if width > 0 { "," } else { "" });
        let query = format!("{}{comma} {} {}", locking.list, columns.join(", "), locking.body);
        for _ in 0..MOST_SEARCHES {
            let limit = if skips { format!("LIMIT {}", window.min(i64::MAX as usize)) } else { locking.limits.into() };
            let mut found = self.open_part_in(whole, &format!("{query} {limit}"), formats.clone()).await?;
            let (mut batches, mut count) = (Vec::new(), 0);
            while let Some(batch) = self.rows_from(&mut found, count).await? {
                count += batch.num_rows();
                batches.push(batch);
            }
            let (mut parts, mut first) = (Vec::new(), width);
            for (mark, table) in locking.marks.iter().zip(tables) {
                let values = self.row_texts(&found, &batches, first..first + table.columns.len()).await?;
                let unasked = values.iter().cloned().counts();
                parts.push(Part { table, clause: &mark.clause, values, unasked, locked: HashMap::new() });
                first += table.columns.len();
            }
            let (mut chosen, mut next) = (Vec::new(), 0);
            let goes_singly = locking.is_ordered && !skips && count <= MOST_IN_ORDER;
            while next < count && chosen.len() < wanted && (skips || chosen.len() == next) {
                let rows = next..next + (count - next).min(if goes_singly { 1 } else { wanted - chosen.len() });
                for part in &mut parts {
                    self.lock_part(part, rows.clone()).await?;
                }
                next = rows.end;
                chosen.extend(rows.filter(|row| parts.iter_mut().all(|part| part.take(*row, locking.is_joined))));
            }
            if chosen.len() == wanted || (if skips { count < window } else { chosen.len() == count }) {
                let (mut spool, mut row) = (self.coordinator.engine.spool(), 0..);
                let chosen = chosen.get(offset..).unwrap_or_default();
                for batch in batches {
                    let rows = row.by_ref().take(batch.num_rows());
                    let kept: BooleanArray = rows.map(|row| Some(chosen.binary_search(&row).is_ok())).collect();
                    spool.push(filter_record_batch(&batch, &kept)?.project(&(0..width).collect_vec())?)?;
                }
                let mut rows =
                    Cursor::stored(whole.checked.description.clone(), found.types[..width].to_vec(), spool, None);
                rows.style = found.style;
                return Ok(rows);
            }
            window = window.saturating_mul(8);
        }
        Err(concurrent_update())
    }

    /// The `OFFSET`, and that plus the `LIMIT`.
    async fn counts_of(&mut self, locking: &Locking<'_>, call: &Call) -> Result<(usize, usize)> {
        let counts = [locking.offset, locking.limit].map(|count| count.unwrap_or("NULL"));
        let check = format!("SELECT OFFSET {} LIMIT {}", counts[0], counts[1]);
        self.catalog.queue(&check, &call.parameters)?;
        self.catalog.rows().await.map_err(|error| error.without_field(b'P'))?;
        let values = self.literals(counts.iter().map(|it| format!("({it})::bigint")), &call.parameters).await?;
        let count = |at: usize| values[at].as_ref().and_then(|value| value.parse::<usize>().ok());
        let offset = count(0).unwrap_or(0);
        Ok((offset, count(1).map_or(usize::MAX, |limit| limit.saturating_add(offset))))
    }

    /// The text form of the rows that some columns of a result make up.
    async fn row_texts(&mut self, of: &Cursor, batches: &[RecordBatch], columns: Range<usize>) -> Result<Vec<String>> {
        let (mut texts, width) = (Vec::new(), columns.len());
        let rows = batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row))).collect_vec();
        self.catalog.speak(&Charset::Utf8).await?;
        for chunk in rows.chunks(VALUES_PER_STATEMENT / width) {
            let values = chunk.iter().cartesian_product(columns.clone()).map(|((batch, row), at)| Parameter {
                oid: of.description[at].type_id,
                ..parameter(batch.column(at), *row, of.types[at].kind())
            });
            let row = |at: usize| format!("ROW({})", (1..=width).map(|it| format!("${}", at * width + it)).join(","));
            texts.extend(self.literals((0..chunk.len()).map(row), &values.collect_vec()).await?.into_iter().flatten());
        }
        self.resume_encoding().await.map(|()| texts)
    }

    async fn lock_part(&mut self, part: &mut Part<'_>, rows: Range<usize>) -> Result<()> {
        let Part { table, clause, values, unasked, locked } = part;
        let asked = values[rows].iter().flat_map(|it| std::iter::repeat_n(&**it, unasked.remove(it).unwrap_or(0)));
        let asked = asked.collect_vec();
        for (value, shard) in asked.iter().zip(self.lock_rows(table, &asked, clause).await?) {
            *locked.entry((*value).to_owned()).or_default() += usize::from(shard.is_some());
        }
        Ok(())
    }
}
