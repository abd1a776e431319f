//! Joins on lopsided keys, and joins that are planned anew by their real sizes.

use itertools::Itertools;

use crate::harness::{Client, assert_same, own_schema};

/// Key 1 has 60% of the facts, NULL 10%, and key 2 is frequent in both tables.
const TABLES: &str = "
    CREATE TABLE facts AS SELECT n AS id, n % 11 AS amount,
        CASE WHEN n % 10 < 6 THEN 1 WHEN n % 100 = 6 THEN 2 WHEN n % 10 > 6 THEN n % 33000 END AS key
    FROM generate_series(1, 60000) n;
    CREATE TABLE dims AS SELECT n AS serial, CASE WHEN n % 1000 = 0 THEN 2 ELSE nullif(n, 7)::bigint END AS id
    FROM generate_series(1, 30000) n;
    CREATE TABLE more AS SELECT n AS serial, n / 2 AS id FROM generate_series(1, 20000) n;
    CREATE TABLE heaped AS TABLE facts";
const JOIN: &str = "SELECT count(*), sum(f.id * d.serial::numeric) FROM facts f JOIN dims d ON d.id = f.key";

fn skewed(schema: &str) -> (Client, Client) {
    let (mut oracle, mut cluster) = own_schema(schema);
    oracle.run(TABLES);
    cluster.run(&format!(
        "{TABLES}; SET shoal.gather_fallback = off;
         SELECT create_distributed_table('facts', 'id'), create_distributed_table('dims', 'serial'),
            create_distributed_table('more', 'serial'), create_distributed_table('heaped', 'key')"
    ));
    (oracle, cluster)
}

/// The bytes that a query moves, and the rows that its busiest worker joins over a fair share.
fn traffic(cluster: &mut Client, strategy: &str, sql: &str) -> (f64, f64) {
    cluster.run(&format!("SET shoal.join_strategy = {strategy}"));
    let plan = cluster.explain_analyze(sql);
    let figures = |text: &str, label| {
        text.split(label).skip(1).map(|it| it.split([' ', '\n']).next().unwrap().parse().unwrap()).collect_vec()
    };
    let join = plan.split("Stage ").find(|stage| stage.contains("Hash join")).unwrap();
    let loads: Vec<f64> = figures(join.lines().find(|line| line.contains("Load:")).unwrap(), "rows=");
    let bytes = plan.lines().filter(|line| line.contains("Actual:")).flat_map(|line| figures(line, "bytes=")).sum();
    (bytes, 3.0 * loads.iter().copied().fold(0.0, f64::max) / loads.iter().sum::<f64>())
}

#[test]
fn every_assignment_and_examination_gives_the_same_rows_for_every_kind_of_join() {
    let (mut oracle, mut cluster) = skewed("assigned");
    let joins = ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"].map(|join| {
        format!(
            "SELECT count(*), sum(f.id + coalesce(d.serial, 1)), count(d.id) FROM facts f {join} dims d ON d.id = f.key"
        )
    });
    let others = [
        "SELECT count(*) FROM heaped f JOIN dims d ON d.id = f.key",
        "SELECT sum(id) FROM facts f WHERE EXISTS (SELECT FROM dims d WHERE d.id = f.key)",
        "SELECT sum(serial) FROM dims d WHERE NOT EXISTS (SELECT FROM heaped f WHERE d.id = f.key AND amount < serial)",
        "SELECT sum(f.id + d.serial) FROM facts f JOIN dims d ON ARRAY[d.id] = ARRAY[f.key::bigint] AND d.id + 1 = f.key + 1",
        "SELECT count(*), sum(f.id + d.serial + m.serial) FROM facts f JOIN dims d ON d.id = f.key LEFT JOIN more m ON m.id = f.key",
        "SELECT count(*), sum(f.id + d.serial + m.serial) FROM facts f JOIN dims d ON d.id = f.key RIGHT JOIN more m ON m.id = d.id",
        "SELECT key, count(*) FROM facts f JOIN dims d ON d.id = f.key WHERE f.id > serial GROUP BY 1 HAVING count(*) > 9",
    ];
    let queries = joins.iter().map(String::as_str).chain(others).collect_vec();
    for (strategy, examination) in [
        ("auto", "auto"),
        ("to_largest", "sample"),
        ("min_bandwidth", "scan"),
        ("tabu", "statistics"),
        ("tabu", "sample"),
    ] {
        cluster.run(&format!("SET shoal.join_strategy = {strategy}; SET shoal.skew_examination = {examination}"));
        queries.iter().for_each(|sql| {
            assert_same(&mut oracle, &mut cluster, &format!("{sql} /* {strategy}, {examination} */"), false)
        });
    }
}

#[test]
fn hot_keys_and_nulls_stay_put_and_explain_tells_what_was_done() {
    let (_, mut cluster) = skewed("balanced");
    let (hashed_bytes, hashed_load) = traffic(&mut cluster, "hash", JOIN);
    assert!(hashed_load > 1.5, "{hashed_load}");
    for examination in ["statistics", "sample", "scan"] {
        cluster.run(&format!("SET shoal.skew_examination = {examination}"));
        let (bytes, load) = traffic(&mut cluster, "min_bandwidth", &JOIN.replace("JOIN", "LEFT JOIN"));
        assert!(
            bytes < 0.7 * hashed_bytes && load < 1.3,
            "{examination}: {bytes} of {hashed_bytes} bytes, load {load}"
        );
    }

    let three = format!("{JOIN} JOIN more m ON m.id = f.key AND m.serial < f.id");
    let plan = cluster.explain_analyze(&three);
    assert_eq!(plan.matches("by assignment 0 of").count(), 3, "{plan}");
    assert!(plan.contains("Assignment 0: min_bandwidth of ") && plan.contains("Bloom filter"), "{plan}");
    let plan = cluster.explain("SELECT count(*) FROM facts a JOIN facts b USING (id)");
    assert!(plan.contains("min_bandwidth is not applied") && plan.contains("its sides meet where they are"), "{plan}");
    cluster.run("SET shoal.join_strategy = to_destination");
    assert!(cluster.explain(JOIN).split("Stage ").nth(1).unwrap().contains("Strategy: to_destination"));
}

#[test]
fn a_side_that_is_far_larger_than_estimated_is_not_built() {
    let (mut oracle, mut cluster) = own_schema("replanned");
    cluster.run("SET shoal.cache = off");
    let tables = "CREATE TABLE a AS SELECT n AS id, n % 1000 AS key FROM generate_series(1, 60000) n;
        CREATE TABLE b AS SELECT n AS id, n % 50000 + 900 AS key, n % 100 AS x, n % 100 AS y FROM generate_series(1, 200000) n";
    oracle.run(tables);
    cluster.run(&format!("{tables}; SELECT create_distributed_table('a', 'id'), create_distributed_table('b', 'id')"));
    let sql = "SELECT sum(a.id * b.id::numeric) FROM a JOIN b USING (key) WHERE x - y = 0 AND y - x = 0";
    let plan = cluster.explain_analyze(sql);
    let planned = plan.split("Hash join (inner, build ").nth(1).unwrap().split(')').next().unwrap();
    let assignment = plan.lines().find(|line| line.contains("Assignment 0")).unwrap_or_else(|| panic!("{plan}"));
    assert!(
        plan.contains("unless the real sizes say otherwise") && !assignment.contains(&format!("build {planned}")),
        "{plan}"
    );
    assert_same(&mut oracle, &mut cluster, sql, false);
}
