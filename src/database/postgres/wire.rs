//! The frames of PostgreSQL's protocol, in either direction.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::charset::Charset;
use crate::error::{Error, Result, state};

/// PostgreSQL's own limit.
const LARGEST_FRAME: usize = 0x3fff_ffff;
const READ_SIZE: usize = 64 << 10;

/// The kinds of authentication messages.
pub mod authentication {
    pub const LOGGED_IN: u32 = 0;
    pub const CLEAR_PASSWORD: u32 = 3;
    pub const MD5_PASSWORD: u32 = 5;
    pub const SASL: u32 = 10;
    pub const SASL_CHALLENGE: u32 = 11;
    pub const SASL_PROOF: u32 = 12;
}

/// The tags of the messages that a server sends.
pub mod backend {
    pub const AUTHENTICATION: u8 = b'R';
    pub const BIND_COMPLETE: u8 = b'2';
    pub const CLOSE_COMPLETE: u8 = b'3';
    pub const COMMAND_COMPLETE: u8 = b'C';
    pub const COPY_DATA: u8 = b'd';
    pub const COPY_DONE: u8 = b'c';
    pub const COPY_IN: u8 = b'G';
    pub const COPY_OUT: u8 = b'H';
    pub const DATA_ROW: u8 = b'D';
    pub const EMPTY_QUERY: u8 = b'I';
    pub const ERROR: u8 = b'E';
    pub const KEY_DATA: u8 = b'K';
    pub const NO_DATA: u8 = b'n';
    pub const NOTICE: u8 = b'N';
    pub const NOTIFICATION: u8 = b'A';
    pub const PARAMETER_DESCRIPTION: u8 = b't';
    pub const PARAMETER_STATUS: u8 = b'S';
    pub const PARSE_COMPLETE: u8 = b'1';
    pub const PORTAL_SUSPENDED: u8 = b's';
    pub const READY: u8 = b'Z';
    pub const ROW_DESCRIPTION: u8 = b'T';
}

/// The tags of the messages that a client sends.
pub mod frontend {
    pub const BIND: u8 = b'B';
    pub const CLOSE: u8 = b'C';
    pub const COPY_DATA: u8 = b'd';
    pub const COPY_DONE: u8 = b'c';
    pub const COPY_FAIL: u8 = b'f';
    pub const DESCRIBE: u8 = b'D';
    pub const EXECUTE: u8 = b'E';
    pub const FLUSH: u8 = b'H';
    pub const FUNCTION_CALL: u8 = b'F';
    pub const PARSE: u8 = b'P';
    pub const QUERY: u8 = b'Q';
    pub const SYNC: u8 = b'S';
    pub const TERMINATE: u8 = b'X';

    pub const AFTER_LOGIN: [u8; 13] = [
        BIND,
        CLOSE,
        COPY_DATA,
        COPY_DONE,
        COPY_FAIL,
        DESCRIBE,
        EXECUTE,
        FLUSH,
        FUNCTION_CALL,
        PARSE,
        QUERY,
        SYNC,
        TERMINATE,
    ];
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub tag: u8,
    pub body: Bytes,
}

impl Frame {
    /// Whether it is one that the server may send at any time.
    pub fn is_aside(&self) -> bool {
        matches!(self.tag, backend::NOTICE | backend::NOTIFICATION | backend::PARAMETER_STATUS)
    }

    /// The zero-terminated strings that the body consists of.
    pub fn strings(&self) -> impl Iterator<Item = &[u8]> {
        self.body.split(|byte| *byte == 0)
    }

    /// The content of an error or a notice.
    pub fn to_error(&self, charset: &Charset) -> Error {
        let fields = self.strings().filter_map(<[u8]>::split_first);
        let error = Error::from_fields(fields.map(|(tag, value)| (*tag, charset.decode(value).into_owned())));
        match self.is_disguised_refusal() {
            true => Error { code: state::FEATURE_NOT_SUPPORTED.into(), ..error.without_field(b'd') },
            false => error,
        }
    }

    /// See `shoal.refuse`.
    pub fn is_disguised_refusal(&self) -> bool {
        self.strings().any(|field| field == b"dshoal refusal")
    }
}

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Socket for T {}

