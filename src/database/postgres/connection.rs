//! One connection to PostgreSQL.
//!
//! Shoal's own statements go through the extended protocol without a `Sync`, under a name of their own.
//! On a client's connection they are thereby part of whatever transaction is open, and leave the client's
//! unnamed statement and portal alone.

use std::sync::Arc;

use arrow::array::RecordBatch;
use bytes::{Bytes, BytesMut};
use postgres_protocol::authentication::{md5_hash, sasl};
use postgres_protocol::message::frontend as encode;
use serde::de::DeserializeOwned;

use super::cancel::Canceller;
use super::charset::Charset;
use super::login::Login;
use super::wire::authentication::{CLEAR_PASSWORD, LOGGED_IN, MD5_PASSWORD, SASL, SASL_CHALLENGE, SASL_PROOF};
use super::wire::{Frame, Frames, backend, frontend};
use crate::error::{Error, Result, state};
use crate::types::binary::{RowDecoder, take_field};

/// Of the statement and the portal.
pub const OWN_NAME: &str = "shoal internal";
pub const TEXT: i16 = 0;
pub const BINARY: i16 = 1;

#[derive(Clone, Debug)]
pub struct Parameter {
    /// Zero lets the server infer it.
    pub oid: u32,
    pub format: i16,
    pub value: Option<Bytes>,
}

impl Parameter {
    pub fn text(value: impl Into<Vec<u8>>) -> Self {
        Self { oid: 0, format: TEXT, value: Some(value.into().into()) }
    }

    pub fn encoded(oid: u32, text: &Option<String>, charset: &Charset) -> Result<Self> {
        let value = text.as_deref().map(|text| charset.encode(text).map(|bytes| bytes.into_owned().into()));
        Ok(Self { oid, format: TEXT, value: value.transpose()? })
    }
}

pub type Row = Vec<Option<Bytes>>;

pub struct Connection {
    pub frames: Frames,
    pub canceller: Canceller,
    /// What the server takes text to be in.
    pub charset: Charset,
    /// Notices, notifications and changed settings that arrived among the answers to Shoal's statements.
    pub asides: Vec<Frame>,
    /// The server has raised an error, and ignores everything up to the next `Sync`.
    pub failed: bool,
    /// The transaction status as of the last `ReadyForQuery`.
    pub status: u8,
    /// How many `ReadyForQuery` messages are yet to come.
    pub awaited: usize,
    /// Whether anything was sent since the last `Sync`.
    pub in_pipeline: bool,
    /// The command tag of the last query whose batches were read.
    pub last_tag: String,
    /// Whether Shoal's statement and portal may exist.
    pub has_own: bool,
    /// Whether the server asked for a password when [`Self::connect`] logged in.
    pub gave_password: bool,
}

fn too_large() -> Error {
    Error::new(state::PROGRAM_LIMIT_EXCEEDED, "too many or too large parameters")
}

/// The number of rows in a command's tag.
pub fn count_in(tag: &str) -> u64 {
    tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0)
}

pub fn fields_of(row: &Frame) -> Result<Row> {
    let (mut rest, mut fields) = (row.body.get(2..).unwrap_or_default(), Vec::new());
    while !rest.is_empty() {
        fields.push(
            take_field(&mut rest)
                .ok_or_else(|| Error::protocol("a row is cut short"))?
                .map(|it| row.body.slice_ref(it)),
        );
    }
    Ok(fields)
}

impl Connection {
    /// A connection on which nothing has been said yet.
    pub async fn open(login: &Arc<Login>) -> Result<Self> {
        let (frames, canceller) = (login.open_socket().await?, Canceller { login: login.clone(), key: Bytes::new() });
        Ok(Self {
            frames,
            canceller,
            charset: Charset::Utf8,
            asides: Vec::new(),
            failed: false,
            status: b'I',
            awaited: 1,
            in_pipeline: false,
            last_tag: String::new(),
            has_own: false,
            gave_password: false,
        })
    }

