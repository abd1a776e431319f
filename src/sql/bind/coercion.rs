//! What PostgreSQL derives without showing it: collations, and the casts in some comparisons.

use std::sync::Arc;

use itertools::Itertools;
use sqlparser::ast;

use super::results::APART;
use super::{Binder, unsupported};
use crate::error::Result;
use crate::plan::*;
use crate::types::{Collation, Type};

pub(super) const OFF_PATH: &str = "a comparison whose operator is not on the search path";
const COLLATE: &str = " COLLATE ";

/// An extension's operators are in the schema of its types.
fn schema_of(ty: &Type) -> Option<&str> {
    Some(ty.name().split_once('.')?.0)
}

pub(super) fn collate(value: Expr, collation: Arc<Collation>) -> Expr {
    let pieces = vec!["(".into(), format!("{COLLATE}{})", collation.name.as_deref().unwrap_or("\"default\""))];
    let ty = value.ty().collated(Some(collation));
    Expr::call(Function::Syntax(pieces), vec![value], ty, Traits::STRICT)
}

/// The collation that a `COLLATE` clause forces on an expression.
pub(super) fn explicit_collation(expr: &Expr) -> Option<&Arc<Collation>> {
    let collation = expr.ty().collation.as_ref()?;
    match expr.as_call()? {
        (Function::Syntax(pieces), _) if pieces.last()?.starts_with(COLLATE) => Some(collation),
        (Function::Syntax(pieces), _) if pieces[0] == APART => None,
        (_, args) => args.iter().find_map(explicit_collation),
    }
}

/// Repeats one argument's `COLLATE` on those that have another collation. That may come from a clause in a
/// subquery, which would count as explicit too once the subquery is flattened.
pub(super) fn in_one_collation(args: Vec<Expr>) -> Vec<Expr> {
    let Some(chosen) = args.iter().find_map(explicit_collation).cloned() else { return args };
    let differs = |arg: &Expr| arg.ty().collation_name().is_some() && arg.ty().collation.as_ref() != Some(&chosen);
    args.into_iter().map(|arg| if differs(&arg) { collate(arg, chosen.clone()) } else { arg }).collect()
}

impl Binder<'_> {
    /// A result type with the collation that PostgreSQL derives from these arguments.
    pub(super) fn collate_like(&self, ty: Type, args: &[Expr]) -> Type {
        if ty.collation.is_none() {
            return ty;
        }
        let mut implicit =
            args.iter().filter_map(|arg| arg.ty().collation.as_ref()).filter(|it| it.name.is_some()).dedup();
        let derived = match (args.iter().find_map(explicit_collation), implicit.next(), implicit.next()) {
            (Some(collation), ..) | (None, Some(collation), None) => collation.clone(),
            (None, Some(_), Some(_)) => {
                Arc::new(Collation { name: None, orders_by_bytes: false, equals_by_bytes: false })
            }
            (None, None, _) => return self.dictionary.ty(ty.oid()).unwrap_or(ty),
        };
        ty.collated(Some(derived))
    }

    /// An implicit cast, which keeps the value's collation.
    pub(super) fn coerce(&self, value: &Expr, ty: &Type) -> Expr {
        value.clone().cast(&self.collate_like(ty.clone(), std::slice::from_ref(value)))
    }

    /// The schema of a type's own `=`, if the present text means that one where it names no operator.
    fn equality_schema<'t>(&self, ty: &'t Type) -> Option<&'t str> {
        schema_of(ty).filter(|schema| self.equalities.as_ref().is_none_or(|known| known.iter().any(|it| it == schema)))
    }

    /// Whether such a text would compare a value otherwise if the nodes read it as it is.
    pub(super) fn is_compared_off_path(&self, value: &Expr) -> bool {
        let schema = self.equality_schema(value.ty()).filter(|schema| self.sources.path.iter().all(|it| it != schema));
        schema.is_some_and(|schema| self.operator(&format!("{schema}.="), vec![value.clone(); 2]).is_ok())
    }

    /// The comparison in `USING` and `CASE x WHEN`.
    pub(super) fn unnamed_equality(&self, left: Expr, right: Expr) -> Result<Expr> {
        self.comparison_among(|ty| self.equality_schema(ty), "=", left, right)
    }

    /// The same for a form that is rewritten to use its operands twice.
    pub(super) fn repeated_equality(&self, left: &Expr, right: &Expr) -> Result<Expr> {
        match left.is_copyable() && right.is_copyable() {
            true => self.unnamed_equality(left.clone(), right.clone()),
            false => unsupported(OFF_PATH),
        }
    }

    /// `IS NOT DISTINCT FROM`.
    pub(super) fn same_values(&mut self, left: &ast::Expr, right: &ast::Expr) -> Result<Expr> {
        let (left, right) = (self.expr(left)?, self.expr(right)?);
        if !self.is_compared_off_path(&left) {
            return Ok(left.not_distinct(right));
        }
        let are_equal = self.repeated_equality(&left, &right)?;
        Ok(are_equal.or_else(Expr::all([left, right].map(Expr::test_null))))
    }

    /// A comparison whose casts PostgreSQL does not show, as in `IN`.
    pub(super) fn comparison(&self, name: &str, left: Expr, right: Expr) -> Result<Expr> {
        self.comparison_among(schema_of, name, left, right)
    }

    fn comparison_among(
        &self,
        schema: impl Fn(&Type) -> Option<&str>,
        name: &str,
        left: Expr,
        right: Expr,
    ) -> Result<Expr> {
        let types = [left.ty().clone(), right.ty().clone()];
        let names = types.iter().filter_map(schema).map(|schema| format!("{schema}.{name}"));
        let names = names.chain([name.to_owned()]).unique().collect_vec();
        let candidates = names.iter().flat_map(|name| self.dictionary.operators_named(name));
        let as_types = |types: &[Type]| {
            let operands = || vec![self.coerce(&left, &types[0]), self.coerce(&right, &types[1])];
            names.iter().find_map(|name| self.operator(name, operands()).ok())
        };
        match as_types(&types).or_else(|| as_types(&self.dictionary.closest(candidates, &types)?)) {
            Some(comparison) => Ok(comparison),
            None => unsupported(format!("comparing {} with {}", left.ty().name(), right.ty().name())),
        }
    }
}
