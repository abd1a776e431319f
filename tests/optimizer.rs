//! Estimates, their monitor, and the plans that follow from them.

use itertools::Itertools;

use crate::harness::{Client, Cluster, assert_same, eventually, own_schema};

/// In `events`, `a`, `b` and `c` are equal, which no statistics tell.
const EVENTS: &str = "
    CREATE TABLE events AS SELECT n AS id, n % 10 AS a, n % 10 AS b, n % 10 AS c, n * 7 % 3000 AS person
      FROM generate_series(1, 20000) n;
    CREATE TABLE people AS SELECT n AS id, n % 3000 AS code, 'p' || n AS name FROM generate_series(1, 600) n";
const DISTRIBUTE_EVENTS: &str =
    "SELECT create_distributed_table('events', 'id'), create_distributed_table('people', 'id')";
const CORRELATED: &str = "SELECT id FROM events WHERE a = 1 AND b = 1 AND c = 1";

fn load(schema: &str, tables: &str, distribute: &str) -> (Client, Client) {
    let (mut oracle, mut cluster) = own_schema(schema);
    oracle.run(tables);
    cluster.run(tables);
    cluster.run(distribute);
    cluster.run("SET shoal.gather_fallback = off");
    (oracle, cluster)
}

/// The rows on each stage's line with this label, the client's stage first.
fn rows(plan: &str, label: &str) -> Vec<u64> {
    let figures = plan.lines().filter_map(|line| line.trim_start().strip_prefix(label)?.strip_prefix(": rows="));
    figures.map(|rest| rest.split(' ').next().unwrap().parse().unwrap()).collect()
}

fn estimate(cluster: &mut Client, sql: &str) -> u64 {
    rows(&cluster.explain(sql), "Estimated")[0]
}

#[test]
fn a_misestimated_filter_gets_a_better_plan_the_second_time_and_keeps_it() {
    let (mut oracle, mut cluster) = load("learning", EVENTS, DISTRIBUTE_EVENTS);
    let sql = "SELECT e.id, name FROM events e JOIN people ON person = code WHERE a = 1 AND b = 1 AND c = 1";
    let builds_on_events = |plan: &str| {
        let built = plan.lines().skip_while(|line| !line.contains("Publish")).find(|line| line.contains("FROM"));
        built.is_some_and(|line| line.contains("events"))
    };

    cluster.run("SET shoal.learn = off");
    let first = cluster.explain(sql);
    assert!(builds_on_events(&first), "{first}");
    let analyzed = cluster.explain_analyze(CORRELATED);
    assert_eq!((rows(&analyzed, "Estimated"), rows(&analyzed, "Actual")), (vec![20, 20], vec![2000, 2000]));
    cluster.run("SET shoal.learn = on");
    assert_eq!(cluster.explain(sql), first);

    assert_same(&mut oracle, &mut cluster, sql, false);
    let second = cluster.explain(sql);
    assert!(second.contains("learned from an earlier run") && !builds_on_events(&second), "{second}");
    // The same filter in another query.
    assert_eq!(estimate(&mut cluster, "SELECT person FROM events WHERE c = 1 AND a = 1 AND b = 1"), 2000);
    assert_eq!(estimate(&mut cluster, &CORRELATED.replace("c = 1", "c = 2")), 20);
    for _ in 0..3 {
        assert_same(&mut oracle, &mut cluster, sql, false);
        assert_eq!(cluster.explain(sql), second);
    }
    cluster.run("SET shoal.learn = off");
    assert_eq!(cluster.explain(sql), first);
}

#[test]
fn a_join_below_an_aggregate_is_learned_in_whichever_order_it_is_written() {
    let (_, mut cluster) = load("learned_join", EVENTS, DISTRIBUTE_EVENTS);
    let on = "person = code AND (e.id + p.id) % 1 = 0";
    let reversed = format!("SELECT name FROM people p JOIN events e ON {on}");
    let before = estimate(&mut cluster, &reversed);
    let count = cluster.value(&format!("SELECT count(*) FROM events e JOIN people p ON {on}")).parse().unwrap();
    assert!(before * 10 < count, "{before} of {count}");
    assert_eq!(estimate(&mut cluster, &reversed), count);
}

#[test]
fn rows_that_a_join_filter_a_limit_or_pruning_has_cut_are_not_learned() {
    let (_, mut cluster) = load("cut_rows", EVENTS, DISTRIBUTE_EVENTS);
    cluster.run("SET shoal.join_strategy = hash");
    let plan = cluster.explain_analyze("SELECT e.id FROM events e JOIN people p ON person = code WHERE name = 'p7'");
    assert!(plan.contains("Estimated: rows=20000 before join filters"), "{plan}");
    assert!(rows(&plan, "Actual").iter().all(|rows| *rows < 100), "{plan}");
    cluster.run("SELECT id FROM events LIMIT 3");
    cluster.run("SELECT id FROM events ORDER BY person LIMIT 3");
    cluster.run("SELECT e.a FROM events e JOIN people p USING (id) WHERE p.id IN (1, 2)");
    cluster.run("SELECT e.id FROM events e JOIN people p ON person = code WHERE name = 'nobody'");
    let plan = cluster.explain("SELECT e.id FROM events e JOIN people p ON person = code");
    assert!(plan.contains("Estimated: rows=20000") && !plan.contains("learned from"), "{plan}");
}

