//! The column cache gives what PostgreSQL would, whatever has happened to a shard since it was filled.

use std::thread::scope;

use itertools::Itertools;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{Client, Cluster, Oracle, assert_same, assert_same_error, eventually};
use crate::recovery::Replicated;

const TOTAL: &str = "SELECT count(*), sum(k), sum(v), max(s) FROM t";
const SHARDS: usize = 3;

/// The sum of one figure over the lines in which `EXPLAIN ANALYZE` tells of the cache.
fn figure(client: &mut Client, sql: &str, name: &str) -> usize {
    let plan = client.explain_analyze(sql);
    let figures =
        plan.lines().filter_map(|line| line.trim().strip_prefix("From the cache: ")).flat_map(|it| it.split(' '));
    figures.filter_map(|it| it.strip_prefix(name)?.strip_prefix('=')?.parse::<usize>().ok()).sum()
}

/// For how many shards the cache stands in.
pub fn served(client: &mut Client, sql: &str) -> usize {
    figure(client, sql, "shards")
}

/// Caches every distributed table of the client's schema.
pub fn cache_everything(client: &mut Client) {
    client.run(
        "SELECT shoal.cache_table(oid) FROM pg_class WHERE relnamespace = current_schema()::regnamespace
           AND oid::regclass::text IN (SELECT table_name FROM shoal.shards)",
    );
}

/// A schema in the oracle and in a cluster, with a cached table `t` of one shard on each worker.
struct Scene<'c> {
    cluster: &'c Cluster,
    schema: &'static str,
    oracle: Client,
    client: Client,
}

impl<'c> Scene<'c> {
    fn empty(cluster: &'c Cluster, schema: &'static str) -> Self {
        let (oracle, mut client) =
            (Oracle::shared().connect().in_new_schema(schema), cluster.connect().in_new_schema(schema));
        client.run(&format!("SET shoal.shard_count = {SHARDS}; SET shoal.gather_fallback = off"));
        Self { cluster, schema, oracle, client }
    }

    fn new(cluster: &'c Cluster, schema: &'static str) -> Self {
        let mut scene = Self::empty(cluster, schema);
        scene.table(
            "t",
            &format!("SELECT k, k % 10 AS v, 'word ' || k % 7 AS s, 0 AS {schema} FROM generate_series(1, 600) k"),
        );
        scene
    }

    fn table(&mut self, name: &str, rows: &str) {
        self.both(&format!("CREATE TABLE {name} AS {rows}"));
        self.client.run(&format!("SELECT create_distributed_table('{name}', 'k')"));
        self.client.run(&format!("SELECT shoal.cache_table('{name}')"));
    }

    fn beside(&self) -> Self {
        let (mut oracle, mut client) = (Oracle::shared().connect(), self.cluster.connect());
        for session in [&mut oracle, &mut client] {
            session.run(&format!("SET search_path = {}", self.schema));
        }
        Self { oracle, client, ..*self }
    }

    fn both(&mut self, sql: &str) {
        self.oracle.run(sql);
        self.client.run(sql);
    }

    /// The answer is the oracle's, and comes from the cache for so many shards.
    #[track_caller]
    fn check(&mut self, sql: &str, shards: usize) {
        assert_same(&mut self.oracle, &mut self.client, sql, sql.contains("ORDER BY"));
        assert_eq!(served(&mut self.client, sql), shards, "{sql}");
    }

    #[track_caller]
    fn refill(&mut self) {
        self.client.run("SELECT shoal.cache_table('t')");
        self.check(TOTAL, SHARDS);
    }

    /// A session in a worker's own database, in which `t` is that worker's shard. Its last column tells it apart.
    fn behind(&self, worker: &str) -> Client {
        let mut database = Client::connect(&self.cluster.database_url(worker));
        let schema = database.value(&format!(
            "SELECT relnamespace::regnamespace FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
             WHERE attname = '{}' ORDER BY c.oid DESC LIMIT 1",
            self.schema
        ));
        database.run(&format!("SET search_path = {schema}"));
        database
    }

    /// For changes that the oracle has not had: the answer is new, and the one that reading live gives.
    #[track_caller]
    fn assert_changed(&mut self, before: &mut String, cause: &str) {
        let cached = total(&mut self.client);
        self.client.run("SET shoal.cache = off");
        assert_eq!(cached, total(&mut self.client), "{cause}");
        self.client.run("RESET shoal.cache");
        assert_ne!(std::mem::replace(before, cached), *before, "{cause}");
    }

