//! Declared placements: what they spare, how they are checked, and their files.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::{App, ESTATE};
use crate::harness::wire::{Messages, Wire, error_in};

const JOIN: &str = "SELECT c.id, c.name, count(*) FROM customers c JOIN orders o ON o.customer = c.id GROUP BY c.id";

/// Customers from 0, 100 and 200 on are on one shard each, with their orders, whose ids repeat between shards.
fn shop(schema: &str) -> App {
    let mut app = App::new(schema);
    app.everywhere(
        "CREATE TABLE customers (id integer PRIMARY KEY, name text, land text); CREATE TABLE lands (land text)",
    );
    app.everywhere("CREATE TABLE orders (id integer NOT NULL, customer bigint)");
    app.shards.iter_mut().for_each(|shard| _ = shard.run("ALTER TABLE orders ADD PRIMARY KEY (id)"));
    app.fill(
        "customers",
        "SELECT i, 'c' || i, (ARRAY['de', 'o''z', NULL])[1 + i / 100] FROM generate_series(0, 299) i",
        "id / 100",
    );
    app.fill("orders", "SELECT i % 400, i / 4 FROM generate_series(0, 1199) i", "customer / 100");
    app.fill("lands", "VALUES ('de'), ('fr')", "0, 1, 2");
    app
}

impl App {
    /// How many statements the workers run for a query, whose answer has to be right.
    fn statements(&mut self, sql: &str) -> usize {
        self.same(sql);
        let plan = self.client.explain(sql);
        let shards = |line: &str| line.split_once("Pushdown to ")?.1.split(' ').next()?.parse::<usize>().ok();
        if plan.starts_with("Routed") { 1 } else { plan.lines().filter_map(shards).sum() }
    }
}

#[test]
fn a_key_of_each_shard_is_no_key_of_the_table_unless_the_placement_makes_it_one() {
    let mut app = shop("declared_keys");
    app.client.run("SELECT shoal.attach_schema('declared_keys', reference_tables => '{lands}')");
    app.same("SELECT id, count(*) FROM orders GROUP BY id");
    app.same("SELECT count(DISTINCT a.id), count(*) FROM orders a LEFT JOIN orders b USING (id), lands");
    app.refused("SELECT id, customer FROM orders GROUP BY id", "42803", "customer");
    app.refused(JOIN, "42803", "name");
    assert_eq!(app.statements("SELECT id FROM customers JOIN lands USING (land)"), 3);

    app.client.run("SELECT shoal.attach_table('customers', 'id')");
    assert_eq!(app.statements(JOIN), 6);
    app.client.run("SELECT shoal.attach_table('orders', 'customer', colocate_with => 'customers')");
    assert_eq!(app.statements(JOIN), 3);
    app.same("SELECT count(*) FROM customers c JOIN orders o USING (id) JOIN lands USING (land)");
    app.client.run("SELECT shoal.check_attached(t) FROM unnest('{customers, orders, lands}'::regclass[]) t");

    app.shards[0].run("INSERT INTO orders VALUES (-1, 250); UPDATE lands SET land = 'es' WHERE land = 'fr'");
    app.refused("SELECT shoal.check_attached('customers')", "23514", "the key 250 is on both worker-2 and worker-4");
    app.refused("SELECT shoal.check_attached('lands')", "23514", "its copies differ");
    app.refused("SELECT shoal.check_attached('pg_class')", "42809", "not an attached table");
}

