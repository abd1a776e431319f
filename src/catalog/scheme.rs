//! The ways other than the hash in which a key decides a row's shard.
//!
//! Values stand in their canonical text form, as `shoal.literal` gives it. Every value, NULL too, has one shard.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::types::{Kind, Type};

/// The key's values, cut into ranges. A shard may have several.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ranges {
    /// Where each range but the first starts, strictly rising in the order of the key's type and collation.
    pub splits: Vec<String>,
    /// The shard of each range, so one more than there are splits.
    pub shards: Vec<usize>,
    pub nulls: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lists {
    /// Strictly rising in the order of the key's type and collation.
    pub values: Vec<String>,
    /// The shard of each value.
    pub shards: Vec<usize>,
    pub nulls: usize,
    /// The shard of all other values; none if their hash places them.
    pub others: Option<usize>,
}

/// What gives the text of a bound its value and its place in an order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyOrder {
    type_oid: u32,
    collation: Option<String>,
}

impl KeyOrder {
    pub fn of(ty: &Type) -> Self {
        let type_oid = match ty.kind() {
            kind if kind.is_integer() => Type::int8().oid(),
            Kind::Text => Type::text().oid(),
            _ => ty.oid(),
        };
        Self { type_oid, collation: ty.collation_name().map(str::to_owned) }
    }
}

/// A function from keys to shards. Under equal schemes and shard counts, equal keys have the same shard number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scheme {
    Hash,
    Ranges(Arc<Ranges>, KeyOrder),
    Lists(Arc<Lists>, KeyOrder),
    /// Known only by its name.
    Named(Arc<str>),
}

impl Scheme {
    pub fn is_named(&self) -> bool {
        matches!(self, Self::Named(_))
    }
}
