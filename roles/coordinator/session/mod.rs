//! One client's session.
//!
//! The client has a connection to the catalog under its own login, and whatever does not concern a
//! distributed table is relayed to it as it came. The rest is run in that same connection's transaction,
//! so its locks, privileges, settings and outcome are PostgreSQL's own.

mod alter;
mod analyze;
mod attach;
mod attach_check;
mod branches;
mod cache;
mod check;
mod context;
mod control;
mod copy_in;
mod copy_moments;
mod copy_out;
mod cursor;
mod define;
mod definitions;
mod dispatch;
mod encoding;
mod explain;
mod exports;
mod extended;
mod floor;
mod floor_calls;
mod floor_rewrite;
mod functions;
mod in_catalog;
mod lent;
mod load_partitions;
mod login;
mod lossy_text;
mod messages;
mod multiquery;
mod privileges;
mod query;
mod raw_map;
mod rebalance;
mod records;
mod relay;
mod results;
mod router;
mod routing;
mod sealing;
mod shortcut;
mod simple;
mod stand_in;
mod startup;
mod steps;
mod ties;
mod transaction;
mod users_code;
mod versions;
mod view;
mod write;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::wire::{Frame, Frames, frontend};
use shoal::error::state;
use shoal::{Error, Result};
use tokio::time::sleep_until;
use tokio_util::sync::CancellationToken;

use super::Coordinator;
use super::history::Record;
pub use startup::{Registry, serve};

/// While a query runs, so much of what a client sends ahead is read, in order to notice if it leaves.
const MOST_READ_AHEAD: usize = 1 << 20;

/// Waits until the other end is gone, or has sent too much to tell.
async fn hangs_up(frames: &mut Frames) -> bool {
    while frames.unread() < MOST_READ_AHEAD {
        if frames.fill().await.is_err() {
            return true;
        }
    }
    false
}

struct Session {
    coordinator: Arc<Coordinator>,
    client: Frames,
    catalog: Connection,
    /// Of the present statement.
    cancelled: CancellationToken,
    started: Instant,
    timeout: Option<Duration>,
    /// It ends with the statement. A query that has tried a quicker way in vain goes on with it.
    unfinished_record: Option<Record>,
    /// What `shoal.hide_parameters` has changed for the present statement.
    shown_settings: Option<String>,
    /// The OID of the session's user.
    login: u32,
    standard_strings: bool,
    /// The client's encoding. The catalog has it too, except while it reads or writes rows for the workers.
    charset: Charset,
    /// The text of each prepared statement.
    statements: HashMap<String, Arc<str>>,
    portals: HashMap<String, cursor::Portal>,
    /// The held cursors that this transaction has declared, as SQL spells them.
    uncommitted_stand_ins: Vec<String>,
    context: Option<Arc<context::Context>>,
    analyses: analyze::AnalysisCache,
    known_ties: ties::KnownTies,
    shortcuts: shortcut::Shortcuts,
    /// The variables of its scripts.
    spawned: Vec<String>,
    transaction: transaction::Transaction,
    /// After an error in the extended protocol, everything up to the next `Sync` is ignored.
    skipping: bool,
}

impl Session {
    async fn run(&mut self) -> Result<()> {
        self.ready().await?;
        loop {
            self.transaction.pause();
            if self.client.peek()?.is_none() {
                self.client.flush().await?;
            }
            let is_idle = self.catalog.status == b'I' && !self.catalog.in_pipeline && !self.transaction.has_run;
            let frame = tokio::select! {
                biased;
                () = self.coordinator.drain.begun(), if is_idle => {
                    return Err(Error::new(state::ADMIN_SHUTDOWN, "terminating connection because the coordinator stops"));
                }
                frame = self.client.read() => frame?,
                unasked = self.catalog.read() => {
                    self.forward(unasked?).await;
                    continue;
                }
            };
            if frame.tag == frontend::TERMINATE {
                return Ok(());
            } else if !frontend::AFTER_LOGIN.contains(&frame.tag) {
                return Err(Error::protocol(format!("invalid frontend message type {}", frame.tag)));
            }
            self.begin_statement();
            self.transaction.resume(&self.coordinator);
            let ends_cycle = frame.tag == frontend::SYNC
                || (!self.skipping && matches!(frame.tag, frontend::QUERY | frontend::FUNCTION_CALL));
            if !self.skipping
                && let Err(error) = self.answer(frame).await
            {
                self.fail(error).await?;
            }
            if ends_cycle {
                self.ready().await?;
            }
        }
    }

    fn begin_statement(&mut self) {
        (self.started, self.transaction.work.query_id) = (Instant::now(), None);
        self.cancelled = self.coordinator.sessions.renew(&self.catalog.canceller);
    }

    async fn answer(&mut self, frame: Frame) -> Result<()> {
        let frame = self.with_loads_as_calls(frame)?;
        match frame.tag {
            frontend::QUERY => self.simple_query(frame).await,
            frontend::FUNCTION_CALL => self.relay_cycle(frame).await,
            frontend::PARSE => self.parse(frame).await,
            frontend::BIND => self.bind(frame).await,
            frontend::DESCRIBE => self.describe(frame).await,
            frontend::EXECUTE => self.execute(frame).await,
            frontend::CLOSE => self.close(frame).await,
            // `Sync`, `Flush`, or the rest of a COPY that has failed.
            _ => Ok(()),
        }
    }

    /// Waits for work on other nodes, unless the client cancels it, leaves, or runs out of time.
    async fn interruptible<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let stopped =
            |cause: &str| Err(Error::new(state::QUERY_CANCELED, format!("canceling statement due to {cause}")));
        let may_deadlock = self.transaction.work.has_branches();
        let deadline = self.timeout.map(|timeout| self.started + timeout);
        tokio::select! {
            biased;
            () = self.cancelled.cancelled() => stopped("user request"),
            () = sleep_until(deadline.unwrap_or(self.started).into()), if deadline.is_some() => {
                stopped("statement timeout")
            }
            outcome = work => outcome,
            deadlock = self.coordinator.deadlock_of(self.catalog.canceller.backend()), if may_deadlock => Err(deadlock),
            true = hangs_up(&mut self.client) => stopped("a lost client"),
            true = hangs_up(&mut self.catalog.frames) => {
                Err(Error::new(state::ADMIN_SHUTDOWN, "terminating connection because the catalog has ended the session"))
            }
        }
    }
}
