//! The same session with the oracle and with the cluster, whose answers must agree message by message.
//!
//! A test goes on after a difference, and fails with the first few when its twin is dropped.

use itertools::Itertools;

use super::wire::{Messages, Transcript, Wire, error_in};
use super::{Cluster, Oracle};

pub struct Twin {
    pub oracle: Wire,
    pub cluster: Wire,
    faults: Vec<String>,
}

/// Drops what PostgreSQL leaves open: how far a statement gets before its error, and the order of unordered rows.
fn comparable(transcript: &Transcript, ordered: bool) -> Transcript {
    let mut lines = Transcript::new();
    for line in transcript {
        if line.starts_with('E') {
            while lines.pop_if(|before| before.starts_with(['2', 'n', 'T', 'D', 'G', 'H', 'd'])).is_some() {}
            lines.extend(line.split(" # ").next().map(String::from));
        } else {
            lines.push(line.clone());
        }
    }
    if !ordered {
        lines.chunk_by_mut(|a, b| a.starts_with(['D', 'd']) && a[..1] == b[..1]).for_each(<[String]>::sort);
    }
    lines
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(400)]
}

impl Twin {
    /// In a new schema of the shared oracle and the shared cluster.
    #[track_caller]
    pub fn new(schema: &str) -> Self {
        Self::on(Cluster::shared(), schema)
    }

    #[track_caller]
    pub fn on(cluster: &Cluster, schema: &str) -> Self {
        let mut twin = Self::beside(cluster, schema);
        twin.run(&format!("CREATE SCHEMA {schema}"));
        twin
    }

    /// A further session in a schema.
    #[track_caller]
    pub fn beside(cluster: &Cluster, schema: &str) -> Self {
        let (oracle, cluster) = (Wire::connect(&Oracle::shared().url()), Wire::connect(&cluster.url()));
        let mut twin = Self { oracle, cluster, faults: Vec::new() };
        twin.run(&format!("SET search_path = {schema}, public"));
        twin
    }

    #[track_caller]
    fn fault(&mut self, what: &str, fault: &str) {
        self.faults.push(format!("{}: {}\n    {fault}", std::panic::Location::caller(), shortened(what)));
    }

    /// Gives the oracle's transcript.
    #[track_caller]
    fn compare(&mut self, what: &str, messages: &Messages, ordered: bool) -> Transcript {
        let (wanted, got) = (self.oracle.exchange(messages), self.cluster.exchange(messages));
        let pairs = comparable(&wanted, ordered).into_iter().zip_longest(comparable(&got, ordered));
        if let Some((right, wrong)) = pairs.map(|pair| pair.or_default()).find(|(wanted, got)| wanted != got) {
            let (right, wrong, error) = (shortened(&right), shortened(&wrong), error_in(&got).unwrap_or_default());
            self.fault(what, &format!("wanted {right}\n    got    {wrong}\n    {error}"));
        }
        wanted
    }

    #[track_caller]
    fn expect(&mut self, what: &str, messages: &Messages, fails: bool) {
        let wanted = self.compare(what, messages, what.contains("ORDER BY") || what.contains("FETCH"));
        if error_in(&wanted).is_some() != fails {
            self.fault(what, &format!("the test expects otherwise of the oracle: {:?}", error_in(&wanted)));
        }
    }

    /// Rows have to come in the same order. The messages may fail.
    #[track_caller]
    pub fn exchange(&mut self, what: &str, messages: Messages) {
        self.compare(what, &messages, true);
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.expect(sql, &Messages::new().query(sql), false);
    }

    #[track_caller]
    pub fn fails(&mut self, sql: &str) {
        self.expect(sql, &Messages::new().query(sql), true);
    }

    #[track_caller]
    pub fn copy(&mut self, sql: &str, data: impl AsRef<[u8]>) {
        let what = format!("{sql} {}", data.as_ref().escape_ascii());
        self.expect(&what, &Messages::new().copy(sql, data.as_ref()), false);
    }

    #[track_caller]
    pub fn copy_fails(&mut self, sql: &str, data: impl AsRef<[u8]>) {
        let what = format!("{sql} {}", data.as_ref().escape_ascii());
        self.expect(&what, &Messages::new().copy(sql, data.as_ref()), true);
    }

    /// Runs a message on each line. One that starts with `!` has to fail, one with `+` goes to the cluster alone,
    /// and one with `-` has to be refused there.
    #[track_caller]
    pub fn script(&mut self, lines: &str) {
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            match line.split_at(1) {
                ("!", sql) => self.fails(sql.trim()),
                ("+", sql) => _ = self.only_cluster(sql.trim()),
                ("-", sql) => self.cluster_fails(sql.trim(), "0A000"),
                _ => self.run(line),
            }
        }
    }

    /// Gives the rows, with each value in quotes.
    #[track_caller]
    pub fn only_cluster(&mut self, sql: &str) -> Vec<String> {
        let transcript = self.cluster.query(sql);
        if let Some(error) = error_in(&transcript) {
            self.fault(sql, error);
        }
        transcript.iter().filter_map(|line| line.strip_prefix("D ")).map(String::from).collect()
    }

    #[track_caller]
    pub fn cluster_fails(&mut self, sql: &str, code: &str) {
        let transcript = self.cluster.query(sql);
        if !error_in(&transcript).is_some_and(|error| error.starts_with(code)) {
            self.fault(sql, &format!("wanted error {code}, got {}", shortened(&transcript.join(" | "))));
        }
    }

    /// Makes `t (k, v, n)` with so many rows, hashed on `k`.
    #[track_caller]
    pub fn with_table(mut self, rows: usize) -> Self {
        self.run(&format!(
            "CREATE TABLE t (k integer, v text, n numeric(8, 2));
             INSERT INTO t SELECT i, 'v' || i % 7, nullif(i % 5, 0) * 1.25 FROM generate_series(1, {rows}) i"
        ));
        self.only_cluster("SELECT create_distributed_table('t', 'k')");
        self
    }
}

impl Drop for Twin {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.faults.join("\n"));
        } else {
            assert!(
                self.faults.is_empty(),
                "{} faults, first:\n{}",
                self.faults.len(),
                self.faults.iter().take(6).join("\n")
            );
        }
    }
}
