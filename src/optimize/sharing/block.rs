//! Inner joins and filters taken apart, and what two such blocks have in common.

use std::collections::BTreeSet;

use itertools::Itertools;

use crate::optimize::push_filters::push_filters;
use crate::plan::*;

/// A table's OID, and how many scans of it come earlier in its block.
pub type Label = (u32, usize);
/// A column by its table and its position there, which is the same in every query.
pub type Place = (Label, usize);

/// Tables, and the equalities that join them.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern {
    pub(super) tables: BTreeSet<Label>,
    links: BTreeSet<[Place; 2]>,
}

impl Pattern {
    pub(super) fn contains(&self, other: &Self) -> bool {
        other.tables.is_subset(&self.tables) && other.links.is_subset(&self.links)
    }

    pub(super) fn of_table(label: Label) -> Self {
        Self { tables: [label].into(), links: BTreeSet::new() }
    }

    /// The connected parts of what both have. Nobody wants a cross product of them.
    pub(super) fn common_parts(&self, other: &Self) -> Vec<Self> {
        let mut parts = self.tables.intersection(&other.tables).copied().map(Self::of_table).collect_vec();
        for link in self.links.intersection(&other.links) {
            let mut joined = Self { links: [*link].into(), ..Self::default() };
            for part in parts.extract_if(.., |part| link.iter().any(|(label, _)| part.tables.contains(label))) {
                joined.tables.extend(part.tables);
                joined.links.extend(part.links);
            }
            parts.push(joined);
        }
        parts
    }
}

#[derive(Default)]
pub struct Block {
    /// Of distributed tables.
    pub scans: Vec<(Label, Scan)>,
    pub others: Vec<Plan>,
    pub conditions: Vec<Expr>,
}

impl Block {
    fn starts_at(plan: &Plan) -> bool {
        match &plan.op {
            Op::Scan(scan) => scan.table.shards.is_some(),
            Op::Filter(_) => !plan.op.is_volatile() && Self::starts_at(&plan.inputs[0]),
            Op::Join(join) => join.kind == JoinKind::Inner && !plan.op.is_volatile(),
            _ => false,
        }
    }

    pub fn at(plan: &Plan) -> Option<Self> {
        let mut block = Self::default();
        Self::starts_at(plan).then(|| block.add(plan)).map(|()| block)
    }

    fn add(&mut self, plan: &Plan) {
        match &plan.op {
            _ if !Self::starts_at(plan) => self.others.push(plan.clone()),
            Op::Scan(scan) => {
                let earlier = self.scans.iter().filter(|((oid, _), _)| *oid == scan.table.oid).count();
                self.scans.push(((scan.table.oid, earlier), scan.clone()));
            }
            op => {
                plan.inputs.iter().for_each(|input| self.add(input));
                self.conditions.extend(op.exprs().into_iter().cloned());
            }
        }
    }

    /// Calls `visit` on each block of a plan, with the operator above it if that is an aggregate. It may give a
    /// plan to take the place of that aggregate, or else of the block.
    pub fn rewrite(plan: &mut Plan, visit: &mut impl FnMut(&Self, Option<&Aggregate>) -> Option<Plan>) {
        if let Op::Aggregate(aggregate @ Aggregate { phase: Phase::Whole, .. }) = &plan.op
            && let Some(replacement) = Self::at(&plan.inputs[0]).and_then(|block| visit(&block, Some(aggregate)))
        {
            *plan = replacement;
        } else if Self::starts_at(plan) {
            Self::rewrite_others(plan, visit);
            if let Some(replacement) = Self::at(plan).and_then(|block| visit(&block, None)) {
                *plan = replacement;
            }
        } else if !matches!(plan.op, Op::Recursive { .. }) {
            plan.inputs.iter_mut().for_each(|input| Self::rewrite(input, visit));
        }
    }

    fn rewrite_others(plan: &mut Plan, visit: &mut impl FnMut(&Self, Option<&Aggregate>) -> Option<Plan>) {
        for input in &mut plan.inputs {
            if Self::starts_at(input) { Self::rewrite_others(input, visit) } else { Self::rewrite(input, visit) }
        }
    }

    pub fn columns(&self) -> impl Iterator<Item = (&Column, Place)> {
        self.scans.iter().flat_map(|(label, scan)| scan.columns.iter().map(|(column, at)| (column, (*label, *at))))
    }

    pub fn pattern(&self) -> Pattern {
        let place = |wanted: &Column| self.columns().find(|(column, _)| *column == wanted).map(|(_, place)| place);
        let link = |condition: &Expr| {
            let [a, b] = JoinKey::operands(condition).filter(|key| !key.nulls_match)?.columns()?.map(place);
            a.zip(b).filter(|(a, b)| a.0 != b.0).map(|(a, b)| [a.min(b), a.max(b)])
        };
        Pattern {
            tables: self.scans.iter().map(|(label, _)| *label).collect(),
            links: self.conditions.iter().filter_map(link).collect(),
        }
    }

    /// The joins are ordered later.
    pub fn into_plan(self) -> Plan {
        let leaves = self.scans.into_iter().map(|(_, scan)| Plan::leaf(Op::Scan(scan))).chain(self.others);
        let product = leaves.reduce(|left, right| left.join(JoinKind::Inner, right, Vec::new()));
        push_filters(product.unwrap_or_default().filter(self.conditions))
    }
}
