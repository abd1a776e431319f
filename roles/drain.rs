//! Lets a node that is told to stop finish what it has begun.

use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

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
