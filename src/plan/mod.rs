//! The relational plan: a tree of operators over typed columns with stable ids.
//!
//! One tree type serves from binding to execution. Each pass removes the operators that later ones
//! need not know, as their docs say.

mod aggregate;
pub mod assignment;
mod copy;
pub mod dataflow;
pub mod explain;
mod expr;
mod operator;
pub mod print;
mod properties;
pub mod settings;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::types::{Kind, Type};
pub use aggregate::*;
pub use copy::Renaming;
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
    /// The functions whose bodies it holds.
    pub inlined: Vec<u32>,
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

    pub fn substitute(&mut self, values: &Substitution) {
        self.visit_mut(&mut |plan| plan.op.exprs_mut().into_iter().for_each(|expr| expr.substitute(values)));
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
}
