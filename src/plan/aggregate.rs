//! Aggregation, and the calls of aggregates and window functions.

use serde::{Deserialize, Serialize};

use super::expr::{Column, Expr, Traits};
use super::operator::SortKey;
use crate::types::Type;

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

/// The aggregates that Shoal has in Rust.
pub const MERGEABLE: [&str; 2] = ["approx_count_distinct", "approx_percentile"];
const MERGEABLE_PHASES: [(&str, Phase); 3] =
    [("%accumulate ", Phase::Partial), ("%merge ", Phase::Merge), ("%terminate ", Phase::Final)];

/// How a user's aggregate is computed in parts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct States {
    /// An aggregate that only the workers have, which gives the state.
    pub accumulate: String,
    pub ty: Type,
    pub combine: String,
    pub finish: Option<String>,
    /// Whether that also takes a NULL for each argument.
    pub finish_extra: bool,
    pub initial: Option<String>,
}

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
    pub states: Option<Box<States>>,
}

impl AggregateCall {
    pub fn new(name: &str, args: Vec<Expr>, ty: Type) -> Self {
        let (name, order, traits) = (name.to_owned(), Vec::new(), Traits::LAX);
        Self { name, args, distinct: false, filter: None, order, within_group: false, ty, traits, states: None }
    }

    /// The name of one phase of a call of a [`MERGEABLE`] aggregate.
    pub fn name_in(&self, phase: Phase) -> String {
        let prefix = MERGEABLE_PHASES.iter().find(|(_, own)| *own == phase).map_or("", |(prefix, _)| prefix);
        format!("{prefix}{}", self.name.trim_start_matches("shoal."))
    }

    pub fn mergeable_phase(&self) -> Option<(&str, Phase)> {
        MERGEABLE_PHASES.iter().find_map(|(prefix, phase)| Some((self.name.strip_prefix(prefix)?, *phase)))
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
        match self.name.trim_start_matches("pg_catalog.") {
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
