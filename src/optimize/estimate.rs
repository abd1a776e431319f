//! How many rows an operator gives, and how many values its columns have.

use std::collections::HashMap;
use std::sync::Arc;

use super::selectivity::selectivity;
use crate::catalog::Table;
use crate::catalog::statistics::{ColumnStatistics, distinct_among};
use crate::plan::*;
use crate::types::Kind;

const GUESSED_DISTINCT: f64 = 200.0;
const GUESSED_EXPANSION: f64 = 10.0;

/// Describes a column before any filter, which is taken to be independent of it.
#[derive(Clone, Debug)]
pub struct ColumnEstimate {
    pub domain: f64,
    /// The number of rows among which it has that many values.
    pub base_rows: f64,
    /// The table and the position in it that the values come from.
    pub origin: Option<(Arc<Table>, usize)>,
    /// Whether a filter on it can be moved down into that table's scan.
    pub filterable: bool,
}

impl ColumnEstimate {
    fn derived(domain: f64, base_rows: f64) -> Self {
        Self { domain: domain.max(1.0), base_rows: base_rows.max(1.0), origin: None, filterable: false }
    }

    pub fn statistics(&self) -> Option<&ColumnStatistics> {
        let (table, at) = self.origin.as_ref()?;
        table.statistics.columns.get(&table.columns[*at].name)
    }

    /// How many values are left among so many of the rows.
    pub fn distinct_in(&self, rows: f64) -> f64 {
        let missed = (1.0 - rows / self.base_rows).max(0.0).powf((self.base_rows / self.domain).max(1.0));
        (self.domain * (1.0 - missed)).min(rows).max(1.0)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Estimate {
    pub rows: f64,
    pub columns: HashMap<ColumnId, ColumnEstimate>,
}

impl Estimate {
    pub fn of_expr(&self, expr: &Expr) -> ColumnEstimate {
        let guess = ColumnEstimate::derived(self.rows.min(GUESSED_DISTINCT.max(self.rows / 10.0)), self.rows);
        match expr.without_relabeling() {
            Expr::Column(column) => self.columns.get(&column.id).cloned().unwrap_or(guess),
            Expr::Literal(..) => ColumnEstimate::derived(1.0, 1.0),
            _ if expr.ty().kind() == Kind::Bool => ColumnEstimate::derived(2.0, self.rows),
            Expr::Call(call) => {
                let widest = call.args.iter().map(|arg| self.of_expr(arg)).max_by(|a, b| a.domain.total_cmp(&b.domain));
                widest.map_or(guess, |widest| ColumnEstimate::derived(widest.domain, widest.base_rows))
            }
        }
    }

    pub fn groups<'e>(&self, keys: impl IntoIterator<Item = &'e Expr>) -> f64 {
        let (tests, others): (Vec<_>, Vec<_>) = keys.into_iter().partition(|key| key.ty().kind() == Kind::Bool);
        let product = |keys: &[&Expr]| keys.iter().map(|key| self.of_expr(key).distinct_in(self.rows)).product::<f64>();
        // Many tests of a row are seldom independent.
        let combinations = product(&tests).min((tests.len() + 1).pow(2) as f64) * product(&others);
        if combinations < self.rows { combinations } else { distinct_among(self.rows, combinations.min(1e18)) }.max(1.0)
    }

    fn mapped(&self, rows: f64, items: &[(Column, Expr)]) -> Self {
        Self { rows, columns: items.iter().map(|(column, expr)| (column.id, self.of_expr(expr))).collect() }
    }

    pub fn unfilterable(mut self) -> Self {
        self.columns.values_mut().for_each(|column| column.filterable = false);
        self
    }

    pub fn of_scan(scan: &Scan) -> Self {
        let rows = scan.table.statistics.rows.max(1.0);
        let describe = |(column, at): &(Column, usize)| {
            let known = scan.table.statistics.columns.get(&scan.table.columns[*at].name);
            let estimate = ColumnEstimate::derived(known.map_or(GUESSED_DISTINCT, |it| it.distinct).min(rows), rows);
            let filterable = scan.table.shards.is_some() && can_filter_in_sql(&column.ty);
            (column.id, ColumnEstimate { origin: Some((scan.table.clone(), *at)), filterable, ..estimate })
        };
        Self { rows, columns: scan.columns.iter().map(describe).collect() }
    }

    pub fn of_values(columns: &[Column], rows: f64) -> Self {
        Self {
            rows: rows.max(1.0),
            columns: columns.iter().map(|it| (it.id, ColumnEstimate::derived(rows, rows))).collect(),
        }
    }

    pub fn of_union(columns: &[Column], arms: &[Vec<Column>], inputs: &[&Estimate]) -> Self {
        let rows = inputs.iter().map(|input| input.rows).sum();
        let describe = |(at, column): (usize, &Column)| {
            let domain =
                inputs.iter().zip(arms).map(|(input, arm)| input.of_expr(&arm[at].expr()).domain).fold(1.0, f64::max);
            (column.id, ColumnEstimate::derived(domain, rows))
        };
        Self { rows, columns: columns.iter().enumerate().map(describe).collect() }
    }

    /// After an operator with one input.
    pub fn after(mut self, op: &Op) -> Self {
        match op {
            Op::Filter(conditions) => self.rows *= selectivity(conditions, &self),
            Op::Project(items) => self = self.mapped(self.rows, items),
            Op::Aggregate(aggregate) => {
                self = self.mapped(self.groups(aggregate.keys.iter().map(|(_, key)| key)), &aggregate.keys);
                self.columns.values_mut().for_each(|key| key.base_rows = key.domain.max(self.rows));
            }
            Op::Sort(sort) if sort.drops_rows() => {
                self.rows = sort.limit().map_or(self.rows, |limit| self.rows.min(limit as f64));
                self = self.unfilterable();
            }
            Op::Window(_) => self = self.unfilterable(),
            Op::Expand(expand) => self.rows *= expansion(expand),
            _ => {}
        }
        self.rows = self.rows.max(1.0);
        self
    }
}

fn expansion(expand: &Expand) -> f64 {
    let number = |arg: &Expr| arg.as_text()?.parse::<f64>().ok();
    let series = |call: &Expr| match call.as_call()? {
        (Function::Named(name), [from, to]) if name == "generate_series" => Some(number(to)? - number(from)? + 1.0),
        _ => None,
    };
    expand.calls.iter().map(|call| series(call).unwrap_or(GUESSED_EXPANSION)).fold(1.0, f64::max)
}
