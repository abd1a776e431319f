//! What the coordinator shows of the cluster: its health and figures, queries' dataflows, and shards' sizes.

mod dataflows;
mod graph;
mod shard_sizes;
mod vitals;

pub use dataflows::{Dataflows, Which};
