//! Scans cached chunks. Conditions and join filters work on the encoded values where they can, and only the rows that
//! pass them all are decoded.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use futures::{StreamExt, stream};
use itertools::Itertools;

use super::comparison::Comparison;
use super::encoding::{Codes, Encoded, Integers};
use super::key_set::KeySet;
use super::selection::Selection;
use super::{Chunk, Entry};
use crate::error::{Error, Result};
use crate::native::{Batches, Predicate, size_of_rows};
use crate::plan::*;
use crate::types::binary::batch_of;
use crate::types::{Kind, schema_of};

/// The rows of several chunks go out together, until they are past either.
const LEAST_BATCH_ROWS: usize = 4096;
const LEAST_BATCH_BYTES: usize = 256 << 10;
/// A join filter that has passed nine in ten of so many rows is dropped.
const TRIAL_ROWS: u64 = 50_000;

/// What the scans of one run have done.
#[derive(Default)]
pub struct ScanCounts {
    pub rows: AtomicU64,
    pub chunks: AtomicU64,
    pub skipped_chunks: AtomicU64,
}

enum Test {
    /// Comparisons of one column with constants, and the same as a predicate.
    Range(Vec<Comparison>, Predicate),
    Keys {
        keys: Arc<KeySet>,
        tried: AtomicU64,
        passed: AtomicU64,
    },
    Other(Predicate),
}

struct Step {
    test: Test,
    /// Positions among the scan's columns.
    columns: Vec<usize>,
    schema: SchemaRef,
    /// It may be tried on any value of a chunk, and before any other step.
    is_harmless: bool,
}

