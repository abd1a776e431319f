//! A worker's part in a client's transaction: it runs the steps of its branch, prepares it, and ends it as told.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shoal::database::postgres::connection::{BINARY, Connection, Parameter, count_in};
use shoal::database::postgres::copy_format::line_in;
use shoal::database::postgres::pool::Lease;
use shoal::database::postgres::wire::backend;
use shoal::error::state;
use shoal::flow::branches::{Branch, anchor, branch_lost};
use shoal::flow::protocol::{BranchStart, Change, Reply, WriteStep};
use shoal::flow::{Engine, LoggedPart, as_users_error};
use shoal::net::channel::{Channel, Sender};
use shoal::types::quoting::quote_literal;
use shoal::{Error, Result};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

const REPLY_BYTES: usize = 256 << 10;

pub struct Writes {
    engine: Arc<Engine>,
    /// The transactions that stay open, because the database has prepared transactions turned off.
    open: Mutex<HashMap<i64, Lease>>,
}

/// Has an error's context name the line of the client's data, and not that of one shard's part.
fn with_clients_line(error: Error, lines: &[u64]) -> Error {
    let (context, error) = (error.field(b'W').unwrap_or_default().to_owned(), as_users_error(error));
    let Some((before, own_line, after)) = line_in(&context) else { return error };
    let context = match lines.get((own_line as usize).wrapping_sub(1)) {
        Some(line) => format!("{before}, line {line}{after}"),
        None => format!("{before}{after}"),
    };
    error.with_field(b'W', context)
}

/// Runs a statement, and sends its rows and the changes that it reports as they come.
async fn run(
    connection: &mut Connection,
    sql: &str,
    parameters: Vec<String>,
    captures: bool,
    replies: &mut Sender,
) -> Result<Reply> {
    let capture = |value| format!("SET LOCAL shoal.capturing = {value}");
    if captures {
        connection.queue(&capture("on"), &[])?;
    }
    connection.bind(sql, &parameters.into_iter().map(Parameter::text).collect::<Vec<_>>(), &[BINARY])?;
    connection.execute();
    if captures {
        connection.queue(&capture("off"), &[])?;
    }
    connection.end_pipeline();
    if captures {
        connection.rows().await?;
    }
    let (mut rows, mut changes, mut bytes) = (Vec::new(), Vec::new(), 0);
    loop {
        let frame = connection.read().await?;
        bytes += frame.body.len();
        match frame.tag {
            backend::ERROR => return Err(frame.to_error(&connection.charset)),
            backend::DATA_ROW => rows.push(frame.body),
            backend::NOTICE => changes.extend(Change::reported(&frame.to_error(&connection.charset))),
            backend::COMMAND_COMPLETE => {
                let tag = String::from_utf8_lossy(frame.strings().next().unwrap_or_default());
                return Ok(Reply { rows, changes, count: Some(count_in(&tag)) });
            }
            _ => {}
        }
        if bytes >= REPLY_BYTES {
            replies.send(&Ok::<_, Error>(Reply { rows, changes, count: None })).await?;
            (rows, changes, bytes) = Default::default();
        }
    }
}

