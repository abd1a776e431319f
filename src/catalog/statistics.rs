//! Statistics of tables, as the shards' `ANALYZE` gathers them, and their merge across shards.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

const KEPT_COMMON_VALUES: usize = 200;
const KEPT_BOUNDS: usize = 700;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TableStatistics {
    pub rows: f64,
    pub columns: BTreeMap<String, ColumnStatistics>,
    /// Those of each shard, without their samples.
    #[serde(default)]
    pub shards: Vec<TableStatistics>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ColumnStatistics {
    pub distinct: f64,
    pub null_share: f64,
    /// Frequent values in text form, each with its share of all rows.
    pub common: Vec<(String, f64)>,
    /// An even sample of the other values, in no order: the histogram bounds of all shards, by their size.
    pub sample: Vec<String>,
}

impl ColumnStatistics {
    /// Of the rows that have neither NULL nor a common value.
    pub(crate) fn share_of_others(&self) -> f64 {
        (1.0 - self.null_share - self.common.iter().map(|(_, share)| share).sum::<f64>()).max(0.0)
    }
}

impl TableStatistics {
    /// The statistics of a whole table from those of its shards. `key` is the column it is hashed by.
    pub fn merge(shards: &[Self], key: Option<&str>) -> Self {
        let rows: f64 = shards.iter().map(|shard| shard.rows).sum();
        let mut parts: BTreeMap<&str, Vec<(f64, &ColumnStatistics)>> = BTreeMap::new();
        for shard in shards.iter().filter(|shard| shard.rows > 0.0) {
            for (name, column) in &shard.columns {
                parts.entry(name).or_default().push((shard.rows, column));
            }
        }
        let merge = |(name, parts): (&str, Vec<_>)| (name.to_owned(), merge_column(&parts, key == Some(name)));
        let (columns, mut shards) = (parts.into_iter().map(merge).collect(), shards.to_vec());
        shards.iter_mut().flat_map(|shard| shard.columns.values_mut()).for_each(|column| column.sample = Vec::new());
        Self { rows, columns, shards }
    }
}

fn merge_column(parts: &[(f64, &ColumnStatistics)], disjoint: bool) -> ColumnStatistics {
    let rows: f64 = parts.iter().map(|(rows, _)| rows).sum();
    let null_share = parts.iter().map(|(part_rows, part)| part_rows * part.null_share).sum::<f64>() / rows;
    let summed: f64 = parts.iter().map(|(_, part)| part.distinct).sum();
    let largest = parts.iter().map(|(_, part)| part.distinct).fold(1.0, f64::max);
    let shard_rows = rows / parts.len() as f64;
    let distinct = match disjoint {
        true => summed,
        false => domain_size(shard_rows, summed / parts.len() as f64).clamp(largest, summed.max(largest)),
    };

    let mut shares: BTreeMap<&str, f64> = BTreeMap::new();
    for (part_rows, part) in parts {
        for (value, share) in &part.common {
            *shares.entry(value).or_default() += share * part_rows / rows;
        }
    }
    let mut common: Vec<_> = shares.into_iter().map(|(value, share)| (value.to_owned(), share)).collect();
    common.sort_by(|left, right| right.1.total_cmp(&left.1));
    let rarer = common.split_off(common.len().min(KEPT_COMMON_VALUES));

    // Each bound stands for an equal part of its own shard's other rows.
    let bounds = parts.iter().flat_map(|(part_rows, part)| {
        let others = part.share_of_others();
        part.sample.iter().map(move |bound| (bound, part_rows / rows * others / part.sample.len() as f64))
    });
    let sample = even_sample(&bounds.chain(rarer.iter().map(|(value, share)| (value, *share))).collect::<Vec<_>>());
    ColumnStatistics { distinct, null_share, common, sample }
}

/// Picks values at equal steps of their summed weights.
fn even_sample(weighted: &[(&String, f64)]) -> Vec<String> {
    let step = weighted.iter().map(|(_, weight)| weight).sum::<f64>() / weighted.len().min(KEPT_BOUNDS) as f64;
    let (mut sample, mut sum) = (Vec::new(), 0.0);
    for (value, weight) in weighted.iter().filter(|_| step > 0.0) {
        sum += weight;
        sample.resize((sum / step).round() as usize, (*value).clone());
    }
    sample
}

/// How many of `domain` equally likely values turn up in so many draws.
pub(crate) fn distinct_among(draws: f64, domain: f64) -> f64 {
    -domain * (-draws / domain).exp_m1()
}

/// The inverse: the size of the domain of which so many draws showed so many values.
fn domain_size(draws: f64, seen: f64) -> f64 {
    let (mut low, mut high) = (seen.max(1.0), seen.max(1.0) * 1e6);
    for _ in 0..40 {
        let middle = (low * high).sqrt();
        if distinct_among(draws, middle) < seen { low = middle } else { high = middle }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    fn distinct_of_four_shards(rows: f64, distinct: f64, key: Option<&str>) -> f64 {
        let column = ColumnStatistics { distinct, ..Default::default() };
        let shard = TableStatistics { rows, columns: BTreeMap::from([("c".to_owned(), column)]), shards: Vec::new() };
        TableStatistics::merge(&vec![shard; 4], key).columns["c"].distinct.round()
    }

    #[test]
    fn a_shard_has_as_much_of_the_sample_as_of_the_rows() {
        let shard = |rows: f64, value: &str| {
            let column = ColumnStatistics { distinct: rows, sample: vec![value.to_owned(); 100], ..Default::default() };
            TableStatistics { rows, columns: BTreeMap::from([("c".to_owned(), column)]), shards: Vec::new() }
        };
        let merged = TableStatistics::merge(&[shard(9000.0, "large"), shard(1000.0, "small")], None);
        let count = |value: &str| merged.columns["c"].sample.iter().filter(|it| *it == value).count();
        assert_eq!((count("large"), count("small")), (180, 20));
    }

    #[test]
    fn distinct_counts_add_up_only_where_shards_hold_different_values() {
        assert_eq!(distinct_of_four_shards(1e6, 25.0, None), 25.0);
        assert_eq!(distinct_of_four_shards(1e6, 25.0, Some("c")), 100.0);
        assert_eq!(distinct_of_four_shards(1000.0, 1000.0, None), 4000.0);
    }
}
