//! A join filter as a condition in a shard's statement, so that rows that cannot match stay in PostgreSQL.

use std::fmt::Write;

use itertools::Itertools;

use crate::catalog::Method;
use crate::database::keys::{KeyValues, LARGEST_USEFUL_SHARE};
use crate::plan::{KeyFilter, Scan};
use crate::types::key::bucket_of_integer;
use crate::types::quoting::{array_literal, number_array, quote_literal};

/// PostgreSQL estimates each element of an array while it plans, so only look-ups justify a long one.
const LONGEST_ARRAY: usize = 3000;
const LONGEST_INDEXED_ARRAY: usize = 50_000;
const LARGEST_INDEXED_SHARE: f64 = 0.04;
const BITS_PER_KEY: u64 = 32;
const MOST_BITS: u64 = 1 << 24;

fn any_of(column: &str, array: &str, ty: &str) -> String {
    format!("{column} = ANY ({}::{ty}[])", quote_literal(array))
}

/// Bit `abs(key % size)` is set for each key. That is exact for small keys, and a prime size spreads the others.
fn bit_vector(column: &str, keys: &[i64], share: f64) -> String {
    let largest = keys.iter().map(|key| key.unsigned_abs()).max().unwrap_or(0);
    let least =
        (keys.len() as u64 * BITS_PER_KEY).clamp(1 << 18, MOST_BITS).min(largest.saturating_add(largest / 8 + 3));
    let size = (least..).find(|size| (2..=size.isqrt()).all(|divisor| size % divisor != 0)).unwrap_or(least);
    let mut bits = vec![0u8; size.div_ceil(8) as usize];
    for bit in keys.iter().map(|key| key.unsigned_abs() % size) {
        bits[(bit / 8) as usize] |= 1 << (bit % 8);
    }
    let mut condition = format!("get_bit('\\x{}'::bytea, abs({column} % {size}))", hex::encode(bits));
    // The planner takes an equality to keep 0.5% of the rows, and an inequality a third.
    _ = write!(condition, " {}", if share < LARGEST_INDEXED_SHARE { "= 1" } else { "> 0" });
    condition
}

/// The condition, unless it is not worth having, and a description of its form.
pub fn condition(
    values: &KeyValues,
    filter: &KeyFilter,
    scan: &Scan,
    shard: usize,
    column_sql: &str,
) -> (Option<String>, String) {
    let column = &scan.table.columns[filter.column];
    let count = values.count();
    let share = values.share(filter);
    let keys = match values {
        KeyValues::Any => return (None, "not used, too many keys".into()),
        _ if count == 0 => return (Some("false".into()), "key array of 0 keys".into()),
        _ if share > LARGEST_USEFUL_SHARE => return (None, format!("not used, its {count} keys would keep most rows")),
        KeyValues::Texts(keys) => {
            let keys = array_literal(keys.iter().map(|key| Some(&**key)));
            return (Some(any_of(column_sql, &keys, column.ty.name())), format!("key array of {count} keys"));
        }
        KeyValues::Integers(keys) => keys,
    };
    let hashed = scan.table.shards.as_ref().filter(|shards| shards.method == Method::Hash(filter.column));
    let can_be_here = |key: &i64| {
        column.ty.kind().holds(*key)
            && hashed.is_none_or(|shards| bucket_of_integer(*key, shards.placements.len()) == shard)
    };
    let keys = keys.iter().copied().filter(can_be_here).collect_vec();
    let longest = if column.indexed && share < LARGEST_INDEXED_SHARE { LONGEST_INDEXED_ARRAY } else { LONGEST_ARRAY };
    match keys.len() <= longest {
        true => (Some(any_of(column_sql, &number_array(keys), column.ty.name())), format!("key array of {count} keys")),
        false => (Some(bit_vector(column_sql, &keys, share)), format!("bit vector of {count} keys")),
    }
}
