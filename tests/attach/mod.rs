//! Tables that an application keeps in its own databases.

mod cache;
mod corpus;
mod declarations;
mod definitions;
mod replicas;

use std::sync::LazyLock;

use crate::harness::{Client, Cluster, Oracle, succeeded};

/// The workers of [`Estate`] that only read, in the order of their databases.
const READERS: [&str; 3] = ["worker-2", "worker-3", "worker-4"];
const PASSWORD: &str = "it's a secret";

/// A cluster whose first worker is private. Each other reads one of the application's databases, as a role that
/// may only select, and the last of those orders text in another way than the catalog.
struct Estate {
    cluster: Cluster,
    server: Oracle,
}

static ESTATE: LazyLock<Estate> = LazyLock::new(|| {
    let estate = Estate { cluster: Cluster::start(1), server: Oracle::start() };
    let mut server = estate.server.connect();
    server.run(&format!("CREATE ROLE reader LOGIN PASSWORD $${PASSWORD}$$"));
    for (shard, locale) in ["", "", "LOCALE_PROVIDER icu ICU_LOCALE 'en-US'"].iter().enumerate() {
        server.run(&format!("CREATE DATABASE app{shard} TEMPLATE template0 {locale}"));
        estate.database(shard).run(&format!(
            "REVOKE TEMP ON DATABASE app{shard} FROM PUBLIC; ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO reader;
             ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO reader"
        ));
        add_reader(&estate.cluster, &in_database(&estate.server.url(), &format!("app{shard}")), &[]);
    }
    estate
});

fn in_database(url: &str, database: &str) -> String {
    format!("{}/{database}", url.rsplit_once('/').unwrap().0)
}

/// Adds a worker that logs in as `reader` where this URL leads.
fn add_reader(cluster: &Cluster, url: &str, flags: &[&str]) {
    let url = format!("postgresql://reader@{}", url.split_once('@').unwrap().1);
    let mut command = cluster.sandbox.cluster(["add-worker", "--database", &url].iter().chain(flags));
    succeeded(command.env("PGPASSWORD", PASSWORD).output().unwrap());
}

impl Estate {
    /// As the application itself.
    fn database(&self, shard: usize) -> Client {
        Client::connect(&in_database(&self.server.url(), &format!("app{shard}")))
    }
}

/// One schema in the application's databases and in the oracle, which has the rows of all.
struct App {
    shards: Vec<Client>,
    oracle: Client,
    /// Its search path names the schema, which the catalog does not have yet.
    client: Client,
}

impl App {
    fn new(schema: &str) -> Self {
        let shards = (0..READERS.len()).map(|shard| ESTATE.database(shard).in_new_schema(schema)).collect();
        let mut client = ESTATE.cluster.connect();
        client.run(&format!("SET search_path = {schema}, public; SET shoal.gather_fallback = off"));
        Self { shards, oracle: Oracle::shared().connect().in_new_schema(schema), client }
    }

    fn everywhere(&mut self, sql: &str) {
        self.shards.iter_mut().chain([&mut self.oracle]).for_each(|database| _ = database.run(sql));
    }

    /// Gives each shard those of a query's rows for which `shard` is its number.
    fn fill(&mut self, table: &str, rows: &str, shard: &str) {
        self.oracle.run(&format!("INSERT INTO {table} {rows}"));
        self.spread(table, shard);
    }

    /// The same with the rows that the oracle has.
    fn spread(&mut self, table: &str, shard: &str) {
        let names = format!(
            "SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
             WHERE attrelid = $${table}$$::regclass AND attnum > 0 AND NOT attisdropped"
        );
        let columns = self.oracle.value(&names);
        for (number, database) in self.shards.iter_mut().enumerate() {
            let rows =
                format!("COPY (SELECT * FROM {table}, LATERAL (SELECT WHERE {number} IN ({shard})) here) TO STDOUT");
            database.copy_in(&format!("COPY {table} ({columns}) FROM STDIN"), self.oracle.copy_out(&rows));
            database.run(&format!("ANALYZE {table}"));
        }
    }

    #[track_caller]
    fn same(&mut self, sql: &str) {
        crate::harness::assert_same(&mut self.oracle, &mut self.client, sql, sql.contains("ORDER BY"));
    }

    #[track_caller]
    fn refused(&mut self, sql: &str, code: &str, words: &str) {
        assert_refused(&mut self.client, sql, code, words);
    }
}

#[track_caller]
fn assert_refused(client: &mut Client, sql: &str, code: &str, words: &str) {
    let (got, message) = client.error(sql);
    assert!(got == code && message.contains(words), "wanted {code} with \"{words}\", got {got}: {message}\nin: {sql}");
}
