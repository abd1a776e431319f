//! The user's types, functions and settings reach the workers, and stay right when they change.

use crate::harness::{Cluster, Twin};

#[test]
fn an_enum_grows_and_is_replaced() {
    // Another session's query would give the workers the committed types back.
    let cluster = Cluster::start(2);
    let mut twin = Twin::on(&cluster, "enums");
    twin.script(
        "+ SET shoal.gather_fallback = off
         CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TYPE moods AS (m mood)
         CREATE TABLE t (k int, m mood, ms moods); INSERT INTO t VALUES (1, 'sad', '(glad)'), (2, 'glad', '(sad)')
         + SELECT create_distributed_table('t', 'k')
         BEGIN; ALTER TYPE mood ADD VALUE 'calm'; SELECT count(*) FROM t; ROLLBACK
         SELECT k FROM t WHERE m > 'sad'
         ALTER TYPE mood ADD VALUE 'calm' BEFORE 'glad'",
    );
    twin.copy("COPY t FROM STDIN", "3\tcalm\t(calm)\n");
    let replace = "DROP TABLE t; DROP TYPE moods, mood; CREATE TYPE mood AS ENUM ('glad', 'sad')
         CREATE TYPE moods AS (m mood); CREATE TABLE t (k int, m mood, ms moods)
         INSERT INTO t VALUES (1, 'sad', '(glad)'), (2, 'glad', '(sad)')
         + SELECT create_distributed_table('t', 'k')";
    let read = "SELECT * FROM t ORDER BY m \n SELECT k FROM t WHERE m < 'sad' OR (ms).m > 'glad'";
    twin.script(&format!(
        "{read} \n - ALTER TYPE mood RENAME VALUE 'sad' TO 'blue' \n - DROP TYPE mood CASCADE
         - ALTER TYPE moods ADD ATTRIBUTE x int
         BEGIN \n {replace} \n {read} \n ROLLBACK \n {read}
         BEGIN \n {replace} \n COMMIT \n {read}"
    ));
}

#[test]
fn a_function_is_replaced() {
    let define = |name: &str, body: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION {name} RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN {body}; END'"
        )
    };
    let read = "SELECT sum(outer_one(k)) FROM t";
    let steps = [
        &define("inner_one(x bigint)", "x + 1"),
        &define("outer_one(x int)", "inner_one(x)"),
        read,
        &define("inner_one(x bigint)", "x + 2"),
        read,
        "BEGIN",
        &define("inner_one(x bigint)", "x + 3"),
        read,
        "ROLLBACK",
        read,
        &define("inner_one(x int)", "x + 4"),
        "DROP FUNCTION outer_one",
        &define("outer_one(x int)", "inner_one(x)"),
        read,
        "DROP FUNCTION inner_one(int)",
        read,
    ];
    let mut twin = Twin::new("functions").with_table(10);
    twin.script(&steps.join("\n"));
    let plan = twin.only_cluster(&format!("EXPLAIN {read}")).concat();
    assert!(plan.contains("outer_one") && !plan.contains("fallback"), "{plan}");
    twin.run(&format!("BEGIN; {}", define("inner_one(x bigint)", "x + 5")));
    let plan = twin.only_cluster(&format!("EXPLAIN {read}")).concat();
    assert!(plan.contains("has replaced a function"), "{plan}");
}

#[test]
fn extensions_collations_and_ranges_reach_the_workers() {
    Twin::new("extensions").script(
        "+ SET shoal.gather_fallback = off
         CREATE EXTENSION ltree; CREATE COLLATION numbers (provider = icu, locale = 'und-u-kn')
         CREATE TYPE span AS RANGE (subtype = float8)
         CREATE TABLE t (k int, path ltree, name text COLLATE numbers, s span)
         INSERT INTO t VALUES (1, 'a.b', 'x10', '[1,2)'), (2, 'a.c', 'x9', '[2,3)'), (3, 'b', 'x100', 'empty')
         + SELECT create_distributed_table('t', 'k')
         CREATE INDEX ON t USING gist (path)
         SELECT * FROM t WHERE path <@ 'a' ORDER BY name
         SELECT path || 'd'::text, path OPERATOR(pg_catalog.||) 'd'::text, name || k FROM t
         SELECT k, nlevel(path) FROM t WHERE s @> 2.5::float8 OR name > 'x11'",
    );
}

