//! What is imported, what is refused, and what happens when the application changes its tables.

use super::{App, ESTATE, assert_refused};
use crate::harness::{Client, failed};

const COLUMNS: &str = "SELECT attname, format_type(atttypid, atttypmod), attcollation::regcollation::text, attnotnull
    FROM pg_attribute WHERE attrelid = '\"Odd; t\"'::regclass AND attnum > 0 ORDER BY attnum";

#[test]
fn a_definition_comes_with_its_types_and_statistics_whatever_the_order_of_columns_and_partitions() {
    let mut app = App::new("imports");
    app.everywhere(
        r#"CREATE SCHEMA "imports' types"; CREATE TYPE "imports' types"."m""ood" AS ENUM ('it''s', 'b\', '); --');
           CREATE COLLATION numbers (provider = icu, locale = 'und-u-kn');
           CREATE DOMAIN price AS numeric(7, 2) NOT NULL; CREATE TYPE span AS RANGE (subtype = text, collation = "C");
           CREATE TYPE item AS (mood "imports' types"."m""ood", spans span[])"#,
    );
    let columns =
        ["k integer PRIMARY KEY", r#""a""b" item"#, "p price", "s varchar(9) COLLATE numbers", "m span_multirange"];
    let reversed: Vec<_> = columns.iter().rev().copied().collect();
    let create = |columns: &[&str]| format!(r#"CREATE TABLE "Odd; t" ({})"#, columns.join(", "));
    _ = [&mut app.oracle, &mut app.shards[0]].map(|database| database.run(&create(&columns)));
    app.shards[1].run(&create(&reversed));
    app.shards[2].run(&format!(
        r#"{} PARTITION BY RANGE (k); CREATE TABLE low PARTITION OF "Odd; t" FOR VALUES FROM (0) TO (50);
           CREATE TABLE high PARTITION OF "Odd; t" DEFAULT"#,
        create(&columns)
    ));
    let rows = r#"SELECT i, ROW('b\', ARRAY[span('A', 'a')])::item, i / 4.0, 'v' || i, span_multirange(span('a', 'b'))
        FROM generate_series(1, 3000) i"#;
    app.fill(r#""Odd; t""#, rows, "k % 3");
    app.shards[1].run("CREATE TABLE few AS SELECT 1 AS k");
    app.oracle.run("CREATE TABLE few AS SELECT 1 AS k");
    app.client.run("SELECT shoal.attach_schema('imports')");

    app.same(COLUMNS);
    app.same(r#"SELECT * FROM "Odd; t" WHERE ("a""b").mood > 'it''s' ORDER BY s LIMIT 20"#);
    app.same(r#"SELECT count(*), sum(p) FROM "Odd; t" LEFT JOIN few USING (k)"#);
    let shards = "SELECT table_name || ' ' || node FROM shoal.shards WHERE table_name ~ '^imports' AND attached";
    let odd = |worker| format!(r#"imports."Odd; t" worker-{worker}"#);
    app.client.run("SET search_path = public");
    assert_eq!(app.client.column(shards), [odd(2), odd(3), odd(4), "imports.few worker-3".into()]);
    // Only the statistics can tell which side is the small one.
    let plan =
        app.client.explain(r#"SELECT * FROM imports."Odd; t" a JOIN imports."Odd; t" b ON a.p = b.k WHERE b.p < 2"#);
    assert!(plan.contains("broadcast exchange"), "{plan}");
}

#[test]
fn what_cannot_be_attached_is_named() {
    let mut app = App::new("mistakes");
    let attach = |table: &str| format!("SELECT shoal.attach_table('{table}')");
    for (table, change, words) in [
        (
            "typed",
            "ALTER TABLE typed ALTER v TYPE varchar(9)",
            "v is character varying(8) on worker-2, but character varying(9) on worker-3",
        ),
        ("wider", "ALTER TABLE wider ADD w date", "column w is missing on worker-2, but date on worker-3"),
        ("strict", "ALTER TABLE strict ALTER v SET NOT NULL", "NOT NULL on worker-3"),
        ("labeled", "ALTER TYPE labeled_kind ADD VALUE 'b'", r#"enum ["a", "b"] on worker-3"#),
    ] {
        app.everywhere(&format!(
            "CREATE TYPE {table}_kind AS ENUM ('a'); CREATE TABLE {table} (v varchar(8), e {table}_kind)"
        ));
        app.shards[1].run(change);
        app.refused(&attach(table), "42P16", words);
    }
    app.everywhere(
        "CREATE TYPE kind AS ENUM ('a', 'b'); CREATE TABLE t (k kind); CREATE VIEW v AS TABLE t;
         CREATE TABLE taken (k integer); CREATE TABLE secret (k integer); CREATE TABLE policed (k integer);
         CREATE TABLE nested (k taken); ALTER TABLE policed ENABLE ROW LEVEL SECURITY",
    );
    app.shards[2].run("REVOKE ALL ON secret FROM reader");
    app.client.run("CREATE SCHEMA mistakes; CREATE TYPE kind AS ENUM ('b', 'a'); CREATE TABLE taken (other text)");
    app.refused(&attach("absent"), "42P01", "absent");
    app.refused(&attach("v"), "42809", "not a table");
    app.refused(&attach("t"), "42710", r#"enum ["b", "a"] in the catalog"#);
    app.refused(&attach("secret"), "42501", "on worker-4");
    app.refused(&attach("policed"), "42501", "row-level security");
    app.refused(&attach("nested"), "0A000", "type mistakes.taken");
    app.refused(&attach("pg_catalog.pg_authid"), "0A000", "pg_catalog");
    app.refused(&attach("a.b.c"), "42601", "a.b.c");
    app.refused("SELECT shoal.attach_table(NULL)", "22023", "name");
    app.refused("SELECT shoal.attach_schema('nowhere')", "3F000", "nowhere");
    app.refused("SELECT shoal.attach_schema('mistakes')", "42P16", "labeled");
    app.refused(&attach("taken"), "42P07", "taken");
    assert_eq!(
        app.client
            .value("SELECT count(*) FROM pg_class WHERE relnamespace = 'mistakes'::regnamespace AND relkind = 'r'"),
        "1"
    );

    app.shards[0].run("INSERT INTO taken VALUES (7)");
    app.client.run("BEGIN; SELECT shoal.attach_table('taken', as_name => 'theirs')");
    assert_eq!(app.client.value("TABLE theirs"), "7");
    app.client.run("ROLLBACK");
    app.refused("TABLE theirs", "42P01", "theirs");
}

#[test]
fn a_changed_table_fails_until_it_is_attached_again_with_its_views_and_its_declaration() {
    let mut app = App::new("changes");
    app.everywhere("CREATE TYPE kind AS ENUM ('a', 'c'); CREATE TABLE t (k integer, n integer NOT NULL, e kind)");
    app.fill("t", "SELECT i, i, 'c' FROM generate_series(1, 5) i", "0, 1, 2");
    app.client
        .run("SELECT shoal.attach_table('t', distribution_type => 'reference'); CREATE VIEW v AS SELECT k FROM t");
    app.oracle.run("CREATE VIEW v AS SELECT k FROM t");
    for (change, words) in [
        ("ALTER TABLE t ALTER n TYPE real", "column n is real NOT NULL on worker-"),
        ("ALTER TABLE t ALTER n DROP NOT NULL; UPDATE t SET n = NULL WHERE k = 1", "but real NOT NULL in the catalog"),
        ("ALTER TYPE kind ADD VALUE 'b' BEFORE 'c'", "type changes.kind"),
        ("ALTER TABLE t ADD w text DEFAULT 'w'", "column w"),
        ("ALTER TABLE t RENAME w TO x", "column x"),
    ] {
        app.everywhere(change);
        app.refused("SELECT * FROM t", "55000", words);
        app.refused("SELECT shoal.check_attached('t')", "55000", "has changed");
        app.client.run("SELECT shoal.attach_table('t')");
        app.same("SELECT *, k NOT IN (SELECT n FROM t), enum_range(e) FROM t JOIN v USING (k)");
    }
    app.everywhere("DROP TABLE t CASCADE");
    app.refused("SELECT count(*) FROM v", "55000", "no longer has it");
}

#[test]
fn a_snapshot_from_before_a_change_is_not_read_through_the_new_definition() {
    let mut app = App::new("overtaken");
    app.everywhere("CREATE TABLE t (a integer, b integer)");
    app.fill("t", "SELECT i, -i FROM generate_series(1, 9) i", "a % 3");
    app.client.run("SELECT shoal.attach_table('t')");
    let swap = "ALTER TABLE t RENAME a TO c; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME c TO b";
    for change in [swap, "ALTER TABLE t ALTER a TYPE integer USING a + 1", "TRUNCATE t"] {
        app.client.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
        app.same("SELECT sum(a) FROM t");
        app.shards[0].run("INSERT INTO t VALUES (100, 100)");
        app.same("SELECT sum(a) FROM t");
        app.oracle.run("INSERT INTO t VALUES (100, 100)");
        app.everywhere(change);
        app.refused("SELECT sum(a) FROM t", "40001", "after the query began");
        app.client.run("ROLLBACK");
        app.same("SELECT sum(a) FROM t");
    }
}

#[test]
fn nothing_reaches_the_applications_table_even_where_the_worker_may_write() {
    let (mut client, mut database) =
        (ESTATE.cluster.connect(), Client::connect(&ESTATE.cluster.database_url("worker-1")).in_new_schema("beside"));
    database.run(
        "CREATE TABLE t AS SELECT 1 AS k; CREATE SCHEMA shoal_1_999; CREATE TABLE shoal_1_999.theirs ();
         CREATE FUNCTION f(integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN -1; END'",
    );
    client.run("SET search_path = beside; SELECT shoal.attach_table('t')");
    client.run("CREATE FUNCTION f(integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 + 1; END'");
    assert_eq!(client.value("SELECT f(k) FROM t"), "2");
    for sql in [
        "INSERT INTO t VALUES (2)",
        "INSERT INTO t SELECT k FROM t",
        "UPDATE t SET k = 2",
        "DELETE FROM t",
        "DELETE FROM t WHERE false",
        "SELECT * FROM t FOR UPDATE",
        "TRUNCATE t",
        "VACUUM t",
        "VACUUM (FULL, ANALYZE) t",
        "CREATE INDEX ON t (k)",
        "ALTER TABLE t ADD CHECK (k > 0)",
        "ALTER TABLE t ALTER k SET NOT NULL",
        "ALTER TABLE t ADD x text",
        "ALTER TABLE t ALTER k TYPE bigint",
    ] {
        assert_refused(&mut client, sql, "0A000", "is attached");
    }
    let copy = client.try_copy_in("COPY t FROM STDIN", "2\n").unwrap_err();
    assert!(copy.is_unsupported() && copy.message.contains("is attached"), "{copy}");
    assert_refused(&mut client, "DO 'BEGIN PERFORM FROM t; END'", "0A000", "cannot be used this way");
    assert_refused(&mut client, "SELECT create_reference_table('t')", "42P16", "already");
    client.run("CREATE TABLE own (k integer); SELECT create_reference_table('own')");
    client.run("BEGIN; INSERT INTO own SELECT k FROM t; UPDATE own SET k = t.k FROM t");
    assert_eq!(client.value("SELECT count(*) FROM own JOIN t USING (k)"), "1");
    database.run("ALTER TABLE t ALTER k TYPE real");
    assert_refused(&mut client, "SELECT t.k FROM own, t", "55000", "column k is real");
    client.run("ROLLBACK");
    database.run("ALTER TABLE t ALTER k TYPE integer");
    client.run("ANALYZE t; ALTER TABLE t RENAME TO renamed");
    assert_eq!(client.value("TABLE renamed"), "1");

    // The end of this transaction sends the janitor round.
    client.run("DROP SCHEMA beside CASCADE");
    assert_eq!(database.value("TABLE t"), "1");
    database.run("TABLE shoal_1_999.theirs");
    assert_eq!(
        database.value(
            "SELECT last_analyze IS NULL AND last_vacuum IS NULL FROM pg_stat_all_tables WHERE relid = 't'::regclass"
        ),
        "t"
    );
}

#[test]
fn attaching_takes_a_grant_and_reading_a_file_another() {
    let mut app = App::new("grants");
    app.everywhere("CREATE TABLE t AS SELECT 1 AS k");
    app.client.run("CREATE ROLE attacher; CREATE SCHEMA grants AUTHORIZATION attacher; SET ROLE attacher");
    let load = "LOAD PARTITIONS INTO CATALOG t FROM FILE '/nowhere.csv'";
    let forged = r#"SELECT set_config('shoal.requests', '[{"check": 1}]', true) AS attach_table"#;
    for sql in ["SELECT shoal.attach_table('t')", "SELECT shoal.attach_schema('grants')", load, forged] {
        app.refused(sql, "42501", "permission denied");
    }
    app.client.run("RESET ROLE; GRANT EXECUTE ON FUNCTION shoal.attach_table TO attacher; SET ROLE attacher");
    app.client.run("SELECT shoal.attach_table('t', 'k')");
    assert_eq!(app.client.value("SELECT count(*) FROM t"), "3");
    app.client.run("SELECT shoal.attach_table('t', distribution_type => 'reference')");
    app.client.run("SELECT shoal.check_attached('t')");
    app.refused(load, "42501", "pg_read_server_files");
    app.client.run("RESET ROLE; ALTER TABLE t OWNER TO postgres; SET ROLE attacher");
    app.refused("SELECT shoal.attach_table('t')", "42501", "must be owner");
    app.refused("TABLE t", "42501", "permission denied");
}

#[test]
fn a_password_stays_in_a_file_that_only_its_owner_reads() {
    use std::os::unix::fs::PermissionsExt;
    let (cluster, secret) = (&ESTATE.cluster, "password=");
    let file = cluster.sandbox.folder.join("local-cluster.toml");
    assert!(std::fs::read_to_string(&file).unwrap().contains(secret));
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let process =
        std::fs::read_to_string(format!("/proc/{}/cmdline", cluster.status("worker-2").pid.unwrap())).unwrap();
    assert!(process.contains("worker-2") && !process.contains(secret) && !cluster.log("worker-2").contains(secret));
    assert!(failed(cluster.try_command(["kill", "worker-2", "--with-postgres"])).contains("not the cluster's"));

    let (url, closed) =
        (ESTATE.server.url(), format!("postgresql://reader@127.0.0.1:{}/app", cluster.sandbox.port + 98));
    let stranger = format!("postgresql://reader:hunter2@{}", url.split_once('@').unwrap().1);
    for (flags, words) in [
        (["--database", &stranger, "--connections", "9"], "password authentication failed"),
        (["--database", &url, "--connections", "4"], "needs 5"),
        (["--database", &format!("{url}?sslmode=require"), "--connections", "9"], "TLS"),
        (["--database", &closed, "--connections", "9"], "cannot reach"),
    ] {
        let complaint = failed(cluster.try_command(["add-worker"].into_iter().chain(flags)));
        assert!(complaint.contains(words) && !complaint.contains("hunter2"), "{complaint}");
    }
    assert!(!std::fs::read_to_string(&file).unwrap().contains("worker-5"));
}
