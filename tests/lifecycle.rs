//! `node cluster`, and the private PostgreSQL servers under its nodes.

use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{Client, Cluster, NodeStatus, SMALL_AND_FAST, Sandbox, eventually, failed, psql, succeeded};

const WORKERS_UP: &str = "SELECT name FROM shoal.nodes WHERE state = 'up' ORDER BY name";

/// Asks the kernel, not the launcher. A zombie has ended.
fn is_alive(pid: Pid) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|status| !status.contains(") Z "))
}

fn assert_nothing_runs(cluster: &Cluster, nodes: &[&str]) {
    for node in nodes {
        assert!(matches!(cluster.status(node), NodeStatus { pid: None, postgres_pid: None, .. }), "{node} runs");
    }
}

#[test]
fn up_returns_a_ready_cluster_and_url_reaches_it() {
    let cluster = Cluster::shared();
    assert_eq!(cluster.command(["url"]), cluster.url() + "\n");
    assert_eq!(cluster.psql(&["-Atc", WORKERS_UP]), "worker-1\nworker-2\nworker-3\n");
    for node in ["coordinator", "worker-1", "worker-2", "worker-3"] {
        let status = cluster.status(node);
        assert_eq!(status.state, "up");
        assert!(is_alive(status.pid.unwrap()) && is_alive(status.postgres_pid.unwrap()));
    }
}

#[test]
fn a_restart_keeps_the_rows_the_port_and_the_workers() {
    let cluster = Cluster::start(2);
    let (url, before) = (cluster.url(), cluster.status("worker-2"));
    let mut client = cluster.connect();
    client.run("CREATE TABLE kept (k integer)");
    client.run("SELECT create_distributed_table('kept', 'k')");
    client.copy_in("COPY kept FROM STDIN", (1..=100).map(|k| format!("{k}\n")).collect::<String>());

    cluster.command(["up"]);
    assert_ne!(cluster.status("worker-2").pid, before.pid);
    assert_eq!(cluster.command(["url"]).trim(), url);
    assert_eq!(cluster.connect().column(WORKERS_UP), ["worker-1", "worker-2"]);
    assert_eq!(cluster.connect().value("SELECT sum(k) FROM kept"), "5050");

    cluster.command(["kill", "coordinator", "--with-postgres"]);
    cluster.command(["start", "coordinator"]);
    assert_eq!(cluster.connect().value("SELECT sum(k) FROM kept"), "5050");

    cluster.command(["add-worker"]);
    assert_eq!(cluster.connect().column(WORKERS_UP), ["worker-1", "worker-2", "worker-3"]);
    assert_eq!(cluster.connect().value("SELECT sum(k) FROM kept"), "5050");
}

#[test]
fn a_killed_worker_is_missed_and_on_return_adopts_its_postgres() {
    let cluster = Cluster::start(2);
    let before = cluster.status("worker-1");
    let mut database = Client::connect(&cluster.database_url("worker-1"));

    cluster.command(["kill", "worker-1"]);
    assert_eq!(cluster.status("worker-1").state, "down");
    let mut client = cluster.connect();
    eventually("the coordinator misses worker-1", || client.column(WORKERS_UP) == ["worker-2"]);
    assert!(!is_alive(before.pid.unwrap()));

    cluster.command(["start", "worker-1"]);
    assert_eq!(client.column(WORKERS_UP), ["worker-1", "worker-2"]);
    assert_eq!(cluster.status("worker-1").postgres_pid, before.postgres_pid);
    assert_eq!(database.value("SELECT 1"), "1");
    assert!(failed(cluster.try_command(["kill", "worker-3"])).contains("no node \"worker-3\""));
}

#[test]
fn postgres_is_restarted_under_a_live_node_and_dies_with_its_backends_on_request() {
    let cluster = Cluster::start(1);
    let (url, before) = (cluster.database_url("worker-1"), cluster.status("worker-1"));
    Client::connect(&url).run("CREATE TABLE survivor AS SELECT 7 AS k");

    kill(before.postgres_pid.unwrap(), Signal::SIGKILL).unwrap();
    eventually("PostgreSQL is back", || {
        cluster.status("worker-1").postgres_pid != before.postgres_pid && Client::try_connect(&url).is_ok()
    });
    assert_eq!(cluster.status("worker-1").pid, before.pid);

    // A frozen backend cannot notice by itself that its postmaster is gone.
    let mut database = Client::connect(&url);
    let backend = Pid::from_raw(database.value("SELECT pg_backend_pid()").parse().unwrap());
    kill(backend, Signal::SIGSTOP).unwrap();
    cluster.command(["kill", "worker-1", "--with-postgres"]);
    assert_nothing_runs(&cluster, &["worker-1"]);
    eventually("the backend is gone", || !is_alive(backend));

    cluster.command(["start", "worker-1"]);
    assert_eq!(Client::connect(&url).value("SELECT k FROM survivor"), "7");
}

