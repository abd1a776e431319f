//! The relational plan: a tree of operators over typed columns with stable ids.
//!
//! One tree type serves from binding to execution. Each pass removes the operators that later ones
//! need not know, as their docs say.

pub mod aggregate;
pub mod assignment;
pub mod dataflow;
pub mod explain;
pub mod expr;
pub mod operator;
pub mod print;
pub mod settings;

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::types::{Kind, Type};
pub use aggregate::*;
pub use expr::*;
pub use operator::*;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub op: Op,
    pub inputs: Vec<Plan>,
}

/// A whole statement.
#[derive(Clone, Debug)]
pub struct Query {
    pub root: Plan,
    /// The columns of `root` that the client gets.
    pub output: Vec<Column>,
    /// The results that are computed once, however often they are read.
    pub shared: Vec<Plan>,
    /// Those of them that stay apart even if they are read only once.
    pub fenced: Vec<usize>,
    /// The fenced ones whose fence is only there to hide rows.
    pub barriers: Vec<usize>,
    pub factory: ColumnFactory,
}

impl Query {
    pub fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.shared.iter().chain([&self.root])
    }

    pub fn plans_mut(&mut self) -> impl Iterator<Item = &mut Plan> {
        self.shared.iter_mut().chain([&mut self.root])
    }
}

pub fn kinds_of(columns: &[Column]) -> Vec<Kind> {
    columns.iter().map(|column| column.ty.kind()).collect()
}

/// Lists the expressions of an operator, by shared or by mutable reference.
macro_rules! operator_exprs {
    ($op:expr, $iter:ident, $call_exprs:ident $(, $mut:tt)?) => {
        match $op {
            Op::Values { rows, .. } => rows.$iter().flatten().collect(),
            Op::Filter(conditions) => conditions.$iter().collect(),
            Op::Project(items) => items.$iter().map(|(_, expr)| expr).collect(),
            Op::Join(join) | Op::Apply(join) => join.on.$iter().collect(),
            Op::Aggregate(Aggregate { keys, calls, .. }) => {
                keys.$iter().map(|(_, key)| key).chain(calls.$iter().flat_map(|(_, call)| call.$call_exprs())).collect()
            }
            Op::Window(Window { over, calls }) => (over.partition.$iter())
                .chain(over.order.$iter().map(|key| &$($mut)? key.expr))
                .chain(calls.$iter().flat_map(|(_, call)| call.$call_exprs()))
                .collect(),
            Op::Sort(Sort { keys, offset, limit, .. }) => {
                keys.$iter().map(|key| &$($mut)? key.expr).chain(offset).chain(limit).collect()
            }
            Op::Expand(Expand { calls, outer, .. }) => calls.$iter().chain(outer.$iter().flatten()).collect(),
            _ => Vec::new(),
        }
    };
}

impl Op {
    pub fn exprs(&self) -> Vec<&Expr> {
        operator_exprs!(self, iter, exprs)
    }

    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        operator_exprs!(self, iter_mut, exprs_mut, mut)
    }

    /// The columns that it needs of its inputs, in order to give these.
    pub fn needs(&self, given: &ColumnSet) -> ColumnSet {
        let mut used: ColumnSet = self.exprs().into_iter().flat_map(Expr::columns).collect();
        match self {
            Op::Project(_) | Op::Aggregate(_) => {}
            Op::Union { arms, .. } => used.extend(ids_of(arms.iter().flatten())),
            _ => used.extend(given),
        }
        used
    }

    pub fn is_volatile(&self) -> bool {
        self.exprs().into_iter().any(Expr::is_volatile)
    }

    /// Whether it is certain to give the same rows again, in whatever order its input comes.
    pub fn is_repeatable(&self) -> bool {
        let is_orderless = match self {
            Op::Sort(sort) => !sort.drops_rows(),
            Op::Window(window) => window.ignores_order_of_peers(),
            Op::Aggregate(aggregate) => aggregate.calls.iter().all(|(_, call)| call.ignores_order()),
            _ => true,
        };
        is_orderless && !self.is_volatile()
    }

    /// The columns that it makes or lists, outside its expressions.
    fn columns_mut(&mut self) -> Vec<&mut Column> {
        fn firsts<T>(pairs: &mut [(Column, T)]) -> impl Iterator<Item = &mut Column> {
            pairs.iter_mut().map(|(column, _)| column)
        }
        match self {
            Op::Scan(scan) => firsts(&mut scan.columns).collect(),
            Op::Project(items) => firsts(items).collect(),
            Op::Shared { columns, .. } => firsts(columns).collect(),
            Op::Aggregate(Aggregate { keys, calls, .. }) => firsts(keys).chain(firsts(calls)).collect(),
            Op::Window(window) => firsts(&mut window.calls).collect(),
            Op::Shuffle(shuffle) => shuffle.keys.iter_mut().collect(),
            Op::Values { columns, .. } | Op::WorkTable { columns, .. } | Op::Expand(Expand { columns, .. }) => {
                columns.iter_mut().collect()
            }
            Op::Union { columns, arms } | Op::Recursive { columns, arms, .. } => {
                columns.iter_mut().chain(arms.iter_mut().flatten()).collect()
            }
            _ => Vec::new(),
        }
    }
}

