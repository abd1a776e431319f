//! What only PostgreSQL can say about the constants of a query.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use crate::catalog::Table;
use crate::catalog::cells::Rank;

/// Questions, and the answers so far. Pruning goes on without an answer, and keeps the shards that depend on it.
#[derive(Default)]
pub struct Advice {
    /// Expressions whose value is wanted, as SQL.
    pub expressions_asked: BTreeSet<String>,
    /// In canonical text; none where that failed.
    pub values: HashMap<String, Option<String>>,
    /// By a table's OID, keys whose rank among its bounds is wanted.
    pub keys_asked: BTreeMap<u32, (Arc<Table>, BTreeSet<String>)>,
    pub ranks: HashMap<(u32, String), Rank>,
}

impl Advice {
    pub fn has_questions(&self) -> bool {
        !self.expressions_asked.is_empty() || !self.keys_asked.is_empty()
    }

    pub(super) fn value(&mut self, expression: String) -> Option<String> {
        let known = self.values.get(&expression).cloned();
        if known.is_none() {
            self.expressions_asked.insert(expression);
        }
        known?
    }

    pub(super) fn rank(&mut self, table: &Arc<Table>, key: &str) -> Option<Rank> {
        let known = self.ranks.get(&(table.oid, key.to_owned())).copied();
        if known.is_none() {
            self.keys_asked.entry(table.oid).or_insert_with(|| (table.clone(), BTreeSet::new())).1.insert(key.into());
        }
        known
    }
}
