//! Why a handshake has failed, in words that tell an operator what to do.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use quinn::{ConnectionError, TransportErrorCode};
use rustls::AlertDescription;

use super::PROTOCOL;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const REPEAT_AFTER: Duration = Duration::from_secs(60);

pub fn explain(error: &ConnectionError) -> String {
    let code = match error {
        ConnectionError::TransportError(own) => own.code,
        ConnectionError::ConnectionClosed(peers) => peers.error_code,
        _ => return error.to_string(),
    };
    let is = |alert: AlertDescription| code == TransportErrorCode::crypto(alert.into());
    if is(AlertDescription::NoApplicationProtocol) {
        format!("its protocol version is incompatible with this build's, {PROTOCOL}; run the same release on all nodes")
    } else if is(AlertDescription::UnknownCA) || is(AlertDescription::DecryptError) {
        "its certificate and this node's are from different CAs".into()
    } else {
        error.to_string()
    }
}

/// A refused worker tries again ten times a second, which would flood the log.
pub struct Refusals(Mutex<LruCache<(IpAddr, String), Instant>>);

impl Default for Refusals {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }
}

impl Refusals {
    pub fn log(&self, peer: SocketAddr, error: &ConnectionError) {
        // As a worker does with its call to a standby, once the leader has answered.
        let is_given_up = matches!(error, ConnectionError::ConnectionClosed(it) if it.error_code == TransportErrorCode::APPLICATION_ERROR);
        if is_given_up || matches!(error, ConnectionError::TimedOut | ConnectionError::ApplicationClosed(_)) {
            return;
        }
        let (refusal, mut logged) = ((peer.ip(), explain(error)), self.0.lock());
        if logged.get(&refusal).is_none_or(|last| last.elapsed() > REPEAT_AFTER) {
            tracing::warn!("refused a peer at {peer}: {}", refusal.1);
            logged.put(refusal, Instant::now());
        }
    }
}
