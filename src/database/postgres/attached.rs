//! Reads what an application's database says of its tables, with nothing installed there.

use itertools::Itertools;

use super::connection::Connection;
use crate::catalog::attachment::Definition;
use crate::catalog::{Shards, Table};
use crate::database::inspect::{Question, changed, difference};
use crate::database::profile::PROFILE;
use crate::error::{Error, Result, state};
use crate::types::Type;
use crate::types::quoting::quote_literal;

/// Each of these queries takes a schema and a table's name.
macro_rules! about_table {
    ($($part:literal),+) => {
        concat!(include_str!("sql/attached/family.sql"), $(include_str!(concat!("sql/attached/", $part, ".sql"))),+)
    };
}

/// Gives a [`Description`], or no row.
pub const DESCRIBE: &str = about_table!("parts", "describe");
/// Gives the statistics of each partition.
const STATISTICS: &str = about_table!("statistics");
const VERIFY: &str = about_table!("parts", "verify");

/// The application's functions and operators must not stand in for PostgreSQL's, nor its policies drop rows. And
/// PostgreSQL takes recursive queries of its catalogs for large ones, which it would compile.
const ENTER: &str = "SELECT pg_catalog.json_build_array(pg_catalog.current_setting('search_path'),
    EXISTS (SELECT FROM pg_catalog.pg_prepared_statements WHERE name = 'shoal_verify')),
    pg_catalog.set_config('search_path', 'pg_catalog', true), pg_catalog.set_config('row_security', 'off', true),
    pg_catalog.set_config('jit', 'off', true)";

/// Stands in for `shoal.too_many_rows`: a statement raises that error by casting this to `boolean`.
pub(crate) const TOO_MANY_ROWS: &str = "Shoal: more than one row from a subquery, namely ";

/// Gives the tables of a schema. A partition is read through its parent.
const TABLES: &str = "SELECT to_jsonb(ARRAY(SELECT relname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname = $1 AND relkind IN ('r', 'p') AND NOT relispartition))";

impl Question {
    /// As a query with its parameters.
    pub fn for_postgres(self) -> (String, Vec<String>) {
        let (sql, parameters) = match self {
            Self::Profile => (PROFILE, Vec::new()),
            Self::Tables(schema) => (TABLES, vec![schema]),
            Self::Describe(schema, name) => (DESCRIBE, vec![schema, name]),
            Self::Statistics(table) => {
                let names = table.shards.iter().filter_map(|it| Some([&it.attachment.as_ref()?.schema, &it.relation]));
                (STATISTICS, names.flatten().cloned().collect())
            }
        };
        (sql.to_owned(), parameters)
    }
}

/// The error that a statement means by one that it has raised.
pub(crate) fn meant_by(error: Error) -> Error {
    match error.message.contains(TOO_MANY_ROWS) {
        true => {
            Error::new(state::CARDINALITY_VIOLATION, "more than one row returned by a subquery used as an expression")
        }
        false => error,
    }
}

/// Locks the attached ones among a statement's tables until its transaction ends, and fails if any has changed.
pub async fn verify(connection: &mut Connection, tables: &[&Table], worker: &str) -> Result<()> {
    let mut search_path = None;
    for table in tables.iter().unique_by(|table| table.oid) {
        let Some(shards @ Shards { attachment: Some(attachment), .. }) = &table.shards else { continue };
        let lock = format!("{ENTER} WHERE NOT EXISTS (SELECT FROM {} WHERE false)", shards.sql_name(0));
        let (before, is_prepared): (String, bool) =
            connection.json(&lock, &[]).await.map_err(|error| match &*error.code {
                state::UNDEFINED_TABLE => changed(table, &format!("{worker} no longer has it")),
                _ => error,
            })?;
        search_path.get_or_insert(before);
        // Planning it takes several times as long as running it.
        if !is_prepared {
            connection.run(&format!("PREPARE shoal_verify(name, name) AS {VERIFY}"), &[]).await?;
        }
        let [schema, name] = [&attachment.schema, &shards.relation].map(|name| quote_literal(name));
        let (found, is_outdated): (Definition, bool) =
            connection.json(&format!("EXECUTE shoal_verify({schema}, {name})"), &[]).await?;
        if is_outdated {
            let message = format!("attached table {} was changed on {worker} after the query began", table.name);
            return Err(Error::new(state::SERIALIZATION_FAILURE, message));
        } else if let Some(difference) = difference(&attachment.definition, &found, worker) {
            return Err(changed(table, &difference));
        }
    }
    // NULLIF and its like find an extension's operators only by the search path.
    let mut types = tables.iter().flat_map(|table| &table.columns).map(|column| &column.ty);
    if let Some(search_path) = search_path
        && types.any(Type::needs_search_path)
    {
        connection.run("SELECT set_config('search_path', $1, true)", &[&search_path]).await?;
    }
    Ok(())
}
