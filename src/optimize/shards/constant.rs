//! The cells of a table's key in which it can compare with one constant in some way.
//!
//! A constant of another type is first brought to the key's: `k < 2.5` on an integer is `k <= 2`.

use arrow::array::ArrayRef;

use super::conditions::{Judge, Possible, intersection};
use crate::catalog::cells::CellSet;
use crate::plan::*;
use crate::types::binary::ColumnBuilder;
use crate::types::key::hash_rows;
use crate::types::text::{self, civil_date, parse_date};
use crate::types::{Kind, Type};

/// How many days a local time can be from the date that the same moment has in the session's time zone.
const ZONE_MARGIN: i32 = 2;

/// The greatest integer that is not above a number, and whether it is equal.
fn floor_of_number(number: &str) -> Option<(i64, bool)> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let is_whole = fraction.bytes().all(|digit| digit == b'0');
    Some((whole.parse::<i64>().ok()?.checked_sub(i64::from(!is_whole && number.starts_with('-')))?, is_whole))
}

/// The same for the days of a date or a timestamp.
fn floor_of_moment(moment: &str) -> Option<(i64, bool)> {
    let (date, time) = moment.split_once(' ').unwrap_or((moment, "00:00:00"));
    (!time.ends_with("BC")).then_some((parse_date(date)?.into(), time == "00:00:00"))
}

impl Judge<'_> {
    /// Where `key operator value` can be true. `operand` is the type in which the key enters the comparison.
    pub(super) fn compared(&mut self, operand: &Type, operator: &str, value: &Expr) -> Possible {
        let Expr::Literal(ty, text) = value else { return None };
        let Some(text) = text else { return Some(CellSet::new()) };
        if !self.shares_collation(operand, ty, operator) {
            return None;
        }
        let key = self.cells.ty.clone();
        match (key.kind(), ty.kind()) {
            (Kind::Int8, kind) if kind.is_integer() || kind == Kind::Numeric => {
                self.between_steps(operator, floor_of_number(text)?, |step| Some(step.to_string()))
            }
            (Kind::Date, Kind::Date | Kind::Timestamp) if let Some(floor) = floor_of_moment(text) => {
                self.between_steps(operator, floor, |days| Some(civil_date(days.try_into().ok()?)?.to_string()))
            }
            _ if ty.is(&key) => self.in_cells(operator, &key, text),
            (Kind::Float4 | Kind::Float8, Kind::Float4 | Kind::Float8) => self.in_cells(operator, ty, text),
            (Kind::Text, Kind::Text) => self.in_cells(operator, &key, text),
            // As text, a `char(n)` has no trailing blanks, and those of the constant count.
            (Kind::Char, Kind::Text) if !text.ends_with(' ') => self.in_cells(operator, &key, text),
            (Kind::Timestamp, Kind::Date) => {
                self.in_cells(operator, &key, &parse_date(text).map(|_| format!("{text} 00:00:00"))?)
            }
            (Kind::TimestampTz, Kind::Date | Kind::Timestamp) => {
                let moment = self.advice.value(format!("{value}::{}", key.name()))?;
                self.in_cells(operator, &key, &moment)
            }
            // Here the key is converted, which does not keep its order when the clocks change.
            (Kind::Date | Kind::Timestamp, Kind::TimestampTz) if operator != "<>" => {
                let limits = [('<', ">=", -ZONE_MARGIN), ('>', "<=", ZONE_MARGIN)];
                intersection(limits.into_iter().filter(|(open, ..)| !operator.contains(*open)).map(
                    |(_, side, days)| {
                        let limit = self
                            .advice
                            .value(format!("({value}::date OPERATOR(pg_catalog.+) {days})::{}", key.name()))?;
                        self.in_cells(side, &key, &limit)
                    },
                ))
            }
            _ => None,
        }
    }

    /// Whether the comparison of an operand with a constant of this type agrees with the order of the bounds.
    fn shares_collation(&self, operand: &Type, constant: &Type, operator: &str) -> bool {
        let used = if constant.collation_name().is_some() { &constant.collation } else { &operand.collation };
        let (Some(own), Some(used)) = (&self.cells.ty.collation, used) else {
            return self.cells.ty.collation.is_none();
        };
        let is_equality = matches!(operator, "=" | "<>");
        own == used
            || (own.orders_by_bytes && used.orders_by_bytes)
            || (is_equality && own.equals_by_bytes && used.equals_by_bytes)
    }

    /// For a key that has no value between one step and the next, and a constant at or just past the step `floor`.
    fn between_steps(
        &mut self,
        operator: &str,
        (floor, is_exact): (i64, bool),
        spell: impl Fn(i64) -> Option<String>,
    ) -> Possible {
        let (operator, step) = match (operator, is_exact) {
            ("=", false) => return Some(CellSet::new()),
            ("<>", false) => return Some(self.cells.not_null()),
            ("<", false) => ("<=", floor),
            (">", _) | (">=", false) => (">=", floor.checked_add(1)?),
            _ => (operator, floor),
        };
        self.in_cells(operator, &self.cells.ty.clone(), &spell(step)?)
    }

    /// For a constant of the key's type, or of one that shares its keys.
    fn in_cells(&mut self, operator: &str, ty: &Type, text: &str) -> Possible {
        let (cells, is_equality) = (self.cells, matches!(operator, "=" | "<>"));
        let needs_hash = cells.use_hash() && operator == "=";
        let value = match text::parse([Some(text)], ty) {
            _ if !ty.has_native_equality() => None,
            None if needs_hash => Some(self.sent(ty, text)?),
            parsed => parsed,
        };
        let natively = value.as_ref().filter(|_| is_equality || ty.has_native_order());
        let rank = match natively.and_then(|value| cells.ranks(value, ty)) {
            Some(ranks) => ranks[0],
            None if cells.bounds.is_empty() => 0,
            None if ty.is(&cells.ty) => self.advice.rank(self.table, text)?,
            None => return None,
        };
        if operator != "=" {
            return Some(cells.around(rank, |ordering| holds(operator, ordering)));
        }
        let hash = if needs_hash { hash_rows([(&value?, ty.kind())], 1).ok()?[0] } else { 0 };
        Some([cells.holding(rank, hash)].into())
    }

    /// A value that only PostgreSQL can read, from its binary form.
    fn sent(&mut self, ty: &Type, text: &str) -> Option<ArrayRef> {
        let send = match ty.kind() {
            Kind::Float4 => "float4send",
            Kind::Float8 => "float8send",
            Kind::Date => "date_send",
            Kind::Time => "time_send",
            Kind::Timestamp => "timestamp_send",
            Kind::TimestampTz => "timestamptz_send",
            Kind::Interval => "interval_send",
            Kind::Bytes => "byteasend",
            _ => return None,
        };
        let bytes = self.advice.value(format!("pg_catalog.{send}({})", Expr::literal(ty.clone(), text)))?;
        let mut column = ColumnBuilder::new(ty.kind());
        column.push(Some(&hex::decode(bytes.strip_prefix("\\x")?).ok()?)).ok()?;
        column.finish().ok()
    }
}
