//! `VALUES`, `UNION`, `INTERSECT`, `EXCEPT` and CTEs.

use itertools::Itertools;
use sqlparser::ast;

use super::{Binder, Bound, unsupported};
use crate::error::Result;
use crate::plan::*;
use crate::types::{Kind, Type};

fn keeps_duplicates(quantifier: &ast::SetQuantifier) -> bool {
    *quantifier == ast::SetQuantifier::All
}

impl Binder<'_> {
    pub(super) fn set_expr(&mut self, body: &ast::SetExpr) -> Result<Bound> {
        match body {
            ast::SetExpr::Select(select) => self.nested(|binder| binder.select(select, &[])),
            ast::SetExpr::Query(query) => self.query(query),
            ast::SetExpr::Values(values) => self.nested(|binder| binder.values(values)),
            ast::SetExpr::SetOperation { op: ast::SetOperator::Union, set_quantifier, .. } => {
                self.union(body, set_quantifier)
            }
            ast::SetExpr::SetOperation { left, op, set_quantifier, right } => {
                let sides = vec![self.set_expr(left)?, self.set_expr(right)?];
                self.compare_sides(sides, *op == ast::SetOperator::Intersect, keeps_duplicates(set_quantifier))
            }
            _ => unsupported("a data-modifying statement"),
        }
    }

    fn values(&mut self, values: &ast::Values) -> Result<Bound> {
        let mut rows: Vec<Vec<Expr>> = values.rows.iter().map(|row| self.exprs(&row.content)).try_collect()?;
        let mut columns = Vec::new();
        for at in 0..rows.first().map_or(0, Vec::len) {
            let ty = self.dictionary.common_type(rows.iter().map(|row| row[at].ty()))?;
            rows.iter_mut().for_each(|row| row[at] = row[at].clone().cast(&ty));
            columns.push(self.factory.named(&format!("column{}", at + 1), ty));
        }
        let subqueries = std::mem::take(&mut self.pending.subqueries);
        if subqueries.is_empty() && rows.iter().flatten().all(Expr::is_constant) {
            return Ok(Bound::unordered(Plan::leaf(Op::Values { columns: columns.clone(), rows }), columns));
        }
        // Rows that read other columns are picked by their number, which leaves `Values` with constants only.
        let number = self.factory.named("row", Type::int8());
        let numbers = (0..rows.len() as i64).map(|at| vec![Expr::integer(at)]).collect();
        let pick = |(at, column): (usize, &Column)| {
            let branches =
                rows.iter().zip(0..).map(|(row, n)| (number.expr().compare("=", Expr::integer(n)), row[at].clone()));
            (column.clone(), Expr::case(branches, Expr::null(column.ty.clone())))
        };
        let items = columns.iter().enumerate().map(pick).chain([number.passed()]).collect();
        let order = vec![SortKey::ascending(&number)];
        let plan = super::scope::attach(Plan::leaf(Op::Values { columns: vec![number], rows: numbers }), subqueries);
        Ok(Bound { plan: plan.project(items), columns, order })
    }

    /// One arm's rows as the given types.
    fn arm(&self, bound: Bound, columns: &[Column]) -> (Plan, Vec<Column>) {
        let values = bound.columns.iter().zip(columns).map(|(own, common)| own.expr().cast(&common.ty));
        bound.plan.computing(values, &self.factory)
    }

    fn concatenate(&self, arms: Vec<Bound>) -> Result<Bound> {
        let common = |(at, first): (usize, &Column)| {
            Ok(self
                .factory
                .named(&first.name, self.dictionary.common_type(arms.iter().map(|arm| &arm.columns[at].ty))?))
        };
        if arms.iter().any(|arm| arm.columns.len() != arms[0].columns.len() || arm.columns.is_empty()) {
            return unsupported("a set operation without columns");
        }
        let columns: Vec<_> = arms[0].columns.iter().enumerate().map(common).collect::<Result<_>>()?;
        let arms = arms.into_iter().map(|arm| self.arm(arm, &columns)).collect();
        Ok(Bound::unordered(Plan::union(columns.clone(), arms), columns))
    }

    fn union(&mut self, mut body: &ast::SetExpr, quantifier: &ast::SetQuantifier) -> Result<Bound> {
        let mut arms = Vec::new();
        while let ast::SetExpr::SetOperation { left, op: ast::SetOperator::Union, set_quantifier, right } = body
            && set_quantifier == quantifier
        {
            arms.push(&**right);
            body = left;
        }
        let mut bound_arms = vec![self.set_expr(body)?];
        for arm in arms.into_iter().rev() {
            // Types are settled pair by pair, and a value may lose digits or blanks on its way to the last of them.
            let rounds = |column: &Column| matches!(column.ty.kind(), Kind::Float4 | Kind::Char);
            let differs = |(first, last): (&Column, &Column)| !first.ty.is(&last.ty) && (rounds(first) || rounds(last));
            if let [first, .., last] = &bound_arms[..]
                && first.columns.iter().zip(&last.columns).any(differs)
            {
                bound_arms = vec![self.concatenate(bound_arms)?];
            }
            bound_arms.push(self.set_expr(arm)?);
        }
        let mut bound = self.concatenate(bound_arms)?;
        if !keeps_duplicates(quantifier) {
            bound.plan = bound.plan.aggregate(bound.columns.iter().map(Column::passed).collect(), Vec::new());
        }
        Ok(bound)
    }

    /// `INTERSECT` and `EXCEPT` count how often each row occurs on either side.
    fn compare_sides(&self, mut sides: Vec<Bound>, intersect: bool, all: bool) -> Result<Bound> {
        for (side, is_left) in sides.iter_mut().zip([true, false]) {
            let tag = self.factory.named("is_left", Type::bool());
            side.plan = std::mem::take(&mut side.plan).extend(vec![(tag.clone(), Expr::boolean(is_left))]);
            side.columns.push(tag);
        }
        let Bound { plan, mut columns, .. } = self.concatenate(sides)?;
        let is_left = columns.split_off(columns.len() - 1)[0].expr();
        let count = |name, side| {
            (self.factory.named(name, Type::int8()), AggregateCall::count(Vec::new()).filtered(Some(side)))
        };
        let counts = vec![count("in_left", is_left.clone()), count("in_right", is_left.negated())];
        let (left, right) = (counts[0].0.expr(), counts[1].0.expr());
        let plan = plan.aggregate(columns.iter().map(Column::passed).collect(), counts);

        let positive = |count: Expr| count.compare(">", Expr::integer(0));
        let plan = match (all, intersect) {
            (false, true) => plan.filter(vec![positive(left), positive(right)]),
            (false, false) => plan.filter(vec![positive(right).negated()]),
            (true, _) => {
                let smaller = Expr::case([(left.clone().compare("<", right.clone()), left.clone())], right.clone());
                let copies = if intersect { smaller } else { left.arithmetic("-", right) };
                let calls = vec![Expr::function("generate_series", vec![Expr::integer(1), copies], Type::int8())];
                let columns = vec![self.factory.named("copy", Type::int8())];
                plan.then(Op::Expand(Expand { calls, columns, style: ExpandStyle::SelectList, outer: None }))
            }
        };
        Ok(Bound::unordered(plan, columns))
    }

    pub(super) fn define_cte(&mut self, cte: &ast::Cte, may_recurse: bool) -> Result<()> {
        let name = &cte.alias.name.value;
        let names_itself = |relation: &ast::ObjectName| match super::spelled(relation) == *name {
            true => std::ops::ControlFlow::Break(()),
            false => std::ops::ControlFlow::Continue(()),
        };
        let recurses = may_recurse && ast::visit_relations(&cte.query, names_itself).is_break();
        let mut bound = if recurses { self.nested(|binder| binder.recursive(cte))? } else { self.query(&cte.query)? };
        rename(&mut bound.columns, &cte.alias);
        let volatile = bound.plan.contains(&Op::is_volatile);
        if !bound.plan.stands_alone() {
            if volatile {
                return unsupported("a correlated CTE with a volatile function");
            }
        } else if volatile || cte.materialized != Some(ast::CteAsMaterialized::NotMaterialized) {
            bound = self.share(bound, volatile || cte.materialized.is_some());
        }
        self.environment.ctes.push((name.clone(), bound));
        Ok(())
    }

    fn recursive(&mut self, cte: &ast::Cte) -> Result<Bound> {
        let ast::SetExpr::SetOperation { left, set_quantifier, right, .. } = &*cte.query.body else {
            return unsupported("this form of recursive CTE");
        };
        if let Some(with) = &cte.query.with {
            with.cte_tables.iter().try_for_each(|inner| self.define_cte(inner, with.recursive))?;
        }
        let start = self.set_expr(left)?;
        let fresh = || start.columns.iter().map(|column| self.factory.like(column)).collect_vec();
        let (columns, mut previous) = (fresh(), fresh());
        rename(&mut previous, &cte.alias);
        let id = columns.first().map_or(0, |column| column.id);
        let work_table = Plan::leaf(Op::WorkTable { id, columns: previous.clone() });
        self.environment.ctes.push((cte.alias.name.value.clone(), Bound::unordered(work_table, previous)));
        let step = self.set_expr(right);
        self.environment.ctes.pop();

        let step = step?;
        // The name has meant an inner CTE.
        if !step.plan.contains(&|op| matches!(op, Op::WorkTable { id: own, .. } if *own == id)) {
            return self.query(&cte.query);
        }
        let (inputs, arms) = [start, step].into_iter().map(|arm| self.arm(arm, &columns)).unzip();
        let op = Op::Recursive { id, columns: columns.clone(), arms, distinct: !keeps_duplicates(set_quantifier) };
        Ok(Bound::unordered(Plan { op, inputs }, columns))
    }
}

fn rename(columns: &mut [Column], alias: &ast::TableAlias) {
    for (column, alias) in columns.iter_mut().zip(&alias.columns) {
        column.name = alias.name.value.as_str().into();
    }
}
