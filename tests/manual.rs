//! The examples of the README and the docs, as they stand there.

use std::fs;
use std::path::Path;

use itertools::Itertools;

use crate::harness::{Cluster, Oracle, Sandbox, failed};

const SHOP: &str =
    "CREATE TABLE customer AS SELECT n c_custkey, 'segment ' || n % 2 c_mktsegment FROM generate_series(1, 9) n;
    CREATE TABLE orders AS SELECT n o_orderkey, n o_custkey, 'high' o_orderpriority, date '1995-01-01' o_orderdate
      FROM generate_series(1, 9) n;
    CREATE TABLE lineitem AS SELECT n l_orderkey, n l_quantity, n * 1.5 l_extendedprice FROM generate_series(1, 9) n;
    CREATE TABLE nation (n_name text); CREATE TABLE log (line text);
    CREATE TABLE events (day date); CREATE TABLE users (country text);";
const DISTRIBUTED: &str = "SELECT create_distributed_table('customer', 'c_custkey'),
    create_distributed_table('orders', 'o_orderkey'), create_distributed_table('lineitem', 'l_orderkey')";
const KEYS: &str = "ALTER TABLE customer ADD PRIMARY KEY (c_custkey);
    ALTER TABLE orders ADD PRIMARY KEY (o_orderkey), ADD FOREIGN KEY (o_custkey) REFERENCES customer;
    ALTER TABLE lineitem ADD FOREIGN KEY (l_orderkey) REFERENCES orders";
/// These need an application's databases.
const ABOUT_ATTACHING: [&str; 2] = ["attach", "engines"];

/// Each page's name, with its examples in a language.
fn examples(language: &str) -> Vec<(String, Vec<String>)> {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = fs::read_dir(checkout.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.chain([checkout.join("README.md")]).filter(|path| path.extension().is_some_and(|it| it == "md"));
    let read = |path: std::path::PathBuf| {
        let text = fs::read_to_string(&path).unwrap();
        let blocks = text.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language));
        (path.file_stem().unwrap().to_string_lossy().into_owned(), blocks.map(String::from).collect_vec())
    };
    let found = pages.sorted().map(read).filter(|(_, blocks)| !blocks.is_empty()).collect_vec();
    assert!(!found.is_empty());
    found
}

#[test]
fn the_sql_examples_run() {
    let cluster = Cluster::start(2);
    for (page, blocks) in examples("sql").into_iter().filter(|(page, _)| !ABOUT_ATTACHING.contains(&&**page)) {
        let mut client = cluster.connect().in_new_schema(&format!("page_{}", page.to_lowercase().replace('-', "_")));
        client.run(SHOP);
        client.run(match &*page {
            "tables" | "fault-tolerance" => "",
            "placement" => KEYS,
            _ => DISTRIBUTED,
        });
        for block in blocks {
            client.query(&block).unwrap_or_else(|error| panic!("{page}: {error}\n{block}"));
        }
    }
}

#[test]
fn the_examples_of_attaching_run() {
    let (cluster, applications) = (Cluster::start(1), [Oracle::start(), Oracle::start()]);
    let mut pages = examples("sql").into_iter().filter(|(page, _)| ABOUT_ATTACHING.contains(&&**page));
    let [(_, attach), (_, engines)] = pages.next_array().unwrap();
    for (application, id) in applications.iter().zip([1, 100]) {
        application.connect().run(&format!(
            "CREATE TABLE countries AS SELECT 'NZ' AS code; CREATE TABLE customers AS SELECT {id} id, 'NZ' country;
             CREATE TABLE orders AS SELECT {id} customer_id, 5 total; {}",
            attach[0]
        ));
        let url = format!("postgresql://shoal_reader:secret@{}", application.url().split_once('@').unwrap().1);
        cluster.command(["add-worker", "--database", &url]);
    }
    let (mut client, partitions) = (cluster.connect(), cluster.sandbox.folder.join("customers.csv"));
    assert_eq!(client.rows(&attach[1]), [[Some("NZ".into()), Some("10".into())]]);
    fs::write(&partitions, "worker,distribution_column,from,to\nworker-2,id,,100\nworker-3,id,100,\n").unwrap();
    for block in &attach[2..] {
        client.run(&block.replace("http://config.internal/customers.csv", partitions.to_str().unwrap()));
    }
    let file = cluster.sandbox.folder.join("clients.db");
    let clients = "CREATE TABLE clients (id integer, segment text); INSERT INTO clients VALUES (100, 'retail')";
    rusqlite::Connection::open(&file).unwrap().execute_batch(clients).unwrap();
    cluster.command(["add-worker", "--database", &format!("sqlite://{}", file.display())]);
    assert_eq!(client.rows(&engines[0]), [[Some("retail".into()), Some("5".into())]]);
}

#[test]
fn the_configuration_examples_are_valid() {
    let sandbox = Sandbox::for_test();
    for (page, block) in examples("toml").iter().flat_map(|(page, blocks)| blocks.iter().map(move |it| (page, it))) {
        fs::write(sandbox.folder.join("cluster.toml"), block).unwrap();
        // The whole file is checked before this worker turns out to be missing from it.
        let flags = "--role worker --name unlisted --clients 127.0.0.1:1 --coordinator 127.0.0.1:2";
        let complaint = failed(sandbox.node().args(flags.split(' ')).output().unwrap());
        assert!(complaint.contains("unlisted has no address"), "{page}: {complaint}");
    }
}
