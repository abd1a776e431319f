//! `COPY` into and out of distributed tables.

use shoal::database::postgres::wire::frontend;

use super::Workers;
use crate::harness::wire::{Messages, error_in};
use crate::harness::{Cluster, Twin, eventually, own_schema};

/// `t (v, k, w)`, hashed on the text in its middle.
fn with_text_key(schema: &str) -> Twin {
    let mut twin = Twin::new(schema);
    twin.script("CREATE TABLE t (v text, k text, w int) \n + SELECT create_distributed_table('t', 'k')");
    twin
}

/// Rows of [`Twin::with_table`].
pub fn lines(keys: std::ops::Range<usize>) -> String {
    keys.map(|key| format!("{key}\tvalue number {key}\t1.5\n")).collect()
}

#[test]
fn text_and_csv_are_read_as_postgres_reads_them() {
    let mut twin = with_text_key("copy_formats");
    for (options, data) in [
        ("", "a\tA\t1\nb\t\\101\t2\nc\t\\x41\t3\nd\t\\A\t4\ne\t\\N\t\\N\nf\t\\\\N\t5\ng\t\t6"),
        ("", "a\\\tb\ta\\tb\t1\r\na\\\nb\ta\\\tb\t2\r\n"),
        ("", "a\tA\t1\rb\tA\t2\r"),
        ("", "a\tA\t1\n\\.\nignored\n"),
        ("", "a\tA\t1\\.\n"),
        ("", ""),
        ("(DELIMITER '|', NULL 'nil', HEADER)", "v|k|w\na|nil|nil\nb|\\nil|1\n"),
        ("(FORMAT csv)", "a,A,1\n\"b,\",\"A\",2\n\"c\n\",\"\"A,3\nd,,\ne,\"\",4\nf,\"a\"\"b\",5\n\\.\nignored"),
        ("(FORMAT csv, HEADER match)", "v,k,w\r\n\"a\r\n\",A,1\r\n"),
        ("(FORMAT 'csv', HEADER 1)", "only the header"),
        ("(FORMAT csv, QUOTE '''', ESCAPE '\\', DELIMITER E'\\t')", "'a\\''\t'a\"b'\t1\n'\\\\'\t'A'\t2\n"),
        ("(FORMAT csv, FORCE_NULL (k), FORCE_NOT_NULL (v))", ",\"\",1\n,,2\n"),
        ("(FORMAT csv, FORCE_NOT_NULL (k))", ",,1\n"),
        ("WITH CSV HEADER DELIMITER AS ';' NULL AS 'x' FORCE NOT NULL v, k", "h\nx;x;x\n"),
        ("(ENCODING 'latin1')", "a\té\t1\n"),
        ("WHERE w > 1", "a\tA\t1\nb\tA\t2\n"),
    ] {
        twin.copy(&format!("COPY t FROM STDIN {options}"), data);
    }
    twin.copy("COPY t (w, v) FROM STDIN", "1\tno key\n");
    twin.copy("COPY copy_formats.t (k) FROM STDOUT (FORMAT csv)", "A\n\n\"\\.\"\n\\.x\n");
    twin.script("TABLE t \n SELECT k, count(*) FROM t GROUP BY k \n SELECT * FROM t WHERE k = 'A'");
}

