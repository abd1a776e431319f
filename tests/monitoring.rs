//! `/health`, `/metrics` and the structured log.

use std::net::TcpListener;

use serde_json::Value;

use crate::harness::http::try_request;
use crate::harness::{Client, Cluster, eventually, failed, succeeded};

const TOKEN: &str = "token-of-the-scraper";
const SHUFFLING: &str = "SELECT count(*) FROM t a JOIN t b ON a.v = b.k";

fn metric(cluster: &Cluster, node: u16, name: &str) -> f64 {
    let (_, text) = try_request(&cluster.http_url(node, "/metrics"), Some(TOKEN), None).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("shoal_{name} ")));
    value.unwrap_or_else(|| panic!("no {name} in:\n{text}")).parse().unwrap()
}

fn await_health(cluster: &Cluster, node: u16, status: u16, text: &str) {
    let health = || try_request(&cluster.http_url(node, "/health"), None, None);
    eventually(&format!("node {node} says {text}"), || health().is_ok_and(|it| it == (status, format!("{text}\n"))));
}

#[test]
fn metrics_logs_and_health_follow_what_happens() {
    let settings = [("SHOAL_METRICS_TOKEN", TOKEN), ("SHOAL_LOG_FORMAT", "json"), ("SHOAL_CONCURRENT_QUERIES", "1")];
    let cluster = Cluster::start_with(2, &settings);
    let (mut client, metric) = (cluster.connect(), |node, name| metric(&cluster, node, name));
    for node in 0..=2 {
        await_health(&cluster, node, 200, "ok");
        for token in [None, Some("another")] {
            assert_eq!(try_request(&cluster.http_url(node, "/metrics"), token, None).unwrap().0, 401);
        }
    }
    client.run("CREATE TABLE t AS SELECT n AS k, n + 1 AS v FROM generate_series(1, 1000) n");
    client.run("SELECT create_distributed_table('t', 'k')");
    let finished = metric(0, "queries_total{outcome=\"finished\"}");
    assert_eq!(client.value(SHUFFLING), "999");
    assert_eq!(client.error("SELECT sum(1 / (v - 500)) FROM t").0, "22012");
    let failure: i64 = client.value("SELECT max(id) FROM shoal.queries").parse().unwrap();
    assert_eq!(metric(0, "queries_total{outcome=\"finished\"}"), finished + 1.0);
    assert_eq!(metric(0, "queries_total{outcome=\"failed\"}"), 1.0);
    assert_eq!(metric(0, "query_duration_seconds_count"), finished + 2.0);
    let shuffled: f64 = client.value("SELECT sum(bytes_shuffled) FROM shoal.queries").parse().unwrap();
    assert!(shuffled > 0.0 && metric(0, "shuffled_bytes_total") == shuffled);
    assert!(metric(1, "sent_bytes_total") > 0.0 && metric(2, "tasks_started_total") > 0.0);
    eventually("the rows are counted", || {
        metric(1, "database_rows_total") + metric(2, "database_rows_total") >= 1000.0
    });
    assert_eq!(metric(1, "cache_bytes"), 0.0);
    client.run("SELECT shoal.cache_table('t')");
    assert!(metric(1, "cache_bytes") > 0.0);

    std::thread::scope(|scope| {
        let sleep = |seconds| {
            let mut client = cluster.connect();
            scope.spawn(move || client.query(&format!("SELECT max(pg_sleep({seconds})::text) FROM t WHERE v = 7")))
        };
        let mut databases = ["worker-1", "worker-2"].map(|worker| Client::connect(&cluster.database_url(worker)));
        let mut of_sleepers = |what: &str| {
            let sql = format!("SELECT {what} FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
            databases.iter_mut().flat_map(|database| database.column(&sql)).collect::<Vec<_>>()
        };
        let first = sleep(60);
        eventually("it is slow", || of_sleepers("clock_timestamp() - query_start > '2 s'") == ["t"]);
        assert!(metric(1, "tasks_running") + metric(2, "tasks_running") > 0.0);
        let second = sleep(0);
        eventually("the next one waits", || metric(0, "queries_queued") == 1.0);
        assert_eq!(metric(0, "queries_running"), 2.0);
        of_sleepers("pg_cancel_backend(pid)");
        assert!(first.join().unwrap().is_err() && second.join().unwrap().is_ok());
    });
    assert_eq!((metric(0, "queries_running"), metric(0, "queries_queued")), (0.0, 0.0));
    eventually("no task is left", || (0..=2).all(|node| metric(node, "tasks_running") == 0.0));

    let slow: i64 = client.value("SELECT id FROM shoal.queries WHERE query LIKE '%pg_sleep(60)%'").parse().unwrap();
    let lines_about = |node: &str, id: i64| -> Vec<Value> {
        let log = cluster.log(node);
        assert!(!log.contains(TOKEN));
        let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).expect(line));
        lines.filter(|line| line["query_id"] == id).collect()
    };
    for node in ["coordinator", "worker-1", "worker-2"] {
        eventually(&format!("{node} has logged the slow query"), || !lines_about(node, slow).is_empty());
    }
    let has_failure = |node| lines_about(node, failure).iter().any(|line| line["sqlstate"] == "22012");
    assert!(has_failure("coordinator") && (has_failure("worker-1") || has_failure("worker-2")));

    // The second of two like look-ups takes a shorter way.
    client.run("SELECT 1 / (v - 2) FROM t WHERE k = 3");
    for (sql, part) in [("SELECT 1 / (v - 2) FROM t WHERE k = 1", "look-up"), ("UPDATE t SET v = 1 / (v - 2)", "write")]
    {
        let before: i64 = client.value("SELECT max(id) FROM shoal.queries").parse().unwrap();
        assert_eq!(client.error(sql).0, "22012");
        let listed = client.column(&format!("SELECT id || state FROM shoal.queries WHERE id > {before}"));
        assert_eq!(listed, [format!("{}failed", before + 1)]);
        let lines = ["worker-1", "worker-2"].map(|worker| lines_about(worker, before + 1)).concat();
        assert!(lines.iter().any(|line| line["part"] == part && line["sqlstate"] == "22012"), "{lines:?}");
    }

    cluster.command(["kill", "worker-2"]);
    eventually("it is missed", || metric(0, "worker_up{worker=\"worker-2\"}") == 0.0);
    assert_eq!((metric(0, "workers_up"), metric(1, "joined")), (1.0, 1.0));
    cluster.command(["kill", "coordinator"]);
    await_health(&cluster, 1, 503, "no contact with the coordinator");
    cluster.command(["kill", "worker-1"]);
    cluster.command(["start", "coordinator"]);
    await_health(&cluster, 0, 503, "no worker is up");
}

#[test]
fn a_taken_port_stops_a_node_only_if_it_was_asked_for() {
    let cluster = Cluster::not_started(&[]);
    let taken = TcpListener::bind(("127.0.0.1", cluster.sandbox.port + 3)).unwrap();
    let up = cluster.try_up(1);
    assert!(String::from_utf8_lossy(&up.stderr).contains(&cluster.http_url(0, "/")));
    assert_eq!(succeeded(up).lines().count(), 1);
    assert!(cluster.log("worker-1").contains("no HTTP is served"));
    assert_eq!(try_request(&cluster.http_url(0, "/metrics"), None, None).unwrap().0, 200);

    cluster.command(["kill", "coordinator"]);
    let start =
        |http: &str| cluster.sandbox.cluster(["start", "coordinator"]).env("SHOAL_HTTP", http).output().unwrap();
    assert!(failed(start(&taken.local_addr().unwrap().to_string())).contains("http: cannot listen on"));
    succeeded(start("off"));
    assert!(try_request(&cluster.http_url(0, "/health"), None, None).is_err());
    assert!(failed(cluster.try_command(["console"])).contains("serves no HTTP"));
}
