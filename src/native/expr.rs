//! Compiles expressions to functions over batches. What may raise an error sees only the rows that reach it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{and_kleene, filter_record_batch, is_not_null, is_null, not, or_kleene, take};
use datafusion_physical_expr::PhysicalExprRef;

use super::bridge::physical;
use super::kernels::kernel;
use crate::error::{Error, Result};
use crate::plan::*;
use crate::types::key::{equality_key, equality_key_type, order_key, order_key_type};
use crate::types::{Kind, text};

pub type Evaluator = Box<dyn Fn(&RecordBatch) -> Result<ArrayRef> + Send + Sync>;

pub fn declined<T>(what: impl std::fmt::Display) -> Result<T> {
    Err(Error::unsupported(format!("no native {what}")))
}

pub fn is_true(condition: &ArrayRef) -> BooleanArray {
    let values = condition.as_boolean().values();
    BooleanArray::new(condition.nulls().map_or_else(|| values.clone(), |nulls| values & nulls.inner()), None)
}

fn can_raise(expr: &Expr) -> bool {
    expr.contains(&mut |part| match part.as_call() {
        Some((Function::Operator(_), _)) => part.ty().kind() != Kind::Bool,
        Some((Function::Cast(_) | Function::Named(_) | Function::OnlyRow, _)) => true,
        _ => false,
    })
}

/// An expression that is evaluated for some rows only. What it gives for the others means nothing.
struct Guarded {
    evaluate: Evaluator,
    can_raise: bool,
}

impl Guarded {
    fn on(&self, batch: &RecordBatch, rows: &BooleanArray) -> Result<ArrayRef> {
        if !self.can_raise || rows.true_count() == batch.num_rows() {
            return (self.evaluate)(batch);
        }
        let values = (self.evaluate)(&filter_record_batch(batch, rows)?)?;
        let mut positions = 0..;
        let positions: UInt32Array =
            rows.values().iter().map(|chosen| chosen.then(|| positions.next()).flatten()).collect();
        Ok(take(&values, &positions, None)?)
    }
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
            Expr::Literal(ty, value) => {
                let Some(value) = text::parse([value.as_deref()], ty) else {
                    return declined(format!("constant {expr}"));
                };
                return Ok(Box::new(move |batch| {
                    Ok(take(&value, &UInt32Array::from_value(0, batch.num_rows()), None)?)
                }));
            }
            Expr::Call(call) => call,
        };
        let test = |test: fn(&ArrayRef) -> Result<BooleanArray>| {
            let value = self.compile(&call.args[0])?;
            Ok(Box::new(move |batch: &RecordBatch| Ok(Arc::new(test(&value(batch)?)?) as ArrayRef)) as Evaluator)
        };
        // A composite value is null if all its fields are.
        let is_composite = || matches!(call.args[0].ty().kind(), Kind::Spelled | Kind::Pseudo);
        match &call.function {
            Function::And => self.connective(&call.args, false),
            Function::Or => self.connective(&call.args, true),
            Function::Not => test(|value| Ok(not(value.as_boolean())?)),
            Function::IsTrue => test(|value| Ok(is_true(value))),
            Function::IsNull if !is_composite() => test(|value| Ok(is_null(value)?)),
            Function::IsNotNull if !is_composite() => test(|value| Ok(is_not_null(value)?)),
            Function::Case => self.case(call),
            Function::Coalesce => self.coalesce(&call.args),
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
        exprs.iter().map(|expr| Ok(Guarded { evaluate: self.compile(expr)?, can_raise: can_raise(expr) })).collect()
    }

    /// `deciding` is the value of a term that settles the result.
    fn connective(&self, terms: &[Expr], deciding: bool) -> Result<Evaluator> {
        let terms = self.guarded(terms)?;
        Ok(Box::new(move |batch| {
            terms[1..].iter().try_fold((terms[0].evaluate)(batch)?, |so_far, term| {
                let decided =
                    if deciding { is_true(&so_far) } else { is_true(&(Arc::new(not(so_far.as_boolean())?) as _)) };
                let next = term.on(batch, &not(&decided)?)?;
                Ok(Arc::new(if deciding { or_kleene } else { and_kleene }(so_far.as_boolean(), next.as_boolean())?)
                    as _)
            })
        }))
    }

    fn case(&self, call: &Call) -> Result<Evaluator> {
        let (parts, ty) = (self.guarded(&call.args)?, call.ty.kind().arrow());
        Ok(Box::new(move |batch| {
            let (mut open, mut result) =
                (BooleanArray::from(vec![true; batch.num_rows()]), new_null_array(&ty, batch.num_rows()));
            for branch in parts.chunks(2) {
                let (taken, value) = match branch {
                    [condition, value] => (and_kleene(&open, &is_true(&condition.on(batch, &open)?))?, value),
                    _ => (open.clone(), &branch[0]),
                };
                if taken.true_count() > 0 {
                    result = zip(&taken, &value.on(batch, &taken)?, &result)?;
                    open = and_kleene(&open, &not(&taken)?)?;
                }
            }
            Ok(result)
        }))
    }

    fn coalesce(&self, values: &[Expr]) -> Result<Evaluator> {
        let values = self.guarded(values)?;
        Ok(Box::new(move |batch| {
            values[1..].iter().try_fold((values[0].evaluate)(batch)?, |so_far, next| {
                let missing = is_null(&so_far)?;
                Ok(if so_far.null_count() == 0 { so_far } else { zip(&missing, &next.on(batch, &missing)?, &so_far)? })
            })
        }))
    }
}
