//! A connection whose methods fail the test where the caller would only unwrap.

use std::io::{Seek, Write};
use std::process::{Command, Output};
use std::time::Duration;

use shoal::Result;

use crate::client::{Answer, Connection, Row};

/// Turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(180);

pub struct Client(pub Connection);

impl Client {
    #[track_caller]
    pub fn connect(url: &str) -> Self {
        Self::try_connect(url).expect("cannot connect")
    }

    pub fn try_connect(url: &str) -> Result<Self> {
        Connection::open(url, Some(PATIENCE)).map(Self)
    }

    #[track_caller]
    pub fn in_new_schema(mut self, name: &str) -> Self {
        self.run(&format!("CREATE SCHEMA {name}"));
        self.run(&format!("SET search_path = {name}, public"));
        self
    }

    pub fn query(&mut self, sql: &str) -> Result<Answer> {
        self.0.query(sql)
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) -> Answer {
        answered(self.query(sql), sql)
    }

    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<Row> {
        self.run(sql).rows
    }

    /// The first column's values, without NULLs.
    #[track_caller]
    pub fn column(&mut self, sql: &str) -> Vec<String> {
        self.run(sql).first_column()
    }

    /// The only value of the only row, which must not be NULL.
    #[track_caller]
    pub fn value(&mut self, sql: &str) -> String {
        match &self.rows(sql)[..] {
            [row] if let [Some(value)] = &row[..] => value.clone(),
            rows => panic!("wanted one value, got {rows:?}\nin: {sql}"),
        }
    }

    /// The SQLSTATE and message of a statement that must fail.
    #[track_caller]
    pub fn error(&mut self, sql: &str) -> (String, String) {
        match self.query(sql) {
            Ok(answer) => panic!("wanted an error, got {}\nin: {sql}", answer.tag),
            Err(error) => (error.code, error.message),
        }
    }

    /// Runs a `COPY FROM STDIN`, and returns the number of rows that it reports.
    #[track_caller]
    pub fn copy_in(&mut self, sql: &str, data: impl AsRef<[u8]>) -> u64 {
        let tag = answered(self.try_copy_in(sql, data), sql).tag;
        tag.strip_prefix("COPY ").and_then(|rows| rows.parse().ok()).expect("not the tag of a COPY")
    }

    /// The odd chunk size cuts rows, and the values in them, at arbitrary places.
    pub fn try_copy_in(&mut self, sql: &str, data: impl AsRef<[u8]>) -> Result<Answer> {
        self.0.copy_in(sql, data.as_ref().chunks(8191))
    }

    #[track_caller]
    pub fn copy_out(&mut self, sql: &str) -> Vec<u8> {
        self.run(sql).copied
    }

    #[track_caller]
    pub fn explain(&mut self, sql: &str) -> String {
        self.column(&format!("EXPLAIN {sql}")).join("\n")
    }

    #[track_caller]
    pub fn explain_analyze(&mut self, sql: &str) -> String {
        self.explain(&format!("ANALYZE {sql}"))
    }
}

#[track_caller]
fn answered(outcome: Result<Answer>, sql: &str) -> Answer {
    match outcome {
        Ok(answer) => answer,
        Err(error) => panic!("error {}: {error}\nin: {sql}", error.code),
    }
}

/// Runs the real psql with `input` as its script, stopping at the first error.
pub fn psql(url: &str, arguments: &[&str], input: &str) -> Output {
    let mut script = tempfile::tempfile().unwrap();
    script.write_all(input.as_bytes()).unwrap();
    script.rewind().unwrap();
    let mut psql = Command::new("psql");
    psql.args(["--no-psqlrc", "--no-password", "--set=ON_ERROR_STOP=1", "--dbname", url]).args(arguments);
    psql.stdin(script).output().expect("cannot run psql")
}
