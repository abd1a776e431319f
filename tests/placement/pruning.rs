//! A query reads only the shards that can hold its rows, and its answer stays the same.

use super::{plan, reads};
use crate::harness::{Cluster, Twin};

/// `h` is hashed on `k`, `r` and `r2` have ranges of ten keys, and `l` has lists. Each has four shards.
fn with_tables(mut twin: Twin) -> Twin {
    for (table, arguments) in [
        ("h", "shard_count => 4"),
        ("r", "'range', split_points => '{10, 20, 30}'"),
        ("r2", "'range', colocate_with => 'r'"),
        ("l", "'list', value_lists => '[[1, 35], [2, 3], [20, null]]'"),
    ] {
        twin.run(&format!(
            "CREATE TABLE {table} AS SELECT nullif(i % 40, 0) AS k, i AS v FROM generate_series(1, 80) i"
        ));
        twin.only_cluster(&format!("SELECT create_distributed_table('{table}', 'k', {arguments})"));
    }
    twin.only_cluster("SET shoal.gather_fallback = off");
    twin
}

#[test]
fn conditions_on_the_key_choose_shards() {
    let mut twin = with_tables(Twin::new("pruned_conditions"));
    for (condition, counts) in [
        ("k = 2", [1, 1, 1]),
        ("2::bigint = k", [1, 1, 1]),
        ("k::bigint = 2::smallint", [1, 1, 1]),
        ("k = 2.00", [1, 1, 1]),
        ("k = 2.5", [0, 0, 0]),
        ("k = 5000000000", [1, 1, 1]),
        ("k = NULL", [0, 0, 0]),
        ("k IS NULL", [1, 1, 1]),
        ("k IS NOT DISTINCT FROM 2", [1, 1, 1]),
        ("k IN (2, NULL)", [1, 1, 1]),
        ("k = ANY ('{}'::int[])", [0, 0, 0]),
        ("k = ANY (ARRAY[1] || 1)", [1, 1, 1]),
        ("k <> ALL ('{}'::int[])", [4, 4, 4]),
        ("k NOT IN (2, 3)", [4, 4, 3]),
        ("k NOT IN (2, NULL)", [0, 0, 0]),
        ("k < 10", [4, 1, 3]),
        ("k <= 10", [4, 2, 3]),
        ("k > 29", [4, 1, 2]),
        ("k > 9.5 AND k < 19.5", [4, 1, 1]),
        ("k > -0.5 AND 1.5 > k", [4, 1, 2]),
        ("k BETWEEN 2 AND 20", [4, 3, 3]),
        ("k NOT BETWEEN 2 AND 29", [4, 2, 2]),
        ("NOT (k >= 10 OR v = 3)", [4, 1, 3]),
        ("k < 'NaN'::numeric", [4, 4, 4]),
        ("(k = 2 AND v = 2) OR (k = 2 AND v > 7)", [1, 1, 1]),
        ("k = 2 OR v = 31", [4, 4, 4]),
        ("(k = 2) IS NOT TRUE", [4, 4, 4]),
        ("k + 1 = 3", [4, 4, 4]),
        ("k::text < '2'", [4, 4, 4]),
        ("k::numeric(2, -1) = 10", [4, 4, 4]),
    ] {
        for (table, count) in ["h", "r", "l"].into_iter().zip(counts) {
            let wanted: &[usize] = if count == 0 { &[] } else { &[count] };
            reads(&mut twin, &format!("SELECT count(*), sum(v) FROM {table} WHERE {condition}"), wanted);
        }
    }
    twin.run("PREPARE one (bigint, int[]) AS SELECT * FROM r WHERE k = $1 OR k = ANY ($2)");
    reads(&mut twin, "EXECUTE one (5, '{7, 35}')", &[2]);
    reads(&mut twin, "EXECUTE one (15, NULL)", &[1]);
    let analyzed = plan(&mut twin, "ANALYZE SELECT * FROM r WHERE k IN (5, 35)");
    assert!(analyzed.contains("2 of 4 shards") && analyzed.contains("statements=2"), "{analyzed}");
}