    fn fill(&mut self) {
        self.client.run("SELECT shoal.cache_table('t')");
        assert_eq!(served(&mut self.client, TOTAL), SHARDS);
    }
}

fn total(client: &mut Client) -> String {
    client.rows(TOTAL).concat().into_iter().flatten().join(" ")
}

#[test]
fn every_encoding_answers_every_kind_of_condition() {
    let mut scene = Scene::empty(Cluster::shared(), "cache_encodings");
    scene.both("CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad')");
    scene.table(
        "t",
        "SELECT k, nullif(k % 11, 0)::smallint - 5::smallint AS small, (k % 3 - 1) * 9223372036854775807 AS wide,
           (nullif(k % 13, 0) * 1.25 - 8)::numeric(8, 2) AS price, (ARRAY[1.0, 1.00, 'NaN', 1e30, -2.5])[k % 6] AS loose,
           CASE k % 100 WHEN 0 THEN 'infinity' WHEN 1 THEN '-infinity' ELSE date '2024-02-20' + k % 20 END AS day,
           timestamp '2024-02-28' + k * interval '5 min' AS at, timestamptz '2024-03-31 00:00Z' + k * interval '7 s' AS zoned,
           (ARRAY['a', 'B', 'a ', ''])[k % 5]::char(3) AS padded, (ARRAY['a', 'B', 'é', 'a '])[k % 5]::varchar(9) AS word,
           (ARRAY['a', 'B', 'b'])[k % 4] COLLATE \"en-x-icu\" AS collated, md5(k::text) AS rare, md5((k % 9)::text)::uuid AS id,
           (enum_range(NULL::mood))[k % 4] AS mood, nullif(k % 3, 2) = 1 AS flag, k / 4::float8 AS real, NULL::int AS nothing,
           (k % 3) * interval '12 h' AS span, jsonb_build_array(k % 2) AS document, 0 AS cache_encodings
         FROM generate_series(1, 900) k",
    );
    scene.check("SELECT * FROM t", SHARDS);
    let compared = [
        ("small", &["-4", "0", "6", "100000"][..]),
        ("wide", &["0", "-9223372036854775807", "9223372036854775807"]),
        ("price", &["-6.75", "-6.755", "2.0000", "0.001", "1e37", "'NaN'"]),
        ("loose", &["1"]),
        ("day", &["'2024-02-29'", "timestamp '2024-02-29'", "timestamp '2024-02-29 00:00:01'"]),
        ("at", &["'2024-02-29 00:05'", "date '2024-02-29'"]),
        ("zoned", &["'2024-03-31 01:00:05Z'"]),
        ("padded", &["'a'"]),
        ("word", &["'a'"]),
        ("mood", &["'fine'"]),
        ("nothing", &["0"]),
    ];
    for (column, constants) in compared {
        for constant in constants {
            let conditions = ["=", "<", "<=", ">", ">="].map(|operator| format!("{column} {operator} {constant}"));
            let conditions = conditions.into_iter().chain([format!("{constant} < {column}")]).enumerate();
            let arm = |(at, condition)| format!("SELECT {at}, k FROM t WHERE {condition}");
            scene.check(&conditions.map(arm).join(" UNION ALL "), SHARDS);
        }
    }
    for condition in [
        "small BETWEEN -2 AND 2 AND price > 0 AND word IN ('a', 'é') AND rare LIKE '%a_b%'",
        "word IS NULL OR word LIKE 'a%'",
        "padded NOT IN ('a', '') AND flag AND real < 100.5",
        "small <> 0 AND 10 / small > 2",
        "10 / small > 2 AND small <> 0",
        "collated = 'b' AND span = '1 day' AND nothing IS NULL",
    ] {
        scene.check(&format!("SELECT k, price, word, document FROM t WHERE {condition}"), SHARDS);
    }
    scene.check("SELECT padded::text, mood, sum(price), avg(loose), min(day) FROM t GROUP BY 1, 2", SHARDS);
    scene.check("SELECT k, day FROM t ORDER BY day DESC, k LIMIT 5", SHARDS);
    assert_same_error(&mut scene.oracle, &mut scene.client, "SELECT k FROM t WHERE 10 / small > 2");
    assert_same_error(&mut scene.oracle, &mut scene.client, "SELECT sum(wide + k) FROM t");
    // PostgreSQL computes only the rows that it gives.
    let lazy = "SELECT 1 / (k / 100 - 8) < 1 FROM t LIMIT 1";
    assert_same(&mut scene.oracle, &mut scene.client, lazy, false);

    // Only PostgreSQL knows this order.
    scene.check("SELECT k FROM t WHERE collated < 'B'", 0);
    scene.both("SET TimeZone = 'Europe/Berlin'; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = iso_8601");
    scene.check("SELECT zoned, day, span FROM t WHERE zoned > '31/03/2024 01:30'", SHARDS);
    let by_zone =
        "SELECT zoned::date, extract(hour FROM zoned), day::text, count(*) FROM t WHERE zoned > at GROUP BY 1, 2, 3";
    assert_same(&mut scene.oracle, &mut scene.client, by_zone, false);

    let mut database = scene.behind("worker-1");
    database.run("ALTER TYPE cache_encodings.mood RENAME VALUE 'glad' TO 'merry'");
    assert_ne!(scene.client.column("SELECT mood FROM t").iter().filter(|mood| *mood == "merry").count(), 0);
    database.run("ALTER TYPE cache_encodings.mood RENAME VALUE 'merry' TO 'glad'");
    scene.client.run("SELECT shoal.cache_table('t')");

    // Join filters of each kind of key, from other stages and from within the statement.
    scene.table("u", "SELECT k + 1 AS k, small, day, padded, word, id FROM t WHERE k IN (7, 11, 102, 500)");
    for key in ["k", "small", "day", "padded", "word", "id"] {
        for join in ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"] {
            let sql = format!("SELECT t.k, u.k FROM t {join} u ON t.{key} = u.{key}");
            scene.check(&sql, if key == "k" { SHARDS } else { 2 * SHARDS });
        }
    }
}

