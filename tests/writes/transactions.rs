//! Transactions and savepoints over the catalog and the shards together.

use super::assert_copies_alike;
use crate::harness::{Cluster, Twin};

#[test]
fn savepoints_reach_every_worker() {
    let mut twin = Twin::new("savepoints");
    twin.only_cluster("SET shoal.replicas = 2");
    twin.with_table(12).script(
        "CREATE TABLE here (k int)
         BEGIN \n SAVEPOINT first \n UPDATE t SET v = 'gone' \n ROLLBACK TO first \n TABLE t
         INSERT INTO t VALUES (20) \n SAVEPOINT a \n INSERT INTO t VALUES (21), (22), (23) \n SAVEPOINT b \n DELETE FROM t WHERE k < 5
         SAVEPOINT a \n INSERT INTO here VALUES (1) \n UPDATE t SET k = k + 100 \n ROLLBACK TO a \n TABLE t \n RELEASE a
         ! UPDATE t SET n = 1 / (k - 22)
         ! TABLE t
         ROLLBACK TRANSACTION TO SAVEPOINT b \n TABLE t \n UPDATE t SET v = 'kept' WHERE k > 10 \n RELEASE b \n TABLE t
         ! ROLLBACK TO b
         ROLLBACK TO a \n INSERT INTO here SELECT count(*) FROM t \n COMMIT AND CHAIN \n DELETE FROM t \n ROLLBACK
         TABLE t; TABLE here
         BEGIN; DELETE FROM t WHERE k = 1; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; END; DELETE FROM t WHERE k = 2
         BEGIN \n DELETE FROM t \n ! SELECT 1 / 0 \n COMMIT \n TABLE t
         + BEGIN \n + DELETE FROM t \n - PREPARE TRANSACTION 'x' \n TABLE t",
    );
    assert_copies_alike(Cluster::shared(), "savepoints");
}

#[test]
fn a_transaction_reads_its_own_writes_in_any_query() {
    let mut twin = Twin::new("own_writes").with_table(3000);
    twin.script(
        "CREATE TABLE u AS SELECT k, k % 50 AS other FROM t; CREATE TABLE r AS SELECT generate_series(0, 9) AS k
         + SELECT create_distributed_table('u', 'other'), create_reference_table('r')
         BEGIN \n DECLARE before CURSOR FOR SELECT k, v FROM t ORDER BY k \n UPDATE t SET v = 'new' WHERE k % 2 = 0
         INSERT INTO r VALUES (10) \n DELETE FROM u WHERE other = 7 \n DECLARE midway CURSOR FOR SELECT k, v FROM t ORDER BY k",
    );
    twin.copy("COPY t FROM STDIN", "5000\tcopied\t1\n");
    twin.script(
        "SELECT v FROM t WHERE k = 5000 \n SELECT count(*) FROM r
         SELECT v, count(*), rank() OVER (ORDER BY v) FROM t JOIN u USING (k) JOIN r ON r.k = u.other GROUP BY v
         SELECT count(*) FROM t WHERE n > (SELECT avg(other) / 10 FROM u) AND k::text ~ (SELECT min(k)::text FROM u)
         SELECT count(*) FROM (SELECT k FROM t LIMIT 1) one
         SELECT count(*), max(t::text) FROM t, LATERAL (SELECT t FROM u WHERE u.k = t.k) x
         INSERT INTO t SELECT k + 10000, v, n FROM t \n FETCH 3 before \n FETCH 3 midway \n SELECT count(*) FROM t
         SAVEPOINT s \n ! SELECT sum(1 / (k - 5000)) FROM t \n ROLLBACK TO s \n SET LOCAL TimeZone = 'Asia/Tokyo'
         UPDATE t SET v = to_timestamp(k)::text WHERE k < 9 \n COMMIT \n TABLE t",
    );
}

#[test]
fn a_commit_that_fails_anywhere_keeps_nothing() {
    Twin::new("failed_commits").script(
        "CREATE TABLE t (k int UNIQUE DEFERRABLE INITIALLY DEFERRED); CREATE TABLE here (k int UNIQUE DEFERRABLE INITIALLY DEFERRED)
         + SELECT create_distributed_table('t', 'k')
         BEGIN \n INSERT INTO t SELECT generate_series(1, 20) \n INSERT INTO here VALUES (1), (1) \n ! COMMIT \n TABLE t
         BEGIN \n INSERT INTO t SELECT generate_series(1, 20) \n INSERT INTO t VALUES (3) \n INSERT INTO here VALUES (1) \n ! COMMIT
         BEGIN \n INSERT INTO t VALUES (3), (3) \n ! COMMIT
         TABLE t; TABLE here",
    );
}

#[test]
fn set_constraints_reaches_open_and_later_branches() {
    Twin::new("timings").script(
        "CREATE TABLE t (k int, at int, CONSTRAINT apart UNIQUE (k, at) DEFERRABLE)
         INSERT INTO t SELECT * FROM generate_series(1, 9) k, generate_series(1, 2) at
         + SELECT create_distributed_table('t', 'k')
         BEGIN \n SET CONSTRAINTS ALL DEFERRED \n SAVEPOINT a \n UPDATE t SET at = 2 WHERE k = 1 \n ROLLBACK TO a
         UPDATE t SET at = 2 \n SAVEPOINT b \n ! SET CONSTRAINTS timings.apart IMMEDIATE \n ROLLBACK TO b \n ! COMMIT
         BEGIN \n SAVEPOINT a \n SET CONSTRAINTS apart DEFERRED \n UPDATE t SET at = 2 WHERE k = 1 \n ROLLBACK TO a
         ! UPDATE t SET at = 2 \n ROLLBACK \n TABLE t",
    );
}

#[test]
fn a_table_is_reloaded_under_one_snapshot() {
    Twin::new("reloads").with_table(20).script(
        "CREATE TABLE u AS TABLE t \n + SELECT create_distributed_table('u', 'v')
         BEGIN ISOLATION LEVEL REPEATABLE READ \n CREATE INDEX ON t (v) \n SELECT count(*) FROM t \n TRUNCATE t \n TABLE t
         INSERT INTO t SELECT * FROM u WHERE k > 5 \n SAVEPOINT s \n TRUNCATE t \n ROLLBACK TO s \n TABLE t \n COMMIT \n TABLE t",
    );
}