#[test]
fn what_is_known_of_a_key_crosses_joins_but_not_padding_or_limits() {
    let mut twin = with_tables(Twin::new("pruned_plans"));
    let queries: [(&str, &[usize]); 18] = [
        ("SELECT * FROM r JOIN r2 USING (k) WHERE r.k = 5", &[1]),
        ("SELECT * FROM r, h, l WHERE r.k = h.k AND h.k = l.k AND (r.k = 2 OR r.k = 2.5)", &[1, 1, 1]),
        ("SELECT * FROM r JOIN h ON r.k = h.v JOIN l ON l.k = h.v WHERE l.k = 2", &[1, 1, 4]),
        ("SELECT * FROM r JOIN (VALUES (5), (35)) given(k) USING (k)", &[2]),
        ("SELECT * FROM r LEFT JOIN r2 USING (k) WHERE r.k < 10", &[1]),
        ("SELECT * FROM r LEFT JOIN r2 ON r.k = r2.k AND r2.k < 10", &[4]),
        ("SELECT * FROM r LEFT JOIN r2 ON r.k = r2.k AND r.k < 10", &[4]),
        ("SELECT * FROM r LEFT JOIN r2 ON r.k = r2.k WHERE r2.k IS NULL", &[4]),
        ("SELECT * FROM r LEFT JOIN r2 ON r.k = r2.k AND r2.k > 30 WHERE r.k < 10", &[1]),
        ("SELECT * FROM r WHERE NOT EXISTS (SELECT FROM r2 WHERE r2.k = r.k AND r2.k >= 20)", &[4]),
        ("SELECT * FROM r WHERE k IN (SELECT k FROM r2 WHERE k < 20 GROUP BY k)", &[2]),
        ("SELECT * FROM (SELECT * FROM r WHERE k < 20) a FULL JOIN (SELECT * FROM r2 WHERE k > 15) b USING (k)", &[4]),
        ("SELECT * FROM (SELECT * FROM r WHERE k = 5) a FULL JOIN (SELECT * FROM r2 WHERE k = 2.5) b USING (k)", &[1]),
        (
            "SELECT k, count(*) FROM (SELECT k FROM r WHERE k < 5 UNION ALL SELECT k FROM r2 WHERE k = 15) u
             GROUP BY k",
            &[2],
        ),
        (
            "SELECT count(*), max(k) FROM (SELECT k FROM r WHERE k = 0.5 UNION ALL SELECT k FROM r2 WHERE k < 15) u",
            &[2],
        ),
        ("SELECT * FROM (SELECT * FROM r ORDER BY v LIMIT 15) first WHERE k = 12", &[4]),
        ("SELECT * FROM (SELECT k, rank() OVER (ORDER BY v) FROM r) ranked WHERE k = 12", &[4]),
        ("SELECT k, count(*) FROM r GROUP BY ROLLUP (k) HAVING k IS NULL", &[4]),
    ];
    queries.iter().for_each(|(sql, wanted)| reads(&mut twin, sql, wanted));
    for setting in ["native = off", "pushdown = off", "native = on"] {
        twin.only_cluster(&format!("SET shoal.{setting}"));
        queries.iter().for_each(|(sql, _)| twin.run(sql));
    }
}