#[test]
fn scans_skip_chunks_and_look_ups_stay_in_postgres() {
    let mut scene = Scene::empty(Cluster::shared(), "cache_choices");
    scene.table(
        "t",
        "SELECT k, k AS v, k * 7 % 150000 AS spread, 'word ' || k / 50000 AS s FROM generate_series(1, 150000) k",
    );
    scene.table("few", "SELECT k, k * 10 AS v FROM generate_series(1, 9) k");
    for (sql, rows) in [
        ("SELECT sum(k) FROM t WHERE v BETWEEN 100 AND 199", 100),
        ("SELECT sum(k) FROM t WHERE s = 'word 3'", 1),
        ("SELECT sum(t.k) FROM t JOIN few USING (v)", 9 + 9),
    ] {
        assert_same(&mut scene.oracle, &mut scene.client, sql, false);
        assert_eq!(figure(&mut scene.client, sql, "rows"), rows, "{sql}");
        assert!(figure(&mut scene.client, sql, "skipped") >= 2 * SHARDS, "{sql}");
    }
    assert!(scene.client.explain(TOTAL).contains("On the cache of 3 shards: SELECT"));
    let listed =
        "SELECT count(*) || ' ' || sum(rows) || ' ' || min(proof) || ' ' || min(columns::text) FROM shoal.cache
        WHERE table_name = 't' AND hits > 0 AND bytes < rows * 12";
    assert_eq!(scene.client.value(listed), "3 150000 marks {k,v,spread,s}");

    scene.both("CREATE INDEX ON t (spread)");
    scene.client.run("ANALYZE t");
    scene.check("SELECT k FROM t WHERE spread > 100000", SHARDS);
    scene.check("SELECT k FROM t WHERE spread IN (7, 700)", 0);
    scene.check("SELECT k FROM t ORDER BY spread LIMIT 3", 0);
    scene.check("SELECT max(spread) FROM t", 0);
    // Only the side that is built comes from the cache.
    scene.check("SELECT t.k FROM t JOIN few ON spread = few.v", SHARDS);
    for setting in ["cache", "native"] {
        scene.client.run(&format!("SET shoal.{setting} = off"));
        scene.check(TOTAL, 0);
        assert!(!scene.client.explain(TOTAL).contains("On the cache"));
        scene.client.run(&format!("RESET shoal.{setting}"));
    }
}

