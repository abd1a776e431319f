//! What a session has: several statements in a message, prepared statements, cursors, limits and privileges.

use super::Workers;
use crate::harness::wire::{Messages, error_in};
use crate::harness::{Cluster, Twin, eventually};

#[test]
fn a_message_of_several_statements_is_one_transaction() {
    Twin::new("several").with_table(10).script(
        "CREATE TABLE here (k int)
         SELECT 1; SELECT count(*) FROM t;; INSERT INTO here VALUES (1); SELECT ';' FROM t WHERE k = 1 -- ;
         ! INSERT INTO here VALUES (2); SELECT sum(1 / (k - 3)) FROM t; INSERT INTO here VALUES (3)
         ! INSERT INTO here VALUES (4); SELECT count(*) FROM t; COMMIT; INSERT INTO here VALUES (5); SELECT 1 / 0
         ! BEGIN; INSERT INTO here VALUES (6); SELECT count(*) FROM t; COMMIT; SELEC
         TABLE here
         LOCK t; SET LOCAL DateStyle = German; SELECT date '2020-01-02' + k FROM t
         DECLARE c CURSOR FOR SELECT k FROM t ORDER BY k; FETCH 2 c
         ! SELECT 'é'; SELECT 'é', missing FROM t
         ! /* é */ EXPLAIN SELECT missing FROM t
         ! CREATE TABLE made AS SELECT missing FROM t
         ! BEGIN; SELECT k / 0 FROM t
         ! TABLE t
         ROLLBACK; SELECT count(*) FROM t
         LISTEN several; NOTIFY several, 'hello'; SELECT count(*) FROM t
         SELECT count(*) FROM t; DO 'BEGIN RAISE NOTICE ''noticed''; END'; DROP TABLE IF EXISTS missing",
    );
}

#[test]
fn a_notification_reaches_an_idle_client() {
    let mut listener = Twin::new("listening").with_table(1);
    listener.script("LISTEN listening \n TABLE t");
    Cluster::shared().connect().run("NOTIFY listening, 'wake'");
    assert_eq!(listener.cluster.until(b'A'), ["A listening\\x00wake\\x00"]);
}

#[test]
fn statements_are_prepared_and_executed() {
    Twin::new("prepared").with_table(10).script(
        "PREPARE p (int, text) AS SELECT k, $2 FROM t WHERE k <= $1
         EXECUTE p (2, 'a')
         EXECUTE p (1 + 1.6, NULL)
         + EXPLAIN EXECUTE p (1, 'a')
         ! EXECUTE p (1)
         ! EXECUTE p (1 / 0, 'a')
         ! PREPARE p AS SELECT 1
         DEALLOCATE p
         ! EXECUTE p (1, 'a')
         PREPARE p AS SELECT 1; EXECUTE p
         PREPARE q AS SELECT count(*) FROM t; EXECUTE q; TRUNCATE t; EXECUTE q
         DISCARD ALL
         ! EXECUTE q",
    );
}

#[test]
fn cursors_scroll_hold_and_end() {
    let mut twin = Twin::new("cursors").with_table(10);
    twin.run("BEGIN; DECLARE c SCROLL CURSOR FOR SELECT k, n FROM t ORDER BY k");
    let motions = "0, PRIOR, NEXT, 3, 0, RELATIVE 0, BACKWARD 2, BACKWARD ALL, \
      LAST, NEXT, NEXT, 0, PRIOR, ABSOLUTE -3, \
        ABSOLUTE 99, BACKWARD 3, RELATIVE -99, RELATIVE 4, -2, FORWARD ALL, RELATIVE -1, FIRST, ABSOLUTE 0, ALL, \
        ABSOLUTE -99, 10, BACKWARD 99, BACKWARD -2";
    for verb in ["FETCH", "MOVE"] {
        motions.split(", ").for_each(|motion| twin.run(&format!("{verb} {motion} FROM c")));
    }
    twin.script(
        "DECLARE b BINARY NO SCROLL CURSOR FOR SELECT k, n FROM t ORDER BY k; FETCH 2 b
         DECLARE h CURSOR WITH HOLD FOR SELECT k FROM t ORDER BY k; FETCH h
         SAVEPOINT s; DECLARE inner_one CURSOR FOR TABLE t; ROLLBACK TO s
         ! FETCH inner_one
         ROLLBACK TO s
         ! FETCH PRIOR b
         ROLLBACK TO s
         ! DECLARE c CURSOR FOR TABLE t
         ROLLBACK TO s; CLOSE c; COMMIT
         ! FETCH c
         TRUNCATE t
         FETCH 2 h
         CLOSE ALL
         ! FETCH h
         CREATE TABLE here AS SELECT 1 AS t
         BEGIN; DECLARE c CURSOR FOR SELECT t FROM here FOR UPDATE; FETCH c; DELETE FROM here WHERE CURRENT OF c; END
         ! DECLARE outside CURSOR FOR TABLE t",
    );
}

