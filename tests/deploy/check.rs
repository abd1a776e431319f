//! `node check`, on setups that are really wrong.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use rcgen::{CertificateParams, DnType, Issuer, KeyPair, date_time_ymd};

use super::{Host, Report};
use crate::harness::{Oracle, eventually, failed};

#[test]
fn each_flaw_of_a_certificate_is_named() {
    let (host, stranger) = (Host::new(6), Host::new(2));
    host.check(&["--local"]).has_faults(0).has("ok", "worker-6", "is installed");

    let own = |file: &str| host.path(&format!("certificates/{file}"));
    fs::remove_file(own("worker-1.pem")).unwrap();
    for kind in ["pem", "key"] {
        fs::copy(stranger.path(&format!("certificates/worker-2.{kind}")), own(&format!("worker-2.{kind}"))).unwrap();
        fs::copy(own(&format!("coordinator.{kind}")), own(&format!("worker-3.{kind}"))).unwrap();
    }
    fs::copy(own("coordinator.key"), own("worker-4.key")).unwrap();
    fs::set_permissions(own("worker-5.key"), Permissions::from_mode(0o644)).unwrap();

    let key = |path| KeyPair::from_pem(&fs::read_to_string(path).unwrap()).unwrap();
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "Shoal cluster authority");
    let issuer = Issuer::new(authority, key(host.path("written/authority/ca.key")));
    let mut old = CertificateParams::new(["worker-6".to_owned()]).unwrap();
    old.not_after = date_time_ymd(2020, 1, 1);
    fs::write(own("worker-6.pem"), old.signed_by(&key(own("worker-6.key")), &issuer).unwrap().pem()).unwrap();

    host.check(&["--local"])
        .has("ok", "coordinator", "its certificate holds")
        .has("FAULT", "worker-1", "cannot read")
        .has("FAULT", "worker-2", "another CA")
        .has("FAULT", "worker-3", "not valid for name")
        .has("FAULT", "worker-4", "not the key of worker-4.pem")
        .has("FAULT", "worker-5.key", "mode 0644")
        .has("FAULT", "worker-6", "expired")
        .has_faults(6);
}

#[test]
fn databases_that_do_not_fit_are_named_without_their_passwords() {
    let (server, mut host) = (Oracle::start(), Host::new(8));
    let mut client = server.connect();
    let mut database = |name: &str, options: &str| {
        client.run(&format!("CREATE DATABASE {name} TEMPLATE template0 {options}"));
        format!("database = '{}'", server.url().replace("/shoal", &format!("/{name}")))
    };
    let (catalog, other_locale) = (database("catalog", ""), database("plain", "LC_CTYPE 'C'"));
    let password = url::Url::parse(&server.url()).unwrap().password().unwrap().to_owned();
    host.set("coordinator", &catalog);
    let (first, second) = (host.sandbox.port + 1, host.sandbox.port + 51);
    let apart = database("apart", "");
    let standby = format!("[nodes.coordinator-2]\ncoordinator = '127.0.0.1:{first},127.0.0.1:{second}'\n{apart}");
    host.append(&format!("{standby}\n"));
    host.set("worker-1", &format!("coordinator = '127.0.0.1:{second}'"));
    host.set("worker-2", &other_locale);
    host.set("worker-3", &format!("{other_locale}\nread_only = true"));
    host.set("worker-4", &database("latin", "ENCODING 'LATIN1' LOCALE 'C'"));
    host.set("worker-5", &catalog.replace(&password, "hunter2"));
    host.set("worker-6", &format!("database = 'postgresql://me:hunter2@127.0.0.1:{}/none'", host.sandbox.port + 50));
    host.set("worker-7", &catalog);
    host.set("worker-8", "postgres_bin = 'nowhere'");
    fs::set_permissions(host.path("cluster.toml"), Permissions::from_mode(0o644)).unwrap();
    let running = ["coordinator", "worker-1", "worker-2"];
    running.iter().for_each(|name| host.start(name));
    eventually("the nodes listen", || running.iter().all(|name| host.log(name).contains("listens")));

    let report = host.check(&[]);
    report
        .has("ok", "coordinator", "answers on UDP")
        .has("ok", "coordinator-2", "its certificate holds")
        .has("warning", "coordinator-2", "standby")
        .has("warning", "coordinator-2", "clients: cannot listen")
        .has("FAULT", "coordinator-2", "not the first coordinator's catalog")
        .has("FAULT", "worker-1", "the coordinator counts it as down")
        // Only the node knows this private server.
        .has("ok", "worker-1", "answers: UTF8, collation C")
        .has("FAULT", "worker-2", "ctype C, and the catalog collation C, ctype C.UTF-8")
        .has("warning", "worker-3", "ctype C, and the catalog")
        .has("FAULT", "worker-3", "no answer on UDP")
        .has("FAULT", "worker-4", "encoding is LATIN1")
        .has("FAULT", "worker-5", "password authentication failed")
        .has("FAULT", "worker-6", "cannot reach PostgreSQL")
        .has("FAULT", "worker-7", "also that of coordinator")
        .has("FAULT", "worker-8", "lacks postgres or initdb")
        .has("warning", "cluster.toml", "holds a password");
    assert!(!report.0.contains(&password) && !report.0.contains("hunter2"), "{}", report.0);
}

