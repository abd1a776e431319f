//! TLS on both sides of the coordinator, time-outs, and secrets.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use crate::configuration::{configure, node, spawn, terminate};
use crate::harness::{Client, Cluster, Oracle, Sandbox, eventually, failed, psql, succeeded};

/// Writes `NAME.pem` and `NAME.key` for localhost, and returns their texts.
fn self_signed(folder: &Path, name: &str) -> [String; 2] {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let texts = [made.cert.pem(), made.signing_key.serialize_pem()];
    for (extension, text) in ["pem", "key"].iter().zip(&texts) {
        fs::write(folder.join(format!("{name}.{extension}")), text).unwrap();
    }
    texts
}

fn turn_tls_on(server: &Oracle, texts: [String; 2]) {
    let mut admin = server.connect();
    for (file, text) in ["server.crt", "server.key"].iter().zip(texts) {
        admin.run(&format!("COPY (SELECT string_to_table('{text}', E'\\n')) TO PROGRAM 'umask 077; cat > {file}'"));
    }
    admin.run("ALTER SYSTEM SET ssl = on");
    admin.run("SELECT pg_reload_conf()");
    eventually("it offers TLS", || Client::try_connect(&format!("{}?sslmode=require", server.url())).is_ok());
}

#[test]
fn clients_get_tls_under_the_clusters_authority_without_any_setting() {
    let cluster = Cluster::shared();
    let authority = cluster.sandbox.folder.join("certificates/ca.pem");
    let url = format!("{}?sslmode=verify-ca&sslrootcert={}", cluster.url(), authority.display());
    assert!(succeeded(psql(&url, &["-c", r"\conninfo"], "")).contains("TLSv1.3"));
    assert_eq!(Client::connect(&url).value("SELECT length(repeat('x', 1000000) || 'y')"), "1000001");
}

#[test]
fn a_local_cluster_can_require_tls() {
    let cluster = Cluster::start(1);
    let file = cluster.sandbox.folder.join("local-cluster.toml");
    fs::write(&file, format!("require_tls = true\n{}", fs::read_to_string(&file).unwrap())).unwrap();
    succeeded(cluster.try_up(1));
    let url = cluster.command(["url"]);
    assert_eq!(Client::connect(url.trim()).value("SELECT state FROM shoal.nodes"), "up");
    assert!(Client::try_connect(&url.trim().replace("require", "disable")).is_err());
}

#[test]
fn tls_is_verified_from_the_client_through_to_the_databases_and_no_password_shows() {
    let (sandbox, catalog, shard) = (Sandbox::for_test(), Oracle::start(), Oracle::start());
    let texts = self_signed(&sandbox.folder, "database");
    _ = [&catalog, &shard].map(|server| turn_tls_on(server, texts.clone()));
    self_signed(&sandbox.folder, "door");
    let verified = |url: &str, by: &str| {
        let root = sandbox.folder.join(format!("{by}.pem"));
        format!("{}?sslmode=verify-full&sslrootcert={}", url.replace("127.0.0.1", "localhost"), root.display())
    };
    configure(&sandbox, "tls_certificate = 'door.pem'\ntls_key = 'door.key'\nrequire_tls = true");
    let with = |name: &str, url: String| {
        let mut command = node(&sandbox, name);
        command.args(["--database", &url]);
        command
    };
    let deceived = failed(with("coordinator", verified(&catalog.url(), "door")).output().unwrap());
    assert!(deceived.contains("TLS to localhost has failed"), "{deceived}");
    let nodes = [("coordinator", &catalog), ("worker-1", &shard)]
        .map(|(name, server)| spawn(&sandbox, name, &mut with(name, verified(&server.url(), "database"))));

    let login = catalog.url().split_once('@').unwrap().0.to_owned();
    let plain = format!("{login}@127.0.0.1:{}/shoal", sandbox.port);
    let url = verified(&plain, "door");
    eventually("the worker has joined", || {
        Client::try_connect(&url)
            .is_ok_and(|mut it| it.value("SELECT count(*) FROM shoal.nodes WHERE state = 'up'") == "1")
    });
    let script = "CREATE TABLE t (k integer); SELECT create_distributed_table('t', 'k');
        INSERT INTO t SELECT generate_series(1, 100000); SELECT sum(k) FROM t; EXPLAIN ANALYZE SELECT sum(k) FROM t;
        TABLE shoal.nodes";
    let printed = succeeded(psql(&url, &[], script));
    assert!(printed.contains("5000050000"), "{printed}");
    let in_clear = "SELECT count(*) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
        WHERE NOT ssl AND application_name IN ('shoal', 'psql')";
    assert_eq!([&catalog, &shard].map(|server| server.connect().value(in_clear)), ["0", "0"]);

    let code = |url: &str| Client::try_connect(url).err().unwrap().code;
    assert_eq!(code(&format!("{plain}?sslmode=disable")), "28000");
    assert_eq!(code(&url.replace(&login, "postgresql://postgres:wrong")), "28P01");
    assert!(failed(psql(&verified(&plain, "database"), &[], "")).contains("certificate verify failed"));

    for ((process, name), server) in nodes.into_iter().zip(["coordinator", "worker-1"]).zip([&catalog, &shard]) {
        let password = server.url().split([':', '@']).nth(2).unwrap().to_owned();
        let command_line = fs::read_to_string(format!("/proc/{}/cmdline", process.id())).unwrap();
        terminate(process);
        let log = fs::read_to_string(sandbox.folder.join(format!("{name}.log"))).unwrap();
        assert!(command_line.contains(name) && log.contains("SIGTERM"));
        assert!([&command_line, &log, &printed].iter().all(|text| !text.contains(&password)));
    }
}

#[test]
fn a_client_that_stalls_or_overreaches_is_let_go_and_an_idle_one_is_not() {
    let cluster = Cluster::start_with(1, &[("SHOAL_CLIENT_TIMEOUT_MS", "3000")]);
    let mut idle = cluster.connect();
    let answer_to = |bytes: &[u8]| {
        let (mut socket, mut answer) = (TcpStream::connect(("127.0.0.1", cluster.sandbox.port)).unwrap(), Vec::new());
        socket.write_all(bytes).and_then(|()| socket.read_to_end(&mut answer)).unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    };
    let mut stalling = crate::harness::wire::Wire::connect(&cluster.url());
    stalling.send_bytes(b"Q\0\0\0\x20SELECT");
    assert!(answer_to(&[0, 1, 0, 0]).contains("invalid message length"));
    let request = b"\0\0\0\x08\x04\xd2\x16\x2f";
    assert!(answer_to(&[request, &b"slipped in"[..]].concat()).contains("unencrypted data"));
    assert_eq!(answer_to(request), "S");
    let transcript = stalling.until(b'Z');
    assert!(transcript[0].contains("has not come in time") && transcript[1] == "closed", "{transcript:?}");
    assert_eq!(idle.value("SELECT 1"), "1");
}
