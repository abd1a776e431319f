//! Nodes fail at chosen points of a query. A lock in a worker's own database holds the query at that point.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::thread::{JoinHandle, spawn};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::client::Answer;
use crate::harness::compare::outcome_difference;
use crate::harness::{Client, Cluster, Oracle, eventually};

const TABLES: &str = "
    CREATE TABLE buyers AS SELECT n AS id, n % 7 AS region FROM generate_series(1, 3000) n;
    CREATE TABLE sales AS SELECT n AS id, 1 + n * 31 % 4000 AS buyer, n / 8.0 AS amount, n % 5 AS kind
    FROM generate_series(1, 30000) n";
const TOTALS: &str = "SELECT kind, count(*), sum(amount) FROM sales GROUP BY 1";
const JOIN: &str =
    "SELECT region, count(*), sum(amount) FROM sales s JOIN buyers b ON b.id = s.buyer WHERE b.id % 3 = 0 GROUP BY 1";

pub struct Replicated {
    pub cluster: Cluster,
    pub client: Client,
    pub oracle: Client,
}

type Running = JoinHandle<shoal::Result<Answer>>;

impl Replicated {
    pub fn start(name: &str, workers: usize, replicas: usize, variables: &[(&str, &str)]) -> Self {
        let (cluster, mut oracle) =
            (Cluster::start_with(workers, variables), Oracle::shared().connect().in_new_schema(name));
        let mut client = cluster.connect();
        oracle.run(TABLES);
        client.run(&format!("{TABLES}; SET shoal.replicas = {replicas}; SET shoal.shard_count = {workers}"));
        client.run("SELECT create_distributed_table('buyers', 'id'), create_distributed_table('sales', 'id')");
        client.run(JOIN);
        Self { cluster, client, oracle }
    }

    pub fn database(&self, worker: &str) -> Client {
        Client::connect(&self.cluster.database_url(worker))
    }

    /// Blocks a worker's reading of a table until the client that is given back is dropped.
    pub fn lock(&self, worker: &str, table: &str) -> Client {
        let mut database = self.database(worker);
        let shards = database
            .value(&format!("SELECT string_agg(oid::regclass::text, ', ') FROM pg_class WHERE relname = '{table}'"));
        database.run(&format!("BEGIN; LOCK {shards}"));
        database
    }

    /// Starts a query, and returns once it waits for a lock on this worker.
    pub fn run_until_blocked(&self, worker: &str, settings: &str, sql: &str) -> Running {
        let (mut client, sql) = (self.cluster.connect(), sql.to_owned());
        client.run(&format!("SET shoal.gather_fallback = off; {settings}"));
        let running = spawn(move || client.query(&sql));
        self.await_backends(worker, "wait_event_type = 'Lock'", true);
        running
    }

    pub fn await_backends(&self, worker: &str, condition: &str, any: bool) {
        let (mut database, sql) = (
            self.database(worker),
            format!("SELECT count(*) > 0 FROM pg_stat_activity WHERE application_name = 'shoal' AND {condition}"),
        );
        eventually(&format!("{worker} has backends with {condition}: {any}"), || (database.value(&sql) == "t") == any);
    }

    #[track_caller]
    pub fn assert_right(&mut self, sql: &str, outcome: shoal::Result<Answer>) {
        assert_eq!(outcome_difference(Ok(self.oracle.run(sql)), outcome, sql.contains("ORDER BY")), None, "{sql}");
    }

    /// Checks the answer, and gives the number of retries that it took.
    #[track_caller]
    fn finish(&mut self, sql: &str, running: Running) -> u32 {
        self.assert_right(sql, running.join().unwrap());
        let retries = self.client.value("SELECT retries FROM shoal.queries ORDER BY id DESC LIMIT 1");
        let drawn = "SELECT (graph ->> 'earlier_plans')::integer
              + (SELECT sum((stage ->> 'retries')::integer) FROM json_array_elements(graph -> 'stages') stage)
            FROM shoal.dataflows ORDER BY id DESC LIMIT 1";
        assert_eq!(self.client.value(drawn), retries, "the console's graph has the same retries");
        retries.parse().unwrap()
    }

    fn await_state(&mut self, worker: &str, state: &str) {
        let sql = format!("SELECT state FROM shoal.nodes WHERE name = '{worker}'");
        eventually(&format!("{worker} is {state}"), || self.client.value(&sql) == state);
    }

