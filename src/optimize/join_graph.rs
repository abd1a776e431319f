//! Neighbouring joins as a graph: the inputs are its leaves, and the conditions connect them.
//!
//! The right input of a left, semi or anti join is *attached*: it joins last and alone, at any point
//! where the leaves that its conditions read are present.

use std::collections::HashMap;

use itertools::Itertools;

use super::estimate::{ColumnEstimate, Estimate};
use super::selectivity::selectivity;
use super::signature::{Signer, hash};
use crate::plan::dataflow::Signature;
use crate::plan::*;

/// A set of leaves, by their positions.
pub type Leaves = u128;

/// Below this depth of joins, the rest is ordered apart. It keeps the leaves within [`Leaves`].
const MOST_JOINS: usize = 100;

/// The joins at the top of a plan, taken apart.
#[derive(Default)]
pub struct Region {
    pub leaves: Vec<Plan>,
    /// For each leaf, how it is attached, if it is.
    kinds: Vec<JoinKind>,
    /// Each with the leaf that it attaches.
    conditions: Vec<(Expr, Option<usize>)>,
    joins: usize,
}

impl Region {
    pub fn starts_at(plan: &Plan) -> bool {
        match &plan.op {
            Op::Join(_) => true,
            Op::Filter(_) => !plan.op.is_volatile() && Self::reorders(&plan.inputs[0]),
            _ => false,
        }
    }

    fn reorders(plan: &Plan) -> bool {
        !plan.op.is_volatile()
            && Self::starts_at(plan)
            && !matches!(plan.op, Op::Join(Join { kind: JoinKind::Full, .. }))
    }

    pub fn new(mut plan: Plan, factory: &ColumnFactory) -> Self {
        let mut region = Self::default();
        match plan.op.clone() {
            Op::Join(join) if !Self::reorders(&plan) => {
                region.add_leaf(plan.take_input(LEFT), JoinKind::Inner, Vec::new());
                region.add_leaf(plan.take_input(RIGHT), join.kind, join.on);
            }
            _ => region.flatten(plan),
        }
        region.compute_keys_in_leaves(factory);
        region
    }

    fn add_leaf(&mut self, plan: Plan, kind: JoinKind, on: Vec<Expr>) {
        self.conditions.extend(on.into_iter().map(|condition| (condition, Some(self.leaves.len()))));
        self.leaves.push(plan);
        self.kinds.push(kind);
    }

    fn flatten(&mut self, plan: Plan) {
        if !Self::reorders(&plan) || self.joins >= MOST_JOINS {
            return self.add_leaf(plan, JoinKind::Inner, Vec::new());
        }
        self.joins += plan.inputs.len() - 1;
        let mut inputs = plan.inputs.into_iter();
        match plan.op {
            Op::Filter(conditions) | Op::Join(Join { kind: JoinKind::Inner, on: conditions, .. }) => {
                inputs.for_each(|input| self.flatten(input));
                self.conditions.extend(conditions.into_iter().map(|condition| (condition, None)));
            }
            Op::Join(Join { kind, on, .. }) => {
                self.flatten(inputs.next().unwrap_or_default());
                self.add_leaf(inputs.next().unwrap_or_default(), kind, on);
            }
            _ => {}
        }
    }

