//! All of TPC-H equals one PostgreSQL, with the floor switched off.

use std::sync::LazyLock;

use crate::cache::{cache_everything, served};
use crate::harness::tpch_answers::Expected;
use crate::harness::{Client, Cluster, Oracle, failed, psql, succeeded};
use crate::workload::{Layout, Query, load};

const SCALE: f64 = 0.01;

static EXPECTED: LazyLock<Vec<Expected>> = LazyLock::new(|| {
    let mut oracle = Oracle::shared().connect().in_new_schema("tpch");
    load(&mut oracle.0, SCALE, None, false).unwrap();
    Query::all().map(|query| Expected::ask(&mut oracle.0, query, SCALE).unwrap()).collect()
});

fn loaded(schema: &str, layout: Layout) -> Client {
    let mut cluster = Cluster::shared().connect().in_new_schema(schema);
    load(&mut cluster.0, SCALE, Some(layout), false).unwrap();
    cluster.run("SET shoal.gather_fallback = off; SET shoal.cache = off");
    cluster
}

fn assert_all_queries_agree(cluster: &mut Client) {
    let mut differences = Vec::new();
    for (query, expected) in Query::all().zip(EXPECTED.iter()) {
        let difference = match cluster.query(&query.sql(SCALE)) {
            Ok(answer) => expected.difference(&answer),
            Err(error) => Some(format!("error {}: {error}", error.code)),
        };
        differences.extend(difference.map(|difference| format!("Q{}: {difference}", query.number)));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

fn assert_all_queries_agree_live_and_cached(cluster: &mut Client) {
    assert_all_queries_agree(cluster);
    cluster.run("SET shoal.cache = on");
    cache_everything(cluster);
    assert_all_queries_agree(cluster);
    // At this scale an index serves some of them better.
    let cached = Query::all().filter(|query| served(cluster, &query.sql(SCALE)) > 0).count();
    assert!(cached >= 18, "only {cached} queries use the cache");
}

#[test]
fn spread_layout_equals_one_postgres() {
    assert_all_queries_agree_live_and_cached(&mut loaded("tpch_spread", Layout::Spread));
}

#[test]
fn tuned_layout_equals_one_postgres() {
    assert_all_queries_agree_live_and_cached(&mut loaded("tpch_tuned", Layout::Tuned));
}

#[test]
fn without_pushdown_every_operator_is_native() {
    for (schema, layout) in [("tpch_native_spread", Layout::Spread), ("tpch_native_tuned", Layout::Tuned)] {
        let mut cluster = loaded(schema, layout);
        cluster.run("SET shoal.pushdown = off");
        for query in Query::all() {
            let plan = cluster.explain(&query.sql(SCALE));
            assert!(!plan.contains("In PostgreSQL"), "Q{}: {plan}", query.number);
        }
        assert_all_queries_agree(&mut cluster);
    }
}

/// No rows tie at this scale, so the two outputs match byte for byte.
#[test]
fn psql_prints_the_same_as_for_one_postgres() {
    loaded("tpch_psql", Layout::Spread);
    LazyLock::force(&EXPECTED);
    let queries: String = Query::all().map(|query| query.sql(SCALE) + ";\n").collect();
    let printed = |url: String, settings: &str| succeeded(psql(&url, &["--quiet"], &format!("{settings}\n{queries}")));
    let wanted = printed(Oracle::shared().url(), "SET search_path = tpch;");
    let got = printed(Cluster::shared().url(), "SET search_path = tpch_psql; SET shoal.gather_fallback = off;");
    assert_eq!(wanted.lines().filter(|line| line.ends_with(" row)") || line.ends_with(" rows)")).count(), 22);
    for (got, wanted) in got.lines().zip(wanted.lines()) {
        assert_eq!(got, wanted);
    }
    assert_eq!(got.len(), wanted.len());
}

#[test]
fn the_check_lets_ties_vary_and_nothing_else() {
    // Order 1 leads, and the other eleven tie for the remaining nine places.
    let mut oracle = Oracle::shared().connect().in_new_schema("tpch_ties");
    oracle.run(
        "CREATE TABLE customer AS SELECT 1 c_custkey, 'BUILDING' c_mktsegment;
         CREATE TABLE orders AS SELECT o_orderkey, 1 o_custkey, date '1995-01-01' o_orderdate, 0 o_shippriority
             FROM generate_series(1, 12) o_orderkey;
         CREATE TABLE lineitem AS SELECT o_orderkey l_orderkey, date '1996-01-01' l_shipdate, 0 l_discount,
             CASE o_orderkey WHEN 1 THEN 9 ELSE 5 END l_extendedprice FROM orders",
    );
    let q3 = Query::all().find(|query| query.number == 3).unwrap();
    let expected = Expected::ask(&mut oracle.0, q3, SCALE).unwrap();
    let all = oracle.run(&q3.unlimited_sql(SCALE));
    let accepts = |places: &[usize]| {
        let mut answer = all.clone();
        answer.rows = places.iter().map(|place| all.rows[*place].clone()).collect();
        expected.difference(&answer).is_none()
    };
    assert!(accepts(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9]));
    assert!(accepts(&[0, 11, 10, 9, 8, 7, 6, 5, 4, 3]));
    assert!(!accepts(&[1, 0, 2, 3, 4, 5, 6, 7, 8, 9]), "the best row is not first");
    assert!(!accepts(&[0, 1, 1, 3, 4, 5, 6, 7, 8, 9]), "a row comes twice");
    assert!(!accepts(&[0, 1, 2, 3, 4, 5, 6, 7, 8]), "a row is missing");
    assert!(!accepts(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]), "the limit is ignored");
}

#[test]
fn the_demo_runs_twice_and_spares_a_table_that_is_not_its_own() {
    let cluster = Cluster::start(2);
    let demo = || cluster.sandbox.node().args(["demo", "--dir", ".", "--scale", "0.01"]).output().unwrap();
    for _ in 0..2 {
        let printed = succeeded(demo());
        assert!(
            printed.contains("EXPLAIN ANALYZE") && printed.contains(&format!("psql {}", cluster.url())),
            "{printed}"
        );
    }
    let mut client = cluster.connect();
    assert_eq!(client.value("SELECT count(*) FROM orders"), "15000");

    client.run("DROP TABLE part");
    client.run("CREATE TABLE part AS SELECT 'mine' AS owner");
    assert!(failed(demo()).contains("\"part\", which it did not create"));
    assert_eq!(client.value("SELECT owner FROM part"), "mine");
}