#[test]
fn an_old_postgres_and_a_shared_address_are_faults() {
    let host = Host::new(2);
    fs::create_dir(host.path("old")).unwrap();
    for program in ["old/postgres", "old/initdb"].map(|program| host.path(program)) {
        fs::write(&program, "#!/bin/sh\necho 'postgres (PostgreSQL) 13.21'\n").unwrap();
        fs::set_permissions(program, Permissions::from_mode(0o755)).unwrap();
    }
    host.set("worker-1", "postgres_bin = 'old'");
    host.set("coordinator", &format!("coordinator = '127.0.0.1:{}'", host.sandbox.port + 5));
    host.check(&["--local"])
        .has("FAULT", "worker-1", "has PostgreSQL 13, and Shoal needs 14 or later")
        .has("FAULT", "worker-2", "is also that of coordinator")
        .has_faults(2);
    host.check(&["--local", "--connections", "2", "--tls-certificate", "absent.pem", "--tls-key", "absent.key"])
        .has("FAULT", "worker-2", "this worker needs 5")
        .has("FAULT", "coordinator", "absent.pem");
    host.check(&["--local", "--data", "cluster.toml/below"]).has("FAULT", "worker-2", "is not a folder");
}

#[test]
fn wrong_keys_and_variables_name_themselves() {
    let host = Host::new(1);
    let node = |variable: &str, value: &str, arguments: &[&str]| {
        let mut command = host.sandbox.node();
        command.env(variable, value).args(arguments);
        command
    };
    let report = Report::of(&mut node("SHOAL_DATABSE", "postgresql://me:hunter2@127.0.0.1/a", &["check", "--local"]));
    assert!(!report.has("warning", "environment", "SHOAL_DATABSE is not a setting").0.contains("hunter2"));
    let complaint = |mut command: std::process::Command| failed(command.output().unwrap());
    assert!(complaint(node("SHOAL_CORSE", "2", &["--role", "worker"])).contains("SHOAL_CORSE is not a setting"));
    for arguments in [&["check"][..], &["--role", "coordinator"]] {
        assert!(complaint(node("SHOAL_CACHE_MB", "lots", arguments)).contains("SHOAL_CACHE_MB"));
    }

    let whole = fs::read_to_string(host.path("cluster.toml")).unwrap();
    let next_line = format!("line {}", whole.lines().count() + 1);
    for (line, named) in [("colour = 1", "colour"), ("database = postgresql://me:hunter2@127.0.0.1/a", &next_line)] {
        fs::write(host.path("cluster.toml"), format!("{whole}{line}\n")).unwrap();
        let complaint = complaint(node("SHOAL_CORES", "1", &["check"]));
        assert!(complaint.contains(named) && !complaint.contains("hunter2"), "{complaint}");
    }
}
