//! SQLite, which runs inside the worker on threads of its own.

mod dialect;
mod types;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use futures::FutureExt;
use futures::future::BoxFuture;
use itertools::Itertools;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use rusqlite::{Connection, ErrorCode, InterruptHandle, OpenFlags};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use url::Url;

use super::engine::table::ForeignTable;
use super::engine::values::{Cell, Decoder, MISFIT};
use super::engine::{Connector, Engine, Identity, OwnStatistics, Part};
use super::profile::Origin;
use crate::error::{Error, Result, state};

/// How long a read waits for a writer that has locked the whole file.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const LEADING_COLUMNS: &str = "SELECT list.name AS name, info.name AS leading
    FROM pragma_index_list(?1) list, pragma_index_info(list.name) info WHERE seqno = 0 AND NOT partial AND cid >= 0";

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let code = match error.sqlite_error_code() {
            _ if error.to_string().contains(dialect::MISFIT_MESSAGE) => MISFIT,
            _ if error.to_string().starts_with("no such table") => state::UNDEFINED_TABLE,
            Some(ErrorCode::OperationInterrupted) => state::QUERY_CANCELED,
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => state::LOCK_NOT_AVAILABLE,
            Some(ErrorCode::CannotOpen | ErrorCode::SystemIoFailure) => state::CONNECTION_FAILURE,
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => state::DATA_CORRUPTED,
            _ => state::FOREIGN_DATA_ERROR,
        };
        Error::new(code, format!("SQLite: {error}"))
    }
}

pub fn connector(url: Url) -> Result<Connector> {
    if url.host_str().is_some_and(|host| !host.is_empty()) || !url.path().starts_with('/') || url.query().is_some() {
        return Err(Error::config("give the file's absolute path, as in sqlite:///var/lib/shop.db"));
    }
    let path = PathBuf::from(&*percent_decode_str(url.path()).decode_utf8().map_err(Error::config)?);
    Ok(Arc::new(move || {
        let path = path.clone();
        let open = async move { spawn_blocking(move || Sqlite::open(path)).await.map_err(Error::internal)? };
        open.boxed()
    }))
}

/// Tells files apart, also on different hosts.
fn file_id(path: &Path) -> Result<String> {
    let file = path.metadata().map_err(|error| Error::connection(format!("{}: {error}", path.display())))?;
    let host = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Ok(format!("{} {} {}", host.trim(), file.dev(), file.ino()))
}

struct Sqlite {
    connection: Arc<Mutex<Connection>>,
    interruption: InterruptHandle,
    path: PathBuf,
    identity: Identity,
    is_utf8: bool,
}

impl Sqlite {
    fn open(path: PathBuf) -> Result<Arc<dyn Engine>> {
        let (server, name) = (file_id(&path)?, path.file_name().unwrap_or_default().display());
        let origin = Origin { database: format!("sqlite/{name}"), timeline: 0, server, is_standby: false };
        let connection =
            Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        connection.execute_batch("PRAGMA trusted_schema = off; SELECT count(*) FROM sqlite_schema")?;
        dialect::add_functions(&connection)?;
        Ok(Arc::new(Self {
            is_utf8: connection.query_row("PRAGMA encoding", [], |row| row.get::<_, String>(0))? == "UTF-8",
            interruption: connection.get_interrupt_handle(),
            connection: Arc::new(connection.into()),
            identity: Identity { product: "SQLite", schema: "main".into(), origin, looseness: 2 },
            path,
        }))
    }

    fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> BoxFuture<'_, Result<T>> {
        let (connection, path, opened) =
            (self.connection.clone(), self.path.clone(), self.identity.origin.server.clone());
        let run = move || {
            let connection = connection.lock();
            // A transaction goes on with the file that it began on.
            if connection.is_autocommit() && file_id(&path)? != opened {
                return Err(Error::connection(format!("{} has been replaced", path.display())));
            }
            work(&connection)
        };
        async move { spawn_blocking(run).await.map_err(Error::internal)? }.boxed()
    }
}

fn all<T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>>(
    connection: &Connection,
    sql: &str,
    parameters: impl rusqlite::Params,
) -> Result<Vec<T>> {
    Ok(connection.prepare(sql)?.query_map(parameters, |row| T::try_from(row))?.try_collect()?)
}

impl Engine for Sqlite {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn tables(&self) -> BoxFuture<'_, Result<Vec<(String, bool)>>> {
        let sql = "SELECT name, type <> 'table' FROM pragma_table_list
            WHERE schema = 'main' AND type <> 'shadow' AND name NOT GLOB 'sqlite_*'";
        self.run(|connection| all(connection, sql, []))
    }

    fn describe<'a>(&'a self, table: &'a str) -> BoxFuture<'a, Result<ForeignTable>> {
        let name = table.to_owned();
        self.run(move |connection| {
            let listed =
                "SELECT name, type, \"notnull\", pk FROM pragma_table_xinfo(?1) WHERE hidden <> 1 ORDER BY cid";
            let listed: Vec<(String, String, bool, u32)> = all(connection, listed, [&name])?;
            let leading: Vec<(String, String)> = all(connection, LEADING_COLUMNS, [&name])?;
            let column = |(name, declared, not_null, in_key): &(String, String, bool, u32)| {
                let indexed = *in_key == 1 || leading.iter().any(|(_, first)| first == name);
                types::column(name, declared, *not_null || *in_key > 0, indexed)
            };
            let key = listed.iter().filter(|it| it.3 > 0).sorted_by_key(|it| it.3).map(|it| it.0.clone()).collect();
            Ok(ForeignTable { columns: listed.iter().map(column).collect(), key, name })
        })
    }

    fn statistics<'a>(&'a self, table: &'a str) -> BoxFuture<'a, Result<OwnStatistics>> {
        let name = table.to_owned();
        self.run(move |connection| {
            let sql = format!(
                "SELECT stat, leading FROM sqlite_stat1 LEFT JOIN ({LEADING_COLUMNS}) ON name = idx WHERE tbl = ?1"
            );
            let mut statistics = OwnStatistics::default();
            // Only ANALYZE makes that table. Each line has the number of rows, and then that for each value.
            for (line, column) in all::<(String, Option<String>)>(connection, &sql, [&name]).unwrap_or_default() {
                let mut counts = line.split(' ').map_while(|count| count.parse::<f64>().ok());
                let Some(rows) = counts.next() else { continue };
                statistics.rows = Some(rows.max(statistics.rows.unwrap_or(0.0)));
                statistics.distinct.extend(column.zip(counts.next().map(|each| rows / each.max(1.0))));
            }
            Ok(statistics)
        })
    }

    fn spell(&self, part: Part) -> Option<String> {
        dialect::spell(part, self.is_utf8)
    }

    fn read(&self, sql: String, mut decoder: Decoder, rows: mpsc::Sender<RecordBatch>) -> BoxFuture<'_, Result<()>> {
        self.run(move |connection| {
            let mut statement = connection.prepare(&sql)?;
            let mut result = statement.raw_query();
            while let Some(row) = result.next()? {
                if let Some(batch) = decoder.push(|at| row.get_ref(at).map_or(Cell::Null, dialect::cell))?
                    && rows.blocking_send(batch).is_err()
                {
                    return Ok(());
                }
            }
            decoder.finish()?.into_iter().for_each(|last| _ = rows.blocking_send(last));
            Ok(())
        })
    }

    fn cancel(&self) -> BoxFuture<'_, Result<()>> {
        self.interruption.interrupt();
        futures::future::ok(()).boxed()
    }
}
