//! Tests of a column against one constant, which is what most filters are made of.

use arrow::array::{Array, ArrayRef, AsArray, make_view};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{ArrowPrimitiveType, Int16Type, Int32Type, Int64Type};
use num_traits::{Bounded, NumCast, One, PrimInt, Zero};

use super::constant;
use super::loops::{confirm, test_each, values_of};
use crate::plan::{Expr, holds};
use crate::types::bytes::{INLINE, blank_padded, length_of, without_trailing_blanks};
use crate::types::calendar::{self, TIMESTAMPS};
use crate::types::key::widened;
use crate::types::numeric::column::{Numbers, Short};
use crate::types::numeric::{Numeric, Rounding};
use crate::types::{Kind, Type};

/// What it gives for a null means nothing.
pub type Test = Box<dyn Fn(&ArrayRef) -> BooleanBuffer + Send + Sync>;

/// The integers from `low` to `high`.
#[derive(Clone, Copy)]
struct Span<N> {
    low: N,
    high: N,
}

impl<N: PrimInt> Span<N> {
    /// The integers that so compare with a number, which is `floor` or else lies between that and the next.
    fn new(operator: &str, floor: i128, is_whole: bool) -> Self {
        let (ceiling, unbounded) = (floor.saturating_add((!is_whole).into()), [i128::MIN, i128::MAX]);
        let [low, high] = match operator {
            "<" => [unbounded[0], ceiling.saturating_sub(1)],
            "<=" => [unbounded[0], floor],
            ">" => [floor.saturating_add(1), unbounded[1]],
            ">=" => [ceiling, unbounded[1]],
            _ => [ceiling, floor],
        };
        let clamped = || {
            let (least, most) = (<N as Bounded>::min_value().to_i128()?, <N as Bounded>::max_value().to_i128()?);
            Some(Self { low: NumCast::from(low.max(least))?, high: NumCast::from(high.min(most))? })
        };
        clamped().unwrap_or(Self { low: One::one(), high: Zero::zero() })
    }

    #[inline]
    fn contains(self, value: N) -> bool {
        (value >= self.low) & (value <= self.high)
    }
}

/// `column operator literal`, for the types that have a faster way than to compare two columns.
pub fn test(column: &Type, operator: &str, literal: &Expr) -> Option<Test> {
    if operator == "<>" {
        let equal = test(column, "=", literal)?;
        return Some(Box::new(move |values| !&equal(values)));
    }
    let value = constant(literal).filter(|value| value.is_valid(0))?;
    let integer = || Some(widened(&value).ok()?.value(0));
    Some(match (column.kind(), literal.ty().kind()) {
        (Kind::Date, Kind::Timestamp) => {
            let (day, time) = calendar::split(integer().filter(|timestamp| TIMESTAMPS.contains(timestamp))?);
            of_integers::<Int32Type>(operator, day, time == 0)
        }
        _ if !column.shares_keys_with(literal.ty()) => return None,
        (Kind::Int2, _) => of_integers::<Int16Type>(operator, integer()?, true),
        (Kind::Int4 | Kind::Date, _) => of_integers::<Int32Type>(operator, integer()?, true),
        (Kind::Int8 | Kind::Time | Kind::Timestamp | Kind::TimestampTz, _) => {
            of_integers::<Int64Type>(operator, integer()?, true)
        }
        (Kind::Numeric, _) => of_numerics(operator.to_owned(), Numbers::of(&value).at(0)),
        (Kind::Char, _) if operator == "=" => {
            equal_but_for_blanks(without_trailing_blanks(value.as_binary_view().value(0)).to_vec())
        }
        (Kind::Text | Kind::Enum | Kind::Bytes, _) if operator == "=" => {
            equal_bytes(value.as_binary_view().value(0).to_vec())
        }
        _ => return None,
    })
}

fn of_integers<T: ArrowPrimitiveType<Native: PrimInt>>(operator: &str, floor: i64, is_whole: bool) -> Test {
    let span = Span::new(operator, floor.into(), is_whole);
    Box::new(move |values| test_each(values_of::<T>(values), move |value| span.contains(value)))
}

/// The constant is brought to the scale of the column, so that only digits are compared.
fn of_numerics(operator: String, constant: Numeric) -> Test {
    Box::new(move |values| {
        let numbers = Numbers::of(values);
        let exactly = |row| holds(&operator, numbers.at(row).compare(&constant));
        let floor = numbers.likely_scale().and_then(|scale| constant.rounded(scale as i32, Rounding::Down).ok());
        let Some(floor @ Numeric::Small(digits, scale)) = floor else {
            return BooleanBuffer::collect_bool(values.len(), exactly);
        };
        let span = Span::new(&operator, digits, floor.compare(&constant).is_eq());
        let passed = test_each(numbers.views(), move |view| span.contains(Short::digits_in(view)));
        if numbers.views().iter().fold(true, |all, view| all & Short::has_scale(*view, scale)) {
            return passed;
        }
        let unusual = test_each(numbers.views(), move |view| !Short::has_scale(view, scale));
        let unusual = values.nulls().map_or_else(|| unusual.clone(), |nulls| &unusual & nulls.inner());
        &(&passed & &!&unusual) | &confirm(&unusual, exactly)
    })
}

fn equal_bytes(constant: Vec<u8>) -> Test {
    let wanted = make_view(&constant, 0, 0);
    Box::new(move |values| {
        let values = values.as_binary_view();
        if constant.len() <= INLINE {
            return test_each(values.views(), move |view| view == wanted);
        }
        let start_alike = test_each(values.views(), move |view| view as u64 == wanted as u64);
        confirm(&start_alike, |row| values.value(row) == constant)
    })
}

fn equal_but_for_blanks(constant: Vec<u8>) -> Test {
    let (wanted, is_short) = (blank_padded(make_view(&constant, 0, 0)), constant.len() <= INLINE);
    Box::new(move |values| {
        let values = values.as_binary_view();
        let likely = test_each(values.views(), move |view| match length_of(view) <= INLINE {
            true => is_short & (blank_padded(view) == wanted),
            false => (view >> 32) as u32 == (wanted >> 32) as u32,
        });
        match values.data_buffers().is_empty() {
            true => likely,
            false => confirm(&likely, |row| without_trailing_blanks(values.value(row)) == constant),
        }
    })
}
