//! Reference partitioning: rows follow their parent, and no write can part them from it.

use super::{reads, runs_in_place};
use crate::harness::{Client, Cluster, Twin, eventually};

const JOINED: &str = "SELECT c.id, o.id, count(l.n), sum(l.n) FROM customer c JOIN orders o ON o.customer = c.id
    LEFT JOIN line l ON l.order_id = o.id GROUP BY 1, 2";

/// Customers below 10 are on the first shard, and those from 20 on the last. Customer n has orders n + 100 and
/// n + 200, of which the first has three lines. Customer 0 has none.
fn shop(schema: &str, replicas: usize, action: &str) -> Twin {
    let mut twin = Twin::new(schema);
    twin.run(&format!(
        "CREATE TABLE customer (id int PRIMARY KEY, name text);
         CREATE TABLE orders (id bigint PRIMARY KEY, customer int REFERENCES customer {action}, note text);
         CREATE TABLE line (order_id int REFERENCES orders {action}, n int, UNIQUE (order_id, n));
         INSERT INTO customer SELECT i FROM generate_series(0, 29) i;
         INSERT INTO orders SELECT i + j, i FROM generate_series(1, 29) i, unnest('{{100, 200}}'::int[]) j;
         INSERT INTO line SELECT i, n FROM generate_series(101, 129) i, generate_series(1, 3) n;
         INSERT INTO orders VALUES (1, NULL); INSERT INTO line VALUES (1, 1), (NULL, 1)"
    ));
    twin.only_cluster(&format!(
        "SET shoal.replicas = {replicas}; SET shoal.gather_fallback = off;
         SELECT create_distributed_table('customer', 'id', 'range', split_points => '{{10, 20}}'),
           create_distributed_table('orders', 'customer', follows => 'customer');
         SELECT create_distributed_table('line', 'order_id', follows => 'orders')"
    ));
    twin
}

#[test]
fn a_chain_of_references_joins_in_place_and_is_pruned_together() {
    let mut twin = shop("following", 1, "");
    runs_in_place(&mut twin, JOINED, true);
    runs_in_place(&mut twin, "SELECT * FROM line l FULL JOIN orders o ON o.id = l.order_id", true);
    runs_in_place(&mut twin, "SELECT order_id, count(*) FROM line GROUP BY 1", true);
    runs_in_place(&mut twin, "SELECT * FROM line l JOIN orders o ON o.customer + 0 = l.n", false);
    runs_in_place(&mut twin, "SELECT * FROM line l JOIN customer c ON c.id = l.order_id", false);
    let of_some = "SELECT l.* FROM line l, orders o, customer c WHERE l.order_id = o.id AND o.customer = c.id";
    reads(&mut twin, &format!("{of_some} AND c.id IN (5, 25)"), &[2]);
    twin.copy("COPY orders FROM STDIN", "300\t15\ta\n301\t25\tb\n302\t\\N\tc\n");
    twin.copy("COPY line FROM STDIN", "300\t1\n301\t1\n302\t1\n\\N\t2\n");
    twin.script(
        "INSERT INTO line SELECT id, 9 FROM orders WHERE id > 200
        INSERT INTO line VALUES (115, 4), (125, 1) ON CONFLICT DO NOTHING
        UPDATE line SET order_id = order_id + 110, n = n + 20 WHERE order_id BETWEEN 105 AND 115
        UPDATE orders SET customer = 2 WHERE id = 106
        DELETE FROM line USING orders o WHERE o.id = order_id AND o.customer = 27
        DELETE FROM orders WHERE customer = 27
        BEGIN; INSERT INTO customer VALUES (40); INSERT INTO orders VALUES (400, 40); INSERT INTO line VALUES (400, 1)
        COMMIT",
    );
    twin.run(JOINED);
    twin.script("TABLE line\nTRUNCATE line\nDELETE FROM orders WHERE id < 200\nINSERT INTO line VALUES (225, 1)");
    twin.run(JOINED);
    twin.script(
        "TRUNCATE customer CASCADE\n! INSERT INTO line VALUES (225, 1)\nDROP TABLE line\nDROP TABLE customer, orders",
    );
}