    /// Logs in, with these settings.
    pub async fn connect(login: &Arc<Login>, settings: &[(&str, String)]) -> Result<Self> {
        let mut connection = Self::open(login).await?;
        let (user, password) = (&*login.user, login.password.as_deref().unwrap_or_default());
        let options = login.options.as_deref().map(|options| ("options", options));
        let login = [("user", user), ("database", &login.database)].into_iter().chain(options);
        encode::startup_message(
            login.chain(settings.iter().map(|(name, value)| (*name, &**value))),
            &mut connection.frames.output,
        )?;
        let mut scram = sasl::ScramSha256::new(password, sasl::ChannelBinding::unsupported());
        while connection.awaited > 0 {
            let frame = connection.next().await?;
            let output = &mut connection.frames.output;
            match frame
                .body
                .split_first_chunk()
                .filter(|_| frame.tag == backend::AUTHENTICATION)
                .map(|(it, rest)| (u32::from_be_bytes(*it), rest))
            {
                None | Some((LOGGED_IN, _)) => {}
                Some((CLEAR_PASSWORD, _)) => encode::password_message(password, output)?,
                Some((MD5_PASSWORD, &[a, b, c, d])) => {
                    encode::password_message(md5_hash(user.as_bytes(), password, [a, b, c, d]).as_bytes(), output)?
                }
                Some((SASL, _)) => encode::sasl_initial_response(sasl::SCRAM_SHA_256, scram.message(), output)?,
                Some((SASL_CHALLENGE, challenge)) => {
                    scram.update(challenge).and_then(|()| encode::sasl_response(scram.message(), output))?
                }
                Some((SASL_PROOF, proof)) => scram.finish(proof)?,
                Some(_) => {
                    return Err(Error::new(
                        state::INVALID_AUTHORIZATION,
                        "PostgreSQL asks for an unsupported way to log in",
                    ));
                }
            }
            connection.gave_password |= !output.is_empty();
        }
        Ok(connection)
    }

    /// Returns once the server has let go of it, and no longer counts it.
    pub async fn close(mut self) {
        self.frames.push(frontend::TERMINATE, &[]);
        while self.read().await.is_ok() {}
    }

    /// The next frame, whatever it is.
    pub async fn read(&mut self) -> Result<Frame> {
        if !self.frames.output.is_empty() {
            if self.in_pipeline {
                self.frames.push(frontend::FLUSH, &[]);
            }
            self.frames.flush().await?;
        }
        let frame = self.frames.read().await?;
        match frame.tag {
            backend::ERROR => self.failed = true,
            backend::KEY_DATA => self.canceller.key = frame.body.clone(),
            backend::READY => {
                (self.status, self.failed, self.awaited) =
                    (frame.body.first().copied().unwrap_or(b'I'), false, self.awaited.saturating_sub(1))
            }
            _ => {}
        }
        Ok(frame)
    }

    /// The next frame that answers a request.
    pub async fn next(&mut self) -> Result<Frame> {
        loop {
            let frame = self.read().await?;
            match frame.tag {
                backend::ERROR => return Err(frame.to_error(&self.charset)),
                _ if frame.is_aside() => self.asides.push(frame),
                _ => return Ok(frame),
            }
        }
    }

    /// Passes over frames up to one with any of these tags.
    pub async fn until(&mut self, tags: &[u8]) -> Result<Frame> {
        loop {
            let frame = self.next().await?;
            if tags.contains(&frame.tag) {
                return Ok(frame);
            }
        }
    }

    pub fn send(&mut self, tag: u8, body: &[u8]) {
        let answers_ready = matches!(tag, frontend::SYNC | frontend::QUERY | frontend::FUNCTION_CALL);
        self.awaited += usize::from(answers_ready);
        self.in_pipeline = !answers_ready
            && (self.in_pipeline || !matches!(tag, frontend::COPY_DATA | frontend::COPY_DONE | frontend::COPY_FAIL));
        self.frames.push(tag, body);
    }

    /// Queues a statement to be prepared, which locks its tables but neither plans it nor checks privileges.
    pub fn prepare(&mut self, sql: &str, parameters: &[Parameter]) -> Result<()> {
        let sql = self.charset.encode(sql)?;
        let count = u16::try_from(parameters.len()).map_err(|_| too_large())?;
        if sql.contains(&0) {
            return Err(Error::new(state::CHARACTER_NOT_IN_REPERTOIRE, "a statement cannot hold a zero byte"));
        }
        let types: Vec<u8> = parameters.iter().flat_map(|parameter| parameter.oid.to_be_bytes()).collect();
        self.release();
        self.has_own = true;
        self.send(frontend::PARSE, &[OWN_NAME.as_bytes(), &[0], &sql, &[0], &count.to_be_bytes(), &types].concat());
        Ok(())
    }

    /// Queues a statement to be prepared and bound. `formats` are those of its result.
    pub fn bind(&mut self, sql: &str, parameters: &[Parameter], formats: &[i16]) -> Result<()> {
        self.prepare(sql, parameters)?;
        self.bind_prepared(OWN_NAME, OWN_NAME, parameters, formats)
    }

