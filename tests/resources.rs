//! Queries under tight limits on memory, connections and disk, and what they leave behind.

use std::thread::scope;

use crate::harness::eventually;
use crate::recovery::Replicated;

/// About 12 MB of rows, against the 1 MB that a node may use.
const WIDE: &str =
    "(SELECT id, buyer, n, repeat(md5((id * n)::text), 4) AS text FROM sales, generate_series(1, 3) n OFFSET 0)";

impl Replicated {
    fn assert_nothing_is_left(&self, workers: &[&str]) {
        for worker in workers {
            self.await_backends(worker, "state <> 'idle'", false);
            eventually("no file is left", || self.files(worker).is_empty());
            assert_eq!(self.database(worker).value("SELECT count(*) FROM pg_class WHERE relpersistence = 't'"), "0");
        }
    }
}

#[test]
fn joins_aggregates_and_sorts_spill_and_a_broken_disk_fails_only_the_query() {
    let mut it = Replicated::start("spilling", 2, 1, &[("SHOAL_QUERY_MEMORY_MB", "1")]);
    it.oracle.run(&format!("CREATE TABLE wide AS {WIDE}"));
    it.client.run("CREATE TABLE wide (id int, buyer int, n int, text text); SELECT create_distributed_table('wide', NULL, distribution_type => 'round_robin')");
    it.client.copy_in("COPY wide FROM STDIN", it.oracle.copy_out("COPY wide TO STDOUT"));
    it.client.run("SET shoal.gather_fallback = off; SET shoal.join_strategy = hash");
    let with = |body: &str| format!("WITH a AS (TABLE wide), b AS (TABLE wide) {body}");
    let joins = ["JOIN", "LEFT JOIN", "FULL JOIN"].map(|join| {
        format!("SELECT count(*), max(a.text), min(b.text) FROM a {join} b ON a.buyer + 2000 = b.id AND a.n = b.n")
    });
    let others = [
        "SELECT count(*), max(text) FROM a WHERE NOT EXISTS (SELECT FROM b WHERE b.text = a.text AND b.id <> a.id)",
        // One key for all rows, which no split can divide.
        "SELECT count(*), max(text) FROM a WHERE EXISTS (SELECT FROM b WHERE b.n / 9 = a.n / 9 AND b.text < a.text AND b.id < 3)",
        "SELECT count(*), max(total) FROM (SELECT text, sum(id::numeric) AS total, max(text || n) FROM a GROUP BY text HAVING max(text || n) > '1') g",
        "SELECT a.text, a.id, a.n FROM a JOIN buyers ON buyers.id = a.buyer ORDER BY 1, 2, 3",
    ];
    for sql in joins.iter().map(String::as_str).chain(others).map(with) {
        let answer = it.client.query(&sql);
        it.assert_right(&sql, answer);
    }
    it.assert_nothing_is_left(&["worker-1", "worker-2"]);

    let folder = it.cluster.sandbox.folder.join("worker-1/spill");
    std::fs::rename(&folder, folder.with_extension("gone")).unwrap();
    assert_eq!(it.client.error(&with(&joins[0])).0, "58030");
    std::fs::rename(folder.with_extension("gone"), &folder).unwrap();
    let answer = it.client.query(&with(&joins[0]));
    it.assert_right(&with(&joins[0]), answer);
}

#[test]
fn a_reader_that_needs_no_rows_does_not_hold_up_their_sender() {
    let mut it = Replicated::start("unread", 3, 1, &[]);
    // Two workers have no shard of it, and so are done with the join before they have asked for its other side.
    let few = "CREATE TABLE few AS SELECT n AS id FROM generate_series(1, 5) n";
    it.oracle.run(few);
    it.client.run(&format!("{few}; SELECT create_distributed_table('few', 'id', shard_count => 1)"));
    it.client.run("SET shoal.bloom = off; SET shoal.pushdown = off; SET statement_timeout = '20s'");
    for strategy in ["broadcast", "hash", "tabu"] {
        let sql = "SELECT count(*), count(s.id) FROM few LEFT JOIN sales s ON s.buyer = few.id";
        it.client.run(&format!("SET shoal.join_strategy = {strategy}"));
        let answer = it.client.query(sql);
        it.assert_right(sql, answer);
    }
}

#[test]
fn many_clients_share_five_connections_and_two_running_queries_without_deadlock() {
    let mut it = Replicated::start("crowded", 2, 1, &[("SHOAL_CONNECTIONS", "5"), ("SHOAL_CONCURRENT_QUERIES", "2")]);
    let sql = "SELECT count(*), sum(x.amount) FROM sales x JOIN sales y ON y.buyer = x.id JOIN sales z ON z.buyer = y.buyer + 1";
    // Cursors that nobody reads must not keep the connections either.
    let mut idle = it.cluster.connect();
    idle.run("BEGIN");
    (0..3).for_each(|number| _ = idle.run(&format!("DECLARE c{number} CURSOR FOR SELECT * FROM {WIDE} w")));
    let ask = || {
        let mut client = it.cluster.connect();
        client.run("SET shoal.bloom = off; SET shoal.join_strategy = hash");
        client.query(sql)
    };
    let answers: Vec<_> = scope(|threads| {
        (0..12).map(|_| threads.spawn(ask)).collect::<Vec<_>>().into_iter().map(|it| it.join().unwrap()).collect()
    });
    answers.into_iter().for_each(|answer| it.assert_right(sql, answer));
    let connections =
        it.database("worker-1").value("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'shoal'");
    assert!(connections.parse::<u32>().unwrap() <= 5, "{connections}");
    drop(idle);
    it.assert_nothing_is_left(&["worker-1", "worker-2"]);
}

#[test]
fn an_error_a_timeout_and_a_lost_client_leave_nothing_running() {
    let mut it = Replicated::start("abandoned", 2, 1, &[]);
    let slow = "SELECT rank() OVER (PARTITION BY buyer ORDER BY id), pg_sleep(1) FROM sales";
    it.client.run("SET shoal.checkpoints = always; SET statement_timeout = '2s'");
    assert_eq!(it.client.error(slow).0, "57014");
    it.assert_nothing_is_left(&["worker-1", "worker-2"]);

    let held = it.lock("worker-1", "sales");
    assert_eq!(it.client.error("SELECT id / 0 FROM sales").0, "22012");
    it.assert_nothing_is_left(&["worker-1", "worker-2"]);

    let mut psql = std::process::Command::new("psql").args(["-Xc", slow, &it.cluster.url()]).spawn().unwrap();
    it.await_backends("worker-1", "wait_event_type = 'Lock'", true);
    psql.kill().and_then(|()| psql.wait()).unwrap();
    it.assert_nothing_is_left(&["worker-1", "worker-2"]);
    drop(held);
}
