//! Windows. The rows are sorted, and then cut into *runs* of whole partitions.
//!
//! A run's rows wait in a spool, which can spill. The functions' arguments and the places where peers start stay in
//! memory until the run is done.

mod frame;
mod functions;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::{SortOptions, concat};
use arrow::datatypes::SchemaRef;
use datafusion_execution::memory_pool::MemoryReservation;
use datafusion_physical_expr::{LexOrdering, PhysicalExprRef, PhysicalSortExpr};
use datafusion_physical_plan::sorts::sort::SortExec;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use self::frame::{Frame, Position};
use self::functions::{Cursor, WindowFunction, function};
use super::expr::{Compiler, declined};
use super::memory::{compacted, size_of_column};
use super::spool::Spool;
use super::{Batches, Executor, bridge, operators};
use crate::error::{Error, Result};
use crate::plan::*;
use crate::types::binary::batch_of;
use crate::types::{Type, schema_of};

pub struct NativeWindow {
    input: Vec<Column>,
    output: SchemaRef,
    /// Those of the partition, and then those of the order.
    keys: Vec<PhysicalSortExpr>,
    partition_keys: usize,
    functions: Vec<(WindowFunction, Vec<PhysicalExprRef>)>,
}

fn evaluate(expr: &PhysicalExprRef, batch: &RecordBatch) -> Result<ArrayRef> {
    Ok(expr.evaluate(batch)?.into_array(batch.num_rows())?)
}

impl NativeWindow {
    pub fn new(Window { over, calls }: &Window, input: Vec<Column>) -> Result<Self> {
        let compiler = Compiler(&input);
        let Some(frame) = Frame::parse(&over.extent) else { return declined(format!("frame {}", over.extent)) };
        let partition = over
            .partition
            .iter()
            .map(|key| Ok(PhysicalSortExpr::new(compiler.equality_key(key)?, SortOptions::default())));
        let keys =
            partition.chain(over.order.iter().map(|key| operators::sort_key(key, &input))).collect::<Result<_>>()?;
        let compile = |(_, call): &(Column, AggregateCall)| match function(call, frame) {
            Some((function, args)) => Ok((function, args.iter().map(|arg| compiler.value(arg)).try_collect()?)),
            None => declined(format!("{} over this window", call.name)),
        };
        let functions = calls.iter().map(compile).collect::<Result<_>>()?;
        let output = schema_of(input.iter().chain(calls.iter().map(|(column, _)| column)).map(|it| it.ty.kind()));
        Ok(Self { input, output, keys, partition_keys: over.partition.len(), functions })
    }

    /// Peers keep their order, so that windows with the same keys agree on it.
    fn sorted(&self, rows: Batches, executor: &Executor) -> Result<Batches> {
        let number = ColumnFactory::starting_at(ColumnId::MAX / 2).named("number", Type::int8());
        let columns = self.input.iter().chain([&number]).cloned().collect_vec();
        let (schema, mut numbers) = (schema_of(kinds_of(&columns)), 0..);
        let numbered = rows.map(move |batch| {
            let batch = compacted(batch?)?;
            let own = Arc::new(Int64Array::from_iter_values(numbers.by_ref().take(batch.num_rows())));
            batch_of(schema.clone(), [batch.columns(), &[own]].concat(), batch.num_rows())
        });
        let keys = self.keys.iter().cloned().chain([operators::sort_key(&SortKey::ascending(&number), &columns)?]);
        let ordering = LexOrdering::new(keys).ok_or_else(|| Error::internal("a sort without keys"))?;
        let sort = Arc::new(SortExec::new(ordering, bridge::source(vec![numbered.boxed()], &columns)?));
        let unnumbered = operators::project(sort, &columns, &self.input.iter().map(Column::expr).collect_vec())?;
        bridge::execute(unnumbered, &self.input, &executor.context)
    }

    pub fn run(self, rows: Batches, executor: &Executor) -> Result<Batches> {
        let rows = if self.keys.is_empty() { rows } else { self.sorted(rows, executor)? };
        let cutter = Cutter { run: Run::new(&self, executor), window: self, executor: executor.clone(), last: None };
        let runs = stream::try_unfold(Some((cutter, rows)), |state| async move {
            let Some((mut cutter, mut rows)) = state else { return Ok(None) };
            while let Some(batch) = rows.try_next().await? {
                if let Some(run) = cutter.push(&batch)? {
                    return Ok(Some((run.results(&cutter.window)?, Some((cutter, rows)))));
                }
            }
            cutter.run.results(&cutter.window).map(|results| Some((results, None)))
        });
        Ok(runs.try_flatten().boxed())
    }
}

struct Cutter {
    window: NativeWindow,
    executor: Executor,
    run: Run,
    /// The keys of the last row so far.
    last: Option<Vec<ArrayRef>>,
}

