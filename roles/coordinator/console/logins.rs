//! Who is logged in. A login is two SQL sessions and a token; the password is not kept.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::login::Login;
use shoal::error::state;
use shoal::{Error, Result};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::editor::Editor;

const MOST_LOGINS: usize = 32;
/// One more takes the place of that user's least recently used.
const MOST_LOGINS_OF_A_USER: usize = 8;
const MOST_LOGGING_IN: usize = 4;
const LOGIN_PATIENCE: Duration = Duration::from_secs(20);
const LONGEST_IDLE: Duration = Duration::from_secs(30 * 60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub struct Visitor {
    pub user: String,
    /// For the console's own questions, which go on while the editor is busy or in a failed transaction.
    views: tokio::sync::Mutex<Connection>,
    pub editor: Editor,
}

impl Visitor {
    /// The first value of a query.
    pub async fn ask(self: Arc<Self>, sql: &'static str, parameters: Vec<String>) -> Result<Option<String>> {
        // A task of its own, since a request that is given up must not leave the session halfway.
        let asking = tokio::spawn(async move {
            let mut views = self.views.lock().await;
            let value = views.run(sql, &parameters.iter().map(String::as_str).collect::<Vec<_>>()).await;
            let synced = views.sync().await;
            views.asides.clear();
            synced.and(value)
        });
        asking.await.map_err(Error::internal)?
    }
}

struct Seat {
    visitor: Arc<Visitor>,
    used: Instant,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.visitor.editor.stop();
    }
}

pub struct Logins {
    front_door: Login,
    by_token: Mutex<HashMap<String, Seat>>,
    logging_in: Semaphore,
}

impl Logins {
    pub fn new(front_door: Login) -> Self {
        Self { front_door, by_token: Mutex::default(), logging_in: Semaphore::new(MOST_LOGGING_IN) }
    }

    /// Gives the new login's token.
    pub async fn log_in(&self, user: String, password: String) -> Result<String> {
        let mut login = self.front_door.clone();
        (login.user, login.password) = (user.clone(), Some(password.into_bytes()));
        let login = Arc::new(login);
        let connect = async {
            let _turn = self.logging_in.acquire().await.map_err(Error::internal)?;
            Ok::<_, Error>((connect(&login).await?, connect(&login).await?))
        };
        let (mut views, editor) =
            timeout(LOGIN_PATIENCE, connect).await.map_err(|_| Error::connection("the login takes too long"))??;
        views.script("SET search_path = pg_catalog, pg_temp; SET statement_timeout = '30s'").await?;
        let visitor = Arc::new(Visitor { user, views: views.into(), editor: Editor::new(editor) });

        let mut seats = self.by_token.lock();
        let own = || seats.iter().filter(|(_, seat)| seat.visitor.user == visitor.user);
        let oldest = own().min_by_key(|(_, seat)| seat.used).map(|(token, _)| token.clone());
        if own().count() >= MOST_LOGINS_OF_A_USER || seats.len() >= MOST_LOGINS {
            let full = || Error::new(state::TOO_MANY_CONNECTIONS, "too many users are logged in to the console");
            seats.remove(&oldest.ok_or_else(full)?);
        }
        let token = hex::encode(rand::random::<[u8; 32]>());
        seats.insert(token.clone(), Seat { visitor, used: Instant::now() });
        Ok(token)
    }

    pub fn find(&self, token: &str) -> Option<Arc<Visitor>> {
        self.by_token.lock().get_mut(token).map(|seat| {
            seat.used = Instant::now();
            seat.visitor.clone()
        })
    }

    pub fn log_out(&self, token: &str) {
        self.by_token.lock().remove(token);
    }

    pub async fn keep_expiring(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.by_token.lock().retain(|_, seat| seat.used.elapsed() < LONGEST_IDLE || seat.visitor.editor.is_busy());
        }
    }
}

async fn connect(login: &Arc<Login>) -> Result<Connection> {
    let settings = [("application_name", "shoal console".into()), ("client_encoding", "UTF8".into())];
    let connection = Connection::connect(login, &settings).await?;
    // The front door takes the console for a local client, whoever is behind it.
    if !connection.gave_password {
        let message = "the catalog asks this user for no password, and the console admits nobody without one";
        return Err(Error::new(state::INVALID_AUTHORIZATION, message));
    }
    Ok(connection)
}
