//! Names a result by what it is made of: tables, conditions and constants, and not the order or place of its joins.
//!
//! Two results with one signature by accident cost a wrong estimate, and never a wrong answer.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use itertools::Itertools;
use xxhash_rust::xxh3::Xxh3Default;

use crate::plan::dataflow::Signature;
use crate::plan::*;

pub fn hash(value: impl Hash) -> Signature {
    let mut hasher = Xxh3Default::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Knows each column by where its values come from, since its id differs from query to query.
#[derive(Default)]
pub struct Signer {
    columns: HashMap<ColumnId, Signature>,
}

impl Signer {
    pub fn of_expr(&self, expr: &Expr) -> Signature {
        match expr {
            Expr::Column(column) => self.columns.get(&column.id).copied().unwrap_or_else(|| hash(&column.name)),
            Expr::Literal(_, text) => hash(text),
            Expr::Call(call) => hash((&call.function, self.of_all(&call.args))),
        }
    }

    fn of_all<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Vec<Signature> {
        exprs.into_iter().map(|expr| self.of_expr(expr)).collect()
    }

    /// The signature of an operator's result, from those of its inputs. The join graph signs joins.
    pub fn sign(&mut self, op: &Op, inputs: &[Option<Signature>]) -> Option<Signature> {
        self.note_columns(op);
        let own = match op {
            Op::Shared { .. } => return inputs[0],
            _ if op.keeps_row_count() => return inputs[0],
            Op::Scan(Scan { table, wanted, .. }) => match &table.shards {
                Some(shards) => hash((shards.storage, wanted)),
                // Nothing tells when a table in the catalog has changed, so its size is part of its name.
                None => hash((table.oid, table.statistics.rows.max(1.0).log2() as u32)),
            },
            Op::Filter(conditions) => hash(self.of_all(conditions).into_iter().sorted().collect_vec()),
            Op::Aggregate(it) => hash((it.phase as u8, self.of_all(it.keys.iter().map(|(_, key)| key)))),
            Op::Sort(sort) => {
                let directions = sort.keys.iter().map(|key| key.descending).collect_vec();
                hash((self.of_all(op.exprs()), directions, sort.limit(), sort.with_ties))
            }
            _ => hash(self.of_all(op.exprs())),
        };
        Some(hash((std::mem::discriminant(op), own, inputs)))
    }

    fn note_columns(&mut self, op: &Op) {
        let of_item = |(column, expr): &(Column, Expr)| (column.id, self.of_expr(expr));
        let of_call = |(column, call): &(Column, AggregateCall)| {
            (column.id, hash((&call.name, call.distinct, self.of_all(call.exprs()))))
        };
        let made = match op {
            Op::Scan(scan) => scan.columns.iter().map(|(it, at)| (it.id, hash((scan.table.oid, at)))).collect(),
            Op::Project(items) => items.iter().map(of_item).collect(),
            Op::Aggregate(it) => it.keys.iter().map(of_item).chain(it.calls.iter().map(of_call)).collect(),
            Op::Window(window) => window.calls.iter().map(of_call).collect(),
            Op::Shared { columns, .. } => {
                columns.iter().map(|(here, there)| (here.id, self.of_expr(&there.expr()))).collect()
            }
            _ => Vec::new(),
        };
        self.columns.extend(made);
    }
}
