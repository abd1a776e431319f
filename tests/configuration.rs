//! Nodes started by hand: the file, the variables and the flags.

use std::fs::{self, File};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{Client, Oracle, SMALL_AND_FAST, Sandbox, eventually, failed};
use crate::private_postgres::Server;

/// Writes a `cluster.toml` that keeps nodes on the sandbox's ports, and in its folder so that it stops them.
pub fn configure(sandbox: &Sandbox, more: &str) {
    let (clients, coordinator) = (sandbox.port, sandbox.port + 1);
    let text = format!("clients = '127.0.0.1:{clients}'\ncoordinator = '127.0.0.1:{coordinator}'\ndata = '.'\n{more}");
    fs::write(sandbox.folder.join("cluster.toml"), text).unwrap();
}

pub fn node(sandbox: &Sandbox, name: &str) -> Command {
    let mut command = sandbox.node();
    command.args(["--role", if name.starts_with("coordinator") { "coordinator" } else { "worker" }, "--name", name]);
    command
}

/// Sends the node's log to `NAME.log`.
pub fn spawn(sandbox: &Sandbox, name: &str, command: &mut Command) -> Child {
    command.stderr(File::create(sandbox.folder.join(format!("{name}.log"))).unwrap()).spawn().unwrap()
}

pub fn terminate(mut node: Child) {
    kill(Pid::from_raw(node.id().cast_signed()), Signal::SIGTERM).unwrap();
    assert!(node.wait().unwrap().success());
}

fn private_server(sandbox: &Sandbox, name: &str) -> Server {
    Server::at(sandbox.folder.join(name).join("postgres"))
}

#[test]
fn a_mistake_names_itself_before_anything_is_created() {
    let sandbox = Sandbox::for_test();
    let mistakes = [
        ("colour = 'blue'", "colour"),
        ("[nodes.worker-7]\nadress = '127.0.0.1:1'", "[nodes.worker-7]: unknown field `adress`"),
        ("cores = 'many'", "cores"),
        ("cores = 1.7", "cores"),
        ("cores = true", "cores"),
        ("connections = 0", "connections"),
        ("address = '127.0.0.1'", "address"),
        ("heartbeat_ms = 2000", "failure_timeout_ms"),
        ("database = 'postgresql://me:hunter2@/shard'", "database"),
        ("cores = ", "cluster.toml"),
        ("[nodes]\nworker-1 = 'postgresql://me:hunter2@127.0.0.1/a'", "nodes.worker-1 has to be a section"),
        ("nodes = 'postgresql://me:hunter2@127.0.0.1/a'", "nodes has to be a section"),
    ];
    for (text, named) in mistakes {
        configure(&sandbox, text);
        let complaint = failed(node(&sandbox, "coordinator").output().unwrap());
        assert!(complaint.contains(named) && !complaint.contains("hunter2"), "{text}: {complaint}");
    }

    configure(&sandbox, "");
    let complaint = |command: &mut Command| failed(command.output().unwrap());
    assert!(complaint(node(&sandbox, "coordinator").args(["--config", "absent.toml"])).contains("absent.toml"));
    assert!(complaint(node(&sandbox, "coordinator").env("SHOAL_CORES", "many")).contains("cores"));
    assert!(complaint(sandbox.node().args(["--role", "worker"])).contains("--name"));
    assert!(complaint(&mut node(&sandbox, "../elsewhere")).contains("cannot be a node's name"));
    assert!(complaint(&mut node(&sandbox, "unnumbered")).contains("has no address"));
    assert_eq!(fs::read_dir(&sandbox.folder).unwrap().count(), 1);
}

#[test]
fn a_log_in_json_ends_in_json() {
    let sandbox = Sandbox::for_test();
    configure(&sandbox, "log_format = 'json'");
    fs::create_dir(sandbox.folder.join("coordinator")).unwrap();
    fs::write(sandbox.folder.join("coordinator/format-version"), "99").unwrap();
    let line: serde_json::Value = failed(node(&sandbox, "coordinator").output().unwrap()).parse().unwrap();
    assert!(line["level"] == "ERROR" && line["message"].as_str().unwrap().contains("99"), "{line}");
}

#[test]
fn flags_beat_variables_which_beat_the_section_which_beats_the_top() {
    let sandbox = Sandbox::for_test();
    let server = private_server(&sandbox, "coordinator");
    let shared_buffers = |section: &str, variable: Option<&str>, flag: Option<&str>| {
        configure(&sandbox, &format!("durable = false\nshared_buffers_mb = 20\n[nodes.coordinator]\n{section}"));
        let mut command = node(&sandbox, "coordinator");
        command
            .env("SHOAL_BIN", "not a setting")
            .envs(variable.map(|size| ("SHOAL_SHARED_BUFFERS_MB", size)))
            .args(flag);
        let coordinator = spawn(&sandbox, "coordinator", &mut command);
        eventually("PostgreSQL is ready", || server.is_ready());
        let size = Client::connect(&server.url(sandbox.port + 2).unwrap()).value("SHOW shared_buffers");
        terminate(coordinator);
        assert_eq!(server.postmaster(), None, "SIGTERM stops the private PostgreSQL too");
        size
    };
    assert_eq!(shared_buffers("", None, None), "20MB");
    assert_eq!(shared_buffers("shared_buffers_mb = 21", None, None), "21MB");
    assert_eq!(shared_buffers("shared_buffers_mb = 21", Some("22"), None), "22MB");
    assert_eq!(shared_buffers("shared_buffers_mb = 21", Some("22"), Some("--shared-buffers-mb=23")), "23MB");
}

#[test]
fn an_early_worker_waits_for_the_authority_and_then_uses_the_database_it_is_given() {
    let (sandbox, given) = (Sandbox::for_test(), Oracle::start());
    configure(&sandbox, &format!("[nodes.worker-1]\ndatabase = '{}'", given.url()));
    let worker = spawn(&sandbox, "worker-1", &mut node(&sandbox, "worker-1"));
    let log = || fs::read_to_string(sandbox.folder.join("worker-1.log")).unwrap();
    eventually("the worker says what it waits for", || log().contains("waiting for the cluster's CA"));
    assert!(failed(node(&sandbox, "worker-1").output().unwrap()).contains("in use by another node"));

    let coordinator = spawn(&sandbox, "coordinator", node(&sandbox, "coordinator").envs(SMALL_AND_FAST));
    let connect = || Client::try_connect(&private_server(&sandbox, "coordinator").url(sandbox.port)?);
    eventually("the worker has joined", || {
        connect().is_ok_and(|mut client| client.value("SELECT count(*) FROM shoal.nodes WHERE state = 'up'") == "1")
    });
    let mut client = connect().unwrap();
    client.run("CREATE TABLE visitors (landed_here integer)");
    client.run("SELECT create_distributed_table('visitors', 'landed_here')");
    assert!(!sandbox.folder.join("worker-1/postgres").exists());
    terminate(worker);
    terminate(coordinator);
    assert_ne!(given.connect().value("SELECT count(*) FROM pg_attribute WHERE attname = 'landed_here'"), "0");
}