/// A socket with its buffers. Any of its futures may be dropped without losing a byte.
pub struct Frames {
    socket: Box<dyn Socket>,
    input: BytesMut,
    pub output: BytesMut,
    pub largest: usize,
    /// How long the other end may stay silent in the middle of a message.
    pub patience: Option<Duration>,
    pub is_encrypted: bool,
    /// TLS may hold back what has been written.
    is_unflushed: bool,
}

fn lost(cause: impl std::fmt::Display) -> Error {
    Error::connection(format!("the connection was lost: {cause}"))
}

impl Frames {
    pub fn new(socket: impl Socket + 'static) -> Self {
        let (input, output, patience, is_encrypted, is_unflushed) = Default::default();
        Self { socket: Box::new(socket), input, output, largest: LARGEST_FRAME, patience, is_encrypted, is_unflushed }
    }

    pub fn encrypted(socket: impl Socket + 'static) -> Self {
        Self { is_encrypted: true, ..Self::new(socket) }
    }

    /// For a handshake. Bytes that came before it could have been slipped in by anyone.
    pub fn take_socket(&mut self) -> Result<Box<dyn Socket>> {
        if !self.input.is_empty() {
            return Err(Error::protocol("received unencrypted data after SSL request"));
        }
        Ok(std::mem::replace(&mut self.socket, Box::new(tokio::io::empty())))
    }

    pub fn lift_limit(&mut self) {
        self.largest = LARGEST_FRAME;
    }

    pub fn push(&mut self, tag: u8, body: &[u8]) {
        self.output.put_u8(tag);
        self.output.put_u32(body.len() as u32 + 4);
        self.output.put_slice(body);
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.is_unflushed = self.is_encrypted;
        self.socket.write_all_buf(&mut self.output).await.map_err(lost)?;
        self.socket.flush().await.map_err(lost)?;
        self.is_unflushed = false;
        Ok(())
    }

    /// Reads what has arrived.
    pub async fn fill(&mut self) -> Result<()> {
        if self.is_unflushed {
            self.socket.flush().await.map_err(lost)?;
            self.is_unflushed = false;
        }
        self.input.reserve(if self.input.capacity() - self.input.len() < READ_SIZE / 4 { READ_SIZE } else { 0 });
        match self.socket.read_buf(&mut self.input).await.map_err(lost)? {
            0 => Err(lost("it was closed")),
            _ => Ok(()),
        }
    }

    /// Whether the other end is still there and has sent nothing.
    pub fn is_quiet(&mut self) -> bool {
        self.input.is_empty() && self.fill().now_or_never().is_none()
    }

    pub fn unread(&self) -> usize {
        self.input.len()
    }

    /// The body of the length-prefixed message that starts after `skip` bytes, if all of it is here.
    #[inline]
    fn body(&self, skip: usize) -> Result<Option<&[u8]>> {
        let Some((length, rest)) = self.input.get(skip..).and_then(<[u8]>::split_first_chunk) else { return Ok(None) };
        match (u32::from_be_bytes(*length) as usize).checked_sub(4).filter(|length| *length <= self.largest) {
            Some(length) => Ok(rest.get(..length)),
            None => Err(Error::protocol("invalid message length")),
        }
    }

    /// The next frame's tag and body, in place, if all of it is here.
    #[inline]
    pub fn peek(&self) -> Result<Option<(u8, &[u8])>> {
        Ok(self.body(1)?.map(|body| (self.input[0], body)))
    }

    /// Passes over a frame whose body is so long.
    #[inline]
    pub fn skip(&mut self, length: usize) {
        self.input.advance(5 + length);
    }

    pub async fn read(&mut self) -> Result<Frame> {
        loop {
            if let Some((tag, length)) = self.peek()?.map(|(tag, body)| (tag, body.len())) {
                self.input.advance(5);
                return Ok(Frame { tag, body: self.input.split_to(length).freeze() });
            }
            // libpq keeps the end of a COPY's last message until its program has more to send.
            match self.patience.filter(|_| self.input.first().is_some_and(|tag| *tag != frontend::COPY_DATA)) {
                Some(patience) => tokio::time::timeout(patience, self.fill())
                    .await
                    .map_err(|_| Error::protocol("the rest of a message has not come in time"))??,
                None => self.fill().await?,
            }
        }
    }

    /// A client's first message, which has no tag.
    pub async fn read_startup(&mut self) -> Result<Bytes> {
        loop {
            if let Some(length) = self.body(0)?.map(<[u8]>::len) {
                return Ok(self.input.split_to(4 + length).freeze());
            }
            self.fill().await?;
        }
    }
}