    /// Makes a column of each key that one leaf can compute, since rows are routed and filtered by columns.
    fn compute_keys_in_leaves(&mut self, factory: &ColumnFactory) {
        let ids = self.leaves.iter().map(Plan::ids).collect_vec();
        for (condition, attaches) in &mut self.conditions {
            let is_key = JoinKey::operands(condition).is_some();
            let Expr::Call(call) = condition else { continue };
            for operand in call.args.iter_mut().filter(|it| is_key && it.without_relabeling().as_column().is_none()) {
                let is_at_hand = |leaf: &usize| self.kinds[*leaf] == JoinKind::Inner || *attaches == Some(*leaf);
                let leaf = ids.iter().position(|ids| operand.uses_only(ids)).filter(is_at_hand);
                if let Some(leaf) = leaf.filter(|leaf| !self.leaves[*leaf].is_one_row()) {
                    let columns;
                    (self.leaves[leaf], columns) =
                        std::mem::take(&mut self.leaves[leaf]).computing([operand.clone()], factory);
                    *operand = columns[0].expr();
                }
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct KeySide {
    pub leaves: Leaves,
    pub column: Option<Column>,
    pub estimate: ColumnEstimate,
}

#[derive(Clone, Debug)]
pub struct Key {
    pub sides: [KeySide; 2],
    pub nulls_match: bool,
    /// Keys of one class compare the same values.
    pub class: usize,
}

#[derive(Debug)]
pub struct Condition {
    pub expr: Expr,
    leaves: Leaves,
    attaches: Option<usize>,
    /// It follows from other conditions, and is used only where they are not at hand.
    implied: bool,
    key: Option<Key>,
    selectivity: f64,
}

/// One join of two sets of leaves.
#[derive(Debug)]
pub struct JoinStep {
    pub kind: JoinKind,
    pub on: Vec<usize>,
    /// Conditions on the rows of an outer join.
    pub after: Vec<usize>,
    /// One for each class, with its sides in the join's order.
    pub keys: Vec<Key>,
    selectivity: f64,
    after_selectivity: f64,
}

pub struct JoinGraph {
    kinds: Vec<JoinKind>,
    pub conditions: Vec<Condition>,
    /// What each leaf and each condition adds to the signature of a set that has these leaves.
    signed: Vec<(Leaves, Signature)>,
}

/// Groups the columns that the pairs connect.
fn classes_of<'c>(pairs: impl Iterator<Item = [&'c Column; 2]>) -> Vec<Vec<&'c Column>> {
    let mut classes: Vec<Vec<&Column>> = Vec::new();
    for pair in pairs {
        let touched = classes.extract_if(.., |class| pair.iter().any(|column| class.contains(column)));
        let merged = touched.flatten().chain(pair).unique().collect();
        classes.push(merged);
    }
    classes
}

impl JoinGraph {
    /// `leaves` are the region's, each with its columns and its estimate.
    pub fn new(region: Region, leaves: &[(ColumnSet, &Estimate)]) -> Self {
        let owners: HashMap<_, _> =
            leaves.iter().enumerate().flat_map(|(at, (ids, _))| ids.iter().map(move |id| (*id, at))).collect();
        let leaves_of = |expr: &Expr| {
            expr.columns().iter().filter_map(|id| owners.get(id)).fold(0 as Leaves, |set, at| set | 1 << at)
        };
        let estimate_of =
            |expr: &Expr| leaves.get(leaves_of(expr).trailing_zeros() as usize).unwrap_or(&leaves[0]).1.of_expr(expr);
        let rows = leaves.iter().map(|(_, estimate)| estimate.rows).fold(1.0, f64::max);
        let columns =
            Estimate { rows, columns: leaves.iter().flat_map(|(_, estimate)| estimate.columns.clone()).collect() };

        let pair = |condition| JoinKey::operands(condition).filter(|key| !key.nulls_match)?.columns();
        let inner =
            |column: &&Column| owners.get(&column.id).is_some_and(|leaf| region.kinds[*leaf] == JoinKind::Inner);
        let plain = region
            .conditions
            .iter()
            .filter(|(_, attaches)| attaches.is_none())
            .filter_map(|(condition, _)| pair(condition));
        let equal =
            classes_of(plain.filter(|pair| pair.iter().all(inner) && pair[0].ty.collation == pair[1].ty.collation));
        let implied = equal
            .iter()
            .flat_map(|class| class.iter().array_combinations())
            .filter(|[a, b]| owners[&a.id] != owners[&b.id]);
        let implied = implied.map(|[a, b]| (a.expr().compare("=", b.expr()), None, true));
        let classes = classes_of(region.conditions.iter().filter_map(|(condition, _)| pair(condition)));

        let stated = region.conditions.iter().map(|(condition, attaches)| (condition.clone(), *attaches, false));
        let describe = |(at, (expr, attaches, implied)): (usize, (Expr, _, _))| {
            let key = JoinKey::operands(&expr).map(|key| Key {
                sides: key.sides.map(|side| KeySide {
                    leaves: leaves_of(side),
                    column: side.as_column().cloned(),
                    estimate: estimate_of(side),
                }),
                nulls_match: key.nulls_match,
                class: key
                    .columns()
                    .and_then(|pair| classes.iter().position(|it| pair.iter().all(|column| it.contains(column))))
                    .unwrap_or(classes.len() + at),
            });
            let selectivity = selectivity(std::slice::from_ref(&expr), &columns);
            Condition { leaves: leaves_of(&expr), expr, attaches, implied, key, selectivity }
        };
        let conditions = stated.chain(implied).enumerate().map(describe).collect();
        Self { kinds: region.kinds, conditions, signed: Vec::new() }
    }

    pub fn sign(&mut self, signer: &Signer, leaves: &[Option<Signature>]) {
        let all = Leaves::MAX >> (Leaves::BITS as usize - leaves.len());
        for (at, leaf) in leaves.iter().enumerate() {
            let earlier_twins = leaves[..at].iter().filter(|other| *other == leaf).count();
            self.signed.push((1 << at, hash((leaf, self.kinds[at] as u8, earlier_twins))));
        }
        for Condition { expr, leaves, attaches, .. } in &self.conditions {
            let needs = attaches.map_or(if *leaves == 0 { all } else { *leaves }, |leaf| leaves | 1 << leaf);
            let read = (0..self.kinds.len()).filter(|at| needs & 1 << at != 0).map(|at| self.signed[at].1);
            let own = hash((signer.of_expr(expr), attaches.is_some(), read.fold(0, Signature::wrapping_add)));
            self.signed.push((needs, own));
        }
    }

