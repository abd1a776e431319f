//! The user's types, functions and settings reach the workers, and stay right when they change.

use crate::harness::Twin;

#[test]
fn an_enum_grows_and_is_replaced() {
    let mut twin = Twin::new("enums");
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
