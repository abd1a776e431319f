//! Compiles expressions to functions over batches. What may raise an error sees only the rows that reach it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{is_not_null, is_null, not, take};
use datafusion_physical_expr::PhysicalExprRef;
use itertools::Itertools;
use parking_lot::Mutex;

use super::branching::{Guarded, case, coalesce, connective};
use super::bridge::physical;
use super::kernels::{constant, kernel, without_time_zones};
use crate::error::{Error, Result};
use crate::plan::*;
use crate::types::Kind;
use crate::types::key::{equality_key, equality_key_type, order_key, order_key_type};

pub type Evaluator = Box<dyn Fn(&RecordBatch) -> Result<ArrayRef> + Send + Sync>;

pub fn declined<T>(what: impl std::fmt::Display) -> Result<T> {
    Err(Error::unsupported(format!("no native {what}")))
}

pub fn is_true(condition: &ArrayRef) -> BooleanBuffer {
    let values = condition.as_boolean().values();
    condition.nulls().map_or_else(|| values.clone(), |nulls| values & nulls.inner())
}

/// Each batch gets a slice of one column, which grows to the longest.
fn repeating(value: ArrayRef) -> Evaluator {
    let repeated = Mutex::new(value);
    Box::new(move |batch| {
        let mut repeated = repeated.lock();
        if repeated.len() < batch.num_rows() {
            *repeated = take(&*repeated, &UInt32Array::from_value(0, batch.num_rows()), None)?;
        }
        Ok(repeated.slice(0, batch.num_rows()))
    })
}

/// Compiles expressions over batches with these columns.
#[derive(Clone, Copy)]
pub struct Compiler<'a>(pub &'a [Column]);

impl Compiler<'_> {
    pub fn value(&self, expr: &Expr) -> Result<PhysicalExprRef> {
        Ok(physical(self.compile(expr)?, expr.ty().kind().arrow()))
    }

    /// Whether all hold, without evaluating those after the first that does not.
    pub fn conditions<'e>(&self, conditions: impl IntoIterator<Item = &'e Expr>) -> Result<PhysicalExprRef> {
        self.value(&Expr::all(conditions.into_iter().map(|condition| condition.clone().test_true())))
    }

    pub fn equality_key(&self, expr: &Expr) -> Result<PhysicalExprRef> {
        let (value, kind) = (self.compile(expr)?, expr.ty().kind());
        if !expr.ty().has_native_equality() {
            return declined(format!("equality of {}", expr.ty().name()));
        }
        Ok(physical(Box::new(move |batch| equality_key(&value(batch)?, kind)), equality_key_type(kind)))
    }

    pub fn order_key(&self, expr: &Expr) -> Result<PhysicalExprRef> {
        let (value, ty) = (self.compile(expr)?, expr.ty().clone());
        if !ty.has_native_order() {
            return declined(format!("order of {}", ty.collation_name().unwrap_or(ty.name())));
        }
        Ok(physical(Box::new(move |batch| order_key(&value(batch)?, &ty)), order_key_type(expr.ty().kind())))
    }

    fn compile(&self, expr: &Expr) -> Result<Evaluator> {
        let call = match expr {
            Expr::Column(column) => {
                let at = self.0.iter().position(|known| known == column);
                let at = at.ok_or_else(|| Error::internal(format!("the plan has lost column {}", column.name)))?;
                return Ok(Box::new(move |batch| Ok(batch.column(at).clone())));
            }
            Expr::Literal(..) => {
                return constant(expr).map(repeating).map_or_else(|| declined(format!("constant {expr}")), Ok);
            }
            Expr::Call(call) if call.traits.in_utc => &without_time_zones(call),
            Expr::Call(call) => call,
        };
        let test = |test: fn(&ArrayRef) -> Result<BooleanArray>| {
            let value = self.compile(&call.args[0])?;
            Ok(Box::new(move |batch: &RecordBatch| Ok(Arc::new(test(&value(batch)?)?) as ArrayRef)) as Evaluator)
        };
        // A composite value is null if all its fields are.
        let is_composite = || matches!(call.args[0].ty().kind(), Kind::Spelled | Kind::Pseudo);
        match &call.function {
            Function::And => Ok(connective(self.guarded(&call.args)?, false)),
            Function::Or => Ok(connective(self.guarded(&call.args)?, true)),
            Function::Not => test(|value| Ok(not(value.as_boolean())?)),
            Function::IsTrue => test(|value| Ok(BooleanArray::new(is_true(value), None))),
            Function::IsNull if !is_composite() => test(|value| Ok(is_null(value)?)),
            Function::IsNotNull if !is_composite() => test(|value| Ok(is_not_null(value)?)),
            Function::Case => Ok(case(self.guarded(&call.args)?, call.ty.kind().arrow())),
            Function::Coalesce => Ok(coalesce(self.guarded(&call.args)?, call.ty.kind().arrow())),
            _ => {
                let (kernel, operands) = kernel(call)?;
                let operands: Vec<_> = operands.iter().map(|operand| self.compile(operand)).collect::<Result<_>>()?;
                Ok(Box::new(move |batch| {
                    kernel(&operands.iter().map(|operand| operand(batch)).collect::<Result<Vec<_>>>()?)
                }))
            }
        }
    }

    fn guarded(&self, exprs: &[Expr]) -> Result<Vec<Guarded>> {
        let guard = |expr: &Expr| {
            let ids = expr.columns();
            let used = self.0.iter().positions(|column| ids.contains(&column.id)).collect_vec();
            let columns = used.iter().map(|at| self.0[*at].clone()).collect_vec();
            Ok(Guarded::new(expr, Compiler(&columns).compile(expr)?, used))
        };
        exprs.iter().map(guard).collect()
    }
}
