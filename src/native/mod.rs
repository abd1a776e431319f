//! Runs operators on Arrow, with DataFusion's physical operators and kernels that match PostgreSQL's.
//!
//! Anything whose result could differ from PostgreSQL's is declined with a reason, and then runs there.

mod aggregate;
mod arithmetic;
mod bridge;
mod expr;
mod fold;
mod kernels;
mod operators;

use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_execution::TaskContext;
use datafusion_execution::config::SessionConfig;
use datafusion_execution::runtime_env::RuntimeEnvBuilder;
use futures::StreamExt;
use futures::stream::{self, BoxStream};

use crate::error::Result;
use crate::plan::{Column, Op, Plan, SortKey};

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Why an operator cannot run natively, if it cannot.
pub fn obstacle(plan: &Plan) -> Option<String> {
    if matches!(plan.op, Op::Union { .. }) {
        return None;
    }
    let nothing = plan.inputs.iter().map(|_| stream::empty().boxed()).collect();
    operators::lower(plan, nothing).err().map(|error| error.message)
}

/// The memory and the disk space that a node's native operators share.
#[derive(Clone)]
pub struct Executor(Arc<TaskContext>);

impl Executor {
    pub fn new(memory: usize, spill_folder: &Path) -> Result<Self> {
        let runtime =
            RuntimeEnvBuilder::new().with_memory_limit(memory, 1.0).with_temp_file_path(spill_folder).build_arc()?;
        let config = SessionConfig::new().with_target_partitions(1).with_sort_spill_reservation_bytes(1 << 20);
        Ok(Self(Arc::new(TaskContext::default().with_runtime(runtime).with_session_config(config))))
    }

    /// Runs the plan's top operator on the rows of its inputs.
    pub fn run(&self, plan: &Plan, inputs: Vec<Batches>) -> Result<Batches> {
        let Op::Union { arms, .. } = &plan.op else {
            return bridge::execute(operators::lower(plan, inputs)?, &plan.columns(), &self.0);
        };
        let arm = |((rows, input), columns): ((Batches, &Plan), &Vec<Column>)| {
            bridge::execute(operators::pick(rows, &input.columns(), columns)?, columns, &self.0)
        };
        let arms: Vec<_> = inputs.into_iter().zip(&plan.inputs).zip(arms).map(arm).collect::<Result<_>>()?;
        Ok(stream::iter(arms).flatten().boxed())
    }

    /// Merges streams that are each in this order, or interleaves them if there is none.
    pub fn merge(&self, mut inputs: Vec<Batches>, columns: &[Column], order: &[SortKey]) -> Result<Batches> {
        match inputs.len() {
            1 => Ok(inputs.remove(0)),
            count if count == 0 || order.is_empty() => Ok(stream::select_all(inputs).boxed()),
            _ => bridge::execute(operators::merge(inputs, columns, order)?, columns, &self.0),
        }
    }
}