impl Writes {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine, open: Mutex::default() }
    }

    /// Several workers may share a server, on which these names are global.
    fn transaction_name(&self, id: i64) -> String {
        quote_literal(&format!("shoal_{id}_{}", self.engine.name))
    }

    /// Follows a branch's steps for as long as its channel lasts. Unless it is prepared by then, it is rolled back.
    pub async fn follow(&self, start: BranchStart, Channel { mut sender, mut receiver }: Channel) {
        let (queue, mut queued) = mpsc::unbounded_channel();
        let listen = async {
            let mut interrupted = CancellationToken::new();
            while let Ok((query_id, step)) = receiver.receive().await {
                match step {
                    WriteStep::Interrupt => std::mem::take(&mut interrupted).cancel(),
                    step => _ = queue.send((query_id, step, interrupted.clone())),
                }
            }
        };
        let work = async {
            let branch = self.begin(&start).await;
            while let Some((query_id, step, interrupted)) = queued.recv().await {
                let logged = LoggedPart::begin(query_id, &self.engine.name, "write");
                let outcome = match &branch {
                    Ok(branch) => self.take(step, branch, &interrupted, &mut sender).await,
                    Err(error) => Err(error.clone()),
                };
                // The steps that were sent behind a failed one say nothing new.
                logged.end(outcome.as_ref().err().filter(|error| error.code != state::IN_FAILED_SQL_TRANSACTION));
                _ = sender.send(&outcome).await;
            }
        };
        tokio::select! {
            () = listen => {}
            () = work => {}
        }
        self.engine.branches.remove(start.id);
    }

    async fn begin(&self, start: &BranchStart) -> Result<Arc<Branch>> {
        let mut lease = self.engine.branches.lease(&start.environment).await?;
        match start.snapshot {
            Some(snapshot) => self.engine.snapshots.enter(snapshot, &mut lease).await?,
            None => lease.queue("BEGIN", &[])?,
        }
        lease.sync().await?;
        Ok(self.engine.branches.add(start.id, start.owner, lease))
    }

    async fn take(
        &self,
        step: WriteStep,
        branch: &Branch,
        interrupted: &CancellationToken,
        replies: &mut Sender,
    ) -> Result<Reply> {
        let mut held = branch.connection.lock().await;
        let connection = held.as_mut().ok_or_else(branch_lost)?;
        let (canceller, mut stays_open) = (connection.canceller.clone(), None);
        if let WriteStep::Control(sql) = step {
            return connection.script(&sql).await.map(|()| Reply::done(0));
        } else if interrupted.is_cancelled() || connection.status != b'T' {
            // PostgreSQL would answer the commit of a failed transaction with a silent rollback.
            return Err(Error::new(state::IN_FAILED_SQL_TRANSACTION, "the transaction has failed on a worker"));
        }
        let work = async {
            match step {
                WriteStep::Run { sql, parameters, captures } => {
                    run(connection, &sql, parameters, captures, replies).await.map_err(as_users_error)
                }
                WriteStep::Copy { sql, data, lines } => match connection.copy_in(&sql, &[&data]).await {
                    Ok(()) => Ok(Reply::done(0)),
                    Err(error) => Err(with_clients_line(error, &lines)),
                },
                WriteStep::Anchor => anchor(connection).await.map(|()| Reply::done(0)),
                WriteStep::Prepare(id) => {
                    let is_durable = self.prepare(id, connection).await.map_err(as_users_error)?;
                    stays_open = (!is_durable).then_some(id);
                    Ok(Reply::done(is_durable.into()))
                }
                WriteStep::Control(_) | WriteStep::Interrupt => Ok(Reply::done(0)),
            }
        };
        let outcome = canceller.cancel_if(interrupted.cancelled(), work).await;
        let synced = connection.sync().await;
        connection.asides.clear();
        if let Some(id) = stays_open {
            self.open.lock().extend(held.take().map(|lease| (id, lease)));
        }
        outcome.and_then(|reply| synced.map(|()| reply))
    }

    /// Tells whether the transaction now survives a crash.
    async fn prepare(&self, id: i64, connection: &mut Connection) -> Result<bool> {
        if connection.run("SHOW max_prepared_transactions", &[]).await?.as_deref() == Some("0") {
            return connection.run("SET CONSTRAINTS ALL IMMEDIATE", &[]).await.map(|_| false);
        }
        connection.run(&format!("PREPARE TRANSACTION {}", self.transaction_name(id)), &[]).await.map(|_| true)
    }

    pub async fn resolve(&self, id: i64, commit: bool) -> Result<bool> {
        let (verb, open) = (if commit { "COMMIT" } else { "ROLLBACK" }, self.open.lock().remove(&id));
        if let Some(mut connection) = open {
            return connection.script(verb).await.map(|()| true);
        }
        match self.engine.branches.control.run(&format!("{verb} PREPARED {}", self.transaction_name(id)), &[]).await {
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