#[test]
fn values_that_travel_as_text_survive_lossy_styles() {
    Twin::new("lossy").script(
        "CREATE TYPE reading AS (f float8, at timestamptz)
         CREATE TABLE t (k int, r reading, p point)
         INSERT INTO t SELECT k, (k / 7.0, '2020-01-02 03:04+00')::reading, point(k / 7.0, 0) FROM generate_series(1, 9) k
         + SELECT create_distributed_table('t', 'k')
         SET TimeZone = 'Asia/Kolkata'; SET DateStyle = 'SQL, DMY'; SET extra_float_digits = -12
         SELECT k, r, lag(r) OVER (ORDER BY k) = ((k - 1) / 7.0, '2020-01-02 03:04+00')::reading FROM t ORDER BY k
         SELECT k, (SELECT count(*) FROM t u WHERE (u.p <-> t.p) = 0) FROM t ORDER BY k",
    );
}

#[test]
fn settings_reach_every_shard() {
    let mut twin = Twin::new("settings");
    twin.script(
        "CREATE TABLE t (k date, at timestamptz, i interval, f float8, b bytea)
         + SELECT create_distributed_table('t', 'k')
         SET TimeZone = 'Asia/Kolkata'; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard
         SET extra_float_digits = -3; SET bytea_output = escape",
    );
    twin.copy("COPY t FROM STDIN", "02/01/2020\t02/01/2020 01:00\t-1 2:00\t0.1234567890123456\t\\\\x00\n");
    twin.script(
        "SELECT *, at::text, at::date, i::text, f::text, b::text FROM t WHERE k = '02/01/2020'
         SELECT t FROM t
         BEGIN; SET LOCAL TimeZone = 'America/Lima'; SELECT at, extract(hour FROM at) FROM t; COMMIT
         SET standard_conforming_strings = off; SET escape_string_warning = off
         SELECT 'a\\';b', k FROM t
         RESET DateStyle; RESET IntervalStyle; RESET extra_float_digits; RESET TimeZone
         SELECT *, at::text, now() = transaction_timestamp() FROM t",
    );
}

#[test]
fn an_inlined_functions_result_is_as_it_is_declared() {
    Twin::new("results").with_table(4).script(
        "CREATE TYPE report AS (total numeric(6, 2), word varchar(3)); CREATE TYPE icu AS (word text COLLATE \"en-x-icu\")
         CREATE FUNCTION reports(text) RETURNS SETOF report LANGUAGE sql STABLE AS 'SELECT k / 3.0, $1 FROM t'
         CREATE FUNCTION thirds() RETURNS SETOF record LANGUAGE sql STABLE AS 'SELECT k / 3.0 FROM t'
         CREATE FUNCTION letter(int) RETURNS text IMMUTABLE RETURN (ARRAY['a', 'B', 'c', 'D'])[$1] COLLATE \"en-x-icu\"
         CREATE FUNCTION fresh(int) RETURNS SETOF uuid LANGUAGE sql AS 'SELECT gen_random_uuid()'
         SELECT * FROM reports('ab    '), thirds() x(n numeric(4, 1))
         ! SELECT * FROM reports('long')
         SELECT k FROM t ORDER BY letter(k), k
         SELECT k FROM t, unnest(ARRAY[ROW(letter(k))::icu]) x ORDER BY word, k
         SELECT x FROM t, unnest(ARRAY[ROW(k, 'a')::report]) x
         SELECT count(DISTINCT id) FROM t, fresh(k) id",
    );
}

