//! A selective join of orders in Shoal's own shards with customers in MariaDB, and in SQLite.

use std::time::Duration;

use itertools::Itertools;
use shoal::{Error, Result};

use crate::Options;
use crate::mariadb::MariaDb;
use crate::sandbox::Sandbox;
use crate::systems::System;

const ROWS: u32 = 1_000_000;
const CUSTOMERS: &str = "(id integer PRIMARY KEY, name varchar(30) NOT NULL, segment integer NOT NULL)";

pub fn run(options: &Options) -> Result<()> {
    let mut shoal = System::empty_shoal(options, "engines")?;
    let mariadb = MariaDb::start(Sandbox::temporary(&options.binary)?, &["--innodb-buffer-pool-size=1G"])?;
    mariadb.run(
        "mysql",
        &format!(
            "CREATE DATABASE crm; USE crm; CREATE TABLE mariadb {CUSTOMERS};
         INSERT INTO mariadb SELECT seq, CONCAT('Customer ', seq), seq % 5 FROM seq_1_to_{ROWS}; ANALYZE TABLE mariadb"
        ),
    )?;
    let file = shoal.cluster_folder().join("crm.db");
    rusqlite::Connection::open(&file)?.execute_batch(&format!(
        "CREATE TABLE sqlite {CUSTOMERS}; WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {ROWS})
         INSERT INTO sqlite SELECT i, 'Customer ' || i, i % 5 FROM n; ANALYZE"
    ))?;
    for url in [mariadb.url("crm"), format!("sqlite://{}", file.display())] {
        shoal.command(&["add-worker", "--database", &url])?;
    }
    shoal.connection.query(&format!(
        "CREATE TABLE orders AS SELECT n AS id, (n::bigint * 7919 % {ROWS} + 1)::integer AS customer, n % 1000 AS day,
           (n % 9973 / 100.0)::numeric(9,2) AS total FROM generate_series(1, {ROWS}) n"
    ))?;
    shoal.connection.query("SELECT create_distributed_table('orders', 'id'), shoal.attach_schema('public')")?;
    shoal.connection.query("VACUUM ANALYZE orders")?;
    println!("One day of {ROWS} orders, joined with {ROWS} customers; best of {}", options.runs);
    for engine in ["mariadb", "sqlite"] {
        let sql = format!(
            "SELECT segment, count(*), sum(total), max(name) FROM orders JOIN {engine} c ON c.id = customer
             WHERE day = 7 GROUP BY 1 ORDER BY 1"
        );
        let [off, on] = ["off", "on"].map(|pushdown| {
            shoal.connection.query(&format!("SET shoal.cache = off; SET shoal.pushdown = {pushdown}"))?;
            let runs: Vec<_> = (0..=options.runs).map(|_| shoal.timed(&sql)).try_collect()?;
            Ok::<_, Error>((runs[0].0.rows.clone(), runs.iter().map(|(_, time)| *time).min().unwrap_or(Duration::MAX)))
        });
        let ((wanted, off), (got, on)) = (off?, on?);
        if wanted != got || got.is_empty() {
            return Err(Error::internal("shoal.pushdown changes the answer"));
        }
        println!(
            "{engine}: {off:.1?} with shoal.pushdown off and {on:.1?} with it on: {:.1} times less",
            off.div_duration_f64(on)
        );
    }
    Ok(())
}
