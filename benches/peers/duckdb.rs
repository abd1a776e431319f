//! DuckDB, in a Python process of its own.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use shoal::types::quoting::quote_literal;
use shoal::{Error, Result};

use super::Peer;
use crate::Options;
use crate::client::Row;
use crate::workload::TABLES;

pub struct DuckDb {
    process: Child,
    statements: ChildStdin,
    answers: BufReader<ChildStdout>,
    _folder: tempfile::TempDir,
}

impl DuckDb {
    /// It reads the tables of one PostgreSQL: for each query, or once into its own storage.
    pub fn start(options: &Options, postgres: &str, has_own_storage: bool) -> Result<Self> {
        let _folder = tempfile::tempdir()?;
        let mut command = Command::new(&options.python);
        command.args(["-c", include_str!("duckdb_peer.py")]).arg(_folder.path().join("tpch.duckdb"));
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = started.map_err(|error| Error::from(error).context(options.python.display()))?;
        let pipes = process.stdin.take().zip(process.stdout.take());
        let (statements, answers) = pipes.ok_or_else(|| Error::internal("DuckDB has no pipes"))?;
        let mut duckdb = Self { process, statements, answers: BufReader::new(answers), _folder };
        duckdb.timed(&format!("ATTACH {} AS source (TYPE postgres, READ_ONLY)", quote_literal(postgres)))?;
        if !has_own_storage {
            return duckdb.timed("USE source").map(|_| duckdb);
        }
        for table in &TABLES {
            duckdb.timed(&format!("CREATE TABLE {0} AS FROM source.{0}", table.name))?;
        }
        duckdb.timed("CHECKPOINT").map(|_| duckdb)
    }
}

impl Peer for DuckDb {
    fn timed(&mut self, sql: &str) -> Result<(Vec<Row>, Duration)> {
        writeln!(self.statements, "{}", serde_json::Value::from(sql))?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        let answer: Result<(Vec<Row>, f64), String> =
            serde_json::from_str(&line).map_err(|_| Error::internal("DuckDB has stopped"))?;
        answer.map(|(rows, seconds)| (rows, Duration::from_secs_f64(seconds))).map_err(Error::internal)
    }
}

impl Drop for DuckDb {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
