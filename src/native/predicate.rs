//! Conditions by themselves, for a caller that picks the rows in its own way.

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use datafusion_physical_expr::PhysicalExprRef;

use super::expr::{Compiler, is_true};
use crate::error::Result;
use crate::plan::{Column, Expr};

pub struct Predicate(PhysicalExprRef);

impl Predicate {
    pub fn new(conditions: &[Expr], columns: &[Column]) -> Result<Self> {
        Compiler(columns).conditions(conditions).map(Self)
    }

    /// For each row, whether all conditions hold.
    pub fn test(&self, batch: &RecordBatch) -> Result<BooleanBuffer> {
        Ok(is_true(&self.0.evaluate(batch)?.into_array(batch.num_rows())?))
    }
}
