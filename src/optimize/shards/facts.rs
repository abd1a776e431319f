//! Follows what is known of single columns through a plan: up from filters, across equalities, and down to scans.

use itertools::Itertools;

use crate::plan::*;

/// Something about the values of one column.
#[derive(Clone, PartialEq)]
pub struct Fact<'p> {
    pub column: ColumnId,
    pub claim: Claim<'p>,
}

#[derive(Clone, Copy)]
pub enum Claim<'p> {
    /// The condition holds with the value in the place of this column, and some values for its other columns.
    Meets(&'p Expr, ColumnId),
    Is(&'p Expr),
    /// It is at this position in one of the rows.
    IsAmong(&'p [Vec<Expr>], usize),
    /// It is at this position of a table, in one of the shards that this scan wants.
    ScannedBy(&'p Scan, usize),
}

/// By origin, since a condition can hold a list of any length.
impl PartialEq for Claim<'_> {
    fn eq(&self, other: &Self) -> bool {
        use std::ptr::eq;
        match (*self, *other) {
            (Self::Meets(own, at), Self::Meets(other, other_at)) => eq(own, other) && at == other_at,
            (Self::Is(own), Self::Is(other)) => eq(own, other),
            (Self::IsAmong(own, at), Self::IsAmong(other, other_at)) => eq(own, other) && at == other_at,
            (Self::ScannedBy(own, at), Self::ScannedBy(other, other_at)) => eq(own, other) && at == other_at,
            _ => false,
        }
    }
}

type Facts<'p> = Vec<Fact<'p>>;

/// More are dropped, which bounds the work for a plan with thousands of conditions.
const MOST_FACTS: usize = 500;

/// Each scan in the order of [`Plan::visit`], with what a row of it has to be like in order to matter.
pub fn demands_on_scans(plan: &Plan) -> Vec<(&Scan, Facts<'_>)> {
    let mut found = Vec::new();
    descend(plan, &Known::of(plan), Vec::new(), &mut found);
    found
}

/// The facts about the columns that stand first in these pairs, as facts about those that stand second.
fn carried<'p>(facts: &[Fact<'p>], pairs: impl IntoIterator<Item = [ColumnId; 2]>) -> Facts<'p> {
    let of_pair = |[from, column]: [ColumnId; 2]| {
        facts.iter().filter(move |fact| fact.column == from).map(move |fact| Fact { column, claim: fact.claim })
    };
    pairs.into_iter().flat_map(of_pair).take(MOST_FACTS).collect()
}

/// Pairs of an input's column and the output column that is a copy of it.
fn copies(plan: &Plan) -> Vec<[ColumnId; 2]> {
    let (items, groups) = match &plan.op {
        Op::Project(items) => (&items[..], false),
        Op::Aggregate(aggregate) => (&aggregate.keys[..], true),
        _ => return Vec::new(),
    };
    // In a group, values that Shoal cannot tell to be equal may stand for one another.
    let items = items.iter().filter(|(made, _)| !groups || made.ty.has_native_equality());
    items.filter_map(|(made, expr)| Some([expr.without_relabeling().as_column()?.id, made.id])).collect()
}

/// What holds for rows that meet both the facts and the conditions.
fn under<'p>(conditions: &'p [Expr], facts: impl IntoIterator<Item = Fact<'p>>) -> Facts<'p> {
    let (mut stated, mut equal) = (Vec::new(), Vec::new());
    for condition in conditions {
        match JoinKey::operands(condition).and_then(|key| key.columns()) {
            Some([left, right]) => equal.extend([[left.id, right.id], [right.id, left.id]]),
            None => {
                let fact = |column| Fact { column, claim: Claim::Meets(condition, column) };
                stated.extend(condition.columns().into_iter().map(fact));
            }
        }
    }
    let (mut known, mut new) = (Vec::new(), stated.into_iter().chain(facts).collect_vec());
    while !new.is_empty() {
        let before = known.len();
        for fact in new {
            if known.len() < MOST_FACTS && !known.contains(&fact) {
                known.push(fact);
            }
        }
        new = carried(&known[before..], equal.iter().copied());
    }
    known
}

/// What holds for every row of an operator, and the same for its inputs.
struct Known<'p> {
    facts: Facts<'p>,
    inputs: Vec<Known<'p>>,
}

