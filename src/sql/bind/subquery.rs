//! Subqueries in expressions. Each becomes a semi or anti join, or an aggregate that gives one row.

use itertools::Itertools;
use sqlparser::ast;

use super::expr::operator_name;
use super::scope::attach;
use super::{Binder, Bound, as_call, unnested, unsupported};
use crate::error::Result;
use crate::plan::*;
use crate::types::Type;

/// `left operator ANY (query)`, or `ALL`.
pub(super) struct Quantified<'q> {
    left: &'q ast::Expr,
    operator: String,
    all: bool,
    query: &'q ast::Query,
}

/// The query in a call of one of the parser's markers.
pub(super) fn marked_query<'q>(expr: &'q ast::Expr, marker: &str) -> Option<&'q ast::Query> {
    match as_call(expr)? {
        (name, arguments) if name == marker => match arguments.first()? {
            ast::Expr::Subquery(query) => Some(query),
            _ => None,
        },
        _ => None,
    }
}

impl<'q> Quantified<'q> {
    pub fn of(expr: &'q ast::Expr) -> Option<Self> {
        let ast::Expr::BinaryOp { left, op, right } = unnested(expr) else { return None };
        let (any, all) = (marked_query(right, "%any"), marked_query(right, "%all"));
        Some(Self { left, operator: operator_name(op), all: all.is_some(), query: any.or(all)? })
    }
}

/// Whether some row of a query meets a condition, in three-valued logic, or the negation of that.
struct Search {
    rows: Plan,
    condition: Expr,
    negated: bool,
}

pub(super) fn conjuncts(condition: &ast::Expr) -> Vec<&ast::Expr> {
    let (mut unread, mut found) = (vec![condition], Vec::new());
    while let Some(part) = unread.pop() {
        match unnested(part) {
            ast::Expr::BinaryOp { left, op: ast::BinaryOperator::And, right } => unread.extend([&**right, left]),
            term => found.push(term),
        }
    }
    found
}

fn first_row(plan: Plan) -> Plan {
    plan.then(Op::Sort(Sort { limit: Some(Expr::integer(1)), ..Default::default() }))
}

/// Keeps a subquery from failing for the outer rows whose `CASE`, `AND` or `OR` does not reach it.
fn disarm(plan: &mut Plan, reached: &Expr) {
    let outer = plan.outer_columns().iter().map(|it| (it.id, it.expr().only_if(reached.clone()))).collect();
    plan.substitute(&outer);
    plan.visit_mut(&mut |plan| {
        // A set-returning call cannot stand in a CASE, and a join needs to see its keys.
        if !matches!(plan.op, Op::Expand(_) | Op::Join(_)) {
            let risky = |expr: &&mut Expr| expr.may_fail() && !expr.is_constant() && JoinKey::operands(expr).is_none();
            plan.op
                .exprs_mut()
                .into_iter()
                .filter(risky)
                .for_each(|expr| *expr = expr.clone().only_if(reached.clone()));
        }
    });
}

