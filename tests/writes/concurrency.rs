//! Transactions that meet each other.

use std::process::Command;
use std::thread::{JoinHandle, spawn};

use itertools::Itertools;

use super::assert_copies_alike;
use crate::client::Answer;
use crate::harness::{Client, Cluster, eventually, succeeded};

/// Ten accounts of 100 each, with two copies, and two sessions.
fn accounts(schema: &str) -> [Client; 2] {
    let mut first = Cluster::shared().connect().in_new_schema(schema);
    first.run(&format!(
        "CREATE TABLE {schema} (id int PRIMARY KEY, balance int); INSERT INTO {schema} SELECT generate_series(1, 10), 100;
         CREATE TABLE here AS SELECT 0 AS n; SET shoal.replicas = 2; SELECT create_distributed_table('{schema}', 'id')"
    ));
    let mut second = Cluster::shared().connect();
    second.run(&format!("SET search_path = {schema}"));
    [first, second]
}

/// Starts a statement, and returns once some worker waits for a lock in it.
fn blocked(mut client: Client, table: &str, sql: &str) -> JoinHandle<(shoal::Result<Answer>, Client)> {
    let sql = sql.to_owned();
    let running = spawn(move || (client.query(&sql), client));
    let mut workers =
        ["worker-1", "worker-2", "worker-3"].map(|it| Client::connect(&Cluster::shared().database_url(it)));
    let waits = format!(
        "SELECT count(*) FROM pg_locks JOIN pg_class ON oid = relation WHERE locktype = 'tuple' AND relname = '{table}'"
    );
    eventually("the statement waits", || workers.iter_mut().any(|worker| worker.value(&waits) != "0"));
    running
}

#[test]
fn a_writer_that_has_waited_goes_on_with_the_new_row() {
    let [mut first, mut second] = accounts("waiting");
    for (sql, rows) in [
        ("UPDATE waiting SET balance = balance * 2 WHERE id = 1", "UPDATE 1"),
        ("UPDATE waiting SET balance = balance * 2 + n FROM here WHERE id <= 2", "UPDATE 2"),
        ("DELETE FROM waiting USING here WHERE balance = 406", "DELETE 0"),
        (
            "INSERT INTO waiting VALUES (1, 0) ON CONFLICT (id) DO UPDATE SET balance = waiting.balance * 2",
            "INSERT 0 1",
        ),
        ("SELECT * FROM waiting WHERE id IN (1, 2, 3) ORDER BY id FOR UPDATE", "SELECT 3"),
    ] {
        first.run("BEGIN; SELECT FROM waiting WHERE id = 1 FOR UPDATE");
        let running = blocked(second, "waiting", sql);
        first.run("UPDATE waiting SET balance = balance + 1 WHERE id = 1; COMMIT");
        let answer;
        (answer, second) = running.join().unwrap();
        assert_eq!(answer.unwrap().tag, rows, "{sql}");
    }
    assert_eq!(first.column("SELECT balance FROM waiting WHERE id < 4 ORDER BY id"), ["817", "200", "100"]);

    first.run("BEGIN; UPDATE waiting SET id = id + 10 WHERE id < 7");
    let running = blocked(second, "waiting", "UPDATE waiting SET balance = 0");
    first.run("COMMIT");
    assert_eq!(running.join().unwrap().0.err().unwrap().code, "40001");
    assert_copies_alike(Cluster::shared(), "waiting");
}

#[test]
fn a_write_of_several_shards_sees_one_cut() {
    let [mut first, second] = accounts("one_cut");
    first.run("DELETE FROM one_cut WHERE id > 1");
    first.run("BEGIN; UPDATE one_cut SET balance = 1");
    let running = blocked(second, "one_cut", "DELETE FROM one_cut");
    Cluster::shared().connect().run("INSERT INTO one_cut.one_cut SELECT generate_series(101, 130)");
    first.run("COMMIT");
    assert_eq!(running.join().unwrap().0.unwrap().tag, "DELETE 1");
    assert_eq!(first.value("SELECT count(*) FROM one_cut"), "30");
}

#[test]
fn rows_are_locked_in_order_up_to_a_limit_and_skipped_in_a_queue() {
    let [mut first, mut second] = accounts("queue");
    let free = "SELECT id FROM queue ORDER BY id FOR UPDATE SKIP LOCKED";
    first.run("BEGIN");
    assert_eq!(
        first.column("SELECT id FROM queue WHERE balance = 100 ORDER BY id DESC LIMIT 2 FOR UPDATE"),
        ["10", "9"]
    );
    assert_eq!(
        first.column("SELECT id FROM queue q JOIN here ON id = n + 2 OR id = n + 1 ORDER BY 1 FOR SHARE OF q"),
        ["1", "2"]
    );
    assert_eq!(second.column(free), ["3", "4", "5", "6", "7", "8"]);
    assert_eq!(second.error("SELECT FROM queue FOR UPDATE NOWAIT").0, "55P03");
    let take = format!("DELETE FROM queue WHERE id IN ({free} LIMIT 1 OFFSET 1) RETURNING id");
    assert_eq!(second.column(&take), ["4"]);
    let take = format!(
        "WITH next AS ({free} LIMIT 1) UPDATE queue SET balance = 0 FROM next WHERE queue.id = next.id RETURNING next.id"
    );
    assert_eq!(second.column(&take), ["3"]);
    assert_eq!(second.error("SELECT FROM here WHERE EXISTS (SELECT FROM queue WHERE id = n FOR UPDATE)").0, "0A000");

    // It holds no later row while it waits for the first, and finds that one on its new shard.
    second.run("BEGIN");
    let running =
        blocked(second, "queue", "SELECT balance FROM queue WHERE id % 100 IN (1, 5, 6) ORDER BY id FOR UPDATE");
    first.run("UPDATE queue SET id = id + 100, balance = id WHERE id IN (1, 5, 6); COMMIT");
    let (answer, _second) = running.join().unwrap();
    assert_eq!(answer.unwrap().tag, "SELECT 3");
    assert_eq!(first.column(free), ["2", "3", "7", "8", "9", "10"]);
}