#[test]
fn a_shard_is_shared_out_among_many_cores() {
    let cluster = Cluster::start_with(1, &[("SHOAL_CORES", "8")]);
    let mut scene = Scene::empty(&cluster, "cache_cores");
    scene.client.run("SET shoal.shard_count = 1");
    scene.table("t", "SELECT k, nullif(k % 5000, 7)::bigint AS v, k % 3 * 1.0 AS n, k / 7::float8 AS f FROM generate_series(1, 100000) k");
    scene.table("u", "SELECT k * 3 AS k, nullif(k % 9, 0) AS w FROM generate_series(1, 40000) k");
    for sql in [
        "SELECT v, n, count(*), sum(k) FROM t GROUP BY 1, 2",
        "SELECT k, v FROM t ORDER BY v DESC, k LIMIT 30",
        "SELECT k, v FROM t ORDER BY v, k OFFSET 10 LIMIT 30",
        "SELECT w, count(*), sum(v) FROM t JOIN u USING (k) GROUP BY 1",
        "SELECT count(t.k), count(u.k), sum(v + w) FROM t FULL JOIN u ON t.v = u.k",
        "SELECT count(*), sum(k) FROM t WHERE NOT EXISTS (SELECT FROM u WHERE u.k = t.v AND w > 2)",
        "SELECT count(*), sum(k) FROM u WHERE EXISTS (SELECT FROM t WHERE u.k = t.v AND t.k > u.k * 50)",
        // Floats are added in the order that they are stored in.
        "SELECT sum(f)::text FROM t",
    ] {
        assert_same(&mut scene.oracle, &mut scene.client, sql, sql.contains("ORDER BY"));
        assert!(sql.contains("::text") || served(&mut scene.client, sql) > 0, "{sql}");
    }
    assert_same_error(&mut scene.oracle, &mut scene.client, "SELECT v, sum(k / (k - 99000)) FROM t GROUP BY 1");
}

#[test]
fn a_write_through_shoal_costs_only_the_shards_that_it_writes() {
    let mut scene = Scene::new(Cluster::shared(), "cache_writes");
    scene.table("other", "SELECT generate_series(1, 50) AS k");
    for (write, untouched) in [
        ("INSERT INTO t VALUES (1000, 1, 'new')", SHARDS - 1),
        ("UPDATE t SET v = -v WHERE k = 7", SHARDS - 1),
        ("DELETE FROM t WHERE k = 8", SHARDS - 1),
        ("BEGIN; DELETE FROM t; ROLLBACK", SHARDS),
        ("BEGIN; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; UPDATE t SET v = 99 WHERE k = 9; COMMIT", SHARDS - 1),
        ("INSERT INTO t SELECT k + 2000, v, s FROM t", 0),
        ("ALTER TABLE t ALTER v TYPE bigint USING v * 2", 0),
        ("ALTER TABLE t DROP s, ADD s text DEFAULT 'again'", 0),
        ("VACUUM ANALYZE t", SHARDS),
        ("TRUNCATE t", 0),
    ] {
        scene.both(write);
        scene.check(TOTAL, untouched);
        scene.check("SELECT sum(k) FROM other", SHARDS);
        scene.refill();
    }
    scene.both("BEGIN; INSERT INTO t VALUES (1, 2)");
    scene.check(TOTAL, SHARDS - 1);
    scene.check("SELECT sum(k) FROM other", SHARDS);
    scene.beside().check(TOTAL, SHARDS);
    scene.both("COMMIT");
    scene.check(TOTAL, SHARDS - 1);
}