impl<'p> Known<'p> {
    fn of(plan: &'p Plan) -> Self {
        let inputs = plan.inputs.iter().map(Self::of).collect_vec();
        let of_inputs = || inputs.iter().flat_map(|input| input.facts.iter().cloned());
        let fact =
            |column: &Column, claim| column.ty.has_native_equality().then_some(Fact { column: column.id, claim });
        let facts = match &plan.op {
            Op::Scan(scan) if scan.wanted.is_some() => {
                let schemes = scan.table.schemes();
                let keys = scan.columns.iter().filter(|(_, at)| schemes.iter().any(|(key, _)| key == at));
                keys.filter_map(|(column, at)| fact(column, Claim::ScannedBy(scan, *at))).collect()
            }
            Op::Values { columns, rows } => {
                columns.iter().enumerate().filter_map(|(at, column)| fact(column, Claim::IsAmong(rows, at))).collect()
            }
            Op::Project(items) => {
                let literals = items.iter().filter(|(_, expr)| expr.is_literal());
                let given = literals.filter_map(|(column, expr)| fact(column, Claim::Is(expr)));
                given.chain(carried(&inputs[0].facts, copies(plan))).collect()
            }
            Op::Aggregate(_) => carried(&inputs[0].facts, copies(plan)),
            Op::Filter(conditions) | Op::Join(Join { kind: JoinKind::Inner, on: conditions, .. }) => {
                under(conditions, of_inputs())
            }
            Op::Join(Join { kind: JoinKind::Semi, on, .. }) => only_about(under(on, of_inputs()), &plan.inputs[LEFT]),
            Op::Join(Join { kind: JoinKind::Left | JoinKind::Anti, .. }) => inputs[LEFT].facts.clone(),
            Op::Sort(_) | Op::Window(_) | Op::Expand(_) => inputs[0].facts.clone(),
            _ => Vec::new(),
        };
        Self { facts, inputs }
    }
}

fn only_about<'p>(mut facts: Facts<'p>, plan: &Plan) -> Facts<'p> {
    let ids = plan.ids();
    facts.retain(|fact| ids.contains(&fact.column));
    facts
}

/// Rows of the plan that break any of the `demands` make no difference to the query, whether they are there or not.
fn descend<'p>(plan: &'p Plan, known: &Known<'p>, demands: Facts<'p>, found: &mut Vec<(&'p Scan, Facts<'p>)>) {
    let of_inputs = || known.inputs.iter().flat_map(|input| input.facts.iter().cloned());
    let passed: Vec<Facts> = match &plan.op {
        Op::Scan(scan) => return found.push((scan, demands)),
        Op::Filter(conditions) => vec![under(conditions, demands.into_iter().chain(of_inputs()))],
        Op::Project(_) | Op::Aggregate(_) => {
            vec![carried(&demands, copies(plan).into_iter().map(|[source, made]| [made, source]))]
        }
        Op::Sort(sort) if !sort.drops_rows() => vec![demands],
        Op::Expand(_) => vec![demands],
        Op::Window(window) => {
            let keys = window.over.partition.iter().filter_map(Expr::as_column);
            vec![carried(&demands, keys.filter(|key| key.ty.has_native_equality()).map(|key| [key.id; 2]))]
        }
        Op::Union { columns, arms } => {
            arms.iter().map(|arm| carried(&demands, columns.iter().zip(arm).map(|(it, own)| [it.id, own.id]))).collect()
        }
        Op::Join(Join { kind: JoinKind::Inner | JoinKind::Semi, on, .. }) => {
            vec![under(on, demands.into_iter().chain(of_inputs())); 2]
        }
        // A right row that is left out can leave a padded one behind, so only the need to match counts for it.
        Op::Join(Join { kind: JoinKind::Left | JoinKind::Anti, on, .. }) => {
            let left = only_about(demands, &plan.inputs[LEFT]);
            vec![left.clone(), under(on, left.into_iter().chain(of_inputs()))]
        }
        _ => Vec::new(),
    };
    let mut passed = passed.into_iter();
    for (input, known) in plan.inputs.iter().zip(&known.inputs) {
        descend(input, known, only_about(passed.next().unwrap_or_default(), input), found);
    }
}
