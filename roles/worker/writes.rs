//! A worker's part in a write: it loads rows in one transaction, prepares it, and ends it as it is told.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shoal::database::postgres::connection::Connection;
use shoal::error::state;
use shoal::flow::protocol::WriteStep;
use shoal::flow::{Engine, as_users_error};
use shoal::net::channel::{Channel, Receiver};
use shoal::types::text::quote_literal;
use shoal::{Error, Result};

/// Writes that wait for each other on different workers are in a deadlock that no one server sees.
const LOCK_TIMEOUT: &str = "SET lock_timeout = '30s'";

pub struct Writes {
    engine: Arc<Engine>,
    /// The transactions that stay open, because the database has prepared transactions turned off.
    open: Mutex<HashMap<i64, Connection>>,
}

/// Has an error's context name the line of the client's data, and not that of one shard's part.
fn with_clients_line(error: Error, lines: &[u64]) -> Error {
    let (context, error) = (error.field(b'W').unwrap_or_default().to_owned(), as_users_error(error));
    let Some((before, rest)) = context.split_once(", line ") else { return error };
    let after = rest.trim_start_matches(|digit: char| digit.is_ascii_digit());
    let own_line = rest[..rest.len() - after.len()].parse::<usize>().ok();
    let context = match own_line.and_then(|line| lines.get(line.checked_sub(1)?)) {
        Some(line) => format!("{before}, line {line}{after}"),
        None => format!("{before}{after}"),
    };
    error.with_field(b'W', context)
}

impl Writes {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine, open: Mutex::default() }
    }

    /// Several workers may share a server, on which these names are global.
    fn transaction_name(&self, id: i64) -> String {
        quote_literal(&format!("shoal_{id}_{}", self.engine.name))
    }

    pub async fn receive(&self, id: i64, environment: &str, mut channel: Channel) -> Result<()> {
        let outcome = tokio::select! {
            outcome = self.load(id, environment, &mut channel.receiver) => outcome,
            () = channel.sender.abandoned() => return Ok(()),
        };
        channel.sender.send(&outcome).await.map(drop)
    }

    /// A load takes as long as its client likes, so it has a connection outside the pool.
    async fn load(&self, id: i64, environment: &str, steps: &mut Receiver) -> Result<bool> {
        let mut connection = self.engine.pool.connect().await?;
        connection.adopt(environment).await?;
        connection.script(&format!("{LOCK_TIMEOUT}; BEGIN")).await?;
        while let WriteStep::Copy { sql, data, lines } = steps.receive().await? {
            connection.copy_in(&sql, &[&data]).await.map_err(|error| with_clients_line(error, &lines))?;
        }
        connection.script("SET CONSTRAINTS ALL IMMEDIATE").await.map_err(as_users_error)?;
        if connection.run("SHOW max_prepared_transactions", &[]).await?.as_deref() == Some("0") {
            self.open.lock().insert(id, connection);
            return Ok(false);
        }
        connection.script(&format!("PREPARE TRANSACTION {}", self.transaction_name(id))).await.map(|()| true)
    }

    pub async fn resolve(&self, id: i64, commit: bool) -> Result<bool> {
        let (verb, open) = (if commit { "COMMIT" } else { "ROLLBACK" }, self.open.lock().remove(&id));
        if let Some(mut connection) = open {
            return connection.script(verb).await.map(|()| true);
        }
        match self.engine.pool.run(&format!("{verb} PREPARED {}", self.transaction_name(id)), &[]).await {
            Err(error) if error.code == state::UNDEFINED_OBJECT => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    pub async fn unresolved(&self) -> Result<Vec<i64>> {
        let prepared = "SELECT coalesce(jsonb_agg(parts[1]::bigint), '[]')
            FROM pg_prepared_xacts, regexp_match(gid, '^shoal_(\\d+)_(.*)$') parts
            WHERE database = current_database() AND parts[2] = $1";
        let mut ids: Vec<i64> = self.engine.pool.json(prepared, &[&self.engine.name]).await?;
        ids.extend(self.open.lock().keys());
        Ok(ids)
    }
}
