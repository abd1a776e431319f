//! PostgreSQL, as a worker's database and as the catalog.
//!
//! Connections are framed here, on `postgres-protocol`'s codecs, because a client library hides what
//! Shoal needs: relaying a client's own login and messages, adding statements to its open pipeline,
//! and decoding `COPY` rows in place.

pub mod allotment;
pub mod attached;
pub mod cancel;
pub mod charset;
pub mod connection;
pub mod convert;
pub mod copy_format;
pub mod copy_split;
pub mod generate;
pub(crate) mod key_filter;
pub mod lending;
pub mod login;
pub mod metadata;
pub(crate) mod moments;
pub mod pool;
pub mod ranks;
pub(crate) mod stamps;
pub mod tls;
pub mod wire;

use itertools::Itertools;

use crate::error::Result;
use crate::plan::settings::DEFAULTS;
use crate::types::quoting::quote_literal;
use connection::Connection;

const NODE: &str = concat!(include_str!("sql/node.sql"), include_str!("sql/aggregates.sql"));

/// Creates or updates what Shoal keeps in a worker's database.
pub async fn install_worker(connection: &mut Connection) -> Result<()> {
    let parts = [
        NODE,
        include_str!("sql/marks.sql"),
        include_str!("sql/worker.sql"),
        include_str!("sql/changes.sql"),
        include_str!("sql/watch.sql"),
    ];
    connection.script(&parts.concat()).await
}

/// Creates or updates what Shoal keeps in the catalog.
pub async fn install_catalog(connection: &mut Connection) -> Result<()> {
    let defaults =
        DEFAULTS.iter().map(|(name, value)| format!("({}, {})", quote_literal(name), quote_literal(value))).join(", ");
    // With a default for the database, SHOW and RESET work on these settings as on any other.
    let settings = format!(
        "DO $$ DECLARE setting record; BEGIN
           FOR setting IN SELECT * FROM (VALUES {defaults}) s(name, value)
           WHERE current_setting(name, true) IS NULL LOOP
             EXECUTE format('ALTER DATABASE %I SET %s = %L', current_database(), setting.name, setting.value);
           END LOOP; END $$;"
    );
    let parts = [
        "DROP EVENT TRIGGER IF EXISTS shoal_after_ddl, shoal_after_drop, shoal_before_rewrite;",
        "SET LOCAL check_function_bodies = off;",
        NODE,
        include_str!("sql/bounds.sql"),
        include_str!("sql/catalog.sql"),
        include_str!("sql/policies.sql"),
        include_str!("sql/dictionary.sql"),
        include_str!("sql/trust.sql"),
        include_str!("sql/versions.sql"),
        include_str!("sql/sealing.sql"),
        include_str!("sql/analysis.sql"),
        include_str!("sql/shells.sql"),
        include_str!("sql/exports.sql"),
        include_str!("sql/columns.sql"),
        include_str!("sql/references.sql"),
        include_str!("sql/rebalance.sql"),
        include_str!("sql/distribute.sql"),
        include_str!("sql/attach.sql"),
        include_str!("sql/import.sql"),
        include_str!("sql/scripts.sql"),
        include_str!("sql/cache.sql"),
        include_str!("sql/monitoring.sql"),
        &settings,
    ];
    connection.script(&parts.concat()).await
}
