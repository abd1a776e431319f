//! The extended protocol, and messages that no driver would send.

use itertools::Itertools;
use rand::prelude::*;
use shoal::database::postgres::wire::frontend;

use crate::harness::wire::{Messages, Wire, error_in};
use crate::harness::{Cluster, Twin};

const TEXT: [i16; 2] = [0, 0];
const BINARY: [i16; 2] = [1, 1];

fn once(sql: &str, values: &[Option<&[u8]>], formats: [i16; 2]) -> Messages {
    Messages::new().statement(sql, values, formats).sync()
}

#[test]
fn parameters_come_in_text_and_binary() {
    let mut twin = Twin::new("parameters").with_table(200);
    let sql = "SELECT k, $2::text, n FROM t WHERE k < $1 ORDER BY k LIMIT $3";
    twin.exchange("text", once(sql, &[Some(b"9"), Some(b"it's \\ $1"), None], TEXT));
    twin.exchange("binary", once(sql, &[Some(&9_i32.to_be_bytes()), None, Some(&2_i64.to_be_bytes())], BINARY));
    twin.exchange("bad text", once(sql, &[Some(b"x"), None, None], TEXT));
    twin.exchange("bad binary", once(sql, &[Some(b"x"), None, None], BINARY));
    twin.exchange("too few", once(sql, &[None], TEXT));
    twin.exchange("array", once("SELECT v FROM t WHERE k = ANY ($1) ORDER BY k", &[Some(b"{1,2,NULL}")], TEXT));
    twin.exchange("stray semicolons", once("; SELECT count(*) FROM t;;", &[], TEXT));
    let sql = format!("SELECT sum(k) FROM t WHERE k IN ({})", (1..=2000).map(|at| format!("${at}")).join(", "));
    for step in [2, 3] {
        let values = (0..2000).map(|at| (at * step).to_string()).collect_vec();
        twin.exchange("many", once(&sql, &values.iter().map(|it| Some(it.as_bytes())).collect_vec(), TEXT));
    }
}

#[test]
fn every_type_comes_in_text_and_binary() {
    let mut twin = Twin::new("result_types");
    twin.run(
        "CREATE TYPE mood AS ENUM ('sad'); CREATE DOMAIN small AS int;
         CREATE TABLE t AS SELECT 1 AS k, 2::int2 a, 3::int8 b, 1.5::real c, 1e300::float8 d, 1.50 e, 'NaN'::numeric f,
           true g, 'é'::text h, 'a'::char(3) i, 'a'::varchar(4) j, 'n'::name l, 'c'::\"char\" m, '\\x00'::bytea n,
           date '2020-01-02' o, time '01:02' p, timetz '01:02+03' q, timestamp 'infinity' r, \
             timestamptz '2020-01-02Z' s,
           interval '1 mon -2 s' u, gen_random_uuid() IS NULL v, '{\"a\": 1}'::json w, '[1.0]'::jsonb x, '<a/>'::xml y,
           inet '10.0.0.1/8' z, macaddr '01:02:03:04:05:06' aa, B'101' ab, money '1.5' ac, point '(1,2)' ad,
           int4range(1, 3) ae, '{[1,2)}'::int4multirange af, '{{1,NULL}}'::int[] ag, 'a:1'::tsvector ah, 7::oid ai,
           '0/1'::pg_lsn aj, 'sad'::mood ak, 4::small al, md5('')::uuid am;
         INSERT INTO t (k) VALUES (2)",
    );
    twin.only_cluster("SELECT create_distributed_table('t', 'k')");
    for sql in ["SELECT * FROM t ORDER BY k", "SELECT ROW(k, h), pg_typeof(a), NULL, 'x' FROM t ORDER BY k"] {
        twin.exchange(sql, once(sql, &[], TEXT));
        twin.exchange(sql, once(sql, &[], BINARY));
    }
}

