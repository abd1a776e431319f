//! Queries that share work: in a `MULTIQUERY`, and between clients.

use std::sync::Barrier;

use itertools::Itertools;

use crate::harness::{Client, Cluster, compare, eventually, own_schema};
use crate::workload::{Layout, Query, load};

const SALES: &str = "
    CREATE TABLE sales AS SELECT n AS id, n % 977 AS buyer, n % 30 AS day, n * 7919 % 10007 / 100.0 AS amount
    FROM generate_series(1, 20000) n;
    CREATE TABLE buyers AS SELECT n AS id, 'r' || n % 5 AS region FROM generate_series(1, 900) n;
    CREATE TABLE here AS SELECT generate_series(1, 3) AS day";

fn sales(schema: &str) -> (Client, Client) {
    let (mut oracle, mut cluster) = own_schema(schema);
    oracle.run(SALES);
    cluster.run(&format!(
        "{SALES}; SELECT create_distributed_table('sales', 'id'), create_distributed_table('buyers', 'id')"
    ));
    (oracle, cluster)
}

fn by_region(condition: &str) -> String {
    format!(
        "SELECT region, sum(amount), count(*) FROM sales JOIN buyers b ON b.id = buyer WHERE {condition} GROUP BY 1 ORDER BY 1"
    )
}

fn multiquery(with: &str, queries: &[String]) -> String {
    format!("MULTIQUERY {with} {} END", queries.iter().enumerate().map(|(at, sql)| format!("q{at}: {sql}")).join(";\n"))
}

/// Gives what is shared, as `EXPLAIN` tells it.
#[track_caller]
fn assert_batch_agrees(oracle: &mut Client, cluster: &mut Client, with: &str, queries: &[String]) -> Vec<String> {
    let (sql, mut answers) = (multiquery(with, queries), Vec::new());
    cluster.0.query_each(&sql, |answer| answers.push(answer)).unwrap();
    for (query, got) in queries.iter().zip_eq(answers) {
        let is_ordered = query.to_lowercase().contains("order by");
        assert_eq!(
            compare::answer_difference(oracle.run(&format!("{with} {query}")), got, is_ordered),
            None,
            "{query}"
        );
    }
    cluster.explain(&sql).lines().filter_map(|line| line.strip_prefix("Shared: ")).map(String::from).collect()
}

#[test]
fn variants_share_their_join_and_aggregates_where_that_is_cheaper() {
    let (mut oracle, mut cluster) = sales("variants");
    for conditions in
        [["day < 25", "day > 3", "true", "day = 99"], ["amount < 90", "amount > 5", "sales.id > 70", "day > amount"]]
    {
        let shared = assert_batch_agrees(&mut oracle, &mut cluster, "", &conditions.map(by_region));
        assert_eq!(shared, ["the join of sales, buyers and its aggregates, by q0, q1, q2, q3"]);
    }
    let batch = multiquery("", &["day < 25", "day > 3"].map(by_region));
    let plan = cluster.explain_analyze(&batch);
    assert_eq!(plan.lines().filter(|line| line.contains("Pushdown") && line.contains("sales")).count(), 1, "{plan}");
    cluster.run("SET shoal.share = off");
    assert!(assert_batch_agrees(&mut oracle, &mut cluster, "", &["day < 25", "day > 3"].map(by_region)).is_empty());

    cluster.run("RESET shoal.share; CREATE INDEX ON sales (amount)");
    let apart = ["SELECT id FROM sales WHERE amount = 7".into(), "SELECT * FROM sales WHERE id = 5 OR day = 0".into()];
    assert_batch_agrees(&mut oracle, &mut cluster, "", &apart);
}

#[test]
fn a_batch_has_common_definitions_several_kinds_of_query_and_outputs() {
    let (mut oracle, mut cluster) = sales("programs");
    cluster.run("SET shoal.share = always");
    let queries = [
        "SELECT count(*), avg(amount) FROM large",
        "SELECT buyer FROM large ORDER BY amount DESC, id LIMIT 7",
        "SELECT count(*) FROM large JOIN here USING (day)",
        "SELECT day FROM here",
        "SELECT FROM sales WHERE id = 4",
        "SELECT sum(100 / day) FROM sales WHERE day > 0",
        "SELECT count(*), max(day) FROM sales WHERE day < 0",
        "SELECT count(*) FROM buyers b WHERE NOT EXISTS (SELECT FROM large WHERE buyer = b.id AND day = 1)",
    ];
    let with = "WITH large AS (SELECT * FROM sales WHERE amount > 50)";
    assert!(!assert_batch_agrees(&mut oracle, &mut cluster, with, &queries.map(String::from)).is_empty());

    cluster.run(
        "CREATE VIEW lots AS SELECT id, random() AS lot FROM sales;
         BEGIN; DELETE FROM sales WHERE day > 9; MULTIQUERY WITH drawn AS (SELECT id FROM lots WHERE lot < 0.5)
         a: SELECT id INTO first FROM drawn; b: WITH own AS (TABLE drawn) SELECT id INTO TEMP second FROM own END; COMMIT",
    );
    let odd = "SELECT count(*) FILTER (WHERE num_nulls(a.id, b.id) > 0 OR a.id % 30 > 9), count(*) > 2000 FROM first a FULL JOIN second b ON a.id = b.id";
    assert_eq!(cluster.rows(odd), [[Some("0".into()), Some("t".into())]]);

    cluster.run(
        "CREATE FUNCTION small(day int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN ASSERT day < 5; RETURN day; END';
         MULTIQUERY a: SELECT max(small(day)) INTO few FROM sales WHERE day < 5 b: SELECT max(day) FROM sales WHERE day > 5 END",
    );
    assert_eq!(cluster.value("TABLE few"), "4");

    for (sql, code, position) in [
        ("MULTIQUERY a: TABLE sales; b: SELECT nothing FROM sales END", "42703", Some("38")),
        ("MULTIQUERY WITH w AS (TABLE nothing) a: TABLE sales END", "42P01", Some("29")),
        ("MULTIQUERY a: TABLE sales; TABLE here END", "42601", Some("26")),
        ("MULTIQUERY a: TABLE sales", "42601", Some("26")),
        ("MULTIQUERY a: TABLE here a: TABLE here END", "42712", None),
        ("MULTIQUERY a: SELECT id INTO lost FROM sales b: SELECT sum(1 / day) FROM sales END", "22012", None),
    ] {
        let error = cluster.query(sql).unwrap_err();
        assert_eq!((&*error.code, error.field(b'P')), (code, position), "{sql}: {error}");
    }
    assert_eq!(cluster.error("TABLE lost").0, "42P01");
}