    /// Queues a prepared statement to be bound to a portal that is not open. That fixes its snapshot.
    pub fn bind_prepared(
        &mut self,
        statement: &str,
        portal: &str,
        parameters: &[Parameter],
        formats: &[i16],
    ) -> Result<()> {
        let write = |parameter: &Parameter, out: &mut BytesMut| {
            out.extend_from_slice(parameter.value.as_deref().unwrap_or_default());
            Ok(if parameter.value.is_some() { postgres_protocol::IsNull::No } else { postgres_protocol::IsNull::Yes })
        };
        let given = parameters.iter().map(|parameter| parameter.format);
        let (output, formats) = (&mut self.frames.output, formats.iter().copied());
        let before = output.len();
        encode::bind(portal, statement, given, parameters, write, formats, output).map_err(|_| {
            output.truncate(before);
            too_large()
        })
    }

    /// Queues the closing of Shoal's statement and portal.
    pub fn release(&mut self) {
        self.has_own = false;
        self.close_portal(OWN_NAME);
        self.close_statement(OWN_NAME);
    }

    /// Closes them at once, as has to be done before a client's own messages follow.
    pub async fn close_own(&mut self) -> Result<()> {
        if self.has_own && self.in_pipeline {
            self.release();
            self.until(&[backend::CLOSE_COMPLETE]).await?;
            self.until(&[backend::CLOSE_COMPLETE]).await?;
        }
        Ok(())
    }

    pub fn describe_prepared(&mut self, name: &str) {
        self.send(frontend::DESCRIBE, &[b"S", name.as_bytes(), &[0]].concat());
    }

    pub fn describe(&mut self) {
        self.send(frontend::DESCRIBE, &[b"P", OWN_NAME.as_bytes(), &[0]].concat());
    }

    pub fn execute(&mut self) {
        self.execute_portal(OWN_NAME, 0);
    }

    /// Queues a query to be bound to a portal of this name, for binary rows. That fixes its snapshot.
    pub fn bind_portal(&mut self, name: &str, sql: &str) -> Result<()> {
        self.close_portal(name);
        self.prepare(sql, &[])?;
        self.bind_prepared(OWN_NAME, name, &[], &[BINARY])
    }

    /// Queues a portal to give so many rows; zero for all.
    pub fn execute_portal(&mut self, name: &str, rows: u32) {
        self.send(frontend::EXECUTE, &[name.as_bytes(), &[0], &rows.to_be_bytes()].concat());
    }

    pub fn close_statement(&mut self, name: &str) {
        self.send(frontend::CLOSE, &[b"S", name.as_bytes(), &[0]].concat());
    }

    pub fn close_portal(&mut self, name: &str) {
        self.send(frontend::CLOSE, &[b"P", name.as_bytes(), &[0]].concat());
    }

    /// Queues a statement whose result comes as text.
    pub fn queue(&mut self, sql: &str, parameters: &[Parameter]) -> Result<()> {
        self.bind(sql, parameters, &[TEXT])?;
        self.execute();
        Ok(())
    }

    fn queue_with_texts(&mut self, sql: &str, texts: &[&str]) -> Result<()> {
        let parameter = |text: &&str| Ok(Parameter::text(self.charset.encode(text)?.into_owned()));
        self.queue(sql, &texts.iter().map(parameter).collect::<Result<Vec<_>>>()?)
    }

    /// Changes the encoding until the transaction ends or fails.
    pub async fn speak(&mut self, charset: &Charset) -> Result<()> {
        if self.charset.code_page() != charset.code_page() {
            let name = charset.code_page().unwrap_or("UTF8");
            self.run("SELECT pg_catalog.set_config('client_encoding', $1, true)", &[name]).await?;
            self.charset = charset.clone();
        }
        Ok(())
    }

