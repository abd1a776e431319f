//! Snapshots, cancelling, few connections, and replicas in other engines.

use super::Place::*;
use super::{ENGINES, Mixed};
use crate::harness::{Cluster, eventually, failed};

#[test]
fn a_transaction_keeps_each_engines_snapshot() {
    let mut mixed = Mixed::new("mixed_snapshots");
    mixed.oracle.run("CREATE TABLE t AS SELECT generate_series(1, 10) AS id");
    mixed.deal("t", &[MariaDb, Sqlite], "");
    mixed.client.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    assert_eq!(mixed.client.value("SELECT count(*) FROM t"), "10");
    _ = [MariaDb, Sqlite].map(|place| ENGINES.run(place, "INSERT INTO mixed_snapshots_t VALUES (0)"));
    assert_eq!(mixed.client.value("SELECT count(*) FROM t"), "10");
    mixed.client.run("COMMIT");
    assert_eq!(mixed.client.value("SELECT count(*) FROM t"), "12");
}

#[test]
fn a_cancelled_statement_stops_in_its_engine_and_many_clients_share_few_connections() {
    let mut mixed = Mixed::new("mixed_cancel");
    mixed
        .oracle
        .run("CREATE TABLE t AS SELECT n AS id, 1 AS k FROM generate_series(1, 40000) n; CREATE INDEX ON t (k)");
    mixed.deal("t", &[MariaDb, Sqlite], ", 'k'");
    mixed.same("SELECT count(*) FROM (SELECT * FROM t WHERE id / 2 >= 0 LIMIT 3) few, (SELECT max(id) FROM t) most");

    let endless = "SELECT count(*) FROM t a JOIN t b USING (k) JOIN t c USING (k) WHERE a.id < b.id AND b.id < c.id";
    assert!(mixed.pushed(endless).iter().all(|statement| statement.matches(" JOIN ").count() == 2));
    mixed.client.run("SET statement_timeout = '1500ms'");
    assert_eq!(mixed.client.error(endless).0, "57014");
    let running =
        "SELECT count(*) FROM information_schema.processlist WHERE user = 'reader' AND info LIKE '%mixed_cancel%'";
    eventually("MariaDB has stopped", || ENGINES.mariadb.run("shop", running).unwrap() == "0");

    std::thread::scope(|threads| {
        for _ in 0..8 {
            threads.spawn(|| {
                let sql =
                    "SELECT count(*) FROM mixed_cancel.t a JOIN mixed_cancel.t b ON a.id = b.id + 1 WHERE b.id < 100";
                assert_eq!(ENGINES.cluster.connect().value(sql), "99");
            });
        }
    });
}

#[test]
fn a_copy_in_another_engine_takes_over() {
    let cluster = Cluster::start(1);
    let file = cluster.sandbox.folder.join("copy.db");
    let add = |url: &str| cluster.try_command(["add-worker", "--database", url]);
    assert!(failed(add(&format!("sqlite://{}", file.display()))).contains("copy.db"));
    assert!(failed(add("sqlite://relative.db")).contains("absolute path"));
    let refusal = failed(add(&ENGINES.mariadb.url("shop").replace("word", "wrong")));
    assert!(refusal.contains("Access denied") && !refusal.contains("wrong"), "{refusal}");

    let rows = "CREATE TABLE copied (id bigint); INSERT INTO copied VALUES (1), (2), (3)";
    ENGINES.mariadb.run("mysql", &format!("CREATE DATABASE copies; USE copies; {rows}")).unwrap();
    rusqlite::Connection::open(&file).unwrap().execute_batch(rows).unwrap();
    for url in [ENGINES.mariadb.url("copies"), ENGINES.mariadb.url("copies"), format!("sqlite://{}", file.display())] {
        cluster.command(["add-worker", "--database", &url]);
    }
    let mut client = cluster.connect();
    client.run("SELECT shoal.attach_schema('public', workers => '{worker-2+worker-4}')");
    for worker in ["worker-2", "worker-3"] {
        assert_eq!(client.value("SELECT sum(id) FROM copied"), "6");
        cluster.command(["kill", worker]);
    }
    assert_eq!(client.value("SELECT sum(id) FROM copied"), "6");
    std::fs::remove_file(file).unwrap();
    assert_eq!(client.error("SELECT sum(id) FROM copied").0, "08006");
}