    fn kill(&mut self, worker: &str) {
        self.cluster.command(["kill", worker]);
        self.await_state(worker, "down");
    }

    pub fn files(&self, node: &str) -> Vec<PathBuf> {
        let entries = std::fs::read_dir(self.cluster.sandbox.folder.join(node).join("spill")).unwrap();
        let inside = |path: PathBuf| {
            std::fs::read_dir(&path).map_or(vec![path], |entries| entries.flatten().map(|it| it.path()).collect())
        };
        entries.flatten().flat_map(|entry| inside(entry.path())).collect()
    }
}

#[test]
fn a_worker_that_dies_in_a_scan_or_a_shuffle_costs_only_its_own_tasks() {
    let mut it = Replicated::start("killed", 3, 2, &[]);
    // Its own task, and the coordinator's, which was reading it.
    let held = it.lock("worker-2", "sales");
    let running = it.run_until_blocked("worker-2", "", TOTALS);
    it.kill("worker-2");
    assert_eq!(it.finish(TOTALS, running), 2);
    drop(held);
    let while_down = it.client.query(JOIN);
    it.assert_right(JOIN, while_down);
    it.cluster.command(["start", "worker-2"]);

    for (strategy, checkpoints, blocked) in [
        ("hash", "auto", "sales"),
        ("bloom", "always", "buyers"),
        ("broadcast", "never", "sales"),
        ("tabu", "auto", "sales"),
    ] {
        let held = it.lock("worker-3", blocked);
        let running = it.run_until_blocked(
            "worker-3",
            &format!("SET shoal.join_strategy = {strategy}; SET shoal.checkpoints = {checkpoints}"),
            JOIN,
        );
        it.kill("worker-3");
        assert!(it.finish(JOIN, running) >= 2, "{strategy}");
        drop(held);
        it.cluster.command(["start", "worker-3"]);
    }
}

#[test]
fn a_worker_that_dies_in_the_middle_of_an_aggregation_tree_loses_and_doubles_nothing() {
    let mut it = Replicated::start("merging", 4, 2, &[]);
    // The first worker has merged its own groups, and waits for those of the second.
    let held = it.lock("worker-2", "sales");
    let running = it.run_until_blocked("worker-2", "SET shoal.aggregate_fan_in = 2", TOTALS);
    it.cluster.command(["kill", "worker-1"]);
    drop(held);
    assert!(it.finish(TOTALS, running) >= 2);
}

#[test]
fn a_frozen_worker_that_wakes_and_a_dead_or_frozen_database_change_no_answer() {
    let mut it = Replicated::start("frozen", 3, 2, &[]);
    let (held, other) = (it.lock("worker-1", "sales"), it.lock("worker-3", "sales"));
    let running = it.run_until_blocked("worker-1", "SET shoal.join_strategy = hash", JOIN);
    let frozen = it.cluster.status("worker-1").pid.unwrap();
    kill(frozen, Signal::SIGSTOP).unwrap();
    drop(held);
    it.await_state("worker-1", "down");
    kill(frozen, Signal::SIGCONT).unwrap();
    it.await_state("worker-1", "up");
    drop(other);
    assert!(it.finish(JOIN, running) >= 2);

    let _held = it.lock("worker-2", "sales");
    let running = it.run_until_blocked("worker-2", "", TOTALS);
    kill(it.cluster.status("worker-2").postgres_pid.unwrap(), Signal::SIGQUIT).unwrap();
    assert!(it.finish(TOTALS, running) > 0);
    it.await_state("worker-2", "up");

    // New statistics are asked of every copy, and nothing but the worker can tell that one will never come.
    eventually("every copy is back", || it.client.query("ANALYZE sales").is_ok());
    let backends = it.database("worker-3").column("SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()");
    let mut server: Vec<_> = backends.iter().map(|pid| Pid::from_raw(pid.parse().unwrap())).collect();
    server.extend(it.cluster.status("worker-3").postgres_pid);
    server.iter().for_each(|pid| _ = kill(*pid, Signal::SIGSTOP));
    let outcome = it.client.query(TOTALS);
    server.iter().for_each(|pid| _ = kill(*pid, Signal::SIGCONT));
    it.assert_right(TOTALS, outcome);
    it.await_state("worker-3", "up");
}

