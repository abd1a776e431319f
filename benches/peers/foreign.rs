//! PostgreSQL's own way to shard: `lineitem` and `orders` in hash partitions that are foreign tables.

use itertools::Itertools;
use shoal::types::quoting::quote_literal;
use shoal::{Error, Result};
use tokio_postgres::Config;

use crate::Options;
use crate::systems::System;
use crate::workload::{INDEXES, Layout, TABLES, Table};

/// The statements that make a server known under this name.
fn link(name: &str, url: &str) -> Result<String> {
    let config: Config = url.parse()?;
    let login = (config.get_ports().first(), config.get_dbname(), config.get_user(), config.get_password());
    let (Some(port), Some(database), Some(user), Some(password)) = login else {
        return Err(Error::internal("a server's URL is incomplete"));
    };
    let [database, user, password] = [database, user, &String::from_utf8_lossy(password)].map(quote_literal);
    Ok(format!(
        "CREATE EXTENSION IF NOT EXISTS postgres_fdw;
         CREATE SERVER {name} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '{port}',
           dbname {database}, fetch_size '10000', async_capable 'true', use_remote_estimate 'true');
         CREATE USER MAPPING FOR CURRENT_USER SERVER {name} OPTIONS (user {user}, password {password})"
    ))
}

fn partitioned(table: &Table) -> String {
    format!("{} PARTITION BY HASH ({})", table.create(), table.key[0])
}

/// A server with these tables, which hold the rows of one PostgreSQL that pass a condition.
fn server(options: &Options, name: &str, source: &str, tables: &[&Table], part: Option<u16>) -> Result<System> {
    let mut server = System::empty_postgres(options, &format!("fdw-{name}-sf{}", options.scale))?;
    let mut run = |sql: &str| server.connection.query(sql).map(drop);
    run("DROP EXTENSION IF EXISTS postgres_fdw CASCADE; DROP SCHEMA IF EXISTS public, source, hashed CASCADE")?;
    run(&format!("CREATE SCHEMA public; CREATE SCHEMA source; CREATE SCHEMA hashed; {}", link("source", source)?))?;
    run("IMPORT FOREIGN SCHEMA public FROM SERVER source INTO source")?;
    for table in tables {
        let (name, key, count) = (table.name, table.key[0], options.workers);
        let belongs =
            part.map(|part| format!("satisfies_hash_partition('hashed.{name}'::regclass, {count}, {part}, {key})"));
        run(&format!("SET search_path = hashed; {}; RESET search_path; {}", partitioned(table), table.create()))?;
        // The offset keeps the condition here, where its table is.
        let rows = format!("(TABLE source.{name} OFFSET 0) whole");
        run(&format!("INSERT INTO {name} SELECT * FROM {rows} WHERE {}", belongs.as_deref().unwrap_or("true")))?;
        run(&table.add_primary_key())?;
        INDEXES.iter().filter(|index| index.contains(&format!(" ON {name} "))).try_for_each(|index| run(index))?;
        run(&format!("VACUUM ANALYZE {name}"))?;
    }
    Ok(server)
}

/// The server that takes the queries, and then those that hold the partitions.
pub fn start(options: &Options, source: &str) -> Result<Vec<System>> {
    let (hashed, local): (Vec<_>, Vec<_>) = TABLES.iter().partition(|table| table.is_hashed(Layout::Tuned));
    let mut front = server(options, "front", source, &local, None)?;
    front.connection.query(&hashed.iter().map(|table| partitioned(table)).join("; "))?;
    let mut parts = Vec::new();
    for part in 0..options.workers {
        let remote = server(options, &part.to_string(), source, &hashed, Some(part))?;
        front.connection.query(&link(&format!("part{part}"), &remote.url)?)?;
        for Table { name, .. } in &hashed {
            front.connection.query(&format!(
                "CREATE FOREIGN TABLE {name}{part} PARTITION OF {name} FOR VALUES WITH (MODULUS {}, REMAINDER {part})
                 SERVER part{part} OPTIONS (table_name '{name}')",
                options.workers
            ))?;
        }
        parts.push(remote);
    }
    front.connection.query("SET enable_partitionwise_join = on; SET enable_partitionwise_aggregate = on")?;
    Ok([front].into_iter().chain(parts).collect())
}
