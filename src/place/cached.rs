//! Whether a statement on shards should run natively instead, where a worker has their columns cached.
//!
//! The cache has no index, so the choice is between scanning it and what PostgreSQL would do.

use super::price::Price;
use crate::catalog::TableColumn;
use crate::distribute::costs::{LOOK_UP_ROW, SCAN_ROW};
use crate::native::obstacle;
use crate::plan::settings::Settings;
use crate::plan::*;
use crate::types::{FIRST_USER_OID, Kind};

/// In nanoseconds: passing over a cached row, and making sure that the cache may be used.
const CACHED_ROW: f64 = 1.0;
const PROOF: f64 = 200_000.0;
/// What PostgreSQL does faster than this is not worth memory.
const LEAST_FILLING_COST: f64 = 100_000.0 * SCAN_ROW;

/// Whether a column's values leave the database the same whatever the settings, and whatever is done to its type.
pub fn can_be_cached(column: &TableColumn) -> bool {
    match column.ty.kind() {
        Kind::Spelled | Kind::Pseudo => false,
        kind => kind == Kind::Enum || column.ty.oid() < FIRST_USER_OID,
    }
}

/// Whether looking up this share of a table's rows through an index beats scanning them all in the cache.
pub(crate) fn is_look_up(share: f64) -> bool {
    share * LOOK_UP_ROW < CACHED_ROW
}

pub(crate) fn cache_use(plan: &Plan, settings: &Settings) -> CacheUse {
    if !settings.cache || !settings.native {
        return CacheUse::Never;
    }
    let live = Price::of(plan);
    match live.cost {
        cost if live.uses_index && cost < live.table_rows * CACHED_ROW + PROOF => CacheUse::Never,
        _ if !is_native(plan) => CacheUse::Never,
        cost if cost < LEAST_FILLING_COST => CacheUse::IfFilled,
        _ => CacheUse::Fills,
    }
}

/// Whether a query that one worker could answer with one statement is long enough to go through the cache.
pub fn fills_cache(plan: &Plan, settings: &Settings) -> bool {
    let is_large = |op: &Op| matches!(op, Op::Scan(scan) if scan.table_rows * SCAN_ROW >= LEAST_FILLING_COST);
    settings.cache && plan.contains(&is_large) && cache_use(plan, settings) == CacheUse::Fills
}

fn is_native(plan: &Plan) -> bool {
    let runs = match &plan.op {
        Op::Scan(scan) => scan.columns.iter().all(|(_, at)| can_be_cached(&scan.table.columns[*at])),
        Op::Input { one_row, .. } => *one_row,
        op => !op.is_volatile() && obstacle(plan).is_none(),
    };
    runs && plan.inputs.iter().all(is_native)
}
