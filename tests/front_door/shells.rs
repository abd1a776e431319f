//! The empty shell of a distributed table never answers, and never swallows a row.

use std::process::Command;

use crate::harness::wire::{Messages, error_in};
use crate::harness::{Cluster, Oracle, Twin, eventually, psql, succeeded};

#[test]
fn code_in_the_catalog_is_served_or_refused() {
    Twin::new("shell_code").with_table(20).script(
        "CREATE FUNCTION by_sql() RETURNS bigint LANGUAGE sql STABLE AS 'SELECT count(*) FROM t'
         CREATE FUNCTION by_plpgsql() RETURNS bigint LANGUAGE plpgsql IMMUTABLE \
           AS 'BEGIN RETURN (SELECT count(*) FROM t); END'
         CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql \
           AS 'BEGIN INSERT INTO t VALUES (NEW.k); RETURN NEW; END'
         CREATE TABLE here AS SELECT 1 AS k; \
           CREATE TRIGGER fire AFTER INSERT ON here FOR EACH ROW EXECUTE FUNCTION fire()
         SELECT by_sql()
         - SELECT by_plpgsql()
         - SELECT by_plpgsql() FROM t
         - INSERT INTO here VALUES (1)
         - ALTER TABLE here ADD total bigint DEFAULT by_sql()
         - ALTER TABLE here ALTER k TYPE bigint USING by_sql()
         - DO 'BEGIN PERFORM FROM t; END'
         - DO 'BEGIN DELETE FROM t; END'
         - DO 'BEGIN TRUNCATE t; END'
         - DO 'BEGIN CREATE INDEX ON t (k); END'
         - CREATE MATERIALIZED VIEW stored AS TABLE t
         - SELECT query_to_xml('TABLE t', true, true, '')
         - SELECT table_to_xml('t', true, true, '')
         - SET session_replication_role = replica; DO 'BEGIN INSERT INTO t VALUES (1); END'
         SELECT count(*) FROM ONLY t
         CREATE TABLE alike (LIKE t INCLUDING ALL); INSERT INTO alike VALUES (1); TABLE alike
         CREATE TEMP TABLE t AS SELECT 1 AS only_here
         TABLE t
         COPY t TO STDOUT
         DROP TABLE t
         TABLE t",
    );
}

#[test]
fn a_copy_inside_a_function_is_no_empty_export() {
    Twin::new("shell_exports").with_table(5).script(
        "CREATE TABLE here AS SELECT 1 AS k
         CREATE FUNCTION export(what text) RETURNS void LANGUAGE plpgsql \
           AS $$ BEGIN EXECUTE format('COPY %I TO %L', what, '/dev/null'); END $$
         CREATE PROCEDURE back_up(what text) LANGUAGE plpgsql AS 'BEGIN PERFORM export(what); END'
         CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN CALL back_up('t'); RETURN NEW; END $$
         CREATE TRIGGER fire AFTER INSERT ON here FOR EACH ROW EXECUTE FUNCTION fire()
         - SELECT export('t')
         - CALL back_up('t')
         - DO $$ BEGIN COPY t TO '/dev/null'; END $$
         CREATE VIEW exporting AS SELECT export('t') IS NULL AS it; CREATE VIEW above AS TABLE exporting
         CREATE TABLE noted (k int, it bool DEFAULT (export('t') IS NULL))
         - TABLE above
         - INSERT INTO noted VALUES (1)
         - DO $$ BEGIN CALL back_up('t'); END $$
         - INSERT INTO here VALUES (2)
         SELECT export('here'); CALL back_up('here'); DO $$ BEGIN COPY here TO '/dev/null'; END $$
         CALL back_up('here')
         SELECT * FROM here JOIN t USING (k)
         TABLE here",
    );
}

