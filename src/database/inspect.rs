//! What an application's database, of whatever engine, is asked about its tables, and what it answers.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::catalog::Table;
use crate::catalog::attachment::Definition;
use crate::error::{Error, state};
use crate::types::quoting::quote_literal;

/// What the coordinator asks of a worker's database, of whatever engine. The answer is JSON.
#[derive(Clone, Serialize, Deserialize)]
pub enum Question {
    Profile,
    /// The names of a schema's tables.
    Tables(String),
    /// A [`Description`] of a table in a schema, or null.
    Describe(String, String),
    /// Those of each of an attached table's partitions.
    Statistics(Arc<Table>),
}

#[derive(Serialize, Deserialize)]
pub struct Description {
    pub definition: Definition,
    pub is_table: bool,
    pub is_readable: bool,
    /// Whether row-level security applies to the worker's role.
    pub hides_rows: bool,
    /// The columns of the primary key.
    pub key: Vec<String>,
    /// The columns that an index starts with.
    pub indexed: Vec<String>,
    /// What `shoal.import_definition` makes a shell from.
    pub blueprint: serde_json::Value,
    /// Of the shards of one table, that with the lowest settles the columns' types.
    #[serde(default)]
    pub looseness: u8,
}

pub fn changed(table: &Table, difference: &str) -> Error {
    Error::new(state::NOT_IN_PREREQUISITE_STATE, format!("attached table {} has changed: {difference}", table.name))
        .with_hint(format!("Attach it again: SELECT shoal.attach_table({}).", quote_literal(&table.sql_name)))
}

/// How what a worker has differs from what was attached.
pub fn difference(attached: &Definition, found: &Definition, worker: &str) -> Option<String> {
    found.difference(&format!("on {worker}"), attached, "in the catalog")
}
