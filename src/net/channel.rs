//! Messages on one QUIC stream: each a length, and then bincode or raw bytes.

use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use quinn::{RecvStream, SendStream};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;

use crate::error::{Error, Result, state};

const LARGEST_MESSAGE: usize = 1 << 30;
/// Beyond this, memory is taken as the bytes arrive and not on the peer's word.
const RESERVED_AT_ONCE: usize = 16 << 20;
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Channel {
    pub sender: Sender,
    pub receiver: Receiver,
}

impl Channel {
    pub(super) fn new((send, receive): (SendStream, RecvStream), peer: &str) -> Self {
        let peer: Arc<str> = peer.into();
        Self {
            sender: Sender { stream: send, peer: peer.clone(), unwanted: false },
            receiver: Receiver { stream: receive, peer, is_owed: false, patience: PATIENCE },
        }
    }

    /// A channel that the peer has opened, and on which it therefore owes the first message.
    pub(super) fn accepted(streams: (SendStream, RecvStream), peer: &str) -> Self {
        let mut channel = Self::new(streams, peer);
        channel.receiver.is_owed = true;
        channel
    }

    /// Sends a request, and waits for its answer.
    pub async fn call<T: DeserializeOwned>(&mut self, request: &impl Serialize) -> Result<T> {
        let sent = self.sender.send(request).await;
        // A peer that has stopped listening has said why.
        self.receiver.answer().await.and_then(|answer| sent.map(|_| answer))
    }
}

fn lost(peer: &str, cause: impl std::fmt::Display) -> Error {
    Error::connection(format!("lost the connection to {peer}: {cause}"))
}

fn too_large() -> Error {
    Error::new(state::PROGRAM_LIMIT_EXCEEDED, "a message between nodes exceeds 1 GB")
}

pub struct Sender {
    stream: SendStream,
    peer: Arc<str>,
    /// The peer has dropped its end, as it does when it needs no more.
    pub unwanted: bool,
}

impl Sender {
    /// Tells how many bytes that took.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<usize> {
        self.send_bytes(
            bincode::serde::encode_to_vec(message, bincode::config::standard()).map_err(Error::internal)?.into(),
        )
        .await
    }

    pub async fn send_bytes(&mut self, bytes: Bytes) -> Result<usize> {
        let length = Some(bytes.len()).filter(|length| *length <= LARGEST_MESSAGE).ok_or_else(too_large)?;
        match self.stream.write_all_chunks(&mut [Bytes::copy_from_slice(&(length as u32).to_le_bytes()), bytes]).await {
            Ok(()) => Ok(4 + length),
            Err(error) => {
                self.unwanted = matches!(error, quinn::WriteError::Stopped(_));
                Err(lost(&self.peer, error))
            }
        }
    }

    /// Resolves when the peer drops its end, or is lost.
    pub async fn abandoned(&self) {
        _ = self.stream.stopped().await;
    }
}

pub struct Receiver {
    stream: RecvStream,
    peer: Arc<str>,
    /// Whether a message is due or has begun. Between messages a peer may be silent for as long as a query runs.
    is_owed: bool,
    /// How long a message that is owed may stall.
    pub patience: Duration,
}

impl Receiver {
    /// The end of the stream is an error: a sender that is dropped ends it just as cleanly as one that is done.
    pub async fn receive_bytes(&mut self) -> Result<Vec<u8>> {
        let mut length = [0; 4];
        self.read(&mut length.as_mut_slice(), 4).await?;
        let length = Some(u32::from_le_bytes(length) as usize)
            .filter(|length| *length <= LARGEST_MESSAGE)
            .ok_or_else(too_large)?;
        let mut bytes = Vec::with_capacity(length.min(RESERVED_AT_ONCE));
        self.read(&mut bytes, length).await?;
        self.is_owed = false;
        Ok(bytes)
    }

    async fn read(&mut self, buffer: &mut impl BufMut, length: usize) -> Result<()> {
        let mut rest = (&mut self.stream).take(length as u64);
        while rest.limit() > 0 {
            let count = match self.is_owed {
                true => tokio::time::timeout(self.patience, rest.read_buf(buffer)).await,
                false => Ok(rest.read_buf(buffer).await),
            };
            let count = count.map_err(|_| lost(&self.peer, "its message has stalled"))?;
            if count.map_err(|error| lost(&self.peer, error))? == 0 {
                return Err(lost(&self.peer, "stream finished early"));
            }
            self.is_owed = true;
        }
        Ok(())
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let config = bincode::config::standard().with_limit::<LARGEST_MESSAGE>();
        Ok(bincode::serde::decode_from_slice(&self.receive_bytes().await?, config).map_err(Error::protocol)?.0)
    }

    /// A message that is a value or the peer's error.
    pub async fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.receive::<Result<T>>().await?
    }
}
