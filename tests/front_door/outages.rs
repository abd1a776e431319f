//! Tables and loads while nodes stop and start. Each test has a cluster of its own.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use shoal::database::postgres::wire::frontend;

use super::Workers;
use super::copy::lines;
use crate::harness::wire::{Messages, error_in};
use crate::harness::{Client, Cluster, Oracle, Twin, eventually, succeeded};

fn wait_for_workers(cluster: &Cluster, up: usize) {
    let count = "SELECT count(*) FROM shoal.nodes WHERE state = 'up'";
    eventually("the coordinator knows which workers are up", || cluster.connect().value(count) == up.to_string());
}

#[test]
fn tables_outlast_killed_nodes_and_a_restart() {
    let cluster = Cluster::start(3);
    let mut twin = Twin::on(&cluster, "outages").with_table(100);
    twin.script(
        "CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE dropped (k int)
         + SELECT create_distributed_table('dropped', 'k')
         ALTER TABLE t ADD PRIMARY KEY (k)",
    );

    // A worker that dies during a load fails it, and catches up with what it has missed.
    twin.cluster.send(&Messages::new().query("COPY t FROM STDIN").data(lines(1000..150_000).as_bytes()));
    cluster.command(["kill", "worker-2"]);
    twin.cluster.send(&Messages::new().raw(frontend::COPY_DONE, &[]));
    assert!(error_in(&twin.cluster.until(b'Z')).unwrap().starts_with("08006"));
    wait_for_workers(&cluster, 2);
    twin.script("ALTER TYPE mood ADD VALUE 'glad' \n DROP TABLE dropped");
    for needs_every_shard in ["TABLE t", "TRUNCATE t", "CREATE INDEX ON t (v)"] {
        twin.cluster_fails(needs_every_shard, "08006");
    }
    cluster.command(["start", "worker-2"]);
    wait_for_workers(&cluster, 3);
    twin.run("SELECT count(*), max((CASE WHEN k > 5 THEN 'glad' ELSE 'sad' END)::mood) FROM t");

    // One that dies with its database takes the transaction with it.
    twin.only_cluster("BEGIN");
    twin.cluster.exchange(&Messages::new().copy("COPY t FROM STDIN", lines(200..300).as_bytes()));
    cluster.command(["kill", "worker-3", "--with-postgres"]);
    twin.cluster_fails("COMMIT", "08006");

    // A load whose coordinator dies before the commit is undone.
    cluster.command(["start", "worker-3"]);
    wait_for_workers(&cluster, 3);
    twin.cluster.exchange(&Messages::new().query("BEGIN").copy("COPY t FROM STDIN", lines(300..400).as_bytes()));
    cluster.command(["kill", "coordinator"]);
    cluster.command(["down"]);
    succeeded(cluster.try_up(3));

    let (mut twin, mut workers) = (Twin::beside(&cluster, "outages"), Workers::of(&cluster));
    twin.run("TABLE t");
    twin.copy_fails("COPY t FROM STDIN", lines(1..2));
    eventually("nothing is left over", || workers.count("pg_prepared_xacts") + workers.relations("dropped") == 0);
}

/// Fills a folder with PostgreSQL's programs, whose server has prepared transactions turned off.
fn link_programs_without_prepared_transactions(folder: &Path) {
    let installed = Oracle::shared().connect().value("SELECT setting FROM pg_config WHERE name = 'BINDIR'");
    for program in fs::read_dir(&installed).unwrap().flatten().filter(|program| program.file_name() != "postgres") {
        symlink(program.path(), folder.join(program.file_name())).unwrap();
    }
    let server = format!("#!/bin/sh\nexec '{installed}/postgres' \"$@\" --max_prepared_transactions=0\n");
    fs::write(folder.join("postgres"), server).unwrap();
    for path in [folder, &folder.join("postgres")] {
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }
}