#[test]
fn an_old_snapshot_gets_neither_newer_rows_nor_an_older_definition() {
    let mut writer = Scene::new(Cluster::shared(), "cache_snapshots");
    let mut reader = writer.beside();
    reader.both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    writer.both("UPDATE t SET v = v + 1");
    reader.check(TOTAL, SHARDS);
    writer.refill();
    for _ in 0..3 {
        reader.check(TOTAL, 0);
    }
    writer.check(TOTAL, SHARDS);

    reader.both("COMMIT; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    writer.both("ALTER TABLE t DROP v, ADD v int DEFAULT 5");
    assert_eq!(reader.client.error(TOTAL).0, "40001");
    reader.both("ROLLBACK");

    // A snapshot shows the columns as they were, while statements get them as they are.
    let mut database = writer.behind("worker-1");
    for change in ["ALTER TABLE t DROP v, ADD v int DEFAULT 6", "TRUNCATE t"] {
        writer.fill();
        reader.client.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
        let mut before = total(&mut reader.client);
        database.run(change);
        reader.assert_changed(&mut before, change);
        reader.client.run("COMMIT");
    }
}

#[test]
fn whatever_is_done_in_a_workers_own_database_shows() {
    let mut scene = Scene::new(Cluster::shared(), "cache_behind");
    let (mut database, mut before) = (scene.behind("worker-2"), total(&mut scene.client));
    database.run("CREATE ROLE cache_writer; GRANT ALL ON t TO cache_writer");
    let schema = database.value("SELECT current_schema()");
    database.run(&format!("GRANT USAGE ON SCHEMA {schema} TO cache_writer"));
    for change in [
        "INSERT INTO t VALUES (1000, 1)",
        "SET LOCAL ROLE cache_writer; UPDATE t SET v = v + 1",
        "WITH gone AS (DELETE FROM t WHERE k = 1000) SELECT",
        "MERGE INTO t USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET v = v + 1",
        "COPY t (k) FROM STDIN",
        "SET LOCAL session_replication_role = replica; UPDATE t SET v = v + 1",
        "ALTER TABLE t ALTER v TYPE int USING v + 1",
        "ALTER TABLE t DROP v, ADD v int DEFAULT 3",
        "ALTER TABLE t RENAME v TO w; ALTER TABLE t RENAME k TO v; ALTER TABLE t RENAME w TO k",
        "ALTER TABLE t DISABLE TRIGGER ALL; UPDATE t SET v = v + 1;
         ALTER TABLE t ENABLE ALWAYS TRIGGER shoal_mark, ENABLE REPLICA TRIGGER shoal_mark_replica",
        "CREATE TABLE parent (v int); ALTER TABLE t INHERIT parent; UPDATE parent SET v = v + 1;
         ALTER TABLE t NO INHERIT parent",
        "CREATE TABLE child () INHERITS (t); INSERT INTO child (k) VALUES (5)",
        "DROP TABLE child",
        "ALTER TABLE t RENAME TO old; CREATE TABLE t AS SELECT * FROM old LIMIT 50; SELECT shoal.mark_writes('t')",
        "TRUNCATE t",
    ] {
        match change.starts_with("COPY") {
            true => _ = database.copy_in(change, "1001\n"),
            false => _ = database.run(change),
        }
        scene.assert_changed(&mut before, change);
        scene.client.run("SELECT shoal.cache_table('t')");
        // Without marks on the child, any other test's commit ends the proof.
        assert!(served(&mut scene.client, TOTAL) >= SHARDS - usize::from(change.contains("INHERITS")), "{change}");
    }

    database.run("BEGIN; INSERT INTO t (k, v) VALUES (1, 1); PREPARE TRANSACTION 'cache_behind'");
    assert_eq!((served(&mut scene.client, TOTAL), total(&mut scene.client)), (SHARDS, before.clone()));
    database.run("COMMIT PREPARED 'cache_behind'");
    scene.assert_changed(&mut before, "a prepared transaction");

    // The bytes of another type would be nonsense, and a view's rows can change without a write.
    database.run("ALTER TABLE t ALTER v TYPE real");
    assert_eq!(scene.client.error("SELECT shoal.cache_table('t')").0, "55000");
    database.run("DROP TABLE t; CREATE VIEW t AS TABLE old");
    assert_eq!(scene.client.error("SELECT shoal.cache_table('t')").0, "55000");
    scene.assert_changed(&mut before, "a view");
}

#[test]
fn writers_of_a_shard_neither_wait_nor_fail_and_leave_few_marks() {
    const WRITERS: [&str; 4] = ["READ COMMITTED", "REPEATABLE READ", "REPEATABLE READ", "SERIALIZABLE"];
    const WRITES: usize = 600;
    let mut scene = Scene::new(Cluster::shared(), "cache_writers");
    let (mut idle, counted) = (scene.behind("worker-1"), "FROM shoal.marks WHERE relation = 't'::regclass");
    let before: usize = idle.value(&format!("SELECT sum(writes) {counted}")).parse().unwrap();
    idle.run("BEGIN ISOLATION LEVEL REPEATABLE READ; INSERT INTO t VALUES (0, 0)");
    scope(|threads| {
        let writers = WRITERS.map(|level| {
            let mut database = scene.behind("worker-1");
            database.run("SET lock_timeout = '10s'");
            let write = format!("BEGIN ISOLATION LEVEL {level}; INSERT INTO t VALUES (0, 1), (0, -1); COMMIT");
            threads.spawn(move || (0..WRITES).for_each(|_| _ = database.run(&write)))
        });
        while !writers.iter().all(|writer| writer.is_finished()) {
            scene.client.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT shoal.cache_table('t')");
            let cached = total(&mut scene.client);
            scene.client.run("SET LOCAL shoal.cache = off");
            assert_eq!(cached, total(&mut scene.client));
            scene.client.run("COMMIT");
        }
    });
    scene.fill();
    let mut answer = total(&mut scene.client);
    // The oldest writer is the last to commit.
    idle.run("INSERT INTO t VALUES (0, 0); COMMIT");
    scene.assert_changed(&mut answer, "a late commit");
    let writes = before + WRITERS.len() * WRITES + 1;
    assert_eq!(idle.value(&format!("SELECT sum(writes) {counted}")), writes.to_string());
    assert_eq!(idle.value(&format!("SELECT count(*) < {WRITES} * 2 {counted}")), "t");
}

#[test]
fn cache_table_checks_its_arguments_and_its_caller() {
    let mut scene = Scene::new(Cluster::shared(), "cache_calls");
    let client = &mut scene.client;
    client.run("CREATE TYPE pair AS (a int, b int); CREATE TABLE local (k int); CREATE TABLE pairs (k int, p pair)");
    client.run("SELECT create_distributed_table('pairs', 'k')");
    client.run("CREATE ROLE cache_caller; GRANT USAGE ON SCHEMA cache_calls TO cache_caller");
    client.run("GRANT SELECT (k) ON pairs TO cache_caller");
    client.run("CREATE FUNCTION warm() RETURNS void LANGUAGE sql AS $$ SELECT shoal.cache_table('t') $$");
    for (sql, code) in [
        ("SELECT shoal.cache_table('missing')", "42P01"),
        ("SELECT shoal.cache_table(NULL)", "22004"),
        ("SELECT shoal.cache_table('local')", "42809"),
        ("SELECT shoal.cache_table('t', '{k,missing}')", "42703"),
        ("SELECT shoal.cache_table('pairs', '{p}')", "0A000"),
        ("SELECT warm()", "0A000"),
        ("ALTER TABLE t ADD c int; SELECT shoal.cache_table('t')", "55000"),
        ("SET ROLE cache_caller; SELECT shoal.cache_table('t')", "42501"),
        ("SET ROLE cache_caller; SELECT shoal.cache_table('pairs')", "42501"),
        ("SET ROLE cache_caller; SELECT sum(k) FROM t", "42501"),
        ("SET shoal.cache = maybe", "22023"),
    ] {
        assert_eq!(client.error(sql).0, code, "{sql}");
    }
    client.run("PREPARE warm AS SELECT shoal.cache_table($1); EXECUTE warm('t')");
    assert_eq!(client.value("SELECT count(*) AS cache_table FROM t AS cache"), "600");
    client.run("SET ROLE cache_caller; SELECT shoal.cache_table('pairs', '{k}')");
    assert_eq!(client.column("SELECT DISTINCT table_name || columns::text FROM shoal.cache"), ["pairs{k}"]);
}

#[test]
fn what_is_scanned_again_and_again_is_filled_within_the_budget() {
    let cluster = Cluster::start_with(1, &[("SHOAL_CACHE_MB", "2")]);
    let mut scene = Scene::empty(&cluster, "cache_filling");
    let columns = "k, k * 7919 % 1000003 AS v, k * 7907 % 1000003 AS w, md5(k::text) AS s";
    for (table, call) in [("t", "create_distributed_table('t', 'k')"), ("r", "create_reference_table('r')")] {
        scene.both(&format!("CREATE TABLE {table} AS SELECT {columns} FROM generate_series(1, 150000) k"));
        scene.client.run(&format!("SELECT {call}"));
    }
    let listed = "SELECT DISTINCT table_name || columns::text FROM shoal.cache ORDER BY 1";
    let await_filling = |scene: &mut Scene, sql: &str, shards| {
        eventually("it is cached", || served(&mut scene.client, sql) == shards);
        scene.check(sql, shards);
    };
    // Neither a few rows, nor scans with writes in between, are worth it.
    for _ in 0..4 {
        scene.client.run("SELECT v FROM r LIMIT 1");
        scene.both("UPDATE t SET v = v + 1 WHERE v < 100");
        scene.client.run("SELECT sum(v) FROM t");
    }
    assert_eq!(scene.client.column(listed), [""; 0]);
    await_filling(&mut scene, "SELECT sum(v) FROM t", SHARDS);
    await_filling(&mut scene, "SELECT sum(w) FROM t", SHARDS);
    assert_eq!(scene.client.column(listed), ["t{w,v}"]);
    scene.both("DELETE FROM t WHERE v < 1000");
    await_filling(&mut scene, "SELECT sum(v - w) FROM t", SHARDS);

    await_filling(&mut scene, "SELECT sum(v), sum(w), sum(k) FROM r", 1);
    let within = "SELECT sum(bytes) <= 2 << 20 AND count(*) FILTER (WHERE table_name = 't') < 3 FROM shoal.cache";
    assert_eq!(scene.client.value(within), "t");
    let (code, message) = scene.client.error("SELECT shoal.cache_table('t')");
    assert_eq!((&*code, &*message), ("53200", "table t does not fit the 2 MB cache of worker-1"));
    scene.client.run("SELECT shoal.cache_table('t', '{v, w, k}')");
    scene.check("SELECT sum(v), sum(w), sum(k) FROM t", SHARDS);
    scene.check("SELECT max(s) FROM t", 0);
}

#[test]
fn restarts_crashes_and_moves_leave_nothing_stale() {
    let cluster = Cluster::start(SHARDS);
    let mut scene = Scene::new(&cluster, "cache_faults");
    let mut before = total(&mut scene.client);
    let await_database = |scene: &mut Scene| {
        eventually("the database is back", || Client::try_connect(&cluster.database_url("worker-1")).is_ok());
        eventually("the worker is back", || scene.client.query("SELECT shoal.cache_table('t', '{}')").is_ok());
    };

    // A crash empties an unlogged table without any transaction, and the server keeps its time of starting.
    let mut database = scene.behind("worker-1");
    database.run("ALTER TABLE t SET UNLOGGED");
    database.run("CHECKPOINT");
    scene.fill();
    kill(Pid::from_raw(database.value("SELECT pg_backend_pid()").parse().unwrap()), Signal::SIGKILL).unwrap();
    eventually("its rows are gone", || {
        scene.client.query(TOTAL).is_ok_and(|answer| answer.rows[0][0].as_deref() != Some("600"))
    });
    await_database(&mut scene);
    scene.assert_changed(&mut before, "a crash");

    // A prepared transaction commits after a restart, and after the shard was cached again.
    let mut database = scene.behind("worker-1");
    database.run("ALTER TABLE t SET LOGGED");
    database.run("BEGIN; INSERT INTO t VALUES (1, 1); PREPARE TRANSACTION 'later'");
    let server = cluster.status("worker-1").postgres_pid.unwrap();
    kill(server, Signal::SIGQUIT).unwrap();
    eventually("it is restarted", || cluster.status("worker-1").postgres_pid.is_some_and(|pid| pid != server));
    await_database(&mut scene);
    scene.fill();
    scene.behind("worker-1").run("COMMIT PREPARED 'later'");
    scene.assert_changed(&mut before, "a prepared transaction");

    // A shard leaves a worker, changes, and comes back under its old name.
    scene.fill();
    scene.client.run("SELECT shoal.drain('worker-2')");
    assert_eq!(total(&mut scene.client), before);
    scene.client.run("UPDATE t SET v = v + 1");
    scene.client.run("SELECT shoal.set_capacity('worker-2', 1000)");
    scene.client.run("SELECT shoal.rebalance()");
    scene.assert_changed(&mut before, "a move");
    scene.fill();
    scene.client.run("UPDATE t SET v = v + 1");
    scene.assert_changed(&mut before, "a write after a move");
}

#[test]
fn a_replica_that_takes_over_goes_by_the_querys_snapshot() {
    let totals = "SELECT kind, count(*), sum(amount) FROM sales GROUP BY 1";
    let Replicated { cluster, mut client, mut oracle } = Replicated::start("cache_replicas", 3, 2, &[]);
    let mut reader = cluster.connect();
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    client.run("UPDATE sales SET amount = 0");
    client.run("SELECT shoal.cache_table('sales')");
    assert_eq!(client.value("SELECT count(*) FROM shoal.cache"), "6");
    cluster.command(["kill", "worker-1"]);
    assert_same(&mut oracle, &mut reader, totals, false);
    oracle.run("UPDATE sales SET amount = 0");
    assert_same(&mut oracle, &mut client, totals, false);
    assert_eq!(served(&mut client, totals), 3);
}
