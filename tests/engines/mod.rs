//! Tables in MariaDB and SQLite, beside those in PostgreSQL.

mod faults;
mod meaning;
mod workloads;

use std::path::PathBuf;
use std::sync::LazyLock;

use itertools::Itertools;

use crate::harness::mariadb::MariaDb;
use crate::harness::{Client, Cluster, Oracle, Sandbox, assert_same};

/// Defaults that would change answers if a worker's sessions kept them.
const AWKWARD: [&str; 3] = [
    "--sql-mode=NO_BACKSLASH_ESCAPES,EMPTY_STRING_IS_NULL,PAD_CHAR_TO_FULL_LENGTH,PIPES_AS_CONCAT,ONLY_FULL_GROUP_BY",
    "--default-time-zone=+05:30",
    "--character-set-server=utf8mb4",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Postgres,
    MariaDb,
    Sqlite,
}

use Place::*;

pub const EVERYWHERE: [Place; 3] = [Postgres, MariaDb, Sqlite];

/// A cluster whose workers 2 to 4 read a database of each engine, in that order.
pub struct Engines {
    pub cluster: Cluster,
    postgres: Oracle,
    mariadb: MariaDb,
    sqlite: PathBuf,
}

pub static ENGINES: LazyLock<Engines> = LazyLock::new(|| {
    let (cluster, mariadb) = (Cluster::start(1), MariaDb::start(Sandbox::for_test(), &AWKWARD).unwrap());
    let engines =
        Engines { sqlite: cluster.sandbox.folder.join("shop 1.db"), cluster, postgres: Oracle::start(), mariadb };
    engines.mariadb.run("mysql", "CREATE DATABASE shop; SET GLOBAL sql_select_limit = 2").unwrap();
    engines.run(Sqlite, "PRAGMA journal_mode = wal");
    engines.cluster.command(["add-worker", "--database", &engines.postgres.url(), "--read-only"]);
    engines.cluster.command(["add-worker", "--database", &engines.mariadb.url("shop"), "--connections", "6"]);
    engines.cluster.command(["add-worker", "--database", &format!("sqlite://{}", engines.sqlite.display())]);
    engines
});

impl Engines {
    #[track_caller]
    pub fn run(&self, place: Place, sql: &str) {
        match place {
            Postgres => _ = self.postgres.connect().run(sql),
            MariaDb => _ = self.mariadb.run("shop", &format!("SET time_zone = '+00:00'; {sql}")).unwrap(),
            Sqlite => rusqlite::Connection::open(&self.sqlite).unwrap().execute_batch(sql).unwrap(),
        }
    }
}

/// One schema in the oracle and in the cluster. The engines have its tables under its name as a prefix.
pub struct Mixed {
    pub oracle: Client,
    pub client: Client,
    schema: String,
}

impl Mixed {
    pub fn new(schema: &str) -> Self {
        let (oracle, mut client) = (Oracle::shared().connect(), ENGINES.cluster.connect());
        client.run("SET shoal.gather_fallback = off");
        Self { oracle: oracle.in_new_schema(schema), client: client.in_new_schema(schema), schema: schema.into() }
    }

    /// Deals the rows of one of the oracle's tables out by their first column, with its indexes, and attaches it.
    pub fn deal(&mut self, table: &str, places: &[Place], arguments: &str) {
        let columns = self.oracle.rows(&format!(
            "SELECT attname, format_type(atttypid, atttypmod), CASE WHEN attnotnull THEN 'NOT NULL' ELSE '' END
             FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0 ORDER BY attnum"
        ));
        let columns = columns.into_iter().map(|row| row.into_iter().flatten().collect_vec()).collect_vec();
        let indexes = format!(
            "SELECT substring(pg_get_indexdef(indexrelid), '\\(.*\\)') FROM pg_index WHERE indrelid = '{table}'::regclass"
        );
        let (indexes, name) = (self.oracle.column(&indexes), format!("{}_{table}", self.schema));
        for (number, place) in places.iter().copied().enumerate() {
            let definition = columns.iter().map(|column| column.join(" ")).join(", ");
            let definition = match place {
                MariaDb => definition
                    .replace("timestamp without time zone", "datetime(6)")
                    .replace("character varying", "varchar"),
                _ => definition,
            };
            let mut sql = format!("CREATE TABLE {name} ({definition}); BEGIN;");
            let own = format!("SELECT * FROM {table} WHERE abs({}) % {} = {number}", columns[0][0], places.len());
            for rows in self.oracle.rows(&own).chunks(1000) {
                let value = |(value, column): (&Option<String>, &Vec<String>)| match value.as_deref() {
                    None => "NULL".to_owned(),
                    Some(truth) if column[1] == "boolean" => (truth == "t").to_string(),
                    Some(text) if place == MariaDb => format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''")),
                    Some(text) => format!("'{}'", text.replace('\'', "''")),
                };
                let rows = rows.iter().map(|row| format!("({})", row.iter().zip(&columns).map(value).join(",")));
                sql += &format!("INSERT INTO {name} VALUES {};", rows.format(","));
            }
            sql += "COMMIT;";
            indexes
                .iter()
                .enumerate()
                .for_each(|(at, list)| sql += &format!("CREATE INDEX {name}_{at} ON {name} {list};"));
            ENGINES.run(place, &format!("{sql} ANALYZE {} {name}", if place == MariaDb { "TABLE" } else { "" }));
        }
        self.client.run(&format!(
            "SELECT shoal.attach_table('public.{name}'{arguments}, as_name => '{}.{table}')",
            self.schema
        ));
    }

    #[track_caller]
    pub fn same(&mut self, sql: &str) {
        assert_same(&mut self.oracle, &mut self.client, sql, sql.contains("ORDER BY"));
    }

    /// The statements that MariaDB and SQLite would get.
    fn pushed(&mut self, sql: &str) -> Vec<String> {
        self.client
            .explain(sql)
            .lines()
            .filter(|line| line.trim_start().starts_with("On worker"))
            .map(String::from)
            .collect()
    }
}

#[track_caller]
fn assert_refused(client: &mut Client, sql: &str, code: &str, words: &[&str]) {
    let (got, message) = client.error(sql);
    assert!(
        got == code && words.iter().all(|it| message.contains(it)),
        "wanted {code} {words:?}, got {got}: {message}\nin: {sql}"
    );
}