    /// The same for every order in which these leaves are joined.
    pub fn signature(&self, set: Leaves) -> Signature {
        self.signed.iter().filter(|(needs, _)| needs & !set == 0).fold(0, |sum, (_, part)| sum.wrapping_add(*part))
    }

    pub fn leaf_count(&self) -> usize {
        self.kinds.len()
    }

    /// The sides of all keys, each with its class.
    pub fn key_sides(&self) -> impl Iterator<Item = (usize, &KeySide)> {
        self.conditions
            .iter()
            .flat_map(|condition| &condition.key)
            .flat_map(|key| key.sides.iter().map(|side| (key.class, side)))
    }

    fn kind_of(&self, set: Leaves) -> JoinKind {
        if set.is_power_of_two() { self.kinds[set.trailing_zeros() as usize] } else { JoinKind::Inner }
    }

    /// The join of two sets, if they may be joined this way round.
    pub fn step(&self, left: Leaves, right: Leaves) -> Option<JoinStep> {
        let (kind, both) = (self.kind_of(right), left | right);
        if self.kind_of(left) != JoinKind::Inner {
            return None;
        }
        let mut step = JoinStep {
            kind,
            on: Vec::new(),
            after: Vec::new(),
            keys: Vec::new(),
            selectivity: 1.0,
            after_selectivity: 1.0,
        };
        // A set of several leaves has applied what it can; a condition without columns waits for the last join.
        let applied_in = |set: Leaves, leaves: Leaves| leaves & !set == 0 && leaves != 0 && !set.is_power_of_two();
        let is_last = both.count_ones() as usize == self.leaf_count();
        for (at, condition) in self.conditions.iter().enumerate() {
            let Condition { leaves, attaches, implied, .. } = *condition;
            match attaches {
                Some(leaf) if right != 1 << leaf && (kind != JoinKind::Inner || left != 1 << leaf) => continue,
                Some(_) if leaves & !both != 0 => return None,
                None if leaves & !both != 0
                    || applied_in(left, leaves)
                    || applied_in(right, leaves)
                    || (leaves == 0 && !is_last) =>
                {
                    continue;
                }
                None if kind != JoinKind::Inner => {
                    step.after.push(at);
                    step.after_selectivity *= condition.selectivity;
                    continue;
                }
                _ => {}
            }
            let mut key = condition.key.clone();
            key.iter_mut().filter(|key| key.sides[LEFT].leaves & right != 0).for_each(|key| key.sides.reverse());
            match key.filter(|key| key.sides[LEFT].leaves & right == 0 && key.sides[RIGHT].leaves & left == 0) {
                Some(key) if step.keys.iter().all(|known| known.class != key.class) => step.keys.push(key),
                Some(_) if implied => continue,
                Some(_) => {}
                None => step.selectivity *= condition.selectivity,
            }
            step.on.push(at);
        }
        Some(step)
    }
}

impl JoinStep {
    pub fn is_cross_join(&self) -> bool {
        self.kind == JoinKind::Inner && self.on.is_empty()
    }

    /// How many different keys there can be.
    fn key_space(&self) -> f64 {
        let by_tables = self.keys.iter().into_group_map_by(|key| key.sides.each_ref().map(|side| side.leaves));
        let space = |keys: Vec<&Key>| {
            let domains =
                || keys.iter().map(|key| key.sides[LEFT].estimate.domain.max(key.sides[RIGHT].estimate.domain));
            // Several columns of the same two tables are most likely one composite key.
            let rows = keys[0].sides[LEFT].estimate.base_rows.min(keys[0].sides[RIGHT].estimate.base_rows);
            domains().product::<f64>().min(domains().fold(rows, f64::max))
        };
        by_tables.into_values().map(space).sorted_by(f64::total_cmp).product()
    }

    pub fn rows(&self, left: f64, right: f64) -> f64 {
        let space = self.key_space();
        let pairs = left * right * self.selectivity / space;
        let right_keys =
            self.keys.iter().map(|key| key.sides[RIGHT].estimate.distinct_in(right)).product::<f64>().min(right);
        let partners = right / right_keys * self.selectivity;
        let matched = (right_keys / space).min(1.0) * partners.min(1.0);
        let rows = match self.kind {
            JoinKind::Inner => pairs,
            JoinKind::Left => pairs.max(left),
            JoinKind::Full => pairs.max(left).max(right),
            JoinKind::Semi => left * matched,
            JoinKind::Anti => left * (1.0 - matched).max(0.1),
        };
        (rows * self.after_selectivity).clamp(1.0, 1e30)
    }
}