#[test]
fn corrections_outlast_a_restart_are_hidden_from_other_roles_and_go_when_the_table_changes() {
    let servers = Cluster::start(1);
    let mut cluster = servers.connect();
    cluster.run(EVENTS);
    cluster.run(DISTRIBUTE_EVENTS);
    cluster.run(CORRELATED);
    let history = "SELECT concat_ws(' ', tables, runs, actual_rows, learned_rows, time_ms > 0) FROM shoal.plan_history";
    assert_eq!(cluster.column(history), ["{events} 1 2000 2000 t"]);

    servers.command(["kill", "coordinator"]);
    servers.command(["start", "coordinator"]);
    let mut cluster = servers.connect();
    assert_eq!(estimate(&mut cluster, CORRELATED), 2000);
    cluster.run("CREATE ROLE outsider; SET ROLE outsider");
    assert_eq!(cluster.error(history).0, "42501");
    cluster.run("RESET ROLE");

    cluster.run("DELETE FROM events WHERE id > 10000");
    cluster.run("ANALYZE events");
    assert_eq!(estimate(&mut cluster, CORRELATED), 10);
    assert_eq!(cluster.column(history), [""; 0]);
}

#[test]
fn statistics_follow_deletes_and_updates_by_themselves() {
    let (_, mut cluster) = load("refreshing", EVENTS, DISTRIBUTE_EVENTS);
    assert_eq!(estimate(&mut cluster, "SELECT id FROM events"), 20000);
    cluster.run("DELETE FROM events WHERE a < 3");
    eventually("the deletes are noticed", || estimate(&mut cluster, "SELECT id FROM events") == 14000);
    cluster.run("UPDATE events SET b = 77 WHERE a = 5");
    eventually("the updates are noticed", || estimate(&mut cluster, "SELECT id FROM events WHERE b = 77") == 2000);
}

#[test]
fn rows_are_aggregated_below_a_join_only_where_that_is_cheaper_and_gives_the_same() {
    #[derive(PartialEq)]
    enum Verdict {
        Cheaper,
        Dearer,
        Invalid,
    }
    use Verdict::*;
    let tables = "
        CREATE TABLE sales AS SELECT n AS id, nullif(n % 200, 0) AS item, n % 3 AS shop, nullif(n % 11, 0) AS amount,
          round(n / 7.0, n % 3) AS price, (n % 5)::float8 AS weight, round(n % 2, n % 3) AS grade,
          CASE n % 200 WHEN 5 THEN 2000000000 ELSE 1 END AS large FROM generate_series(1, 60000) n;
        CREATE TABLE items AS SELECT n AS id, 10 + n % 250 AS item, n % 4 AS kind FROM generate_series(1, 500) n";
    let distribute = "SELECT create_distributed_table('sales', 'id'), create_distributed_table('items', 'id')";
    let (mut oracle, mut cluster) = load("eager", tables, distribute);
    let (inner, outer) = ("sales JOIN items USING (item)", "items LEFT JOIN sales USING (item)");
    for (verdict, sql) in [
        (Cheaper, format!("SELECT kind, count(*), sum(amount), avg(price * 2), max(amount) FROM {inner} GROUP BY 1")),
        (Cheaper, format!("SELECT shop, count(*) FILTER (WHERE amount > 3) FROM {inner} WHERE shop < kind GROUP BY 1")),
        (Cheaper, format!("SELECT items.id, count(amount), sum(price) FROM {outer} GROUP BY 1")),
        (Cheaper, "SELECT kind, count(*), avg(amount) FROM sales LEFT JOIN items USING (item) GROUP BY 1".into()),
        (
            Cheaper,
            "SELECT count(*), sum(price) FROM sales s WHERE NOT EXISTS (SELECT FROM items WHERE item = s.item)".into(),
        ),
        // A row without a partner counts.
        (Invalid, format!("SELECT kind, count(*), count(amount) FROM {outer} GROUP BY 1")),
        (Invalid, format!("SELECT kind, sum(coalesce(amount, 5)) FROM {outer} GROUP BY 1")),
        (Invalid, "SELECT kind, count(*) FROM items FULL JOIN sales USING (item) GROUP BY 1".into()),
        // These fail on rows that the join drops.
        (Invalid, format!("SELECT sum(100 / (sales.item - 5)) FROM {inner}")),
        (Invalid, format!("SELECT sum(large * 2) FROM {inner}")),
        (Invalid, format!("SELECT kind, count(DISTINCT amount) FROM {inner} GROUP BY 1")),
        (Invalid, format!("SELECT sum(weight) FROM {inner}")),
        // 1.0 and 1.00 would be one group.
        (Invalid, format!("SELECT grade::text, sum(amount) FROM {inner} GROUP BY 1")),
        // No fewer rows would leave the shards.
        (Dearer, format!("SELECT sales.id % 2, sum(amount) FROM {inner} GROUP BY 1")),
        (Dearer, "SELECT kind, sum(amount) FROM sales JOIN items USING (id) GROUP BY 1".into()),
    ] {
        for (setting, is_early) in [("auto", verdict == Cheaper), ("always", verdict != Invalid), ("never", false)] {
            cluster.run(&format!("SET shoal.eager_aggregation = {setting}"));
            let plan = cluster.explain(&sql);
            let groups_sales = |line: &str| line.contains("eager.sales") && line.contains("GROUP BY");
            let is_below_join = |line: &str| plan.contains(" join (") || line.matches("GROUP BY").count() > 1;
            assert_eq!(
                plan.lines().any(|it| groups_sales(it) && is_below_join(it)),
                is_early,
                "{setting}: {sql}\n{plan}"
            );
            if setting == "always" {
                assert_same(&mut oracle, &mut cluster, &sql, false);
            }
        }
    }
}

