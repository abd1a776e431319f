//! Between Shoal's streams, expressions and errors and DataFusion's.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion_common::DataFusionError;
use datafusion_execution::{SendableRecordBatchStream, TaskContext};
use datafusion_expr::ColumnarValue;
use datafusion_physical_expr::{PhysicalExpr, PhysicalExprRef};
use datafusion_physical_plan::ExecutionPlan;
use datafusion_physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::Batches;
use super::expr::Evaluator;
use crate::error::{Error, Result, state};
use crate::plan::{Column, kinds_of};
use crate::types::binary::batch_of;
use crate::types::schema_of;

pub type Operator = Arc<dyn ExecutionPlan>;

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
        match (causes.find_map(|cause| cause.downcast_ref::<Error>()), error.find_root()) {
            (Some(own), _) => own.clone(),
            (_, DataFusionError::ResourcesExhausted(_)) => {
                Error::new(state::OUT_OF_MEMORY, "out of memory for queries on this node")
                    .with_hint("Raise query_memory_mb in the node's configuration.")
            }
            (_, DataFusionError::IoError(cause)) => std::io::Error::new(cause.kind(), cause.to_string()).into(),
            _ => Error::internal(&error),
        }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

/// A stream that DataFusion may read once.
struct Source {
    schema: SchemaRef,
    rows: Mutex<Option<Batches>>,
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Source")
    }
}

impl PartitionStream for Source {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let again =
            || stream::iter([Err(Error::new(state::OUT_OF_MEMORY, "out of memory for a join without keys"))]).boxed();
        let rows = self.rows.lock().take().unwrap_or_else(again);
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), rows.map_err(DataFusionError::from)))
    }
}

/// An operator with a partition for each stream.
pub fn source(streams: Vec<Batches>, columns: &[Column]) -> Result<Operator> {
    let schema = schema_of(kinds_of(columns));
    let partition =
        |rows| Arc::new(Source { schema: schema.clone(), rows: Mutex::new(Some(rows)) }) as Arc<dyn PartitionStream>;
    let partitions = streams.into_iter().map(partition).collect();
    Ok(Arc::new(StreamingTableExec::try_new(schema, partitions, None, [], false, None)?))
}

/// The operator's rows. It is dropped at their end, which tells the senders of any input it left unread to stop.
pub fn execute(operator: Operator, columns: &[Column], context: &Arc<TaskContext>) -> Result<Batches> {
    let schema = schema_of(kinds_of(columns));
    let rows = stream::try_unfold(operator.execute(0, context.clone())?, |mut rows| async move {
        Ok::<_, Error>(rows.try_next().await?.map(|batch| (batch, rows)))
    });
    Ok(rows
        .map(move |batch| batch.and_then(|batch| batch_of(schema.clone(), batch.columns().to_vec(), batch.num_rows())))
        .boxed())
}

/// One of Shoal's expressions, which DataFusion can evaluate but not look into.
struct Opaque {
    evaluate: Evaluator,
    ty: DataType,
}

pub fn physical(evaluate: Evaluator, ty: DataType) -> PhysicalExprRef {
    Arc::new(Opaque { evaluate, ty })
}

impl fmt::Display for Opaque {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:p}")
    }
}

impl fmt::Debug for Opaque {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Opaque {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Opaque {}

impl Hash for Opaque {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::ptr::hash(self, state);
    }
}

impl PhysicalExpr for Opaque {
    fn data_type(&self, _: &Schema) -> datafusion_common::Result<DataType> {
        Ok(self.ty.clone())
    }

    fn nullable(&self, _: &Schema) -> datafusion_common::Result<bool> {
        Ok(true)
    }

    fn evaluate(&self, batch: &RecordBatch) -> datafusion_common::Result<ColumnarValue> {
        Ok(ColumnarValue::Array((self.evaluate)(batch)?))
    }

    fn children(&self) -> Vec<&PhysicalExprRef> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<PhysicalExprRef>) -> datafusion_common::Result<PhysicalExprRef> {
        Ok(self)
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
