//! How far a running dataflow has come, for those who watch it.

use std::sync::Arc;

use serde::Serialize;

use super::protocol::Job;
use crate::plan::dataflow::StageMetrics;
use crate::plan::{NodeIndex, StageId};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum AttemptState {
    Running,
    Done,
    Dead,
}

pub struct AttemptProgress {
    pub stage: StageId,
    pub node: NodeIndex,
    pub state: AttemptState,
    /// Whether another node keeps a copy of its output.
    pub is_copied: bool,
}

pub struct Progress {
    pub job: Arc<Job>,
    /// As the nodes have last reported them.
    pub stages: Vec<StageMetrics>,
    pub attempts: Vec<AttemptProgress>,
    pub lost: Vec<NodeIndex>,
}

/// Is told a few times a second while a dataflow runs, and once when it has ended in whatever way.
pub type Observer = Box<dyn Fn(Progress) + Send + Sync>;
