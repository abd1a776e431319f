//! Runs a query with an ordinary role's rights on one of the coordinator's own connections, which are a superuser's.
//!
//! The query is the body of a function of that role's, from inside which nothing can return to the superuser.

use itertools::Itertools;

use super::connection::Connection;
use super::generate::transport_type;
use crate::error::Result;
use crate::plan::Column;
use crate::types::quoting::number_array;

/// Where the query's text finds its names. The functions that it calls have the session's search path.
pub enum Names {
    Builtins,
    /// Also in the schemas that have an `=` for these types, if only superusers can add to those.
    Equalities(Vec<u32>),
    SearchPath,
}

/// Queues a query whose constants run no user's code when they are read. The transaction has to be rolled back
/// afterwards, since such code may have left something for the superuser to run.
pub async fn queue_as(
    connection: &mut Connection,
    role: &str,
    sql: &str,
    columns: &[Column],
    names: Names,
) -> Result<()> {
    let declared = columns.iter().enumerate().map(|(at, it)| format!(", c{at} {}", transport_type(it))).join("");
    let compared = match names {
        Names::Builtins => "{}".to_owned(),
        Names::Equalities(types) => number_array(types),
        Names::SearchPath => String::new(),
    };
    let lend =
        "SELECT shoal.lend($1, $2, $3, (CASE WHEN pg_catalog.starts_with($4, '{') THEN $4 END)::pg_catalog.oid[],
        pg_catalog.current_schemas(false))";
    connection.run(lend, &[role, sql, &declared, &compared]).await?;
    connection.queue_rows(
        &format!("SELECT {} FROM pg_temp.shoal_lent()", (0..columns.len()).map(|at| format!("c{at}")).join(", ")),
        &[],
    )
}
