//! A query that one worker answers by itself, with one statement and in one message.

use bytes::Bytes;

use super::protocol::Lookup;
use super::{Engine, as_users_error};
use crate::database::postgres::attached;
use crate::database::postgres::connection::BINARY;
use crate::database::postgres::wire::backend;
use crate::error::Result;

/// A larger result has to stream, and so takes a dataflow.
const MOST_BYTES: usize = 4 << 20;

impl Engine {
    /// The rows in their binary form, or none if they take a dataflow.
    pub(super) async fn look_up(&self, lookup: &Lookup) -> Result<Option<Vec<Bytes>>> {
        if self.other.is_some() {
            return Ok(None);
        }
        let mut lease = self.pool.lease(Some(&lookup.environment)).await?;
        if let Some(snapshot) = lookup.snapshot {
            self.snapshots.enter(snapshot, &mut lease).await?;
        }
        let tables: Vec<_> = lookup.attached.iter().map(|table| &**table).collect();
        attached::verify(&mut lease, &tables, &self.name).await.map_err(as_users_error)?;
        lease.bind(&lookup.sql, &[], &[BINARY])?;
        lease.execute();
        lease.end_pipeline();
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while bytes <= MOST_BYTES {
            let frame = lease.until(&[backend::DATA_ROW, backend::READY]).await.map_err(as_users_error)?;
            if frame.tag == backend::READY {
                return self.snapshots.confirm(lookup.snapshot).await.map(|()| Some(rows));
            }
            bytes += frame.body.len();
            rows.push(frame.body);
        }
        Ok(None)
    }
}