#[test]
fn a_repeated_look_up_still_waits_for_locks_and_follows_definitions() {
    let [mut first, mut second] = accounts("looked_up");
    let look_up = |id: u8| format!("SELECT * FROM looked_up WHERE id = {id}");
    (1..5).for_each(|id| assert_eq!(second.rows(&look_up(id)).len(), 1));
    for (change, row) in [
        ("UPDATE looked_up SET balance = 7", vec!["1", "7"]),
        ("ALTER TABLE looked_up ADD note text DEFAULT 'new'", vec!["1", "7", "new"]),
    ] {
        first.run("BEGIN; LOCK looked_up");
        let running = spawn(move || (second.rows(&look_up(1)), second));
        let waits = "SELECT count(*) FROM pg_locks WHERE relation = 'looked_up'::regclass AND NOT granted";
        eventually("the look-up waits", || first.value(waits) == "1");
        first.run(&format!("SELECT pg_sleep(0.1); {change}; COMMIT"));
        let rows;
        (rows, second) = running.join().unwrap();
        assert_eq!(rows.concat().into_iter().flatten().collect_vec(), row);
    }
}

#[test]
fn a_deadlock_across_workers_or_with_the_catalog_is_broken() {
    let [mut first, mut second] = accounts("circling");
    let add = |id| format!("UPDATE circling SET balance = balance + 1 WHERE id = {id}");
    for other in [add(2), add(3), "UPDATE here SET n = n + 1".into()] {
        first.run(&format!("BEGIN; {}", add(1)));
        second.run(&format!("BEGIN; {other}"));
        let running = blocked(second, "circling", &add(1));
        let (own, others) = (first.query(&other), running.join().unwrap());
        second = others.1;
        assert_eq!([own, others.0].into_iter().filter_map(Result::err).map(|it| it.code).collect_vec(), ["40P01"]);
        first.run("COMMIT");
        second.run("COMMIT");
    }
    assert_eq!(first.value("SELECT sum(balance) + min(n) FROM circling, here"), "1006");

    first.run(&format!("BEGIN; {}", add(1)));
    assert_eq!(second.error(&format!("SET lock_timeout = 50; {}", add(1))).0, "55P03");
    second.run("BEGIN; SAVEPOINT s; SET statement_timeout = 500");
    assert_eq!(second.error("UPDATE circling SET balance = 0").0, "57014");
    second.run("ROLLBACK TO s; COMMIT");
    first.run("UPDATE circling SET balance = balance + 1; COMMIT");
    assert_eq!(second.value("SELECT sum(balance) + min(n) FROM circling, here"), "1017");
}

#[test]
fn higher_isolation_levels_keep_one_snapshot_and_refuse_conflicts() {
    let [mut first, mut second] = accounts("isolated");
    let total = "SELECT sum(balance) + min(n) FROM isolated, here";
    first.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    first.run("SELECT 1");
    second.run("UPDATE isolated SET balance = 0 WHERE id < 5; UPDATE here SET n = 1");
    assert_eq!([total, "SELECT balance FROM isolated WHERE id = 1"].map(|sql| first.value(sql)), ["1000", "100"]);
    first.run("UPDATE isolated SET balance = 101 WHERE id > 5");
    assert_eq!(first.value(total), "1005");
    assert_eq!(first.error("UPDATE isolated SET balance = 1 WHERE id = 1").0, "40001");
    first.run("ROLLBACK");

    // Each reads what the other writes.
    for (client, id) in [(&mut first, 1), (&mut second, 2)] {
        client.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
        client.run(&format!("UPDATE isolated SET balance = (SELECT sum(balance) FROM isolated) WHERE id = {id}"));
    }
    first.run("COMMIT");
    assert_eq!(second.error("COMMIT").0, "40001");
    assert_eq!(second.value(total), "1201");
}

#[test]
fn pgbench_keeps_its_books_in_every_protocol() {
    let mut client = Cluster::shared().connect().in_new_schema("pgbench");
    let pgbench = |arguments: &[&str]| {
        let mut command = Command::new("pgbench");
        command.env("PGOPTIONS", "-c search_path=pgbench").args(arguments).arg(Cluster::shared().url());
        succeeded(command.output().expect("cannot run pgbench"))
    };
    pgbench(&["-i", "-I", "t"]);
    client.run(
        "SELECT create_distributed_table('pgbench_accounts', 'aid'), create_distributed_table('pgbench_tellers', 'tid'),
         create_reference_table('pgbench_branches'), create_distributed_table('pgbench_history', 'aid')",
    );
    pgbench(&["-i", "-I", "gvp"]);
    for protocol in ["simple", "extended", "prepared"] {
        assert!(pgbench(&["-c", "3", "-t", "10", "-M", protocol]).contains("processed: 30/30"));
    }
    let sums = "SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers
        UNION SELECT sum(bbalance) FROM pgbench_branches";
    assert_eq!(client.rows(sums).len(), 1);
    assert_eq!(client.value("SELECT count(*) FROM pgbench_history"), "30");
    assert_copies_alike(Cluster::shared(), "pgbench");
}
