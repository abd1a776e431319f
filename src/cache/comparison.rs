//! A comparison of a column with a constant, as a range of the integers that a chunk keeps.

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;

use crate::plan::{Column, Expr};
use crate::types::key::equality_key;
use crate::types::numeric::Numeric;
use crate::types::{Kind, calendar, text};

const MICROS_PER_DAY: i128 = calendar::MICROS_PER_DAY as i128;
/// Each with the one that swaps its operands.
const OPERATORS: [(&str, &str); 5] = [("=", "="), ("<", ">"), ("<=", ">="), (">", "<"), (">=", "<=")];

/// `column operator numerator / denominator`, in the column's own unit.
pub struct Comparison {
    operator: &'static str,
    numerator: i128,
    denominator: i128,
}

fn fraction(constant: &Expr, column: Kind) -> Option<(i128, i128)> {
    let (kind, spelled) = (constant.ty().kind(), constant.as_text()?);
    if (column, kind) == (Kind::Numeric, Kind::Numeric) {
        let Numeric::Small(digits, scale) = Numeric::parse(spelled)? else { return None };
        return Some((digits, 10i128.checked_pow(scale)?));
    }
    let key = equality_key(&text::parse([Some(spelled)], constant.ty())?, kind).ok()?;
    let value = i128::from(key.as_primitive_opt::<Int64Type>()?.value(0));
    match (column, kind) {
        (Kind::Date, Kind::Timestamp) => Some((value, MICROS_PER_DAY)),
        (Kind::Timestamp, Kind::Date) => Some((value * MICROS_PER_DAY, 1)),
        _ if column.is_integer() && kind.is_integer() => Some((value, 1)),
        _ => (column == kind && kind.arrow().is_integer()).then_some((value, 1)),
    }
}

impl Comparison {
    pub fn of(condition: &Expr) -> Option<(&Column, Self)> {
        let (left, operator, right) = condition.as_binary()?;
        let (operator, swapped) = OPERATORS.into_iter().find(|(known, _)| *known == operator)?;
        let (value, operator, constant) =
            if left.is_literal() { (right, swapped, left) } else { (left, operator, right) };
        let column = value.without_relabeling().as_column()?;
        let (numerator, denominator) = fraction(constant, column.ty.kind())?;
        Some((column, Self { operator, numerator, denominator }))
    }

    /// The least and the greatest digits that pass at this scale. None if the constant is too large for that.
    pub fn bounds(&self, scale: u32) -> Option<(i128, i128)> {
        let numerator = self.numerator.checked_mul(10i128.checked_pow(scale)?)?;
        let floor = numerator.div_euclid(self.denominator);
        let ceiling = floor + i128::from(numerator.rem_euclid(self.denominator) != 0);
        Some(match self.operator {
            "<" => (i128::MIN, ceiling.checked_sub(1)?),
            "<=" => (i128::MIN, floor),
            ">" => (floor.checked_add(1)?, i128::MAX),
            ">=" => (ceiling, i128::MAX),
            _ => (ceiling, floor),
        })
    }
}