#[test]
fn a_bad_row_is_reported_on_its_line_and_nothing_is_loaded() {
    let mut twin = with_text_key("copy_faults");
    for (options, data) in [
        ("", &b"a\tA\t1\nb\tB\tx\n"[..]),
        ("", b"a\tA\t1\nb\n"),
        ("", b"a\tA\t1\nb\tB\t1\t1\n"),
        ("", b"a\tA\t1\nb\t\xff\t1\n"),
        ("", b"a\tA\t1\nb\t\\0\t1\n"),
        ("", b"a\tA\t1\nb\tB\t1\r\n"),
        ("", b"a\tA\t1\r\nb\tB\t1\n"),
        ("", b"a\tA\t1\n\\.x\n"),
        ("", b"a\tA\t1\n\\.\r\n"),
        ("", b"a\tA\t1\n\n"),
        ("(FORMAT csv)", b"a,A,1\nb,\"B,1\n"),
        ("(FORMAT csv)", b"a,A,1\n\"b\n\n\",B,1\n\"c\n\",B,1\nd,B,x\n"),
        ("(FORMAT csv)", b"\"b\n\n\",B,1\nd,C,x\n"),
        ("(FORMAT csv, HEADER)", b"v,k,w\na,A,x\n"),
        ("(FORMAT csv, HEADER match)", b"v,w,k\na,A,1\n"),
        ("(FORMAT binary)", b"a,A,1 is not binary at all\n"),
        ("(FORMAT binary)", b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x01\xff\xff\xff\xff\xff\xff"),
        ("(FORMAT binary)", b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x03\0\0\0\x09a"),
        ("(FORMAT yaml)", b""),
        ("(DELIMITER 'ab')", b""),
        ("(FORMAT csv, FORCE_NULL (missing))", b""),
        ("(FORMAT csv, FORMAT csv)", b""),
        ("(FREEZE)", b""),
    ] {
        twin.copy_fails(&format!("COPY t FROM STDIN {options}"), data);
    }
    twin.copy_fails("COPY t (k, k) FROM STDIN", "");
    twin.copy_fails("COPY t (missing) FROM STDIN", "");
    twin.script("BEGIN READ ONLY \n ! COPY t FROM STDIN \n ROLLBACK \n TABLE t");
}

#[test]
fn a_large_load_is_all_or_nothing() {
    let (mut twin, data) = (Twin::new("copy_large").with_table(0), lines(0..120_000));
    twin.copy_fails("COPY t FROM STDIN", format!("{data}x\tbad key\t1\n"));
    twin.copy_fails("COPY t FROM STDIN", format!("1\ta\t1\n2\tbad value\tx\n{data}"));
    let aborted = Messages::new().query("COPY t FROM STDIN").data(data.as_bytes()).raw(frontend::COPY_FAIL, b"no\0");
    assert!(error_in(&twin.cluster.exchange(&aborted)).unwrap().starts_with("57014"));
    twin.run("SELECT count(*) FROM t");
    twin.copy("COPY t FROM STDIN", format!("{data}0\t{}\t1\n", "long ".repeat(300_000)));
    twin.run("SELECT count(*), sum(k), sum(length(v)) FROM t");
}

#[test]
fn a_client_that_vanishes_leaves_nothing() {
    let (mut twin, mut workers) = (Twin::new("copy_vanish"), Workers::of(Cluster::shared()));
    twin.script("CREATE TABLE vanish (k int, v text, n numeric) \n + SELECT create_distributed_table('vanish', 'k')");
    let locks = "pg_locks JOIN pg_class c ON c.oid = relation WHERE relname = 'vanish' AND mode = 'RowExclusiveLock'";
    let midway = Messages::new().query("COPY vanish FROM STDIN").data(lines(0..150_000).as_bytes());
    for messages in [midway, Messages::new().query("BEGIN").copy("COPY vanish FROM STDIN", b"1\ta\t1\n")] {
        let mut client = Twin::beside(Cluster::shared(), "copy_vanish");
        client.cluster.send(&messages);
        eventually("rows reach a shard", || workers.count(locks) > 0);
        drop(client);
        eventually("the load is undone", || workers.count(locks) == 0);
    }
    twin.run("TABLE vanish");
}

#[test]
fn defaults_identities_generated_columns_and_domains_apply() {
    let mut twin = Twin::new("copy_defaults");
    twin.script(
        "CREATE DOMAIN small AS int NOT NULL DEFAULT 3 CHECK (VALUE < 10)
         CREATE TABLE t (k serial PRIMARY KEY, i int GENERATED ALWAYS AS IDENTITY, v text DEFAULT 'd', \
           s small, g int GENERATED ALWAYS AS (k * 2) STORED)
         + SELECT create_distributed_table('t', 'k')",
    );
    twin.copy("COPY t (v) FROM STDIN", "a\nb\n");
    twin.copy("COPY t (s) FROM STDIN", "1\n2\n");
    twin.copy("COPY t FROM STDIN", "10\t20\tc\t4\n");
    twin.copy_fails("COPY t (s) FROM STDIN", "1\n11\n");
    twin.copy_fails("COPY t (g) FROM STDIN", "1\n");
    twin.script(
        "CREATE ROLE copy_defaults; GRANT USAGE ON SCHEMA copy_defaults TO copy_defaults
         GRANT INSERT ON t TO copy_defaults; SET ROLE copy_defaults",
    );
    twin.copy("COPY t (k) FROM STDIN", "30\n");
    twin.script("RESET ROLE \n CREATE TEMP TABLE t (other int)");
    twin.copy("COPY copy_defaults.t (v) FROM STDIN", "beside a temporary namesake\n");
    twin.script("DROP TABLE t \n TABLE t \n COPY t TO STDOUT \n SELECT currval('t_k_seq')");
}

#[test]
fn binary_data_goes_in_and_out() {
    let (mut oracle, mut cluster) = own_schema("copy_binary");
    let tables =
        "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TABLE t (v text[], k numeric, m mood, at timestamptz)";
    oracle.run(tables);
    oracle.run(
        "INSERT INTO t SELECT ARRAY[i::text], nullif(i, 5) / 4.0, 'glad', '2020-01-01' FROM generate_series(1, 999) i",
    );
    cluster.run(&format!("{tables}; SELECT create_distributed_table('t', 'k')"));
    let data = oracle.copy_out("COPY t TO STDOUT (FORMAT binary)");
    assert_eq!(cluster.copy_in("COPY t FROM STDIN (FORMAT binary)", &data), 999);
    assert_eq!(cluster.copy_in("COPY t FROM STDIN BINARY", &data), 999);
    oracle.copy_in("COPY t FROM STDIN BINARY", &data);
    let sorted = "COPY (SELECT * FROM t ORDER BY k) TO STDOUT (FORMAT binary)";
    assert!(cluster.copy_out(sorted) == oracle.copy_out(sorted));
}

#[test]
fn tables_and_queries_are_copied_out() {
    let mut twin = with_text_key("copy_out");
    twin.copy("COPY t FROM STDIN", "a,b\t\\N\t1\n\"\t\t2\n\\\\.\t\\n\\r\\t\\b\t\\N\né\tnil\t3\n");
    twin.script(
        "COPY t TO STDOUT
         COPY t (w, v) TO STDOUT (FORMAT csv, HEADER, FORCE_QUOTE (w))
         COPY t (v) TO STDOUT CSV
         COPY t TO STDOUT (FORMAT csv, FORCE_QUOTE *, NULL 'nil', QUOTE '''', ESCAPE '\\')
         COPY t TO STDOUT (DELIMITER ',', HEADER, ENCODING 'UTF8')
         COPY (SELECT w, w, ARRAY[v], interval '1 day' * w FROM t ORDER BY 1) TO STDOUT WITH CSV HEADER
         COPY (SELECT FROM t) TO STDOUT
         COPY (SELECT * FROM t WHERE false) TO STDOUT (FORMAT binary)
         COPY (SELECT 'é' AS t) TO STDOUT (ENCODING 'latin1')
         - COPY t TO STDOUT (ENCODING 'latin1')
         - COPY BINARY t TO STDOUT
         - COPY t TO STDOUT USING DELIMITERS '|'
         ! COPY (SELECT 1 / (w - 2) FROM t) TO STDOUT
         ! COPY (SELECT missing FROM t) TO STDOUT
         ! COPY t TO STDOUT (FORMAT csv, FORCE_QUOTE (missing))",
    );
    let load = Messages::new().parse("", "COPY t FROM STDIN").bind("", "", &[], [0, 0]).execute("", 0);
    twin.exchange("extended", load.data(b"x\ty\t9\n").raw(frontend::COPY_DONE, &[]).sync());
    twin.exchange("extended", Messages::new().statement("COPY (SELECT max(w) FROM t) TO STDOUT", &[], [0, 0]).sync());
}

#[test]
fn concurrent_loads_are_each_seen_whole() {
    const ROWS: usize = 60;
    let mut twin = Twin::new("copy_concurrent").with_table(0);
    std::thread::scope(|scope| {
        let load = || {
            let mut client = Cluster::shared().connect();
            (0..8).for_each(|_| _ = client.copy_in("COPY copy_concurrent.t FROM STDIN", lines(0..ROWS)));
        };
        let loaders = [scope.spawn(load), scope.spawn(load)];
        while !loaders.iter().all(|loader| loader.is_finished()) {
            assert_eq!(twin.only_cluster(&format!("SELECT count(*) % {ROWS} FROM t")), ["'0'"]);
        }
    });
    assert_eq!(twin.only_cluster("SELECT count(*) FROM t"), [format!("'{}'", 16 * ROWS)]);
}

#[test]
fn a_load_follows_its_transaction() {
    let mut twin = Twin::new("copy_transaction").with_table(0);
    for (before, after) in [
        ("BEGIN", "ROLLBACK"),
        ("BEGIN", "COMMIT"),
        ("BEGIN; SAVEPOINT s", "ROLLBACK TO s \n TABLE t \n COMMIT"),
        ("BEGIN", "SAVEPOINT s; ROLLBACK TO s; COMMIT AND CHAIN; TABLE t; ROLLBACK"),
        ("BEGIN", "! SELECT 1 / 0 \n COMMIT"),
        ("BEGIN", "TABLE t \n COMMIT"),
    ] {
        twin.run(before);
        twin.copy("COPY t FROM STDIN", lines(0..9));
        twin.script(after);
        twin.run("SELECT count(*) FROM t");
    }
    twin.copy_fails("COPY t FROM STDIN; SELECT 1 / 0", lines(0..9));
    twin.run("SELECT count(*) FROM t");
}
