//! What names stand for while a query is bound, and what its expressions have asked for so far.

use sqlparser::ast;

use super::{Bound, unsupported};
use crate::error::Result;
use crate::plan::*;

#[derive(Clone, Debug)]
pub struct ScopeColumn {
    /// None for the column that `USING` makes of two.
    pub relation: Option<String>,
    pub name: String,
    pub value: Expr,
    /// One of those two, or a whole row: it is not among the columns of a join.
    pub merged_away: bool,
}

impl ScopeColumn {
    pub fn new(relation: Option<&str>, name: &str, value: Expr) -> Self {
        Self { relation: relation.map(str::to_owned), name: name.to_owned(), value, merged_away: false }
    }
}

/// The names in reach. The body of a view or a function starts with an environment of its own.
#[derive(Default)]
pub struct Environment {
    /// The innermost last.
    pub scopes: Vec<Vec<ScopeColumn>>,
    pub ctes: Vec<(String, Bound)>,
    pub parameters: Vec<Expr>,
}

impl Environment {
    /// PostgreSQL leaves out the relation only for a merged column, or where there is just one relation.
    pub fn column(&self, relation: Option<&str>, name: &str) -> Result<Expr> {
        let named = || self.scopes.iter().flatten().rev().filter(|column| column.name == name);
        // A merged column that a later join has merged again is out of reach.
        let exact = named().find(|it| it.relation.as_deref() == relation && (relation.is_some() || !it.merged_away));
        match exact.or_else(|| named().find(|_| relation.is_none())) {
            Some(column) => Ok(column.value.clone()),
            None => unsupported(format!("the reference to {}.{name}", relation.unwrap_or_default())),
        }
    }
}

/// Parts of one query's expressions that are computed by operators beneath them.
#[derive(Default)]
pub struct Pending {
    /// The columns of its `FROM` clause.
    pub rows: ColumnSet,
    /// How many views and functions enclose it.
    pub inlining: usize,
    /// Each gives exactly one row for each row of the query.
    pub subqueries: Vec<Plan>,
    /// Those that aggregates take as arguments.
    pub aggregated_subqueries: Vec<Plan>,
    pub aggregates: Vec<(Column, AggregateCall)>,
    /// Calls of `GROUPING`, with their arguments.
    pub groupings: Vec<(Column, Vec<Expr>)>,
    pub windows: Vec<Window>,
    /// Set-returning calls, by how deep others are nested in them.
    pub expansions: Vec<Vec<(Column, Expr)>>,
    /// What has to hold for the present expression to be evaluated at all.
    pub guards: Vec<Expr>,
    pub named_windows: Vec<ast::NamedWindowDefinition>,
    /// Expressions with subqueries that were bound before, and must not be bound to new columns.
    pub known: Vec<(ast::Expr, Expr)>,
    /// The order of the only subquery in `FROM`, which PostgreSQL keeps in practice.
    pub input_order: Vec<SortKey>,
}

pub fn attach(plan: Plan, subqueries: Vec<Plan>) -> Plan {
    subqueries.into_iter().fold(plan, |plan, subquery| plan.apply(JoinKind::Inner, subquery, Vec::new()))
}
