//! What PostgreSQL derives without showing it: collations, and the casts in some comparisons.

use std::sync::Arc;

use itertools::Itertools;

use super::results::APART;
use super::{Binder, unsupported};
use crate::error::Result;
use crate::plan::*;
use crate::types::{Collation, Type};

const COLLATE: &str = " COLLATE ";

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

    /// A comparison whose casts PostgreSQL does not show, as in `IN`, `USING` and `CASE x WHEN`.
    pub(super) fn comparison(&self, name: &str, left: Expr, right: Expr) -> Result<Expr> {
        let types = [left.ty().clone(), right.ty().clone()];
        // An extension's operators are in the schema of its types.
        let schemas = types.iter().filter_map(|ty| ty.name().split_once('.'));
        let names =
            schemas.map(|(schema, _)| format!("{schema}.{name}")).chain([name.to_owned()]).unique().collect_vec();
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
