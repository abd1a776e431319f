//! Copies of a plan, with columns of their own.

use std::collections::HashMap;

use super::*;
use crate::error::Result;

impl Plan {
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
