//! A small blocking PostgreSQL client for the tools, tests and benchmarks.
//!
//! It sends what psql sends: simple queries, `COPY` included. `tokio-postgres` prepares every
//! `COPY`, and hides the column types of a simple query.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::BytesMut;
use itertools::Itertools;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::{DataRowBody, ERROR_RESPONSE_TAG, ErrorFields, Header, Message};
use postgres_protocol::message::frontend;
use rustls::{ClientConnection, StreamOwned};
use shoal::database::postgres::login::Login;
use shoal::error::state;
use shoal::{Error, Result};
use tokio_postgres::fallible_iterator::FallibleIterator;

pub type Row = Vec<Option<String>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    pub type_oid: u32,
}

/// What a statement returned, in text form.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    /// The command tag, such as `COPY 3`.
    pub tag: String,
    /// The output of `COPY TO STDOUT`.
    pub copied: Vec<u8>,
}

impl Answer {
    /// The column names and the first rows, lined up.
    pub fn table(&self, most_rows: usize) -> Vec<String> {
        let header = self.columns.iter().map(|column| column.name.as_str()).collect_vec();
        let rows = self.rows.iter().take(most_rows);
        let rows = rows.map(|row| row.iter().map(|value| value.as_deref().unwrap_or_default()).collect_vec());
        let lines = std::iter::once(header).chain(rows).collect_vec();
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        let widths = (0..self.columns.len()).map(width).collect_vec();
        lines
            .iter()
            .map(|line| line.iter().zip(&widths).map(|(cell, width)| format!("{cell:>width$}")).join(" | "))
            .collect()
    }

    /// The first column's values, without NULLs.
    pub fn first_column(self) -> Vec<String> {
        self.rows.into_iter().filter_map(|row| row.into_iter().next()?).collect()
    }
}

trait Stream: Read + Write + Send + Sync {}
impl<T: Read + Write + Send + Sync> Stream for T {}

pub struct Connection {
    socket: TcpStream,
    /// The socket, or TLS over it.
    stream: Box<dyn Stream>,
    incoming: BytesMut,
    outgoing: BytesMut,
}

impl Connection {
    /// Logs in at the first of the URL's hosts that takes connections. With `patience`, a server that stays silent
    /// for that long is an error.
    pub fn open(url: &str, patience: Option<Duration>) -> Result<Self> {
        let mut outcome = Err(Error::config("the URL names no host"));
        for login in Login::parse_all(url).map_err(|error| error.context("the URL"))? {
            outcome = Self::log_in(&login, patience);
            if !outcome.as_ref().is_err_and(|it| it.code.starts_with("08") || it.code == state::CANNOT_CONNECT_NOW) {
                break;
            }
        }
        outcome
    }

    fn log_in(login: &Login, patience: Option<Duration>) -> Result<Self> {
        let Login { host, port, user, database, .. } = login;
        let mut socket = TcpStream::connect((host.as_str(), *port))
            .map_err(|error| Error::connection(format!("cannot connect to {host}:{port}: {error}")))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(patience)?;
        socket.set_write_timeout(patience)?;
        let mut secured = None;
        if let Some(tls) = &login.tls {
            let (mut request, mut answer) = (BytesMut::new(), [0]);
            frontend::ssl_request(&mut request);
            socket.write_all(&request).and_then(|()| socket.read_exact(&mut answer))?;
            secured = login.after_answer(answer[0])?.map(|name| ClientConnection::new(tls.clone(), name));
        }
        let is_encrypted = secured.is_some();
        let stream: Box<dyn Stream> = match secured {
            Some(tls) => Box::new(StreamOwned::new(tls.map_err(Error::config)?, socket.try_clone()?)),
            None => Box::new(socket.try_clone()?),
        };
        let mut connection = Self { socket, stream, incoming: BytesMut::new(), outgoing: BytesMut::new() };
        let parameters = [("user", &**user), ("database", database), ("client_encoding", "UTF8")];
        let options = login.options.as_deref().map(|options| ("options", options));
        frontend::startup_message(parameters.into_iter().chain(options), &mut connection.outgoing)?;
        connection.authenticate(login.password.as_deref().unwrap_or_default(), is_encrypted)?;
        Ok(connection)
    }

    /// Of several statements in `sql`, the last one's answer is returned.
    pub fn query(&mut self, sql: &str) -> Result<Answer> {
        self.copy_in(sql, std::iter::empty::<&[u8]>())
    }

