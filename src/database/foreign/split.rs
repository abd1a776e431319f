//! Divides a fragment between another engine and the worker's own operators, which can run all of it.

use std::collections::HashMap;

use itertools::Itertools;

use super::select::Writer;
use super::session::{Session, Statement};
use crate::database::keys::PublishedKeys;
use crate::error::{Error, Result};
use crate::plan::*;

pub struct Split {
    /// Its inputs from [`Split::FIRST_STATEMENT`] on are the statements.
    pub rest: Plan,
    pub statements: Vec<Statement>,
}

impl Split {
    pub const FIRST_STATEMENT: usize = usize::MAX / 2;

    /// `shard` is that of the fragment's partitioned tables.
    pub async fn of(
        session: &Session,
        mut plan: Plan,
        shard: Option<usize>,
        keys: Option<&PublishedKeys>,
    ) -> Result<Self> {
        plan.visit_mut(&mut |plan| {
            if matches!(&plan.op, Op::Scan(scan) if !scan.wants(scan.shards.as_ref().and(shard).unwrap_or(0))) {
                plan.op = Op::Values { columns: plan.columns(), rows: Vec::new() };
            }
        });
        let mut shards = HashMap::new();
        for table in plan.scans().into_iter().map(|scan| scan.table.clone()).collect_vec() {
            shards.insert(table.oid, session.shard_of(&table).await?);
        }
        let (engine, worker) = (&*session.engine, &session.foreign.worker);
        let (writer, mut statements) =
            (Writer { engine, worker, shards: &shards, keys, aliases: 0.into() }, Vec::new());
        let needed = plan.ids();
        divide(plan, &needed, &writer, &mut statements).map(|rest| Self { rest, statements })
    }
}

fn divide(mut plan: Plan, needed: &ColumnSet, writer: &Writer, statements: &mut Vec<Statement>) -> Result<Plan> {
    let columns = plan.columns().into_iter().filter(|column| needed.contains(&column.id)).collect_vec();
    writer.aliases.set(0);
    if let Some(statement) = writer.select(&plan).and_then(|select| select.statement(&columns)) {
        statements.push(statement);
        return Ok(Plan::leaf(Op::Input {
            index: Split::FIRST_STATEMENT + statements.len() - 1,
            columns,
            one_row: false,
        }));
    }
    match &mut plan.op {
        Op::Scan(scan) => return Err(Error::internal(format!("{} cannot be read", scan.table.name))),
        // What an engine evaluates never fails, so it may come before the conditions that guard it.
        Op::Filter(conditions) if let Some(select) = writer.select(&plan.inputs[0]) => {
            let (pushed, kept): (Vec<_>, Vec<_>) =
                conditions.iter().cloned().partition(|it| writer.evaluates(it, &select));
            if !kept.is_empty() {
                plan = plan.take_input(0).filter(pushed).filter(kept);
            }
        }
        _ => {}
    }
    let below = plan.op.needs(needed);
    plan.try_map_inputs(|input| divide(input, &below, writer, statements))
}
