//! Joins within the memory limit. DataFusion's hold their whole build side, so it is given only what fits.
//!
//! A build side that does not fit is split by its keys, and so is the other side, and the parts are joined
//! in turn. Where the keys cannot split it, it is joined a block at a time.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use datafusion_physical_expr::PhysicalExprRef;
use futures::{StreamExt, TryStreamExt, stream};

use super::expr::Compiler;
use super::memory::{compacted, size_of_rows};
use super::spool::Spool;
use super::{Batches, Executor, bridge, operators};
use crate::error::Result;
use crate::plan::*;
use crate::types::Kind;
use crate::types::key::hash_rows;

const PARTS: usize = 16;
const MOST_SPLITS: u32 = 3;
/// Beside its rows, which it copies once, a join holds this much for each of them.
const TABLE_BYTES_PER_ROW: usize = 40;

/// One side's rows, each batch in the part that its keys hash to.
struct Parts {
    spool: Arc<Spool>,
    batches: Vec<Vec<usize>>,
}

#[derive(Clone)]
pub struct SpillingJoin {
    executor: Executor,
    /// The join over inputs that only stand for their columns.
    plan: Arc<Plan>,
    join: Join,
}

fn later(rows: impl Future<Output = Result<Batches>> + Send + 'static) -> Batches {
    stream::once(rows).try_flatten().boxed()
}

impl SpillingJoin {
    pub fn new(executor: Executor, join: &Join, inputs: &[Plan]) -> Self {
        let inputs = inputs
            .iter()
            .enumerate()
            .map(|(index, input)| Plan::leaf(Op::Input { index, columns: input.columns(), one_row: false }));
        Self {
            executor,
            plan: Arc::new(Plan { op: Op::Join(join.clone()), inputs: inputs.collect() }),
            join: join.clone(),
        }
    }

    fn in_memory(&self, built: Batches, probed: Batches) -> Result<Batches> {
        let inputs = if self.join.build == LEFT { vec![built, probed] } else { vec![probed, built] };
        bridge::execute(operators::lower(&self.plan, inputs)?, &self.plan.columns(), &self.executor.context)
    }

    /// As many batches as there is memory to join, and whether those were all.
    async fn block(&self, rows: &mut Batches) -> Result<(Batches, bool)> {
        let (memory, mut batches, mut is_all) = (self.executor.reserve("join"), Vec::new(), true);
        while is_all && let Some(batch) = rows.try_next().await? {
            is_all = memory.try_grow(2 * size_of_rows(&batch) + TABLE_BYTES_PER_ROW * batch.num_rows()).is_ok();
            batches.push(compacted(batch)?);
        }
        // The join accounts for the rows itself as it takes them.
        Ok((
            stream::iter(batches)
                .map(Ok)
                .chain(stream::once(async { drop(memory) }).filter_map(async |()| None))
                .boxed(),
            is_all,
        ))
    }

    pub fn run(self, mut built: Batches, probed: Batches, splits: u32) -> Batches {
        later(async move {
            let (block, is_all) = self.block(&mut built).await?;
            if is_all {
                return self.in_memory(block, probed);
            }
            let (built, keys) =
                (block.chain(built).boxed(), [self.keys(self.join.build)?, self.keys(1 - self.join.build)?]);
            if keys[0].is_empty() || splits == MOST_SPLITS {
                return self.in_blocks(built, probed).await;
            }
            let (built, probed) =
                (self.split(built, &keys[0], splits).await?, self.split(probed, &keys[1], splits).await?);
            let part = |side: &Parts, at: usize| side.spool.clone().replay_only(side.batches[at].clone());
            Ok(stream::iter(0..PARTS)
                .flat_map(move |at| self.clone().run(part(&built, at), part(&probed, at), splits + 1))
                .boxed())
        })
    }

    fn keys(&self, side: usize) -> Result<Vec<PhysicalExprRef>> {
        let (left, columns) = (self.plan.inputs[LEFT].ids(), self.plan.inputs[side].columns());
        let keys = self.join.on.iter().filter_map(|condition| JoinKey::of(condition, &left));
        keys.map(|key| Compiler(&columns).equality_key(key.sides[side])).collect()
    }

    async fn split(&self, mut rows: Batches, keys: &[PhysicalExprRef], splits: u32) -> Result<Parts> {
        let (mut spool, mut batches) = (self.executor.spool(0), vec![Vec::new(); PARTS]);
        while let Some(batch) = rows.try_next().await? {
            let keys = keys
                .iter()
                .map(|key| Ok(key.evaluate(&batch)?.into_array(batch.num_rows())?))
                .collect::<Result<Vec<_>>>()?;
            let mut parts = vec![Vec::new(); PARTS];
            // The keys are canonical already. The hash's high bits have routed the rows here, so its low ones split them.
            for (row, hash) in (0u32..).zip(hash_rows(keys.iter().map(|key| (key, Kind::Opaque)), batch.num_rows())?) {
                parts[(hash >> (splits * PARTS.ilog2())) as usize % PARTS].push(row);
            }
            for (rows, batches) in parts.into_iter().zip(&mut batches).filter(|(rows, _)| !rows.is_empty()) {
                batches.push(spool.batches());
                spool.push(pick(&batch, rows)?)?;
            }
        }
        Ok(Parts { spool: Arc::new(spool), batches })
    }

    /// Each block meets all of the other side, which is right only if that side's rows need not know all their matches.
    async fn in_blocks(mut self, mut built: Batches, mut probed: Batches) -> Result<Batches> {
        match (self.join.kind, self.join.build) {
            (JoinKind::Full, _) => return self.in_memory(built, probed),
            (JoinKind::Inner, _) | (_, LEFT) => {}
            _ => {
                self = Self::new(self.executor, &Join { build: LEFT, ..self.join }, &self.plan.inputs);
                std::mem::swap(&mut built, &mut probed);
            }
        }
        let probed = Arc::new(self.executor.spool(0).fill(probed).await?);
        let blocks = stream::try_unfold(Some(built), move |built| {
            let (join, probed) = (self.clone(), probed.clone());
            async move {
                let Some(mut built) = built else { return Ok(None) };
                let (block, is_all) = join.block(&mut built).await?;
                join.in_memory(block, probed.replay()).map(|rows| Some((rows, (!is_all).then_some(built))))
            }
        });
        Ok(blocks.try_flatten().boxed())
    }
}

/// Some of a batch's rows.
pub fn pick(batch: &RecordBatch, rows: Vec<u32>) -> Result<RecordBatch> {
    if batch.num_columns() == 0 {
        Ok(batch.slice(0, rows.len()))
    } else {
        Ok(take_record_batch(batch, &UInt32Array::from(rows))?)
    }
}