impl Default for Plan {
    /// One row without columns.
    fn default() -> Self {
        Self::leaf(Op::Values { columns: Vec::new(), rows: vec![Vec::new()] })
    }
}

impl Plan {
    pub fn leaf(op: Op) -> Self {
        Self { op, inputs: Vec::new() }
    }

    /// Puts an operator on top.
    pub fn then(self, op: Op) -> Self {
        Self { op, inputs: vec![self] }
    }

    pub fn filter(self, conditions: Vec<Expr>) -> Self {
        if conditions.is_empty() { self } else { self.then(Op::Filter(conditions)) }
    }

    pub fn project(self, items: Vec<(Column, Expr)>) -> Self {
        self.then(Op::Project(items))
    }

    /// Adds columns; one that is there already under the same id is replaced.
    pub fn extend(self, items: Vec<(Column, Expr)>) -> Self {
        self.extension(items).into_iter().fold(self, Self::project)
    }

    /// The projection that adds these columns, unless it would change nothing.
    pub fn extension(&self, mut items: Vec<(Column, Expr)>) -> Option<Vec<(Column, Expr)>> {
        items.retain(|(column, expr)| expr.as_column() != Some(column));
        let replaced = Some(ids_of(items.iter().map(|(column, _)| column))).filter(|ids| !ids.is_empty())?;
        let kept = self.columns().into_iter().filter(|column| !replaced.contains(&column.id));
        Some(kept.map(|column| column.passed()).chain(items).collect())
    }

    /// Makes a column of each expression.
    pub fn computing(self, exprs: impl IntoIterator<Item = Expr>, factory: &ColumnFactory) -> (Self, Vec<Column>) {
        let items: Vec<_> = exprs.into_iter().map(|expr| (factory.holding(&expr), expr)).collect();
        let columns = items.iter().map(|(column, _)| column.clone()).collect();
        (self.extend(items), columns)
    }

    pub fn join(self, kind: JoinKind, right: Plan, on: Vec<Expr>) -> Self {
        Self { op: Op::Join(Join::new(kind, on)), inputs: vec![self, right] }
    }

    pub fn apply(self, kind: JoinKind, right: Plan, on: Vec<Expr>) -> Self {
        Self { op: Op::Apply(Join::new(kind, on)), inputs: vec![self, right] }
    }

    pub fn aggregate(self, keys: Vec<(Column, Expr)>, calls: Vec<(Column, AggregateCall)>) -> Self {
        self.then(Op::Aggregate(Aggregate { keys, calls, phase: Phase::Whole }))
    }

    pub fn union(columns: Vec<Column>, arms: Vec<(Plan, Vec<Column>)>) -> Self {
        let (inputs, arms) = arms.into_iter().unzip();
        Self { op: Op::Union { columns, arms }, inputs }
    }

    /// Adds each row's number in this order, and its rank.
    pub fn numbered(self, order: Vec<SortKey>, factory: &ColumnFactory) -> (Self, [Column; 2]) {
        let columns = ["row_number", "rank"].map(|name| factory.named(name, Type::int8()));
        let calls = columns.iter().map(|it| (it.clone(), AggregateCall::new(&it.name, Vec::new(), Type::int8())));
        let window = Window { over: WindowFrame { order, ..Default::default() }, calls: calls.collect() };
        (self.then(Op::Window(window)), columns)
    }

    /// How many operators it has.
    pub fn size(&self) -> usize {
        1 + self.inputs.iter().map(Self::size).sum::<usize>()
    }

    pub fn take_input(&mut self, at: usize) -> Plan {
        std::mem::take(&mut self.inputs[at])
    }

    pub fn map_inputs(mut self, map: impl FnMut(Plan) -> Plan) -> Self {
        self.inputs = self.inputs.into_iter().map(map).collect();
        self
    }

    pub fn try_map_inputs(mut self, map: impl FnMut(Plan) -> Result<Plan>) -> Result<Self> {
        self.inputs = self.inputs.into_iter().map(map).collect::<Result<_>>()?;
        Ok(self)
    }

