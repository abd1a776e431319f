//! Which of a catalog's coordinators leads: the one whose session holds a lock there.
//!
//! The catalog ends that session when it falls silent. A successor ends every other session too, so nothing that a
//! frozen leader had begun can commit, and raises the term, by which that leader learns to stop when it wakes.

use std::sync::Arc;
use std::time::Duration;

use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::pool::Pool;
use shoal::error::state;
use shoal::{Error, Result};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use crate::config::NodeSetup;

const TRY_LOCK: &str = "SELECT 1 WHERE pg_try_advisory_lock(1399353186, 0)";
/// Anyone may ask for an advisory lock, but only a superuser can be a coordinator.
const END_IMPOSTORS: &str = "SELECT count(pg_terminate_backend(pid)) FROM pg_locks JOIN pg_stat_activity a USING (pid)
    WHERE (locktype, classid, objid, objsubid, database) = ('advisory', 1399353186, 0, 2, a.datid)
      AND datname = current_database() AND usesysid NOT IN (SELECT oid FROM pg_roles WHERE rolsuper)";
const END_OTHERS: &str = "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_get_activity(NULL) a
    WHERE datid = (SELECT oid FROM pg_database WHERE datname = current_database())
      AND backend_type = 'client backend' AND pid <> pg_backend_pid() AND backend_start <= $1";
const CREATE: &str = "CREATE SCHEMA IF NOT EXISTS shoal;
    CREATE TABLE IF NOT EXISTS shoal.leader (only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
      term bigint NOT NULL, holder text NOT NULL)";
const BEGIN_TERM: &str = "INSERT INTO shoal.leader AS l (term, holder) VALUES (1, $1)
    ON CONFLICT (only_row) DO UPDATE SET term = l.term + 1, holder = $1 RETURNING term";
const CONFIRM_PATIENCE: Duration = Duration::from_secs(30);

/// Each message asks to be told when the lock has next been seen held.
pub struct Lease(mpsc::UnboundedSender<oneshot::Sender<()>>);

impl Lease {
    /// Waits for the lead. The future that comes with it resolves when another coordinator has taken it.
    pub async fn acquire(node: &NodeSetup) -> Result<(Self, impl Future<Output = Error> + use<>)> {
        let keeper = Keeper {
            catalog: Pool::new(node.database.postgres(), 1, 1),
            holder: format!("{} at {}", node.data.display(), node.address),
            interval: node.heartbeat,
            expiry: node.failure_timeout * 2,
        };
        let ((asking, questions), (won, win), (lost, loss)) =
            (mpsc::unbounded_channel(), oneshot::channel(), oneshot::channel());
        let keep = async move {
            match keeper.campaign().await {
                Ok((session, term)) => {
                    _ = won.send(Ok(()));
                    _ = lost.send(keeper.hold(session, term, questions).await);
                }
                Err(error) => _ = won.send(Err(error)),
            }
        };
        // On a thread of its own, so that a coordinator that is merely busy keeps the lead.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("lease".into()).spawn(move || runtime.block_on(keep))?;
        win.await.map_err(Error::internal)??;
        Ok((Self(asking), async { loss.await.unwrap_or_else(Error::internal) }))
    }

    /// Succeeds if this coordinator leads at some moment after the call. A successor then ends every session with the
    /// catalog that was open before it.
    pub async fn confirm(&self) -> Result<()> {
        let (question, answer) = oneshot::channel();
        _ = self.0.send(question);
        let unsure = || Error::new(state::CANNOT_CONNECT_NOW, "this coordinator does not hold the lead");
        timeout(CONFIRM_PATIENCE, answer).await.ok().and_then(Result::ok).ok_or_else(unsure)
    }
}

struct Keeper {
    catalog: Arc<Pool>,
    /// The same for a coordinator and its restart, which cannot both be alive.
    holder: String,
    interval: Duration,
    expiry: Duration,
}

async fn ask(session: &mut Connection, sql: &str, parameters: &[&str]) -> Result<Option<String>> {
    let value = session.run(sql, parameters).await?;
    session.sync().await.map(|()| value)
}

impl Keeper {
    async fn connect(&self) -> Result<Connection> {
        let mut session = self.catalog.connect().await?;
        session.script(&format!("SET idle_session_timeout = {}", self.expiry.as_millis())).await?;
        Ok(session)
    }

    async fn try_lock(&self, session: &mut Connection) -> Result<bool> {
        let is_locked = ask(session, TRY_LOCK, &[]).await?.is_some();
        if !is_locked {
            ask(session, END_IMPOSTORS, &[]).await?;
        }
        Ok(is_locked)
    }

    /// A session that holds the lock, and the new term.
    async fn campaign(&self) -> Result<(Connection, String)> {
        let (mut session, mut has_waited) = (self.connect().await?, false);
        loop {
            match timeout(self.expiry, self.try_lock(&mut session)).await {
                Ok(Ok(true)) => break,
                Ok(Ok(false)) if !std::mem::replace(&mut has_waited, true) => {
                    tracing::info!("another coordinator leads; this one stands by");
                }
                Ok(Ok(false)) => {}
                Ok(Err(_)) | Err(_) => session = self.connect().await.unwrap_or(session),
            }
            sleep(self.interval).await;
        }
        session.script(CREATE).await?;
        let last = ask(&mut session, "SELECT holder FROM shoal.leader", &[]).await?;
        if let Some(last) = last.filter(|last| *last != self.holder) {
            tracing::info!("taking over from the coordinator in {last}");
            let now = ask(&mut session, "SELECT to_jsonb(now()) #>> '{}'", &[]).await?.unwrap_or_default();
            while ask(&mut session, END_OTHERS, &[&now]).await?.is_some_and(|ended| ended != "0") {
                sleep(Duration::from_millis(20)).await;
            }
        }
        let term = ask(&mut session, BEGIN_TERM, &[&self.holder]).await?;
        Ok((session, term.unwrap_or_default()))
    }

    async fn hold(
        &self,
        mut session: Connection,
        term: String,
        mut questions: mpsc::UnboundedReceiver<oneshot::Sender<()>>,
    ) -> Error {
        let mut asking = Vec::new();
        loop {
            if asking.is_empty() {
                _ = timeout(self.interval, questions.recv_many(&mut asking, 1024)).await;
            }
            if let Ok(Ok(())) = timeout(self.expiry, session.script("")).await {
                asking.drain(..).for_each(|question| _ = question.send(()));
                continue;
            }
            drop(session);
            session = loop {
                match self.regain(&term).await {
                    Ok(Some(session)) => break session,
                    Ok(None) => return Error::connection("another coordinator has taken over"),
                    Err(error) => tracing::debug!("the lead is not regained yet: {error}"),
                }
                sleep(self.interval).await;
            };
        }
    }

    /// After the catalog has restarted, or this process has stood still. None if the term is over.
    async fn regain(&self, term: &str) -> Result<Option<Connection>> {
        let mut session = self.connect().await?;
        let is_locked = self.try_lock(&mut session).await?;
        match ask(&mut session, "SELECT term FROM shoal.leader", &[]).await? {
            Some(present) if present != term => Ok(None),
            _ if is_locked => Ok(Some(session)),
            _ => Err(Error::connection("the lock is taken")),
        }
    }
}
