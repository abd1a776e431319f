//! Calls of functions, aggregates and window functions.

use itertools::Itertools;
use sqlparser::ast;

use super::coercion::in_one_collation;
use super::expr::{is_missing_operand, listed, operator_name};
use super::scope::Pending;
use super::{Binder, argument_exprs, sort_key, spelled, unsupported};
use crate::catalog::dictionary::{RoutineKind, Volatility};
use crate::catalog::resolve::Resolved;
use crate::error::Result;
use crate::plan::*;
use crate::sql::lexer::{TokenKind, lex};
use crate::types::{Kind, Type};

/// Aggregates whose result shows the order of their input.
const ORDER_SENSITIVE: [&str; 7] =
    ["array_agg", "string_agg", "json_agg", "jsonb_agg", "json_object_agg", "jsonb_object_agg", "xmlagg"];

pub(super) struct ResolvedCall<'a> {
    pub name: String,
    pub args: Vec<Expr>,
    /// What stands before each argument: nothing, its name or `VARIADIC`.
    pub labels: Vec<String>,
    pub resolved: Resolved<'a>,
}

fn types_of<'e>(args: impl IntoIterator<Item = &'e Expr>) -> Vec<Type> {
    args.into_iter().map(|arg| arg.ty().clone()).collect()
}

impl<'a> Binder<'a> {
    pub(super) fn function(&mut self, function: &ast::Function) -> Result<Expr> {
        let name = spelled(&function.name);
        let list = if let ast::FunctionArguments::List(list) = &function.args { Some(list) } else { None };
        let arguments = list.map_or(&[][..], |list| &list.args);
        if name.starts_with(|first: char| first == '%' || first.is_ascii_uppercase()) {
            return self.special_form(&name, &argument_exprs(arguments));
        }
        let aggregates = |kind| matches!(kind, RoutineKind::Aggregate | RoutineKind::Window);
        let kinds = self.dictionary.functions_named(&name).map(|routine| aggregates(routine.kind)).collect_vec();
        if let Some(list) = list.filter(|_| function.over.is_some() || !kinds.contains(&false)) {
            return self.aggregate_or_window(&name, function, list);
        } else if kinds.contains(&true) {
            return unsupported(format!("{name}, which names both a function and an aggregate,"));
        }
        let call = self.resolve_call(&name, arguments)?;
        if let ("age", [moment]) = (name.as_str(), &call.args[..])
            && matches!(moment.ty().kind(), Kind::Timestamp | Kind::TimestampTz)
        {
            // Today is the session's, and not that of a worker's own transaction.
            return self
                .builtin("age", vec![self.session_value("CURRENT_DATE", &[])?.cast(moment.ty()), moment.clone()]);
        }
        if let Some(inlined) = self.scalar_function(&call)? {
            return Ok(inlined);
        }
        let returns_set = call.resolved.routine.kind == RoutineKind::SetReturning;
        let expr = self.call_expr(call);
        Ok(if returns_set { self.expansion(&name, expr) } else { expr })
    }