#[test]
fn filters_are_derived_across_joins_and_out_of_or() {
    let (mut oracle, mut cluster) = load("deriving", EVENTS, DISTRIBUTE_EVENTS);
    for (sql, derived) in [
        ("SELECT name FROM events JOIN people ON person = code WHERE code < 77", "77"),
        ("SELECT name FROM events JOIN (SELECT * FROM people WHERE code < 77) p ON person = code", "77"),
        ("SELECT name FROM (SELECT * FROM people WHERE code < 77) p LEFT JOIN events ON person = code", "77"),
        (
            "SELECT name FROM events JOIN people ON person = code WHERE (a = 7 AND name = 'p9') OR (b = 3 AND name < 'p2')",
            " OR ",
        ),
    ] {
        let plan = cluster.explain(sql);
        let scans = plan.lines().filter(|line| line.contains("Pushdown")).collect_vec();
        assert!(scans.len() == 2 && scans.iter().all(|scan| scan.contains(derived)), "{plan}");
        assert_same(&mut oracle, &mut cluster, sql, false);
    }
}

#[test]
fn plans_of_many_tables_are_the_same_every_time() {
    let (mut oracle, mut cluster) = load("steady", EVENTS, DISTRIBUTE_EVENTS);
    cluster.run("SET shoal.learn = off");
    // Equal tables make many orders cost the same. The first is ordered exhaustively, and the others greedily.
    for (count, key) in [(6, "code"), (20, "code"), (20, "id")] {
        let joins = (1..count).map(|at| format!("JOIN people p{at} ON p{}.code = p{at}.{key}", at - 1)).join(" ");
        let sql = format!("SELECT p0.name FROM people p0 {joins} WHERE p0.name < 'p2'");
        let first = cluster.explain(&sql);
        assert_same(&mut oracle, &mut cluster, &sql, false);
        assert!((0..2).all(|_| cluster.explain(&sql) == first), "{first}");
    }
}

#[test]
fn shards_price_a_look_up_as_one_in_memory() {
    let servers = Cluster::shared();
    let mut worker = Client::connect(&servers.database_url("worker-1"));
    let location = shoal::database::Location::parse(&servers.database_url("worker-1")).unwrap();
    let priced = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let pool = shoal::database::postgres::pool::Pool::new(location.postgres(), 1, 1);
        pool.lease(Some(&"{}".into())).await?.run("SHOW random_page_cost", &[]).await
    });
    assert_eq!((worker.value("SHOW random_page_cost"), priced.unwrap()), ("4".into(), Some("2".into())));
}

#[test]
fn a_joins_keys_reach_a_grouping_that_lies_beside_it() {
    let tables = "CREATE TABLE offers AS SELECT n / 4 AS item, n % 97 AS price FROM generate_series(1, 120000) n;
        CREATE TABLE items AS SELECT n AS id, n % 1000 AS kind FROM generate_series(1, 30000) n;
        CREATE INDEX ON offers (item)";
    let copied = "SELECT create_reference_table('offers'), create_reference_table('items')";
    let (mut oracle, mut cluster) = load("grouped_beside", tables, copied);
    cluster.run("SET shoal.cache = off");
    let sql = "SELECT id, (SELECT min(price) FROM offers WHERE item = id) FROM items WHERE kind = 7";
    assert_same(&mut oracle, &mut cluster, sql, false);
    let plan = cluster.explain(sql);
    assert!(plan.lines().any(|line| line.contains("<join filter") && line.contains("GROUP BY")), "{plan}");
}
