//! A client that speaks the protocol message by message, and writes down what it hears.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::BytesMut;
use itertools::Itertools;
use postgres_protocol::IsNull;
use postgres_protocol::message::frontend as encode;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::{Connection, fields_of};
use shoal::database::postgres::login::Login;
use shoal::database::postgres::wire::{Frame, backend, frontend};
use shoal::types::FIRST_USER_OID;
use tokio::runtime::Runtime;

const PATIENCE: Duration = Duration::from_secs(90);

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

#[track_caller]
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await }).expect("the server hangs")
}

/// A line for each message of the server, which starts with the message's tag.
pub type Transcript = Vec<String>;

/// Messages to send at once.
#[derive(Clone, Default)]
pub struct Messages {
    bytes: BytesMut,
    /// How many `ReadyForQuery` answer them.
    cycles: usize,
}

impl Messages {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn raw(mut self, tag: u8, body: &[u8]) -> Self {
        self.bytes.extend([&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat());
        self.cycles += usize::from(matches!(tag, frontend::QUERY | frontend::SYNC));
        self
    }

    pub fn query(self, sql: impl AsRef<[u8]>) -> Self {
        self.raw(frontend::QUERY, &[sql.as_ref(), &[0]].concat())
    }

    pub fn parse(mut self, name: &str, sql: &str) -> Self {
        encode::parse(name, sql, [], &mut self.bytes).unwrap();
        self
    }

    /// `formats` are that of all parameters and that of all results.
    pub fn bind(mut self, portal: &str, statement: &str, values: &[Option<&[u8]>], formats: [i16; 2]) -> Self {
        let write = |value: &Option<&[u8]>, out: &mut BytesMut| {
            out.extend_from_slice(value.unwrap_or_default());
            Ok(if value.is_some() { IsNull::No } else { IsNull::Yes })
        };
        assert!(encode::bind(portal, statement, [formats[0]], values, write, [formats[1]], &mut self.bytes).is_ok());
        self
    }

    pub fn describe(self, kind: u8, name: &str) -> Self {
        self.raw(frontend::DESCRIBE, &[&[kind], name.as_bytes(), &[0]].concat())
    }

    pub fn close(self, kind: u8, name: &str) -> Self {
        self.raw(frontend::CLOSE, &[&[kind], name.as_bytes(), &[0]].concat())
    }

    pub fn execute(self, portal: &str, limit: i32) -> Self {
        self.raw(frontend::EXECUTE, &[portal.as_bytes(), &[0], &limit.to_be_bytes()].concat())
    }

    /// A statement's whole way through the unnamed statement and portal.
    pub fn statement(self, sql: &str, values: &[Option<&[u8]>], formats: [i16; 2]) -> Self {
        self.parse("", sql).bind("", "", values, formats).describe(b'P', "").execute("", 0)
    }

    /// The odd size cuts rows, and the values in them, at arbitrary places.
    pub fn data(self, data: &[u8]) -> Self {
        data.chunks(8191).fold(self, |messages, chunk| messages.raw(frontend::COPY_DATA, chunk))
    }

    pub fn copy(self, sql: &str, data: &[u8]) -> Self {
        self.query(sql).data(data).raw(frontend::COPY_DONE, &[])
    }

    pub fn sync(self) -> Self {
        self.raw(frontend::SYNC, &[])
    }
}

pub struct Wire(Connection);

impl Wire {
    #[track_caller]
    pub fn connect(url: &str) -> Self {
        Self(block_on(Connection::connect(&Arc::new(Login::parse(url).unwrap()), &[])).unwrap())
    }

    pub fn send(&mut self, messages: &Messages) {
        self.send_bytes(&messages.bytes);
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.0.frames.output.extend_from_slice(bytes);
        // A server that has hung up shows in the transcript.
        _ = block_on(self.0.frames.flush());
    }

    /// The answers up to the next with this tag, or to the end of the connection.
    #[track_caller]
    pub fn until(&mut self, tag: u8) -> Transcript {
        let mut transcript = Vec::new();
        block_on(async {
            while let Ok(frame) = self.0.frames.read().await {
                transcript.push(format!("{} {}", char::from(frame.tag), content(&frame)));
                if frame.tag == tag {
                    return;
                }
            }
            transcript.push("closed".into());
        });
        transcript
    }

    #[track_caller]
    pub fn exchange(&mut self, messages: &Messages) -> Transcript {
        self.send(messages);
        (0..messages.cycles).flat_map(|_| self.until(backend::READY)).collect()
    }

    #[track_caller]
    pub fn query(&mut self, sql: &str) -> Transcript {
        self.exchange(&Messages::new().query(sql))
    }

    pub fn cancel(&self) {
        block_on(self.0.canceller.cancel()).unwrap();
    }
}

/// The first error of a transcript: its SQLSTATE, then its position, context and message.
pub fn error_in(transcript: &Transcript) -> Option<&str> {
    transcript.iter().find_map(|line| line.strip_prefix("E "))
}

/// What a message says, without what differs between two servers that agree.
fn content(frame: &Frame) -> String {
    match frame.tag {
        backend::ERROR | backend::NOTICE => {
            let error = frame.to_error(&Charset::Utf8);
            let copy_line = error.field(b'W').and_then(|context| context.lines().find(|it| it.starts_with("COPY ")));
            let place = copy_line.map(|line| line.split([',', ':']).take(2).join(","));
            format!("{} at {:?} in {place:?} # {}", error.code, error.field(b'P'), error.message)
        }
        backend::DATA_ROW => {
            let fields = fields_of(frame).unwrap();
            fields.iter().map(|it| it.as_ref().map_or("NULL".into(), |it| format!("'{}'", it.escape_ascii()))).join(" ")
        }
        backend::ROW_DESCRIPTION => {
            let (mut rest, mut columns) = (&frame.body[2..], Vec::new());
            while let Some(end) = rest.iter().position(|byte| *byte == 0) {
                let (name, details) = (&rest[..end], &rest[end + 1..end + 19]);
                let ty = u32::from_be_bytes(details[6..10].try_into().unwrap()).min(FIRST_USER_OID);
                columns.push(format!("{} {ty} {:?}", name.escape_ascii(), &details[10..]));
                rest = &rest[end + 19..];
            }
            columns.join(", ")
        }
        backend::NOTIFICATION => frame.body[4..].escape_ascii().to_string(),
        _ => frame.body.escape_ascii().to_string(),
    }
}
