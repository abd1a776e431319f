//! A client's arrival and departure, and the sessions that a cancel request can name.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use shoal::database::postgres::cancel::Canceller;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::wire::Frames;
use shoal::{Error, Result};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::super::history::Stopper;
use super::{Coordinator, Session, login, messages};

/// The sessions, by the key that their clients have for cancel requests.
#[derive(Default)]
pub struct Registry(Mutex<HashMap<Bytes, Stopper>>);

impl Registry {
    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    /// A token for a session's next statement.
    pub(super) fn renew(&self, canceller: &Canceller) -> CancellationToken {
        let token = CancellationToken::new();
        self.0.lock().insert(canceller.key.clone(), Stopper { catalog: canceller.clone(), session: token.clone() });
        token
    }

    pub(super) async fn cancel(&self, key: &[u8]) -> Result<()> {
        let Some(statement) = self.0.lock().get(key).cloned() else { return Ok(()) };
        statement.stop().await
    }
}

pub async fn serve(coordinator: Arc<Coordinator>, socket: std::net::TcpStream) {
    let is_local = socket.peer_addr().is_ok_and(|address| address.ip().to_canonical().is_loopback());
    let Ok(socket) = socket.set_nodelay(true).and_then(|()| TcpStream::from_std(socket)) else { return };
    let mut client = Frames::new(socket);
    client.largest = login::LARGEST_MESSAGE;
    let patience = coordinator.door.patience;
    let catalog = match tokio::time::timeout(patience, login::log_in(&coordinator, &mut client, is_local)).await {
        Ok(Ok(Some(catalog))) => catalog,
        Ok(Err(error)) => return say_goodbye(&mut client, &error, &Charset::Utf8).await,
        _ => return,
    };
    client.lift_limit();
    client.patience = Some(patience);
    let _busy = coordinator.drain.busy();
    let mut session = Session {
        coordinator,
        client,
        catalog,
        cancelled: CancellationToken::new(),
        started: Instant::now(),
        timeout: None,
        unfinished_record: None,
        shown_settings: None,
        login: 0,
        standard_strings: true,
        charset: Default::default(),
        statements: HashMap::new(),
        portals: HashMap::new(),
        uncommitted_stand_ins: Vec::new(),
        context: None,
        analyses: Default::default(),
        known_ties: Default::default(),
        shortcuts: Default::default(),
        spawned: Vec::new(),
        transaction: Default::default(),
        skipping: false,
    };
    if let Err(error) = session.run().await {
        say_goodbye(&mut session.client, &error, &session.charset).await;
    }
    session.coordinator.sessions.0.lock().remove(&session.catalog.canceller.key);
    session.close_down().await;
}

async fn say_goodbye(client: &mut Frames, error: &Error, charset: &Charset) {
    messages::error(client, "FATAL", error, charset);
    _ = tokio::time::timeout(Duration::from_secs(1), client.flush()).await;
}
