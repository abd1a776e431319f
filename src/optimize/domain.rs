//! The general way to decorrelate: evaluate a subquery once for each distinct value of its outer columns.
//!
//! Those values, the domain, are joined in at the subquery's leaves and carried up through every
//! operator as further keys. This is Neumann and Kemper's dependent-join method.

use std::cell::RefCell;

use itertools::Itertools;

use super::pull_up::limit_as_window;
use crate::error::{Error, Result};
use crate::plan::*;
use crate::types::{Kind, Type};

pub struct Domain<'a> {
    factory: &'a ColumnFactory,
    outer: ColumnSet,
    /// What tells the outer rows' values apart, over the outer columns.
    keys: Vec<Expr>,
    /// The distinct keys.
    plan: Plan,
    columns: Vec<Column>,
    /// Each outer column's value, over `columns`.
    values: Substitution,
    /// The recursive CTEs that carry the domain along in their work tables.
    recursions: RefCell<Vec<u32>>,
}

/// The lowest part of a plan that has the same values in these columns.
fn source_of<'p>(plan: &'p mut Plan, columns: &[Column]) -> &'p mut Plan {
    let descends = match &plan.op {
        Op::Project(items) => columns.iter().all(|column| items.contains(&column.passed())),
        Op::Join(join) => {
            let keeps_rows = join.kind == JoinKind::Left || (join.on.is_empty() && plan.inputs[RIGHT].is_one_row());
            keeps_rows && join.kind != JoinKind::Full && ids_of(columns).is_subset(&plan.inputs[LEFT].ids())
        }
        _ => false,
    };
    if descends { source_of(&mut plan.inputs[0], columns) } else { plan }
}

/// The highest part of a plan that can be read twice and has all of its values in these columns, and perhaps more.
fn superset_of<'p>(plan: &'p mut Plan, columns: &[Column]) -> &'p mut Plan {
    let holds_all = |input: &Plan| ids_of(columns).is_subset(&input.ids());
    let side = match &plan.op {
        _ if plan.can_be_read_twice() => None,
        Op::Project(items) => columns.iter().all(|column| items.contains(&column.passed())).then_some(0),
        Op::Filter(_) | Op::Sort(_) | Op::Window(_) | Op::Expand(_) => plan.inputs.iter().position(holds_all),
        Op::Join(join) => plan.inputs.iter().position(holds_all).filter(|side| !join.kind.keeps_unmatched(1 - side)),
        _ => None,
    };
    match side {
        Some(side) => superset_of(&mut plan.inputs[side], columns),
        None => plan,
    }
}

/// What a scalar aggregate gives for an outer row that has no group.
pub fn defaults_of(calls: &[(Column, AggregateCall)]) -> Result<Vec<(Column, Expr)>> {
    let default = |(column, call): &(Column, AggregateCall)| match call.when_empty() {
        Some(Expr::Literal(_, None)) => Ok(column.passed()),
        Some(value) => Ok((column.clone(), column.expr().or_else(value))),
        None => Err(Error::unsupported(format!("{} in a correlated subquery is not planned", call.name))),
    };
    calls.iter().map(default).collect()
}

fn pairwise(left: impl IntoIterator<Item = Expr>, right: &[Column]) -> Vec<Expr> {
    left.into_iter().zip(right).map(|(left, right)| left.not_distinct(right.expr())).collect()
}

impl<'a> Domain<'a> {
    /// The domain of a subquery over the rows of `left`, which may be changed so that it can be read twice.
    pub fn new(left: &mut Plan, subquery: &Plan, shared: &mut Vec<Plan>, factory: &'a ColumnFactory) -> Result<Self> {
        let available = left.ids();
        let outer = subquery.outer_columns().into_iter().filter(|column| available.contains(&column.id)).collect_vec();
        let mut source = source_of(left, &outer);
        if !subquery.may_fail() {
            source = superset_of(source, &outer);
        }
        let (first, second, renaming) = std::mem::take(source).twice(shared, factory)?;
        *source = first;

        let (mut keys, mut columns, mut values) = (Vec::new(), Vec::new(), Substitution::new());
        for column in &outer {
            let (own, spelled) = (factory.like(column), factory.named(&column.name, Type::text()));
            let value = match (column.ty.has_native_equality(), column.ty.kind()) {
                (_, Kind::Pseudo) => {
                    return Err(Error::unsupported("a subquery correlated on a record is not planned"));
                }
                (false, _) if column.ty.collation_name().is_some() => {
                    return Err(Error::unsupported(
                        "a subquery correlated on a collated value of this type is not planned",
                    ));
                }
                (false, _) if !column.ty.has_lossy_text() => spelled.expr().cast(&column.ty),
                _ => {
                    keys.push(column.expr());
                    columns.push(own.clone());
                    own.expr()
                }
            };
            // Equal values that look different, such as 1.0 and 1.00, may give different results.
            if column.ty.kind() == Kind::Char && column.ty.has_native_equality() {
                keys.push(Expr::function("octet_length", vec![column.expr()], Type::int4()));
                columns.push(factory.named("length", Type::int4()));
            } else if !column.ty.equal_means_identical() {
                keys.push(column.expr().cast(&Type::text()));
                columns.push(spelled);
            }
            values.insert(column.id, value);
        }
        let plan = second
            .aggregate(columns.iter().cloned().zip(keys.iter().map(|key| renaming.expr(key))).collect(), Vec::new());
        Ok(Self { factory, outer: ids_of(&outer), keys, plan, columns, values, recursions: RefCell::default() })
    }

