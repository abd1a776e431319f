//! The aggregates that DataFusion lacks or computes otherwise. The state of each is its result so far.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion_common::{Result, ScalarValue, not_impl_err};
use datafusion_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility};

use super::kernels::arithmetic::float_step;
use crate::types::binary::{ColumnBuilder, write_value};
use crate::types::bytes::BytesBuilder;
use crate::types::key::{order_key, widened};
use crate::types::numeric::Numeric;
use crate::types::numeric::column::{Numbers, Short};
use crate::types::{Kind, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fold {
    /// Of floats or numerics.
    Sum,
    /// Keeps the value that is so ordered against all others.
    Extreme(Ordering),
    Any,
}

impl Fold {
    pub fn over(self, ty: &Type) -> Arc<AggregateUDF> {
        Arc::new(AggregateUDF::new_from_impl(Folding {
            fold: self,
            ty: ty.clone(),
            signature: Signature::any(1, Volatility::Immutable),
        }))
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Folding {
    fold: Fold,
    ty: Type,
    signature: Signature,
}

impl Folding {
    fn groups(&self) -> Groups {
        let states = match (self.fold, self.ty.kind()) {
            (_, Kind::Numeric) => States::Numbers(Vec::new()),
            (Fold::Sum, _) => States::Floats(Vec::new()),
            _ => States::Picks(Vec::new()),
        };
        Groups { fold: self.fold, ty: self.ty.clone(), states, filled: 0, picked_bytes: 0 }
    }
}

impl AggregateUDFImpl for Folding {
    fn name(&self) -> &str {
        "fold"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.ty.kind().arrow())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new((*args.return_field).clone().with_name(args.name))])
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(OneGroup(self.groups())))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.groups()))
    }
}

#[derive(Clone, Debug, Default)]
struct Pick {
    key: Vec<u8>,
    /// In PostgreSQL's binary form.
    value: Vec<u8>,
}

impl Pick {
    fn size(&self) -> usize {
        self.key.capacity() + self.value.capacity()
    }
}

#[derive(Debug)]
enum States {
    Numbers(Vec<Option<Numeric>>),
    Floats(Vec<Option<f64>>),
    Picks(Vec<Option<Pick>>),
}

#[derive(Debug)]
struct Groups {
    fold: Fold,
    ty: Type,
    states: States,
    /// How many of the groups have a value. Sums do not count them.
    filled: usize,
    picked_bytes: usize,
}

/// Visits each row that is not null, with its group.
#[inline]
fn for_each_value(
    values: &ArrayRef,
    groups: &[usize],
    mut visit: impl FnMut(usize, usize) -> crate::Result<()>,
) -> crate::Result<()> {
    match values.nulls() {
        Some(nulls) => nulls.valid_indices().try_for_each(|row| visit(row, groups[row])),
        None => groups.iter().enumerate().try_for_each(|(row, group)| visit(row, *group)),
    }
}

#[inline(never)]
fn sum_numbers(sums: &mut [Option<Numeric>], values: &ArrayRef, groups: &[usize]) -> crate::Result<()> {
    let (numbers, nulls) = (Numbers::of(values), values.nulls());
    for (row, (view, group)) in numbers.views().iter().zip(groups).enumerate() {
        let (sum, is_valid) = (&mut sums[*group], nulls.is_none_or(|nulls| nulls.is_valid(row)));
        match (sum, Short::in_view(*view)) {
            _ if !is_valid => {}
            (Some(Numeric::Small(sum, scale)), Some(short))
                if short.scale == *scale
                    && let Some(next) = sum.checked_add(short.digits.into()) =>
            {
                *sum = next;
            }
            (sum @ None, Some(short)) => *sum = Some(Numeric::Small(short.digits.into(), short.scale)),
            (sum, _) => add_exactly(sum, numbers, row)?,
        }
    }
    Ok(())
}

#[cold]
fn add_exactly(sum: &mut Option<Numeric>, numbers: Numbers, row: usize) -> crate::Result<()> {
    *sum = Some(if let Some(sum) = sum { sum.plus(&numbers.at(row))? } else { numbers.at(row) });
    Ok(())
}

