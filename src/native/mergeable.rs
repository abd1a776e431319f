//! Aggregates that are written in Rust. Each worker accumulates its rows, and the states merge on their way up.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, Float64Type};
use datafusion_common::ScalarValue;
use datafusion_expr::expr_fn::SimpleAggregateUDF;
use datafusion_expr::{Accumulator, AggregateUDF, Signature, Volatility};

use super::sketches::{DistinctCount, Percentile};
use crate::error::Result;
use crate::plan::{AggregateCall, Phase};
use crate::types::Kind;
use crate::types::key::hash_rows;

/// An argument of an aggregate in one row.
#[derive(Clone, Copy, Debug)]
pub struct Argument {
    /// The same for values that SQL takes to be equal.
    pub hash: u64,
    /// The value, if it is a `double precision`.
    pub number: Option<f64>,
}

/// An aggregate whose rows can be taken in any parts and any order.
pub trait Mergeable: Sized + Send + Sync + 'static {
    fn init() -> Self;
    /// Rows with a NULL argument are left out.
    fn accumulate(&mut self, arguments: &[Argument]) -> Result<()>;
    fn merge(&mut self, other: Self) -> Result<()>;
    /// It is rounded if the aggregate gives a `bigint`.
    fn terminate(&mut self) -> Result<Option<f64>>;
    fn serialize(&mut self) -> Vec<u8>;
    fn deserialize(bytes: &[u8]) -> Result<Self>;
    /// In bytes, for the limit on memory.
    fn size(&self) -> usize {
        size_of::<Self>()
    }
}

/// The function for one phase of a call, if it is such an aggregate.
pub(super) fn function_of(call: &AggregateCall) -> Option<Arc<AggregateUDF>> {
    match call.mergeable_phase()? {
        ("approx_count_distinct", phase) => Some(function::<DistinctCount>(call, phase)),
        ("approx_percentile", phase) => Some(function::<Percentile>(call, phase)),
        _ => None,
    }
}

fn function<M: Mergeable>(call: &AggregateCall, phase: Phase) -> Arc<AggregateUDF> {
    let (kinds, result) = (call.args.iter().map(|arg| arg.ty().kind()).collect::<Vec<_>>(), call.ty.kind());
    let signature = Signature::any(kinds.len(), Volatility::Immutable);
    let state = Arc::new(Field::new("state", DataType::BinaryView, true));
    Arc::new(AggregateUDF::from(SimpleAggregateUDF::new_with_signature(
        "mergeable",
        signature,
        result.arrow(),
        Arc::new(move |_| Ok(Box::new(Group { state: M::init(), phase, kinds: kinds.clone(), result }))),
        vec![state],
    )))
}

struct Group<M> {
    state: M,
    phase: Phase,
    kinds: Vec<Kind>,
    result: Kind,
}

impl<M> Debug for Group<M> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.phase.fmt(formatter)
    }
}

impl<M: Mergeable> Group<M> {
    fn accumulate(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let (rows, mut arguments) = (columns[0].len(), Vec::new());
        let hashes: Result<Vec<_>> =
            columns.iter().zip(&self.kinds).map(|(it, kind)| hash_rows([(it, *kind)], rows)).collect();
        let hashes = hashes?;
        for row in (0..rows).filter(|row| columns.iter().all(|column| column.is_valid(*row))) {
            arguments.clear();
            arguments.extend(columns.iter().zip(&hashes).map(|(column, hashes)| Argument {
                hash: hashes[row],
                number: column.as_primitive_opt::<Float64Type>().map(|numbers| numbers.value(row)),
            }));
            self.state.accumulate(&arguments)?;
        }
        Ok(())
    }
}

impl<M: Mergeable> Accumulator for Group<M> {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> datafusion_common::Result<()> {
        if self.phase == Phase::Partial { Ok(self.accumulate(columns)?) } else { self.merge_batch(columns) }
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> datafusion_common::Result<()> {
        Ok(states[0]
            .as_binary_view()
            .iter()
            .flatten()
            .try_for_each(|bytes| self.state.merge(M::deserialize(bytes)?))?)
    }

    fn state(&mut self) -> datafusion_common::Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::BinaryView(Some(self.state.serialize()))])
    }

    fn evaluate(&mut self) -> datafusion_common::Result<ScalarValue> {
        Ok(match (self.phase, self.result) {
            (Phase::Final, Kind::Int8) => self.state.terminate()?.map(|it| it.round() as i64).into(),
            (Phase::Final, _) => self.state.terminate()?.into(),
            _ => ScalarValue::BinaryView(Some(self.state.serialize())),
        })
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.state.size()
    }
}
