//! The keys that a join publishes, for the statements of whatever engine to filter by.

use std::collections::HashMap;

use crate::plan::{FilterId, KeyFilter};

/// A filter that keeps a larger share of the column's values costs more than it saves.
pub const LARGEST_USEFUL_SHARE: f64 = 0.75;

/// The values that one key has on the side of a join that was built.
#[derive(Clone, Debug, PartialEq)]
pub enum KeyValues {
    /// Too many to list.
    Any,
    /// In order, each once.
    Integers(Vec<i64>),
    Texts(Vec<String>),
}

/// By a filter and the position of the key in it.
pub type PublishedKeys = HashMap<(FilterId, usize), KeyValues>;

impl KeyValues {
    pub fn count(&self) -> usize {
        match self {
            Self::Any => usize::MAX,
            Self::Integers(keys) => keys.len(),
            Self::Texts(keys) => keys.len(),
        }
    }

    /// Of the values that the filter's column has.
    pub fn share(&self, filter: &KeyFilter) -> f64 {
        filter.distinct.map_or(0.0, |distinct| self.count() as f64 / distinct.max(1.0))
    }
}