    pub(super) fn resolve_call(&mut self, name: &str, arguments: &[ast::FunctionArg]) -> Result<ResolvedCall<'a>> {
        let (mut labels, mut args) = (Vec::new(), Vec::new());
        for argument in argument_exprs(arguments) {
            let (label, value) = match argument {
                ast::Expr::BinaryOp { left, op, right } => match (&**left, operator_name(op).as_str()) {
                    (_, "VARIADIC") if is_missing_operand(left) => ("VARIADIC ".to_owned(), &**right),
                    (ast::Expr::Identifier(parameter), "=>") => (format!("{} => ", parameter.value), &**right),
                    _ => (String::new(), argument),
                },
                _ => (String::new(), argument),
            };
            labels.push(label);
            args.push(self.expr(value)?);
        }
        let resolved = match self.dictionary.functions_named(name).exactly_one() {
            // Named arguments come in any order, so their types cannot choose between functions.
            Ok(only) if labels.iter().any(|label| label.contains("=>")) => self.dictionary.function(
                name,
                &only.parameters.iter().map(|oid| self.dictionary.ty(*oid)).collect::<Result<Vec<_>>>()?,
            )?,
            Err(_) if labels.iter().any(|label| label.contains("=>")) => {
                return unsupported(format!("{name} with named arguments"));
            }
            _ => self.resolve_with_casts(name, &mut args)?,
        };
        Ok(ResolvedCall { name: name.to_owned(), args, labels, resolved })
    }

    /// PostgreSQL does not show the casts in calls that have a syntax of their own, such as `SUBSTRING`.
    fn resolve_with_casts(&self, name: &str, args: &mut Vec<Expr>) -> Result<Resolved<'a>> {
        let types = types_of(&*args);
        self.dictionary.function(name, &types).or_else(|error| {
            let types = self.dictionary.closest(self.dictionary.functions_named(name), &types).ok_or(error)?;
            *args = args.iter().zip(&types).map(|(arg, ty)| self.coerce(arg, ty)).collect();
            self.dictionary.function(name, &types)
        })
    }

    pub(super) fn call_expr(&self, ResolvedCall { name, args, labels, resolved }: ResolvedCall) -> Expr {
        let args = in_one_collation(args);
        let (ty, mut traits) = (self.collate_like(resolved.result, &args), Traits::of(resolved.routine));
        // A variadic function is strict in the array of its last arguments, and not in each.
        traits.strict &= resolved.routine.variadic == 0;
        let fills_domain = name.contains("_populate_") && self.dictionary.holds_domain(ty.oid());
        traits.portable &=
            !fills_domain && !self.dictionary.may_use_custom_cast(&name, resolved.routine, &types_of(&args));
        let name = self.dictionary.unmistakable(&name, resolved.routine, &types_of(&args));
        if labels.iter().all(String::is_empty) {
            return Expr::call(Function::Named(name), args, ty, traits);
        }
        let lead = |at: usize| if at == 0 { format!("{name}(") } else { ", ".to_owned() };
        let pieces = labels.iter().enumerate().map(|(at, label)| lead(at) + label).chain([")".to_owned()]);
        Expr::call(Function::Syntax(pieces.collect()), args, ty, traits)
    }

    pub(super) fn builtin(&self, name: &str, mut args: Vec<Expr>) -> Result<Expr> {
        let resolved = self.resolve_with_casts(name, &mut args)?;
        Ok(self.call_expr(ResolvedCall { name: name.to_owned(), args, labels: Vec::new(), resolved }))
    }

    fn special_form(&mut self, name: &str, arguments: &[&ast::Expr]) -> Result<Expr> {
        if let ("%array", [ast::Expr::Subquery(query)]) = (name, arguments) {
            return self.array_of_rows(query);
        }
        let mut args: Vec<Expr> = Vec::new();
        for argument in arguments {
            let guards =
                args.iter().filter(|_| name == "COALESCE").map(|earlier| earlier.clone().test_null()).collect_vec();
            args.push(self.guarded(&guards, argument)?);
        }
        let common = || Ok::<_, crate::Error>(self.collate_like(self.dictionary.common_type(&types_of(&args))?, &args));
        Ok(match name {
            "COALESCE" => {
                let ty = common()?;
                Expr::call(Function::Coalesce, args.into_iter().map(|arg| arg.cast(&ty)).collect(), ty, Traits::LAX)
            }
            "GREATEST" | "LEAST" => listed(&format!("{name}("), args.clone(), ")", common()?),
            "NULLIF" if self.is_compared_off_path(&args[0]) => {
                let nothing = Expr::null(args[0].ty().clone());
                Expr::case([(self.repeated_equality(&args[0], &args[1])?, nothing)], args[0].clone())
            }
            "NULLIF" => listed("NULLIF(", args.clone(), ")", self.collate_like(args[0].ty().clone(), &args)),
            "%row" => listed("ROW(", args, ")", Type::record()),
            "%grouping" => {
                let column = self.factory.named("grouping", Type::int4());
                self.pending.groupings.push((column.clone(), args));
                column.expr()
            }
            _ => self.session_value(name, &args)?,
        })
    }

    /// `CURRENT_DATE` and its kind, which are folded to constants in the user's session.
    pub(super) fn session_value(&self, name: &str, precision: &[Expr]) -> Result<Expr> {
        let ty = match name {
            "CURRENT_DATE" => "date",
            "CURRENT_TIME" => "time with time zone",
            "CURRENT_TIMESTAMP" => "timestamp with time zone",
            "LOCALTIME" => "time without time zone",
            "LOCALTIMESTAMP" => "timestamp without time zone",
            "CURRENT_USER" | "CURRENT_ROLE" | "SESSION_USER" | "USER" | "CURRENT_CATALOG" | "CURRENT_SCHEMA" => "name",
            _ => return unsupported(name),
        };
        let sql = precision.iter().fold(name.to_owned(), |name, digits| format!("{name}({digits})"));
        let traits = Traits { volatility: Volatility::Stable, portable: false, ..Traits::LAX };
        Ok(Expr::call(Function::Syntax(vec![sql]), Vec::new(), self.dictionary.entry_named(ty)?.ty.clone(), traits))
    }

    /// The column of a set-returning call in the select list.
    fn expansion(&mut self, name: &str, call: Expr) -> Expr {
        let levels = &mut self.pending.expansions;
        let depth = levels
            .iter()
            .rposition(|level| call.uses_any(&ids_of(level.iter().map(|(it, _)| it))))
            .map_or(0, |it| it + 1);
        levels.resize(levels.len().max(depth + 1), Vec::new());
        let column = self.factory.named(name, call.ty().clone());
        levels[depth].push((column.clone(), call));
        column.expr()
    }

    fn sort_keys(&mut self, items: &[ast::OrderByExpr]) -> Result<Vec<SortKey>> {
        items.iter().map(|item| sort_key(self.expr(&item.expr)?, item)).collect()
    }

    fn aggregate_or_window(
        &mut self,
        name: &str,
        function: &ast::Function,
        list: &ast::FunctionArgumentList,
    ) -> Result<Expr> {
        // Arguments are evaluated for every row, whatever CASE the call stands in.
        let (guards, subqueries) = (std::mem::take(&mut self.pending.guards), self.pending.subqueries.len());
        let call = self.aggregate_call(name, function, list)?;
        let over = function.over.as_ref().map(|over| self.window_frame(name, over)).transpose()?;
        self.pending.guards = guards;
        let column = self.factory.named(name, call.ty.clone());
        let calls = match over {
            Some(over) => {
                let windows = &mut self.pending.windows;
                let at = windows.iter().position(|window| window.over == over).unwrap_or(windows.len());
                windows.extend((at == windows.len()).then(|| Window { over, calls: Vec::new() }));
                &mut windows[at].calls
            }
            None => {
                let own = self.pending.subqueries.split_off(subqueries);
                let owner = self.owner_of(&call, &own)?;
                owner.aggregated_subqueries.extend(own);
                &mut owner.aggregates
            }
        };
        if let Some((known, _)) = calls.iter().find(|(_, known)| *known == call && !call.exprs().any(Expr::is_volatile))
        {
            return Ok(known.expr());
        }
        calls.push((column.clone(), call));
        Ok(column.expr())
    }

    /// An aggregate belongs to the innermost query whose columns it reads, in its own `subqueries` too.
    fn owner_of(&mut self, call: &AggregateCall, subqueries: &[Plan]) -> Result<&mut Pending> {
        let mut read: ColumnSet = call.exprs().flat_map(Expr::columns).collect();
        read.extend(subqueries.iter().flat_map(Plan::outer_columns).map(|column| column.id));
        let is_read = |query: &Pending| !query.rows.is_disjoint(&read);
        // In a function's body, the caller's columns stand for parameters.
        let mut enclosing = self.enclosing.iter_mut().rev().take_while(|query| query.inlining == self.inlining);
        match enclosing.find(|query| is_read(query)).filter(|_| !is_read(&self.pending)) {
            None => Ok(&mut self.pending),
            Some(owner) if call.order.iter().all(|key| key.expr.uses_only(&owner.rows)) => Ok(owner),
            Some(_) => unsupported("this aggregate of an enclosing query's rows"),
        }
    }

    fn aggregate_call(
        &mut self,
        name: &str,
        function: &ast::Function,
        list: &ast::FunctionArgumentList,
    ) -> Result<AggregateCall> {
        let filter = function.filter.as_ref().map(|condition| self.expr(condition)).transpose()?;
        let args = self.exprs(argument_exprs(&list.args))?;
        let (within_group, distinct) = (!function.within_group.is_empty(), list.duplicate_treatment.is_some());
        let mut order = match list.clauses.first() {
            Some(ast::FunctionArgumentClause::OrderBy(items)) => self.sort_keys(items)?,
            _ => self.sort_keys(&function.within_group)?,
        };
        let inputs =
            args.iter().chain(order.iter().filter(|_| within_group).map(|key| &key.expr)).cloned().collect_vec();
        let resolved = self.dictionary.function(name, &types_of(&inputs))?;
        let reads_outer_only = inputs.iter().any(|input| !input.is_constant())
            && !inputs.iter().any(|input| input.uses_any(&self.pending.rows))
            && self.pending.subqueries.is_empty();
        if order.is_empty()
            && !distinct
            && function.over.is_none()
            && (ORDER_SENSITIVE.contains(&name) || name.contains('.'))
            && !reads_outer_only
        {
            order = self.pending.input_order.clone();
        }
        let (ty, mut traits) = (self.collate_like(resolved.result, &inputs), Traits::of(resolved.routine));
        traits.portable &= !self.dictionary.may_use_custom_cast(name, resolved.routine, &types_of(&inputs));
        let states = resolved.routine.states.as_ref().and_then(|states| {
            let (accumulate, ty) =
                (format!("shoal.state_{}", resolved.routine.oid), self.dictionary.ty(states.ty).ok()?);
            let (combine, finish, initial) = (states.combine.clone(), states.finish.clone(), states.initial.clone());
            let ty = self.collate_like(ty, &inputs);
            Some(Box::new(States { accumulate, ty, combine, finish, finish_extra: states.finish_extra, initial }))
        });
        // An application's database has nothing of Shoal's, which a name with a schema tells.
        let name = if MERGEABLE.contains(&name) {
            format!("shoal.{name}")
        } else {
            self.dictionary.unmistakable(name, resolved.routine, &types_of(&inputs))
        };
        Ok(AggregateCall { name, args, distinct, filter, order, within_group, ty, traits, states })
    }

    fn window_frame(&mut self, function: &str, over: &ast::WindowType) -> Result<WindowFrame> {
        let mut frame = match over {
            ast::WindowType::WindowSpec(spec) => self.window_spec(spec)?,
            ast::WindowType::NamedWindow(name) => self.named_window(name)?,
        };
        // Without keys, a window counts the rows of a sorted subquery in their order, although all are peers.
        let is_keyless = frame.partition.is_empty() && frame.order.is_empty() && self.pending.aggregates.is_empty();
        let counts_rows = frame.extent.starts_with("ROWS") && !frame.extent.contains("EXCLUDE");
        if is_keyless && (frame.extent.is_empty() || counts_rows) && !RANKS.contains(&function) {
            frame.order = self.pending.input_order.clone();
            if !counts_rows && !frame.order.is_empty() {
                frame.extent = "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING".into();
            }
        }
        Ok(frame)
    }

    fn named_window(&mut self, name: &ast::Ident) -> Result<WindowFrame> {
        match self.pending.named_windows.iter().find(|definition| definition.0 == *name).map(|it| it.1.clone()) {
            Some(ast::NamedWindowExpr::WindowSpec(spec)) => self.window_spec(&spec),
            _ => unsupported(format!("the window {name}")),
        }
    }

    fn window_spec(&mut self, spec: &ast::WindowSpec) -> Result<WindowFrame> {
        let mut frame = spec.window_name.as_ref().map(|name| self.named_window(name)).transpose()?.unwrap_or_default();
        frame.partition.extend(self.exprs(&spec.partition_by)?);
        frame.order.extend(self.sort_keys(&spec.order_by)?);
        if let Some(ast::WindowFrameBound::Preceding(Some(extent))) =
            spec.window_frame.as_ref().map(|it| &it.start_bound)
            && let ast::Expr::Identifier(extent) = &**extent
        {
            for token in lex(&extent.value, true) {
                let text = match token.kind {
                    TokenKind::Parameter => {
                        self.expr(&ast::Expr::value(ast::Value::Placeholder(token.text.into())))?.to_string()
                    }
                    _ if token.is_any(&["select", "."]) => return unsupported("a window frame that is not constant"),
                    _ => token.text.to_owned(),
                };
                frame.extent = format!("{} {text}", frame.extent).trim_start().to_owned();
            }
        }
        Ok(frame)
    }
}
