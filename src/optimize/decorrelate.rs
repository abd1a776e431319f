//! Turns every `Apply` into joins, the innermost first.

use super::domain::{Domain, defaults_of};
use super::pull_up::Lifter;
use crate::error::{Error, Result};
use crate::plan::*;

pub fn decorrelate(query: &mut Query) -> Result<()> {
    let Query { root, shared, factory, .. } = query;
    let mut decorrelator = Decorrelator { shared, factory };
    for at in 0..decorrelator.shared.len() {
        let plan = std::mem::take(&mut decorrelator.shared[at]);
        decorrelator.shared[at] = decorrelator.plan(plan)?;
    }
    *root = decorrelator.plan(std::mem::take(root))?;
    Ok(())
}

struct Decorrelator<'a> {
    shared: &'a mut Vec<Plan>,
    factory: &'a ColumnFactory,
}

fn is_unit(plan: &Plan) -> bool {
    matches!(&plan.op, Op::Values { columns, rows } if columns.is_empty() && rows.len() == 1)
}

impl Decorrelator<'_> {
    fn plan(&mut self, plan: Plan) -> Result<Plan> {
        let Plan { op, mut inputs } = plan.try_map_inputs(|input| self.plan(input))?;
        let Op::Apply(Join { kind, on, .. }) = op else { return Ok(Plan { op, inputs }) };
        let right = inputs.remove(RIGHT);
        self.join(inputs.remove(LEFT), kind, right, on)
    }

    fn join(&mut self, mut left: Plan, kind: JoinKind, mut right: Plan, mut on: Vec<Expr>) -> Result<Plan> {
        let outer = left.ids();
        if kind == JoinKind::Inner && is_unit(&right) {
            return Ok(left.filter(on));
        }
        if !right.uses_any(&outer) {
            return Ok(left.join(kind, right, on));
        }
        if kind == JoinKind::Left && right.is_one_row() {
            let matched = Expr::all(on);
            let shown = right
                .columns()
                .into_iter()
                .map(|column| (column.clone(), column.expr().only_if(matched.clone())))
                .collect();
            return Ok(self.join(left, JoinKind::Inner, right, Vec::new())?.extend(shown));
        }
        // Operators that work row by row can just as well see the outer columns from above the join.
        match (kind, right.op.clone()) {
            (_, Op::Filter(conditions)) if !conditions.iter().any(Expr::is_volatile) => {
                return self.join(left, kind, right.take_input(0), [conditions, on].concat());
            }
            (JoinKind::Inner, Op::Project(items)) => {
                return Ok(self.join(left, kind, right.take_input(0), Vec::new())?.extend(items).filter(on));
            }
            (JoinKind::Semi | JoinKind::Anti, Op::Project(items)) if !right.op.is_volatile() => {
                let values = items.into_iter().map(|(column, value)| (column.id, value)).collect();
                on.iter_mut().for_each(|condition| condition.substitute(&values));
                return self.join(left, kind, right.take_input(0), on);
            }
            (JoinKind::Inner, expand @ Op::Expand(_)) => {
                return Ok(self.join(left, kind, right.take_input(0), Vec::new())?.then(expand).filter(on));
            }
            (JoinKind::Left, Op::Expand(expand)) if expand.outer.is_none() && is_unit(&right.inputs[0]) => {
                return Ok(left.then(Op::Expand(Expand { outer: Some(on), ..expand })));
            }
            _ if right.contains(&Op::is_volatile) => {
                return Err(Error::unsupported("a volatile function in a correlated subquery is not planned"));
            }
            (JoinKind::Inner, Op::Aggregate(aggregate)) if aggregate.keys.is_empty() => {
                let defaults = defaults_of(&aggregate.calls)?;
                let (groups, conditions) = self.group_by_outer(&mut left, right)?;
                return Ok(left.join(JoinKind::Left, groups, conditions).extend(defaults).filter(on));
            }
            _ => {}
        }
        let lifted = Lifter { outer: &outer, factory: self.factory }.pull_up(right.clone());
        let (right, conditions) = match lifted.filter(|_| may_run_for_all_rows(&right, &left)) {
            Some(lifted) => lifted,
            None => {
                let domain = Domain::new(&mut left, &right, self.shared, self.factory)?;
                let (right, columns) = domain.push_into(right)?;
                (right, domain.conditions(&columns))
            }
        };
        Ok(left.join(kind, right, [conditions, on].concat()))
    }

    /// A scalar aggregate as one with a group for each outer row that has any input.
    fn group_by_outer(&mut self, left: &mut Plan, mut aggregate: Plan) -> Result<(Plan, Vec<Expr>)> {
        let outer = left.ids();
        let lifter = Lifter { outer: &outer, factory: self.factory };
        let quick = || {
            let (input, mut conditions) = lifter.pull_up(aggregate.inputs[0].clone())?;
            let keys = lifter.keys_for(&mut conditions, &input)?;
            Some((input, keys, conditions))
        };
        let reads_outer = aggregate.op.exprs().iter().any(|expr| expr.uses_any(&outer));
        let (input, keys, conditions) =
            match (!reads_outer && may_run_for_all_rows(&aggregate, left)).then(quick).flatten() {
                Some(lifted) => lifted,
                None => {
                    let domain = Domain::new(left, &aggregate, self.shared, self.factory)?;
                    let (input, columns) = domain.push_into(aggregate.take_input(0))?;
                    domain.rebind(&mut aggregate.op, &columns);
                    (input, columns.iter().map(Column::passed).collect(), domain.conditions(&columns))
                }
            };
        if let Op::Aggregate(scalar) = &mut aggregate.op {
            scalar.keys = keys;
        }
        Ok((input.then(aggregate.op), conditions))
    }
}

/// Whether a subquery may also be evaluated for rows that no outer row asks for, which it must not fail on.
/// If the outer rows cannot be had twice, that is the only way left.
fn may_run_for_all_rows(subquery: &Plan, outer: &Plan) -> bool {
    let may_fail = |op: &Op| !matches!(op, Op::Filter(_) | Op::Join(_)) && op.exprs().into_iter().any(Expr::may_fail);
    !subquery.contains(&may_fail) || !outer.can_be_read_twice()
}
