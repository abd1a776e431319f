//! Binds a normalized query to a plan.
//!
//! Subqueries become `Apply` operators, and views and SQL functions are replaced by their bodies. Whatever
//! the binder is not sure of is an error with SQLSTATE 0A000, which sends the statement to the floor.

mod call;
mod coercion;
mod expr;
mod from;
mod grouping;
mod inline;
mod results;
mod scope;
mod select;
mod set_operation;
mod subquery;

use sqlparser::ast;

use super::parse::parse_normalized;
use crate::catalog::Sources;
use crate::catalog::dictionary::Dictionary;
use crate::catalog::policy::CLIENT;
use crate::error::{Error, Result};
use crate::plan::*;
use crate::types::{Kind, Type};
use scope::{Environment, Pending};

/// A bound query, whose plan may hold more columns than it shows.
#[derive(Clone, Debug)]
struct Bound {
    plan: Plan,
    /// Their names are those the query gives them.
    columns: Vec<Column>,
    /// The order that `ORDER BY` asks for. The plan sorts only where it has a limit to apply.
    order: Vec<SortKey>,
}

impl Bound {
    fn unordered(plan: Plan, columns: Vec<Column>) -> Self {
        Self { plan, columns, order: Vec::new() }
    }

    fn copy(&self, factory: &ColumnFactory) -> Self {
        let (plan, renaming) = self.plan.copy(factory);
        self.renamed(plan, &renaming)
    }

    fn renamed(&self, plan: Plan, renaming: &Renaming) -> Self {
        let columns = self.columns.iter().map(|it| Column { name: it.name.clone(), ..renaming.column(it) }).collect();
        let order = self.order.iter().map(|key| SortKey { expr: renaming.expr(&key.expr), ..key.clone() }).collect();
        Self { plan, columns, order }
    }
}

struct Binder<'a> {
    dictionary: &'a Dictionary,
    sources: &'a Sources,
    factory: ColumnFactory,
    shared: Vec<Plan>,
    fenced: Vec<usize>,
    barriers: Vec<usize>,
    inlined: Vec<u32>,
    environment: Environment,
    pending: Pending,
    /// That of each query around the present one, the innermost last.
    enclosing: Vec<Pending>,
    /// Whether any text so far may refer to a relation's whole row.
    reads_whole_rows: bool,
    merges_columns: bool,
    /// How many views and functions enclose the present query.
    inlining: usize,
    /// Whose policies apply.
    role: String,
    /// The schemas whose `=` the present text can mean without naming it, if they are known.
    equalities: Option<Vec<String>>,
    /// The next table is read for its policy, and so without it.
    is_under_policy: bool,
    /// Operators bound so far, since views and CTEs can multiply a short statement.
    size: usize,
}

fn unsupported<T>(what: impl std::fmt::Display) -> Result<T> {
    Err(Error::unsupported(format!("{what} is not planned")))
}

fn spelled(name: &ast::ObjectName) -> String {
    let parts: Vec<_> = name.0.iter().filter_map(|part| Some(part.as_ident()?.value.as_str())).collect();
    parts.join(".")
}

