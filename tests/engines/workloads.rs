//! Whole workloads over all engines, and what is pushed into them.

use super::Place::*;
use super::{ENGINES, EVERYWHERE, Mixed};
use crate::harness::tpch_answers::Expected;
use crate::workload::{Query, load};

#[test]
fn tpch_divided_among_the_engines_equals_one_postgres() {
    let mut mixed = Mixed::new("mixed_tpch");
    load(&mut mixed.oracle.0, 0.01, None, false).unwrap();
    mixed.deal("orders", &EVERYWHERE, ", 'o_orderkey'");
    mixed.deal("lineitem", &EVERYWHERE, ", 'l_orderkey', colocate_with => 'orders'");
    for (table, places) in [
        ("customer", &[MariaDb][..]),
        ("part", &[MariaDb, Sqlite]),
        ("partsupp", &[Sqlite, Postgres]),
        ("supplier", &[Postgres]),
        ("nation", &[Sqlite]),
        ("region", &[MariaDb]),
    ] {
        mixed.deal(table, places, "");
    }
    for query in Query::all() {
        let expected = Expected::ask(&mut mixed.oracle.0, query, 0.01).unwrap();
        assert_eq!(expected.difference(&mixed.client.run(&query.sql(0.01))), None, "Q{}", query.number);
    }

    let sql = "SELECT o_orderpriority, count(*), sum(l_quantity) FROM orders JOIN lineitem ON l_orderkey = o_orderkey
        WHERE o_orderdate < '1995-01-01' AND l_comment LIKE '%the%' GROUP BY 1";
    mixed.same(sql);
    let pushed = mixed.pushed(sql);
    assert_eq!(pushed.len(), 2, "{pushed:#?}");
    assert!(
        pushed.iter().all(|it| [" JOIN ", "1995-01-01", "the", "GROUP BY"].iter().all(|part| it.contains(part))),
        "{pushed:#?}"
    );
}

#[test]
fn a_joins_keys_filter_the_other_engines_and_hot_keys_are_known() {
    let mut mixed = Mixed::new("mixed_keys");
    mixed.oracle.run(
        "CREATE TABLE people AS SELECT n AS id, 'Name ' || n % 5000 AS name FROM generate_series(1, 30000) n;
         ALTER TABLE people ALTER name TYPE varchar(20); CREATE INDEX ON people (id); CREATE INDEX ON people (name);
         CREATE TABLE visits AS SELECT n AS id, CASE WHEN n % 3 > 0 THEN 7 ELSE n END AS person FROM generate_series(1, 30000) n",
    );
    mixed.deal("people", &[MariaDb, Sqlite], "");
    mixed.deal("visits", &[MariaDb, Sqlite], "");
    let few = "CREATE TABLE few AS SELECT n * 11 AS id, (ARRAY['Name ', 'name '])[n % 2 + 1] || n AS name FROM generate_series(1, 10) n";
    _ = [&mut mixed.oracle, &mut mixed.client].map(|it| it.run(few));
    mixed.client.run("SELECT create_distributed_table('few', 'id')");
    for (key, rows) in [("id", 10), ("name", 60)] {
        let sql = format!("SELECT p.* FROM people p JOIN few USING ({key})");
        mixed.same(&sql);
        let plan = mixed.client.explain_analyze(&sql);
        let fetched = plan
            .lines()
            .filter_map(|line| line.split_once("rows=")?.1.split_once(" statements")?.0.parse::<u32>().ok());
        assert!(fetched.sum::<u32>() <= 10 + rows, "{plan}");
    }
    let plan = mixed.client.explain("SELECT * FROM visits WHERE person = 7");
    let estimate: f64 = plan.split("rows=").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    assert!((18_000.0..22_000.0).contains(&estimate), "{plan}");
    for strategy in ["tabu", "min_bandwidth", "to_largest", "hash"] {
        mixed.client.run(&format!("SET shoal.join_strategy = {strategy}"));
        mixed.same("SELECT count(*), max(name) FROM visits JOIN people p ON p.id = person");
    }
}

#[test]
fn rows_migrate_into_shoals_own_tables_all_or_nothing() {
    let mut mixed = Mixed::new("mixed_migration");
    mixed
        .oracle
        .run("CREATE TABLE old AS SELECT n AS id, (n / 7.0)::numeric(9,2) AS price FROM generate_series(1, 20000) n");
    mixed.deal("old", &EVERYWHERE, "");
    mixed
        .client
        .run("CREATE TABLE new (id integer PRIMARY KEY, price numeric); SELECT create_distributed_table('new', 'id')");
    assert_eq!(mixed.client.column("SELECT DISTINCT node FROM shoal.shards WHERE table_name = 'new'"), ["worker-1"]);

    ENGINES.run(Sqlite, "INSERT INTO mixed_migration_old VALUES (20001, 'free')");
    assert_eq!(mixed.client.error("INSERT INTO new SELECT * FROM old").0, "22P02");
    assert_eq!(mixed.client.value("SELECT count(*) FROM new"), "0");
    ENGINES.run(Sqlite, "DELETE FROM mixed_migration_old WHERE id = 20001");

    assert_eq!(mixed.client.run("INSERT INTO new SELECT * FROM old").tag, "INSERT 0 20000");
    mixed.client.run("CREATE TABLE other AS SELECT * FROM old");
    let wanted = mixed.oracle.rows("SELECT count(*), sum(id * price) FROM old");
    for table in ["new", "other"] {
        assert_eq!(mixed.client.rows(&format!("SELECT count(*), sum(id * price) FROM {table}")), wanted);
    }
    assert_eq!(mixed.client.error("DELETE FROM old").0, "0A000");
}