#[test]
fn portals_are_described_suspended_and_closed() {
    let mut twin = Twin::new("portals").with_table(10);
    let bind = |portal: &str| Messages::new().bind(portal, "s", &[Some(b"6")], TEXT);
    twin.exchange(
        "describe",
        Messages::new().parse("s", "SELECT * FROM t WHERE k <= $1 ORDER BY k").describe(b'S', "s").sync(),
    );
    twin.exchange(
        "limits",
        bind("p").describe(b'P', "p").execute("p", 4).execute("p", 2).execute("p", 2).execute("p", 0).sync(),
    );
    twin.exchange("ended with its transaction", Messages::new().execute("p", 0).sync());
    twin.run("BEGIN");
    twin.exchange("two", bind("p").bind("q", "s", &[Some(b"3")], [0, 1]).execute("p", 1).execute("q", 1).sync());
    twin.run("SELECT count(*) FROM t");
    twin.exchange("resumed", Messages::new().execute("q", 0).execute("p", 1).close(b'P', "p").execute("p", 1).sync());
    twin.exchange("failed block", bind("r").execute("r", 0).sync());
    twin.run("ROLLBACK");
    twin.exchange("duplicate", bind("p").bind("p", "s", &[None], TEXT).sync());
    twin.exchange("closed", Messages::new().close(b'S', "s").bind("", "s", &[None], TEXT).sync());
    twin.exchange("empty", once("", &[], TEXT));
    twin.cluster.send(&Messages::new().statement("SELECT max(k) FROM t", &[], TEXT).raw(frontend::FLUSH, &[]));
    assert!(twin.cluster.until(b'C').contains(&"D '10'".to_owned()));
}

#[test]
fn a_pipeline_recovers_at_its_sync() {
    let mut twin = Twin::new("pipeline").with_table(10);
    twin.run("CREATE TABLE here (k int)");
    let pipeline = |statements: &[&str]| {
        let add = |messages: Messages, sql: &&str| match *sql {
            "sync" => messages.sync(),
            sql => messages.statement(sql, &[], TEXT),
        };
        statements.iter().fold(Messages::new(), add).sync()
    };
    let (insert, count, fail) =
        ("INSERT INTO here VALUES (1)", "SELECT count(*) FROM t, here", "SELECT sum(1 / (k - 3)) FROM t");
    for statements in [
        &[insert, count, fail, insert, "sync", count, insert, count][..],
        &["BEGIN", insert, "SAVEPOINT s", fail, "sync", count, "sync", "ROLLBACK TO s", count, "COMMIT", count],
        &["SELECT missing FROM t", count, "sync", "SELEC", "sync", "TABLE t; TABLE t", "sync", count],
        &["VACUUM t", "sync", "CREATE INDEX ON t (v)", "ANALYZE t", count],
    ] {
        twin.exchange(&statements.join("; "), pipeline(statements));
    }
    let unnamed = Messages::new().parse("", "ANALYZE t").bind("", "", &[], TEXT).execute("", 0).sync();
    twin.exchange("the unnamed statement lasts", unnamed.bind("", "", &[], TEXT).execute("", 0).sync());
}

#[test]
fn malformed_messages_end_in_an_error_or_a_closed_connection() {
    let mut twin = Twin::new("malformed").with_table(5);
    let url = Cluster::shared().url();
    let unknown = Wire::connect(&url).exchange(&Messages::new().raw(b'?', b"").query("SELECT 1"));
    assert!(error_in(&unknown).is_some_and(|error| error.starts_with("08P01")) && unknown[1] == "closed");
    twin.exchange("endless", Messages::new().parse("p", "EXECUTE p").sync().query("EXECUTE p"));
    twin.exchange("not UTF-8", Messages::new().query(b"SELECT '\xff' FROM t"));
    twin.exchange("no terminator", Messages::new().raw(frontend::QUERY, b"TABLE t"));
    twin.exchange("two terminators", Messages::new().raw(frontend::QUERY, b"TABLE t\0 WHERE false\0"));

    let valid: [(u8, &[u8]); 6] = [
        (frontend::PARSE, b"\0SELECT k FROM malformed.t WHERE k = $1\0\0\0"),
        (frontend::BIND, b"\0\0\0\x01\0\0\0\x01\0\0\0\x011\0\x01\0\x01"),
        (frontend::DESCRIBE, b"P\0"),
        (frontend::EXECUTE, b"\0\0\0\0\x01"),
        (frontend::CLOSE, b"P\0"),
        (frontend::COPY_FAIL, b"no\0"),
    ];
    let mut random = StdRng::seed_from_u64(3);
    for _ in 0..150 {
        let (mut bodies, victim) = (valid.map(|(tag, body)| (tag, body.to_vec())), random.random_range(0..valid.len()));
        let (body, at) = (&mut bodies[victim].1, random.random_range(0..valid[victim].1.len()));
        if random.random() {
            body.truncate(at)
        } else {
            body[at] = random.random()
        }
        let messages = bodies.iter().fold(Messages::new(), |messages, (tag, body)| messages.raw(*tag, body));
        let answer = twin.cluster.exchange(&messages.sync());
        assert_eq!(answer.last().unwrap(), "Z I", "{bodies:?}: {answer:?}");
    }
    twin.run("TABLE t");
}
