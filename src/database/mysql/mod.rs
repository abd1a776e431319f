//! MySQL and MariaDB.

mod dialect;
mod types;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use futures::FutureExt;
use futures::future::BoxFuture;
use itertools::Itertools;
use mysql_async::prelude::{FromRow, Queryable};
use mysql_async::{Conn, Opts, OptsBuilder, Value};
use tokio::sync::{Mutex, mpsc};
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::engine::table::ForeignTable;
use super::engine::values::{Cell, Decoder, MISFIT};
use super::engine::{Connector, Engine, Identity, OwnStatistics, Part};
use super::profile::Origin;
use crate::error::{Error, Result, state};
use dialect::text_literal;

const KEEP_ALIVE: Duration = Duration::from_secs(10);
const LARGEST_PACKET: usize = 1 << 30;
/// Whatever the server's defaults are. MariaDB's subquery cache would take 'a' for 'A'.
const SESSION: [&str; 3] = [
    "SET NAMES utf8mb4",
    "SET SESSION sql_mode = 'ANSI_QUOTES,NO_UNSIGNED_SUBTRACTION', time_zone = '+00:00', sql_auto_is_null = 0,
       sql_select_limit = 18446744073709551615, sql_big_selects = 1, max_sort_length = 1024, net_write_timeout = 86400
       /*M! , optimizer_switch = 'subquery_cache=off' */",
    "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
];
/// The end of a UUID is the host's, and stays the same while the server runs.
const SERVER: &str =
    "SELECT VERSION(), DATABASE(), CONCAT_WS(' ', @@hostname, RIGHT(UUID(), 12), @@port, @@datadir), @@read_only + 0";

impl From<mysql_async::Error> for Error {
    fn from(error: mysql_async::Error) -> Self {
        let mysql_async::Error::Server(refusal) = &error else { return Error::connection(format!("MySQL: {error}")) };
        let code = match refusal.code {
            1690 => MISFIT,
            1053 | 1927 | 4031 => state::CONNECTION_FAILURE,
            1040 | 1203 | 1226 => state::TOO_MANY_CONNECTIONS,
            1044 | 1045 | 1698 => state::INVALID_AUTHORIZATION,
            1049 => state::INVALID_CATALOG_NAME,
            1142 | 1143 => state::INSUFFICIENT_PRIVILEGE,
            1146 => state::UNDEFINED_TABLE,
            1205 => state::LOCK_NOT_AVAILABLE,
            1213 | 1412 => state::SERIALIZATION_FAILURE,
            1317 | 1969 | 3024 => state::QUERY_CANCELED,
            _ => state::FOREIGN_DATA_ERROR,
        };
        Error::new(code, format!("MySQL error {}: {}", refusal.code, refusal.message))
    }
}

pub fn connector(mut url: Url) -> Result<Connector> {
    let (authority, others): (Vec<_>, Vec<_>) = url.query_pairs().into_owned().partition(|(key, _)| key == "ssl_ca");
    url.set_query(None);
    if !others.is_empty() || !authority.is_empty() {
        let implied = authority.first().map(|_| ("require_ssl".to_owned(), "true".to_owned()));
        url.query_pairs_mut().extend_pairs(others.into_iter().chain(implied));
    }
    let options = Opts::from_url(&url.as_str().replacen("mariadb:", "mysql:", 1)).map_err(Error::config)?;
    if options.user().is_none() || options.db_name().is_none_or(str::is_empty) {
        return Err(Error::config("name a user and a database, as in mysql://USER:PASSWORD@HOST:PORT/NAME"));
    }
    let roots = authority.into_iter().map(|(_, path)| PathBuf::from(path).into()).collect_vec();
    let tls = options
        .ssl_opts()
        .cloned()
        .map(|tls| tls.with_disable_built_in_roots(!roots.is_empty()).with_root_certs(roots));
    let options = OptsBuilder::from_opts(options).ssl_opts(tls).prefer_socket(false).tcp_keepalive(Some(KEEP_ALIVE));
    let options = Opts::from(options.max_allowed_packet(Some(LARGEST_PACKET)));
    Ok(Arc::new(move || MySql::connect(options.clone()).boxed()))
}

struct MySql {
    connection: Mutex<Conn>,
    id: u32,
    options: Opts,
    identity: Identity,
}

impl MySql {
    async fn connect(options: Opts) -> Result<Arc<dyn Engine>> {
        let mut connection = Conn::new(options.clone()).await?;
        for statement in SESSION {
            connection.query_drop(statement).await?;
        }
        let server: Option<(String, String, String, bool)> = connection.query_first(SERVER).await?;
        let (version, schema, server, is_read_only) = server.ok_or_else(|| Error::protocol("MySQL gave no row"))?;
        let replicating: Option<(String, String)> = connection.query_first("SHOW STATUS LIKE 'Slave_running'").await?;
        let is_standby = is_read_only || replicating.is_some_and(|(_, value)| value == "ON");
        // A plain user cannot see whose replica a server is. With a timeline of its own, that has to be declared.
        let timeline = if is_standby { xxh3_64(server.as_bytes()) as u32 | 1 } else { 0 };
        let origin = Origin { database: format!("mysql/{schema}"), timeline, server, is_standby };
        let product = if version.contains("MariaDB") { "MariaDB" } else { "MySQL" };
        let (id, identity) = (connection.id(), Identity { product, schema, origin, looseness: 1 });
        Ok(Arc::new(Self { connection: connection.into(), id, options, identity }))
    }