#[test]
fn what_the_workers_lack_is_computed_in_the_catalog() {
    Twin::new("lacking").with_table(4).script(
        "CREATE DOMAIN large AS int CHECK (VALUE > 2); CREATE TYPE holder AS (n large)
         CREATE FUNCTION enlarged(int) RETURNS large LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1; END'
         ! SELECT enlarged(k) FROM t
         ! SELECT ('{' || k || '}')::large[] FROM t
         ! SELECT n FROM t, jsonb_to_record(jsonb_build_object('n', k)) x(n large)
         ! SELECT jsonb_populate_record(NULL::holder, jsonb_build_object('n', k)) FROM t
         CREATE FUNCTION whose(int, who text DEFAULT current_setting('app.who', true)) RETURNS text LANGUAGE plpgsql \
           STABLE AS 'BEGIN RETURN who; END'
         SET app.who = 'me'; SELECT whose(k) FROM t
         CREATE TEXT SEARCH CONFIGURATION plain (COPY = english); SET default_text_search_config = 'lacking.plain'
         SELECT count(*) FROM t
         SELECT to_tsvector('running ' || k) FROM t
         - ALTER TEXT SEARCH CONFIGURATION english DROP MAPPING FOR asciiword
         CREATE TABLE keyed (id int PRIMARY KEY, x int); INSERT INTO keyed VALUES (1, 10)
         + SELECT create_distributed_table('keyed', 'id')
         SELECT id::oid::regclass, x, GROUPING(x) FROM keyed GROUP BY id, ROLLUP (x)
         SELECT id::oid::regclass, keyed FROM keyed GROUP BY id",
    );
}

#[test]
fn no_overload_takes_the_place_of_a_call_that_the_planner_adds() {
    let cluster = Cluster::start(1);
    Twin::on(&cluster, "added_calls").with_table(4).script(
        "CREATE AGGREGATE array_agg(int) (sfunc = int4pl, stype = int)
         CREATE FUNCTION nothing(float8[], float8[]) RETURNS float8[] IMMUTABLE RETURN '{}'::float8[]
         CREATE AGGREGATE max(float8[]) (sfunc = nothing, stype = float8[])
         CREATE FUNCTION never(int[], int[]) RETURNS bool IMMUTABLE RETURN false
         CREATE OPERATOR = (function = never, leftarg = int[], rightarg = int[])
         + SET shoal.native = off; SET shoal.gather_fallback = off
         SELECT k, (SELECT u.k FROM t u WHERE u.k = t.k + 1), (SELECT ARRAY[u.k::float8] FROM t u WHERE u.k = t.k + 1) FROM t
         SELECT k, ARRAY(SELECT u.k FROM t u WHERE u.k < t.k ORDER BY 1), ARRAY(SELECT k FROM t ORDER BY 1) FROM t
         SELECT t.k, u.k FROM t JOIN t u ON t.k + 1 IS NOT DISTINCT FROM u.k * 2
         SELECT array_agg(k) FROM t",
    );
}

#[test]
fn a_definition_that_needs_what_the_workers_lack_says_so() {
    let cluster = Cluster::start(1);
    let mut twin = Twin::on(&cluster, "unshipped").with_table(4);
    twin.run(
        "CREATE TYPE brings_its_schema AS ENUM (); CREATE TEXT SEARCH CONFIGURATION mine (copy = english);
         CREATE SCHEMA wording; CREATE TEXT SEARCH CONFIGURATION wording.mine (copy = english);
         CREATE OPERATOR >>> (function = int4gt, leftarg = int, rightarg = int);
         CREATE TABLE texts (k int, body text, words tsvector GENERATED ALWAYS AS (to_tsvector('mine', body)) STORED)",
    );
    let mut client = cluster.connect();
    client.run("SET search_path = unshipped");
    for (sql, object) in [
        ("SELECT create_distributed_table('texts', 'k')", "mine"),
        ("CREATE INDEX ON t USING gin (to_tsvector('wording.mine', v))", "wording"),
        ("ALTER TABLE t ADD CHECK (k >>> 0)", ">>>"),
    ] {
        let (code, message) = client.error(sql);
        assert!(code == "0A000" && message.contains("on a worker") && message.contains(object), "{code} {message}");
    }
    twin.run("CREATE FUNCTION broken() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN nowhere(current_user); END'");
    assert_eq!(client.error("ALTER TABLE t ADD filled int DEFAULT broken()").0, "42883");
    twin.script("INSERT INTO t (k) VALUES (-1) \n INSERT INTO texts VALUES (1, 'cats') RETURNING * \n TABLE t");
}