#[test]
fn a_write_that_would_part_a_row_from_its_parent_fails() {
    let mut twin = shop("parting", 2, "");
    twin.script(
        "! INSERT INTO orders VALUES (300, 77)
        ! INSERT INTO line VALUES (101, 8), (999, 1)
        ! UPDATE line SET order_id = 999 WHERE order_id = 101
        ! UPDATE orders SET customer = 77 WHERE id = 201
        ! INSERT INTO orders VALUES (101, 25)
        ! INSERT INTO orders VALUES (300, 5), (300, 25)
        ! UPDATE orders SET id = 225 WHERE id = 205
        ! DELETE FROM orders WHERE id = 125
        ! DELETE FROM customer WHERE id IN (SELECT customer FROM orders WHERE id = 215)
        ! UPDATE orders SET id = 300 WHERE id = 125
        ! UPDATE customer SET id = 50 WHERE id = 5
        ! TRUNCATE orders
        ! DROP TABLE orders
        - DROP TABLE orders CASCADE
        - ALTER TABLE line DROP CONSTRAINT line_order_id_fkey
        - ALTER TABLE orders ADD UNIQUE (note)
        - ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customer NOT VALID
        - UPDATE orders SET customer = 25 WHERE id = 105
        - INSERT INTO orders VALUES (101, 25) ON CONFLICT DO NOTHING
        INSERT INTO orders VALUES (101, 1, 'again') ON CONFLICT (id) DO UPDATE SET note = excluded.note
        UPDATE orders SET customer = 6 WHERE id = 105
        UPDATE orders SET customer = 25 WHERE id = 205
        BEGIN; DELETE FROM orders WHERE id = 206; SAVEPOINT s; INSERT INTO orders VALUES (206, 26); ROLLBACK TO s
        ! INSERT INTO line VALUES (206, 1)
        ROLLBACK TO s; INSERT INTO orders VALUES (206, 16); INSERT INTO line VALUES (206, 1); COMMIT",
    );
    twin.copy_fails("COPY line FROM STDIN", "101\t8\n999\t1\n");
    // PostgreSQL would also name the line.
    let copied = Cluster::shared().connect().try_copy_in("COPY parting.orders FROM STDIN", "101\t25\tx\n");
    assert_eq!(copied.err().map(|error| error.code).as_deref(), Some("23505"));
    twin.run(JOINED);
    twin.run("TABLE orders");
}

#[test]
fn deletes_cascade_and_other_actions_are_refused_when_they_would_act() {
    let mut twin = shop("cascading", 2, "ON DELETE CASCADE ON UPDATE CASCADE");
    twin.script(
        "DELETE FROM customer WHERE id IN (3, 13, 23)
        DELETE FROM orders o USING customer c WHERE c.id = o.customer AND c.id > 25
        - UPDATE customer SET id = 50 WHERE id = 5
        - UPDATE orders SET customer = 25 WHERE id = 105
        UPDATE customer SET id = 50 WHERE id = 0
        TABLE orders
        TABLE line",
    );
}