    /// Runs `sql`, and sends `chunks` when it asks for `COPY` data.
    pub fn copy_in(&mut self, sql: &str, chunks: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Answer> {
        self.try_copy_in(sql, chunks.into_iter().map(Ok))
    }

    /// Like `copy_in`, but an error among the chunks calls the `COPY` off, and is returned.
    pub fn try_copy_in(&mut self, sql: &str, chunks: impl Iterator<Item = Result<impl AsRef<[u8]>>>) -> Result<Answer> {
        let mut last = Answer::default();
        self.converse(sql, chunks, |answer| last = answer).map(|()| last)
    }

    /// Hands over each statement's answer as it comes.
    pub fn query_each(&mut self, sql: &str, take: impl FnMut(Answer)) -> Result<()> {
        self.converse(sql, std::iter::empty::<Result<&[u8]>>(), take)
    }

    fn converse(
        &mut self,
        sql: &str,
        mut chunks: impl Iterator<Item = Result<impl AsRef<[u8]>>>,
        mut take: impl FnMut(Answer),
    ) -> Result<()> {
        frontend::query(sql, &mut self.outgoing)?;
        let (mut current, mut outcome) = (Answer::default(), Ok(()));
        let mut abandoned = None;
        loop {
            let message = match self.exchange() {
                Ok(message) => message,
                // A fatal error says more than the closed connection that follows it.
                Err(lost) => return abandoned.map_or(outcome.and(Err(lost)), Err),
            };
            match message {
                Message::RowDescription(body) => {
                    let fields = body.fields();
                    current.columns = fields
                        .map(|field| Ok(Column { name: field.name().into(), type_oid: field.type_oid() }))
                        .collect()?;
                }
                Message::DataRow(body) => current.rows.push(text_row(&body)?),
                Message::CopyData(body) => current.copied.extend_from_slice(body.data()),
                Message::CopyInResponse(_) => abandoned = self.send_chunks(&mut chunks)?,
                Message::CommandComplete(body) => {
                    take(Answer { tag: body.tag()?.to_owned(), ..std::mem::take(&mut current) });
                }
                Message::ErrorResponse(body) => outcome = Err(refusal(body.fields())?),
                Message::ReadyForQuery(_) => return abandoned.map_or(outcome, Err),
                _ => {}
            }
        }
    }

    /// Sends the data of a `COPY`, up to a chunk that is an error or until the server has refused it.
    fn send_chunks(&mut self, chunks: impl Iterator<Item = Result<impl AsRef<[u8]>>>) -> Result<Option<Error>> {
        for chunk in chunks {
            match chunk {
                Ok(chunk) => frontend::CopyData::new(chunk.as_ref())?.write(&mut self.outgoing),
                Err(error) => {
                    frontend::copy_fail("the client cannot read its data", &mut self.outgoing)?;
                    return Ok(Some(error));
                }
            }
            self.flush()?;
            if self.has_refusal_waiting()? {
                break;
            }
        }
        frontend::copy_done(&mut self.outgoing);
        Ok(None)
    }

    fn has_refusal_waiting(&mut self) -> Result<bool> {
        let mut received = [0; 4096];
        self.socket.set_nonblocking(true)?;
        // A lost connection shows at the next write.
        while let Ok(length @ 1..) = self.stream.read(&mut received) {
            self.incoming.extend_from_slice(&received[..length]);
        }
        self.socket.set_nonblocking(false)?;
        while let Some(header) = Header::parse(&self.incoming).map_err(Error::protocol)? {
            if header.tag() == ERROR_RESPONSE_TAG {
                return Ok(true);
            }
            // Nothing else that can come now, such as a notice, is of use.
            if Message::parse(&mut self.incoming).map_err(Error::protocol)?.is_none() {
                break;
            }
        }
        Ok(false)
    }

    fn authenticate(&mut self, password: &[u8], is_encrypted: bool) -> Result<()> {
        let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
        loop {
            match self.exchange()? {
                Message::AuthenticationSasl(_) => {
                    frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut self.outgoing)?;
                }
                Message::AuthenticationSaslContinue(body) => {
                    scram.update(body.data())?;
                    frontend::sasl_response(scram.message(), &mut self.outgoing)?;
                }
                Message::AuthenticationSaslFinal(body) => scram.finish(body.data())?,
                Message::AuthenticationCleartextPassword if is_encrypted => {
                    frontend::password_message(password, &mut self.outgoing)?;
                }
                Message::AuthenticationCleartextPassword | Message::AuthenticationMd5Password(_) => {
                    return Err(Error::new(state::INVALID_AUTHORIZATION, "the server does not offer SCRAM"));
                }
                Message::ErrorResponse(body) => return Err(refusal(body.fields())?),
                Message::ReadyForQuery(_) => return Ok(()),
                _ => {}
            }
        }
    }

    /// Sends what is pending, and returns the server's next message.
    fn exchange(&mut self) -> Result<Message> {
        self.flush()?;
        loop {
            if let Some(message) = Message::parse(&mut self.incoming).map_err(Error::protocol)? {
                return Ok(message);
            }
            let mut received = [0; 16 * 1024];
            match self.stream.read(&mut received) {
                Ok(0) => return Err(Error::connection("the server closed the connection")),
                Ok(length) => self.incoming.extend_from_slice(&received[..length]),
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::connection(format!("no answer from the server: {error}"))),
            }
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.stream.write_all(&self.outgoing).and_then(|()| self.stream.flush()).map_err(Error::connection)?;
        self.outgoing.clear();
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        frontend::terminate(&mut self.outgoing);
        // Only a courtesy: it keeps a complaint out of the server's log.
        let _ = self.flush();
    }
}

fn text_row(body: &DataRowBody) -> Result<Row> {
    let text = |range: std::ops::Range<usize>| String::from_utf8_lossy(&body.buffer()[range]).into_owned();
    Ok(body.ranges().map(|range| Ok(range.map(text))).collect()?)
}

fn refusal(fields: ErrorFields<'_>) -> Result<Error> {
    let fields = fields.map(|field| Ok((field.type_(), String::from_utf8_lossy(field.value_bytes()).into_owned())));
    Ok(Error::from_fields(fields.collect::<Vec<_>>()?))
}
