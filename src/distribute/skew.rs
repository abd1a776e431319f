//! What the statistics say of how a join's keys lie on the workers.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::Located;
use crate::catalog::scheme::Scheme;
use crate::catalog::statistics::ColumnStatistics;
use crate::optimize::estimate::ColumnEstimate;
use crate::plan::assignment::Census;
use crate::plan::{Column, NodeIndex};
use crate::types::key::hash_rows;
use crate::types::text;

/// A value with less of a sender's rows is left in its bucket.
pub const HOT_SHARE: f64 = 0.002;
/// A value makes a hot spot if it has this much of one worker's fair share.
const HOT_SPOT: f64 = 0.25;
/// Fewer rows are over before a hot spot matters.
const LEAST_SKEWED_ROWS: f64 = 20_000.0;

/// Whether hashing so many rows by these columns would give one worker too many. NULL counts as a value.
pub fn is_skewed<'k>(keys: impl IntoIterator<Item = &'k ColumnEstimate>, rows: f64, workers: usize) -> bool {
    let top = |it: &ColumnStatistics| it.common.iter().map(|(_, share)| *share).fold(it.null_share, f64::max);
    let share: f64 = keys.into_iter().map(|key| key.statistics().map_or(0.0, top)).product();
    workers > 1 && rows >= LEAST_SKEWED_ROWS && share * workers as f64 >= HOT_SPOT
}

/// The census of each of the nodes that have these rows.
pub fn expected(
    input: &Located,
    keys: &[Column],
    senders: &[NodeIndex],
    buckets: usize,
) -> BTreeMap<NodeIndex, Census> {
    let mut censuses: BTreeMap<_, _> =
        senders.iter().map(|it| (*it, Census { buckets: vec![0.0; buckets], ..Census::default() })).collect();
    let (partitioning, key) = (input.distribution.partitioning(), keys.iter().exactly_one().ok());
    let origin = key.and_then(|key| input.estimate.columns.get(&key.id)?.origin.as_ref());
    let nodes = partitioning.map_or(senders, |it| &it.buckets);
    // Rows that have not left their shards are as those shards' own statistics say.
    let shards = origin.map(|(table, _)| &table.statistics.shards).filter(|it| input.fused && it.len() == nodes.len());
    let shards = shards.filter(|shards| shards.iter().any(|shard| shard.rows > 0.0));
    let is_hashed = key.zip(partitioning).is_some_and(|(key, it)| it.follows(&Scheme::Hash, key.id));
    for (part, node) in nodes.iter().enumerate() {
        let share =
            shards.map_or(1.0 / nodes.len() as f64, |all| all[part].rows / all.iter().map(|it| it.rows).sum::<f64>());
        let known = origin.and_then(|(table, at)| {
            shards.map_or(&*table.statistics, |all| &all[part]).columns.get(&table.columns[*at].name)
        });
        let (rows, Some(census)) = (input.estimate.rows * share, censuses.get_mut(node)) else { continue };
        let mut rest = 1.0;
        if let Some((key, known)) = key.zip(known) {
            for (value, share) in known.common.iter().filter(|(_, share)| *share >= HOT_SHARE) {
                let value = text::parse([Some(&**value)], &key.ty);
                let Some(hash) = value.and_then(|it| hash_rows([(&it, key.ty.kind())], 1).ok()) else { continue };
                *census.hot.entry(hash[0]).or_default() += rows * share;
                rest -= share;
            }
            census.nulls += rows * known.null_share;
            rest -= known.null_share;
        }
        let own = if is_hashed {
            part * buckets / nodes.len()..((part + 1) * buckets).div_ceil(nodes.len())
        } else {
            0..buckets
        };
        let each = rows * f64::max(rest, 0.0) / own.len() as f64;
        census.buckets[own].iter_mut().for_each(|bucket| *bucket += each);
    }
    censuses
}
