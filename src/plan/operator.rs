//! The operators of a plan.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Plan;
use super::assignment::AssignmentId;
use super::dataflow::Expected;
use super::expr::{Column, ColumnFactory, ColumnSet, Expr, Function, Traits};
use crate::catalog::Table;
use crate::types::{Kind, Type};

/// A node of the cluster, by its position in a query's list: the workers, then the coordinator.
pub type NodeIndex = usize;
pub type StageId = usize;
pub type FilterId = usize;
/// For each shard or hash bucket, the node that has it.
pub type Buckets = Arc<[NodeIndex]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Op {
    Scan(Scan),
    Values {
        columns: Vec<Column>,
        rows: Vec<Vec<Expr>>,
    },
    /// Keeps the rows for which all conditions hold.
    Filter(Vec<Expr>),
    Project(Vec<(Column, Expr)>),
    Join(Join),
    /// A join whose right input reads columns of its left one. Decorrelation leaves none.
    Apply(Join),
    Aggregate(Aggregate),
    Window(Window),
    Sort(Sort),
    Expand(Expand),
    /// `UNION ALL`; each arm lists the columns of one input.
    Union {
        columns: Vec<Column>,
        arms: Vec<Vec<Column>>,
    },
    /// A recursive CTE over two inputs: its start, and its step, which reads the `WorkTable` of the same id.
    Recursive {
        id: u32,
        columns: Vec<Column>,
        arms: Vec<Vec<Column>>,
        distinct: bool,
    },
    WorkTable {
        id: u32,
        columns: Vec<Column>,
    },
    /// Reads a result that is computed once: pairs of a column here and the column there. `source` indexes
    /// the query's shared plans, and later its stages.
    Shared {
        source: usize,
        columns: Vec<(Column, Column)>,
    },
    /// The root of several queries that run as one.
    Exits(Exits),
    /// Takes in its whole input, and publishes a filter of its keys before it passes the rows on.
    Publish {
        filter: FilterId,
        keys: Vec<Column>,
    },
    /// Moves rows between nodes. Cutting the plan into stages leaves a `Receive` in its place.
    Exchange(Exchange),
    Receive(Receive),
    /// Runs as one SQL statement, whose `Input` leaves read this operator's inputs.
    Sql(Box<Fragment>),
    Input {
        index: usize,
        columns: Vec<Column>,
        one_row: bool,
    },
}

impl Op {
    pub fn keeps_row_count(&self) -> bool {
        matches!(self, Op::Project(_) | Op::Window(_)) || matches!(self, Op::Sort(sort) if !sort.drops_rows())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    pub table: Arc<Table>,
    /// Each with its position in the table.
    pub columns: Vec<(Column, usize)>,
    /// Where this query reads each shard; none if every node has the whole table.
    pub shards: Option<Buckets>,
    /// The shards that can hold a row which the query wants, in order; none for all.
    pub wanted: Option<Vec<usize>>,
    pub key_filters: Vec<KeyFilter>,
    /// By its statistics, which do not reach the workers.
    pub table_rows: f64,
    /// The share of its blocks that is read, for an examination.
    pub sample: Option<f64>,
}

impl Scan {
    pub fn wants(&self, shard: usize) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| wanted.binary_search(&shard).is_ok())
    }
}

/// Each arm lists the columns of one input. A row of its own is an arm's position, its rows so far, and its next
/// batch or NULL at its end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exits {
    pub columns: Vec<Column>,
    pub arms: Vec<Vec<Column>>,
}

impl Exits {
    pub fn columns(factory: &ColumnFactory) -> Vec<Column> {
        let columns = [("exit", Type::int8()), ("rows", Type::int8()), ("batch", Type::bytea())];
        columns.map(|(name, ty)| factory.named(name, ty)).into()
    }
}

/// Restricts a scan to the values that one key of a published filter has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyFilter {
    pub filter: FilterId,
    pub key: usize,
    /// The column's position in the table.
    pub column: usize,
    /// How many values the column has in the whole table, where that is known.
    pub distinct: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

pub const LEFT: usize = 0;
pub const RIGHT: usize = 1;

impl JoinKind {
    /// Whether rows of this side reach the result although nothing matches them.
    pub fn keeps_unmatched(self, side: usize) -> bool {
        self == Self::Full || (side == LEFT && matches!(self, Self::Left | Self::Anti))
    }

    /// Whether each of several nodes may join a full copy of this side with its own part of the other.
    pub fn allows_copies_of(self, side: usize) -> bool {
        self == Self::Inner || (side == RIGHT && self != Self::Full)
    }

