//! Views, policies and SQL functions, which are replaced by their bodies so that filters pass through them.

use itertools::Itertools;

use super::call::ResolvedCall;
use super::scope::{Environment, ScopeColumn};
use super::{Binder, Bound, unsupported};
use crate::catalog::dictionary::RoutineKind;
use crate::catalog::policy::CLIENT;
use crate::catalog::{Table, View};
use crate::error::Result;
use crate::plan::*;

use crate::types::Type;

/// Deep enough for any view; it stops functions that call themselves.
const MAX_INLINING: usize = 64;

impl Binder<'_> {
    fn body(&mut self, definition: &str, environment: Environment) -> Result<Bound> {
        if self.inlining >= MAX_INLINING {
            return unsupported("a recursive function");
        }
        let outer = std::mem::replace(&mut self.environment, environment);
        self.inlining += 1;
        let bound = self.text(definition);
        self.inlining -= 1;
        self.environment = outer;
        bound
    }

    fn body_as(&mut self, role: &str, definition: &str, environment: Environment) -> Result<Bound> {
        let outer = std::mem::replace(&mut self.role, role.to_owned());
        let bound = self.body(definition, environment);
        self.role = outer;
        bound
    }

    /// The rows of a table that pass its policy, behind a fence.
    pub(super) fn permitted_rows(&mut self, table: &Table, condition: &str) -> Result<Bound> {
        let columns = table.columns.iter().map(|column| &column.sql_name).join(", ");
        self.is_under_policy = true;
        let rows =
            self.body(&format!("SELECT {columns} FROM {} WHERE {condition}", table.sql_name), Environment::default());
        let mut rows = rows?;
        rows.columns
            .iter_mut()
            .zip(&table.columns)
            .for_each(|(own, column)| own.name = column.sql_name.as_str().into());
        Ok(self.behind_barrier(rows))
    }

    pub(super) fn view(&mut self, view: &View, table: &Table) -> Result<Bound> {
        let mut bound = self.body_as(view.role(), &view.definition, Environment::default())?;
        for (column, declared) in bound.columns.iter_mut().zip(&table.columns) {
            column.name = declared.sql_name.as_str().into();
        }
        Ok(if view.security_barrier { self.behind_barrier(bound) } else { bound })
    }

    fn function_body(&mut self, call: &ResolvedCall) -> Result<Option<Bound>> {
        let Some(body) = self.sources.functions.get(&call.resolved.routine.oid) else { return Ok(None) };
        let by_position = call.labels.iter().all(String::is_empty) && call.resolved.routine.variadic == 0;
        if !by_position || call.args.len() != body.parameters.len() || !call.args.iter().all(Expr::is_copyable) {
            return Ok(None);
        }
        let function = call.name.rsplit('.').next();
        let named =
            body.parameters.iter().zip(&call.args).map(|(name, value)| ScopeColumn::new(function, name, value.clone()));
        let environment =
            Environment { scopes: vec![named.collect()], ctes: Vec::new(), parameters: call.args.clone() };
        self.body_as(CLIENT, &body.definition, environment).map(Some)
    }

    /// What a strict function needs of its arguments in order to run.
    fn preconditions(&self, call: &ResolvedCall) -> Vec<Expr> {
        let is_given = |arg: &Expr| match self.is_scalar_type(arg.ty()) {
            true => arg.clone().test_not_null(),
            // `IS NOT NULL` would look at the fields.
            false => {
                let nulls =
                    Expr::call(Function::Named("num_nulls".into()), vec![arg.clone()], Type::int4(), Traits::LAX);
                nulls.compare("=", Expr::integer(0))
            }
        };
        call.args.iter().filter(|_| call.resolved.routine.strict).map(is_given).collect()
    }

    pub(super) fn scalar_function(&mut self, call: &ResolvedCall) -> Result<Option<Expr>> {
        let (result, routine) = (&call.resolved.result, call.resolved.routine);
        if routine.kind != RoutineKind::Scalar || !self.is_scalar_type(result) {
            return Ok(None);
        }
        let Some(mut bound) = self.function_body(call)? else { return Ok(None) };
        let value = match (&bound.plan.op, &bound.plan.inputs[..]) {
            (Op::Project(items), [Plan { op: Op::Values { columns, .. }, .. }]) if columns.is_empty() => {
                items[0].1.clone()
            }
            // As a subquery it would run once for each distinct argument, and not for each row.
            _ if bound.plan.contains(&Op::is_volatile) => return Ok(None),
            _ => {
                if !bound.plan.is_one_row() {
                    let first = Sort { keys: bound.order.clone(), limit: Some(Expr::integer(1)), ..Default::default() };
                    bound.plan = bound.plan.then(Op::Sort(first));
                }
                self.only_row(bound).remove(0)
            }
        };
        let (value, conditions) = (value.cast(result), self.preconditions(call));
        Ok(Some(if conditions.is_empty() { value } else { value.only_if(Expr::all(conditions)) }))
    }

    pub(super) fn table_function(&mut self, call: &ResolvedCall, outputs: &[(String, Type)]) -> Result<Option<Bound>> {
        if call.resolved.routine.kind != RoutineKind::SetReturning {
            return Ok(None);
        }
        let body = self.function_body(call)?;
        let Some(bound) = body.filter(|body| body.columns.len() == outputs.len()) else { return Ok(None) };
        let values = bound.columns.iter().zip(outputs).map(|(column, (_, ty))| column.expr().cast(ty));
        let (plan, mut columns) = bound.plan.filter(self.preconditions(call)).computing(values, &self.factory);
        for (column, (name, _)) in columns.iter_mut().zip(outputs) {
            column.name = name.as_str().into();
        }
        Ok(Some(Bound { plan, columns, order: bound.order }))
    }
}
