//! What a function's declaration does to the values of its body: their modifiers, domains and collations.

use super::Binder;
use super::call::ResolvedCall;
use super::coercion::explicit_collation;
use crate::catalog::TableColumn;
use crate::catalog::dictionary::Field;
use crate::catalog::resolve::Resolved;
use crate::error::Result;
use crate::plan::*;
use crate::sql::parse::{length_check, unmodified_type};
use crate::types::Type;

/// The stored column that a plan's column repeats.
fn origin<'p>(plan: &'p Plan, column: &Column) -> Option<&'p TableColumn> {
    match &plan.op {
        Op::Scan(scan) => scan.columns.iter().find(|(own, _)| own == column).map(|(_, at)| &scan.table.columns[*at]),
        Op::Project(items) => origin(&plan.inputs[0], items.iter().find(|(own, _)| own == column)?.1.as_column()?),
        _ => plan.inputs.iter().find_map(|input| origin(input, column)),
    }
}

/// A value as this type, and with its collation as one that no clause has forced.
pub(super) fn as_result(value: Expr, ty: &Type) -> Expr {
    let is_apart = value.ty().collation.is_some() && value.ty().collation != ty.collation;
    if ty.collation.is_none() || !(is_apart || explicit_collation(&value).is_some()) {
        return value.cast(ty);
    }
    let end = format!(")::{} COLLATE {})", ty.name(), ty.collation_name().unwrap_or("\"default\""));
    Expr::call(Function::Syntax(vec![APART.into(), end]), vec![value], ty.clone(), Traits::STRICT)
}

/// How such a value starts. A subquery's collation is never explicit.
pub(super) const APART: &str = "(SELECT (";

impl Binder<'_> {
    /// The columns of a function in `FROM`. `defined` are the names and types that the query gives them, if any.
    pub(super) fn outputs_of(&self, call: &ResolvedCall, defined: &[(String, String)]) -> Result<Vec<(Field, Type)>> {
        let (dictionary, Resolved { result, outputs, .. }) = (self.dictionary, &call.resolved);
        let field = |name: &str, oid, spelled: &str| Field {
            name: name.into(),
            oid,
            spelled: spelled.into(),
            modifier: None,
            collation: None,
        };
        let derived =
            |name: &str, ty: &Type| (field(name, ty.oid(), ty.name()), self.collate_like(ty.clone(), &call.args));
        let of_query = |(name, spelled): &(String, String)| {
            let oid = dictionary.oid_of(&unmodified_type(spelled))?;
            Ok((field(name, oid, spelled), dictionary.ty(oid)?))
        };
        let of_type = |field: &Field| {
            let collation = field.collation.as_ref().map(|name| dictionary.collation(name)).transpose()?;
            Ok((field.clone(), dictionary.ty(field.oid)?.collated(collation)))
        };
        match &dictionary.entry(result.oid())?.fields[..] {
            _ if !defined.is_empty() => defined.iter().map(of_query).collect(),
            _ if outputs.len() > 1 => Ok(outputs.iter().map(|(name, ty)| derived(name, ty)).collect()),
            [] => Ok(vec![derived(&call.name, result)]),
            fields => fields.iter().map(of_type).collect(),
        }
    }

    /// A body's column as a field of the result. None if only PostgreSQL can tell whether it fits.
    pub(super) fn as_field(&self, body: &Plan, column: &Column, field: &Field, ty: &Type) -> Result<Option<Expr>> {
        let value = as_result(column.expr(), ty);
        let stored = origin(body, column).filter(|stored| stored.ty.is(ty));
        if self.dictionary.holds_domain(field.oid) {
            return Ok(stored.filter(|stored| stored.constrained).map(|_| value));
        } else if field.spelled == unmodified_type(&field.spelled)
            || stored.is_some_and(|stored| Some(stored.modifier) == field.modifier)
        {
            return Ok(Some(value));
        }
        Ok(match length_check(&field.spelled) {
            _ if self.dictionary.is_array(ty) => None,
            Some((function, modifier)) => {
                Some(self.builtin(function, vec![value, Expr::literal(Type::int4(), modifier), Expr::boolean(false)])?)
            }
            None => Some(Expr::call(Function::Cast(field.spelled.clone()), vec![value], ty.clone(), Traits::STRICT)),
        })
    }
}
