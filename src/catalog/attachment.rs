//! Tables that an application keeps in the workers' databases, and that Shoal only reads.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub struct Attachment {
    /// The table's schema on the workers.
    pub schema: String,
    pub definition: Definition,
    /// The types, collations and extensions' routines that come with its columns, as SQL spells them.
    /// Nothing else of the user's can be taken to mean on a shard what it means in the catalog.
    pub objects: BTreeSet<String>,
}

/// All that an answer depends on, such as `column total` and what that is. The order of columns is no part of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Definition(pub BTreeMap<String, String>);

impl Definition {
    /// In words, given where each of the two was found.
    pub fn difference(&self, here: &str, other: &Self, there: &str) -> Option<String> {
        let parts = self.0.keys().chain(other.0.keys()).sorted().dedup();
        let differences = parts.filter(|part| self.0.get(*part) != other.0.get(*part)).map(|part| {
            let [own, others] = [self, other].map(|it| it.0.get(part).map_or("missing", String::as_str));
            format!("{part} is {own} {here}, but {others} {there}")
        });
        Some(differences.format("; ").to_string()).filter(|text| !text.is_empty())
    }
}

/// How a database can be made to follow one half of the catalog's locale.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Fit {
    #[default]
    AsItIs,
    /// With this collation in place of its default.
    Collated(String),
    Not,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LocaleFit {
    pub order: Fit,
    /// What a letter is, and its cases.
    pub classes: Fit,
    /// Whether it differs from the catalog in any way.
    pub is_foreign: bool,
}

impl LocaleFit {
    /// What holds for one statement that is to run in both databases.
    pub fn shared_with(self, other: Self) -> Self {
        let both = |first, second| match (first, second) {
            (Fit::AsItIs, fit) | (fit, Fit::AsItIs) => fit,
            (first, second) if first == second => first,
            _ => Fit::Not,
        };
        Self {
            order: both(self.order, other.order),
            classes: both(self.classes, other.classes),
            is_foreign: self.is_foreign || other.is_foreign,
        }
    }
}
