//! A *cut*: one snapshot on each worker, all of which show the same of Shoal's commits.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::future::join_all;
use shoal::flow::protocol::{Request, SnapshotId};
use shoal::net::Peer;
use shoal::net::channel::Channel;
use shoal::{Error, Result};

use super::Coordinator;
use super::barrier::Pass;
use super::copies::Epoch;

/// How long commits are held up for a worker's snapshot, unless a query cannot do without that worker.
pub const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(2);

pub struct Cut {
    /// Those that gave a snapshot.
    pub workers: Vec<Peer>,
    pub snapshots: HashMap<String, SnapshotId>,
    /// Some worker was left out merely for being slow.
    pub was_hurried: bool,
    /// Why a worker that is up gave no snapshot, if one has said.
    pub refusal: Option<Error>,
    pub epoch: Epoch,
    pub taken: Instant,
    /// A worker keeps its snapshot while its channel is open.
    _channels: Vec<Channel>,
}

impl Coordinator {
    /// `_pass` keeps commits out. A worker that has missed the end of one is down by then.
    pub(super) async fn cut(&self, _pass: &Pass, patience: Duration, is_wanted: impl Fn(&Peer) -> bool) -> Cut {
        let (epoch, taken, mut up) = (self.copies.epoch(), Instant::now(), self.workers.up());
        up.retain(is_wanted);
        let take = async |worker: &Peer| -> Result<(SnapshotId, Channel)> {
            let mut channel = self.engine.network.open(worker, &Request::Snapshot).await?;
            Ok((channel.receiver.answer().await?, channel))
        };
        let answers = join_all(up.iter().map(|worker| tokio::time::timeout(patience, take(worker)))).await;
        let (workers, snapshots, _channels) = Default::default();
        let mut cut = Cut { workers, snapshots, was_hurried: false, refusal: None, epoch, taken, _channels };
        for (worker, answer) in up.into_iter().zip(answers) {
            match answer {
                Ok(Ok((snapshot, channel))) => {
                    cut.snapshots.insert(worker.name.clone(), snapshot);
                    cut.workers.push(worker);
                    cut._channels.push(channel);
                }
                Ok(Err(error)) if error.is_retryable() => self.workers.suspend(&worker, taken),
                Ok(Err(error)) => cut.refusal = Some(error.context(&worker.name)),
                Err(_) => cut.was_hurried = true,
            }
        }
        cut
    }
}
