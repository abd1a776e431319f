//! Distributing tables, and the DDL that reaches their shards.

use super::Workers;
use crate::harness::{Cluster, Twin, eventually};

/// The shared cluster has two on each worker.
const SHARDS: usize = 6;

/// For each type of key, values of which some are equal but spelled or stored differently.
const KEYS: [(&str, &[&str]); 22] = [
    ("smallint", &["1", " 1", "+1", "-32768", "007"]),
    ("bigint", &["1", "9223372036854775807", "-0", "0"]),
    ("numeric", &["1.0", "1.00", "1e0", "NaN", "-0", "0", "Infinity"]),
    ("numeric(5,1)", &["1.04", "1", "1.05", "1.1"]),
    ("real", &["0", "-0", "NaN", "0.1", "0.100000001", "inf"]),
    ("boolean", &["t", "yes", "0", "off"]),
    ("text", &["", "a", "a ", "é"]),
    ("varchar(2)", &["éé", "éé   ", "a", "a    ", "a "]),
    ("char(3)", &["a", "a  ", "a      ", ""]),
    (
        "name",
        &[
            "a",
            "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaab",
            "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaac",
        ],
    ),
    ("bytea", &["\\x41", "A", "\\101", ""]),
    ("date", &["2020-01-02", "Jan 2 2020", "20200102", "infinity"]),
    ("timestamp(0)", &["2020-01-02 00:00:00.4", "2020-01-02"]),
    ("timestamptz", &["2020-01-02 01:00+01", "2020-01-02 00:00Z"]),
    ("interval", &["1 day", "24 hours", "1 mon", "30 days"]),
    ("uuid", &["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}"]),
    ("jsonb", &["{\"a\": 1.0}", "{\"a\":1}", "[]"]),
    ("numeric[]", &["{1.0}", "{ 1 }", "{}"]),
    ("mood", &["sad", "glad"]),
    ("pair", &["(1.0,a)", "(1,\"a\")", "(,)"]),
    ("positive", &["1", " 1", "2"]),
    ("text COLLATE blind", &["a", "A", "b", "B"]),
];

#[test]
fn equal_keys_meet_whether_moved_or_loaded() {
    let mut twin = Twin::new("keys");
    twin.run(
        "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TYPE pair AS (a numeric, b text);
         CREATE DOMAIN positive AS integer CHECK (VALUE > 0);
         CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
    );
    let tables = KEYS.iter().enumerate().map(|(at, key)| (format!("t{at}"), key));
    let load = |twin: &mut Twin, table: &str, values: &[&str]| {
        let lines: String = values.iter().map(|value| value.replace('\\', "\\\\") + "\n").collect();
        twin.copy(&format!("COPY {table} FROM STDIN"), lines + "\\N\n");
    };
    for (table, (ty, values)) in tables.clone() {
        twin.run(&format!("CREATE TABLE {table} (k {ty})"));
        load(&mut twin, &table, values);
    }
    twin.only_cluster(
        "SELECT create_distributed_table(oid, 'k') FROM pg_class \
          WHERE relnamespace = 'keys'::regnamespace AND relkind = 'r'",
    );
    for (table, (ty, values)) in tables {
        load(&mut twin, &table, values);
        twin.run(&format!("SELECT k FROM {table} /* {ty} */"));
        twin.run(&format!("SELECT count(*) FROM {table} GROUP BY k /* {ty} */"));
        twin.run(&format!("SELECT count(*) FROM {table} a JOIN {table} b USING (k) /* {ty} */"));
        twin.run(&format!("SELECT count(*) FROM {table} WHERE k = '{}'::{ty}", values[1]));
    }
}

