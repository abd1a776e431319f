//! Rough prices in nanoseconds of processor time. Taking a row out of PostgreSQL is the one that matters.

use crate::plan::Column;
use crate::types::Kind;

pub const SCAN_ROW: f64 = 110.0;
/// Fetching a row through an index.
pub const LOOK_UP_ROW: f64 = 1500.0;
pub const POSTGRES_BUILD_ROW: f64 = 250.0;
pub const POSTGRES_PROBE_ROW: f64 = 100.0;
pub const POSTGRES_PAIR: f64 = 80.0;
/// Any other operator, in PostgreSQL or not.
pub const OPERATOR_ROW: f64 = 150.0;
pub const NATIVE_PROBE_ROW: f64 = 20.0;
pub const NATIVE_PAIR: f64 = 15.0;
pub const JOINED_ROW: f64 = 30.0;
/// Adding a key to a join filter.
pub const FILTER_KEY: f64 = 30.0;
pub const BLOOM_PROBE: f64 = 60.0;
/// Starting a stage, or one statement on each shard.
pub const START: f64 = 500_000.0;

pub const EXTRACT_ROW: f64 = 100.0;
/// Sending a row to another node, as a share of taking it out of PostgreSQL.
pub const SENDING_SHARE: f64 = 0.35;

/// Adding a row to a native hash table of so many, which leaves the processor's caches as it grows.
pub fn native_build_row(rows: f64) -> f64 {
    40.0 + 50.0 * (rows / 1e6).min(1.0)
}

/// What these columns add to [`EXTRACT_ROW`].
pub fn extract_columns(columns: &[Column]) -> f64 {
    let price = |column: &Column| match column.ty.kind() {
        Kind::Numeric => 120.0,
        kind if kind.arrow().is_primitive() => 35.0,
        _ => 80.0,
    };
    columns.iter().map(price).sum()
}