    pub fn columns(&self) -> Vec<Column> {
        fn firsts<T>(pairs: &[(Column, T)]) -> Vec<Column> {
            pairs.iter().map(|(column, _)| column.clone()).collect()
        }
        let input = || self.inputs[0].columns();
        match &self.op {
            Op::Scan(scan) => firsts(&scan.columns),
            Op::Project(items) => firsts(items),
            Op::Shared { columns, .. } => firsts(columns),
            Op::Values { columns, .. }
            | Op::Union { columns, .. }
            | Op::Recursive { columns, .. }
            | Op::WorkTable { columns, .. }
            | Op::Input { columns, .. }
            | Op::Exits(Exits { columns, .. })
            | Op::Receive(Receive { columns, .. }) => columns.clone(),
            Op::Join(join) | Op::Apply(join) if join.kind.shows_right() => {
                [input(), self.inputs[RIGHT].columns()].concat()
            }
            Op::Aggregate(aggregate) => [firsts(&aggregate.keys), firsts(&aggregate.calls)].concat(),
            Op::Window(window) => [input(), firsts(&window.calls)].concat(),
            Op::Expand(expand) => [input(), expand.columns.clone()].concat(),
            Op::Sql(fragment) => fragment.plan.columns(),
            Op::InPartitions | Op::Shuffle(_) => input(),
            Op::Join(_) | Op::Apply(_) | Op::Filter(_) | Op::Sort(_) | Op::Publish { .. } | Op::Exchange(_) => input(),
        }
    }

    pub fn ids(&self) -> ColumnSet {
        ids_of(&self.columns())
    }