impl Cutter {
    /// The rows of a batch that start a partition, and those that start a group of peers.
    fn starts(&mut self, batch: &RecordBatch) -> Result<[BooleanBuffer; 2]> {
        let (rows, keys) = (batch.num_rows(), &self.window.keys);
        let keys: Vec<_> = keys.iter().map(|key| evaluate(&key.expr, batch)).try_collect()?;
        let last = self.last.replace(keys.iter().map(|key| key.slice(rows - 1, 1)).collect());
        let mut starts = BooleanBuffer::collect_bool(rows, |row| row == 0 && last.is_none());
        let mut partitions = starts.clone();
        for (at, key) in keys.iter().enumerate() {
            let first = last.as_ref().map_or_else(|| key.slice(0, 1), |last| last[at].clone());
            starts = &starts | distinct(&concat(&[&first, &key.slice(0, rows - 1)])?, key)?.values();
            if at < self.window.partition_keys {
                partitions = starts.clone();
            }
        }
        Ok([partitions, starts])
    }

    /// Gives the run that ends in this batch, if one does.
    fn push(&mut self, batch: &RecordBatch) -> Result<Option<Run>> {
        if batch.num_rows() == 0 {
            return Ok(None);
        }
        let starts = self.starts(batch)?;
        let add = |run: &mut Run, start: usize, end: usize| {
            let starts = starts.each_ref().map(|starts| starts.slice(start, end - start));
            if start < end { run.push(&self.window, batch.slice(start, end - start), starts) } else { Ok(()) }
        };
        let Some(cut) = starts[0].set_indices().last() else {
            return add(&mut self.run, 0, batch.num_rows()).map(|()| None);
        };
        let mut ended = std::mem::replace(&mut self.run, Run::new(&self.window, &self.executor));
        add(&mut ended, 0, cut)?;
        add(&mut self.run, cut, batch.num_rows())?;
        Ok(Some(ended))
    }
}

struct Run {
    rows: Spool,
    /// For each function and each of its arguments, the values batch by batch.
    arguments: Vec<Vec<Vec<ArrayRef>>>,
    partition_starts: Vec<usize>,
    peer_starts: Vec<usize>,
    memory: MemoryReservation,
}

impl Run {
    fn new(window: &NativeWindow, executor: &Executor) -> Self {
        Self {
            rows: executor.spool(usize::MAX),
            arguments: window.functions.iter().map(|(_, args)| vec![Vec::new(); args.len()]).collect(),
            partition_starts: Vec::new(),
            peer_starts: Vec::new(),
            memory: executor.reserve("window"),
        }
    }

    fn push(
        &mut self,
        window: &NativeWindow,
        batch: RecordBatch,
        [partitions, peers]: [BooleanBuffer; 2],
    ) -> Result<()> {
        let before = self.rows.rows();
        self.partition_starts.extend(partitions.set_indices().map(|row| before + row));
        self.peer_starts.extend(peers.set_indices().map(|row| before + row));
        self.memory.grow(peers.count_set_bits() * size_of::<usize>());
        for (argument, values) in
            window.functions.iter().flat_map(|(_, args)| args).zip(self.arguments.iter_mut().flatten())
        {
            let next = evaluate(argument, &batch)?;
            self.memory.grow(size_of_column(&next));
            values.push(next);
        }
        self.rows.push(batch)
    }

    fn results(self, window: &NativeWindow) -> Result<Batches> {
        let Self { rows, arguments, partition_starts, peer_starts, memory } = self;
        if rows.rows() == 0 {
            return Ok(stream::empty().boxed());
        }
        let whole = |parts: Vec<ArrayRef>| concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>());
        let start = |((function, _), args): (&(WindowFunction, _), Vec<_>)| {
            function(args.into_iter().map(whole).try_collect()?)
        };
        let mut cursors: Vec<Cursor> = window.functions.iter().zip(arguments).map(start).try_collect()?;
        let (mut positions, output) = (positions(partition_starts, peer_starts, rows.rows()), window.output.clone());
        let extend = move |batch: Result<RecordBatch>| {
            let (batch, _held) = (batch?, &memory);
            let positions = positions.by_ref().take(batch.num_rows()).collect_vec();
            let results = cursors.iter_mut().map(|cursor| cursor(&positions));
            batch_of(
                output.clone(),
                batch.columns().iter().cloned().map(Ok).chain(results).try_collect()?,
                batch.num_rows(),
            )
        };
        Ok(rows.drain().map(extend).boxed())
    }
}

fn positions(partition_starts: Vec<usize>, peer_starts: Vec<usize>, rows: usize) -> impl Iterator<Item = Position> {
    let [mut partition_ends, mut peer_ends] = [partition_starts, peer_starts].map(|starts| starts.into_iter().skip(1));
    let mut at = Position::default();
    (0..rows).map(move |row| {
        if row == at.partition.end {
            (at.partition, at.dense_rank) = (row..partition_ends.next().unwrap_or(rows), 0);
        }
        if row == at.peers.end {
            (at.peers, at.dense_rank) = (row..peer_ends.next().unwrap_or(rows), at.dense_rank + 1);
        }
        Position { row, ..at.clone() }
    })
}