    pub fn shows_right(self) -> bool {
        !matches!(self, Self::Semi | Self::Anti)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Join {
    pub kind: JoinKind,
    pub on: Vec<Expr>,
    /// The side that is held in memory.
    pub build: usize,
    /// The assignment that settles the build side while the query runs.
    pub assignment: Option<AssignmentId>,
    /// For people: how its sides were brought together, and why.
    pub strategy: Option<Arc<str>>,
    #[serde(skip)]
    pub expected: Expected,
    #[serde(skip)]
    pub expected_sides: [Expected; 2],
}

impl Join {
    pub fn new(kind: JoinKind, on: Vec<Expr>) -> Self {
        let (expected, expected_sides) = Default::default();
        Self { kind, on, build: RIGHT, assignment: None, strategy: None, expected, expected_sides }
    }
}

/// An equality between the two sides of a join that Shoal can hash.
#[derive(Clone, Copy, Debug)]
pub struct JoinKey<'a> {
    pub sides: [&'a Expr; 2],
    pub nulls_match: bool,
}

impl<'a> JoinKey<'a> {
    /// The condition's operands as written, if it is such an equality.
    pub fn operands(condition: &'a Expr) -> Option<Self> {
        let (left, right, nulls_match) = match condition.as_call()? {
            (Function::Operator(name), [left, right]) if name == "=" => (left, right, false),
            (Function::NotDistinct, [left, right]) => (left, right, true),
            _ => return None,
        };
        let sides = [left.without_relabeling(), right.without_relabeling()];
        let hashable = left.ty().shares_keys_with(right.ty()) && !condition.is_volatile();
        (hashable && !left.is_constant() && !right.is_constant()).then_some(Self { sides, nulls_match })
    }

    pub fn of(condition: &'a Expr, left: &ColumnSet) -> Option<Self> {
        let mut key = Self::operands(condition)?;
        if !key.sides[LEFT].uses_only(left) {
            key.sides.reverse();
        }
        (key.sides[LEFT].uses_only(left) && !key.sides[RIGHT].uses_any(left)).then_some(key)
    }

    pub fn columns(&self) -> Option<[&'a Column; 2]> {
        Some([self.sides[LEFT].as_column()?, self.sides[RIGHT].as_column()?])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Whole,
    Partial,
    /// Combines partial results into fewer partial results.
    Merge,
    Final,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Aggregate {
    pub keys: Vec<(Column, Expr)>,
    pub calls: Vec<(Column, AggregateCall)>,
    pub phase: Phase,
}

/// The name of the aggregate that gives any one of its values that is not NULL.
pub const ANY_VALUE: &str = "%any_value";

/// The window functions, and hypothetical-set aggregates, that give all peers one value.
pub const RANKS: [&str; 4] = ["rank", "dense_rank", "percent_rank", "cume_dist"];

/// A call of an aggregate or a window function.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AggregateCall {
    pub name: String,
    pub args: Vec<Expr>,
    pub distinct: bool,
    pub filter: Option<Expr>,
    pub order: Vec<SortKey>,
    pub within_group: bool,
    pub ty: Type,
    pub traits: Traits,
}

impl AggregateCall {
    pub fn new(name: &str, args: Vec<Expr>, ty: Type) -> Self {
        let (name, order, traits) = (name.to_owned(), Vec::new(), Traits::LAX);
        Self { name, args, distinct: false, filter: None, order, within_group: false, ty, traits }
    }

    pub fn count(args: Vec<Expr>) -> Self {
        Self::new("count", args, Type::int8())
    }

    /// An aggregate whose result is of its argument's type.
    pub fn closed(name: &str, arg: Expr) -> Self {
        let ty = arg.ty().clone();
        Self::new(name, vec![arg], ty)
    }

    pub fn filtered(mut self, condition: Option<Expr>) -> Self {
        self.filter = self.filter.into_iter().chain(condition).reduce(|left, right| Expr::all([left, right]));
        self
    }

    /// Its value over no rows, where that is known.
    pub fn when_empty(&self) -> Option<Expr> {
        match self.name.as_str() {
            "count" | "regr_count" => Some(Expr::integer(0)),
            name if RANKS.contains(&name) => None,
            user_defined if user_defined.contains('.') => None,
            _ => Some(Expr::null(self.ty.clone())),
        }
    }

    /// Whether any order of the same rows gives an equal result.
    pub fn ignores_order(&self) -> bool {
        let exact = !self.ty.kind().is_float();
        exact && ["count", "sum", "avg", "min", "max", "bool_and", "bool_or", "every"].contains(&self.name.as_str())
    }

    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.args.iter().chain(&self.filter).chain(self.order.iter().map(|key| &key.expr))
    }

    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.args.iter_mut().chain(&mut self.filter).chain(self.order.iter_mut().map(|key| &mut key.expr))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

impl SortKey {
    pub fn ascending(column: &Column) -> Self {
        Self { expr: column.expr(), descending: false, nulls_first: false }
    }

    pub fn is_native(&self) -> bool {
        self.expr.as_column().is_some() && self.expr.ty().has_native_order()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WindowFrame {
    pub partition: Vec<Expr>,
    pub order: Vec<SortKey>,
    /// The frame clause as SQL, which holds only constants.
    pub extent: String,
}

/// Adds a column for each call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Window {
    pub over: WindowFrame,
    pub calls: Vec<(Column, AggregateCall)>,
}

impl Window {
    /// Whether any order of the same rows gives each of them identical results.
    pub fn ignores_order_of_peers(&self) -> bool {
        let is_settled = |call: &AggregateCall| match call.name.as_str() {
            name if RANKS.contains(&name) => true,
            "min" | "max" => call.ty.equal_means_identical(),
            _ => call.ignores_order(),
        };
        !self.over.extent.starts_with("ROWS") && self.calls.iter().all(|(_, call)| is_settled(call))
    }
}

/// `ORDER BY`, `OFFSET` and `LIMIT`. The counts are literals once constants are folded.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sort {
    pub keys: Vec<SortKey>,
    pub offset: Option<Expr>,
    pub limit: Option<Expr>,
    pub with_ties: bool,
}

impl Sort {
    pub fn offset(&self) -> usize {
        self.offset.as_ref().and_then(|count| count.as_text()?.parse().ok()).unwrap_or(0)
    }

    pub fn limit(&self) -> Option<usize> {
        self.limit.as_ref()?.as_text()?.parse().ok()
    }

    pub fn drops_rows(&self) -> bool {
        self.offset.is_some() || self.limit.is_some()
    }
}

/// Repeats each row for every result of set-returning functions, which advance together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Expand {
    pub calls: Vec<Expr>,
    pub columns: Vec<Column>,
    pub style: ExpandStyle,
    /// For `LEFT JOIN LATERAL`: a row with no result that meets these conditions is kept.
    pub outer: Option<Vec<Expr>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ExpandStyle {
    /// One column for each call.
    SelectList,
    /// Composite results are spread over columns. `definitions` are those of a function that returns `record`.
    From { ordinality: bool, definitions: Option<String> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exchange {
    /// The nodes that run its input.
    pub senders: Vec<NodeIndex>,
    pub route: Route,
    #[serde(skip)]
    pub expected: Expected,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Route {
    pub routing: Routing,
    /// A receiver gets only the rows whose values in these columns pass the Bloom filter that it published.
    pub bloom: Option<(FilterId, Vec<Column>)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Routing {
    /// To the only receiver, which merges the senders' rows if they come in an order.
    Gather(Vec<SortKey>),
    Broadcast,
    Hash {
        keys: Vec<Column>,
        buckets: Buckets,
    },
    /// As one input of an assignment. In the `strict` ones of the keys, a NULL matches nothing.
    Assigned {
        id: AssignmentId,
        input: usize,
        keys: Vec<Column>,
        strict: Vec<Column>,
    },
    /// Each group of so many senders to one receiver.
    Tree {
        fan_in: usize,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receive {
    pub stage: StageId,
    pub columns: Vec<Column>,
    /// Exactly one row arrives, so it can be a parameter of a shard's statement.
    pub one_row: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fragment {
    pub plan: Plan,
    pub site: Site,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Site {
    /// Once for each of the node's shards.
    Shards(Buckets),
    /// Once, on the node's copy of reference tables.
    Copy,
    /// In the client's own catalog session, which alone sees its uncommitted and temporary rows.
    Session,
    /// Once, on rows that are loaded into the node's database because Shoal cannot do this itself.
    Loaded { reason: String },
}

/// Whether a column's values can be a filter inside a shard's statement.
pub fn can_filter_in_sql(ty: &Type) -> bool {
    let kind = ty.kind();
    ty.has_native_equality()
        && (kind.is_integer() || matches!(kind, Kind::Text | Kind::Char | Kind::Date) || ty.name() == "uuid")
}