    /// Visits every operator, inputs first.
    pub fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Plan)) {
        self.inputs.iter().for_each(|input| input.visit(visitor));
        visitor(self);
    }

    pub fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut Plan)) {
        self.inputs.iter_mut().for_each(|input| input.visit_mut(visitor));
        visitor(self);
    }

    pub fn contains(&self, test: &impl Fn(&Op) -> bool) -> bool {
        test(&self.op) || self.inputs.iter().any(|input| input.contains(test))
    }

    /// Whether any of its scans of a partitioned table reads the shard of this number.
    pub fn reads_shard(&self, shard: usize) -> bool {
        self.contains(&|op| {
            matches!(op, Op::Scan(scan @ Scan { shards: Some(all), .. }) if shard < all.len() && scan.wants(shard))
        })
    }

    pub fn scans(&self) -> Vec<&Scan> {
        let mut scans = Vec::new();
        self.visit(&mut |plan| scans.extend(if let Op::Scan(scan) = &plan.op { Some(scan) } else { None }));
        scans
    }

    /// What its statement for one shard reads: that shard of partitioned tables, and the only one of the others.
    pub fn shards_read_with(&self, shard: Option<usize>) -> Vec<(&Scan, usize)> {
        let read = self.scans().into_iter().map(|scan| (scan, scan.shards.as_ref().and(shard).unwrap_or(0)));
        read.filter(|(scan, shard)| scan.wants(*shard)).collect()
    }

    pub fn may_fail(&self) -> bool {
        self.contains(&|op| op.exprs().into_iter().any(Expr::may_fail))
    }

    pub fn substitute(&mut self, values: &Substitution) {
        self.visit_mut(&mut |plan| plan.op.exprs_mut().into_iter().for_each(|expr| expr.substitute(values)));
    }

    pub fn uses_any(&self, ids: &ColumnSet) -> bool {
        self.contains(&|op| op.exprs().iter().any(|expr| expr.uses_any(ids)))
    }

    /// The columns that it reads from an enclosing query.
    pub fn outer_columns(&self) -> Vec<Column> {
        let mut outer: Vec<Column> = self.inputs.iter().flat_map(Plan::outer_columns).collect();
        self.op.exprs().into_iter().for_each(|expr| expr.for_each_column(&mut |column| outer.push(column.clone())));
        if outer.is_empty() {
            return outer;
        }
        let mut bound: ColumnSet = self.inputs.iter().flat_map(Plan::ids).collect();
        if let Op::Expand(expand) = &self.op {
            bound.extend(ids_of(&expand.columns));
        }
        outer.retain(|column| bound.insert(column.id));
        outer
    }

    /// Whether it reads the work table of a recursive CTE around it.
    pub fn reads_outer_work_table(&self) -> bool {
        let (mut read, mut own) = (ColumnSet::new(), ColumnSet::new());
        self.visit(&mut |plan| match plan.op {
            Op::WorkTable { id, .. } => _ = read.insert(id),
            Op::Recursive { id, .. } => _ = own.insert(id),
            _ => {}
        });
        !read.is_subset(&own)
    }

    /// Whether it can be computed apart from what surrounds it.
    pub fn stands_alone(&self) -> bool {
        self.outer_columns().is_empty() && !self.reads_outer_work_table()
    }

    /// Whether computing it twice is certain to give the same rows, down to which of 1.0 and 1.00 stands for a group.
    pub fn is_repeatable(&self) -> bool {
        let picks = |Aggregate { keys, calls, .. }: &Aggregate| {
            let extremes = calls.iter().filter(|(_, call)| call.name == "min" || call.name == "max");
            let mut picked = keys.iter().map(|(column, _)| column).chain(extremes.map(|(column, _)| column));
            picked.any(|column| !column.ty.equal_means_identical())
        };
        !self.contains(&|op| !op.is_repeatable() || matches!(op, Op::Aggregate(aggregate) if picks(aggregate)))
    }

    pub fn is_one_row(&self) -> bool {
        match &self.op {
            Op::Aggregate(aggregate) => {
                aggregate.keys.is_empty() && matches!(aggregate.phase, Phase::Whole | Phase::Final)
            }
            Op::Values { rows, .. } => rows.len() == 1,
            Op::Project(_) => self.inputs[0].is_one_row(),
            Op::Join(join) | Op::Apply(join) => {
                join.kind == JoinKind::Inner && join.on.is_empty() && self.inputs.iter().all(Plan::is_one_row)
            }
            _ => false,
        }
    }

    /// Whether the expression is certain not to be NULL on any of its rows.
    pub fn is_never_null(&self, expr: &Expr) -> bool {
        let column = match expr.without_relabeling() {
            Expr::Column(column) => column,
            other => return other.as_text().is_some(),
        };
        let of = |items: &[(Column, Expr)]| {
            items.iter().any(|(made, expr)| made.id == column.id && self.inputs[0].is_never_null(expr))
        };
        let rejected = |conditions: &[Expr]| conditions.iter().any(|it| it.rejects_nulls_of(&[column.id].into()));
        match &self.op {
            Op::Scan(scan) => scan.columns.iter().any(|(made, at)| made == column && scan.table.columns[*at].not_null),
            Op::Project(items) | Op::Aggregate(Aggregate { keys: items, .. }) => of(items),
            Op::Filter(conditions) if rejected(conditions) => true,
            Op::Join(join) | Op::Apply(join) => match join.kind {
                JoinKind::Inner => rejected(&join.on) || self.inputs.iter().any(|input| input.is_never_null(expr)),
                JoinKind::Full => false,
                _ => self.inputs[LEFT].is_never_null(expr),
            },
            Op::Filter(_) | Op::Sort(_) | Op::Window(_) => self.inputs[0].is_never_null(expr),
            _ => false,
        }
    }

    /// A copy in which every column that it makes has a new id, and what became of each.
    pub fn copy(&self, factory: &ColumnFactory) -> (Plan, Renaming) {
        let (mut copy, mut renaming) = (self.clone(), Renaming::default());
        let outer = ids_of(&self.outer_columns());
        copy.visit_mut(&mut |plan| {
            for column in plan.op.columns_mut().into_iter().filter(|column| !outer.contains(&column.id)) {
                *column = renaming.0.entry(column.id).or_insert_with(|| factory.like(column)).clone();
            }
            plan.op.exprs_mut().into_iter().for_each(|expr| renaming.apply(expr));
        });
        (copy, renaming)
    }

    /// Whether it is small enough to copy, since copies of copies grow exponentially, and gives the same rows then.
    fn is_copyable(&self) -> bool {
        const LARGEST_COPIED: usize = 100;
        self.size() <= LARGEST_COPIED && self.is_repeatable()
    }

    pub fn can_be_read_twice(&self) -> bool {
        self.is_copyable() || self.stands_alone()
    }

    /// Two plans with the same rows: one with this plan's columns, and one with new ones.
    pub fn twice(self, shared: &mut Vec<Plan>, factory: &ColumnFactory) -> Result<(Plan, Plan, Renaming)> {
        let first = if self.is_copyable() {
            self
        } else if self.stands_alone() {
            let (source, renaming) = self.copy(factory);
            let columns = self.columns().into_iter().map(|column| (column.clone(), renaming.column(&column)));
            shared.push(source);
            Plan::leaf(Op::Shared { source: shared.len() - 1, columns: columns.collect() })
        } else {
            return Err(crate::Error::unsupported("a correlated subquery that cannot be repeated is needed twice"));
        };
        let (second, renaming) = first.copy(factory);
        Ok((first, second, renaming))
    }
}

#[derive(Debug, Default)]
pub struct Renaming(pub HashMap<ColumnId, Column>);

impl Renaming {
    pub fn column(&self, column: &Column) -> Column {
        self.0.get(&column.id).unwrap_or(column).clone()
    }

    pub fn apply(&self, expr: &mut Expr) {
        expr.rewrite(&mut |part| Some(self.column(part.as_column()?).expr()));
    }

    pub fn expr(&self, expr: &Expr) -> Expr {
        let mut renamed = expr.clone();
        self.apply(&mut renamed);
        renamed
    }
}
