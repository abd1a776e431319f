//! The aggregates that DataFusion lacks or computes otherwise. The state of each is its result so far.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use arrow::row::{RowConverter, SortField};
use datafusion_common::{Result, ScalarValue, not_impl_err};
use datafusion_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility};

use super::arithmetic::{float_step, numbers, packed};
use crate::types::binary::{ColumnBuilder, write_value};
use crate::types::key::order_key;
use crate::types::numeric::Numeric;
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
            (Fold::Sum, Kind::Numeric) => States::Numbers(Vec::new()),
            (Fold::Sum, _) => States::Floats(Vec::new()),
            _ => States::Picks(Vec::new()),
        };
        Groups { fold: self.fold, ty: self.ty.clone(), states }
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

#[derive(Clone, Debug)]
struct Pick {
    key: Vec<u8>,
    /// In PostgreSQL's binary form.
    value: Vec<u8>,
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
}

fn sum<T: Clone>(
    sums: &mut Vec<Option<T>>,
    values: impl Iterator<Item = Option<T>>,
    (groups, count): (&[usize], usize),
    add: impl Fn(&T, &T) -> crate::Result<T>,
) -> crate::Result<()> {
    sums.resize(count, None);
    for (value, group) in values.zip(groups) {
        match (&mut sums[*group], value) {
            (Some(sum), Some(value)) => *sum = add(sum, &value)?,
            (empty @ None, value) => *empty = value,
            _ => {}
        }
    }
    Ok(())
}

impl Groups {
    fn add(&mut self, values: &ArrayRef, groups: &[usize], count: usize) -> crate::Result<()> {
        let kind = self.ty.kind();
        let picks = match &mut self.states {
            States::Numbers(sums) => return sum(sums, numbers(values), (groups, count), Numeric::plus),
            States::Floats(sums) => {
                let values = cast(values, &DataType::Float64)?;
                return sum(sums, values.as_primitive::<Float64Type>().iter(), (groups, count), |a, b| {
                    float_step(b'+', *a, *b, kind)
                });
            }
            States::Picks(picks) => picks,
        };
        picks.resize(count, None);
        let keys = (self.fold != Fold::Any).then(|| order_key(values, &self.ty)).transpose()?;
        let keys = keys
            .map(|keys| RowConverter::new(vec![SortField::new(keys.data_type().clone())])?.convert_columns(&[keys]))
            .transpose()?;
        for (row, group) in groups.iter().enumerate().filter(|(row, _)| values.is_valid(*row)) {
            let key = keys.as_ref().map_or(&[][..], |keys| keys.row(row).data());
            if picks[*group].as_ref().is_none_or(|pick| self.fold == Fold::Extreme(key.cmp(&pick.key))) {
                let mut value = Vec::new();
                write_value(values, row, kind, &mut value);
                picks[*group] = Some(Pick { key: key.to_vec(), value });
            }
        }
        Ok(())
    }

    fn take(&mut self, emit: EmitTo) -> crate::Result<ArrayRef> {
        match &mut self.states {
            States::Numbers(sums) => packed(emit.take_needed(sums).into_iter().map(|sum| sum.map(Ok))),
            States::Floats(sums) => Ok(cast(&Float64Array::from(emit.take_needed(sums)), &self.ty.kind().arrow())?),
            States::Picks(picks) => {
                let mut column = ColumnBuilder::new(self.ty.kind());
                emit.take_needed(picks)
                    .iter()
                    .try_for_each(|pick| column.push(pick.as_ref().map(|pick| &pick.value[..])))?;
                column.finish()
            }
        }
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
        // A pick's two allocations are taken to be small.
        match &self.states {
            States::Numbers(sums) => sums.capacity() * size_of::<Option<Numeric>>(),
            States::Floats(sums) => sums.capacity() * size_of::<Option<f64>>(),
            States::Picks(picks) => picks.capacity() * 2 * size_of::<Option<Pick>>(),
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
