//! Lets a node that is told to stop finish what it has begun.

use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::process::POLL_INTERVAL;

#[derive(Clone, Default)]
pub struct Drain {
    stopping: CancellationToken,
    work: TaskTracker,
}

impl Drain {
    /// The node waits for this to be dropped.
    pub fn busy(&self) -> TaskTrackerToken {
        self.work.token()
    }

    pub fn has_begun(&self) -> bool {
        self.stopping.is_cancelled()
    }

    pub async fn begun(&self) {
        self.stopping.cancelled().await;
    }

    /// Returns when the node has been told to stop and all other work is done, and keeps it from stopping.
    pub async fn last_turn(&self) -> TaskTrackerToken {
        let own = self.busy();
        self.begun().await;
        while self.work.len() > 1 {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        own
    }

    /// Returns once the node is still idle after a `lull`, which is the time that the others need to learn of this.
    pub async fn run(&self, lull: Duration) {
        self.stopping.cancel();
        self.work.close();
        loop {
            self.work.wait().await;
            tokio::time::sleep(lull).await;
            if self.work.is_empty() {
                return;
            }
        }
    }
}