#[test]
fn placement_follows_the_settings() {
    let mut twin = Twin::new("placement");
    twin.script(
        "CREATE TABLE a AS SELECT i AS k FROM generate_series(1, 100) i
         CREATE TABLE b AS TABLE a; CREATE TABLE turns AS TABLE a; CREATE TABLE placement_copied AS TABLE a
         + SET shoal.shard_count = 5; SET shoal.replicas = 2
         + SELECT create_distributed_table('a', 'k'), create_distributed_table('b', 'k')
         + RESET shoal.shard_count; RESET shoal.replicas
         + SELECT create_distributed_table('turns', NULL, distribution_type => 'round_robin')
         + SELECT create_reference_table('placement_copied')
         SELECT count(*), sum(k) FROM a JOIN b USING (k) JOIN turns USING (k) JOIN placement_copied USING (k)",
    );
    let mut shards = |table: &str| {
        twin.only_cluster(&format!("SELECT shard, node FROM shoal.shards WHERE table_name = '{table}' ORDER BY 1, 2"))
    };
    assert_eq!(shards("a"), shards("b"));
    assert_eq!(["a", "turns", "placement_copied"].map(|table| shards(table).len()), [10, SHARDS, 3]);
    assert_eq!(Workers::of(Cluster::shared()).relations("placement_copied"), 3);
    assert_eq!(twin.only_cluster("SELECT count(*) FROM shoal.nodes WHERE state = 'up'"), ["'3'"]);
    let logged = "SELECT state, retries FROM shoal.queries WHERE query LIKE '%JOIN placement_copied%'";
    assert_eq!(twin.only_cluster(logged), ["'finished' '0'"]);
}