#[test]
fn down_stops_frozen_nodes_and_servers_whose_node_was_killed() {
    let cluster = Cluster::start(1);
    let running = ["coordinator", "worker-1"].map(|node| cluster.status(node));
    cluster.command(["kill", "worker-1"]);
    kill(running[0].pid.unwrap(), Signal::SIGSTOP).unwrap();

    cluster.command(["down"]);
    assert_nothing_runs(&cluster, &["coordinator", "worker-1"]);
    for pid in running.iter().flat_map(|node| [node.pid, node.postgres_pid]) {
        eventually("the process is gone", || !is_alive(pid.unwrap()));
    }
    cluster.command(["down"]);
}

#[test]
fn a_busy_port_is_named() {
    let cluster = Cluster::not_started(&[]);
    let port = cluster.sandbox.port;
    let _occupant = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
    assert!(failed(cluster.try_up(1)).contains(&format!("port {port}, which coordinator needs, is not free")));
    assert!(failed(cluster.try_command(["url"])).contains("there is no cluster"));
}

#[test]
fn a_failed_start_shows_the_log_and_leaves_nothing_running() {
    let cluster = Cluster::not_started(&[]);
    let worker = cluster.sandbox.folder.join("worker-1");
    std::fs::create_dir(&worker).unwrap();
    std::fs::write(worker.join("format-version"), "999\n").unwrap();
    let complaint = failed(cluster.try_up(1));
    assert!(complaint.contains("worker-1.log") && complaint.contains("has format 999"), "{complaint}");
    assert_nothing_runs(&cluster, &["coordinator", "worker-1"]);
}

#[test]
fn a_long_path_with_blanks_works_and_closed_folders_above_stay_closed() {
    let outer = Sandbox::for_test();
    let folder = outer.folder.join("a long name ".repeat(15)).join("and more ".repeat(20));
    let inner = Sandbox::lasting(env!("CARGO_BIN_EXE_node").as_ref(), &folder).unwrap();
    let mut up = inner.cluster(["up", "--workers", "1", "--port", &inner.port.to_string()]);
    succeeded(up.envs(SMALL_AND_FAST).output().unwrap());
    let url = succeeded(inner.cluster(["url"]).output().unwrap());
    assert_eq!(Client::connect(url.trim()).column(WORKERS_UP), ["worker-1"]);
    assert_eq!(outer.folder.metadata().unwrap().permissions().mode() & 0o777, 0o700);
}

#[test]
fn neither_the_coordinator_nor_a_private_postgres_admits_a_stranger() {
    let cluster = Cluster::shared();
    for url in [cluster.url(), cluster.database_url("coordinator"), cluster.database_url("worker-1")] {
        let (login, place) = url.split_once('@').unwrap();
        for wrong in [format!("{login}0@{place}"), format!("postgresql://shoal:shoal@{place}")] {
            assert_eq!(Client::try_connect(&wrong).err().unwrap().code, "28P01");
        }
        assert!(failed(psql(&format!("postgresql://postgres@{place}"), &[], "")).contains("no password supplied"));
    }
    for secret in ["coordinator/postgres/password", "worker-1/postgres/password", "certificates/ca.key"] {
        assert_eq!(cluster.sandbox.folder.join(secret).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_private_postgres_is_closed_and_set_up_for_analytics() {
    let mut database = Client::connect(&Cluster::shared().database_url("worker-1"));
    assert_eq!(database.column("SELECT DISTINCT auth_method FROM pg_hba_file_rules"), ["scram-sha-256"]);
    let settings = [
        ("listen_addresses", "127.0.0.1"),
        ("unix_socket_directories", ""),
        ("server_encoding", "UTF8"),
        ("jit", "off"),
    ];
    for (name, value) in settings {
        assert_eq!(database.value(&format!("SHOW {name}")), value);
    }
    assert_eq!(database.value("SELECT 'B' < 'a' AND 'a' < 'B' COLLATE \"en-x-icu\" AND upper('é') = 'É'"), "t");
}