#[test]
fn loads_work_without_prepared_transactions() {
    let programs = tempfile::tempdir().unwrap();
    link_programs_without_prepared_transactions(programs.path());
    let cluster = Cluster::start_with(3, &[("SHOAL_POSTGRES_BIN", programs.path().to_str().unwrap())]);
    let (mut twin, mut workers) = (Twin::on(&cluster, "unprepared").with_table(20), Workers::of(&cluster));
    assert_eq!(workers.count("pg_settings WHERE name = 'max_prepared_transactions' AND setting = '0'"), 3);
    twin.copy_fails("COPY t FROM STDIN", lines(0..50) + "1\ta\tx\n");
    for end in ["ROLLBACK", "COMMIT"] {
        twin.run("BEGIN");
        twin.copy("COPY t FROM STDIN", lines(0..50));
        twin.run(end);
    }
    twin.run("TABLE t");
    eventually("no transaction stays open", || workers.count("pg_stat_activity WHERE state ~ 'in transaction'") == 0);

    // A role without TEMP takes a grant to the whole database, which no other test could share.
    twin.script(
        "+ DO 'BEGIN EXECUTE format(''REVOKE TEMP ON DATABASE %I FROM PUBLIC'', current_database()); END'
         CREATE ROLE unprepared; GRANT ALL ON SCHEMA unprepared TO unprepared; GRANT ALL ON t TO unprepared
         SET ROLE unprepared
         SELECT v, count(*) FROM t GROUP BY v",
    );
    twin.copy("COPY t FROM STDIN", lines(0..5));
    twin.cluster_fails("CREATE TEMP TABLE passing (k int)", "42501");

    twin.only_cluster("BEGIN");
    twin.cluster.exchange(&Messages::new().copy("COPY t FROM STDIN", lines(0..50).as_bytes()));
    cluster.command(["kill", "worker-1"]);
    twin.cluster_fails("COMMIT", "08006");
}

#[test]
fn a_catalog_from_a_backup_drops_no_shard_that_it_does_not_know() {
    let cluster = Cluster::start(3);
    let catalog = cluster.database_url("coordinator").replace("/shoal", "/postgres");
    let without_coordinator = |statements: &[&str]| {
        cluster.command(["kill", "coordinator"]);
        let mut server = Client::connect(&catalog);
        server.run("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = 'shoal'");
        statements.iter().for_each(|sql| _ = server.run(sql));
        cluster.command(["start", "coordinator"]);
        wait_for_workers(&cluster, 3);
        cluster.connect()
    };
    let create = |name: &str| {
        format!(
            "CREATE TABLE {name} AS SELECT generate_series(1, 100) k; SELECT create_distributed_table('{name}', 'k')"
        )
    };
    cluster.connect().run(&create("moved"));
    // One worker joins while the record of another's shards has yet to commit.
    Client::connect(&cluster.database_url("coordinator")).run(
        "CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(2); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER linger AFTER INSERT ON shoal.unknown_shards INITIALLY DEFERRED
           FOR EACH ROW EXECUTE FUNCTION linger()",
    );
    let mut client = without_coordinator(&["CREATE DATABASE other TEMPLATE shoal"]);
    client.run(&create("later"));
    client.run("SELECT shoal.drain('worker-2')");
    let mut workers = Workers::of(&cluster);
    let shards: usize = client.value("SELECT count(*) FROM shoal.shards WHERE table_name = 'moved'").parse().unwrap();
    eventually("the old copies are gone", || workers.relations("moved") == shards);

    let swap = ["ALTER DATABASE shoal RENAME TO aside; ALTER DATABASE other RENAME TO shoal;
        ALTER DATABASE aside RENAME TO other"];
    let mut client = without_coordinator(&swap);
    assert_ne!(client.value("SELECT count(*) FROM shoal.unknown_shards"), "0");
    client.run(&create("fresh"));
    client.run("DROP TABLE fresh");
    eventually("the workers have been swept", || workers.relations("fresh") == 0);

    let total = "SELECT (SELECT sum(k) FROM later) + (SELECT sum(k) FROM moved)";
    assert_eq!(without_coordinator(&swap).value(total), "10100");
}
