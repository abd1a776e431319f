//! Wires a stage's operators into one stream.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::sync::oneshot;

use super::exchange::fetch;
use super::filter::KeyColumns;
use super::protocol::Source;
use super::task::{Task, TaskState, Work};
use super::{exits, statement};
use crate::error::{Error, Result};
use crate::native::Batches;
use crate::native::spool::Spool;
use crate::plan::dataflow::Output;
use crate::plan::*;
use crate::types::binary::batch_of;
use crate::types::schema_of;

pub struct Builder<'a> {
    task: &'a Task,
    session: VecDeque<Arc<Spool>>,
    /// How many of the attempt's inputs are wired.
    inputs: usize,
    operators: usize,
    pub publishing: Vec<Work>,
}

impl<'a> Builder<'a> {
    pub fn new(task: &'a Task, session: VecDeque<Arc<Spool>>) -> Self {
        Self { task, session, inputs: 0, operators: 0, publishing: Vec::new() }
    }

    /// The streams of the next input, which comes from this stage.
    fn input(&mut self, stage: StageId) -> Vec<Batches> {
        let TaskState { query, attempt, .. } = &**self.task;
        let (log, reader) = (query.log_of(stage, attempt.partition), Some((attempt.id, self.inputs)));
        self.inputs += 1;
        let stream = |source: Source| {
            let task = self.task.clone();
            let (rows, is_remote) = (
                fetch(query, source, log, reader).map_err(move |fault| task.suffer(fault)).boxed(),
                source.node != query.node,
            );
            self.task.timed(rows, move |load, rows, time| {
                load.rows += rows;
                if is_remote {
                    (load.remote_rows, load.receiving) = (load.remote_rows + rows, load.receiving + time);
                }
            })
        };
        attempt.inputs.get(self.inputs - 1).into_iter().flatten().copied().map(stream).collect()
    }

    /// Counts an operator's rows, if they are read to their end.
    pub fn rows(&mut self, plan: &Plan) -> Result<Batches> {
        let (mut rows, task, number, mut count) = (self.operator(plan)?, self.task.clone(), self.operators, 0);
        self.operators += 1;
        let counted = stream::poll_fn(move |context| {
            let next = std::task::ready!(rows.poll_next_unpin(context));
            match &next {
                Some(batch) => count += batch.as_ref().map_or(0, |batch| batch.num_rows() as u64),
                None => task.record(|metrics| metrics.count(number, 1, count)),
            }
            next.into()
        });
        Ok(counted.fuse().boxed())
    }

    fn operator(&mut self, plan: &Plan) -> Result<Batches> {
        let mut inputs: Vec<_> = plan.inputs.iter().map(|input| self.rows(input)).try_collect()?;
        let (task, query) = (self.task.clone(), self.task.query.clone());
        let stages = &query.job.dataflow.stages;
        match &plan.op {
            Op::Sql(fragment) if fragment.site == Site::Session => {
                Ok(self.session.pop_front().ok_or_else(|| Error::internal("a catalog table was not read"))?.replay())
            }
            Op::Sql(fragment) => {
                let inputs = inputs.into_iter().zip(plan.inputs.iter().map(Plan::columns)).collect();
                Ok(task.timed(statement::run(task.clone(), (**fragment).clone(), inputs), |load, rows, _| {
                    load.rows += rows
                }))
            }
            Op::Join(join @ Join { assignment: Some(id), .. }) => {
                let (assignment, join, sides) = (query.mailbox.assignment(*id), join.clone(), plan.inputs.clone());
                let run = async move {
                    let op = Op::Join(Join { build: assignment.wait().await.build, ..join });
                    task.query.engine.executor.run(&Plan { op, inputs: sides }, inputs)
                };
                Ok(stream::once(run).try_flatten().boxed())
            }
            Op::Receive(Receive { stage, columns, .. }) => {
                let order = match &stages[*stage].output {
                    Output::Exchange { route: Route { routing: Routing::Gather(order), .. }, .. } => &order[..],
                    _ => &[],
                };
                query.engine.executor.merge(self.input(*stage), columns, order)
            }
            Op::Exits(own) => Ok(exits::wrap(own, &plan.inputs, inputs)),
            Op::Shared { source, columns } => {
                let (schema, stored) = (schema_of(kinds_of(&plan.columns())), stages[*source].plan.columns());
                let positions = columns
                    .iter()
                    .filter_map(|(_, there)| stored.iter().position(|column| column == there))
                    .collect_vec();
                let pick = move |batch: RecordBatch| {
                    batch_of(
                        schema.clone(),
                        positions.iter().map(|at| batch.column(*at).clone()).collect(),
                        batch.num_rows(),
                    )
                };
                Ok(stream::iter(self.input(*source)).flatten().map(move |batch| batch.and_then(&pick)).boxed())
            }
            // Other tasks wait for the filter, so it is made whether or not this one gets to its join.
            Op::Publish { filter, keys } => {
                let (hand_over, published) = oneshot::channel();
                let keys = (KeyColumns::new(keys, &plan.columns())?, keys.clone());
                self.publishing.push(task.publish(*filter, keys, inputs.remove(0), hand_over).boxed());
                // If it fails, the attempt ends with its error.
                Ok(stream::once(published).flat_map(|rows| rows.unwrap_or_else(|_| stream::pending().boxed())).boxed())
            }
            _ => query.engine.executor.run(plan, inputs),
        }
    }
}
