//! A standby coordinator, and nodes that are told to stop.

use std::fs;
use std::process::Child;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::configuration::{node, spawn, terminate};
use crate::harness::{Client, Cluster, Oracle, SMALL_AND_FAST, Sandbox, eventually, psql, succeeded};
use crate::private_postgres::Server;

const WORKERS_UP: &str = "SELECT count(*) FROM shoal.nodes WHERE state = 'up'";

fn signal(process: &Child, signal: Signal) {
    kill(Pid::from_raw(process.id().cast_signed()), signal).unwrap();
}

#[test]
fn a_standby_takes_over_from_a_killed_and_from_a_frozen_coordinator() {
    let (sandbox, catalog) = (Sandbox::for_test(), Oracle::start());
    let [first, second] = [sandbox.port, sandbox.port + 20];
    let configuration = format!(
        "coordinator = '127.0.0.1:{}, 127.0.0.1:{}'\ndata = '.'
         [nodes.coordinator]\nclients = '127.0.0.1:{first}'\ndatabase = '{url}'
         [nodes.coordinator-2]\nclients = '127.0.0.1:{second}'\ndatabase = '{url}'",
        first + 1,
        second + 1,
        url = catalog.url()
    );
    fs::write(sandbox.folder.join("cluster.toml"), configuration).unwrap();
    let start = |name| spawn(&sandbox, name, node(&sandbox, name).envs(SMALL_AND_FAST));
    let log = |name: &str| fs::read_to_string(sandbox.folder.join(format!("{name}.log"))).unwrap();
    let login = catalog.url().split_once('@').unwrap().0.to_owned();
    let url_of = |port: u16| format!("{login}@127.0.0.1:{port}/shoal");
    let both = format!("{login}@127.0.0.1:{first},127.0.0.1:{second}/shoal");
    let await_leader = |port| {
        eventually("it leads both workers", || {
            Client::try_connect(&url_of(port)).is_ok_and(|mut client| client.value(WORKERS_UP) == "2")
        });
        Client::connect(&url_of(port))
    };
    let total = || succeeded(psql(&both, &["-Atc", "SELECT count(*), sum(k) FROM t"], ""));

    let (mut leader, workers) = (start("coordinator"), ["worker-1", "worker-2"].map(start));
    let mut client = await_leader(first);
    client.run("CREATE TABLE t (k integer PRIMARY KEY); SELECT create_distributed_table('t', 'k')");
    client.run("INSERT INTO t SELECT generate_series(1, 100)");
    let mut standby = start("coordinator-2");
    eventually("it stands by", || log("coordinator-2").contains("stands by"));
    assert!(Client::try_connect(&url_of(second)).is_err());

    // A worker that is started twice does not take the first one's place.
    let mut twin = node(&sandbox, "worker-1");
    let database = Server::at(sandbox.folder.join("worker-1/postgres")).url(first + 4).unwrap();
    twin.args(["--data", "twin", "--certificates", "certificates", "--address", &format!("127.0.0.1:{}", first + 30)]);
    let twin = spawn(&sandbox, "twin", twin.env("SHOAL_DATABASE", database));
    eventually("it is refused", || log("twin").contains("another worker-1 runs at"));
    terminate(twin);
    assert_eq!(total().trim(), "100|5050");

    client.run("BEGIN; INSERT INTO t SELECT generate_series(101, 200)");
    leader.kill().and_then(|()| leader.wait()).unwrap();
    let mut client = await_leader(second);
    assert_eq!(total().trim(), "100|5050");

    let leader = start("coordinator");
    eventually("the former leader stands by", || log("coordinator").contains("stands by"));
    client.run("BEGIN; DELETE FROM t WHERE k > 10");
    signal(&standby, Signal::SIGSTOP);
    let mut successor = await_leader(first);
    signal(&standby, Signal::SIGCONT);
    assert!(client.query("COMMIT").is_err());
    assert!(!standby.wait().unwrap().success() && log("coordinator-2").contains("another coordinator has taken over"));
    assert_eq!(successor.run("DELETE FROM t WHERE k > 50").tag, "DELETE 50");
    assert_eq!(total().trim(), "50|1275");

    // Losing the lock to nobody does not end the lead.
    catalog.connect().run("SELECT pg_terminate_backend(pid) FROM pg_locks WHERE classid = 1399353186");
    assert_eq!(total().trim(), "50|1275");
    workers.into_iter().chain([leader]).for_each(terminate);
}

#[test]
fn sigterm_lets_running_work_finish_and_takes_no_more() {
    let cluster = Cluster::start(2);
    let [mut reader, mut writer, mut idle] = [(); 3].map(|()| cluster.connect());
    writer.run("CREATE TABLE t (k integer); SELECT create_distributed_table('t', 'k')");
    writer.run("INSERT INTO t SELECT generate_series(1, 300000)");
    let has_stopped = |name| cluster.status(name).pid.is_none();

    // More rows than the coordinator holds back, so that the workers' tasks are still under way.
    reader.run("BEGIN; DECLARE c CURSOR FOR SELECT k, repeat(md5(k::text), 8) FROM t; FETCH 1 FROM c");
    writer.run("BEGIN; INSERT INTO t SELECT -generate_series(1, 100)");
    kill(cluster.status("worker-1").pid.unwrap(), Signal::SIGTERM).unwrap();
    eventually("it gets no new work", || idle.value(WORKERS_UP) == "1");
    writer.run("COMMIT");
    assert_eq!(reader.run("MOVE ALL IN c").tag, "MOVE 299999");
    reader.run("COMMIT");
    eventually("the worker has stopped", || has_stopped("worker-1"));
    cluster.command(["start", "worker-1"]);

    writer.run("BEGIN; DELETE FROM t WHERE k > 0");
    kill(cluster.status("coordinator").pid.unwrap(), Signal::SIGTERM).unwrap();
    eventually("logins are refused", || Client::try_connect(&cluster.url()).is_err_and(|error| error.code == "57P03"));
    assert!(idle.query("SELECT 1").is_err());
    writer.run("COMMIT");
    eventually("the coordinator has stopped", || has_stopped("coordinator"));
    assert!(["worker-1", "coordinator"].iter().all(|name| !cluster.log(name).contains("work unfinished")));
    cluster.command(["start", "coordinator"]);
    assert_eq!(cluster.connect().column("SELECT state FROM shoal.queries WHERE query LIKE 'DELETE%'"), ["finished"]);
    assert_eq!(cluster.connect().value("SELECT count(*) FROM t"), "100");
}
