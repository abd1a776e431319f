//! The user's own aggregates, and the approximate ones.

use crate::harness::{Client, assert_same, own_schema};

const POINTS: &str =
    "CREATE TABLE points AS SELECT n AS id, n % 4 AS kind, n * 7919 % 1009 AS x, n * 7919 % 1009 * 3 + n % 5 AS y,
    'user ' || n % 9000 AS name FROM generate_series(1, 30000) n";

fn points(schema: &str, definitions: &str) -> (Client, Client) {
    let (mut oracle, mut cluster) = own_schema(schema);
    oracle.run(&format!("{POINTS}; {definitions}"));
    cluster.run(&format!(
        "{POINTS}; {definitions}; SELECT create_distributed_table('points', 'id'); SET shoal.gather_fallback = off"
    ));
    (oracle, cluster)
}

#[test]
fn an_aggregate_with_a_combine_function_accumulates_in_the_shards() {
    let manual = include_str!("../docs/aggregates.md").split("```").nth(1).unwrap().trim_start_matches("sql");
    let more = "CREATE TYPE span AS (low int, high int);
        CREATE FUNCTION widen(s span, x int) RETURNS span LANGUAGE sql IMMUTABLE RETURN ROW(least(s.low, x), greatest(s.high, x))::span;
        CREATE FUNCTION both_of(a span, b span) RETURNS span LANGUAGE sql IMMUTABLE RETURN widen(widen(a, b.low), b.high);
        CREATE AGGREGATE extent(int) (sfunc = widen, stype = span, combinefunc = both_of);
        CREATE AGGREGATE tally(*) (sfunc = int8inc, stype = bigint, initcond = 0, combinefunc = int8pl);
        CREATE AGGREGATE total(int) (sfunc = int84pl, stype = bigint, initcond = 5);
        CREATE FUNCTION plus(a int, b int) RETURNS int LANGUAGE sql IMMUTABLE RETURN a + b;
        CREATE AGGREGATE unless_null(int) (sfunc = plus, stype = int, initcond = 0, combinefunc = plus);
        CREATE AGGREGATE raised(int) (sfunc = int4pl, stype = int, initcond = 100, combinefunc = int4pl);
        CREATE AGGREGATE last_word(text) (sfunc = text_larger, stype = text, combinefunc = text_larger);
        CREATE AGGREGATE glue(text) (sfunc = textcat, stype = text)";
    let (mut oracle, mut cluster) = points("fitted", &format!("{manual} {more}"));
    let fitted = "SELECT kind, fit_line(x, y), extent(y), tally(*) FILTER (WHERE x > 9), avg(x) FROM points GROUP BY 1";
    for sql in [
        fitted,
        "SELECT kind, unless_null(nullif(id, 77)) FROM points GROUP BY 1",
        "SELECT raised(x) FROM points",
        "SELECT last_word(CASE id WHEN 1 THEN 'B' ELSE 'a' END COLLATE \"und-x-icu\") FROM points",
        "SELECT fit_line(x, y), extent(y), tally(*) FROM points WHERE x < 0",
        "SELECT name, tally(*), extent(DISTINCT kind) FROM points GROUP BY 1",
        "SELECT kind, total(x), tally(*) FROM points GROUP BY 1",
        "SELECT glue(name) FROM (SELECT name FROM points WHERE x < 3 ORDER BY y, id) sorted",
        "SELECT id, total(x) OVER (PARTITION BY kind ORDER BY id) FROM points WHERE x = 7",
    ] {
        assert_same(&mut oracle, &mut cluster, sql, false);
    }
    let plan = cluster.explain(fitted);
    assert!(plan.lines().any(|line| line.contains("Pushdown to") && line.contains("shoal.state_")), "{plan}");
    assert!(
        plan.contains("aggregation tree")
            && cluster.explain("SELECT total(x) FROM points GROUP BY kind").contains("hash exchange")
    );

    for client in [&mut oracle, &mut cluster] {
        client.run(
            "DROP FUNCTION both_of, widen CASCADE; CREATE FUNCTION widen(s span, x int) RETURNS text LANGUAGE sql RETURN 'gone';
             CREATE AGGREGATE extent(int) (sfunc = int4larger, stype = int, combinefunc = int4larger)",
        );
    }
    assert_same(&mut oracle, &mut cluster, "SELECT extent(y), max(widen(NULL, x)) FROM points", false);
}

#[test]
fn the_sketches_keep_within_their_bounds() {
    let (_, mut cluster) = points("sketched", "CREATE TABLE here AS TABLE points");
    for (source, beside) in [("points", "sum(x)"), ("points", "stddev(x::float8)"), ("here", "sum(x)")] {
        let sketches = format!(
            "SELECT kind, {beside}, approx_count_distinct(id) AS ids, approx_count_distinct(name) FILTER (WHERE x > 0) AS names,
               approx_percentile(y * y, 0.5) AS middle, approx_percentile(y * y, 0.99) AS high FROM {source} GROUP BY 1"
        );
        assert_eq!(cluster.explain(&sketches).contains("%accumulate"), (source, beside) == ("points", "sum(x)"));
        let errors = cluster.rows(&format!(
            "WITH sketches AS MATERIALIZED ({sketches})
             SELECT abs(ids / count(*)::float8 - 1) / 3, abs(names / count(DISTINCT name)::float8 - 1) / 3,
               abs(avg((y * y <= middle)::int) - 0.5), abs(avg((y * y <= high)::int) - 0.99)
             FROM sketches JOIN points USING (kind) GROUP BY kind, ids, names"
        ));
        assert!(
            errors.len() == 4 && errors.concat().iter().flatten().all(|it| it.parse::<f64>().unwrap() < 0.01),
            "{errors:?}"
        );
    }
    let none = cluster.rows("SELECT approx_count_distinct(x), approx_percentile(x, 0.5) FROM points WHERE x < 0");
    assert_eq!(none, [[Some("0".into()), None]]);
    assert_eq!(cluster.value("SELECT approx_count_distinct(round(kind, id % 3)) FROM points"), "4");
    assert_eq!(cluster.error("SELECT approx_percentile(x, 1.5) FROM points").0, "22003");
}