#[test]
fn a_reference_is_made_or_refused_when_a_table_is_distributed() {
    let mut twin = Twin::new("referring");
    twin.script(
        r#"CREATE TABLE p ("the %s key" interval PRIMARY KEY); INSERT INTO p VALUES ('1 day'), ('1 mon'), ('-1 s')
        CREATE TABLE c (id timestamptz PRIMARY KEY, p interval); CREATE TABLE g (c timestamptz)
        INSERT INTO c VALUES ('infinity', '24 hours'), ('2020-01-01', '30 days'); INSERT INTO g SELECT id FROM c
        CREATE TABLE orphans AS SELECT interval '2 days' AS p; CREATE TABLE numbers (n int PRIMARY KEY)
        + SELECT create_distributed_table('p', 'the %s key')
        + SELECT create_distributed_table('c', 'p', follows => 'p')
        + SELECT create_distributed_table('g', 'c', follows => 'c')
        SET DateStyle = German; SET IntervalStyle = sql_standard; INSERT INTO g VALUES ('infinity'), ('2020-01-01')
        - CREATE TABLE late (p interval REFERENCES p)
        + BEGIN; CREATE TABLE late (p interval REFERENCES p); SELECT create_distributed_table('late', 'p'); COMMIT
        - CREATE TABLE off (k int, p interval REFERENCES p); SELECT create_distributed_table('off', 'k')
        - CREATE TABLE far (p interval REFERENCES p); SELECT create_distributed_table('far', 'p', 'list')
        - CREATE TABLE lax (p interval REFERENCES p DEFERRABLE); SELECT create_distributed_table('lax', 'p')"#,
    );
    runs_in_place(&mut twin, r#"SELECT g.c FROM g JOIN c ON c.id = g.c JOIN p ON c.p = "the %s key""#, true);
    twin.cluster_fails("INSERT INTO late VALUES ('3 days')", "23503");
    twin.cluster_fails("DELETE FROM c", "23503");
    for (arguments, code) in [
        ("'orphans', 'p', follows => 'p'", "23503"),
        ("'orphans', 'p', follows => 'numbers'", "22023"),
        ("'orphans', 'p', follows => 'g'", "42704"),
        ("'orphans', 'q', follows => 'p'", "42703"),
        ("'orphans', NULL, follows => 'p'", "22023"),
        ("'orphans', 'p', follows => 'p', shard_count => 2", "22023"),
        ("'numbers', 'n', follows => 'p'", "42804"),
        ("'g', 'c', follows => 'c'", "42P16"),
    ] {
        twin.cluster_fails(&format!("SELECT create_distributed_table({arguments})"), code);
    }
    twin.run("TABLE orphans");
}

fn session(schema: &str) -> Client {
    let mut client = Cluster::shared().connect();
    client.run(&format!("SET search_path = {schema}"));
    client
}

#[test]
fn concurrent_transactions_wait_for_each_other_and_never_both_win() {
    let _shop = shop("racing", 2, "");
    let nodes = ["coordinator", "worker-1", "worker-2", "worker-3"];
    let mut databases = nodes.map(|node| Client::connect(&Cluster::shared().database_url(node)));
    let (mut first, mut second) = (session("racing"), session("racing"));
    for (held, end, waiting, code) in [
        ("INSERT INTO line VALUES (205, 1)", "COMMIT", "DELETE FROM orders WHERE id = 205", Some("23503")),
        ("INSERT INTO line VALUES (206, 1)", "ROLLBACK", "DELETE FROM orders WHERE id = 206", None),
        ("INSERT INTO line VALUES (207, 1)", "COMMIT", "UPDATE orders SET customer = 25 WHERE id = 207", Some("0A000")),
        ("DELETE FROM orders WHERE id = 208", "COMMIT", "INSERT INTO line VALUES (208, 1)", Some("23503")),
        ("UPDATE orders SET customer = 25 WHERE id = 209", "COMMIT", "INSERT INTO line VALUES (209, 1)", Some("40001")),
        ("INSERT INTO orders VALUES (300, 5)", "COMMIT", "INSERT INTO orders VALUES (300, 25)", Some("23505")),
        ("INSERT INTO orders VALUES (301, 5)", "ROLLBACK", "INSERT INTO orders VALUES (301, 25)", None),
        ("DELETE FROM orders WHERE id = 211", "COMMIT", "INSERT INTO orders VALUES (211, 25)", None),
    ] {
        first.run(&format!("BEGIN; {held}"));
        let outcome = std::thread::scope(|scope| {
            let waiter = scope.spawn(|| second.query(waiting));
            let is_waiting = "SELECT pid FROM pg_locks WHERE NOT granted AND locktype = 'transactionid'";
            eventually(waiting, || databases.iter_mut().any(|it| !it.rows(is_waiting).is_empty()));
            first.run(end);
            waiter.join().unwrap()
        });
        // Another test's wait may have been taken for this one, and then the row has simply moved before.
        let got = outcome.err().map(|error| error.code);
        assert!(got.as_deref() == code || (code == Some("40001") && got.is_none()), "{waiting}: {got:?}");
    }
    for (committed, late, code) in [
        ("INSERT INTO line VALUES (215, 1)", "DELETE FROM orders WHERE id = 215", Some("40001")),
        ("INSERT INTO line VALUES (215, 2)", "DELETE FROM orders WHERE id = 216", None),
        ("INSERT INTO orders VALUES (302, 5)", "INSERT INTO orders VALUES (302, 25)", Some("40001")),
        ("INSERT INTO orders VALUES (303, 5)", "INSERT INTO orders VALUES (304, 25)", None),
        ("DELETE FROM orders WHERE id = 217", "INSERT INTO line VALUES (217, 1)", Some("40001")),
    ] {
        second.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
        first.run(committed);
        assert_eq!(second.query(late).err().map(|error| error.code).as_deref(), code, "{late}");
        second.run("COMMIT");
    }
    second.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    first.run(
        "CREATE TABLE card AS SELECT 0 AS owner;
         SELECT create_distributed_table('card', 'owner', follows => 'customer')",
    );
    assert_eq!(second.error("DELETE FROM customer WHERE id = 0").0, "40001");
    // The sum hides the key from the planner, so these compare across shards.
    let faults = "SELECT (SELECT count(*) FROM line WHERE order_id + 0 NOT IN (SELECT id + 0 FROM orders))
        + (SELECT count(*) - count(DISTINCT id + 0) FROM orders)
        + (SELECT count(order_id) FROM line) - (SELECT count(*) FROM line JOIN orders ON id = order_id)";
    assert_eq!(first.value(faults), "0");
}