#[test]
fn a_function_cannot_read_the_stand_in_of_a_cursor() {
    let mut twin = Twin::new("shell_cursors").with_table(5);
    twin.script(
        "+ CREATE FUNCTION first_of(c refcursor) RETURNS int LANGUAGE plpgsql \
          AS 'DECLARE k int; BEGIN FETCH c INTO k; RETURN k; END'
         - BEGIN; DECLARE c CURSOR FOR SELECT k FROM t; SELECT first_of('c')
         + ROLLBACK
         - BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT k FROM t; SELECT first_of('c')
         + ROLLBACK",
    );
    for (before, after) in [("", ""), ("BEGIN;", "; COMMIT"), ("BEGIN;", "; COMMIT AND CHAIN")] {
        twin.run(&format!("{before} DECLARE c CURSOR WITH HOLD FOR SELECT k FROM t ORDER BY k {after}"));
        twin.cluster_fails("SELECT first_of('c')", "55000");
        twin.script("ROLLBACK \n FETCH 2 c \n SELECT name, is_holdable FROM pg_cursors \n CLOSE c \n ! FETCH c");
    }
    twin.cluster_fails("BEGIN; DECLARE c CURSOR WITH HOLD FOR TABLE t; COMMIT; SELECT first_of('c')", "55000");
}

#[test]
fn plans_from_before_the_distribution_do_not_answer_from_the_shell() {
    let mut reader = Twin::new("shell_plans");
    reader.script(
        "CREATE TABLE was_local AS SELECT generate_series(1, 9) AS k
         CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM was_local); END'
         CREATE MATERIALIZED VIEW stored AS TABLE was_local
         PREPARE counted AS SELECT count(*) FROM was_local
         EXECUTE counted
         SELECT total()",
    );
    let execute = || Messages::new().bind("", "named", &[], [0, 0]).execute("", 0).sync();
    reader.exchange("prepare", Messages::new().parse("named", "SELECT count(*) FROM was_local").sync());
    reader.exchange("before", execute());
    Twin::beside(Cluster::shared(), "shell_plans").only_cluster("SELECT create_distributed_table('was_local', 'k')");
    reader.exchange("after", execute());
    reader.script("EXECUTE counted \n - SELECT total() \n - REFRESH MATERIALIZED VIEW stored \n TABLE stored");
}

#[test]
fn a_reader_that_waits_for_the_distribution_gets_the_rows_or_an_error() {
    let (mut owner, mut observer) = (Twin::new("shell_race"), Cluster::shared().connect());
    for (table, statement) in [("raced_a", "COPY raced_a TO STDOUT"), ("raced_b", "TABLE raced_b")] {
        let mut reader = Twin::beside(Cluster::shared(), "shell_race");
        owner.run(&format!("CREATE TABLE {table} AS SELECT 7 AS k"));
        owner.only_cluster(&format!("BEGIN; SELECT create_distributed_table('{table}', 'k')"));
        reader.cluster.send(&Messages::new().query(statement));
        let waiting = format!("SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'shell_race.{table}'::regclass");
        eventually("the reader waits", || !observer.rows(&waiting).is_empty());
        owner.only_cluster("COMMIT");
        let answer = reader.cluster.until(b'Z');
        let is_refused = error_in(&answer).is_some_and(|error| error.starts_with("0A000"));
        assert!(is_refused || answer == reader.oracle.query(statement), "{answer:?}");
    }
}

