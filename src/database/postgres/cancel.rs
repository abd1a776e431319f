//! Cancel requests to PostgreSQL.

use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};

use super::login::Login;
use crate::error::Result;

pub const CANCEL_REQUEST: u32 = 80_877_102;
/// A request that comes before its statement has begun has no effect.
const REPEAT_AFTER: Duration = Duration::from_millis(100);

/// Stops what a connection is running.
#[derive(Clone)]
pub struct Canceller {
    pub(super) login: Arc<Login>,
    pub key: Bytes,
}

impl Canceller {
    /// Returns once the server has passed the request on, so that it cannot hit a later statement.
    pub async fn cancel(&self) -> Result<()> {
        let mut frames = self.login.open_socket().await?;
        frames.output.put_u32(8 + self.key.len() as u32);
        frames.output.put_u32(CANCEL_REQUEST);
        frames.output.put_slice(&self.key);
        frames.flush().await?;
        while frames.fill().await.is_ok() {}
        Ok(())
    }

    /// The process id of the connection's backend.
    pub fn backend(&self) -> i32 {
        self.key.first_chunk().map_or(0, |pid| i32::from_be_bytes(*pid))
    }

    /// Lets work on the connection end by itself, which it soon does once `unwanted` resolves.
    pub async fn cancel_if<T>(&self, unwanted: impl Future<Output = ()>, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        tokio::select! {
            biased;
            outcome = &mut work => return outcome,
            () = unwanted => {}
        }
        loop {
            _ = self.cancel().await;
            if let Ok(outcome) = tokio::time::timeout(REPEAT_AFTER, &mut work).await {
                return outcome;
            }
        }
    }
}