#[test]
fn odd_names_and_dropped_columns_work() {
    let mut twin = Twin::new("odd_names");
    twin.script(
        r#"CREATE SCHEMA "odd %s ""schema"
           SET search_path = "odd %s ""schema"
           CREATE TABLE "it's %I ""ü"" $$" (gone int, "k %s'""" int, "select" text DEFAULT '%', "名" int)
           ALTER TABLE "it's %I ""ü"" $$" DROP gone, ADD CHECK ("名" % 2 = 0)
           INSERT INTO "it's %I ""ü"" $$" VALUES (1, 'a', 2), (2, NULL, 4)
           + SELECT create_distributed_table('"it''s %I ""ü"" $$"', 'k %s''"')
           CREATE UNIQUE INDEX "i%d ""x" ON "it's %I ""ü"" $$" ("k %s'""") WHERE "select" LIKE '%a'
           ANALYZE "it's %I ""ü"" $$" ("名")"#,
    );
    twin.copy(r#"COPY "it's %I ""ü"" $$" FROM STDIN"#, "3\tb\t6\n");
    twin.copy(r#"COPY "it's %I ""ü"" $$" ("名", "k %s'""") FROM STDIN"#, "8\t4\n");
    twin.copy_fails(r#"COPY "it's %I ""ü"" $$" FROM STDIN"#, "1\ta\t6\n");
    twin.script(
        r#"TABLE "it's %I ""ü"" $$"
           SELECT t FROM "it's %I ""ü"" $$" t
           COPY "it's %I ""ü"" $$" TO STDOUT
           DROP INDEX "i%d ""x"
           ALTER TABLE "it's %I ""ü"" $$" RENAME TO plain
           CREATE INDEX ON plain ("名")
           SELECT * FROM U&"pl\0061in"
           COPY U&"pl\0061in" TO STDOUT
           TRUNCATE plain
           TABLE plain"#,
    );
}

#[test]
fn bad_arguments_and_settings_are_told_apart() {
    let mut twin = Twin::new("arguments").with_table(3);
    twin.run(
        "CREATE TABLE u (k int, v int); CREATE VIEW w AS TABLE u; CREATE TABLE keyed (k int, v int PRIMARY KEY);
         CREATE TABLE referring (k int REFERENCES keyed); CREATE TEMP TABLE passing (k int);
         CREATE TABLE parted (k int) PARTITION BY HASH (k); INSERT INTO u VALUES (1, 2)",
    );
    for (arguments, code) in [
        ("'missing', 'k'", "42P01"),
        ("'u', 'missing'", "42703"),
        ("'u', 'ctid'", "42703"),
        ("'u', NULL", "22023"),
        ("NULL, 'k'", "22023"),
        ("'u', 'k', 'round_robin'", "22023"),
        ("'u', 'k', 'sideways'", "22023"),
        ("'u', 'k', shard_count => 0", "22023"),
        ("'u', 'k', colocate_with => 'keyed'", "22023"),
        ("'w', 'k'", "42809"),
        ("'t', 'k'", "42P16"),
        ("'keyed', 'k'", "0A000"),
        ("'referring', 'k'", "0A000"),
        ("'passing', 'k'", "0A000"),
        ("'parted', 'k'", "0A000"),
        ("'pg_class', 'oid'", "0A000"),
    ] {
        twin.cluster_fails(&format!("SELECT create_distributed_table({arguments})"), code);
    }
    twin.cluster_fails("SET shoal.replicas = 4; SELECT create_distributed_table('u', 'k')", "22023");
    twin.run("TABLE u");
    for setting in ["shard_count = 0", "replicas = many", "native = perhaps", "join_strategy = 'x'"] {
        twin.cluster_fails(&format!("SET shoal.{setting}"), "22023");
    }
    twin.cluster_fails("SET shoal.nonsense = 1", "42704");
    let shown = "SHOW shoal.native; SET shoal.native = off; SHOW shoal.native; RESET shoal.native; SHOW shoal.native";
    assert_eq!(twin.only_cluster(shown), ["'on'", "'off'", "'on'"]);
}

#[test]
fn ddl_reaches_the_shards_and_follows_the_transaction() {
    let (mut twin, mut workers) = (Twin::new("ddl"), Workers::of(Cluster::shared()));
    twin.script(
        "CREATE TABLE ddl_t AS SELECT i AS k, i % 3 AS v FROM generate_series(1, 300) i
         + SELECT create_distributed_table('ddl_t', 'k')",
    );
    for (script, index, shards) in [
        ("CREATE INDEX ddl_a ON ddl_t (v)", "ddl_a", SHARDS),
        ("BEGIN \n DROP INDEX ddl_a \n ROLLBACK", "ddl_a", SHARDS),
        ("DROP INDEX ddl_a", "ddl_a", 0),
        ("BEGIN \n CREATE UNIQUE INDEX ddl_b ON ddl_t (k) \n ROLLBACK", "ddl_b", 0),
        ("BEGIN; SAVEPOINT s; CREATE INDEX ddl_c ON ddl_t (k); ROLLBACK TO s; COMMIT", "ddl_c", 0),
        ("! CREATE INDEX ddl_d ON ddl_t (k); SELECT 1 / 0", "ddl_d", 0),
        ("! CREATE INDEX ddl_e ON ddl_t ((1 / (k - 7)))", "ddl_e", 0),
        ("! ALTER TABLE ddl_t ADD CHECK (k < 300)", "ddl_t", SHARDS),
        ("BEGIN \n ALTER TABLE ddl_t ADD PRIMARY KEY (k) \n COMMIT", "ddl_t_pkey", SHARDS),
        ("ALTER INDEX ddl_t_pkey RENAME TO ddl_f", "ddl_f", SHARDS),
        ("- REINDEX TABLE ddl_t \n - REINDEX INDEX ddl_f", "ddl_f", SHARDS),
    ] {
        twin.script(script);
        assert_eq!(workers.relations(index), shards, "{script}");
    }
    twin.copy_fails("COPY ddl_t FROM STDIN", "7\t1\n");
    twin.script(
        "ANALYZE ddl_t \n VACUUM (ANALYZE) ddl_t \n ! BEGIN; VACUUM ddl_t \n ROLLBACK \n ! VACUUM ddl_t; SELECT 1",
    );
    assert_eq!(workers.count("pg_class WHERE relname = 'ddl_t' AND reltuples > 0"), SHARDS);
    eventually("the shards are vacuumed", || {
        workers.count("pg_stat_user_tables WHERE relname = 'ddl_t' AND vacuum_count = 1") == SHARDS
    });
    twin.script(
        "BEGIN; TRUNCATE ddl_t; SELECT count(*) FROM ddl_t; ROLLBACK; SELECT count(*) FROM ddl_t
         BEGIN; SAVEPOINT s; DROP TABLE ddl_t; ROLLBACK TO s; SELECT count(*) FROM ddl_t; COMMIT
         CREATE VIEW seen AS TABLE ddl_t; SELECT count(*) FROM seen
         TRUNCATE ddl_t
         SELECT count(*) FROM ddl_t",
    );
    eventually("the old shards are gone", || workers.relations("ddl_t") == SHARDS);
    assert_eq!(workers.relations("ddl_f"), SHARDS);
    twin.script(
        "CREATE TABLE ddl_u AS SELECT 1 AS k
         + BEGIN; SELECT create_distributed_table('ddl_u', 'k'); ROLLBACK
         INSERT INTO ddl_u VALUES (2)
         TABLE ddl_u
         + SET client_min_messages = warning; DROP SCHEMA ddl CASCADE",
    );
    eventually("no shard is left", || workers.relations("ddl_t") + workers.relations("ddl_u") == 0);
}

#[test]
fn a_new_table_is_loaded_indexed_and_read_in_one_transaction() {
    let mut twin = Twin::new("one_transaction");
    twin.script("BEGIN \n CREATE TABLE t (k int, v int) \n + SELECT create_distributed_table('t', 'k')");
    twin.copy("COPY t FROM STDIN", "1\t1\n2\t2\n");
    twin.script("ALTER TABLE t ADD PRIMARY KEY (k) \n ANALYZE t \n TABLE t \n SAVEPOINT s");
    twin.copy("COPY t FROM STDIN", "3\t3\n");
    twin.script("ROLLBACK TO s \n TABLE t \n COMMIT \n TABLE t \n BEGIN \n TRUNCATE t");
    twin.copy("COPY t FROM STDIN", "4\t4\n");
    twin.script("TABLE t \n ROLLBACK \n TABLE t");
}

#[test]
fn what_is_not_built_is_refused_and_loses_nothing() {
    Twin::new("refusals").with_table(20).script(
        "CREATE TABLE parent (k int UNIQUE); CREATE VIEW w AS SELECT k FROM t
         + CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'
         - INSERT INTO w VALUES (1)
         - DELETE FROM w
         - WITH gone AS (DELETE FROM t RETURNING *) SELECT * FROM gone UNION ALL TABLE t
         - MERGE INTO t USING parent p ON t.k = p.k WHEN MATCHED THEN DELETE
         - DO 'BEGIN EXECUTE ''DROP STATISTICS '' || (SELECT ''shoal.'' || stxname FROM pg_statistic_ext \
           WHERE stxrelid = ''t''::regclass); END'
         - ALTER TABLE t ADD UNIQUE (v)
         - ALTER TABLE t ADD FOREIGN KEY (k) REFERENCES parent (k)
         ALTER TABLE t DISABLE TRIGGER ALL
         - DO 'BEGIN INSERT INTO t VALUES (1); END'
         ALTER TABLE t ENABLE TRIGGER ALL
         - ALTER TABLE t ADD CHECK (v <> current_user)
         - ALTER TABLE t ADD kind regclass
         - ALTER TABLE t INHERIT parent
         - DROP TRIGGER shoal_insert ON t
         - CREATE TABLE child () INHERITS (t)
         - CREATE INDEX CONCURRENTLY ON t (v)
         - CREATE TRIGGER fire BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION fire()
         - CREATE RULE nothing AS ON INSERT TO t DO INSTEAD NOTHING
         TABLE t",
    );
}