#[test]
fn an_older_snapshot_does_not_see_the_shell() {
    let (mut owner, mut reader) = (Twin::new("shell_snapshot"), Twin::beside(Cluster::shared(), "shell_snapshot"));
    for (table, statement) in [("old_a", "COPY old_a TO STDOUT"), ("old_b", "TABLE old_b")] {
        owner.run(&format!("CREATE TABLE {table} AS SELECT 7 AS k"));
        reader.only_cluster("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
        owner.only_cluster(&format!("SELECT create_distributed_table('{table}', 'k')"));
        reader.cluster_fails(statement, "40001");
        reader.only_cluster("ROLLBACK");
    }
}

#[test]
fn pg_dump_gets_the_rows() {
    let _twin = Twin::new("shell_dump").with_table(50);
    for (style, marker) in [("--no-owner", "\tv"), ("--inserts", "INSERT INTO")] {
        let mut dump = Command::new("pg_dump");
        dump.args(["--data-only", "--table=shell_dump.t", style, &Cluster::shared().url()]);
        assert_eq!(succeeded(dump.output().unwrap()).matches(marker).count(), 50);
    }
}

#[test]
fn a_dump_of_a_schema_restores_ordinary_tables() {
    let mut twin = Twin::new("shell_restore").with_table(20);
    let mut dump = Command::new("pg_dump");
    let dump = succeeded(dump.args(["--schema=shell_restore", &Cluster::shared().url()]).output().unwrap());
    twin.run("SET client_min_messages = error; DROP SCHEMA shell_restore CASCADE");
    for url in [Oracle::shared().url(), Cluster::shared().url()] {
        succeeded(psql(&url, &["--set=ON_ERROR_STOP=1"], &dump));
    }
    twin.script("INSERT INTO t VALUES (21) \n + SELECT create_distributed_table('t', 'k') \n TABLE t");
    assert_eq!(twin.only_cluster("SELECT count(*) FROM t"), ["'21'"]);
}

#[test]
fn an_older_snapshot_takes_no_statement_by_older_definitions() {
    let (mut owner, mut reader) =
        (Twin::new("shell_versions").with_table(5), Twin::beside(Cluster::shared(), "shell_versions"));
    owner.run("CREATE VIEW w AS SELECT k FROM t; CREATE FUNCTION f() RETURNS bigint RETURN (SELECT count(*) FROM t)");
    for (change, statement) in [
        ("ALTER TABLE t ADD w int DEFAULT 4", "INSERT INTO t (k) VALUES (6)"),
        ("ALTER TABLE t ALTER n SET DEFAULT 4", "INSERT INTO t (k) SELECT 8"),
        ("ALTER TABLE t ALTER n SET DEFAULT 5", "COPY t TO STDOUT"),
        ("ALTER TABLE t RENAME n TO m", "TABLE t"),
        ("ALTER TABLE t ENABLE ROW LEVEL SECURITY", "TABLE t"),
        ("CREATE POLICY few ON t USING (k < 2)", "TABLE w"),
        ("CREATE OR REPLACE VIEW w AS SELECT k + 1 AS k FROM t", "TABLE w"),
        ("CREATE OR REPLACE FUNCTION f() RETURNS bigint RETURN (SELECT sum(k) FROM t)", "SELECT f()"),
        ("ALTER TABLE t RENAME TO u", "COPY u TO STDOUT"),
        ("ALTER TABLE u RENAME TO t", "TABLE t"),
    ] {
        reader.only_cluster("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
        owner.run(change);
        reader.cluster_fails(statement, "40001");
        reader.only_cluster("ROLLBACK");
    }
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    owner.run("GRANT SELECT ON t TO PUBLIC; CREATE SCHEMA shell_others; CREATE FUNCTION shell_others.f() RETURNS int RETURN 1");
    reader.script("TABLE w \n SELECT f()");
    reader.cluster_fails("ALTER TABLE t ADD own int", "40001");
    reader.script(
        "ROLLBACK \n BEGIN ISOLATION LEVEL REPEATABLE READ \n ALTER TABLE t ADD own int DEFAULT 1 \n TABLE t \n COMMIT",
    );
}

#[test]
fn no_handler_swallows_a_guards_refusal() {
    let handled = |body: &str| format!("$$BEGIN {body}; EXCEPTION WHEN OTHERS THEN RETURN NULL; END$$");
    let (reads, writes) = (handled("RETURN (SELECT count(*) FROM t)"), handled("INSERT INTO t VALUES (9); RETURN NEW"));
    Twin::new("handled").with_table(3).script(&format!(
        "CREATE FUNCTION counted() RETURNS int LANGUAGE plpgsql STABLE AS {reads}
         CREATE FUNCTION copied() RETURNS trigger LANGUAGE plpgsql AS {writes}
         CREATE TABLE signups (id int); CREATE TRIGGER it AFTER INSERT ON signups FOR EACH ROW EXECUTE FUNCTION copied()
         - SELECT counted()
         - SELECT k FROM t WHERE k < counted()
         - INSERT INTO signups VALUES (1)
         - DO $$BEGIN UPDATE t SET v = ''; EXCEPTION WHEN OTHERS THEN NULL; END$$
         - DO $$BEGIN ALTER TABLE t ADD c int; EXCEPTION WHEN OTHERS THEN NULL; END$$
         ! DO $$BEGIN ASSERT false; END$$
         TABLE signups"
    ));
}
