//! What a session's transaction has set in motion on the workers, and its end.

use std::sync::Arc;
use std::time::Instant;

use shoal::database::postgres::wire::{backend, frontend};
use shoal::{Error, Result};

use super::super::definitions::{Changing, Definitions};
use super::super::janitor::Write;
use super::{Coordinator, Session};

#[derive(Default)]
pub struct Transaction {
    /// It has changed definitions, which the other sessions cannot see yet.
    pub is_defining: bool,
    /// Its own view of them, until they change again.
    pub definitions: Option<Arc<Definitions>>,
    changing: Option<Changing>,
    /// It may have left shards that no table has, whether it commits or not.
    leaves_shards: bool,
    pub writes: Vec<Write>,
    /// The sets of shards whose indexes or constraints it has changed.
    pub reshaped: Vec<i64>,
    /// The sets of shards that it has made since its last savepoint. Nobody else sees them, and any rollback
    /// discards them, so rows are committed to them at once.
    pub private_storages: Vec<i64>,
    /// No later than its snapshot.
    pub began: Option<Instant>,
    /// Shoal has opened its block, around the statements of one message.
    pub is_implicit_block: bool,
    /// A statement has been executed since the last `ReadyForQuery`.
    pub has_run: bool,
}

impl Transaction {
    /// Any message of the client may be the one that commits.
    pub fn resume(&mut self, coordinator: &Coordinator) {
        self.began.get_or_insert_with(Instant::now);
        if self.is_defining && self.changing.is_none() {
            self.changing = Some(coordinator.definitions.changing());
        }
    }

    pub fn pause(&mut self) {
        self.changing = None;
    }

    /// Prepared rows are visible to nobody, and their locks would block this transaction too.
    pub fn check_not_written(&self, storage: i64, table: &str) -> Result<()> {
        if self.writes.iter().all(|write| write.storage != storage) {
            return Ok(());
        }
        let message = format!("using distributed table {table} in the transaction that loaded it is not supported yet");
        Err(Error::unsupported(message).with_hint("Commit after the COPY."))
    }
}

impl Session {
    pub(super) fn note_change(&mut self, change: &str) {
        self.analyses.clear();
        if change != "temporary" {
            self.transaction.is_defining = true;
            self.transaction.definitions = None;
            self.transaction.leaves_shards |= change == "shards";
            self.transaction.resume(&self.coordinator);
        }
    }

    /// Follows a statement that has ended, by its command tag.
    pub(super) async fn note_command(&mut self, tag: &[u8]) -> Result<()> {
        self.transaction.has_run = true;
        if matches!(tag, b"SAVEPOINT" | b"COMMIT" | b"ROLLBACK" | b"PREPARE TRANSACTION") {
            self.transaction.private_storages.clear();
        }
        if tag == b"COMMIT" {
            self.transaction.began = Some(self.started);
        }
        match tag {
            b"COMMIT" | b"PREPARE TRANSACTION" => self.portals.retain(|_, portal| portal.outlives_transaction),
            b"ROLLBACK" => self.transaction.definitions = None,
            b"COMMIT PREPARED" | b"ROLLBACK PREPARED" => self.note_change("shards"),
            b"CLOSE CURSOR ALL" => self.portals.retain(|name, _| name.is_empty()),
            b"DEALLOCATE ALL" => self.statements.retain(|name, _| name.is_empty()),
            b"DISCARD ALL" => {
                self.portals.clear();
                self.statements.retain(|name, _| name.is_empty());
            }
            _ => {}
        }
        if !matches!(tag, b"COMMIT" | b"ROLLBACK") {
            return Ok(());
        }
        // The catalog tells its status only later, but a failed block is over.
        self.catalog.status = b'T';
        self.settle().await
    }

    /// Finishes on the workers whatever the catalog has decided, which after a rollback to a savepoint is not all.
    async fn settle(&mut self) -> Result<()> {
        let (coordinator, transaction) = (&self.coordinator, &mut self.transaction);
        if transaction.writes.is_empty() && transaction.reshaped.is_empty() {
            return Ok(());
        }
        let (claimed, mut outcome) = (coordinator.claimed().await?, Ok(()));
        for write in transaction.writes.extract_if(.., |write| !claimed.contains(&write.id)).collect::<Vec<_>>() {
            outcome = outcome.and(coordinator.resolve(&write).await);
        }
        for storage in transaction.reshaped.extract_if(.., |storage| !claimed.contains(storage)).collect::<Vec<_>>() {
            if let Err(error) = coordinator.reshape(Some(storage), &coordinator.workers.up()).await {
                tracing::warn!("cannot put a table's indexes back: {error}");
            }
        }
        outcome
    }

    async fn end_transaction(&mut self) -> Result<()> {
        self.portals.retain(|_, portal| portal.outlives_transaction);
        let outcome = self.settle().await;
        let ended = std::mem::take(&mut self.transaction);
        ended.writes.iter().for_each(|write| self.coordinator.janitor.release(write.id));
        drop(ended.changing);
        if ended.leaves_shards
            && let Err(error) = self.coordinator.sweep(&self.coordinator.workers.up()).await
        {
            tracing::warn!("unused shards are dropped later: {error}");
        }
        outcome
    }

    /// Ends a cycle of the protocol, which commits an implicit transaction.
    pub(super) async fn ready(&mut self) -> Result<()> {
        if self.transaction.is_implicit_block && !self.catalog.failed {
            self.catalog.queue("COMMIT", &[])?;
        }
        let mut outcome = self.catalog.sync().await;
        if self.transaction.is_implicit_block && self.catalog.status == b'E' {
            outcome = outcome.and(self.catalog.script("ROLLBACK").await);
        }
        if self.catalog.awaited > 0 {
            return outcome;
        }
        self.forward_asides().await;
        if self.catalog.status == b'I' {
            outcome = outcome.and(self.end_transaction().await);
        }
        outcome.unwrap_or_else(|error| self.report(&error));
        (self.skipping, self.transaction.has_run) = (false, false);
        self.client.push(backend::READY, &[self.catalog.status]);
        Ok(())
    }

    /// The catalog has rolled back by the time it closes the connection.
    pub(super) async fn close_down(mut self) {
        self.portals.clear();
        self.transaction.pause();
        self.catalog.frames.push(frontend::TERMINATE, &[]);
        if self.catalog.frames.flush().await.is_err()
            || (self.transaction.writes.is_empty() && self.transaction.reshaped.is_empty())
        {
            return self.transaction.writes.iter().for_each(|write| self.coordinator.janitor.release(write.id));
        }
        while self.catalog.read().await.is_ok() {}
        _ = self.end_transaction().await;
    }
}
