//! One `SELECT`, from `FROM` to `DISTINCT`.

use itertools::Itertools;
use sqlparser::ast;

use super::scope::attach;
use super::{Binder, Bound, sort_key, unnested, unsupported};
use crate::error::Result;
use crate::plan::*;
use crate::types::Type;

fn item_name(expr: &ast::Expr) -> &str {
    match expr {
        ast::Expr::Identifier(name) => &name.value,
        ast::Expr::CompoundIdentifier(names) => names.last().map_or("", |name| &name.value),
        _ => "\"?column?\"",
    }
}

type Items = Vec<(Column, Expr)>;

/// The expressions that a query computes, and the syntax that each came from.
#[derive(Default)]
struct Targets<'q> {
    syntax: Vec<&'q ast::Expr>,
    items: Items,
}

impl Binder<'_> {
    pub(super) fn select(&mut self, select: &ast::Select, order: &[ast::OrderByExpr]) -> Result<Bound> {
        let from = self.relations(&select.from)?;
        self.pending.rows = from.plan.ids();
        self.pending.named_windows = select.named_window.clone();
        self.pending.input_order = from.order;
        self.environment.scopes.push(from.columns);
        let bound = self.select_from(from.plan, select, order);
        self.environment.scopes.pop();
        bound
    }

    fn select_from(&mut self, mut plan: Plan, select: &ast::Select, order_by: &[ast::OrderByExpr]) -> Result<Bound> {
        if let Some(condition) = &select.selection {
            plan = self.restrict(plan, condition)?;
        }
        let grouping = self.grouping(&select.group_by)?;
        plan = attach(plan, std::mem::take(&mut self.pending.subqueries));
        plan = self.expand(plan, None);

        let mut having = select.having.as_ref().map(|condition| self.expr(condition)).transpose()?;
        let having_subqueries = self.pending.subqueries.len();
        let (mut targets, mut columns) = (Targets::default(), Vec::new());
        for item in &select.projection {
            let (expr, name) = match item {
                ast::SelectItem::UnnamedExpr(expr) => (expr, item_name(expr)),
                ast::SelectItem::ExprWithAlias { expr, alias } => (expr, alias.value.as_str()),
                _ => return unsupported("this select list"),
            };
            columns.push(self.add_target(&mut targets, expr, name)?);
        }
        let mut order: Vec<_> =
            order_by.iter().map(|item| sort_key(self.target(&mut targets, &item.expr)?.expr(), item)).try_collect()?;
        let distinct_on = match &select.distinct {
            Some(ast::Distinct::On(keys)) => {
                Some(keys.iter().map(|key| Ok(self.target(&mut targets, key)?.expr())).collect::<Result<_>>()?)
            }
            _ => None,
        };

        let grouped = grouping.is_some() || having.is_some() || !self.pending.aggregates.is_empty();
        let distinct = matches!(select.distinct, Some(ast::Distinct::Distinct));
        let mut items = targets.items;
        if grouped {
            let above = items.iter_mut().map(|(_, expr)| expr).chain(&mut having).collect();
            plan = self.aggregate(plan, grouping.unwrap_or_default(), above)?;
        } else if order.is_empty()
            && !distinct
            && self.pending.windows.iter().all(|it| it.over.order == self.pending.input_order)
        {
            order = self.inherited_order(&mut items);
        }
        let subqueries = self.pending.subqueries.split_off(having_subqueries);
        plan = attach(plan, std::mem::take(&mut self.pending.subqueries));
        plan = self.windows(plan.filter(having.map(Expr::into_conjuncts).unwrap_or_default()), subqueries)?;
        if distinct_on.is_some() && !self.pending.expansions.is_empty() {
            return unsupported("a set-returning function beside DISTINCT ON");
        }
        let keeps_order = !distinct && (!order.is_empty() || select.from.is_empty());
        plan = self.expand(plan, keeps_order.then_some((&mut order, &mut items))).project(items);

        if distinct {
            plan = plan.aggregate(columns.iter().map(Column::passed).collect(), Vec::new());
        } else if let Some(partition) = distinct_on {
            let number = self.factory.named("row_number", Type::int8());
            let call = AggregateCall::new("row_number", Vec::new(), Type::int8());
            let over = WindowFrame { partition, order: order.clone(), extent: String::new() };
            plan = plan.then(Op::Window(Window { over, calls: vec![(number.clone(), call)] }));
            plan = plan.filter(vec![number.expr().compare("<=", Expr::integer(1))]);
        }
        Ok(Bound { plan, columns, order })
    }

    fn add_target<'q>(&mut self, targets: &mut Targets<'q>, syntax: &'q ast::Expr, name: &str) -> Result<Column> {
        let mut value = self.expr(syntax)?;
        if value.ty().is(&Type::unknown()) {
            value = value.cast(&self.dictionary.ty(Type::text().oid())?);
        }
        let column = self.factory.named(name, value.ty().clone());
        targets.syntax.push(unnested(syntax));
        targets.items.push((column.clone(), value));
        Ok(column)
    }

    /// The column for an expression, which is evaluated only once if the select list has it too.
    fn target<'q>(&mut self, targets: &mut Targets<'q>, syntax: &'q ast::Expr) -> Result<Column> {
        match targets.syntax.iter().position(|known| *known == unnested(syntax)) {
            Some(at) => Ok(targets.items[at].0.clone()),
            None => self.add_target(targets, syntax, item_name(syntax)),
        }
    }

    fn inherited_order(&mut self, items: &mut Items) -> Vec<SortKey> {
        let mut order = self.pending.input_order.clone();
        for key in &mut order {
            let column = self.factory.named("position", key.expr.ty().clone());
            items.push((column.clone(), std::mem::replace(&mut key.expr, column.expr())));
        }
        order
    }

    /// Adds the windows, after the subqueries that they read and before those that read them.
    fn windows(&mut self, mut plan: Plan, subqueries: Vec<Plan>) -> Result<Plan> {
        let windows = std::mem::take(&mut self.pending.windows);
        let expanded = ids_of(self.pending.expansions.iter().flatten().map(|(column, _)| column));
        let (mut not_yet, mut late) = (ids_of(windows.iter().flat_map(|it| &it.calls).map(|(it, _)| it)), Vec::new());
        for subquery in subqueries {
            if subquery.uses_any(&expanded) {
                return unsupported("a set-returning function compared with a subquery");
            } else if subquery.uses_any(&not_yet) {
                not_yet.extend(subquery.ids());
                late.push(subquery);
            } else {
                plan = attach(plan, vec![subquery]);
            }
        }
        // Those with the same keys have to see peers in one order, so no other may sort the rows between them.
        let keys = windows.iter().map(|it| (it.over.partition.clone(), it.over.order.clone())).collect_vec();
        let first_alike =
            |window: &Window| keys.iter().position(|it| it.0 == window.over.partition && it.1 == window.over.order);
        for mut window in windows.into_iter().sorted_by_key(first_alike) {
            // Rows are repartitioned by a window's keys, so those have to be columns.
            let (with_keys, keys) = plan.computing(window.over.partition, &self.factory);
            window.over.partition = keys.iter().map(Column::expr).collect();
            plan = with_keys.then(Op::Window(window));
        }
        Ok(attach(plan, late))
    }

    /// Adds the set-returning calls. Given an order and the select list, it extends them so that the results
    /// for one row stay in their order, as they do when PostgreSQL sorts before it expands.
    fn expand(&mut self, mut plan: Plan, mut sorted: Option<(&mut Vec<SortKey>, &mut Items)>) -> Plan {
        for level in std::mem::take(&mut self.pending.expansions) {
            let (mut columns, calls): (Vec<_>, Vec<_>) = level.into_iter().unzip();
            let mut style = ExpandStyle::SelectList;
            if let Some((order, items)) = &mut sorted
                && calls.iter().all(|call| self.is_scalar_type(call.ty()))
            {
                let [position, shown] = ["ordinality"; 2].map(|name| self.factory.named(name, Type::int8()));
                order.push(SortKey::ascending(&shown));
                items.push((shown, position.expr()));
                columns.push(position);
                style = ExpandStyle::From { ordinality: true, definitions: None };
            }
            plan = plan.then(Op::Expand(Expand { calls, columns, style, outer: None }));
        }
        plan
    }

    pub(super) fn is_scalar_type(&self, ty: &Type) -> bool {
        self.dictionary.entry(ty.oid()).is_ok_and(|entry| !matches!(entry.category, b'C' | b'P'))
    }
}
