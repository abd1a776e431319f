//! The web console: in a browser, and its requests one by one.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::http::try_request;
use crate::harness::{Client, Cluster, eventually, succeeded};

const TABLES: &str = "
    CREATE TABLE events (id integer, account integer, kind text);
    CREATE TABLE accounts (id integer, region text);
    SELECT create_distributed_table('events', 'id'), create_distributed_table('accounts', 'id');
    INSERT INTO accounts SELECT n, 'region ' || n % 7 FROM generate_series(1, 20000) n;
    CREATE ROLE ann LOGIN PASSWORD 'ann''s password';
    CREATE ROLE bob LOGIN PASSWORD 'bob''s password';
    GRANT ALL ON events, accounts TO ann;
    GRANT SELECT ON accounts TO bob";

/// Its scan of events gives rows for minutes.
const SLOW_QUERY: &str = "SET shoal.join_strategy = hash;
SELECT region, count(*) FROM accounts a
JOIN (SELECT account + generate_series(0, 999) AS account FROM events WHERE pg_sleep(0.05) IS NOT NULL) e
ON e.account = a.id WHERE region = 'region 1' GROUP BY region";

fn cluster_with_tables(workers: usize) -> (Cluster, Client) {
    let cluster = Cluster::start(workers);
    let mut admin = cluster.connect();
    TABLES.split(';').for_each(|statement| _ = admin.run(statement));
    (cluster, admin)
}

#[test]
fn people_use_it_in_a_browser() {
    let (cluster, mut admin) = cluster_with_tables(3);
    admin.run("INSERT INTO events SELECT n, n % 19000, 'kind ' || n % 3 FROM generate_series(1, 30000) n");
    admin.run("ANALYZE events, accounts");
    // Shoal's own binary is called node too.
    let mut script = Command::new(if Command::new("nodejs").arg("-v").output().is_ok() { "nodejs" } else { "node" });
    script.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/console/browser.mjs"));
    script.env("CONSOLE_URL", cluster.command(["console"]).trim()).env("SLOW_QUERY", SLOW_QUERY);
    succeeded(script.output().expect("Node.js, which scripts/test installs"));
}

struct Visitor<'a> {
    cluster: &'a Cluster,
    token: String,
}

impl<'a> Visitor<'a> {
    fn log_in(cluster: &'a Cluster, user: &str) -> Result<Self, Value> {
        let credentials = json!({"user": user, "password": format!("{user}'s password")});
        match (Self { cluster, token: String::new() }).request("login", Some(credentials)) {
            (200, answer) => Ok(Self { cluster, token: answer["token"].as_str().unwrap().into() }),
            (_, refusal) => Err(refusal),
        }
    }

    fn request(&self, path: &str, body: Option<Value>) -> (u16, Value) {
        let url = self.cluster.http_url(0, &format!("/api/{path}"));
        let (status, body) = try_request(&url, Some(&self.token), body).unwrap();
        (status, serde_json::from_str(&body).unwrap())
    }

    fn run(&self, sql: &str) -> Value {
        self.request("editor/run", Some(json!({"sql": sql}))).1
    }

    fn cancel(&self, id: &str) -> u16 {
        self.request(&format!("queries/{id}/cancel"), Some(json!({}))).0
    }
}

#[test]
fn a_login_can_do_what_its_sql_could_and_no_more() {
    let (cluster, mut admin) = cluster_with_tables(1);
    admin.run("INSERT INTO events VALUES (1, 1, 'secret')");
    admin.run("CREATE ROLE eve LOGIN PASSWORD 'eve''s password' IN ROLE pg_read_all_stats");
    let stranger = Visitor { cluster: &cluster, token: "made-up".into() };
    for path in ["nodes", "shards", "queries", "queries/1"] {
        assert_eq!(stranger.request(path, None).0, 401);
    }
    assert_eq!((stranger.run("SELECT")["code"].as_str(), stranger.cancel("1")), (Some("28000"), 401));

    let [ann, bob, eve] = ["ann", "bob", "eve"].map(|user| Visitor::log_in(&cluster, user).unwrap());
    assert_eq!(bob.run("TABLE events")["error"]["code"], "42501");
    let sized = bob.run("SELECT DISTINCT table_name FROM shoal.shard_sizes WHERE bytes > 0");
    assert_eq!(sized["results"][0]["rows"], json!([["accounts"]]));
    assert_eq!(ann.run("COPY accounts FROM STDIN")["error"]["code"], "57014");
    assert_eq!(ann.run("BEGIN; SELECT 1 / 0")["in_transaction"], true);
    assert_eq!(ann.request("nodes", None).1[0]["state"], "up");
    ann.run("ROLLBACK");
    for change in ["SET client_encoding = LATIN1", "SET NAMES 'LATIN1'; COMMIT; BEGIN; SELECT 1 / 0"] {
        ann.run(change);
        ann.run("ROLLBACK");
        assert_eq!(ann.run("SELECT length('é'), chr(233)")["results"][0]["rows"], json!([["1", "é"]]), "{change}");
    }

    for stuck in ["SELECT max(pg_sleep(600)::text) FROM events", "UPDATE events SET kind = pg_sleep(600)::text"] {
        std::thread::scope(|scope| {
            let running = scope.spawn(|| ann.run(stuck));
            let mut ids = Vec::new();
            eventually("it runs", || {
                ids = admin.column("SELECT id FROM shoal.queries WHERE state = 'running' ORDER BY id");
                !ids.is_empty()
            });
            let (id, path) = (&ids[0], format!("queries/{}", ids[0]));
            assert_eq!((bob.request(&path, None).0, bob.cancel(id)), (404, 403));
            assert_eq!((eve.request(&path, None).1["query"].as_str(), eve.cancel(id)), (Some(stuck), 403));
            admin.run("GRANT pg_signal_backend TO eve");
            assert_eq!(eve.cancel(id), 200);
            admin.run("REVOKE pg_signal_backend FROM eve");
            assert_eq!(running.join().unwrap()["error"]["code"], "57014");
        });
    }
    let graphs = |visitor: &Visitor| visitor.run("TABLE shoal.dataflows")["results"][0]["row_count"].as_u64().unwrap();
    assert!(graphs(&ann) > 0 && graphs(&bob) == 0);

    ann.request("logout", Some(json!({})));
    assert_eq!(ann.request("nodes", None).0, 401);
    let later: Vec<_> = (0..8).map(|_| Visitor::log_in(&cluster, "bob").unwrap()).collect();
    assert_eq!((bob.request("nodes", None).0, later[0].request("nodes", None).0), (401, 200));
    admin.run("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'eve'");
    assert_eq!(eve.request("nodes", None).0, 401);

    // Were the console a way in without a password, it would be one for other hosts too.
    let rules = cluster.sandbox.folder.join("coordinator/postgres/data/pg_hba.conf");
    let trusting = format!("host all ann 127.0.0.1/32 trust\n{}", std::fs::read_to_string(&rules).unwrap());
    std::fs::write(rules, trusting).unwrap();
    admin.run("SELECT pg_reload_conf()");
    eventually("ann is refused", || Visitor::log_in(&cluster, "ann").is_err_and(|it| it["code"] == "28000"));
}
