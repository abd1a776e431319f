//! `GROUP BY`, with grouping sets.

use itertools::Itertools;
use sqlparser::ast;

use super::scope::attach;
use super::{Binder, as_call, unnested, unsupported};
use crate::error::Result;
use crate::plan::*;
use crate::types::Type;

/// Positions in the list of keys.
type Set = Vec<usize>;

pub(super) struct Grouping {
    keys: Vec<Expr>,
    sets: Vec<Set>,
}

impl Default for Grouping {
    fn default() -> Self {
        Self { keys: Vec::new(), sets: vec![Vec::new()] }
    }
}

impl Binder<'_> {
    pub(super) fn grouping(&mut self, clause: &ast::GroupByExpr) -> Result<Option<Grouping>> {
        let ast::GroupByExpr::Expressions(items, _) = clause else { return unsupported("this GROUP BY") };
        let mut grouping = Grouping::default();
        let (markers, items): (Vec<_>, Vec<_>) =
            items.iter().partition(|item| as_call(item).is_some_and(|(name, _)| name == "%distinct"));
        for item in &items {
            let sets = self.sets_of(item, &mut grouping.keys, false)?;
            grouping.sets = grouping.sets.iter().cartesian_product(&sets).map(|(a, b)| [&a[..], b].concat()).collect();
        }
        if !markers.is_empty() {
            let normalized = grouping.sets.into_iter().map(|set| set.into_iter().sorted().dedup().collect_vec());
            grouping.sets = normalized.unique().collect();
        }
        Ok((!items.is_empty()).then_some(grouping))
    }

    fn sets_of(&mut self, item: &ast::Expr, keys: &mut Vec<Expr>, in_set: bool) -> Result<Vec<Set>> {
        let mut parts = |parts: Vec<&ast::Expr>| {
            parts.into_iter().map(|part| self.sets_of(part, keys, true)).flatten_ok().collect::<Result<Vec<_>>>()
        };
        Ok(match (unnested(item), as_call(item)) {
            (ast::Expr::Tuple(members), _) => vec![parts(members.iter().collect())?.concat()],
            (_, Some((name, _))) if name == "%empty" => vec![Vec::new()],
            (_, Some((name, members))) if name == "%sets" => parts(members)?,
            (_, Some((name, members))) if name == "%cube" => {
                parts(members)?.into_iter().powerset().map(|it| it.concat()).collect()
            }
            (_, Some((name, members))) if name == "%rollup" => {
                let members = parts(members)?;
                (0..=members.len()).map(|length| members[..length].concat()).collect()
            }
            (syntax, _) => {
                let mut key = self.expr(syntax)?;
                // As a column, a key is found again by its syntax alone, which is how PostgreSQL finds it. By its
                // parts it could merge with an AND around it, or be found where it was not written.
                let may_merge = matches!(key.as_call(), Some((Function::And | Function::Or | Function::Not, _)));
                let is_computed = key.as_call().is_some() && !key.is_constant() && !key.is_volatile();
                if is_computed && (may_merge || in_set) && self.pending.expansions.is_empty() {
                    let column = self.factory.holding(&key);
                    self.pending.subqueries.push(Plan::default().project(vec![(column.clone(), key)]));
                    key = column.expr();
                }
                // Bound again, its subqueries and set-returning calls would get other columns.
                if !key.uses_only(&self.pending.rows) {
                    self.pending.known.push((syntax.clone(), key.clone()));
                }
                let at = keys.iter().position(|known| *known == key).unwrap_or(keys.len());
                keys.extend((at == keys.len()).then_some(key));
                vec![vec![at]]
            }
        })
    }

    /// Groups the plan's rows, and rewrites everything that is evaluated afterwards to read the groups.
    pub(super) fn aggregate(&mut self, plan: Plan, grouping: Grouping, above: Vec<&mut Expr>) -> Result<Plan> {
        let plan = attach(plan, std::mem::take(&mut self.pending.aggregated_subqueries));
        let ungrouped = plan.ids();
        let (pending, factory) = (&mut self.pending, &self.factory);
        let fresh = |key: &Expr| factory.like(&factory.holding(key));
        let mut keys: Vec<_> = grouping.keys.into_iter().map(|key| (fresh(&key), key)).collect();
        let mut calls = std::mem::take(&mut pending.aggregates);

        let mut regroup = |expr: &mut Expr, whole_keys: bool| {
            // A constant is a key only as a whole, and that matters only where a set makes it NULL.
            let may_be_constant = grouping.sets.len() > 1 && keys.iter().any(|(_, key)| key == expr);
            expr.rewrite(&mut |part| {
                let may_be_key = match part {
                    Expr::Column(_) => true,
                    _ => whole_keys && (!part.is_constant() || part.is_volatile() || may_be_constant),
                };
                if let Some((column, _)) = keys.iter().find(|(_, key)| may_be_key && key == part) {
                    return Some(column.expr());
                }
                // PostgreSQL admits this column because the keys include its table's primary key.
                let column = part.as_column().filter(|column| ungrouped.contains(&column.id))?;
                let call = AggregateCall::closed(ANY_VALUE, column.expr());
                let at = calls.iter().position(|(_, known)| *known == call).unwrap_or(calls.len());
                calls.extend((at == calls.len()).then(|| (factory.like(column), call)));
                Some(calls[at].0.expr())
            });
        };
        let windows = pending.windows.iter_mut().flat_map(|Window { over, calls }| {
            let keys = over.partition.iter_mut().chain(over.order.iter_mut().map(|key| &mut key.expr));
            keys.chain(calls.iter_mut().flat_map(|(_, call)| call.exprs_mut()))
        });
        above.into_iter().for_each(|expr| regroup(expr, true));
        windows
            .chain(pending.expansions.iter_mut().flatten().map(|(_, call)| call))
            .for_each(|expr| regroup(expr, true));
        for subquery in &mut pending.subqueries {
            subquery.visit_mut(&mut |plan| {
                plan.op.exprs_mut().into_iter().for_each(|expr| regroup(expr, grouping.sets.len() == 1))
            });
        }

        let groupings = std::mem::take(&mut pending.groupings);
        if grouping.sets.len() == 1 {
            let zeros = groupings.into_iter().map(|(column, _)| (column, Expr::literal(Type::int4(), 0)));
            return Ok(plan.aggregate(keys, calls).extend(zeros.collect()));
        }
        if keys.iter().map(|(_, key)| key).chain(calls.iter().flat_map(|(_, call)| call.exprs())).any(Expr::is_volatile)
        {
            return unsupported("a volatile function under grouping sets");
        }
        self.aggregate_sets(plan, &mut keys, &grouping.sets, calls, groupings)
    }

    /// Each row is repeated for each set, with NULL for the keys outside it, so that one aggregation serves all.
    fn aggregate_sets(
        &self,
        plan: Plan,
        keys: &mut [(Column, Expr)],
        sets: &[Set],
        calls: Vec<(Column, AggregateCall)>,
        groupings: Vec<(Column, Vec<Expr>)>,
    ) -> Result<Plan> {
        let numbers_of = |wanted: &dyn Fn(&Set) -> bool| {
            sets.iter().positions(wanted).map(|at| Expr::integer(at as i64)).collect_vec()
        };
        let table = |numbers: Vec<Expr>| {
            let column = self.factory.named("grouping_set", Type::int8());
            let rows = numbers.into_iter().map(|number| vec![number]).collect();
            (Plan::leaf(Op::Values { columns: vec![column.clone()], rows }), column)
        };
        let holds_key = |set: &Expr, key: usize| {
            Expr::any(numbers_of(&|set| set.contains(&key)).into_iter().map(|number| set.clone().compare("=", number)))
        };

        let (all_sets, set) = table(numbers_of(&|_| true));
        let masked = keys
            .iter()
            .enumerate()
            .map(|(at, (column, key))| (column.clone(), key.clone().only_if(holds_key(&set.expr(), at))));
        let masked = masked.chain([set.passed()]).collect();
        let (mut inner_calls, mut items, mut number) = (Vec::new(), Vec::new(), set.expr());
        for (column, call) in calls {
            let has_fixed_arguments = !call.within_group || call.args.iter().all(Expr::is_constant);
            let Some(when_empty) = call.when_empty().filter(|_| has_fixed_arguments) else {
                return unsupported(format!("{} under grouping sets", call.name));
            };
            let inner = self.factory.like(&column);
            items.push((column, Expr::case([(set.expr().test_null(), when_empty)], inner.expr())));
            inner_calls.push((inner, call));
        }
        let mut plan = plan.join(JoinKind::Inner, all_sets, Vec::new()).aggregate(masked, inner_calls);
        // The empty set has its row even without input.
        if sets.iter().any(Vec::is_empty) {
            let (empty_sets, empty) = table(numbers_of(&|set| set.is_empty()));
            plan = plan.join(JoinKind::Full, empty_sets, vec![set.expr().compare("=", empty.expr())]);
            number = number.or_else(empty.expr());
        }
        for (column, arguments) in groupings {
            let int4 = |value: u32| Expr::literal(Type::int4(), value);
            let mut mask = int4(0);
            for (bit, argument) in arguments.iter().rev().enumerate() {
                let Some(key) = keys.iter().position(|(_, key)| key == argument) else {
                    return unsupported("this GROUPING");
                };
                mask = mask.arithmetic("+", Expr::case([(holds_key(&number, key), int4(0))], int4(1 << bit)));
            }
            items.push((column, mask));
        }
        Ok(plan.extend(items))
    }
}
