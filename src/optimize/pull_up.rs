//! The quick way to decorrelate: take the conditions on outer columns out of a subquery, to join on them.
//!
//! `Aggregate(Filter(b.k = a.k, b))` becomes `Aggregate(by b.k, b)` and the condition `b.k = a.k`.

use crate::plan::*;

/// `ORDER BY` with a limit as a window and a filter, which can then be applied to each group of rows.
pub fn limit_as_window(sort: Sort, input: Plan, factory: &ColumnFactory) -> Plan {
    let (offset, limit) = (sort.offset() as i64, sort.limit().map(|limit| limit as i64));
    let (numbered, [number, rank]) = input.numbered(sort.keys, factory);
    let mut conditions = vec![number.expr().compare(">", Expr::integer(offset))];
    let last = if sort.with_ties && limit != Some(0) { &rank } else { &number };
    conditions.extend(limit.map(|limit| last.expr().compare("<=", Expr::integer(limit.saturating_add(offset)))));
    numbered.filter(conditions)
}

pub struct Lifter<'a> {
    pub outer: &'a ColumnSet,
    pub factory: &'a ColumnFactory,
}

impl Lifter<'_> {
    /// A plan without the outer columns, and the conditions that pick one outer row's result from it.
    pub fn pull_up(&self, mut plan: Plan) -> Option<(Plan, Vec<Expr>)> {
        if !plan.uses_any(self.outer) {
            return Some((plan, Vec::new()));
        }
        let mut own = Vec::new();
        if let Op::Filter(conditions) | Op::Join(Join { kind: JoinKind::Inner, on: conditions, .. }) = &mut plan.op {
            own.extend(conditions.extract_if(.., |condition| condition.uses_any(self.outer)));
        }
        if plan.op.exprs().iter().any(|expr| expr.uses_any(self.outer)) {
            return None;
        }
        if let Op::Sort(sort) = &plan.op {
            return self.pull_up(limit_as_window(sort.clone(), plan.take_input(0), self.factory));
        }
        let mut lifted = Vec::new();
        for at in 0..plan.inputs.len() {
            let (input, conditions) = self.pull_up(plan.take_input(at))?;
            let passes = match &plan.op {
                Op::Join(join) => join.kind == JoinKind::Inner || (at == LEFT && join.kind != JoinKind::Full),
                Op::Aggregate(aggregate) => !aggregate.keys.is_empty(),
                op => matches!(op, Op::Filter(_) | Op::Project(_) | Op::Window(_) | Op::Expand(_)),
            };
            if !passes && !conditions.is_empty() {
                return None;
            }
            plan.inputs[at] = input;
            lifted.extend(conditions);
        }
        match &mut plan.op {
            Op::Project(items) => {
                let used: ColumnSet = lifted.iter().flat_map(Expr::columns).collect();
                for column in plan.inputs[0].columns().into_iter().filter(|column| used.contains(&column.id)) {
                    let (known, value) = (items.iter().find(|(made, _)| *made == column), column.expr());
                    match known {
                        None => items.push((column, value)),
                        Some((_, known)) if *known == value => {}
                        Some(_) => return None,
                    }
                }
            }
            Op::Aggregate(aggregate) => aggregate.keys.extend(self.keys_for(&mut lifted, &plan.inputs[0])?),
            Op::Window(window) => {
                let keys = self.keys_for(&mut lifted, &plan.inputs[0])?;
                window.over.partition.extend(keys.iter().map(|(column, _)| column.expr()));
                plan.inputs[0] = plan.take_input(0).extend(keys);
            }
            Op::Filter(conditions) if conditions.is_empty() => plan = plan.take_input(0),
            _ => {}
        }
        lifted.extend(own);
        Some((plan, lifted))
    }

    /// The keys whose groups the conditions pick whole. The conditions are rewritten to read those keys.
    pub fn keys_for(&self, conditions: &mut [Expr], input: &Plan) -> Option<Vec<(Column, Expr)>> {
        let (inner, mut keys) = (input.ids(), Vec::new());
        for condition in conditions.iter_mut().filter(|condition| condition.uses_any(&inner)) {
            let JoinKey { sides: [own, other], nulls_match } = JoinKey::of(condition, &inner)?;
            let key = self.factory.like(&self.factory.holding(own));
            keys.push((key.clone(), own.clone()));
            *condition = if nulls_match {
                key.expr().not_distinct(other.clone())
            } else {
                key.expr().compare("=", other.clone())
            };
        }
        Some(keys)
    }
}
