//! Statements as large as tools send are planned, and those past the limits fail at once.

use itertools::Itertools;
use shoal::error::state;
use shoal::sql::parse::{MAX_NESTING, MAX_SELECTS, MAX_TOKENS};

use crate::harness::{Client, assert_same, own_schema};

fn with_table(name: &str) -> (Client, Client) {
    let (mut oracle, mut cluster) = own_schema(name);
    for client in [&mut oracle, &mut cluster] {
        client.run(
            "CREATE TABLE t AS SELECT id, (id * 7) % 20 AS next, 'v' || id AS label FROM generate_series(0, 19) id",
        );
        client.run("SET jit = off");
    }
    cluster.run("SET shoal.shard_count = 3");
    cluster.run("SELECT create_distributed_table('t', 'id')");
    cluster.run("SET shoal.gather_fallback = off");
    (oracle, cluster)
}

/// Puts the text in place of its own `$`, so many times.
fn nested(times: usize, template: &str, innermost: &str) -> String {
    (0..times).fold(innermost.to_owned(), |inner, _| template.replace('$', &inner))
}

#[test]
fn a_list_of_100_000_values() {
    let (mut oracle, mut cluster) = with_table("limit_list");
    let numbers = (0..100_000).map(|number| number * 3).join(", ");
    assert_same(&mut oracle, &mut cluster, &format!("SELECT id FROM t WHERE next IN ({numbers})"), false);
}

#[test]
fn a_join_of_30_tables() {
    let (mut oracle, mut cluster) = with_table("limit_join");
    for (kind, star) in [("JOIN", false), ("LEFT JOIN", false), ("JOIN", true)] {
        let join = |at: usize| format!("{kind} t t{at} ON t{at}.id = t{}.next", if star { 0 } else { at - 1 });
        let sql = format!("SELECT t0.id, t29.label FROM t t0 {}", (1..30).map(join).join(" "));
        assert_same(&mut oracle, &mut cluster, &sql, false);
    }
}

#[test]
fn a_union_of_1000_arms() {
    let (mut oracle, mut cluster) = with_table("limit_union");
    let arms = (0..1000).map(|at| format!("SELECT id + {at} FROM t WHERE next = {}", at % 20));
    assert_same(&mut oracle, &mut cluster, &arms.clone().join(" UNION ALL "), false);
    assert_same(&mut oracle, &mut cluster, &arms.clone().join(" UNION "), false);
}

#[test]
fn a_union_of_1000_aggregates() {
    let (mut oracle, mut cluster) = with_table("limit_aggregates");
    let mut arms = (0..1000).map(|at| format!("SELECT {at}, count(*) FROM t WHERE next < {}", at % 20));
    assert_same(&mut oracle, &mut cluster, &arms.join(" UNION ALL "), false);
}

#[test]
fn nesting_does_not_multiply_the_plan() {
    let (mut oracle, mut cluster) = with_table("limit_doubling");
    let doubled = nested(40, "SELECT x + x - x AS x FROM ($ OFFSET 0) s", "SELECT id AS x FROM t");
    let queries = [
        format!("SELECT x FROM ({doubled}) s WHERE x > 3"),
        format!("SELECT {} FROM t", nested(40, "CASE $ WHEN 1 THEN 2 WHEN 2 THEN 3 ELSE 1 END", "id")),
        nested(14, "SELECT next FROM t WHERE next NOT IN ($)", "SELECT next FROM t WHERE id < 5"),
        format!("SELECT {} FROM t", vec!["id"; 1000].join(" + ")),
        nested(200, "SELECT id FROM ($) s", "SELECT id FROM t"),
    ];
    queries.iter().for_each(|sql| assert_same(&mut oracle, &mut cluster, sql, false));
}

#[test]
fn past_the_limits_comes_an_error() {
    let (_, mut cluster) = with_table("limit_error");
    let queries = [
        format!("SELECT {} FROM t", nested(MAX_NESTING as usize + 1, "($)", "id")),
        format!("SELECT {} FROM t", vec!["id"; MAX_NESTING as usize + 10].join(" + ")),
        format!("SELECT id FROM t WHERE {}", vec!["EXISTS (SELECT)"; MAX_SELECTS].join(" AND ")),
        format!("SELECT id FROM t WHERE id IN ({})", vec!["1"; MAX_TOKENS / 2].join(",")),
    ];
    for sql in queries {
        assert_eq!(cluster.error(&sql).0, state::STATEMENT_TOO_COMPLEX, "in: {}", &sql[..60]);
    }
    assert_eq!(cluster.value("SELECT count(*) FROM t"), "20");
}
