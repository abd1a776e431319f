//! A bounded pool of a node's connections to its own database.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::timeout;

use super::connection::Connection;
use super::login::Login;
use super::wire::frontend;
use crate::database::waiting::Waiting;
use crate::error::{Error, Result};

/// Settings for a session, as a JSON object.
pub type Environment = Arc<str>;

/// Under these, a value's text form is exact, and reads the same under any others.
pub const EXACT_TEXT: [(&str, &str); 3] =
    [("DateStyle", "ISO"), ("IntervalStyle", "postgres"), ("extra_float_digits", "3")];

/// For work on no client's behalf, in which every node spells a value alike.
pub fn canonical_environment() -> Environment {
    let settings = EXACT_TEXT.into_iter().chain([("TimeZone", "UTC"), ("bytea_output", "hex"), ("jit", "off")]);
    serde_json::Value::from_iter(settings).to_string().into()
}

/// PostgreSQL's default prices an index look-up as a seek on a disk, and has a shard hash a whole table where Shoal's
/// plan counts on look-ups. A value that someone has chosen stands.
pub(super) const PRICE_LOOK_UPS: &str =
    "SELECT set_config('random_page_cost', '2', false) WHERE current_setting('random_page_cost') = '4'";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an abandoned statement may take to end by itself, and then after it is cancelled.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(2);
const CANCEL_TIMEOUT: Duration = Duration::from_secs(1);

struct Pooled {
    connection: Connection,
    environment: Option<Environment>,
}

pub struct Pool {
    /// None where the database is no PostgreSQL.
    login: Option<Arc<Login>>,
    settings: Vec<(&'static str, String)>,
    idle: Mutex<Vec<Pooled>>,
    permits: Arc<Semaphore>,
    waiting: watch::Sender<usize>,
    /// Shared with its siblings.
    is_read_only: Arc<AtomicBool>,
}

impl Pool {
    pub fn new(login: Option<&Arc<Login>>, size: usize, cores: usize) -> Arc<Self> {
        let fixed = [
            ("application_name", "shoal"),
            ("client_encoding", "UTF8"),
            ("client_min_messages", "error"),
            ("search_path", "pg_catalog"),
            ("standard_conforming_strings", "on"),
            ("statement_timeout", "0"),
            ("idle_in_transaction_session_timeout", "0"),
            ("default_transaction_isolation", "read committed"),
            // A node that is killed leaves no statement running.
            ("client_connection_check_interval", "1000"),
        ];
        // A worker's shards already run side by side, so PostgreSQL's parallel workers get only the cores left over.
        let parallel = ("max_parallel_workers_per_gather", (cores / 2).saturating_sub(1).to_string());
        let settings = fixed.into_iter().map(|(name, value)| (name, value.to_owned())).chain([parallel]).collect();
        Self::with_settings(login.cloned(), settings, Arc::default(), size)
    }

    /// Another pool of such connections, with a bound of its own.
    pub fn sibling(&self, size: usize) -> Arc<Self> {
        Self::with_settings(self.login.clone(), self.settings.clone(), self.is_read_only.clone(), size)
    }

