//! Real drivers print the same for the cluster as for the oracle. `scripts/test` installs them.

use std::process::Command;

use tokio_postgres::{Config, NoTls};

use crate::harness::wire::block_on;
use crate::harness::{Cluster, Oracle, Twin, psql, succeeded};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const JDBC_DRIVER: &str = "/usr/share/java/postgresql.jar";

/// `client` takes a URL and gives what it printed, in which `expected` has to stand.
#[track_caller]
fn assert_prints_alike(schema: &str, expected: &str, client: impl Fn(&str) -> String) {
    Twin::new(schema).with_table(20).run("ALTER TABLE t ADD PRIMARY KEY (k); CREATE INDEX ON t (v)");
    let (wanted, got) = (client(&Oracle::shared().url()), client(&Cluster::shared().url()));
    assert!(wanted.contains(expected), "{wanted}");
    assert_eq!(got, wanted);
}

#[track_caller]
fn printed_by(command: &mut Command) -> String {
    succeeded(command.current_dir(CHECKOUT).output().expect("the driver is missing; scripts/test installs it"))
}

#[test]
fn psql_lists_describes_and_copies() {
    let script = "SET search_path = with_psql;\n\\dt\n\\di\n\\copy t from stdin csv\n100,\"a,b\",1\n\\.\n\
        \\copy (SELECT * FROM t ORDER BY k) to stdout csv header\n\\set FETCH_COUNT 7\nSELECT * FROM t ORDER BY k;\n\
        SELECT sum(n) FROM t \\gdesc\n";
    assert_prints_alike("with_psql", "100,\"a,b\",1.00", |url| {
        // The shell's guards are listed last.
        let described = succeeded(psql(url, &[], "\\d with_psql.t"));
        described.split("Statistics objects").next().unwrap().trim().to_owned() + &succeeded(psql(url, &[], script))
    });
}

#[test]
fn psycopg_and_sqlalchemy_work() {
    assert_prints_alike("with_psycopg", "t_v_idx", |url| {
        let python = format!("{CHECKOUT}/target/python/bin/python");
        printed_by(Command::new(python).args(["tests/drivers/with_psycopg.py", url, "with_psycopg"]))
    });
}

#[test]
fn jdbc_works() {
    assert_prints_alike("with_jdbc", "57014", |url| {
        let login: Config = url.parse().unwrap();
        let (port, database) = (login.get_ports()[0], login.get_dbname().unwrap());
        let url = format!("jdbc:postgresql://127.0.0.1:{port}/{database}?currentSchema=with_jdbc");
        let login = [&url, login.get_user().unwrap(), str::from_utf8(login.get_password().unwrap()).unwrap()];
        printed_by(Command::new("java").args(["-cp", JDBC_DRIVER, "tests/drivers/WithJdbc.java"]).args(login))
    });
}

#[test]
fn tokio_postgres_works() {
    let use_driver = async |url: &str| {
        let (mut client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        let statement = client.prepare("SELECT k, v FROM with_tokio.t WHERE k = ANY ($1) ORDER BY k").await?;
        let (few, more) = (vec![1, 2], vec![3, 4, 5]);
        let (few, more) = (&[&few as _][..], &[&more as _][..]);
        let (mut rows, pipelined) = tokio::try_join!(client.query(&statement, few), client.query(&statement, more))?;
        let transaction = client.transaction().await?;
        let portal = transaction.bind(&statement, more).await?;
        rows.extend(pipelined);
        rows.extend(transaction.query_portal(&portal, 2).await?);
        rows.extend(transaction.query_portal(&portal, 2).await?);
        let lines = rows.iter().map(|row| format!("{} {}\n", row.get::<_, i32>(0), row.get::<_, &str>(1)));
        Ok::<String, tokio_postgres::Error>(lines.collect())
    };
    assert_prints_alike("with_tokio", "5 v5", |url| block_on(use_driver(url)).unwrap());
}
