//! Each form of `INSERT`, `UPDATE` and `DELETE`, on each kind of table.

use super::assert_copies_alike;
use crate::harness::wire::Messages;
use crate::harness::{Cluster, Twin};

const TABLES: &str = "
    CREATE TABLE t (k int, v text DEFAULT 'none', n numeric(8, 2), a int[], serial serial)
    INSERT INTO t (k, v, n) SELECT i, 'v' || i % 7, nullif(i % 5, 0) * 1.25 FROM generate_series(1, 60) i
    CREATE TABLE u AS SELECT i AS id, i * 3 % 50 AS k, 'u' || i AS name FROM generate_series(1, 40) i
    CREATE TABLE here AS SELECT i AS k, i * 100 AS bonus FROM generate_series(1, 9) i
    + SET shoal.gather_fallback = off; SELECT create_distributed_table('u', 'id')";

/// None depends on the order in which rows are visited.
const WRITES: &str = r#"
    INSERT INTO t VALUES (100, 'it''s "a, (b)" \', 1.005, '{1,NULL}'), (101, DEFAULT, NULL, NULL), (102, '', -0, '{}')
    INSERT INTO t (n, k) VALUES (3, 103), (2, 104), (1, 105) RETURNING *, k * 2 AS twice, t /* ORDER BY */
    INSERT INTO t (k, a[2]) VALUES (106, 5) RETURNING a
    INSERT INTO t (k, v) VALUES (107, (SELECT max(name) FROM u)), (108, DEFAULT)
    INSERT INTO t (k, v) SELECT id + 200, name FROM u WHERE id < 9 ORDER BY id
    INSERT INTO t (k, v, n, a, serial) SELECT k + 1000, v, n, a, serial FROM t WHERE k < 20
    INSERT INTO t (k, n, v, a) SELECT 300 + k, '7.125', NULL, '{3}' FROM u WHERE id = 4 RETURNING k, n, v, a
    INSERT INTO t (k) SELECT generate_series(400, 420)
    WITH few AS (SELECT id FROM u ORDER BY id LIMIT 3) INSERT INTO t (k) SELECT id + 500 FROM few ORDER BY id RETURNING k
    INSERT INTO t (k) SELECT k FROM u WHERE false RETURNING k
    ! INSERT INTO t (k, n) VALUES (600, 1), (601, 1e9)
    ! INSERT INTO t (k, serial) VALUES (602, NULL)
    ! INSERT INTO t (k, serial) SELECT 700 + id, 1 / (id - 30) FROM u
    ! INSERT INTO t (missing) VALUES (1)
    UPDATE t SET v = v || '!', n = n * 2 WHERE k = 7
    UPDATE t SET v = v || '!', n = n * 2 WHERE k = 8
    UPDATE t SET n = coalesce(n, 0) + 0.004 WHERE v = 'v3' RETURNING k, n
    UPDATE ONLY t AS x SET a[2] = x.k, (v, n) = ('pair', 9) WHERE x.k BETWEEN 10 AND 14 RETURNING x.*
    UPDATE t SET v = DEFAULT WHERE k IN (15, 16, 9999)
    UPDATE t SET v = current_user || (now() > '2000-01-01') WHERE k = 17
    UPDATE t SET serial = nextval('t_serial_seq') WHERE k = 18 RETURNING serial
    UPDATE t SET v = 'never' WHERE k = NULL RETURNING v
    UPDATE t SET v = u.name FROM u WHERE u.id = t.k + 1 AND u.id % 4 = 0 RETURNING t.k, u.id, t.v || u.name
    UPDATE t SET n = 77 FROM u WHERE u.k % 5 = t.k
    UPDATE t SET n = bonus + t.k FROM here h JOIN u ON u.id = h.k WHERE h.k = t.k RETURNING h.*, t.n
    UPDATE t SET n = (SELECT sum(id) FROM u WHERE u.k < t.k) WHERE k % 9 = 0 AND k < 100
    UPDATE t SET (v, n) = (SELECT name, id FROM u WHERE id = t.k) WHERE k BETWEEN 38 AND 43
    UPDATE t SET n = n - (SELECT avg(n) FROM t) WHERE k > (SELECT min(k) + 50 FROM t) AND k < 60
    WITH low AS (SELECT min(id) AS id FROM u) UPDATE t SET a = ARRAY[low.id] FROM low WHERE k = low.id
    UPDATE t SET k = k + 5000 WHERE k % 4 = 1 RETURNING k, v
    UPDATE t SET k = 2000 + u.id, v = u.name FROM u WHERE t.k = u.id AND u.id > 30
    ! UPDATE t SET n = 1 / (k - 22)
    ! UPDATE t SET n = 1e9 FROM u WHERE u.id = t.k
    ! UPDATE t SET serial = NULL WHERE k > 20
    ! UPDATE t SET v = (SELECT name FROM u) WHERE k = 2
    DELETE FROM t WHERE k = 2 RETURNING *
    DELETE FROM t WHERE v = 'v6' OR k > 5400
    DELETE FROM t USING u WHERE u.k = t.k AND u.id < 6 RETURNING t.k, u.name
    DELETE FROM t WHERE k IN (SELECT id FROM u WHERE name LIKE 'u2%') AND NOT EXISTS (SELECT FROM here WHERE here.k = t.k)
    DELETE FROM t WHERE k IN (SELECT k FROM t order by k DESC LIMIT 2) RETURNING k, (SELECT count(*) FROM here)
    WITH gone AS (DELETE FROM t WHERE k > 410 AND k < 420 RETURNING k, v), kept(key) AS (INSERT INTO u SELECT k, k FROM gone RETURNING id) TABLE kept
    WITH one AS (SELECT min(k) AS k FROM t), noted AS (INSERT INTO here SELECT k FROM one) UPDATE t SET v = 'first' FROM one WHERE t.k = one.k
    WITH made AS (INSERT INTO t (k) VALUES (800) RETURNING serial) INSERT INTO t (k, n) SELECT 801, serial FROM made RETURNING n
    INSERT INTO here SELECT k, serial FROM t WHERE k < 12 RETURNING *
    CREATE TABLE made AS SELECT t.k, t.n, u.name FROM t JOIN u USING (k)
    CREATE TABLE IF NOT EXISTS made AS TABLE t
    SELECT v, count(*) INTO TEMP counted FROM t GROUP BY v
    TABLE made; TABLE counted; TABLE here"#;

fn check_writes(schema: &str, placing: &str, in_transaction: bool) {
    let mut twin = Twin::new(schema);
    twin.script(TABLES);
    twin.script(placing);
    twin.script(if in_transaction { "BEGIN" } else { "" });
    for line in WRITES.lines().map(str::trim).filter(|line| !line.is_empty()) {
        match line.starts_with('!') && in_transaction {
            true => twin.script(&format!("SAVEPOINT s \n {line} \n ROLLBACK TO s")),
            false => twin.script(line),
        }
        twin.run(&format!(
            "TABLE t /* after {} */",
            line.replace("ORDER BY", "order by").replace("/*", "").replace("*/", "")
        ));
    }
    twin.script(if in_transaction { "COMMIT \n TABLE t" } else { "" });
    assert_copies_alike(Cluster::shared(), schema);
    twin.script("DELETE FROM t \n TABLE t");
}

#[test]
fn on_a_hashed_table_with_a_key_and_replicas() {
    let placing =
        "ALTER TABLE t ADD PRIMARY KEY (k) \n + SET shoal.replicas = 2; SELECT create_distributed_table('t', 'k')";
    check_writes("written_hashed", placing, false);
}

#[test]
fn on_a_round_robin_table_in_one_transaction() {
    let placing = "+ SET shoal.replicas = 2; SELECT create_distributed_table('t', NULL, 'round_robin')";
    check_writes("written_in_turns", placing, true);
}

#[test]
fn on_a_reference_table() {
    check_writes("written_copies", "CREATE INDEX ON t (v) \n + SELECT create_reference_table('t')", false);
}

#[test]
fn equal_rows_are_each_changed_once() {
    Twin::new("equal_rows").script(
        "CREATE TABLE t AS SELECT i % 3 AS k, 'x' AS v, NULL::int AS id FROM generate_series(1, 30) i; CREATE SEQUENCE s
         CREATE TABLE u AS SELECT i % 2 AS k FROM generate_series(1, 6) i
         + SET shoal.replicas = 3; SELECT create_distributed_table('t', NULL, 'round_robin'), create_distributed_table('u', 'k')
         UPDATE t SET v = v || 'y' FROM u WHERE u.k = t.k
         UPDATE t SET v = v || 'z' WHERE k = 2
         UPDATE u SET k = NULL WHERE k = 0
         UPDATE t SET id = nextval('s')
         SELECT k, v, count(*), count(DISTINCT id) FROM t GROUP BY 1, 2
         SELECT k, count(*) FROM u WHERE k IS NULL GROUP BY 1
         + UPDATE t SET id = random() * 1e9; DELETE FROM u WHERE random() < 0.5",
    );
    assert_copies_alike(Cluster::shared(), "equal_rows");
}

#[test]
fn conflicts_identities_domains_and_generated_columns() {
    Twin::new("upserts").script(
        "CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE pair AS (a int, b text); CREATE TYPE mood AS ENUM ('sad', 'glad')
         CREATE TABLE t (k text PRIMARY KEY, id int GENERATED ALWAYS AS IDENTITY, n positive DEFAULT 1 CHECK (n < 100), p pair, m mood, \
           twice int GENERATED ALWAYS AS (n * 2) STORED, short varchar(2), at timestamptz, f float8)
         + SET shoal.replicas = 2; SELECT create_distributed_table('t', 'k')
         INSERT INTO t (k) VALUES ('e'), ('d'), ('c'), ('b'), ('a'), (''), ('\"(,)') RETURNING k, id, twice /* ORDER BY */
         INSERT INTO t (k, n) VALUES ('f', 2), ('a', 3), ('g', 4) ON CONFLICT DO NOTHING RETURNING k, id /* ORDER BY */
         INSERT INTO t AS old (k, n) VALUES ('b', 5), ('h', 6), ('c', 7) ON CONFLICT (k) DO UPDATE \
           SET n = old.n + excluded.n, k = excluded.k WHERE excluded.n < 7 RETURNING * /* ORDER BY */
         INSERT INTO t (k, n) SELECT k, n + 1 FROM t ORDER BY k ON CONFLICT ON CONSTRAINT t_pkey DO UPDATE SET n = excluded.n
         INSERT INTO t (k, id) OVERRIDING SYSTEM VALUE VALUES ('i', 900)
         INSERT INTO t (k, id) OVERRIDING USER VALUE SELECT 'j', 901 RETURNING id
         INSERT INTO t (k, p, m, short) VALUES ('k', ROW(1, 'a b'), 'glad', 'ab   ')
         UPDATE t SET p.b = k, m = 'sad' WHERE n > 4 RETURNING p, m
         UPDATE t SET p = ROW(n, k), id = DEFAULT, n = DEFAULT WHERE k = 'g' RETURNING *
         UPDATE t SET k = k || k, n = n + 1 WHERE k < 'd' RETURNING k, twice
         SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kolkata'; SET extra_float_digits = -5
         INSERT INTO t (k, at, f) VALUES ('l', '03/04/2020 10:00', 1 / 3.0) RETURNING at, f
         UPDATE t SET at = at + '1 day', f = f * 2 WHERE at = '03/04/2020 10:00' RETURNING at, f
         UPDATE t SET k = 'm' WHERE k = 'l'
         RESET DateStyle; RESET TimeZone; RESET extra_float_digits
         ! INSERT INTO t (k) VALUES ('z'), ('e')
         ! INSERT INTO t (k, id) VALUES ('z', 1)
         ! INSERT INTO t (k, short) VALUES ('z', 'abc')
         ! INSERT INTO t (k, n) VALUES ('z', 0)
         ! INSERT INTO t (k) VALUES ('e'), ('e') ON CONFLICT (k) DO UPDATE SET n = 2
         ! INSERT INTO t (k) VALUES ('e') ON CONFLICT (k) DO UPDATE SET n = t.n - 50
         ! INSERT INTO t (k) VALUES ('e') ON CONFLICT (n) DO NOTHING
         ! UPDATE t SET n = n - 2
         ! UPDATE t SET n = n + 99
         ! UPDATE t SET short = k || 'abc'
         ! UPDATE t SET k = 'e' WHERE k = 'f'
         ! UPDATE t SET twice = 1
         INSERT INTO t (k) VALUES ('y'), ('e'), ('x') ON CONFLICT (k) DO UPDATE SET k = 'e' RETURNING k, xmax = 0, t.xmax = 0 /* ORDER BY */
         - INSERT INTO t (k) SELECT k FROM t ON CONFLICT (k) DO UPDATE SET k = t.k || 'other'
         TABLE t",
    );
    assert_copies_alike(Cluster::shared(), "upserts");
}

#[test]
fn parameters_privileges_and_repeated_statements() {
    let mut twin = Twin::new("written_again").with_table(20);
    for key in [1, 2, 3, 3_000_000_000_i64, 4] {
        twin.run(&format!("UPDATE t SET n = n + {}, v = 'it''s {key}' WHERE k = {key} RETURNING *", key % 10));
        twin.run(&format!("SELECT *, 1 + 1 FROM t WHERE k = {key} AND v = 'it''s {key}'"));
    }
    twin.script(
        "PREPARE put(int, text) AS INSERT INTO t VALUES ($1, $2) RETURNING k + $1; EXECUTE put(50, 'a'); EXECUTE put(51, NULL)
         PREPARE shift(int) AS UPDATE t SET k = k + $1 WHERE k >= 50 RETURNING $1, k; EXECUTE shift(7)
         CREATE ROLE written_again; GRANT USAGE ON SCHEMA written_again TO written_again; GRANT SELECT ON t TO written_again
         SET ROLE written_again
         SELECT v FROM t WHERE k = 1 \n SELECT v FROM t WHERE k = 2 \n SELECT v FROM t WHERE k = 3
         ! INSERT INTO t VALUES (1)
         ! UPDATE t SET v = 'x' WHERE k = 1
         ! DELETE FROM t
         RESET ROLE; REVOKE SELECT ON t FROM written_again; GRANT INSERT, UPDATE (k) ON t TO written_again; SET ROLE written_again
         ! SELECT v FROM t WHERE k = 4
         ! INSERT INTO t VALUES (1) RETURNING v
         INSERT INTO t VALUES (1)
         UPDATE t SET k = 5
         RESET ROLE; TABLE t
         ! BEGIN READ ONLY; INSERT INTO t VALUES (1)
         ROLLBACK",
    );
    let insert = |key: &str| Messages::new().query(format!("INSERT INTO t VALUES ({key}); SELECT count(*) FROM t"));
    twin.exchange("a failed message keeps none of its writes", insert("70); SELECT (1 / 0"));
    twin.exchange("the next one does", insert("71"));
    let plan = twin.only_cluster("EXPLAIN SELECT v FROM t WHERE k = 5").join("\n");
    assert!(plan.starts_with("'Routed straight to worker-"), "{plan}");
    let plan = twin.only_cluster("EXPLAIN DELETE FROM t WHERE k = 5").join("\n");
    assert!(plan.starts_with("'Pushdown to 1 of 6 shards: DELETE"), "{plan}");
    twin.run("TABLE t");
}

#[test]
fn a_write_keeps_the_sessions_state_and_the_meaning_of_its_text() {
    let mut twin = Twin::new("written_exactly");
    twin.script(
        r#"CREATE TABLE t (k int, id serial, spelled text COLLATE "und-x-icu", at timestamptz, PRIMARY KEY (k, id))
         CREATE TABLE u AS SELECT generate_series(1, 3) AS k, ''::text AS v
         + SET shoal.replicas = 2; SELECT create_distributed_table('t', 'k'), create_distributed_table('u', 'k')
         INSERT INTO t (k, spelled) VALUES (1, 'a'), (2, 'B'), (1, 'a') ON CONFLICT (k, id) DO UPDATE SET at = NULL RETURNING id /* ORDER BY */
         SELECT lastval()
         INSERT INTO t VALUES (1, 1), (2, 7), (1, 8), (2, 2), (3, 9), (1, 3), (2, 10) ON CONFLICT DO NOTHING RETURNING id /* ORDER BY */
         UPDATE u SET v = t.spelled < 'B' FROM t WHERE t.k = u.k AND id < 3 RETURNING v
         WITH a AS (UPDATE t SET at = NULL RETURNING spelled), unused AS (SELECT 1 / 0) SELECT * FROM a ORDER BY 1
         INSERT INTO t (k, spelled) SELECT k, 'NULL::unknown' || k FROM u RETURNING spelled
         UPDATE t SET k = 1, spelled = 'saved' WHERE k = 1 RETURNING id > 0
         SELECT k FROM u WHERE k = 1 FETCH FIRST +1 ROWS ONLY
         BEGIN READ ONLY \n ! DELETE FROM u WHERE k = 3 \n ROLLBACK \n ! BEGIN READ ONLY; UPDATE t SET at = NULL \n ROLLBACK
         - UPDATE t SET (id, spelled) = (SELECT r, r::text FROM (SELECT (random() * 1e9)::int AS r) x)
         TRUNCATE u; SELECT lastval()"#.replace("\\n", "\n").as_str(),
    );
    twin.copy("COPY t FROM STDIN", "1\t100\tnow\tnow\n2\t101\tnow\tNOW\n3\t102\tnow\tnow\n");
    twin.run("SELECT count(DISTINCT at), min(spelled) FROM t WHERE id >= 100");
    assert_copies_alike(Cluster::shared(), "written_exactly");
    let plan = twin.only_cluster("EXPLAIN UPDATE t SET k = 1 WHERE k = 1").join("\n");
    assert!(plan.starts_with("'Pushdown to 1 of 6 shards"), "{plan}");
}

#[test]
fn columns_that_are_assigned_together_come_from_one_row() {
    Twin::new("one_row").with_table(30).script(
        "CREATE TABLE u AS SELECT k, 0 AS a, 0 AS b FROM t WHERE k < 10 \n + SELECT create_distributed_table('u', 'k')
         UPDATE u SET (a, b) = (SELECT k, k FROM t LIMIT 1) RETURNING a = b
         UPDATE u SET (a, b) = (SELECT k, k FROM t WHERE t.k > u.k ORDER BY v LIMIT 1) RETURNING a = b
         UPDATE u SET (a, b) = (SELECT k, n FROM t WHERE t.k = u.k * 5) RETURNING *
         UPDATE u SET (a, b) = (SELECT count(*), sum(k) FROM t WHERE t.k % 7 = u.k) FROM t o WHERE o.k = u.k + 1 RETURNING u.*
         UPDATE u SET (a, b) = (SELECT 6 / (u.k - 3), 1) WHERE k <> 3 RETURNING *
         UPDATE u SET (a, b) = (SELECT 10 / (u.k - 1), n FROM t WHERE t.k = u.k) WHERE k IN (SELECT k FROM t WHERE v = 'v2')
         ! UPDATE u SET (a, b) = (SELECT k, k FROM t WHERE t.k < u.k)
         ! UPDATE u SET (a, b) = (SELECT k, k FROM t WHERE t.k < u.k LIMIT 5)
         UPDATE u SET (a, b) = (SELECT k, k FROM t WHERE t.k < u.k) WHERE k < 3
         TABLE u",
    );
}

#[test]
fn a_volatile_function_sees_what_its_statement_has_written_or_is_refused() {
    Twin::new("watchers").with_table(4).script(
        "CREATE TABLE here (k int, seen bigint); CREATE VIEW w AS TABLE t
         CREATE FUNCTION next_n() RETURNS numeric LANGUAGE sql AS 'SELECT max(n) + 1 FROM w'
         CREATE FUNCTION seen() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN count(*) FROM here; END'
         INSERT INTO t VALUES (5, '', next_n())
         - INSERT INTO t VALUES (6, '', next_n()), (7, '', next_n())
         - UPDATE t SET n = next_n()
         INSERT INTO here SELECT k, next_n() FROM t
         INSERT INTO here SELECT k, seen() FROM t RETURNING seen
         ALTER FUNCTION next_n STABLE
         UPDATE t SET n = next_n() RETURNING *",
    );
}

#[test]
fn rows_are_assigned_and_a_cte_takes_the_name_of_its_table() {
    Twin::new("spellings").with_table(4).script(
        "CREATE TYPE pair AS (a int, b text) \n ALTER TABLE t ADD p pair, ADD ps pair[], ADD PRIMARY KEY (k)
         UPDATE t SET p = ROW(9, 'r') WHERE k = 1
         UPDATE t SET ps[2] = ROW(k, v)
         INSERT INTO t (k) VALUES (2) ON CONFLICT (k) DO UPDATE SET p = ROW(t.k, 'again')
         WITH source AS (INSERT INTO t (k) VALUES (7) RETURNING t.*) SELECT t.k FROM source AS t
         WITH t AS (UPDATE t SET n = 1 RETURNING k) SELECT count(*) FROM t
         - WITH t AS (DELETE FROM t RETURNING k) SELECT * FROM t, spellings.t u
         CREATE TEXT SEARCH CONFIGURATION own (COPY = simple)
         SELECT k, to_tsvector('own', v), p, ps FROM t",
    );
}

#[test]
fn a_write_in_with_stands_beside_views_and_functions_that_do_not_read_it_later() {
    Twin::new("beside_views").with_table(4).script(
        "CREATE TABLE here (n int); CREATE VIEW near AS TABLE here; CREATE VIEW far AS TABLE near; CREATE VIEW every AS TABLE t
         CREATE FUNCTION two() RETURNS int STABLE RETURN 2; CREATE FUNCTION size() RETURNS int STABLE RETURN (SELECT count(*) FROM every)
         WITH w AS (UPDATE t SET v = 'x' WHERE k = two() RETURNING *) SELECT json_agg(w)::text, two() FROM w
         WITH w AS (INSERT INTO here SELECT k FROM every RETURNING n) SELECT n, size() FROM w
         WITH before AS (SELECT size()), w AS (DELETE FROM t WHERE k = 1 RETURNING k) SELECT * FROM before, w, far
         - WITH w AS (DELETE FROM t RETURNING k) SELECT size() FROM w
         - WITH w AS (DELETE FROM t RETURNING k) SELECT * FROM w, every
         - WITH w AS (DELETE FROM here RETURNING n) SELECT * FROM far, t
         CREATE TEMP TABLE mine (n int); CREATE TEMP VIEW both_kinds AS SELECT mine.n, k FROM mine, t
         - WITH w AS (DELETE FROM mine RETURNING n) TABLE both_kinds
         - WITH w AS (DELETE FROM far RETURNING n) SELECT * FROM here, t",
    );
}

#[test]
fn a_row_that_breaks_several_keys_names_the_oldest() {
    let (mut oracle, mut cluster) = crate::harness::own_schema("oldest_key");
    let table = "CREATE TABLE u (k int, a int); CREATE UNIQUE INDEX z ON u (k, a); ALTER TABLE u ADD UNIQUE (k)";
    _ = [&mut oracle, &mut cluster].map(|it| it.run(table));
    cluster.run("SELECT create_distributed_table('u', 'k')");
    let insert = "INSERT INTO u VALUES (1, 1), (1, 1)";
    assert_eq!(cluster.error(insert), oracle.error(insert));
}
