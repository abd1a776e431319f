//! Views, policies and SQL functions, which are replaced by their bodies so that filters pass through them.

use itertools::Itertools;

use super::call::ResolvedCall;
use super::results::as_result;
use super::scope::{Environment, ScopeColumn};
use super::{Binder, Bound, unsupported};
use crate::catalog::dictionary::{Field, RoutineKind};
use crate::catalog::policy::CLIENT;
use crate::catalog::{Table, View};
use crate::error::Result;
use crate::plan::*;

use crate::types::Type;

/// Deep enough for any view; it stops functions that call themselves.
const MAX_INLINING: usize = 64;

/// The first value of a query without `FROM`.
fn only_expression(plan: &Plan) -> Option<Expr> {
    match (&plan.op, &plan.inputs[..]) {
        (Op::Project(items), [Plan { op: Op::Values { columns, .. }, .. }]) if columns.is_empty() => {
            Some(items.first()?.1.clone())
        }
        _ => None,
    }
}

impl Binder<'_> {
    fn body(&mut self, definition: &str, environment: Environment, view: Option<&View>) -> Result<Bound> {
        if self.inlining >= MAX_INLINING {
            return unsupported("a recursive function");
        }
        let outer = std::mem::replace(&mut self.environment, environment);
        let equalities = std::mem::replace(&mut self.equalities, view.map(|it| it.equalities.clone()));
        self.inlining += 1;
        let bound = self.text(definition);
        self.inlining -= 1;
        (self.environment, self.equalities) = (outer, equalities);
        bound
    }

    /// That of a view, or else of a function.
    fn body_of(&mut self, view: Option<&View>, definition: &str, environment: Environment) -> Result<Bound> {
        let outer = std::mem::replace(&mut self.role, view.map_or(CLIENT, View::role).to_owned());
        let bound = self.body(definition, environment, view);
        self.role = outer;
        bound
    }

    /// The rows of a table that pass its policy, behind a fence.
    pub(super) fn permitted_rows(&mut self, table: &Table, condition: &str) -> Result<Bound> {
        let columns = table.columns.iter().map(|column| &column.sql_name).join(", ");
        self.is_under_policy = true;
        let rows = self.body(
            &format!("SELECT {columns} FROM {} WHERE {condition}", table.sql_name),
            Environment::default(),
            None,
        );
        let mut rows = rows?;
        rows.columns
            .iter_mut()
            .zip(&table.columns)
            .for_each(|(own, column)| own.name = column.sql_name.as_str().into());
        Ok(self.behind_barrier(rows))
    }

    pub(super) fn view(&mut self, view: &View, table: &Table) -> Result<Bound> {
        let mut bound = self.body_of(Some(view), &view.definition, Environment::default())?;
        for (column, declared) in bound.columns.iter_mut().zip(&table.columns) {
            column.name = declared.sql_name.as_str().into();
        }
        Ok(if view.security_barrier { self.behind_barrier(bound) } else { bound })
    }

    /// A call's argument for each parameter, in their order. None if the body cannot take its place.
    fn arguments(&mut self, call: &ResolvedCall) -> Result<Option<Vec<Expr>>> {
        let routine = call.resolved.routine;
        let Some(body) = self.sources.functions.get(&routine.oid) else { return Ok(None) };
        let is_named = |at: &usize| call.labels[*at].contains("=>");
        let is_spread = routine.variadic != 0 && !call.labels.iter().any(|label| label.contains("VARIADIC"));
        if is_spread && call.args.len() >= body.parameters.len() {
            return Ok(None);
        }
        let mut args = Vec::new();
        for (at, (parameter, oid)) in body.parameters.iter().zip(&routine.parameters).enumerate() {
            let named = call.labels.iter().position(|label| label.strip_suffix(" => ") == Some(&parameter.name));
            let given = named.or(Some(at).filter(|at| *at < call.args.len() && !is_named(at)));
            let value = match (given, &parameter.default) {
                (Some(given), _) => Some(call.args[given].clone()),
                (None, Some(default)) => {
                    let bound = self.body_of(None, &format!("SELECT {default}"), Environment::default())?;
                    only_expression(&bound.plan).zip(self.dictionary.ty(*oid).ok()).map(|(value, ty)| value.cast(&ty))
                }
                (None, None) => None,
            };
            let Some(value) = value.filter(Expr::is_copyable) else { return Ok(None) };
            args.push(value);
        }
        Ok(Some(args))
    }

    /// With what a strict function needs of its arguments.
    fn function_body(&mut self, call: &ResolvedCall) -> Result<Option<(Bound, Vec<Expr>)>> {
        let Some(args) = self.arguments(call)? else { return Ok(None) };
        let (routine, sources) = (call.resolved.routine, self.sources);
        let body = &sources.functions[&routine.oid];
        if !self.inlined.contains(&routine.oid) {
            self.inlined.push(routine.oid);
        }
        let named = body.parameters.iter().zip(&args);
        let named = named.map(|(it, value)| ScopeColumn::new(Some(&body.qualifier), &it.name, value.clone())).collect();
        let conditions = if routine.strict { self.preconditions(&args) } else { Vec::new() };
        let environment = Environment { scopes: vec![named], ctes: Vec::new(), parameters: args };
        Ok(Some((self.body_of(None, &body.definition, environment)?, conditions)))
    }

    /// What a strict function needs of its arguments in order to run.
    fn preconditions(&self, args: &[Expr]) -> Vec<Expr> {
        let is_given = |arg: &Expr| match self.is_scalar_type(arg.ty()) {
            true => arg.clone().test_not_null(),
            // `IS NOT NULL` would look at the fields.
            false => {
                let nulls =
                    Expr::call(Function::Named("num_nulls".into()), vec![arg.clone()], Type::int4(), Traits::LAX);
                nulls.compare("=", Expr::integer(0))
            }
        };
        args.iter().map(is_given).collect()
    }

    pub(super) fn scalar_function(&mut self, call: &ResolvedCall) -> Result<Option<Expr>> {
        let (result, routine) = (&call.resolved.result, call.resolved.routine);
        if routine.kind != RoutineKind::Scalar || !self.is_scalar_type(result) {
            return Ok(None);
        }
        let Some((mut bound, conditions)) = self.function_body(call)? else { return Ok(None) };
        let value = match only_expression(&bound.plan) {
            Some(value) => value,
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
        let value = as_result(value, &self.collate_like(result.clone(), &call.args));
        Ok(Some(if conditions.is_empty() { value } else { value.only_if(Expr::all(conditions)) }))
    }

    pub(super) fn table_function(&mut self, call: &ResolvedCall, outputs: &[(Field, Type)]) -> Result<Option<Bound>> {
        if call.resolved.routine.kind != RoutineKind::SetReturning {
            return Ok(None);
        }
        let body = self.function_body(call)?;
        let Some((bound, conditions)) = body.filter(|(body, _)| body.columns.len() == outputs.len()) else {
            return Ok(None);
        };
        // It has to run for each row, also if it does not look at its arguments.
        let ignores_rows = bound.plan.outer_columns().is_empty() && !call.args.iter().all(Expr::is_constant);
        let fields =
            bound.columns.iter().zip(outputs).map(|(it, (field, ty))| self.as_field(&bound.plan, it, field, ty));
        let values = fields.collect::<Result<Option<Vec<_>>>>()?;
        let Some(values) = values.filter(|_| !(ignores_rows && bound.plan.contains(&Op::is_volatile))) else {
            return Ok(None);
        };
        let (plan, mut columns) = bound.plan.filter(conditions).computing(values, &self.factory);
        for (column, (field, _)) in columns.iter_mut().zip(outputs) {
            column.name = field.name.as_str().into();
        }
        Ok(Some(Bound { plan, columns, order: bound.order }))
    }
}