#[test]
fn a_cancel_and_a_timeout_end_the_work_on_the_shards() {
    let (mut twin, mut workers) = (Twin::new("cancels").with_table(30), Workers::of(Cluster::shared()));
    let slow = "SELECT count(*) FROM t WHERE pg_sleep(k + 600.125) IS NULL";
    let sleeping = "pg_stat_activity WHERE wait_event = 'PgSleep' AND query LIKE '%600.125%'";
    twin.cluster.send(&Messages::new().query(slow));
    eventually("the shards work", || workers.count(sleeping) > 0);
    twin.cluster.cancel();
    assert!(error_in(&twin.cluster.until(b'Z')).unwrap().starts_with("57014"));
    eventually("the cancel reaches the shards", || workers.count(sleeping) == 0);

    twin.script(&format!("SET statement_timeout = 700 \n ! {slow} \n RESET statement_timeout \n TABLE t"));
    eventually("the timeout reaches the shards", || workers.count(sleeping) == 0);

    let mut leaving = Twin::beside(Cluster::shared(), "cancels");
    leaving.cluster.send(&Messages::new().query(slow));
    eventually("the shards work", || workers.count(sleeping) > 0);
    drop(leaving);
    eventually("the lost client is noticed", || workers.count(sleeping) == 0);

    let mut ended = Twin::beside(Cluster::shared(), "cancels");
    let backend = ended.only_cluster("SELECT pg_backend_pid()").remove(0);
    ended.cluster.send(&Messages::new().query(slow));
    eventually("the shards work", || workers.count(sleeping) > 0);
    twin.only_cluster(&format!("SELECT pg_terminate_backend({backend})"));
    assert!(error_in(&ended.cluster.until(b'Z')).unwrap().starts_with("57P01"));
    eventually("the session's end reaches the shards", || workers.count(sleeping) == 0);
}

#[test]
fn repeatable_read_never_sees_a_later_load() {
    let (mut reader, mut loader) =
        (Twin::new("repeatable").with_table(5), Twin::beside(Cluster::shared(), "repeatable"));
    reader.script("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY \n TABLE t \n SELECT count(*) FROM t");
    loader.copy("COPY t FROM STDIN", "6\ta\t1\n");
    reader.run("SELECT count(*) FROM t");
    reader.script("ROLLBACK \n BEGIN ISOLATION LEVEL SERIALIZABLE \n TABLE t \n COMMIT");
}

#[test]
fn privileges_are_those_of_postgres() {
    Twin::new("privileges").with_table(10).script(
        "CREATE ROLE privileges; GRANT USAGE ON SCHEMA privileges TO privileges
         CREATE VIEW some_rows AS SELECT * FROM t WHERE k < 4; CREATE VIEW invoked WITH (security_invoker) AS TABLE t
         CREATE FUNCTION secret() RETURNS text LANGUAGE sql STABLE AS 'SELECT max(v) FROM t'
         CREATE FUNCTION total() RETURNS bigint LANGUAGE sql STABLE AS 'SELECT sum(k) FROM t'
         CREATE TABLE here (k int); GRANT SELECT ON some_rows, invoked TO privileges; \
           GRANT SELECT (k) ON t TO privileges
         SET ROLE privileges
         SELECT k FROM t
         SELECT count(*), current_user FROM t
         TABLE some_rows
         COPY t (k) TO STDOUT
         BEGIN READ ONLY; SELECT max(k) FROM t; COMMIT
         ! SELECT v FROM t
         ! SELECT t FROM t
         ! SELECT k FROM t WHERE n > 1
         ! TABLE invoked
         ! SELECT secret()
         ! COPY t TO STDOUT
         ! COPY t FROM STDIN
         ! TRUNCATE t
         ! CREATE INDEX ON t (k)
         ! DROP TABLE t
         RESET ROLE; REVOKE ALL ON t FROM privileges; SET ROLE privileges
         ! SELECT k FROM t",
    );
}