    fn with_settings(
        login: Option<Arc<Login>>,
        settings: Vec<(&'static str, String)>,
        is_read_only: Arc<AtomicBool>,
        size: usize,
    ) -> Arc<Self> {
        Arc::new(Self {
            login,
            settings,
            idle: Mutex::default(),
            permits: Arc::new(Semaphore::new(size)),
            waiting: watch::Sender::new(0),
            is_read_only,
        })
    }

    /// Has the server refuse any write on the connections that are opened from now on.
    pub fn set_read_only(&self, is_read_only: bool) {
        if self.is_read_only.swap(is_read_only, Ordering::Relaxed) != is_read_only {
            self.idle.lock().clear();
        }
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only.load(Ordering::Relaxed)
    }

    pub fn login(&self) -> Result<&Arc<Login>> {
        self.login.as_ref().ok_or_else(|| Error::unsupported("this worker's database is not PostgreSQL"))
    }

    /// A connection outside the pool and its bound.
    pub async fn connect(&self) -> Result<Connection> {
        let settings =
            [&self.settings[..], &[("default_transaction_read_only", self.is_read_only().to_string())]].concat();
        let connecting = timeout(CONNECT_TIMEOUT, Connection::connect(self.login()?, &settings));
        connecting.await.map_err(|_| Error::connection("PostgreSQL does not answer"))?
    }

    pub fn has_room(&self) -> bool {
        self.permits.available_permits() > 0
    }

    /// The process id of each backend that waits for a lock, with that of one that it waits for.
    pub async fn lock_waits(self: &Arc<Self>) -> Result<Vec<(i32, i32)>> {
        let waits = "SELECT coalesce(jsonb_agg(ARRAY[pid, holder]), '[]')
            FROM (SELECT DISTINCT pid FROM pg_locks WHERE NOT granted) waiting, unnest(pg_blocking_pids(pid)) holder";
        self.json(waits, &[]).await
    }

    /// Resolves while someone waits for a connection. A holder that is blocked should then let go of its own.
    pub async fn starved(&self) {
        _ = self.waiting.subscribe().wait_for(|waiting| *waiting > 0).await;
    }

    pub async fn lease(self: &Arc<Self>, environment: Option<&Environment>) -> Result<Lease> {
        let permit = match self.permits.clone().try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => {
                let _waiting = Waiting::new(&self.waiting);
                self.permits.clone().acquire_owned().await.map_err(Error::internal)?
            }
        };
        let mut pooled = match self.take_idle(environment) {
            Some(pooled) => pooled,
            None => Pooled { connection: self.connect().await?, environment: None },
        };
        if pooled.environment.as_ref() != environment {
            pooled.connection.adopt(environment.map_or("{}", |settings| settings)).await?;
            pooled.environment = environment.cloned();
        }
        Ok(Lease { held: Some((pooled, permit)), pool: self.clone() })
    }

    fn take_idle(&self, environment: Option<&Environment>) -> Option<Pooled> {
        let mut idle = self.idle.lock();
        loop {
            let fitting = idle.iter().rposition(|pooled| pooled.environment.as_ref() == environment);
            let at = fitting.or(idle.len().checked_sub(1))?;
            let mut pooled = idle.remove(at);
            if pooled.connection.frames.is_quiet() {
                return Some(pooled);
            }
        }
    }

    /// Runs one statement in a transaction of its own, for its first value.
    pub async fn run(self: &Arc<Self>, sql: &str, parameters: &[&str]) -> Result<Option<String>> {
        let mut lease = self.lease(None).await?;
        let value = lease.run(sql, parameters).await?;
        lease.sync().await.map(|()| value)
    }

    pub async fn json<T: serde::de::DeserializeOwned>(self: &Arc<Self>, sql: &str, parameters: &[&str]) -> Result<T> {
        serde_json::from_str(self.run(sql, parameters).await?.as_deref().unwrap_or("null")).map_err(Error::internal)
    }
}

/// A connection on loan. When it is dropped, whatever it was doing is stopped, and any open transaction block rolled back.
pub struct Lease {
    held: Option<(Pooled, OwnedSemaphorePermit)>,
    pool: Arc<Pool>,
}

impl Deref for Lease {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.held.as_ref().expect("a lease holds its connection until it is dropped").0.connection
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.held.as_mut().expect("a lease holds its connection until it is dropped").0.connection
    }
}

fn is_clean(connection: &Connection) -> bool {
    !connection.in_pipeline && connection.awaited == 0 && connection.status == b'I'
}

async fn recover(connection: &mut Connection) {
    connection.send(frontend::COPY_FAIL, b"abandoned\0");
    if timeout(DRAIN_TIMEOUT, connection.sync()).await.is_err() {
        _ = connection.canceller.cancel().await;
        _ = connection.sync().await;
    }
    if connection.awaited == 0 && connection.status != b'I' {
        _ = connection.script("ROLLBACK").await;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (Some((mut pooled, permit)), pool) = (self.held.take(), self.pool.clone()) else { return };
        pooled.connection.asides.clear();
        if is_clean(&pooled.connection) {
            pool.idle.lock().push(pooled);
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                if timeout(CANCEL_TIMEOUT, recover(&mut pooled.connection)).await.is_ok()
                    && is_clean(&pooled.connection)
                {
                    pool.idle.lock().push(pooled);
                }
                drop(permit);
            });
        }
    }
}
