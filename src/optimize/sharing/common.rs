//! One result that serves several blocks, although their conditions, columns and aggregates differ.
//!
//! It has the rows that any of its readers wants, and each picks its own. Where all readers aggregate by the same
//! keys, it has only the aggregates' states, grouped also by what tells the readers' rows apart.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::block::{Block, Label, Pattern, Place};
use crate::optimize::estimate::Estimate;
use crate::optimize::split_aggregates::{Split, split};
use crate::plan::*;

/// Up to so many groups, states are grouped by the columns that the conditions test, which is quicker than testing.
const MOST_TESTED_GROUPS: f64 = 10_000.0;

/// What might be shared.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Candidate {
    pub pattern: Pattern,
    /// The keys, over [`Names`], if it is the states of aggregates that are shared.
    pub keys: Option<Vec<Expr>>,
}

/// One column for each place, so that the expressions of different queries can be compared.
#[derive(Default)]
pub struct Names(BTreeMap<Place, Column>);

impl Names {
    fn of(&mut self, block: &Block, pattern: &Pattern, factory: &ColumnFactory) -> Substitution {
        let columns = block.columns().filter(|(_, (label, _))| pattern.tables.contains(label));
        columns.map(|(own, place)| (own.id, self.0.entry(place).or_insert_with(|| factory.like(own)).expr())).collect()
    }

    pub fn keys(&mut self, block: &Block, aggregate: &Aggregate, factory: &ColumnFactory) -> Option<Vec<Expr>> {
        let is_volatile = aggregate.keys.iter().map(|(_, key)| key).any(Expr::is_volatile)
            || aggregate.calls.iter().flat_map(|(_, call)| call.exprs()).any(Expr::is_volatile);
        let fits = !is_volatile
            && block.others.is_empty()
            && !block.conditions.iter().any(Expr::may_fail)
            && split(&aggregate.calls, factory).is_some();
        let names = self.of(block, &block.pattern(), factory);
        fits.then(|| aggregate.keys.iter().map(|(_, key)| key.clone().substituted(&names)).collect())
    }
}

/// An equality of two columns has one spelling.
fn oriented(mut condition: Expr) -> Expr {
    let is_reversed = JoinKey::operands(&condition).and_then(|key| key.columns()).is_some_and(|[a, b]| a.id > b.id);
    if let (Expr::Call(call), true) = (&mut condition, is_reversed) {
        call.args.reverse();
    }
    condition
}

/// A block that can read the result, in terms of [`Names`].
pub struct Reader {
    scans: Vec<(Label, Scan)>,
    /// Those that can be tested on any row. The others might fail on rows that are not the reader's.
    conditions: Vec<Expr>,
    calls: Vec<(Column, AggregateCall)>,
}

impl Reader {
    pub fn of(
        candidate: &Candidate,
        (block, above): (&Block, Option<&Aggregate>),
        names: &mut Names,
        factory: &ColumnFactory,
    ) -> Option<Self> {
        let (pattern, own) = (&candidate.pattern, block.pattern());
        let fits = match (&candidate.keys, above) {
            (None, None) => true,
            (Some(keys), Some(it)) => {
                own.tables == pattern.tables && names.keys(block, it, factory).as_ref() == Some(keys)
            }
            _ => false,
        };
        let names = (fits && own.contains(pattern)).then(|| names.of(block, pattern, factory))?;
        let ids = names.keys().copied().collect();
        let conditions = block.conditions.iter().filter(|it| it.uses_only(&ids) && !it.may_fail());
        let mut calls = above.map(|it| it.calls.clone()).unwrap_or_default();
        calls.iter_mut().flat_map(|(_, call)| call.exprs_mut()).for_each(|expr| expr.substitute(&names));
        Some(Self {
            scans: block.scans.iter().filter(|(label, _)| pattern.tables.contains(label)).cloned().collect(),
            conditions: conditions.map(|it| oriented(it.clone().substituted(&names))).unique().collect(),
            calls,
        })
    }
}

pub struct Common {
    pub plan: Plan,
    pub tables: Vec<String>,
    source: usize,
    /// The conditions that all readers have.
    agreed: Vec<Expr>,
    keys: Vec<Column>,
    /// Whether a group belongs to the readers with this rest of conditions, if it is grouped by that.
    flags: Vec<(Column, Expr)>,
    states: Split,
}