impl Binder<'_> {
    /// Applies a `WHERE` clause.
    pub(super) fn restrict(&mut self, mut plan: Plan, condition: &ast::Expr) -> Result<Plan> {
        let (mut plain, mut joins, mut late) = (Vec::new(), Vec::new(), Vec::new());
        for term in conjuncts(condition) {
            let before = self.pending.subqueries.len();
            let value = match self.search(term)? {
                Some(search) => match self.as_join(&plan, search) {
                    Ok(join) => {
                        joins.push(join);
                        continue;
                    }
                    Err(search) => self.search_result(*search)?,
                },
                None => self.expr(term)?,
            };
            if self.pending.subqueries.len() > before { &mut late } else { &mut plain }.extend(value.into_conjuncts());
        }
        // As in PostgreSQL, subqueries see only the rows that pass the plain conditions.
        plan = attach(plan.filter(plain), std::mem::take(&mut self.pending.subqueries)).filter(late);
        Ok(joins.into_iter().fold(plan, |plan, (kind, rows, on)| plan.apply(kind, rows, on)))
    }

    fn as_join(&self, outer: &Plan, search: Search) -> Result<(JoinKind, Plan, Vec<Expr>), Box<Search>> {
        let terms = search.condition.clone().into_conjuncts();
        let is_definite = |term: &Expr| {
            let known = |side: &Expr| outer.is_never_null(side) || search.rows.is_never_null(side);
            term.as_binary()
                .is_some_and(|(left, operator, right)| COMPARISONS.contains(&operator) && known(left) && known(right))
        };
        match search.negated {
            false => Ok((JoinKind::Semi, search.rows, terms)),
            true if terms.iter().all(is_definite) => Ok((JoinKind::Anti, search.rows, terms)),
            true if JoinKey::operands(&search.condition).is_some() => Err(Box::new(search)),
            true => Ok((JoinKind::Anti, search.rows, vec![search.condition.negated().test_true().negated()])),
        }
    }

    /// Binds `EXISTS`, `IN`, `ANY` or `ALL` over a query, with any `NOT` around it.
    fn search(&mut self, expr: &ast::Expr) -> Result<Option<Search>> {
        if let ast::Expr::UnaryOp { op: ast::UnaryOperator::Not, expr } = unnested(expr) {
            return Ok(self.search(expr)?.map(|search| Search { negated: !search.negated, ..search }));
        }
        if let Some(query) = marked_query(expr, "%exists") {
            let rows = self.query(query)?.plan;
            let rows = if rows.stands_alone() { first_row(rows) } else { rows };
            return Ok(Some(Search { rows, condition: Expr::boolean(true), negated: false }));
        }
        let Some(Quantified { left, operator, all, query }) = Quantified::of(expr) else { return Ok(None) };
        let left = match unnested(left) {
            ast::Expr::Tuple(members) => self.exprs(members)?,
            single => vec![self.expr(single)?],
        };
        if left.iter().any(Expr::is_volatile) {
            return unsupported("a volatile function compared with a subquery");
        }
        let bound = self.query(query)?;
        let right = bound.columns.iter().map(Column::expr).collect_vec();
        let condition = match (all, operator.as_str()) {
            (false, _) => self.compare_rows(&operator, left, right)?,
            (true, "<>") if right.iter().all(|value| value.ty().has_native_equality()) => {
                self.compare_rows("=", left, right)?
            }
            (true, _) => self.compare_rows(&operator, left, right)?.negated(),
        };
        Ok(Some(Search { rows: bound.plan, condition, negated: all }))
    }

    /// The value of a search, if the expression is one.
    pub(super) fn searched(&mut self, expr: &ast::Expr) -> Result<Option<Expr>> {
        self.search(expr)?.map(|search| self.search_result(search)).transpose()
    }

    fn search_result(&mut self, Search { rows, condition, negated }: Search) -> Result<Expr> {
        let count = |filter: Option<Expr>| AggregateCall::count(Vec::new()).filtered(filter);
        let some = |count: &Expr| count.clone().compare(">", Expr::integer(0));
        let key = JoinKey::of(&condition, &rows.ids())
            .filter(|_| condition.as_binary().is_some() && rows.can_be_read_twice());
        let found = if condition.as_bool() == Some(true) {
            some(&self.summarize(rows, vec![count(None)])[0])
        } else if let Some(JoinKey { sides: [inner, outer], .. }) = key {
            // Matches come from a hash join, and the NULLs that make the answer unknown from a second pass.
            let (rows, again, renaming) = rows.twice(&mut self.shared, &self.factory)?;
            self.grow(again.size())?;
            let totals = self.summarize(again, vec![count(None), count(Some(renaming.expr(inner).test_null()))]);
            let unknown = Expr::any([some(&totals[1]), Expr::all([some(&totals[0]), outer.clone().test_null()])]);
            let matches = self.summarize(rows.filter(vec![condition.clone()]), vec![count(None)]);
            Expr::case(
                [(some(&matches[0]), Expr::boolean(true)), (unknown, Expr::null(Type::bool()))],
                Expr::boolean(false),
            )
        } else {
            let counts = self.summarize(rows, vec![count(Some(condition.clone())), count(Some(condition.test_null()))]);
            Expr::case(
                [(some(&counts[0]), Expr::boolean(true)), (some(&counts[1]), Expr::null(Type::bool()))],
                Expr::boolean(false),
            )
        };
        Ok(if negated { found.negated() } else { found })
    }

    /// Aggregates over a subquery's rows, as values of the enclosing query.
    fn summarize(&mut self, rows: Plan, calls: Vec<AggregateCall>) -> Vec<Expr> {
        let calls = calls
            .into_iter()
            .map(|call| (self.factory.named(call.name.trim_start_matches('%'), call.ty.clone()), call))
            .collect_vec();
        let values = calls.iter().map(|(column, _)| column.expr()).collect();
        self.add_subquery(rows.aggregate(Vec::new(), calls));
        values
    }

    fn add_subquery(&mut self, mut plan: Plan) {
        let guards = &self.pending.guards;
        if !guards.is_empty() && plan.may_fail() && !guards.iter().any(Expr::is_volatile) {
            let guard = Expr::all(guards.clone());
            // As a column it has at most three values, which is how often an uncorrelated subquery then runs.
            let reached = self.factory.named("is_reached", Type::bool());
            disarm(&mut plan, &reached.expr());
            if plan.uses_any(&[reached.id].into()) {
                self.pending.subqueries.push(Plan::default().project(vec![(reached, guard)]));
            }
        }
        self.pending.subqueries.push(plan);
    }

    /// The values of a query that may give one row at most.
    pub(super) fn only_row(&mut self, bound: Bound) -> Vec<Expr> {
        let values = bound.columns.iter().map(Column::expr);
        if bound.plan.is_one_row() {
            self.add_subquery(bound.plan);
            return values.collect();
        }
        let mut calls = values.map(|value| AggregateCall::closed(ANY_VALUE, value)).collect_vec();
        if matches!(&bound.plan.op, Op::Sort(sort) if sort.limit().is_some_and(|rows| rows <= 1) && !sort.with_ties) {
            return self.summarize(bound.plan, calls);
        }
        calls.insert(0, AggregateCall::count(Vec::new()));
        let results = self.summarize(bound.plan, calls);
        let checked = |value: &Expr| {
            Expr::call(Function::OnlyRow, vec![results[0].clone(), value.clone()], value.ty().clone(), Traits::LAX)
        };
        results[1..].iter().map(checked).collect()
    }

    /// `ARRAY(query)`.
    pub(super) fn array_of_rows(&mut self, query: &ast::Query) -> Result<Expr> {
        let Bound { plan, columns, order } = self.query(query)?;
        let ty = self.dictionary.array_of(&columns[0].ty)?;
        let types = [columns[0].ty.clone()];
        let routine = self.dictionary.function("array_agg", &types)?.routine;
        let name = self.dictionary.unmistakable("array_agg", routine, &types);
        let call = AggregateCall { order, ..AggregateCall::new(&name, vec![columns[0].expr()], ty.clone()) };
        Ok(self.summarize(plan, vec![call]).remove(0).or_else(Expr::literal(ty.collated(None), "{}")))
    }
}
