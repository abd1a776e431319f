//! Copies that fall behind, and shards that change workers.

use super::{assert_copies_alike, await_repair};
use crate::harness::{Cluster, Twin, eventually};

const READ: &str = "SELECT * FROM t JOIN u USING (k) JOIN r ON r.k = t.k % 3";

#[test]
fn stale_copies_are_rebuilt_and_shards_follow_the_capacities() {
    let cluster = Cluster::start(3);
    let mut twin = Twin::on(&cluster, "moving");
    twin.only_cluster("SET shoal.replicas = 2");
    let mut twin = twin.with_table(300);
    twin.script(
        "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TABLE r AS SELECT generate_series(0, 2) AS k
         CREATE TABLE u (k int PRIMARY KEY, m mood[], twice int GENERATED ALWAYS AS (k * 2) STORED)
         + SELECT create_distributed_table('u', 'k'), create_reference_table('r')
         INSERT INTO u SELECT k, '{glad,NULL}' FROM t",
    );
    let mut admin = cluster.connect();
    let held =
        "SELECT string_agg(copies::text, ' ' ORDER BY node) FROM (SELECT node, count(*) AS copies FROM shoal.shards
        WHERE table_name = 'moving.t' GROUP BY 1) nodes";

    // Writes go on without a worker, whose copies are then not read, not even after a restart.
    cluster.command(["kill", "worker-1"]);
    eventually("it is down", || admin.value("SELECT state FROM shoal.nodes WHERE name = 'worker-1'") == "down");
    twin.script(&format!(
        "UPDATE t SET v = 'later' \n DELETE FROM r WHERE k = 0 \n ALTER TABLE u ADD c int DEFAULT 1 \n {READ}"
    ));
    assert_eq!(admin.value("SELECT count(*) FROM shoal.shards WHERE stale"), "9");
    for step in [["kill", "worker-2"], ["kill", "coordinator"], ["start", "coordinator"], ["start", "worker-1"]] {
        cluster.command(step);
    }
    let (mut twin, mut admin) = (Twin::beside(&cluster, "moving"), cluster.connect());
    twin.cluster_fails("TABLE t", "08006");
    cluster.command(["start", "worker-2"]);
    await_repair(&cluster, 3);
    twin.run(READ);
    assert_copies_alike(&cluster, "moving");

    // A transaction goes on reading the copies that its snapshot has.
    twin.script(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ \n {READ}"));
    cluster.command(["add-worker"]);
    admin.run("SELECT shoal.rebalance()");
    assert_eq!(admin.value(held), "3 3 3 3");
    twin.script(&format!("{READ} \n COMMIT \n UPDATE u SET c = k \n {READ}"));
    admin.run("SELECT shoal.set_capacity('worker-4', 3)");
    admin.run("SELECT shoal.rebalance()");
    assert_eq!(admin.value(held), "2 2 2 6");

    // A worker that is lost for good is replaced from the other copies.
    cluster.command(["kill", "worker-3", "--with-postgres"]);
    eventually("it is down", || admin.value("SELECT state FROM shoal.nodes WHERE name = 'worker-3'") == "down");
    assert_eq!(admin.error("SELECT shoal.remove_worker('worker-3')").0, "2BP01");
    admin.run("SELECT shoal.drain('worker-3')");
    admin.run("SELECT shoal.remove_worker('worker-3')");
    admin.run("SELECT shoal.drain('worker-2')");
    assert_eq!(admin.value(held), "6 6");
    twin.script(&format!("{READ} \n ! INSERT INTO u VALUES (7) \n SELECT * FROM u WHERE k = 7"));
    assert_copies_alike(&cluster, "moving");
    assert_eq!(admin.value("SELECT count(*) FROM shoal.moves WHERE state <> 'done'"), "0");

    admin.run("CREATE ROLE moving");
    for (sql, code) in [
        ("SELECT shoal.drain('worker-1')", "55000"),
        ("SELECT shoal.drain('nobody')", "42704"),
        ("SELECT shoal.set_capacity('worker-1', -1)", "22023"),
        ("SET ROLE moving; SELECT shoal.rebalance()", "42501"),
        ("BEGIN; SELECT shoal.rebalance()", "25001"),
    ] {
        assert_eq!(admin.error(sql).0, code, "{sql}");
    }
}
