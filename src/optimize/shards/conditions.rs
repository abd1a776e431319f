//! The cells of a table's key in which a condition can hold.

use std::sync::Arc;

use super::Advice;
use super::facts::Claim;
use crate::catalog::Table;
use crate::catalog::cells::{CellSet, Cells};
use crate::plan::*;
use crate::types::{Kind, Type};

/// The few cells that a long `NOT IN` rules out are not worth the search.
const MOST_COMPARED_CELLS: usize = 20_000;

/// None if any cell is possible.
pub type Possible = Option<CellSet>;

pub struct Judge<'a> {
    pub table: &'a Arc<Table>,
    pub cells: &'a Cells<'a>,
    pub advice: &'a mut Advice,
}

pub fn intersection(parts: impl IntoIterator<Item = Possible>) -> Possible {
    parts.into_iter().flatten().reduce(|left, right| &left & &right)
}

/// Looks at all parts even after one that is open, so that all questions are asked at once.
fn union(parts: impl IntoIterator<Item = Possible>) -> Possible {
    let (mut all, mut is_open) = (CellSet::new(), false);
    for part in parts {
        is_open |= part.is_none();
        all.extend(part.into_iter().flatten());
    }
    (!is_open).then_some(all)
}

/// The comparison that is true where this one gives `outcome`, with its operands swapped or not.
fn comparison(operator: &str, outcome: bool, swapped: bool) -> Option<&'static str> {
    const OPPOSITES: [&str; 6] = ["<>", "=", ">=", ">", "<=", "<"];
    const MIRRORS: [&str; 6] = ["=", "<>", ">", ">=", "<", "<="];
    let at = COMPARISONS.iter().position(|known| *known == operator)?;
    match (outcome, swapped) {
        (true, _) => Some(if swapped { MIRRORS[at] } else { COMPARISONS[at] }),
        (false, _) => comparison(OPPOSITES[at], true, swapped),
    }
}

/// Whether this is the column, under casts that keep the order of its values and keep them apart.
fn is_key(expr: &Expr, key: ColumnId) -> bool {
    match expr.as_call() {
        Some((Function::Cast(name), [inner])) if name == expr.ty().name() => {
            let keeps_values = match (inner.ty().kind(), expr.ty().kind()) {
                (from, Kind::Int8 | Kind::Numeric) => from.is_integer(),
                (Kind::Int2, Kind::Int4) | (Kind::Float4, Kind::Float8) | (Kind::Date, Kind::Timestamp) => true,
                (Kind::Text | Kind::Char, Kind::Text) => true,
                _ => false,
            };
            keeps_values && is_key(inner, key)
        }
        _ => expr.as_column().is_some_and(|column| column.id == key),
    }
}

/// The elements of a one-dimensional array in canonical text.
fn elements_of(array: &str) -> Option<Vec<Option<String>>> {
    let inside = array.strip_prefix('{')?.strip_suffix('}')?;
    let (mut characters, mut elements) = (inside.chars().peekable(), Vec::new());
    while characters.peek().is_some() {
        let (is_quoted, mut element) = (characters.next_if_eq(&'"').is_some(), String::new());
        while let Some(character) = characters.next_if(|next| *next != if is_quoted { '"' } else { ',' }) {
            match character {
                '\\' => element.push(characters.next()?),
                '{' if !is_quoted => return None,
                other => element.push(other),
            }
        }
        characters.next_if_eq(&'"');
        characters.next_if_eq(&',');
        elements.push((is_quoted || element != "NULL").then_some(element));
    }
    Some(elements)
}