#[test]
fn recovery_reads_the_second_copy_of_a_checkpoint_and_recomputes_a_corrupt_one() {
    let mut it = Replicated::start("checkpointed", 3, 2, &[]);
    let sql = "WITH regions AS MATERIALIZED (SELECT id, region FROM buyers)
               SELECT region, sum(amount) FROM sales s JOIN regions r ON r.id = s.id GROUP BY 1";
    for corrupts in [false, true] {
        let held = it.lock("worker-1", "sales");
        let running = it.run_until_blocked(
            "worker-1",
            "SET shoal.checkpoints = always; SET shoal.bloom = on",
            &format!("EXPLAIN ANALYZE {sql}"),
        );
        // Its own two outputs, and copies of the first worker's one.
        eventually("the checkpoints are written", || it.files("worker-2").len() >= 3);
        let spoil =
            |path| std::fs::OpenOptions::new().write(true).open(path).unwrap().write_all_at(b"spoilt", 300).unwrap();
        it.files("worker-2").into_iter().filter(|_| corrupts).for_each(spoil);
        it.kill("worker-1");
        let plan = running.join().unwrap().unwrap().first_column().join("\n");
        let (_, first_stage) = plan.split_once("Stage 0 on 3 workers: computed once and kept").unwrap();
        assert_eq!(first_stage.contains("Run again"), corrupts, "{plan}");
        assert!(plan.contains("Actual: rows=7 "), "{plan}");
        drop(held);
        it.cluster.command(["start", "worker-1"]);
    }
}

#[test]
fn a_straggler_is_overtaken_by_a_replica() {
    let mut it = Replicated::start("straggling", 3, 2, &[]);
    let _held = it.lock("worker-3", "sales");
    let running = it.run_until_blocked("worker-3", "", TOTALS);
    assert_eq!(it.finish(TOTALS, running), 2);
    it.await_backends("worker-3", "state = 'active'", false);
}

#[test]
fn a_result_that_is_partly_sent_goes_on_exactly_or_ends_in_an_error() {
    let mut it = Replicated::start("streaming", 3, 2, &[]);
    let wide = "SELECT id, n, repeat('x', 400) FROM sales, generate_series(1, 8) n";
    for (sql, continues) in [(wide.to_owned(), true), (format!("{wide} WHERE random() < 2"), false)] {
        let mut reader = it.cluster.connect();
        let mut answer = reader.run(&format!("BEGIN; DECLARE rows NO SCROLL CURSOR FOR {sql}; FETCH 10000 rows"));
        it.kill("worker-2");
        let rest = reader.query("FETCH ALL rows");
        if continues {
            answer.rows.extend(rest.unwrap().rows);
            it.assert_right(&sql, Ok(answer));
        } else {
            assert_eq!(rest.err().unwrap().code, "08006");
        }
        it.cluster.command(["start", "worker-2"]);
    }
}

#[test]
fn without_a_live_replica_the_error_names_the_shard_and_its_node() {
    let mut it = Replicated::start("unreplicated", 2, 1, &[]);
    let _held = it.lock("worker-2", "sales");
    let running = it.run_until_blocked("worker-2", "", TOTALS);
    it.kill("worker-2");
    let expected = "shard 1 of table sales is on worker-2, which is down";
    assert_eq!(running.join().unwrap().err().unwrap().message, expected);
    assert_eq!(it.client.error(TOTALS), ("08006".into(), expected.into()));
}

#[test]
fn a_users_error_is_not_retried_and_a_killed_coordinator_leaves_no_work_behind() {
    let mut it = Replicated::start("orphaned", 2, 2, &[]);
    assert_eq!(it.client.error("SELECT sum(amount / (id - 77)) FROM sales").0, "22012");
    assert!(!it.cluster.log("coordinator").contains("again"));
    assert_eq!(it.client.value("SELECT count(*) FROM shoal.nodes WHERE state = 'up'"), "2");

    let (first, second) = (it.lock("worker-1", "sales"), it.lock("worker-2", "sales"));
    let running = it.run_until_blocked("worker-1", "SET shoal.checkpoints = always", JOIN);
    it.cluster.command(["kill", "coordinator"]);
    assert!(running.join().unwrap().is_err());
    for worker in ["worker-1", "worker-2"] {
        it.await_backends(worker, "state = 'active'", false);
        eventually("the checkpoints are gone", || it.files(worker).is_empty());
    }
    drop((first, second));
    it.cluster.command(["start", "coordinator"]);
    let answer = it.cluster.connect().query(JOIN);
    it.assert_right(JOIN, answer);
}