/// How a step is taken on one chunk, the cheapest first.
enum Way<'a> {
    Between(&'a Integers, i64, i64),
    /// With the outcome for each value of the dictionary.
    ByCode(&'a Codes, Vec<bool>),
    AmongKeys(&'a Integers, &'a KeySet),
    Decoded,
}

/// Whether no value makes it raise an error.
fn cannot_raise(condition: &Expr) -> bool {
    !condition.contains(&mut |part| match part.as_call() {
        Some((Function::Operator(_), _)) => part.ty().kind() != Kind::Bool,
        Some((Function::Cast(_), _)) => part.may_fail(),
        Some((Function::Named(_) | Function::Syntax(_) | Function::OnlyRow, _)) => true,
        _ => false,
    })
}

/// Twice what PostgreSQL takes it to cost, by which it orders the conditions of a scan.
fn postgres_cost(expr: &Expr) -> usize {
    let own = match expr.as_call() {
        Some((Function::Quantified { .. }, [_, list])) => list.args().len(),
        Some((Function::Cast(_), [from])) if from.ty().kind() == Kind::Text && expr.ty().kind() == Kind::Text => 0,
        Some((Function::Operator(_) | Function::Named(_) | Function::Cast(_) | Function::NotDistinct, _)) => 2,
        _ => 0,
    };
    own + expr.args().iter().map(postgres_cost).sum::<usize>()
}

impl Step {
    fn new(columns: &[Column], used: &ColumnSet, test: impl FnOnce(&[Column]) -> Result<Test>) -> Result<Self> {
        let positions = columns.iter().positions(|column| used.contains(&column.id)).collect_vec();
        let own = positions.iter().map(|at| columns[*at].clone()).collect_vec();
        Ok(Self { test: test(&own)?, columns: positions, schema: schema_of(kinds_of(&own)), is_harmless: true })
    }

    /// In the order in which PostgreSQL would meet their errors.
    fn all(columns: &[Column], conditions: &[Expr], key_sets: Vec<(Column, Arc<KeySet>)>) -> Result<Vec<Self>> {
        let is_equality = |it: &Expr| it.as_binary().is_some_and(|(_, operator, _)| operator == "=");
        let conditions = conditions.iter().cloned().flat_map(Expr::into_conjuncts);
        let (mut ranges, mut others, mut is_guarded) = (Vec::new(), Vec::new(), false);
        for condition in conditions.sorted_by_key(|it| (postgres_cost(it), is_equality(it))) {
            is_guarded |= condition.may_fail();
            let is_harmless = !is_guarded && cannot_raise(&condition);
            match Comparison::of(&condition).filter(|_| is_harmless) {
                Some((column, comparison)) => ranges.push((column.id, (comparison, condition.clone()))),
                None => {
                    let test = |own: &[Column]| Predicate::new(std::slice::from_ref(&condition), own).map(Test::Other);
                    others.push(Self { is_harmless, ..Self::new(columns, &condition.columns(), test)? });
                }
            }
        }
        let mut steps = Vec::new();
        for (column, range) in ranges.into_iter().into_group_map().into_iter().sorted_by_key(|(column, _)| *column) {
            let (comparisons, conditions): (_, Vec<_>) = range.into_iter().unzip();
            let test = |own: &[Column]| Ok(Test::Range(comparisons, Predicate::new(&conditions, own)?));
            steps.push(Self::new(columns, &[column].into(), test)?);
        }
        for (column, keys) in key_sets {
            let test = Test::Keys { keys, tried: 0.into(), passed: 0.into() };
            steps.push(Self::new(columns, &[column.id].into(), |_| Ok(test))?);
        }
        Ok(steps.into_iter().chain(others).collect())
    }

    fn is_futile(&self) -> bool {
        let Test::Keys { tried, passed, .. } = &self.test else { return false };
        let (tried, passed) = (tried.load(Ordering::Relaxed), passed.load(Ordering::Relaxed));
        tried > TRIAL_ROWS && passed * 10 > tried * 9
    }

    fn outcomes(&self, values: Vec<ArrayRef>, rows: usize, kinds: &[Kind]) -> Result<BooleanBuffer> {
        match &self.test {
            Test::Keys { keys, .. } => keys.test(&values[0], kinds[self.columns[0]]),
            Test::Range(_, predicate) | Test::Other(predicate) => {
                predicate.test(&batch_of(self.schema.clone(), values, rows)?)
            }
        }
    }

    /// None if no row of the chunk can pass.
    fn way<'a>(&'a self, chunk: &[&'a Encoded], kinds: &[Kind]) -> Result<Option<Way<'a>>> {
        let (&[column], true) = (&self.columns[..], self.is_harmless) else { return Ok(Some(Way::Decoded)) };
        Ok(match (&self.test, chunk[column]) {
            (Test::Range(comparisons, _), Encoded::Integers(integers)) => {
                let whole = (i128::from(integers.least), i128::from(integers.greatest));
                let narrow = |(low, high): (i128, i128), comparison: &Comparison| {
                    comparison.bounds(integers.scale).map(|bounds| (low.max(bounds.0), high.min(bounds.1)))
                };
                match comparisons.iter().try_fold(whole, narrow) {
                    Some((low, high)) => (low <= high).then_some(Way::Between(integers, low as i64, high as i64)),
                    None => Some(Way::Decoded),
                }
            }
            (Test::Keys { keys, .. }, Encoded::Integers(integers)) => {
                keys.may_meet(integers).then_some(Way::AmongKeys(integers, keys))
            }
            (_, Encoded::Dictionary { codes, values }) => {
                let outcomes = self.outcomes(vec![values.clone()], values.len(), kinds)?;
                (outcomes.count_set_bits() > 0).then(|| Way::ByCode(codes, outcomes.iter().collect()))
            }
            _ => Some(Way::Decoded),
        })
    }
}

pub struct Scanner {
    /// Each with the position in it of each of the scan's columns.
    entries: Vec<(Arc<Entry>, Vec<usize>)>,
    /// Each as the number of its entry, and its number there.
    chunks: Vec<(usize, usize)>,
    next_chunk: AtomicUsize,
    kinds: Vec<Kind>,
    steps: Vec<Step>,
    /// The positions of the columns that it gives.
    shown: Vec<usize>,
    schema: SchemaRef,
    counts: Arc<ScanCounts>,
}

impl Scanner {
    pub fn new(
        (scan, conditions): (&Scan, &[Expr]),
        key_sets: Vec<(Column, Arc<KeySet>)>,
        shown: &[Column],
        entries: Vec<Arc<Entry>>,
        counts: Arc<ScanCounts>,
    ) -> Result<Self> {
        let columns = scan.columns.iter().map(|(column, _)| column.clone()).collect_vec();
        let located = |entry: Arc<Entry>| {
            let positions = scan.columns.iter().map(|(_, at)| entry.content.position(&scan.table.columns[*at]));
            Some((entry.clone(), positions.collect::<Option<_>>()?))
        };
        let chunks = entries.iter().enumerate().flat_map(|(at, it)| (0..it.chunks.len()).map(move |chunk| (at, chunk)));
        Ok(Self {
            chunks: chunks.collect(),
            entries: (entries.into_iter().map(located).collect::<Option<_>>())
                .ok_or_else(|| Error::internal("a column is not cached"))?,
            next_chunk: 0.into(),
            kinds: kinds_of(&columns),
            steps: Step::all(&columns, conditions, key_sets)?,
            shown: columns.iter().positions(|column| shown.contains(column)).collect(),
            schema: schema_of(kinds_of(shown)),
            counts,
        })
    }

    /// Up to so many streams, each of which takes the next chunk whenever it is free.
    pub fn lanes(self, most: usize) -> Vec<Batches> {
        let (count, scanner) = (most.min(self.chunks.len() / 2).max(1), Arc::new(self));
        let lane = |_| {
            let next = async |scanner: Arc<Self>| Ok(scanner.next_batch().await?.map(|batch| (batch, scanner)));
            stream::try_unfold(scanner.clone(), next).boxed()
        };
        (0..count).map(lane).collect()
    }

    async fn next_batch(&self) -> Result<Option<RecordBatch>> {
        // Nothing here ever waits, so other tasks, and a cancel, get their turn only by this.
        tokio::task::yield_now().await;
        let (mut pieces, mut rows, mut bytes) = (Vec::new(), 0, 0);
        while rows < LEAST_BATCH_ROWS
            && bytes < LEAST_BATCH_BYTES
            && let Some((entry, chunk)) = self.chunks.get(self.next_chunk.fetch_add(1, Ordering::Relaxed))
        {
            let (entry, positions) = &self.entries[*entry];
            if let Some(piece) = self.read(&entry.chunks[*chunk], positions)? {
                rows += piece.num_rows();
                bytes += if rows < LEAST_BATCH_ROWS { size_of_rows(&piece) } else { 0 };
                pieces.push(piece);
            }
            tokio::task::coop::consume_budget().await;
        }
        self.counts.rows.fetch_add(rows as u64, Ordering::Relaxed);
        Ok(if pieces.len() > 1 { Some(concat_batches(&self.schema, &pieces)?) } else { pieces.pop() })
    }

    fn read(&self, chunk: &Chunk, positions: &[usize]) -> Result<Option<RecordBatch>> {
        self.counts.chunks.fetch_add(1, Ordering::Relaxed);
        let (columns, mut ways) = (positions.iter().map(|at| &chunk.columns[*at]).collect_vec(), Vec::new());
        for step in self.steps.iter().filter(|step| !step.is_futile()) {
            let Some(way) = step.way(&columns, &self.kinds)? else {
                self.counts.skipped_chunks.fetch_add(1, Ordering::Relaxed);
                return Ok(None);
            };
            ways.push((step, way));
        }
        ways.sort_by_key(|(_, way)| matches!(way, Way::Decoded));
        let decode = |wanted: &[usize], selection: &Selection| -> Result<Vec<_>> {
            wanted.iter().map(|at| columns[*at].decode(selection, self.kinds[*at])).collect()
        };
        let mut selection = Selection::All(chunk.rows);
        for (step, way) in ways {
            let before = selection.count();
            match way {
                Way::Between(integers, low, high) => integers.keep_between(&mut selection, low, high),
                Way::ByCode(_, outcomes) if !outcomes.contains(&false) => {}
                Way::ByCode(codes, outcomes) => codes.keep_where(&mut selection, |code| outcomes[code as usize]),
                Way::AmongKeys(integers, keys) => keys.filter(integers, &mut selection),
                Way::Decoded => {
                    selection.keep(&step.outcomes(decode(&step.columns, &selection)?, before, &self.kinds)?)
                }
            }
            if let Test::Keys { tried, passed, .. } = &step.test {
                tried.fetch_add(before as u64, Ordering::Relaxed);
                passed.fetch_add(selection.count() as u64, Ordering::Relaxed);
            }
            if selection.count() == 0 {
                return Ok(None);
            }
        }
        batch_of(self.schema.clone(), decode(&self.shown, &selection)?, selection.count()).map(Some)
    }
}
