//! A primary and its streaming standby.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::thread::{scope, spawn};

use super::{PASSWORD, add_reader, assert_refused};
use crate::harness::{Client, Cluster, Sandbox, eventually, succeeded};
use crate::private_postgres::{Server, Settings};

const TOTAL: &str = "SELECT count(*) || ' ' || sum(k) FROM t";
const CAP: usize = 3;

pub struct Database {
    server: Server,
    port: u16,
}

impl Database {
    fn start(&self) {
        let binaries = std::env::var_os("SHOAL_POSTGRES_BIN").map(Into::into);
        self.server.start(&Settings { port: self.port, shared_buffers_mb: 16, durable: false, binaries }).unwrap();
    }

    pub fn url(&self) -> String {
        self.server.url(self.port).unwrap()
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.url())
    }

    fn await_worker(&self, condition: &str) {
        let sql = format!("SELECT count(*) > 0 FROM pg_stat_activity WHERE usename = 'reader' AND {condition}");
        let mut database = self.connect();
        eventually(condition, || database.value(&sql) == "t");
    }
}

/// They lie where nodes' servers would, so that the sandbox stops them.
pub fn primary_and_standby(sandbox: &Sandbox) -> [Database; 2] {
    let folders = ["primary", "standby"].map(|name| sandbox.folder.join(name).join("postgres"));
    let [primary, standby] =
        [0, 1].map(|at| Database { server: Server::at(folders[at].clone()), port: sandbox.port + at as u16 });
    primary.start();
    let mut application = primary.connect();
    application.run("ALTER SYSTEM SET max_standby_streaming_delay = 0");
    application.run(&format!(
        "CREATE ROLE reader LOGIN PASSWORD $${PASSWORD}$$; CREATE TABLE t AS SELECT generate_series(1, 1000) AS k;
         GRANT SELECT ON t TO reader"
    ));
    let mut copy = Command::new("pg_basebackup");
    copy.args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--dbname", &primary.url(), "--pgdata"]);
    succeeded(copy.arg(folders[1].join("data")).output().unwrap());
    std::fs::copy(folders[0].join("password"), folders[1].join("password")).unwrap();
    let owner = folders[0].join("data").metadata().unwrap().uid().to_string();
    succeeded(Command::new("chown").args(["-R", &owner]).arg(folders[1].join("data")).output().unwrap());
    standby.start();
    [primary, standby]
}

fn await_state(client: &mut Client, worker: &str, state: &str) {
    let sql = format!("SELECT state FROM shoal.nodes WHERE name = '{worker}'");
    eventually(&format!("{worker} is {state}"), || client.value(&sql) == state);
}

pub fn await_replay(primary: &Database, standby: &Database) {
    let position = primary.connect().value("SELECT pg_current_wal_lsn()");
    let mut standby = standby.connect();
    eventually("the standby follows", || {
        standby.value(&format!("SELECT pg_last_wal_replay_lsn() >= '{position}'")) == "t"
    });
}

#[test]
fn a_standby_and_its_primary_are_one_shard_and_stand_in_for_each_other() {
    let (sandbox, cluster) = (Sandbox::for_test(), Cluster::start(1));
    let ([primary, standby], mut client) = (primary_and_standby(&sandbox), cluster.connect());
    Client::connect(&cluster.database_url("worker-1")).run("CREATE TABLE t AS SELECT 1001 AS k");
    let (right, holders) = ("1001 501501", "SELECT shard || ' ' || node FROM shoal.shards");
    add_reader(&cluster, &primary.url(), &[]);
    client.run("SELECT shoal.attach_table('t')");
    // A copy that joins later is taken up too.
    add_reader(&cluster, &standby.url(), &["--connections", &CAP.to_string()]);
    assert_eq!(client.column(holders), ["0 worker-1", "1 worker-2", "1 worker-3"]);
    assert_eq!(client.value(TOTAL), right);

    // The primary goes while a query waits there.
    let mut lock = primary.connect();
    let mut pause = standby.connect();
    pause.run("SELECT pg_wal_replay_pause()");
    eventually("replay pauses", || pause.value("SELECT pg_get_wal_replay_pause_state()") == "paused");
    lock.run("BEGIN; LOCK t");
    let mut other = cluster.connect();
    let running = spawn(move || other.value(TOTAL));
    primary.await_worker("wait_event_type = 'Lock'");
    primary.server.stop().unwrap();
    assert_eq!(running.join().unwrap(), right);
    pause.run("SELECT pg_wal_replay_resume()");
    await_state(&mut client, "worker-2", "down");
    client.run("SELECT shoal.attach_table('t', prefer => 'standby')");
    assert_eq!(client.column(holders), ["0 worker-1", "1 worker-3", "1 worker-2"]);
    assert_eq!(client.value(TOTAL), right);

    primary.start();
    await_state(&mut client, "worker-2", "up");
    standby.server.stop().unwrap();
    assert_eq!(client.value(TOTAL), right);
    await_state(&mut client, "worker-3", "down");
    cluster.command(["kill", "worker-2"]);
    await_state(&mut client, "worker-2", "down");
    assert_refused(&mut client, TOTAL, "08006", "down");
    assert_refused(&mut client, "SELECT shoal.attach_table('t')", "08006", "worker-2 and worker-3");
    // A restart does not wait for the standby, and its worker does.
    succeeded(cluster.try_up(3));
    client = cluster.connect();
    assert_eq!(client.value(TOTAL), right);
    standby.start();
    await_state(&mut client, "worker-3", "up");
    cluster.command(["kill", "worker-2"]);
    await_state(&mut client, "worker-2", "down");

    a_recovery_conflict_is_retried(&cluster, &primary, &standby);
    a_snapshot_taken_on_during_a_conflict_is_not_trusted(&cluster, &primary, &standby);
    the_cap_bounds_all_connections(&cluster, &primary, &standby);

    // Once it is promoted, it may as well be a shard that was split off.
    cluster.command(["start", "worker-2"]);
    standby.connect().run("SELECT pg_promote()");
    assert_eq!(client.value(TOTAL), right);
    assert_refused(&mut client, "SELECT shoal.attach_table('t')", "55000", "worker-2, worker-3");
    client.run("SELECT shoal.attach_table('t', workers => '{worker-1, worker-2+worker-3}')");
    assert_eq!(client.value(TOTAL), right);
}