#[test]
fn a_constant_of_another_type_or_collation_never_loses_a_row() {
    let mut twin = Twin::new("pruned_types");
    let hours = "generate_series(timestamp '2020-03-01', '2020-03-20', '30 minutes')";
    let letters = "unnest('{a, \"a \", A, b, B, c, C, z, Z}'::text[])";
    let tables = [
        ("d", "date", hours, "2020-03-08, 2020-03-15"),
        ("ts", "timestamp", hours, "2020-03-08 03:00, 2020-03-15"),
        ("tz", "timestamptz", hours, "2020-03-08, 2020-03-15"),
        ("t", "varchar(5)", letters, "Z, b"),
        ("icu", "text COLLATE \"en-x-icu\"", letters, "b, Z"),
        ("c", "char(3)", letters, "Z, b"),
        ("f", "float4", "generate_series(0, 0.3, 0.05)", "0.1, 0.2"),
        ("b", "bool", "unnest('{t, f, NULL}'::bool[])", "t"),
    ];
    twin.run("SET TimeZone = 'America/New_York'");
    for (table, ty, source, splits) in tables {
        twin.run(&format!(
            "CREATE TABLE {table} AS SELECT k::{ty} AS k FROM {source} k; CREATE TABLE {table}_h AS TABLE {table}"
        ));
        twin.only_cluster(&format!(
            "SELECT create_distributed_table('{table}', 'k', 'range', split_points => '{{{splits}}}'),
               create_distributed_table('{table}_h', 'k', shard_count => 3)"
        ));
    }
    for (table, condition, in_ranges, hashed) in [
        ("d", "k < date '2020-03-07' + interval '1 day'", 1, 3),
        ("d", "k < timestamp '2020-03-08 00:00:01'", 2, 3),
        ("d", "k = timestamp '2020-03-08'", 1, 1),
        ("d", "k >= timestamptz '2020-03-18'", 1, 3),
        ("d", "k = timestamptz '2020-03-08 05:00+00'", 2, 3),
        ("d", "k = 'infinity'", 1, 1),
        ("ts", "k >= date '2020-03-15'", 1, 3),
        // Half past two does not exist on that day, and counts as half past three.
        ("ts", "k = timestamptz '2020-03-08 03:30'", 2, 3),
        ("tz", "k < date '2020-03-08'", 1, 3),
        ("tz", "k = timestamp '2020-03-15'", 1, 1),
        ("t", "k = 'a '", 1, 1),
        ("t", "k = ANY ('{\"a \"}')", 1, 1),
        ("t", "k = 'b' COLLATE \"en-x-icu\"", 1, 1),
        ("t", "k >= 'b' COLLATE \"C\"", 1, 3),
        ("t", "k >= 'b' COLLATE \"en-x-icu\"", 3, 3),
        ("t", "k >= ANY (ARRAY['b'] COLLATE \"en-x-icu\")", 3, 3),
        ("t", "k = 'a'::char(3)", 3, 3),
        ("t", "k::varchar(1) = 'a'", 3, 3),
        ("icu", "k < 'b'", 1, 3),
        ("icu", "k < 'b' COLLATE \"C\"", 3, 3),
        ("c", "k = 'a  '", 1, 1),
        ("c", "k IN ('b', 'b ')", 1, 1),
        ("c", "k = 'b'::text", 1, 1),
        ("c", "k < 'b '::text", 3, 3),
        ("f", "k = 0.1::float4", 1, 1),
        ("f", "k > 0.1", 3, 3),
        ("f", "k = '-0'", 1, 1),
        ("b", "k", 1, 1),
        ("b", "NOT k", 1, 1),
    ] {
        reads(&mut twin, &format!("SELECT * FROM {table} WHERE {condition}"), &[in_ranges]);
        reads(&mut twin, &format!("SELECT * FROM {table}_h WHERE {condition}"), &[hashed]);
    }
}

#[test]
fn a_pruned_shard_needs_no_worker() {
    let cluster = Cluster::start(2);
    let mut twin = with_tables(Twin::on(&cluster, "pruned_outage"));
    cluster.command(["kill", "worker-2"]);
    // The even shards are on the worker that is left.
    for sql in [
        "SELECT count(*) FROM r WHERE k < 10 OR k BETWEEN 20 AND 29",
        "SELECT * FROM r LEFT JOIN r2 USING (k) WHERE r.k = 25 ORDER BY r.v, r2.v",
        "SELECT * FROM r JOIN l USING (k) WHERE l.k = 20",
        "SELECT count(*) FROM r WHERE k = 10.5",
    ] {
        twin.run(sql);
    }
    twin.cluster_fails("SELECT count(*) FROM r WHERE k <= 10", "08006");
}