impl Judge<'_> {
    pub fn all_of<'c>(&mut self, claims: impl Iterator<Item = &'c Claim<'c>>) -> Possible {
        intersection(claims.map(|claim| match *claim {
            Claim::Meets(condition, key) => self.giving(true, condition, key),
            Claim::Is(value) => self.same_as(value.ty(), value),
            Claim::IsAmong(rows, at) => union(rows.iter().map(|row| self.same_as(row[at].ty(), &row[at]))),
            Claim::ScannedBy(..) => None,
        }))
    }

    /// Where the condition can have this outcome, and not the other one or NULL.
    fn giving(&mut self, outcome: bool, condition: &Expr, key: ColumnId) -> Possible {
        let Some((function, args)) = condition.as_call() else {
            return match condition {
                Expr::Literal(..) => (condition.as_bool() != Some(outcome)).then(CellSet::new),
                _ if is_key(condition, key) => self.same_as(condition.ty(), &Expr::boolean(outcome)),
                _ => None,
            };
        };
        // Each pair is the key and the other operand, and tells whether they stand the other way round.
        let operands = || match args {
            [left, right] if is_key(left, key) => Some((left.ty(), right, false)),
            [left, right] if is_key(right, key) => Some((right.ty(), left, true)),
            _ => None,
        };
        match (function, args) {
            (Function::And | Function::Or, terms) => {
                let parts = terms.iter().map(|term| self.giving(outcome, term, key));
                if (*function == Function::And) == outcome { intersection(parts) } else { union(parts) }
            }
            (Function::Not, [inner]) => self.giving(!outcome, inner, key),
            (Function::IsTrue, [inner]) if outcome => self.giving(true, inner, key),
            // A row counts as NULL by its fields.
            (Function::IsNull | Function::IsNotNull, [value])
                if is_key(value, key) && value.ty().kind() != Kind::Spelled =>
            {
                let is_null = (*function == Function::IsNull) == outcome;
                Some(if is_null { [self.cells.null()].into() } else { self.cells.not_null() })
            }
            // Of an extension's type, this uses whichever `=` the search path finds.
            (Function::NotDistinct, [left, _]) if outcome && left.ty().has_native_equality() => {
                operands().and_then(|(ty, value, _)| self.same_as(ty, value))
            }
            (Function::Operator(operator), _) => {
                let (ty, value, swapped) = operands()?;
                self.compared(ty, comparison(operator, outcome, swapped)?, value)
            }
            (Function::Quantified { operator, all }, [value, array]) if is_key(value, key) => {
                let (ty, operator) = (value.ty(), comparison(operator, outcome, false)?);
                let elements = self.elements(ty, array)?;
                if operator != "=" && elements.len() * self.cells.null() > MOST_COMPARED_CELLS {
                    return None;
                }
                let parts = elements.iter().map(|element| self.compared(ty, operator, element));
                if *all == outcome { intersection(parts) } else { union(parts) }
            }
            _ => None,
        }
    }

    fn same_as(&mut self, operand: &Type, value: &Expr) -> Possible {
        match value {
            Expr::Literal(_, None) if value.ty().kind() != Kind::Spelled => Some([self.cells.null()].into()),
            _ => self.compared(operand, "=", value),
        }
    }

    /// The elements of an array that the key, as an `operand` of this type, is compared with.
    fn elements(&self, operand: &Type, array: &Expr) -> Option<Vec<Expr>> {
        let element = array.ty().name().strip_suffix("[]")?;
        match array {
            Expr::Literal(_, None) => Some(vec![Expr::null(operand.clone())]),
            Expr::Literal(_, Some(text)) => {
                let others = [Type::int8(), Type::int4(), Type::int2(), Type::date(), Type::timestamp()];
                let ty = others.iter().chain([operand]).find(|ty| ty.name() == element)?;
                let ty = ty.collated(array.ty().collation.clone());
                Some(
                    elements_of(text)?
                        .into_iter()
                        .map(|text| Expr::Literal(ty.clone(), text.map(Into::into)))
                        .collect(),
                )
            }
            _ => {
                let (Function::Array, items) = array.as_call()? else { return None };
                let in_its_collation = |item: &Expr| match item {
                    Expr::Literal(ty, text) if ty.name() == element => {
                        Some(Expr::Literal(ty.collated(array.ty().collation.clone()), text.clone()))
                    }
                    _ => None,
                };
                items.iter().map(in_its_collation).collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_are_read_as_postgres_writes_them() {
        let read = elements_of(r#"{a,"b,c",NULL,"NULL","","\"\\{"}"#).unwrap();
        let wanted = [Some("a"), Some("b,c"), None, Some("NULL"), Some(""), Some("\"\\{")];
        assert_eq!(read.iter().map(Option::as_deref).collect::<Vec<_>>(), wanted);
        assert_eq!(elements_of("{}"), Some(Vec::new()));
        assert_eq!([elements_of("{{1},{2}}"), elements_of("[0:1]={1,2}")], [None, None]);
    }
}