/// The standby alone can answer. A query sleeps there on a row that the primary replaces and cleans away.
fn a_recovery_conflict_is_retried(cluster: &Cluster, primary: &Database, standby: &Database) {
    let (mut application, mut client) = (primary.connect(), cluster.connect());
    application.run("CREATE TABLE gate AS SELECT 600 AS seconds; GRANT SELECT ON gate TO reader");
    await_replay(primary, standby);
    client.run("SELECT shoal.attach_table('gate')");
    client.run("CREATE TABLE local AS SELECT 0 AS zero");
    let sleep = "pg_sleep(seconds) IS NOT NULL";
    // As one statement, as a dataflow, and with a cut that has to stay for the catalog's sake.
    for (start, from) in
        [("", "gate"), ("", "gate, t"), ("", "gate, local"), ("BEGIN ISOLATION LEVEL REPEATABLE READ", "gate")]
    {
        application.run("UPDATE gate SET seconds = 600");
        await_replay(primary, standby);
        let (mut client, sql) = (
            cluster.connect(),
            format!(
                "SELECT max(seconds) FROM {}",
                from.replace("gate", &format!("(SELECT * FROM gate WHERE {sleep}) g"))
            ),
        );
        client.run(&format!("{start}; SELECT"));
        let running = spawn(move || client.query(&sql));
        standby.await_worker("wait_event = 'PgSleep'");
        application.run("UPDATE gate SET seconds = 0");
        application.run("VACUUM (TRUNCATE false) gate");
        application.run("CHECKPOINT");
        let outcome = running.join().unwrap().map(|answer| answer.first_column().concat()).map_err(|error| error.code);
        assert_eq!(outcome, if start.is_empty() { Ok("0".into()) } else { Err("40001".into()) }, "{from}");
    }
    assert_eq!(client.value(TOTAL), "1001 501501");
}

/// Recovery waits only for the snapshot's holder, and then removes rows from under the statement.
fn a_snapshot_taken_on_during_a_conflict_is_not_trusted(cluster: &Cluster, primary: &Database, standby: &Database) {
    let (mut application, mut lock, mut server) = (primary.connect(), primary.connect(), standby.connect());
    let mut client = cluster.connect();
    server.run("ALTER SYSTEM SET max_standby_streaming_delay = -1");
    server.run("SELECT pg_reload_conf()");
    eventually("the delay is set", || server.value("SHOW max_standby_streaming_delay") == "-1");
    application.run("CREATE TABLE log AS SELECT generate_series(1, 10) AS k; GRANT SELECT ON log TO reader");
    await_replay(primary, standby);
    client.run("SELECT shoal.attach_table('log')");
    client.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    assert_eq!(client.value("SELECT count(*) FROM log, gate"), "10");

    application.run("DELETE FROM log");
    lock.run("BEGIN; LOCK gate");
    application.run("VACUUM (TRUNCATE false) log");
    lock.run("COMMIT");
    application.run("CHECKPOINT");
    let waits = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'RecoveryConflictSnapshot'";
    eventually("recovery waits", || server.value(waits) == "1");
    let running = spawn(move || client.query("SELECT count(*) FROM log, gate"));
    standby.await_worker("wait_event_type = 'Lock'");
    server.run("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'reader' AND state ~ 'idle in'");
    assert_eq!(running.join().unwrap().map(|answer| answer.rows).map_err(|error| error.code), Err("40001".into()));
}

/// The server itself refuses any connection past the cap, which would fail a query.
fn the_cap_bounds_all_connections(cluster: &Cluster, primary: &Database, standby: &Database) {
    primary.connect().run(&format!("ALTER ROLE reader CONNECTION LIMIT {CAP}"));
    await_replay(primary, standby);
    let sql = "SELECT count(*) FROM t a JOIN t b ON a.k = b.k + 1 JOIN t c ON c.k = b.k + 1 WHERE pg_sleep(a.k / 1000 * 0.02) IS NOT NULL";
    let ask = || (0..3).for_each(|_| assert_eq!(cluster.connect().value(sql), "1000"));
    scope(|threads| (0..8).for_each(|_| _ = threads.spawn(ask)));
    let open = standby.connect().value("SELECT count(*) FROM pg_stat_activity WHERE usename = 'reader'");
    assert!(open.parse::<usize>().unwrap() <= CAP, "{open}");
    assert!(!cluster.log("worker-3").contains("too many connections"));
}
