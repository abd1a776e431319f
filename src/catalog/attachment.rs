//! Tables that an application keeps in the workers' databases, and that Shoal only reads.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

/// The part of a definition that a shell has only if it holds across the shards.
pub const PRIMARY_KEY: &str = "the primary key";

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
    /// With another's type for each column whose values can be read as that, and checked as they are.
    pub fn read_as(mut self, wanted: &Self) -> Self {
        fn family(column: &str) -> (&str, bool) {
            let ty = column.trim_end_matches(" NOT NULL");
            let family = match ty.trim_end_matches(|it: char| it.is_ascii_digit() || "()".contains(it)) {
                "smallint" | "bigint" => "integer",
                "character varying" => "text",
                _ => ty,
            };
            (family, ty.len() < column.len())
        }
        for (part, own) in &mut self.0 {
            let fits = |wanted: &&String| family(wanted).0 == family(own).0 && family(wanted).1 <= family(own).1;
            if let Some(wanted) = wanted.0.get(part).filter(fits) {
                own.clone_from(wanted);
            }
        }
        self
    }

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
    /// The workers whose databases are no PostgreSQL. They take only what they could also run natively.
    pub native_only: BTreeSet<String>,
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
            native_only: &self.native_only | &other.native_only,
        }
    }
}