fn unnested(mut expr: &ast::Expr) -> &ast::Expr {
    while let ast::Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

fn argument_exprs(arguments: &[ast::FunctionArg]) -> Vec<&ast::Expr> {
    use ast::{FunctionArg::Unnamed, FunctionArgExpr::Expr};
    arguments.iter().filter_map(|it| if let Unnamed(Expr(expr)) = it { Some(expr) } else { None }).collect()
}

/// The name and the arguments of a function call.
fn as_call(expr: &ast::Expr) -> Option<(String, Vec<&ast::Expr>)> {
    let ast::Expr::Function(function) = unnested(expr) else { return None };
    let arguments = if let ast::FunctionArguments::List(list) = &function.args { &list.args[..] } else { &[] };
    Some((spelled(&function.name), argument_exprs(arguments)))
}

/// Binds a normalized query, with these values for its parameters.
pub fn bind(sql: &str, parameters: Vec<Expr>, dictionary: &Dictionary, sources: &Sources) -> Result<Query> {
    let mut binder = Binder {
        dictionary,
        sources,
        factory: ColumnFactory::default(),
        shared: Vec::new(),
        fenced: Vec::new(),
        barriers: Vec::new(),
        inlined: Vec::new(),
        environment: Environment { parameters, ..Default::default() },
        pending: Pending::default(),
        enclosing: Vec::new(),
        reads_whole_rows: false,
        merges_columns: false,
        inlining: 0,
        role: CLIENT.into(),
        equalities: Some(sources.path.clone()),
        is_under_policy: false,
        size: 0,
    };
    let Bound { mut plan, columns, order } = binder.text(sql)?;
    let sorts_already = matches!(&plan.op, Op::Sort(sort) if sort.keys == order);
    let shown = columns.iter().map(|column| match column.ty.kind() {
        Kind::Pseudo => column.expr().cast(&Type::text()),
        _ => column.expr(),
    });
    let output;
    (plan, output) = plan.computing(shown, &binder.factory);
    if !(order.is_empty() || (sorts_already && matches!(plan.op, Op::Sort(_)))) {
        plan = plan.then(Op::Sort(Sort { keys: order, ..Default::default() }));
    }
    if !plan.outer_columns().is_empty() {
        return unsupported("a subquery that depends on a window or set-returning function");
    }
    let Binder { shared, fenced, barriers, inlined, factory, .. } = binder;
    Ok(Query { root: plan, output, shared, fenced, barriers, inlined, factory })
}

impl Binder<'_> {
    const MAX_SIZE: usize = 100_000;

    fn grow(&mut self, operators: usize) -> Result<()> {
        self.size += operators;
        if self.size > Self::MAX_SIZE { unsupported("a statement that expands to so many operators") } else { Ok(()) }
    }

    fn copy_of(&mut self, bound: &Bound) -> Result<Bound> {
        self.grow(bound.plan.size())?;
        Ok(bound.copy(&self.factory))
    }

    fn query(&mut self, query: &ast::Query) -> Result<Bound> {
        if !query.locks.is_empty() {
            return unsupported("FOR UPDATE or FOR SHARE");
        }
        self.grow(1)?;
        self.nested(|binder| binder.query_with_ctes(query))
    }

    /// Binds a query with CTEs and pending parts of its own.
    fn nested(&mut self, bind: impl FnOnce(&mut Self) -> Result<Bound>) -> Result<Bound> {
        let (ctes, fresh) = (self.environment.ctes.len(), Pending { inlining: self.inlining, ..Default::default() });
        self.enclosing.push(std::mem::replace(&mut self.pending, fresh));
        let bound = bind(self);
        self.environment.ctes.truncate(ctes);
        self.pending = self.enclosing.pop().unwrap_or_default();
        bound
    }

    fn text(&mut self, sql: &str) -> Result<Bound> {
        self.reads_whole_rows |= sql.contains(".*");
        self.merges_columns |= sql.contains("USING (");
        self.query(&parse_normalized(sql)?)
    }

    fn query_with_ctes(&mut self, query: &ast::Query) -> Result<Bound> {
        if let Some(with) = &query.with {
            with.cte_tables.iter().try_for_each(|cte| self.define_cte(cte, with.recursive))?;
        }
        let order = match query.order_by.as_ref().map(|order| &order.kind) {
            Some(ast::OrderByKind::Expressions(items)) => &items[..],
            _ => &[],
        };
        let bound = match &*query.body {
            ast::SetExpr::Select(select) => self.select(select, order)?,
            body => self.ordered_by_position(body, order)?,
        };
        self.limit(bound, order.len(), query.limit_clause.as_ref())
    }

    fn ordered_by_position(&mut self, body: &ast::SetExpr, order: &[ast::OrderByExpr]) -> Result<Bound> {
        let mut bound = self.set_expr(body)?;
        if !order.is_empty() {
            bound.order.clear();
        }
        for item in order {
            let position = self.expr(&item.expr)?.as_text().and_then(|text| text.parse::<usize>().ok());
            let Some(column) = position.and_then(|position| bound.columns.get(position.checked_sub(1)?)) else {
                return unsupported("this ORDER BY of a set operation");
            };
            bound.order.push(sort_key(column.expr(), item)?);
        }
        Ok(bound)
    }

    /// Only the first `written` keys of the order decide ties. The others keep a function's results in sequence.
    fn limit(&mut self, mut bound: Bound, written: usize, clause: Option<&ast::LimitClause>) -> Result<Bound> {
        let Some(ast::LimitClause::LimitOffset { limit, offset, .. }) = clause else { return Ok(bound) };
        let ties = limit.as_ref().and_then(as_call).filter(|(name, _)| name == "%with_ties");
        let limit = ties.as_ref().map_or(limit.as_ref(), |(_, count)| count.first().copied());
        let mut count = |count: &ast::Expr| self.expr(count).map(|count| count.cast(&Type::int8()));
        let limit = limit.map(&mut count).transpose()?;
        let offset = offset.as_ref().map(|offset| count(&offset.value)).transpose()?;
        let keys = if ties.is_some() && written > 0 { &bound.order[..written] } else { &bound.order };
        let sort = Sort { keys: keys.to_vec(), offset, limit, with_ties: ties.is_some() };
        if sort.limit.iter().chain(&sort.offset).any(Expr::is_volatile) {
            return unsupported("a volatile LIMIT or OFFSET");
        } else if !sort.limit.iter().chain(&sort.offset).all(Expr::is_constant) {
            bound.plan = self.computed_limit(bound.plan, sort);
        } else if sort.drops_rows() {
            bound.plan = bound.plan.then(Op::Sort(sort));
        }
        Ok(bound)
    }

    /// Numbers the rows, and compares that with counts that come from a subquery or an outer row.
    fn computed_limit(&mut self, plan: Plan, sort: Sort) -> Plan {
        // PostgreSQL's own clause raises its error for a negative count.
        let checked = |clause: &str, count: Expr| {
            let pieces = vec![format!("COALESCE((SELECT NULL::bigint {clause} "), "), ".into(), ")".into()];
            Expr::call(Function::Syntax(pieces), vec![count.clone(), count], Type::int8(), Traits::LAX)
        };
        let offset = sort.offset.map_or(Expr::integer(0), |count| checked("OFFSET", count).or_else(Expr::integer(0)));
        let (plan, [number, rank]) = plan.numbered(sort.keys, &self.factory);
        let mut conditions = vec![number.expr().compare(">", offset.clone())];
        if let Some(limit) = sort.limit.map(|count| checked("LIMIT", count)) {
            let position = if sort.with_ties { rank } else { number }.expr().arithmetic("-", offset);
            let exceeded = [position.compare(">", limit.clone()), limit.compare("=", Expr::integer(0))];
            conditions.push(Expr::any(exceeded).test_true().negated());
        }
        scope::attach(plan, std::mem::take(&mut self.pending.subqueries)).filter(conditions)
    }

    /// Sets a plan apart, and gives what reads it.
    fn share(&mut self, bound: Bound, fenced: bool) -> Bound {
        let renaming = Renaming(bound.plan.columns().iter().map(|it| (it.id, self.factory.like(it))).collect());
        let columns = bound.plan.columns().into_iter().map(|column| (renaming.column(&column), column)).collect();
        let reader = bound.renamed(Plan::leaf(Op::Shared { source: self.shared.len(), columns }), &renaming);
        self.fenced.extend(fenced.then_some(self.shared.len()));
        self.shared.push(bound.plan);
        reader
    }

    fn behind_barrier(&mut self, bound: Bound) -> Bound {
        self.barriers.push(self.shared.len());
        self.share(bound, true)
    }
}

fn sort_key(expr: Expr, item: &ast::OrderByExpr) -> Result<SortKey> {
    let descending = match &item.options.sort {
        Some(ast::OrderBySort::Using(_)) => return unsupported("ORDER BY with USING"),
        sort => matches!(sort, Some(ast::OrderBySort::Desc)),
    };
    Ok(SortKey { expr, descending, nulls_first: item.options.nulls_first.unwrap_or(descending) })
}
