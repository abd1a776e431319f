//! A client's arrival. Its login is relayed to the catalog, which alone sees whether the password is right.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes};
use parking_lot::Mutex;
use shoal::database::postgres::cancel::{CANCEL_REQUEST, Canceller};
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::wire::{Frames, SSL_REQUEST, backend};
use shoal::error::state;
use shoal::{Error, Result};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::{Coordinator, Session, messages};

const GSS_REQUEST: u32 = 80_877_104;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);
const LARGEST_LOGIN_MESSAGE: usize = 10_000;
/// The authentication messages that ask for no reply.
const LOGGED_IN: &[u8] = &[0, 0, 0, 0];
const SERVERS_PROOF: &[u8] = &[0, 0, 0, 12];

/// The sessions, by the key that their clients have for cancel requests.
#[derive(Default)]
pub struct Registry(Mutex<HashMap<Bytes, (Canceller, CancellationToken)>>);

impl Registry {
    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    /// A token for a session's next statement.
    pub(super) fn renew(&self, canceller: &Canceller) -> CancellationToken {
        let token = CancellationToken::new();
        self.0.lock().insert(canceller.key.clone(), (canceller.clone(), token.clone()));
        token
    }

    async fn cancel(&self, key: &[u8]) -> Result<()> {
        let Some((canceller, token)) = self.0.lock().get(key).cloned() else { return Ok(()) };
        // The catalog first, so that its cancel cannot hit the statement after the one that the token ends.
        let outcome = canceller.cancel().await;
        token.cancel();
        outcome
    }
}

pub async fn serve(coordinator: Arc<Coordinator>, socket: std::net::TcpStream) {
    let is_local = socket.peer_addr().is_ok_and(|address| address.ip().to_canonical().is_loopback());
    let Ok(socket) = socket.set_nodelay(true).and_then(|()| TcpStream::from_std(socket)) else { return };
    let mut client = Frames::new(socket);
    client.largest = LARGEST_LOGIN_MESSAGE;
    let catalog = match tokio::time::timeout(LOGIN_TIMEOUT, log_in(&coordinator, &mut client, is_local)).await {
        Ok(Ok(Some(catalog))) => catalog,
        Ok(Err(error)) => return say_goodbye(&mut client, &error, &Charset::Utf8).await,
        _ => return,
    };
    client.lift_limit();
    let mut session = Session {
        coordinator,
        client,
        catalog,
        cancelled: CancellationToken::new(),
        started: Instant::now(),
        timeout: None,
        standard_strings: true,
        charset: Default::default(),
        statements: HashMap::new(),
        portals: HashMap::new(),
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

/// None if the client only came to cancel.
async fn log_in(coordinator: &Coordinator, client: &mut Frames, is_local: bool) -> Result<Option<Connection>> {
    let (startup, options) = loop {
        let startup = client.read_startup().await?;
        let (code, rest) = startup
            .get(4..)
            .and_then(<[u8]>::split_first_chunk)
            .ok_or_else(|| Error::protocol("invalid length of startup packet"))?;
        match u32::from_be_bytes(*code) {
            SSL_REQUEST | GSS_REQUEST => client.output.put_u8(b'N'),
            CANCEL_REQUEST => return coordinator.sessions.cancel(rest).await.map(|()| None),
            _ => break (startup.clone(), startup.slice(8..)),
        }
        client.flush().await?;
    };
    let words: Vec<_> = options.split(|byte| *byte == 0).collect();
    let option = |name: &[u8]| {
        words.chunks_exact(2).rfind(|pair| pair[0] == name).map(|pair| pair[1]).filter(|value| !value.is_empty())
    };
    if option(b"replication").is_some() {
        return Err(Error::unsupported("replication connections are not supported"));
    }

    let mut catalog = Connection::open(coordinator.engine.pool.login()?).await?;
    catalog.frames.output.put_slice(&startup);
    let mut was_challenged = false;
    loop {
        let frame = catalog.next().await?;
        // To the catalog, every client seems to come from the coordinator's host.
        if frame.body == LOGGED_IN && !was_challenged && !is_local {
            return Err(Error::new(
                state::INVALID_AUTHORIZATION,
                "the catalog asks for no password, so only local clients are admitted",
            ));
        }
        if frame.tag == backend::READY {
            break;
        }
        client.push(frame.tag, &frame.body);
        if frame.tag == backend::AUTHENTICATION && frame.body != LOGGED_IN && !frame.body.starts_with(SERVERS_PROOF) {
            was_challenged = true;
            client.flush().await?;
            let reply = client.read().await?;
            catalog.frames.push(reply.tag, &reply.body);
        }
    }
    if option(b"database").or(option(b"user")) != Some(coordinator.database.as_bytes()) {
        return Err(Error::new(
            state::INVALID_CATALOG_NAME,
            format!("this cluster serves only the database \"{}\"", coordinator.database),
        ));
    }
    Ok(Some(catalog))
}
