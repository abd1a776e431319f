//! The cache of tables in which Shoal has installed nothing, on a primary and on a standby.

use super::replicas::{await_replay, primary_and_standby};
use super::{add_reader, assert_refused};
use crate::cache::served;
use crate::harness::{Client, Cluster, Sandbox};

const MARKS: &str = include_str!("../../src/database/postgres/sql/marks.sql");
const TOTAL: &str = "SELECT sum(t.k) FROM t, shared";

#[track_caller]
fn assert_total(client: &mut Client, total: usize, is_cached: bool) {
    assert_eq!((client.value(TOTAL), served(client, TOTAL)), (total.to_string(), usize::from(is_cached)));
}

#[test]
fn the_snapshot_is_proof_until_any_commit_and_marks_until_a_write() {
    let (sandbox, cluster) = (Sandbox::for_test(), Cluster::start(1));
    let ([primary, standby], mut client) = (primary_and_standby(&sandbox), cluster.connect());
    let mut application = primary.connect();
    application.run("ALTER SYSTEM SET autovacuum = off");
    application.run("SELECT pg_reload_conf()");
    application.run("CREATE TABLE other (k int)");
    add_reader(&cluster, &primary.url(), &[]);
    add_reader(&cluster, &standby.url(), &[]);
    // With a table of the catalog, it is never a single statement.
    client.run("CREATE TABLE shared AS SELECT 1 AS one");
    let mut total = 500_500;
    for prefer in ["primary", "standby"] {
        await_replay(&primary, &standby);
        client.run(&format!("SELECT shoal.attach_table('t', prefer => '{prefer}')"));
        client.run("SELECT shoal.cache_table('t')");
        assert_total(&mut client, total, true);
        assert_eq!(client.column("SELECT proof FROM shoal.cache"), ["snapshot"; 2]);

        // The writer lies between an older transaction and a newer one, so neither bound of a snapshot moves.
        let (mut older, mut writer) = (primary.connect(), primary.connect());
        older.run("BEGIN; INSERT INTO other VALUES (1)");
        writer.run("BEGIN; INSERT INTO t VALUES (1)");
        application.run("INSERT INTO other VALUES (2)");
        await_replay(&primary, &standby);
        assert_total(&mut client, total, false);
        client.run("SELECT shoal.cache_table('t')");
        assert_total(&mut client, total, prefer == "primary");
        writer.run("COMMIT");
        await_replay(&primary, &standby);
        total += 1;
        assert_total(&mut client, total, false);
        older.run("COMMIT");
    }

    application.run(MARKS);
    application.run("SELECT shoal.mark_writes('t')");
    await_replay(&primary, &standby);
    client.run("SELECT shoal.cache_table('t')");
    for (write, added, is_cached) in [("other", 0, true), ("t", 7, false)] {
        application.run(&format!("INSERT INTO {write} VALUES (7)"));
        await_replay(&primary, &standby);
        assert_total(&mut client, total + added, is_cached);
    }

    application.run(
        "CREATE TABLE parted (k int) PARTITION BY RANGE (k); GRANT SELECT ON parted TO reader;
         CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (10); SELECT shoal.mark_writes('parted');
         CREATE TABLE high AS SELECT 10 AS k; SELECT shoal.mark_writes('high')",
    );
    await_replay(&primary, &standby);
    client.run("SELECT shoal.attach_table('parted')");
    let parted = "SELECT coalesce(sum(k), 0) FROM parted, shared";
    for (change, sum) in [
        ("INSERT INTO parted VALUES (1)", "1"),
        ("INSERT INTO low VALUES (2)", "3"),
        ("ALTER TABLE parted ATTACH PARTITION high FOR VALUES FROM (10) TO (20)", "13"),
        ("TRUNCATE low", "10"),
        ("CREATE TABLE unmarked PARTITION OF parted DEFAULT", "10"),
        ("INSERT INTO unmarked VALUES (20)", "30"),
        ("ALTER TABLE parted DETACH PARTITION high", "20"),
    ] {
        client.run("SELECT shoal.cache_table('parted')");
        assert_eq!(served(&mut client, parted), 1, "{change}");
        application.run(change);
        await_replay(&primary, &standby);
        assert_eq!(client.value(parted), sum, "{change}");
    }
    // A foreign table's rows change without any transaction.
    application.run(
        "CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
         CREATE FOREIGN TABLE far PARTITION OF parted FOR VALUES FROM (10) TO (20) SERVER files
           OPTIONS (filename '/dev/null')",
    );
    await_replay(&primary, &standby);
    assert_refused(&mut client, "SELECT shoal.cache_table('parted')", "55000", "cannot be cached");

    // What would stop a statement stops the cache too.
    client.run("SELECT shoal.attach_table('t', prefer => 'primary')");
    for (change, undo, code, words) in [
        ("REVOKE SELECT ON t FROM reader", "GRANT SELECT ON t TO reader", "42501", "permission denied"),
        ("ALTER TABLE t ENABLE ROW LEVEL SECURITY", "ALTER TABLE t DISABLE ROW LEVEL SECURITY", "42501", "row-level"),
        ("ALTER TABLE t ADD c int", "ALTER TABLE t DROP c", "55000", "has changed"),
    ] {
        await_replay(&primary, &standby);
        client.run("SELECT shoal.cache_table('t')");
        assert_total(&mut client, total + 7, true);
        application.run(change);
        assert_refused(&mut client, TOTAL, code, words);
        application.run(undo);
    }
}
