//! Row-level security on distributed tables.

use serde::Deserialize;

use super::{Relation, Sources, View};

/// Stands for the client's role.
pub const CLIENT: &str = "";

/// A table's policies for one role, each as a normalized condition on the table's own name.
#[derive(Clone, Debug, Deserialize)]
pub struct Policy {
    pub select: String,
    pub update: String,
    pub delete: String,
    /// For new rows.
    pub inserted: String,
    pub updated: String,
}

impl Policy {
    pub fn conditions(&self) -> [&str; 5] {
        [&self.select, &self.update, &self.delete, &self.inserted, &self.updated]
    }
}

impl View {
    /// Whose policies apply to the tables that it reads.
    pub fn role(&self) -> &str {
        self.owner.as_deref().unwrap_or(CLIENT)
    }
}

impl Sources {
    /// What a role's rows of a relation have to pass. `alias` is its name in the statement itself, and not in a view.
    pub fn row_condition<'s>(&'s self, relation: &'s Relation, role: &str, alias: Option<&str>) -> Option<&'s str> {
        let policy = relation.policies.get(role)?;
        let changed = self.changed.iter().find(|(oid, own, _)| *oid == relation.table.oid && alias == Some(own));
        Some(changed.map_or(&policy.select, |(.., condition)| condition))
    }
}