#[test]
fn batches_of_tpch_agree_with_postgres() {
    let (mut oracle, mut cluster) = own_schema("batched");
    load(&mut oracle.0, 0.01, None, false).unwrap();
    load(&mut cluster.0, 0.01, Some(Layout::Spread), false).unwrap();
    // The batches of the GLADE paper: a scan, and joins of five, three and two of its tables.
    let glade = [
        "SELECT l_orderkey FROM lineitem WHERE l_returnflag = 'R' AND l_discount < 0.04 AND l_shipmode = 'MAIL'",
        "SELECT l_discount FROM lineitem JOIN orders ON l_orderkey = o_orderkey JOIN customer ON o_custkey = c_custkey
         JOIN nation ON c_nationkey = n_nationkey JOIN region ON n_regionkey = r_regionkey WHERE r_regionkey = 1 AND o_orderkey < 10000",
        "SELECT l_discount FROM customer JOIN orders ON c_custkey = o_custkey JOIN lineitem ON o_orderkey = l_orderkey
         WHERE c_name = 'Customer#000000919' AND l_quantity > 30 AND l_discount < 0.03",
        "SELECT c_name, c_address, c_acctbal FROM customer WHERE c_name = 'Customer#000000919'",
        "SELECT c_name FROM customer JOIN orders ON c_custkey = o_custkey WHERE o_totalprice < 10000",
    ]
    .map(String::from);
    let all = Query::all().map(|query| query.sql(0.01)).collect_vec();
    for share in ["on", "always"] {
        cluster.run(&format!("SET shoal.gather_fallback = off; SET shoal.share = {share}"));
        for batch in [&glade[..4], &glade[..], if share == "on" { &all[..8] } else { &all[8..] }] {
            let shared = assert_batch_agrees(&mut oracle, &mut cluster, "", batch);
            assert!(share == "on" || !shared.is_empty());
        }
    }
}

#[test]
fn concurrent_clients_share_and_keep_their_own_errors_and_snapshots() {
    let (mut oracle, mut first) = sales("pooled");
    let queries = (0..6).map(|day| by_region(&format!("day >= {day}"))).collect_vec();
    let mut cases = queries.iter().map(|sql| (sql.clone(), oracle.query(sql))).collect_vec();
    let connect = || {
        let mut client = Cluster::shared().connect();
        client.run("SET search_path = pooled; SET shoal.share = always");
        client
    };
    let round = |cases: &[(String, shoal::Result<_>)]| {
        let together = Barrier::new(cases.len());
        std::thread::scope(|threads| {
            for (sql, wanted) in cases {
                let (mut client, together) = (connect(), &together);
                threads.spawn(move || {
                    together.wait();
                    for _ in 0..3 {
                        assert_eq!(compare::outcome_difference(wanted.clone(), client.query(sql), true), None, "{sql}");
                    }
                });
            }
        });
    };
    let shared = "SELECT count(*) FROM shoal.queries WHERE shared AND query LIKE '%day >=%'";
    eventually("some queries have shared", || {
        round(&cases);
        first.value(shared) != "0"
    });
    let graphs =
        "SELECT count(*) FROM shoal.queries JOIN shoal.dataflows USING (id) WHERE shared AND query LIKE '%day >=%'";
    assert_ne!(first.value(graphs), "0");

    for client in [&mut oracle, &mut first] {
        client.run("UPDATE sales SET amount = amount + 1 WHERE day < 4");
    }
    let failing = by_region("day >= 0").replace("sum(amount)", "sum(amount / day)");
    cases = queries.iter().chain([&failing]).map(|sql| (sql.clone(), oracle.query(sql))).collect();
    round(&cases);
}