    /// The conditions that pick one outer row's result, given the domain's columns in it.
    pub fn conditions(&self, columns: &[Column]) -> Vec<Expr> {
        pairwise(self.keys.iter().cloned(), columns)
    }

    fn instance(&self) -> (Plan, Vec<Column>) {
        let (plan, renaming) = self.plan.copy(self.factory);
        (plan, self.columns.iter().map(|column| renaming.column(column)).collect())
    }

    /// Has an operator read these columns of the domain in place of the outer ones.
    pub fn rebind(&self, op: &mut Op, columns: &[Column]) {
        let renaming = Renaming(self.columns.iter().map(|column| column.id).zip(columns.iter().cloned()).collect());
        let values = self.values.iter().map(|(id, value)| (*id, renaming.expr(value))).collect();
        op.exprs_mut().into_iter().for_each(|expr| expr.substitute(&values));
    }

    fn concerns(&self, plan: &Plan) -> bool {
        let carries = |op: &Op| matches!(op, Op::WorkTable { id, .. } if self.recursions.borrow().contains(id));
        plan.uses_any(&self.outer) || plan.contains(&carries)
    }

    fn fresh_columns(&self) -> Vec<Column> {
        self.columns.iter().map(|column| self.factory.like(column)).collect()
    }

    /// The plan's results for the whole domain, and the columns that say which value each row is for.
    pub fn push_into(&self, mut plan: Plan) -> Result<(Plan, Vec<Column>)> {
        if !self.concerns(&plan) {
            let (domain, columns) = self.instance();
            return Ok((domain.join(JoinKind::Inner, plan, Vec::new()), columns));
        }
        match &mut plan.op {
            Op::Sort(sort) => {
                let sort = std::mem::take(sort);
                let stops_early = sort.keys.is_empty() && sort.limit.is_some();
                if stops_early && plan.contains(&|op| matches!(op, Op::Recursive { .. })) {
                    return Err(Error::unsupported("a correlated recursion that a LIMIT may stop is not planned"));
                }
                return self.push_into(limit_as_window(sort, plan.take_input(0), self.factory));
            }
            Op::WorkTable { columns, .. } => {
                let added = self.fresh_columns();
                columns.extend(added.clone());
                return Ok((plan, added));
            }
            Op::Recursive { id, .. } => {
                self.recursions.borrow_mut().push(*id);
                let pushed = self.push_into_union(plan);
                self.recursions.borrow_mut().pop();
                return pushed;
            }
            Op::Join(_) => return self.push_into_join(plan),
            Op::Union { .. } => return self.push_into_union(plan),
            Op::Filter(_) | Op::Project(_) | Op::Aggregate(_) | Op::Window(_) | Op::Expand(_) => {}
            _ => return Err(Error::unsupported("this correlated subquery is not planned")),
        }
        let columns;
        (plan.inputs[0], columns) = self.push_into(plan.take_input(0))?;
        self.rebind(&mut plan.op, &columns);
        match &mut plan.op {
            Op::Project(items) => items.extend(columns.iter().map(Column::passed)),
            Op::Window(window) => window.over.partition.extend(columns.iter().map(Column::expr)),
            Op::Aggregate(aggregate) => {
                let defaults = aggregate.keys.is_empty().then(|| defaults_of(&aggregate.calls)).transpose()?;
                aggregate.keys.extend(columns.iter().map(Column::passed));
                if let Some(defaults) = defaults {
                    let (domain, all) = self.instance();
                    let on = pairwise(all.iter().map(Column::expr), &columns);
                    return Ok((domain.join(JoinKind::Left, plan, on).extend(defaults), all));
                }
            }
            _ => {}
        }
        Ok((plan, columns))
    }

    fn push_into_join(&self, mut plan: Plan) -> Result<(Plan, Vec<Column>)> {
        let Op::Join(Join { kind, .. }) = plan.op else { return Err(Error::internal("not a join")) };
        let correlated = [LEFT, RIGHT].map(|side| self.concerns(&plan.inputs[side]));
        let sides = match (kind, correlated) {
            (JoinKind::Inner, [false, true]) => vec![RIGHT],
            (JoinKind::Full, _) | (_, [_, true]) => vec![LEFT, RIGHT],
            (_, [_, false]) => vec![LEFT],
        };
        let mut domains = Vec::new();
        for side in sides {
            let columns;
            (plan.inputs[side], columns) = self.push_into(plan.take_input(side))?;
            domains.push(columns);
        }
        self.rebind(&mut plan.op, &domains[0]);
        if let (Op::Join(join), [left, right]) = (&mut plan.op, &domains[..]) {
            join.on.extend(pairwise(left.iter().map(Column::expr), right));
            if kind == JoinKind::Full {
                return Ok(plan.computing(
                    left.iter().zip(right).map(|(left, right)| left.expr().or_else(right.expr())),
                    self.factory,
                ));
            }
        }
        Ok((plan, domains.remove(0)))
    }

    fn push_into_union(&self, mut plan: Plan) -> Result<(Plan, Vec<Column>)> {
        let added = self.fresh_columns();
        if let Op::Union { columns, arms } | Op::Recursive { columns, arms, .. } = &mut plan.op {
            columns.extend(added.clone());
            for (input, arm) in plan.inputs.iter_mut().zip(arms) {
                let own;
                (*input, own) = self.push_into(std::mem::take(input))?;
                arm.extend(own);
            }
        }
        Ok((plan, added))
    }
}
