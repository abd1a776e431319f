//! Joins whose rows are sent where a look at the data says, while the query runs.
//!
//! The keys are divided into *units*: buckets of their hash, and single hot values. Each sender counts its rows in
//! them, and the coordinator then *assigns* each unit to a worker, or splits it over several.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::NodeIndex;
use super::settings::{Examination, JoinStrategy};

pub type AssignmentId = usize;

/// Into how many parts one sender's rows of a split unit are cut.
pub(crate) const SLICES: usize = 8;

/// One sender's rows by unit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Census {
    /// Without the rows of hot values.
    pub buckets: Vec<f64>,
    /// By their hashes.
    pub hot: BTreeMap<u64, f64>,
    /// Rows with a NULL key match nothing, and stay where they are.
    pub nulls: f64,
}

impl Census {
    pub fn rows(&self) -> f64 {
        self.buckets.iter().chain(self.hot.values()).sum::<f64>() + self.nulls
    }

    pub fn scaled(mut self, factor: f64) -> Self {
        self.buckets.iter_mut().chain(self.hot.values_mut()).chain([&mut self.nulls]).for_each(|it| *it *= factor);
        self
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AssignedInput {
    pub examination: Examination,
    /// Whether its rows of one unit may be on several workers, each with a copy of the other inputs' rows.
    pub may_split: bool,
    /// A row's cost to send, against that of an ordinary one.
    pub width: f64,
    /// For each sender, how many rows it is expected to have.
    pub expected_rows: BTreeMap<NodeIndex, f64>,
    /// What the statistics say of each sender. Only the coordinator needs it.
    #[serde(skip)]
    pub expected: BTreeMap<NodeIndex, Census>,
}

/// What is to be assigned: the inputs of one join, or of several on the same key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assigning {
    pub strategy: JoinStrategy,
    pub buckets: usize,
    /// The first join's left and right, and then one for each further join.
    pub inputs: Vec<AssignedInput>,
    /// The first join's build side, as it was planned.
    pub build: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Target {
    Worker(NodeIndex),
    /// One input's rows are spread, and the others' are copied to each of `copies`.
    Split {
        input: usize,
        /// For each sender, the worker of each slice.
        slices: Vec<[NodeIndex; SLICES]>,
        copies: Vec<NodeIndex>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment {
    /// A single one has all rows, whatever their keys.
    pub buckets: Vec<Target>,
    pub hot: BTreeMap<u64, Target>,
    pub build: usize,
    /// For people.
    pub summary: String,
}

/// A worker's time for one row, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct WorkerCosts {
    /// To get it from another node.
    pub transfer: f64,
    pub compare: f64,
}

impl Default for WorkerCosts {
    fn default() -> Self {
        Self { transfer: 60.0, compare: 50.0 }
    }
}
