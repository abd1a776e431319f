//! The statements that begin and end a transaction, and its commit on the catalog and the workers together.

use futures::FutureExt;
use shoal::error::state;
use shoal::flow::protocol::WriteStep;
use shoal::sql::lexer::lex;
use shoal::sql::statement::Control;
use shoal::{Error, Result};
use tokio::sync::OwnedMutexGuard;

use super::super::barrier::{Pass, Side};
use super::super::commit::{COMMIT_PATIENCE, Write};
use super::Session;
use super::dispatch::Call;

const SURE_ROLLBACKS: [&str; 6] = ["0A", "2", "40", "42", "P0", state::QUERY_CANCELED];

/// A transaction that only lacks the catalog's decision. Readers wait while it lives.
pub struct Commit {
    write: Write,
    _passage: Passage,
}

struct Passage {
    _pass: Pass,
    _serial: Option<OwnedMutexGuard<()>>,
}

impl Session {
    pub(super) async fn control(&mut self, sql: &str, control: Control, call: &Call) -> Result<()> {
        let commit = match control {
            Control::Commit { .. } if self.catalog.status != b'E' => self.prepare_commit().await,
            Control::Prepare if self.transaction.work.has_branches() && self.catalog.status != b'E' => {
                Err(Error::unsupported("cannot PREPARE a transaction that has written to distributed tables"))
            }
            // Shoal has to know a savepoint by its name.
            _ if lex(sql, true).windows(2).any(|it| it[0].is("u") && it[1].is("&")) => {
                return Err(Error::unsupported("a name with Unicode escapes is not supported here"));
            }
            _ => Ok(None),
        };
        // A commit that fails ends the block.
        self.transaction.is_implicit_block |= commit.is_err();
        let commit = commit?;
        let done = self.relay_statement(sql, call).await;
        let concluded = self.conclude(commit, done.as_ref().err()).await;
        let (done, transaction) = (done?, &mut self.transaction);
        match control {
            Control::Begin => transaction.in_block = true,
            Control::Savepoint(name) => transaction.work.save(name),
            Control::Release(name) => transaction.work.release(&name),
            Control::RollbackTo(name) => transaction.work.roll_back_to(&name).await,
            Control::Commit { chain } => {
                transaction.end_work(chain).await;
                self.disable_held_stand_ins(chain).await?;
            }
            Control::Rollback { chain } => transaction.end_work(chain).await,
            Control::Prepare => transaction.end_work(false).await,
            Control::Constraints { names, defers } => self.set_constraints(&names, defers).await?,
        }
        concluded?;
        self.forward(done).await;
        Ok(())
    }

    /// To be followed by the catalog's commit, and then by [`Self::conclude`]. None if nothing hangs on that.
    pub(super) async fn prepare_commit(&mut self) -> Result<Option<Commit>> {
        let branches: Vec<_> = self.transaction.work.branches().cloned().collect();
        if branches.is_empty() {
            return Ok(None);
        }
        let are_several = (branches.len() > 1).to_string();
        let Some(id) = self.catalog.json("SELECT shoal.before_commit($1)", &[&are_several]).await? else {
            return self.commit_only_branch().await.map(|()| None);
        };
        let mut write = Write::new(self.coordinator.clone(), id);
        let prepared = self.interruptible(write.prepare(&branches)).await;
        match async { prepared.map(|()| self.pass_barrier())?.await }.await {
            Ok(_passage) => Ok(Some(Commit { write, _passage })),
            Err(error) => {
                self.transaction.work.undo(None).await;
                write.resolve(false).await.and(Err(error))
            }
        }
    }

    /// No server sees all of a serializable transaction, so it commits only if what it read is still the latest.
    async fn pass_barrier(&mut self) -> Result<Passage> {
        let (coordinator, mut _serial) = (self.coordinator.clone(), None);
        if self.transaction.work.is_serializable {
            _serial = Some(self.interruptible(coordinator.commits.serial.clone().lock_owned().map(Ok)).await?);
            let work = &self.transaction.work;
            let taken = work.cut.as_ref().map(|cut| cut.taken);
            if work.read.iter().any(|storage| coordinator.commits.last(*storage).any > taken) {
                let message = "could not serialize access due to read/write dependencies among transactions";
                return Err(Error::new(state::SERIALIZATION_FAILURE, message)
                    .with_hint("The transaction might succeed if retried."));
            }
        }
        let _pass = self.interruptible(coordinator.barrier.enter(Side::Committing).map(Ok)).await?;
        Ok(Passage { _pass, _serial })
    }

    /// Where nothing else was written, one worker's own commit decides.
    async fn commit_only_branch(&mut self) -> Result<()> {
        let (mut passage, branch) = (Some(self.pass_barrier().await?), self.transaction.work.branches().next());
        let Some(replies) = branch.map(|branch| branch.send(WriteStep::run("COMMIT", Vec::new()))) else {
            return Ok(());
        };
        let mut answer = std::pin::pin!(replies.all());
        let answer = match tokio::time::timeout(COMMIT_PATIENCE, &mut answer).await {
            Ok(answer) => answer,
            Err(_) => {
                passage = None;
                self.interruptible(answer.map(Ok)).await.unwrap_or_else(|_| Err(Error::connection("it is slow")))
            }
        };
        self.note_commit();
        drop(passage);
        answer.map(drop).map_err(|error| match error.is_retryable() {
            true => {
                Error::new(state::RESOLUTION_UNKNOWN, format!("the transaction may or may not be committed: {error}"))
            }
            false => error,
        })
    }

    /// `failure` is that of the catalog's commit.
    pub(super) async fn conclude(&mut self, commit: Option<Commit>, failure: Option<&Error>) -> Result<()> {
        let Some(Commit { write, _passage }) = commit else { return Ok(()) };
        // A server that is in trouble may have committed before it said so.
        let outcome = match failure {
            Some(error) if !SURE_ROLLBACKS.iter().any(|class| error.code.starts_with(class)) => {
                drop(write);
                Ok(())
            }
            _ => write.resolve(failure.is_none()).await,
        };
        self.note_commit();
        outcome
    }

    fn note_commit(&mut self) {
        let coordinator = &self.coordinator;
        for (storage, written) in &self.transaction.work.written {
            coordinator.commits.note(*storage, written.has_moved_rows);
            coordinator.statistics.note_writes(*storage, if written.is_redefined { u64::MAX } else { written.rows });
        }
        self.transaction.work = Default::default();
    }
}
