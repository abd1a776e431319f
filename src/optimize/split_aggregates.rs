//! Splits aggregates into states that can be computed on parts of the rows, and merged in any grouping.
//!
//! `avg(x)` becomes the states `sum(x)` and `count(x)`, each merged by `sum`, and their quotient.

use itertools::Itertools;

use crate::plan::*;
use crate::types::{Kind, Type};

/// Aggregates that merge their own results.
const SELF_MERGING: [&str; 12] = [
    "sum",
    "min",
    "max",
    "bool_and",
    "bool_or",
    "every",
    "bit_and",
    "bit_or",
    "bit_xor",
    ANY_VALUE,
    MERGE_MOMENTS,
    MERGE_CO_MOMENTS,
];
/// These expose the states of PostgreSQL's own statistical aggregates; every node's database has them.
const MERGE_MOMENTS: &str = "shoal.merge_moments";
const MERGE_CO_MOMENTS: &str = "shoal.merge_co_moments";

#[derive(Default)]
pub struct Split {
    pub states: Vec<(Column, AggregateCall)>,
    /// Further states, computed from those.
    pub derived: Vec<(Column, Expr)>,
    /// Each gives a state's column from that same column.
    pub merges: Vec<(Column, AggregateCall)>,
    /// The original aggregates, over the merged states.
    pub results: Vec<(Column, Expr)>,
}

struct Splitter<'a> {
    split: Split,
    factory: &'a ColumnFactory,
    filter: Option<Expr>,
}

impl Splitter<'_> {
    fn state(&mut self, call: AggregateCall, merge: &str) -> Expr {
        let call = call.filtered(self.filter.clone());
        if let Some((column, _)) =
            self.split.states.iter().find(|(_, known)| *known == call && !call.exprs().any(Expr::is_volatile))
        {
            return column.expr();
        }
        let name = call.name.rsplit(['.', '%']).next().unwrap_or_default();
        let column = self.factory.named(&format!("{name}{}", self.split.states.len() + 1), call.ty.clone());
        self.split.states.push((column.clone(), call));
        self.split.merges.push((column.clone(), AggregateCall::closed(merge, column.expr())));
        column.expr()
    }

    fn count(&mut self, args: Vec<Expr>) -> Expr {
        self.state(AggregateCall::count(args), "sum").or_else(Expr::integer(0))
    }

    fn sum(&mut self, value: Expr) -> Expr {
        let ty = match value.ty().kind() {
            Kind::Int2 | Kind::Int4 => Type::int8(),
            Kind::Int8 => Type::numeric(),
            _ => value.ty().clone(),
        };
        self.state(AggregateCall::new("sum", vec![value], ty), "sum")
    }

    fn result(&mut self, call: &AggregateCall) -> Option<Expr> {
        if call.distinct || !call.order.is_empty() {
            return None;
        }
        self.filter = call.filter.clone();
        let (name, args) = (call.name.as_str(), call.args.clone());
        let finish = |function: &str, state| Expr::function(&format!("float8_{function}"), vec![state], Type::float8());
        Some(match (name, &args[..]) {
            ("count", _) => self.count(args),
            (_, [_]) if SELF_MERGING.contains(&name) => {
                self.state(AggregateCall { filter: None, ..call.clone() }, name)
            }
            // The rest has several states, each of which would evaluate the arguments again.
            _ if call.exprs().any(Expr::is_volatile) => return None,
            ("avg", [value]) => {
                let exact = call.ty.kind() == Kind::Numeric;
                let sum = self.sum(if exact { value.clone() } else { value.clone().cast(&call.ty) });
                let count = self.count(args).cast(&if exact { Type::numeric() } else { Type::float8() });
                sum.cast(&call.ty).arithmetic("/", count)
            }
            ("variance" | "var_samp" | "var_pop" | "stddev" | "stddev_samp" | "stddev_pop", [value]) => {
                let (root, sample) = (name.starts_with("stddev"), !name.ends_with("pop"));
                if call.ty.kind() == Kind::Numeric {
                    return Some(self.exact_variance(value, sample, root));
                }
                let moments = AggregateCall::new(
                    "shoal.moments",
                    vec![value.clone().cast(&Type::float8())],
                    Type::float8_array(),
                );
                let function =
                    format!("{}_{}", if root { "stddev" } else { "var" }, if sample { "samp" } else { "pop" });
                finish(&function, self.state(moments, MERGE_MOMENTS))
            }
            ("regr_count", [y, x]) => self.count(vec![x.clone().only_if(y.clone().test_not_null())]),
            (_, [_, _])
                if !name.contains('.') && ["corr", "covar_", "regr_"].iter().any(|family| name.starts_with(family)) =>
            {
                finish(
                    name,
                    self.state(AggregateCall::new("shoal.co_moments", args, Type::float8_array()), MERGE_CO_MOMENTS),
                )
            }
            _ => return None,
        })
    }

    /// The same steps as PostgreSQL takes, so that the scale is the same too.
    fn exact_variance(&mut self, value: &Expr, sample: bool, root: bool) -> Expr {
        let number = |value: i64| Expr::literal(Type::numeric(), value);
        let value = value.clone().cast(&Type::numeric());
        let n = self.count(vec![value.clone()]).cast(&Type::numeric());
        let (sum, squares) = (self.sum(value.clone()), self.sum(value.clone().arithmetic("*", value)));
        let spread = n.clone().arithmetic("*", squares).arithmetic("-", sum.clone().arithmetic("*", sum));
        let degrees = n.clone().arithmetic("-", number(sample.into()));
        let branches = [
            (degrees.clone().compare("<=", number(0)), Expr::null(Type::numeric())),
            (spread.clone().compare("<=", number(0)), number(0)),
        ];
        let variance = Expr::case(branches, spread.arithmetic("/", n.arithmetic("*", degrees)));
        if !root {
            return variance;
        }
        let scale = Expr::function("scale", vec![variance.clone()], Type::int4());
        let round = |value, scale| Expr::function("round", vec![value, scale], Type::numeric());
        let padded = round(variance.clone(), scale.clone().arithmetic("+", Expr::literal(Type::int4(), 30)));
        round(Expr::function("sqrt", vec![padded], Type::numeric()), scale).or_else(variance)
    }
}