impl Common {
    /// `source` is its position among the query's shared plans.
    pub fn new(
        candidate: &Candidate,
        readers: &[Reader],
        source: usize,
        names: &Names,
        factory: &ColumnFactory,
    ) -> Option<Self> {
        let first = readers.first()?;
        let is_agreed = |condition: &&Expr| readers.iter().all(|it| it.conditions.contains(condition));
        let agreed = first.conditions.iter().filter(is_agreed).cloned().collect_vec();
        let rest = |reader: &Reader| Expr::all(reader.conditions.iter().filter(|it| !agreed.contains(it)).cloned());
        let rests = readers.iter().map(rest).unique().collect_vec();
        let any = rests.iter().all(|rest| !rest.is_literal()).then(|| Expr::any(rests.iter().cloned()));

        let scan = |(label, scan): &(Label, Scan)| {
            let all = || readers.iter().flat_map(|it| &it.scans).filter(|(own, _)| own == label).map(|(_, it)| it);
            let positions = all().flat_map(|it| &it.columns).map(|(_, at)| *at).unique();
            let columns = positions.map(|at| (names.0[&(*label, at)].clone(), at)).collect();
            let wanted: Option<Vec<_>> = all().map(|it| it.wanted.clone()).collect();
            let wanted = wanted.map(|shards| shards.concat().into_iter().sorted().dedup().collect());
            (*label, Scan { columns, wanted, ..scan.clone() })
        };
        let scans = first.scans.iter().map(scan).collect_vec();
        let estimates = scans.iter().map(|(_, scan)| Estimate::of_scan(scan)).collect_vec();
        let tables = scans.iter().map(|(_, scan)| scan.table.name.clone()).collect();
        let conditions = agreed.iter().cloned().chain(any).collect();
        let plan = Block { scans, others: Vec::new(), conditions }.into_plan();
        let mut common =
            Self { plan, tables, source, agreed, keys: Vec::new(), flags: Vec::new(), states: Split::default() };
        let Some(keys) = &candidate.keys else { return Some(common) };

        let rows = estimates.iter().map(|it| it.rows).fold(1.0, f64::max);
        let estimate = Estimate { rows, columns: estimates.into_iter().flat_map(|it| it.columns).collect() };
        let used: ColumnSet = rests.iter().flat_map(Expr::columns).collect();
        let tested = common.plan.columns().into_iter().filter(|it| used.contains(&it.id)).collect_vec();
        let groups = estimate.groups(&tested.iter().map(Column::expr).chain(keys.iter().cloned()).collect_vec());
        let are_few =
            groups <= MOST_TESTED_GROUPS.min(rows / 20.0) && tested.iter().all(|it| it.ty.equal_means_identical());
        if !are_few {
            let flag = |rest: Expr| (factory.named("wanted", rest.ty().clone()), rest);
            common.flags = rests.into_iter().filter(|rest| !rest.is_literal()).map(flag).collect();
        }
        common.keys = keys.iter().map(|key| factory.like(&factory.holding(key))).collect();
        common.states = split(&readers.iter().flat_map(|it| it.calls.clone()).collect_vec(), factory)?;
        let keys = (common.keys.iter().cloned().zip(keys.iter().cloned()))
            .chain(tested.iter().filter(|_| are_few).map(Column::passed))
            .chain(common.flags.iter().cloned());
        common.plan = common.plan.aggregate(keys.collect(), common.states.states.clone());
        Some(common)
    }

    /// What takes the place of a reader's aggregate, or else of its block.
    pub fn read_by(
        &self,
        reader: &Reader,
        (block, above): (&Block, Option<&Aggregate>),
        names: &Names,
        factory: &ColumnFactory,
    ) -> Plan {
        let leaf = |columns| Plan::leaf(Op::Shared { source: self.source, columns });
        let is_shared = |label: &Label| reader.scans.iter().any(|(own, _)| own == label);
        let Some(aggregate) = above else {
            let columns = block.columns().filter(|(_, (label, _))| is_shared(label));
            let columns = columns.map(|(own, place)| (own.clone(), names.0[&place].clone())).collect_vec();
            let named: Substitution = columns.iter().map(|(own, there)| (own.id, there.expr())).collect();
            let is_open = |it: &&Expr| !self.agreed.contains(&oriented((*it).clone().substituted(&named)));
            let rest = Block {
                scans: block.scans.iter().filter(|(label, _)| !is_shared(label)).cloned().collect(),
                others: block.others.iter().cloned().chain([leaf(columns)]).collect(),
                conditions: block.conditions.iter().filter(is_open).cloned().collect(),
            };
            return rest.into_plan();
        };
        let rest = Expr::all(reader.conditions.iter().filter(|it| !self.agreed.contains(it)).cloned());
        let wanted = self.flags.iter().find(|(_, flag)| *flag == rest).map_or(rest, |(column, _)| column.expr());
        let groups = leaf(self.plan.columns().into_iter().map(|it| (it.clone(), it)).collect());
        let merged = groups
            .filter(wanted.into_conjuncts())
            .aggregate(self.keys.iter().map(Column::passed).collect(), self.states.merges.clone());
        let (merged, renaming) = merged.copy(factory);
        let keys =
            aggregate.keys.iter().zip(&self.keys).map(|((own, _), key)| (own.clone(), renaming.column(key).expr()));
        let results =
            self.states.results.iter().filter(|(column, _)| reader.calls.iter().any(|(own, _)| own == column));
        merged.project(keys.chain(results.map(|(column, result)| (column.clone(), renaming.expr(result)))).collect())
    }
}
