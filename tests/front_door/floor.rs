//! What cannot be planned runs in the catalog, on gathered rows.

use crate::harness::Twin;
use crate::harness::wire::Messages;

/// A condition that holds, in a form that no plan has.
pub const UNPLANNED: &str = "EXISTS (WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r WHERE i < 2) \
    SEARCH DEPTH FIRST BY i SET position SELECT FROM r)";

#[test]
fn the_floor_gives_its_reason_and_keeps_its_limits() {
    let (mut twin, sql) = (
        Twin::new("floor_limits").with_table(90_000),
        format!("SELECT max(v), max(n), max(k) FROM t WHERE {UNPLANNED}"),
    );
    let plan = twin.only_cluster(&format!("EXPLAIN {sql}")).concat();
    assert!(plan.contains("Gather fallback") && plan.contains("because"), "{plan}");
    twin.run(&sql);
    twin.cluster_fails(&format!("SET shoal.gather_fallback = off; {sql}"), "0A000");
    twin.cluster_fails(&format!("SET shoal.gather_limit_mb = 1; {sql}"), "54000");
}

#[test]
fn the_floor_answers_as_postgres_does() {
    let mut twin = Twin::new("floor_answers").with_table(20);
    twin.script(&format!(
        "ALTER TABLE t ADD PRIMARY KEY (k); CREATE VIEW w (a, b) AS SELECT k, v FROM t WHERE k > 3
         CREATE VIEW grouped AS SELECT k, v, count(*) FROM t GROUP BY k
         SELECT * FROM w JOIN ONLY t ON a = k + 1 WHERE {UNPLANNED}
         SELECT t, to_json(t), w FROM t, w WHERE a = k AND {UNPLANNED}
         SELECT x, y FROM t AS renamed (x, y) WHERE {UNPLANNED}
         SELECT k, v, n, count(*) FROM t WHERE {UNPLANNED} GROUP BY k
         SELECT a.v, count(b.n) FROM t a JOIN t b ON b.k < a.k WHERE {UNPLANNED} GROUP BY a.k HAVING a.n > 2
         SELECT v, count(n) FROM t WHERE {UNPLANNED} GROUP BY v
         SELECT * FROM grouped WHERE {UNPLANNED}
         BEGIN READ ONLY; SELECT count(*) FROM t NATURAL JOIN t u WHERE {UNPLANNED}; COMMIT
         ! SELECT 1 / (k - 3) FROM t WHERE {UNPLANNED}"
    ));
    let sql = format!("SELECT k, n FROM t WHERE k < $1 AND {UNPLANNED} ORDER BY k");
    twin.exchange(&sql, Messages::new().statement(&sql, &[Some(b"4")], [0, 1]).sync());
}

#[test]
fn tables_of_the_catalog_are_written_from_distributed_ones() {
    let mut twin = Twin::new("floor_writes").with_table(20);
    twin.script(
        "CREATE TABLE here (id serial, k int PRIMARY KEY, v text)
         INSERT INTO here (k, v) SELECT k, v FROM t WHERE k < 9 ORDER BY k
         INSERT INTO here (k) SELECT k FROM t WHERE k < 11 ORDER BY k ON CONFLICT DO NOTHING RETURNING *
         ! INSERT INTO here (k) SELECT k FROM t
         UPDATE here SET v = t.n FROM t WHERE t.k = here.k + 1
         DELETE FROM here USING t WHERE t.k = here.k AND t.n IS NULL
         WITH gone AS (DELETE FROM here WHERE k IN (SELECT min(k) FROM t) RETURNING k) SELECT * FROM gone
         TABLE here
         CREATE TABLE made AS SELECT v, sum(n), max(k) + 1 FROM t GROUP BY v
         CREATE TEMP TABLE named (a, b) AS TABLE t WITH NO DATA
         CREATE TABLE IF NOT EXISTS made AS TABLE t
         SELECT k, n INTO selected FROM t WHERE k < 3
         TABLE made; TABLE named; TABLE selected",
    );
    let sql = "INSERT INTO here (k) SELECT k + $1 FROM t WHERE k = 1 RETURNING k";
    twin.exchange(sql, Messages::new().statement(sql, &[Some(b"100")], [0, 1]).sync());
}

#[test]
fn a_sql_function_reads_gathered_rows() {
    Twin::new("bodies").with_table(9).script(
        "CREATE FUNCTION here(int) RETURNS int LANGUAGE plpgsql AS 'BEGIN PERFORM current_user; RETURN $1; END'
         CREATE FUNCTION total(most int) RETURNS numeric LANGUAGE sql STABLE AS 'SELECT sum(n) FROM t WHERE k <= most'
         CREATE FUNCTION others(int) RETURNS int STRICT STABLE RETURN (SELECT count(*) FROM t WHERE k IS DISTINCT FROM $1)
         CREATE FUNCTION below(most int) RETURNS SETOF t LANGUAGE sql STABLE \
           AS 'SELECT k, v, total(k) / 7 FROM t WHERE k < most ORDER BY k DESC'
         SELECT here(k), total(total(k)::int), others(nullif(k, 2)) FROM t total
         SELECT here(t.k), b FROM t LEFT JOIN below(t.k) b ON b.k > 5
         CREATE VIEW every AS TABLE t; SELECT here(t.k), every FROM t LEFT JOIN every ON every.k = t.k + 7
         SELECT * FROM below(5) WITH ORDINALITY
         SELECT here(1), * FROM others(NULL)
         PREPARE it(int) AS SELECT here($1), others($1), others(20); EXECUTE it(1)
         UPDATE t SET n = total(k) WHERE here(k) < 3 RETURNING k, n, total(9)
         - SELECT here(1), total(count(*)::int) FROM t
         - SELECT here(1), total(generate_series(1, 2))",
    );
}
