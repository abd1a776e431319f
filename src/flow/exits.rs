//! The results of several queries as one stream: each row holds a batch of one exit, or the end of that exit.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::Int64Type;
use futures::{StreamExt, TryStreamExt, future, stream};
use itertools::Itertools;

use crate::error::Result;
use crate::native::{Batches, ipc};
use crate::plan::{Exits, Plan, kinds_of};
use crate::types::binary::batch_of;
use crate::types::bytes::{BytesBuilder, bytes_of};
use crate::types::schema_of;

/// All inputs are read side by side, so none waits for another's end.
pub(super) fn wrap(exits: &Exits, plans: &[Plan], inputs: Vec<Batches>) -> Batches {
    let wrapped = inputs.into_iter().zip(plans).zip(&exits.arms).enumerate().map(|(exit, ((rows, plan), arm))| {
        let (given, schema) = (plan.columns(), schema_of(kinds_of(&exits.columns)));
        let positions = arm.iter().filter_map(|column| given.iter().position(|it| it == column)).collect_vec();
        let mut count = 0;
        let row = move |batch: Result<Option<RecordBatch>>| {
            let mut bytes = BytesBuilder::default();
            match batch? {
                Some(batch) => {
                    let encoded = ipc::encode(&batch.project(&positions)?)?;
                    bytes.push(|out| out.extend(encoded));
                    count += batch.num_rows();
                }
                None => bytes.push_null(),
            }
            let [exit, count] = [exit, count].map(|it| Arc::new(Int64Array::from(vec![it as i64])) as ArrayRef);
            batch_of(schema.clone(), vec![exit, count, bytes.finish()?], 1)
        };
        rows.map_ok(Some).chain(stream::once(future::ok(None))).map(row).boxed()
    });
    stream::select_all(wrapped).boxed()
}

/// Each row's exit, the rows that this has had by then, and its batch or none at its end.
pub fn unwrap(rows: &RecordBatch) -> impl Iterator<Item = Result<(usize, usize, Option<RecordBatch>)>> {
    let [exits, counts] = [0, 1].map(|at| rows.column(at).as_primitive::<Int64Type>().values());
    bytes_of(rows.column(2)).enumerate().map(move |(row, bytes)| {
        Ok((exits[row] as usize, counts[row] as usize, bytes.map(|bytes| ipc::decode(bytes.to_vec())).transpose()?))
    })
}