    /// Rows of a view of `information_schema` about one table.
    async fn about<T: FromRow + Send + 'static>(&self, table: &str, query: &str, order: &str) -> Result<Vec<T>> {
        // Only a plain equality keeps the server from opening every table, and it may ignore case.
        let name = text_literal("_utf8mb4", table);
        let sql = format!(
            "{query} WHERE table_schema = DATABASE() AND table_name = {name} AND CAST(table_name AS BINARY) = {name} {order}"
        );
        Ok(self.connection.lock().await.query(sql).await?)
    }

    /// For each column of each index: the index, its position there, its name, and the distinct values up to it.
    async fn indexes(&self, table: &str) -> Result<Vec<(String, u32, Option<String>, Option<f64>)>> {
        let query = "SELECT index_name, IF(index_type IN ('BTREE', 'HASH'), seq_in_index, 0), column_name, cardinality
            FROM information_schema.statistics";
        self.about(table, query, "ORDER BY seq_in_index").await
    }
}

impl Engine for MySql {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn tables(&self) -> BoxFuture<'_, Result<Vec<(String, bool)>>> {
        let sql = "SELECT table_name, table_type = 'VIEW' FROM information_schema.tables
            WHERE table_schema = DATABASE() AND table_type <> 'SEQUENCE'";
        async move { Ok(self.connection.lock().await.query(sql).await?) }.boxed()
    }

    fn describe<'a>(&'a self, table: &'a str) -> BoxFuture<'a, Result<ForeignTable>> {
        let query = "SELECT column_name, data_type, column_type, is_nullable = 'NO', collation_name,
            COALESCE(character_maximum_length, numeric_precision, 0), COALESCE(numeric_scale, 0)
            FROM information_schema.columns";
        let describe = async move {
            let columns = self.about(table, query, "ORDER BY ordinal_position").await?;
            let (mut columns, indexes) =
                (columns.into_iter().map(types::column).collect_vec(), self.indexes(table).await?);
            for column in &mut columns {
                column.indexed = indexes.iter().any(|(_, at, name, _)| *at == 1 && name.as_ref() == Some(&column.name));
            }
            let key = indexes.into_iter().filter(|(index, ..)| index == "PRIMARY").filter_map(|(_, _, name, _)| name);
            // A system-versioned table's key ends in a hidden column.
            let key = key.filter(|name| columns.iter().any(|column| column.name == *name)).collect();
            Ok(ForeignTable { name: table.to_owned(), columns, key })
        };
        describe.boxed()
    }

    fn statistics<'a>(&'a self, table: &'a str) -> BoxFuture<'a, Result<OwnStatistics>> {
        let read = async move {
            let rows: Vec<Option<f64>> =
                self.about(table, "SELECT table_rows FROM information_schema.tables", "").await?;
            let leading = self.indexes(table).await?.into_iter().filter(|(_, at, ..)| *at == 1);
            let distinct = leading.filter_map(|(_, _, column, count)| column.zip(count)).collect();
            Ok(OwnStatistics { rows: rows.into_iter().flatten().next(), distinct })
        };
        read.boxed()
    }

    fn spell(&self, part: Part) -> Option<String> {
        dialect::spell(part)
    }

    fn read(&self, sql: String, mut decoder: Decoder, rows: mpsc::Sender<RecordBatch>) -> BoxFuture<'_, Result<()>> {
        let read = async move {
            let mut connection = self.connection.lock().await;
            let mut result = connection.query_iter(sql).await?;
            let outcome = loop {
                let Some(row) = result.next().await? else {
                    if let Some(last) = decoder.finish()? {
                        _ = rows.send(last).await;
                    }
                    return Ok(());
                };
                let cell_at =
                    |at| if let Some(Value::Bytes(text)) = row.as_ref(at) { Cell::Text(text) } else { Cell::Null };
                match decoder.push(cell_at) {
                    Ok(None) => {}
                    Ok(Some(batch)) => {
                        if rows.send(batch).await.is_err() {
                            break Ok(());
                        }
                    }
                    Err(misfit) => break Err(misfit),
                }
            };
            // The server sends on until it is stopped.
            _ = self.cancel().await;
            _ = result.drop_result().await;
            outcome
        };
        read.boxed()
    }

    fn cancel(&self) -> BoxFuture<'_, Result<()>> {
        let kill = async move {
            let mut other = Conn::new(self.options.clone()).await?;
            let killed = other.query_drop(format!("KILL QUERY {}", self.id)).await;
            Ok(other.disconnect().await.and(killed)?)
        };
        kill.boxed()
    }
}
