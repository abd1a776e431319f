//! A worker's database of another engine: its connections, its snapshots, and the statements that it is given.

mod expr;
mod select;
pub(crate) mod session;
pub(crate) mod split;
mod statistics;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use url::Url;

use super::engine::{Connector, Engine};
use super::profile::Profile;
use super::waiting::Waiting;
use super::{mysql, sqlite};
use crate::catalog::statistics::TableStatistics;
use crate::database::inspect::Question;
use crate::error::{Error, Result, state};
use session::Session;

/// Queries that each hold a connection of one worker, and want one of another, would wait for ever.
const CONNECTION_PATIENCE: Duration = Duration::from_secs(30);
/// A cancel that comes before its statement has no effect.
const CANCEL_AGAIN: Duration = Duration::from_millis(100);
const CANCEL_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Address {
    connector: Connector,
    /// The schema in which its tables appear.
    schema: String,
}

impl Address {
    /// None if no engine has the URL's scheme.
    pub fn parse(text: &str) -> Option<Result<Self>> {
        let connector = match text.split_once(':')?.0 {
            "mysql" | "mariadb" => mysql::connector,
            "sqlite" => sqlite::connector,
            _ => return None,
        };
        Some(Url::parse(text).map_err(Error::config).and_then(|mut url| {
            let (mut schema, others): (Vec<_>, Vec<_>) =
                url.query_pairs().into_owned().partition(|(key, _)| key == "schema");
            url.set_query(None);
            if !others.is_empty() {
                url.query_pairs_mut().extend_pairs(others);
            }
            Ok(Self { connector: connector(url)?, schema: schema.pop().map_or("public".into(), |(_, name)| name) })
        }))
    }

    pub async fn connect(&self) -> Result<Arc<dyn Engine>> {
        let connecting = timeout(CONNECTION_PATIENCE, (self.connector)());
        connecting.await.map_err(|_| Error::connection("the database does not answer"))?
    }
}

/// A transaction that begins when it is first used, and whose users take turns.
pub type Transaction = Arc<tokio::sync::Mutex<Option<Arc<Session>>>>;

pub struct Foreign {
    worker: String,
    address: Address,
    idle: Mutex<Vec<Arc<dyn Engine>>>,
    permits: Arc<Semaphore>,
    waiting: watch::Sender<usize>,
    /// By table, with the engine's own count of its rows at the time.
    statistics: Mutex<HashMap<i64, (f64, TableStatistics)>>,
}

impl Foreign {
    pub fn new(worker: &str, address: Address, connections: usize) -> Arc<Self> {
        let (permits, waiting) = (Arc::new(Semaphore::new(connections)), watch::Sender::new(0));
        Arc::new(Self {
            worker: worker.into(),
            address,
            idle: Mutex::default(),
            permits,
            waiting,
            statistics: Mutex::default(),
        })
    }

    /// Resolves while someone waits for a connection or for a turn. A reader that is blocked should then read on.
    pub async fn starved(&self) {
        _ = self.waiting.subscribe().wait_for(|waiting| *waiting > 0).await;
    }

    async fn in_turn<T>(&self, turn: impl Future<Output = T>) -> T {
        let mut turn = std::pin::pin!(turn);
        if let std::task::Poll::Ready(at_once) = futures::poll!(&mut turn) {
            return at_once;
        }
        let _waiting = Waiting::new(&self.waiting);
        turn.await
    }

    async fn begin(self: &Arc<Self>) -> Result<Arc<Session>> {
        let permit = timeout(CONNECTION_PATIENCE, self.in_turn(self.permits.clone().acquire_owned())).await;
        let busy =
            || Error::new(state::TOO_MANY_CONNECTIONS, format!("all connections of {} stay in use", self.worker));
        Session::begin(self, permit.map_err(|_| busy())?.map_err(Error::internal)?).await
    }

    /// Runs work in a transaction. If the caller goes away, the engine is told to stop, and the work gets to end.
    pub async fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self: &Arc<Self>,
        transaction: Transaction,
        work: impl FnOnce(Arc<Session>) -> F,
    ) -> Result<T> {
        let mut turn = self.in_turn(transaction.lock_owned()).await;
        let session = match &*turn {
            Some(session) => session.clone(),
            None => turn.insert(self.begin().await?).clone(),
        };
        let (unwanted, mut work) = (CancellationToken::new(), Box::pin(work(session.clone())));
        let _on_leaving = unwanted.clone().drop_guard();
        let run = async move {
            let _turn = turn;
            if let Some(outcome) = unwanted.run_until_cancelled(&mut work).await {
                return outcome;
            }
            let stop = async {
                while timeout(CANCEL_AGAIN, &mut work).await.is_err() {
                    // Its end has to be awaited, or it could hit the next statement.
                    let mut cancel = session.engine.cancel();
                    if let futures::future::Either::Left((_, cancel)) =
                        futures::future::select(&mut work, &mut cancel).await
                    {
                        return drop(cancel.await);
                    }
                }
            };
            if timeout(CANCEL_PATIENCE, stop).await.is_err() {
                session.give_up();
            }
            Err(Error::new(state::QUERY_CANCELED, "nobody waits for the statement"))
        };
        tokio::spawn(run).await.map_err(Error::internal)?
    }

    pub async fn profile(self: &Arc<Self>) -> Result<Profile> {
        let origin =
            self.run(Transaction::default(), async |session| Ok(session.engine.identity().origin.clone())).await?;
        Ok(Profile {
            origin,
            locale: Default::default(),
            encoding: "UTF8".into(),
            can_write: false,
            connection_limit: None,
            postgres_version: None,
            collation_version: None,
        })
    }

    /// The same JSON as a PostgreSQL gives.
    pub async fn answer(self: &Arc<Self>, question: Question) -> Result<String> {
        let json = match question {
            Question::Profile => serde_json::json!(self.profile().await?),
            Question::Tables(schema) => {
                let tables =
                    self.run(Transaction::default(), async move |session| session.tables(&schema).await).await?;
                tables.into_iter().filter(|(_, is_view)| !is_view).map(|(name, _)| name).collect()
            }
            Question::Describe(schema, name) => {
                let describe = async move |session: Arc<Session>| {
                    Ok(session
                        .table(&schema, &name)
                        .await?
                        .map(|it| it.description(session.engine.identity().looseness)))
                };
                serde_json::json!(self.run(Transaction::default(), describe).await?)
            }
            Question::Statistics(table) => {
                let gather = async move |session: Arc<Session>| statistics::gather(&session, &table).await;
                serde_json::json!([self.run(Transaction::default(), gather).await?])
            }
        };
        Ok(json.to_string())
    }
}
