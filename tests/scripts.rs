//! SQLET scripts, and `node run`.

use crate::harness::{Client, Cluster, compare, failed, own_schema, succeeded};
use crate::writes::assert_copies_alike;

const TABLES: &str = "
    CREATE TABLE r1 AS SELECT n AS a, n % 50 AS b FROM generate_series(1, 600) n;
    CREATE TABLE r2 AS SELECT n * 2 AS a FROM generate_series(1, 400) n;
    CREATE TABLE r3 AS SELECT n AS id, (n % 70)::bigint AS b FROM generate_series(1, 140) n";

fn tables(schema: &str) -> (Client, Client) {
    let (mut oracle, mut cluster) = own_schema(schema);
    oracle.run(TABLES);
    cluster.run(&format!(
        "{TABLES}; SET shoal.replicas = 2; SET shoal.gather_fallback = off;
         SELECT create_distributed_table('r1', 'a'), create_distributed_table('r2', 'a'), create_distributed_table('r3', 'id')"
    ));
    (oracle, cluster)
}

#[test]
fn steps_feed_each_other_and_equal_plain_sql() {
    let (mut oracle, mut cluster) = tables("stepped");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "worker\nworker-1\nworker-3\n").unwrap();
    let path = file.path().display();
    // The job of the SQLET paper's figure 5.
    let joined = format!(
        "let $p1 := spawn map-and-shuffle {{ select r1.b as b from r1 join r2 on r1.a = r2.a; }}
           distributed by hash(c1), catalog_name='stepped', output_table='leftt';
         let $p2 := spawn map-and-shuffle {{ select b from r3; }} distributed by hash(c1), catalog_name='stepped', output_table='rightt';
         sync $p1, $p2;
         load partitions into catalog 'stepped' from file \"{path}\"; load reducers into catalog 'stepped' from file \"{path}\";
         reduce at 'worker-2' {{ select * from leftt l join rightt r on l.b = r.b; }} catalog_name='stepped';"
    );
    let counted = |spread: &str, name: &str| {
        format!(
            "spawn {{ map-and-shuffle {{ SELECT b, count(*) AS n FROM r1 GROUP BY 1 }} distributed by {spread}, output_table = '{name}';
               reduce at 'worker-3' {{ SELECT b % 7 AS day, sum(n) AS n FROM {name} GROUP BY 1 }} output_table = 'daily' }};
             reduce at 'coordinator' {{ SELECT day, n::bigint AS count FROM daily }}"
        )
    };
    let (join, count) = (
        "SELECT r1.b, r3.b FROM r1 JOIN r2 USING (a) JOIN r3 USING (b)",
        "SELECT b % 7 AS day, count(*) FROM r1 GROUP BY 1",
    );
    for (script, sql) in [
        (joined.clone(), join),
        (joined, join),
        (counted("hash(b)", "hashed"), count),
        (counted("range(b)", "ranged"), count),
        (counted("round robin", "turned"), count),
    ] {
        assert_eq!(compare::answer_difference(oracle.run(sql), cluster.run(&script), false), None, "{script}");
    }
    let stored =
        "SELECT DISTINCT table_name || ' ' || method FROM shoal.shards WHERE table_name !~ '[.0-9]' ORDER BY 1";
    assert_eq!(cluster.column(stored), ["ranged range", "turned round_robin"]);
    assert_eq!(cluster.value("SELECT count(*) > 50 AND sum(n) = 600 FROM turned"), "t");
    assert_eq!(cluster.run("map { SELECT 1 AS r1, 2 } catalog_name = 'stepped'").tag, "MAP 2");
    let step = "map-and-shuffle { TABLE r2 } distributed by hash(a), output_table = 'kept'";
    let plan = cluster
        .column(&format!("{step}; EXPLAIN ANALYZE reduce at 'worker-1' {{ SELECT max(a) FROM kept }}"))
        .join("\n");
    assert!(plan.contains("Pushdown to 6 shards") && plan.contains("Read stage"), "{plan}");
    cluster.run(&format!("{step}; reduce at 'worker-1' {{ SELECT count(*) AS kept FROM r1 }}"));
    assert_eq!(cluster.value("SELECT count(*) FROM kept"), "400");
    assert_eq!(cluster.error("reduce at 'nowhere' { TABLE r1 }").0, "42704");
    assert_eq!(cluster.error("map-and-shuffle { TABLE r1 } distributed by hash(c3)").0, "42703");
    assert_eq!(cluster.error("DELETE FROM r1; sync $nothing").0, "42704");
}

#[test]
fn a_map_writes_once_or_not_at_all_and_takes_a_privilege() {
    let (_, mut cluster) = tables("mapped");
    let total = "SELECT sum(b) FROM r1";
    assert_eq!(cluster.run("map { UPDATE r1 SET b = b + 1 FROM r2 WHERE r2.a = r1.a; DELETE FROM r2; }").tag, "MAP 6");
    assert_eq!(cluster.error("map { UPDATE r1 SET b = 0; UPDATE r1 SET b = 1 / (a - 77) }").0, "22012");
    assert_eq!(cluster.error("map { UPDATE r1 SET b = random() }").0, "0A000");
    assert_eq!([total, "SELECT count(*) FROM r2"].map(|sql| cluster.value(sql)), ["15000", "0"]);
    assert_copies_alike(Cluster::shared(), "mapped");
    let counts = cluster.column("map { SELECT count(*) FROM r1 }");
    assert!(counts.len() > 1 && counts.iter().map(|it| it.parse::<u32>().unwrap()).sum::<u32>() == 600, "{counts:?}");

    cluster.run(
        "CREATE ROLE mapper; GRANT USAGE ON SCHEMA mapped TO mapper; GRANT SELECT ON r1 TO mapper; SET ROLE mapper",
    );
    assert_eq!(cluster.error("map { SELECT 1 }").0, "42501");
    assert_eq!(cluster.error("reduce at 'worker-1' { TABLE r3 }").0, "42501");
    assert_eq!(cluster.value(&format!("reduce at 'worker-1' {{ {total} }}")), "15000");
}

#[test]
fn node_run_prints_every_table_and_points_at_errors() {
    tables("ran");
    let run = |script: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("\u{feff}SET search_path = ran;\r\n{script}")).unwrap();
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_node"));
        command.arg("run").arg(file.path()).args(["--url", &Cluster::shared().url()]).output().unwrap()
    };
    let printed = succeeded(run(
        "MULTIQUERY a: SELECT count(*) FROM r1; b: SELECT max(a) AS é FROM r2; END;\nreduce at 'worker-1' { SELECT b FROM r3 WHERE id < 3 ORDER BY 1; };",
    ));
    assert_eq!(printed, "SET\ncount\n  600\n(1 row)\n\n  é\n800\n(1 row)\n\nb\n1\n2\n(2 rows)\n\n");
    for (script, place) in [
        ("SELECT 'é';\nmap-and-shuffle { TABLE r1 } distributed hash(a);", "line 3, column 30"),
        ("reduce at 'worker-1' {\n  SELECT nothing FROM r1 };", "line 3, column 10"),
        ("TABLE r3;\n\n SELEC 1", "line 4, column 2"),
    ] {
        let complaint = failed(run(script));
        assert!(complaint.contains(place), "{complaint}");
    }
}