impl Groups {
    fn add(&mut self, values: &ArrayRef, groups: &[usize], count: usize) -> crate::Result<()> {
        let (fold, kind, filled) = (self.fold, self.ty.kind(), &mut self.filled);
        if fold == Fold::Any && *filled == count {
            return Ok(());
        }
        match &mut self.states {
            States::Numbers(states) => {
                states.resize(count, None);
                if fold == Fold::Sum {
                    return sum_numbers(states, values, groups);
                }
                let numbers = Numbers::of(values);
                for_each_value(values, groups, |row, group| {
                    let number = numbers.at(row);
                    if states[group].as_ref().is_none_or(|best| fold == Fold::Extreme(number.compare(best))) {
                        *filled += usize::from(states[group].replace(number).is_none());
                    }
                    Ok(())
                })
            }
            States::Floats(sums) => {
                sums.resize(count, None);
                let floats = cast(values, &DataType::Float64)?;
                let floats = floats.as_primitive::<Float64Type>().values();
                for_each_value(values, groups, |row, group| {
                    let sum = sums[group].map_or(Ok(floats[row]), |sum| float_step(b'+', sum, floats[row], kind));
                    sums[group] = Some(sum.map_err(|fault| fault())?);
                    Ok(())
                })
            }
            States::Picks(picks) => {
                picks.resize(count, None);
                let mut offer = |row: usize, group: usize, key: &[u8]| {
                    if picks[group]
                        .as_ref()
                        .is_none_or(|pick| fold != Fold::Any && fold == Fold::Extreme(key.cmp(&pick.key)))
                    {
                        *filled += usize::from(picks[group].is_none());
                        let pick = picks[group].get_or_insert_default();
                        self.picked_bytes -= pick.size();
                        key.clone_into(&mut pick.key);
                        pick.value.clear();
                        write_value(values, row, kind, &mut pick.value);
                        self.picked_bytes += pick.size();
                    }
                    Ok(())
                };
                if fold == Fold::Any {
                    return for_each_value(values, groups, |row, group| offer(row, group, &[]));
                }
                let keys = order_key(values, &self.ty)?;
                if let Some(keys) = keys.as_binary_view_opt() {
                    return for_each_value(values, groups, |row, group| offer(row, group, keys.value(row)));
                }
                let keys = widened(&keys)?;
                for_each_value(values, groups, |row, group| {
                    offer(row, group, &(keys.value(row) ^ i64::MIN).to_be_bytes())
                })
            }
        }
    }

    fn take(&mut self, emit: EmitTo) -> crate::Result<ArrayRef> {
        let results = match &mut self.states {
            States::Numbers(sums) => {
                let sums = emit.take_needed(sums);
                let mut column = BytesBuilder::with_capacity(sums.len());
                for sum in &sums {
                    match sum {
                        Some(sum) => column.push_number(sum),
                        None => column.push_null(),
                    }
                }
                column.finish()?
            }
            States::Floats(sums) => cast(&Float64Array::from(emit.take_needed(sums)), &self.ty.kind().arrow())?,
            States::Picks(picks) => {
                let mut column = ColumnBuilder::new(self.ty.kind());
                for pick in emit.take_needed(picks) {
                    self.picked_bytes -= pick.as_ref().map_or(0, Pick::size);
                    column.push(pick.as_ref().map(|pick| &pick.value[..]))?;
                }
                column.finish()?
            }
        };
        self.filled = self.filled.saturating_sub(results.len() - results.null_count());
        Ok(results)
    }
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        _: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        Ok(self.add(&values[0], groups, count)?)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        Ok(self.add(&states[0], groups, count)?)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(self.take(emit)?)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.take(emit)?])
    }

    fn convert_to_state(&self, _: &[ArrayRef], _: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        not_impl_err!("only a partial aggregation asks for this")
    }

    fn size(&self) -> usize {
        match &self.states {
            States::Numbers(sums) => sums.capacity() * size_of::<Option<Numeric>>(),
            States::Floats(sums) => sums.capacity() * size_of::<Option<f64>>(),
            States::Picks(picks) => picks.capacity() * size_of::<Option<Pick>>() + self.picked_bytes,
        }
    }
}

#[derive(Debug)]
struct OneGroup(Groups);

impl Accumulator for OneGroup {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        Ok(self.0.add(&values[0], &vec![0; values[0].len()], 1)?)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.update_batch(&[arrow::array::new_empty_array(&self.0.ty.kind().arrow())])?;
        ScalarValue::try_from_array(&self.0.take(EmitTo::All)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn size(&self) -> usize {
        self.0.size()
    }
}