    /// The rows of the next queued statement.
    pub async fn rows(&mut self) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        loop {
            match self.until(&[backend::DATA_ROW, backend::COMMAND_COMPLETE, backend::EMPTY_QUERY]).await? {
                row if row.tag == backend::DATA_ROW => rows.push(fields_of(&row)?),
                _ => return Ok(rows),
            }
        }
    }

    /// The first value that the next queued statement gives.
    pub async fn value(&mut self) -> Result<Option<String>> {
        let first = self.rows().await?.into_iter().flatten().next().flatten();
        Ok(first.map(|value| self.charset.decode(&value).into_owned()))
    }

    pub async fn json_value<T: DeserializeOwned>(&mut self) -> Result<T> {
        serde_json::from_str(self.value().await?.as_deref().unwrap_or("null")).map_err(Error::internal)
    }

    /// Runs a statement with parameters in text form, for its first value.
    pub async fn run(&mut self, sql: &str, parameters: &[&str]) -> Result<Option<String>> {
        self.queue_with_texts(sql, parameters)?;
        self.value().await
    }

    /// The same, where that value is JSON.
    pub async fn json<T: DeserializeOwned>(&mut self, sql: &str, parameters: &[&str]) -> Result<T> {
        self.queue_with_texts(sql, parameters)?;
        self.json_value().await
    }

    /// Takes on the settings of a JSON object, in place of those that it had.
    pub async fn adopt(&mut self, environment: &str) -> Result<()> {
        self.queue("RESET ALL", &[])?;
        self.queue(super::pool::PRICE_LOOK_UPS, &[])?;
        self.queue("SELECT set_config(key, value, false) FROM jsonb_each_text($1)", &[Parameter::text(environment)])?;
        self.sync().await
    }

    /// Queues the end of the pipeline, which commits an implicit transaction.
    pub fn end_pipeline(&mut self) {
        if self.in_pipeline {
            self.send(frontend::SYNC, &[]);
        }
    }

    /// Ends the pipeline, and drops all answers not yet read.
    pub async fn sync(&mut self) -> Result<()> {
        self.end_pipeline();
        let mut outcome = Ok(());
        while self.awaited > 0 {
            let frame = self.read().await.map_err(|lost| outcome.clone().err().unwrap_or(lost))?;
            match frame.tag {
                backend::ERROR => outcome = outcome.and(Err(frame.to_error(&self.charset))),
                _ if frame.is_aside() => self.asides.push(frame),
                _ => {}
            }
        }
        outcome
    }

    /// Runs statements by the simple protocol, in a transaction of their own unless one is open.
    pub async fn script(&mut self, sql: &str) -> Result<()> {
        self.sync().await?;
        self.send(frontend::QUERY, &[sql.as_bytes(), &[0]].concat());
        self.sync().await
    }

    /// Queues a query whose rows [`Self::batch`] reads. `COPY` takes no parameters, but its rows look the same.
    pub fn queue_rows(&mut self, query: &str, parameters: &[Parameter]) -> Result<()> {
        match parameters {
            [] => self.bind(&format!("COPY ({query}) TO STDOUT (FORMAT binary)"), &[], &[])?,
            _ => self.bind(query, parameters, &[BINARY])?,
        }
        self.execute();
        Ok(())
    }

    /// The next batch of a queued query's rows, and whether more may follow.
    pub async fn batch(&mut self, decoder: &mut RowDecoder) -> Result<(Option<RecordBatch>, bool)> {
        loop {
            while let Some((backend::COPY_DATA | backend::DATA_ROW, row)) = self.frames.peek()? {
                let length = row.len();
                decoder.push(row)?;
                self.frames.skip(length);
                if decoder.is_full() {
                    return Ok((decoder.take()?, true));
                }
            }
            let frame = self.next().await?;
            match frame.tag {
                backend::COPY_DATA | backend::DATA_ROW => decoder.push(&frame.body)?,
                backend::COMMAND_COMPLETE => {
                    self.last_tag = String::from_utf8_lossy(frame.strings().next().unwrap_or_default()).into_owned();
                    return Ok((decoder.take()?, false));
                }
                _ => {}
            }
        }
    }

    /// Hands on all of a queued query's rows.
    pub async fn each_batch(
        &mut self,
        mut decoder: RowDecoder,
        mut take: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        loop {
            let (batch, more) = self.batch(&mut decoder).await?;
            batch.into_iter().try_for_each(&mut take)?;
            if !more {
                return Ok(());
            }
        }
    }

    /// The number of rows in [`Self::last_tag`].
    pub fn last_count(&self) -> u64 {
        count_in(&self.last_tag)
    }

    /// Runs a `COPY FROM STDIN` on data that is at hand.
    pub async fn copy_in(&mut self, sql: &str, data: &[&[u8]]) -> Result<()> {
        self.queue(sql, &[])?;
        self.finish_copy(data).await
    }

    /// Gives a queued `COPY FROM STDIN` all its data.
    pub async fn finish_copy(&mut self, data: &[&[u8]]) -> Result<()> {
        data.iter().for_each(|part| self.send(frontend::COPY_DATA, part));
        self.send(frontend::COPY_DONE, &[]);
        self.rows().await.map(drop)
    }
}