#[test]
fn ranges_and_lists_prune_and_are_checked() {
    let mut app = shop("bounds");
    let declare = |column: &str, kind: &str, partitions: &str| {
        format!("SELECT shoal.attach_table('customers', '{column}', '{kind}', $${partitions}$$)")
    };
    app.client.run(&declare(
        "id",
        "range",
        r#"{"worker-4": [200, null], "worker-2": [null, "0100"], "worker-3": [100, 200]}"#,
    ));
    app.client.run("SELECT shoal.attach_table('orders', 'customer', colocate_with => 'customers')");
    app.client.run("SELECT shoal.check_attached('customers'), shoal.check_attached('orders')");
    assert_eq!(app.statements("SELECT * FROM customers WHERE id BETWEEN 100 AND 199"), 1);
    assert_eq!(app.statements(JOIN), 3);
    app.client.run(&declare(
        "id",
        "range",
        r#"{"worker-4": [190, null], "worker-2": [0, 100], "worker-3": [100, 190]}"#,
    ));
    app.refused(
        "SELECT shoal.check_attached('customers')",
        "23514",
        "worker-3 has 10 misplaced row(s), such as with the key 190",
    );

    app.client.run(&declare(
        "land",
        "list",
        r#"{"worker-2": ["de", "fr"], "worker-3": ["o'z"], "worker-4": "others"}"#,
    ));
    app.client.run("SELECT shoal.check_attached('customers')");
    assert_eq!(app.statements("SELECT * FROM customers WHERE land = 'o''z'"), 1);
    assert_eq!(app.statements("SELECT * FROM customers WHERE land IS NULL"), 1);
    app.client.run(&declare(
        "land",
        "list",
        r#"{"worker-2": ["de", null], "worker-3": ["o'z"], "worker-4": "others"}"#,
    ));
    app.refused("SELECT shoal.check_attached('customers')", "23514", "worker-4 has 100 misplaced");

    for (kind, partitions, code, words) in [
        ("range", r#"{"worker-2": [null, 100], "worker-3": [100, null]}"#, "22023", "worker-4 has the table"),
        ("range", r#"{"worker-2": [null, 100], "worker-3": [99, 200], "worker-4": [200, null]}"#, "22023", "overlap"),
        ("range", r#"{"worker-2": [5, 5]}"#, "22023", "does not end after its start"),
        ("range", r#"{"worker-1": [1, 2]}"#, "22023", "worker-1"),
        ("range", r#"{"worker-2": ["1); --", 2]}"#, "22P02", "1); --"),
        ("range", "[1, 2]", "22023", "a range"),
        ("list", r#"{"worker-2": [1], "worker-3": ["01"]}"#, "22023", "both worker-2 and worker-3"),
        ("hash", "{}", "22023", "hash"),
    ] {
        app.refused(&declare("id", kind, partitions), code, words);
    }
    app.refused("SELECT shoal.attach_table('customers', 'absent')", "42703", "absent");
    app.refused("SELECT shoal.attach_table('customers', workers => '{worker-9}')", "42704", "worker-9");
    app.refused("SELECT shoal.attach_table('lands', workers => '{worker-1, worker-2}')", "42P01", "on worker-1");
    app.refused(
        "CREATE TABLE own (k bigint); SELECT create_distributed_table('own', 'k', 'range', 'orders')",
        "0A000",
        "attached",
    );
}

/// Answers one request on loopback, and gives its URL.
fn serve_once(status: &'static str, body: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/partitions.csv", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        BufReader::new(&socket).lines().find(|line| line.as_ref().unwrap().is_empty());
        write!(socket, "HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    });
    url
}

#[test]
fn partitions_are_loaded_from_a_file_or_a_url() {
    let (mut app, folder) = (shop("loaded"), tempfile::tempdir().unwrap());
    let load = |table: &str, content: &str| {
        let path = folder.path().join("it's.csv");
        std::fs::write(&path, content).unwrap();
        format!("load partitions into catalog '{table}' from file \"{}\"", path.display())
    };
    let ranges =
        "\u{feff}Worker,distribution_column,from,to\r\nworker-2,id,,100\r\nworker-3,,100,200\r\nworker-4,id,200,\r\n";
    assert_eq!(app.client.run(&load("customers", ranges)).tag, "LOAD");
    let beside = "worker,distribution_column,colocate_with\nworker-2,customer,customers\nworker-3,,\nworker-4,,";
    app.client.run(&format!("BEGIN; {}; COMMIT", load("orders", beside)));
    assert_eq!(app.statements(&JOIN.replace("GROUP", "WHERE c.id < 50 GROUP")), 1);

    let lists = "worker,distribution_column,value\nworker-2,land,de\nworker-3,land,\nworker-4,land,\\N\n";
    let statement =
        format!("LOAD PARTITIONS INTO CATALOG loaded.customers FROM FILE '{}'", serve_once("200 OK", lists));
    let transcript =
        Wire::connect(&ESTATE.cluster.url()).exchange(&Messages::new().statement(&statement, &[], [0, 0]).sync());
    assert_eq!(error_in(&transcript), None);
    app.client.run("SELECT shoal.check_attached('customers')");
    assert_eq!(app.statements("SELECT * FROM customers WHERE land = 'o''z'"), 1);
    app.client.run(&load("lands", "worker,distribution_type\nworker-2,reference\nworker-4,reference"));
    app.same("TABLE lands");

    let from = |location: &str| format!("LOAD PARTITIONS INTO CATALOG customers FROM FILE '{location}'");
    app.refused(&from(&serve_once("404 Not Found", "")), "58P01", "404");
    app.refused(&from(&folder.path().join("absent").to_string_lossy()), "58P01", "absent");
    app.refused(&from(&folder.path().to_string_lossy()), "42809", "not a regular file");
    app.refused(&from("relative.csv"), "22023", "absolute");
    app.refused(&from("https://127.0.0.1/"), "0A000", "only http");
    app.refused("LOAD PARTITIONS INTO customers", "42601", "LOAD PARTITIONS");
    app.refused(&load("customers", "worker-2,id,1,2"), "22P04", "header");
    app.refused(&load("customers", "worker,from\nworker-2,1,2"), "22P04", "line: 2");
    app.refused(&load("customers", "worker,distribution_column\nworker-2,id\nworker-3,land"), "22P04", "differ");
}