/// None if any of the aggregates has to see all of a group's rows.
pub fn split(calls: &[(Column, AggregateCall)], factory: &ColumnFactory) -> Option<Split> {
    let mut splitter = Splitter { split: Split::default(), factory, filter: None };
    for (column, call) in calls {
        let result = splitter.result(call)?;
        splitter.split.results.push((column.clone(), result));
    }
    Some(splitter.split)
}

/// An aggregation with `DISTINCT` calls as two without: the first also groups by their arguments.
pub struct Deduplication {
    /// With several arguments, each row is repeated for each, by a cross join with this.
    pub copies: Option<Plan>,
    pub first: Aggregate,
    pub second: Aggregate,
    pub results: Vec<(Column, Expr)>,
}

pub fn deduplicate(aggregate: &Aggregate, factory: &ColumnFactory) -> Option<Deduplication> {
    let (distinct, plain): (Vec<_>, Vec<_>) = aggregate.calls.iter().cloned().partition(|(_, call)| call.distinct);
    let argument = |call: &AggregateCall| {
        call.filter.iter().fold(call.args[0].clone(), |value, filter| value.only_if(filter.clone()))
    };
    let without_distinct = |call: &AggregateCall, value| AggregateCall {
        args: vec![value],
        distinct: false,
        filter: None,
        ..call.clone()
    };
    // An aggregate that can be split ignores NULLs, which stand for the rows that it is not to see.
    let ignores_nulls = |(column, call): &(Column, AggregateCall)| {
        call.args.len() == 1
            && call.args[0].ty().has_native_equality()
            && split(&[(column.clone(), without_distinct(call, argument(call)))], factory).is_some()
    };
    let volatile = aggregate
        .keys
        .iter()
        .map(|(_, key)| key)
        .chain(aggregate.calls.iter().flat_map(|(_, it)| it.exprs()))
        .any(Expr::is_volatile);
    if distinct.is_empty() || volatile || !distinct.iter().all(ignores_nulls) {
        return None;
    }
    let Split { mut states, mut merges, results, .. } = split(&plain, factory)?;
    let arguments = distinct.iter().map(|(_, call)| argument(call)).unique().collect_vec();
    let copy = factory.named("copy", Type::int8());
    let is_copy = |number: usize| (arguments.len() > 1).then(|| copy.expr().compare("=", Expr::integer(number as i64)));
    states.iter_mut().for_each(|(_, state)| *state = state.clone().filtered(is_copy(0)));

    let mut keys = aggregate.keys.clone();
    for (number, value) in arguments.iter().enumerate() {
        let column = factory.like(&factory.holding(value));
        let users = distinct.iter().filter(|(_, call)| argument(call) == *value);
        merges.extend(users.map(|(result, call)| (result.clone(), without_distinct(call, column.expr()))));
        keys.push((column, is_copy(number).into_iter().fold(value.clone(), Expr::only_if)));
    }
    let rows = (0..arguments.len() as i64).map(|number| vec![Expr::integer(number)]).collect();
    Some(Deduplication {
        copies: is_copy(0).map(|_| Plan::leaf(Op::Values { columns: vec![copy.clone()], rows })),
        first: Aggregate { keys, calls: states, phase: Phase::Whole },
        second: Aggregate {
            keys: aggregate.keys.iter().map(|(key, _)| key.passed()).collect(),
            calls: merges,
            phase: Phase::Whole,
        },
        results,
    })
}
