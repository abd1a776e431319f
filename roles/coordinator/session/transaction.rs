//! What a session knows of its transaction, and the end of a cycle of the protocol.

use std::sync::Arc;

use shoal::Result;
use shoal::database::postgres::wire::{backend, frontend};

use super::super::definitions::{Changing, Definitions};
use super::branches::Work;
use super::steps::Output;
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
    pub work: Work,
    pub outputs: Vec<Output>,
    /// The client has opened a block.
    pub in_block: bool,
    /// Shoal has to end its block: one around the statements of a message, or one whose commit has failed.
    pub is_implicit_block: bool,
    /// A statement has been executed since the last `ReadyForQuery`.
    pub has_run: bool,
    /// The catalog has run something of the client's, which may have changed a setting until the end.
    pub has_relayed: bool,
}

impl Transaction {
    /// Any message of the client may be the one that commits.
    pub fn resume(&mut self, coordinator: &Coordinator) {
        if self.is_defining && self.changing.is_none() {
            self.changing = Some(coordinator.definitions.changing());
        }
    }

    pub fn pause(&mut self) {
        self.changing = None;
    }

    /// Rolls back whatever is not committed by now.
    pub async fn end_work(&mut self, chains: bool) {
        std::mem::take(&mut self.work).undo(None).await;
        self.in_block = chains;
    }
}

impl Session {
    pub(super) fn note_change(&mut self, change: &str) {
        self.analyses.clear();
        self.forget_shortcuts();
        if change != "temporary" {
            self.transaction.is_defining = true;
            self.transaction.definitions = None;
            self.transaction.leaves_shards |= change == "shards";
            self.transaction.resume(&self.coordinator);
        }
    }

    /// Follows a statement that has ended, by its command tag.
    pub(super) fn note_command(&mut self, tag: &[u8]) {
        self.transaction.has_run = true;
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
        // The catalog tells its status only later, but a failed block is over.
        if matches!(tag, b"COMMIT" | b"ROLLBACK") {
            self.catalog.status = b'T';
        }
    }

    async fn end_transaction(&mut self) {
        self.portals.retain(|_, portal| portal.outlives_transaction);
        self.transaction.end_work(false).await;
        let ended = std::mem::take(&mut self.transaction);
        if ended.has_relayed {
            self.context = None;
        }
        drop(ended.changing);
        if ended.leaves_shards
            && let Err(error) = self.coordinator.sweep(&self.coordinator.workers.up()).await
        {
            tracing::warn!("unused shards are dropped later: {error}");
        }
    }

    /// Ends a cycle of the protocol, which commits an implicit transaction.
    pub(super) async fn ready(&mut self) -> Result<()> {
        let mut commit = None;
        if !self.transaction.in_block && !self.catalog.failed {
            match self.prepare_commit().await {
                Ok(prepared) => commit = prepared,
                Err(error) => self.fail(error).await?,
            }
        }
        if self.transaction.is_implicit_block && !self.catalog.failed {
            self.catalog.queue("COMMIT", &[])?;
        }
        let mut outcome = self.catalog.sync().await;
        outcome = self.conclude(commit, outcome.as_ref().err()).await.and(outcome);
        if self.transaction.is_implicit_block && self.catalog.status == b'E' {
            outcome = outcome.and(self.catalog.script("ROLLBACK").await);
        }
        if self.catalog.awaited > 0 {
            return outcome;
        }
        self.forward_asides().await;
        match self.catalog.status {
            b'I' => {
                outcome = outcome.and(self.disable_held_stand_ins(false).await);
                self.end_transaction().await;
            }
            b'E' => self.transaction.work.abort().await,
            _ => {}
        }
        outcome.unwrap_or_else(|error| self.report(&error));
        (self.skipping, self.transaction.has_run, self.transaction.in_block) =
            (false, false, self.catalog.status != b'I');
        self.client.push(backend::READY, &[self.catalog.status]);
        Ok(())
    }

    pub(super) async fn close_down(mut self) {
        self.portals.clear();
        self.transaction = Transaction::default();
        self.catalog.frames.push(frontend::TERMINATE, &[]);
        _ = self.catalog.frames.flush().await;
    }
}