#[test]
fn a_superusers_overloads_operators_and_casts_count_where_postgres_uses_them() {
    // Casts and operators concern a whole database.
    let cluster = Cluster::start(1);
    Twin::on(&cluster, "overloads").with_table(4).script(
        "CREATE TYPE grade AS ENUM ('ok'); CREATE VIEW sized AS SELECT k, cardinality(ARRAY[k]) FROM t
         CREATE FUNCTION cardinality(int[]) RETURNS int IMMUTABLE RETURN 99
         CREATE FUNCTION never(int[], int[]) RETURNS bool IMMUTABLE RETURN false
         CREATE OPERATOR @> (function = never, leftarg = int[], rightarg = int[])
         CREATE FUNCTION holds(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN ARRAY[$1] @> ARRAY[$1]; END'
         CREATE FUNCTION as_json(grade) RETURNS json IMMUTABLE RETURN '7'::json; CREATE CAST (grade AS json) WITH FUNCTION as_json
         TABLE sized
         SELECT * FROM sized WHERE k::oid::regclass IS NOT NULL
         SELECT pg_catalog.cardinality(ARRAY[k]), cardinality(ARRAY[k]), ARRAY[k] OPERATOR(pg_catalog.@>) ARRAY[k] FROM t
         UPDATE t SET k = k + 10 * pg_catalog.cardinality(ARRAY[k]) RETURNING k
         SELECT holds(k) FROM t
         CREATE FUNCTION differs(grade, grade) RETURNS bool IMMUTABLE RETURN false
         CREATE OPERATOR = (function = differs, leftarg = grade, rightarg = grade)
         CREATE FUNCTION passes(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RETURN 'ok'::grade = 'ok'; END$$
         CREATE FUNCTION is_one(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 = 1; END'
         SELECT passes(k) FROM t
         SET shoal.gather_fallback = off; SELECT is_one(k) FROM t; RESET shoal.gather_fallback
         SELECT to_json(CASE WHEN k > 0 THEN 'ok' END::grade)::text FROM t",
    );
}

#[test]
fn a_write_checks_a_rows_fields_and_finds_merged_columns_and_ctes() {
    Twin::new("fielded").with_table(3).script(
        "CREATE TYPE short AS (s varchar(3), c char(2)); CREATE TABLE w (k int, s text, p short); CREATE TABLE here (n int)
         INSERT INTO w VALUES (1, 'too long'), (2, 'ok    ')
         + SELECT create_distributed_table('w', 'k')
         ! UPDATE w SET p = ROW(s, 'a')
         UPDATE w SET p = ROW(s, 'a') WHERE k = 2 RETURNING p
         UPDATE w SET p = ROW(s, s)::short RETURNING p
         UPDATE w SET s = g FROM (SELECT k g FROM t) a FULL JOIN (VALUES (9)) b(g) USING (g) WHERE g = k + 8 RETURNING g, s
         WITH q AS (SELECT 5 z) INSERT INTO here SELECT k FROM t RETURNING (SELECT z FROM q)
         - UPDATE w SET s = 'x' FROM (VALUES (1)) v(n) WHERE n = k RETURNING v",
    );
}
