//! `AND`, `OR`, `CASE` and `COALESCE`, whose parts are evaluated only for the rows that reach them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, new_empty_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{concat, take};
use arrow::datatypes::DataType;
use itertools::Itertools;

use super::expr::{Evaluator, is_true};
use super::pick;
use crate::error::Result;
use crate::plan::*;
use crate::types::Kind;

pub fn can_raise(expr: &Expr) -> bool {
    expr.contains(&mut |part| match part.as_call() {
        Some((Function::Operator(_), _)) => part.ty().kind() != Kind::Bool,
        Some((Function::Cast(_), _)) => part.ty().kind() != Kind::Text,
        Some((Function::Named(_) | Function::OnlyRow, _)) => true,
        _ => false,
    })
}

/// An expression that is wanted for some rows only.
pub struct Guarded {
    /// Over the columns that it uses.
    evaluate: Evaluator,
    used: Vec<usize>,
    is_literal: bool,
    /// Its rows are picked out first if they are less than one in so many.
    sparseness: usize,
}

/// Where the values of the wanted rows are in what an expression has given.
enum Layout {
    InPlace,
    Packed,
    OneForAll,
}

impl Guarded {
    pub fn new(expr: &Expr, evaluate: Evaluator, used: Vec<usize>) -> Self {
        let searches = |part: &Expr| part.as_binary().is_some_and(|(_, operator, _)| operator.contains("~~"));
        let sparseness = match expr {
            _ if can_raise(expr) || expr.contains(&mut |part| searches(part)) => 1,
            _ if expr.contains(&mut |part| part.ty().kind().arrow() == DataType::BinaryView) => 3,
            _ => 16,
        };
        Self { evaluate, used, is_literal: expr.is_literal(), sparseness }
    }

    fn on(&self, batch: &RecordBatch, rows: &BooleanBuffer) -> Result<(ArrayRef, Layout)> {
        let batch = batch.project(&self.used)?;
        Ok(if self.is_literal {
            ((self.evaluate)(&batch.slice(0, 1))?, Layout::OneForAll)
        } else if rows.count_set_bits() * self.sparseness < rows.len() {
            ((self.evaluate)(&pick(&batch, rows.set_indices_u32().collect())?)?, Layout::Packed)
        } else {
            ((self.evaluate)(&batch)?, Layout::InPlace)
        })
    }
}

impl Layout {
    /// Those of the wanted rows whose value has its bit set.
    fn spread(&self, bits: &BooleanBuffer, rows: &BooleanBuffer) -> BooleanBuffer {
        match self {
            Self::InPlace => bits & rows,
            Self::OneForAll if bits.value(0) => rows.clone(),
            Self::OneForAll => BooleanBuffer::new_unset(rows.len()),
            Self::Packed => {
                let mut words = vec![0u64; rows.len().div_ceil(64)];
                rows.set_indices().zip(bits).for_each(|(row, bit)| words[row / 64] |= u64::from(bit) << (row % 64));
                BooleanBuffer::new(words.into(), 0, rows.len())
            }
        }
    }
}

/// `deciding` is the value of a term that settles the result.
pub fn connective(terms: Vec<Guarded>, deciding: bool) -> Evaluator {
    Box::new(move |batch| {
        let (mut open, mut unknown) = (BooleanBuffer::new_set(batch.num_rows()), None);
        for term in &terms {
            if open.count_set_bits() == 0 {
                break;
            }
            let (values, layout) = term.on(batch, &open)?;
            let mut undecided =
                if deciding { !values.as_boolean().values() } else { values.as_boolean().values().clone() };
            if let Some(nulls) = values.nulls().filter(|nulls| nulls.null_count() > 0).map(|nulls| !nulls.inner()) {
                let found = layout.spread(&nulls, &open);
                unknown = Some(unknown.map_or_else(|| found.clone(), |unknown| &unknown | &found));
                undecided = &undecided | &nulls;
            }
            open = layout.spread(&undecided, &open);
        }
        let nulls = unknown.map(|unknown: BooleanBuffer| NullBuffer::new(!&(&unknown & &open)));
        Ok(Arc::new(BooleanArray::new(if deciding { !&open } else { open }, nulls)))
    })
}

/// Puts a column together from parts. For each row, the last part that has it counts.
struct Assembly {
    parts: Vec<ArrayRef>,
    /// Of each row's value, in all parts one after the other.
    positions: Vec<u32>,
    length: u32,
}

impl Assembly {
    fn new(rows: usize) -> Self {
        Self { parts: Vec::new(), positions: vec![0; rows], length: 0 }
    }

    fn add(&mut self, values: ArrayRef, layout: &Layout, rows: &BooleanBuffer) {
        let (positions, start, rows) = (&mut self.positions, self.length, rows.set_indices());
        match layout {
            Layout::InPlace => rows.for_each(|row| positions[row] = start + row as u32),
            Layout::Packed => rows.zip(start..).for_each(|(row, at)| positions[row] = at),
            Layout::OneForAll => rows.for_each(|row| positions[row] = start),
        }
        self.length += values.len() as u32;
        self.parts.push(values);
    }

    fn finish(self, ty: &DataType) -> Result<ArrayRef> {
        if self.parts.is_empty() {
            return Ok(new_empty_array(ty));
        }
        let values = concat(&self.parts.iter().map(AsRef::as_ref).collect_vec())?;
        Ok(take(&values, &UInt32Array::from(self.positions), None)?)
    }
}

/// The parts are those of [`Function::Case`].
pub fn case(parts: Vec<Guarded>, ty: DataType) -> Evaluator {
    Box::new(move |batch| {
        let (mut open, mut result) = (BooleanBuffer::new_set(batch.num_rows()), Assembly::new(batch.num_rows()));
        for branch in parts.chunks(2) {
            let (taken, value) = match branch {
                _ if open.count_set_bits() == 0 => break,
                [condition, value] => {
                    let (holds, layout) = condition.on(batch, &open)?;
                    (layout.spread(&is_true(&holds), &open), value)
                }
                _ => (open.clone(), &branch[0]),
            };
            if taken.count_set_bits() > 0 {
                match value.on(batch, &taken)? {
                    (values, Layout::InPlace) if taken.count_set_bits() == batch.num_rows() => return Ok(values),
                    (values, layout) => result.add(values, &layout, &taken),
                }
                open = &open ^ &taken;
            }
        }
        result.finish(&ty)
    })
}

pub fn coalesce(values: Vec<Guarded>, ty: DataType) -> Evaluator {
    Box::new(move |batch| {
        let (mut open, mut result) = (BooleanBuffer::new_set(batch.num_rows()), Assembly::new(batch.num_rows()));
        for value in &values {
            if open.count_set_bits() == 0 {
                break;
            }
            let (values, layout) = value.on(batch, &open)?;
            if result.parts.is_empty() && values.null_count() == 0 && matches!(layout, Layout::InPlace) {
                return Ok(values);
            }
            let missing = values.nulls().map(|nulls| layout.spread(&!nulls.inner(), &open));
            result.add(values, &layout, &open);
            let Some(missing) = missing else { break };
            open = missing;
        }
        result.finish(&ty)
    })
}
