//! Runs operators on Arrow, with DataFusion's physical operators and kernels that match PostgreSQL's.
//!
//! Anything whose result could differ from PostgreSQL's is declined with a reason, and then runs there.

mod aggregate;
mod branching;
mod bridge;
mod expr;
mod fold;
pub mod ipc;
mod kernels;
mod memory;
pub(crate) mod mergeable;
mod operators;
mod predicate;
mod sketches;
mod spilling_join;
pub mod spool;
mod window;

use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_execution::TaskContext;
use datafusion_execution::config::SessionConfig;
use datafusion_execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion_execution::runtime_env::RuntimeEnvBuilder;
use futures::StreamExt;
use futures::stream::{self, BoxStream};

use crate::error::Result;
use crate::plan::{Column, Op, Plan, SortKey};
pub use memory::size_of_rows;
pub use predicate::Predicate;
use spilling_join::SpillingJoin;
pub use spilling_join::pick;
use spool::Spool;
use window::NativeWindow;

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Why an operator cannot run natively, if it cannot.
pub(crate) fn obstacle(plan: &Plan) -> Option<String> {
    let refusal = match &plan.op {
        Op::Union { .. } => None,
        Op::Window(window) => NativeWindow::new(window, plan.inputs[0].columns()).err(),
        _ => operators::lower(plan, plan.inputs.iter().map(|_| stream::empty().boxed()).collect()).err(),
    };
    refusal.map(|error| error.message)
}

/// The memory and the disk space that a node's native operators share.
#[derive(Clone)]
pub struct Executor {
    context: Arc<TaskContext>,
    folder: Arc<Path>,
}

impl Executor {
    pub fn new(memory: usize, spill_folder: &Path) -> Result<Self> {
        let runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(memory::Memory::new(memory)));
        let runtime = runtime.with_temp_file_path(spill_folder).with_max_temp_directory_size(u64::MAX).build_arc()?;
        let config = SessionConfig::new().with_target_partitions(1).with_sort_spill_reservation_bytes(1 << 20);
        let context = Arc::new(TaskContext::default().with_runtime(runtime).with_session_config(config));
        Ok(Self { context, folder: spill_folder.into() })
    }

    /// In bytes.
    pub fn reserved(&self) -> usize {
        self.context.memory_pool().reserved()
    }

    fn reserve(&self, purpose: &str) -> MemoryReservation {
        MemoryConsumer::new(purpose).with_can_spill(true).register(self.context.memory_pool())
    }

    /// A spool that goes to disk past so many bytes, or when the node is short of memory.
    pub fn spool(&self, most_in_memory: usize) -> Spool {
        Spool::new(self.folder.clone(), self.reserve("spool"), most_in_memory)
    }

    /// Runs the plan's top operator on the rows of its inputs.
    pub fn run(&self, plan: &Plan, mut inputs: Vec<Batches>) -> Result<Batches> {
        match &plan.op {
            Op::Join(join) => {
                let built = inputs.remove(join.build);
                Ok(SpillingJoin::new(self.clone(), join, &plan.inputs).run(built, inputs.remove(0), 0))
            }
            Op::Union { arms, .. } => {
                let arm = |((rows, input), columns): ((Batches, &Plan), &Vec<Column>)| {
                    bridge::execute(operators::pick(rows, &input.columns(), columns)?, columns, &self.context)
                };
                let arms: Vec<_> = inputs.into_iter().zip(&plan.inputs).zip(arms).map(arm).collect::<Result<_>>()?;
                Ok(stream::iter(arms).flatten().boxed())
            }
            Op::Window(window) => NativeWindow::new(window, plan.inputs[0].columns())?.run(inputs.remove(0), self),
            _ => bridge::execute(operators::lower(plan, inputs)?, &plan.columns(), &self.context),
        }
    }

    /// Merges streams that are each in this order, or interleaves them if there is none.
    pub fn merge(&self, mut inputs: Vec<Batches>, columns: &[Column], order: &[SortKey]) -> Result<Batches> {
        match inputs.len() {
            1 => Ok(inputs.remove(0)),
            count if count == 0 || order.is_empty() => Ok(stream::select_all(inputs).boxed()),
            _ => bridge::execute(operators::merge(inputs, columns, order)?, columns, &self.context),
        }
    }
}
