//! Passes messages between the client and the catalog, and watches them for what Shoal has to know.

use shoal::database::postgres::wire::{Frame, backend, frontend};
use shoal::{Error, Result};

use super::dispatch::Call;
use super::{Session, messages};

/// The SQLSTATE of the messages with which the catalog's triggers tell of a change.
const SIGNAL: &str = "SH001";
const FLUSH_AT: usize = 64 << 10;

/// The messages that end the answer to an `Execute`.
pub const EXECUTED: [u8; 3] = [backend::COMMAND_COMPLETE, backend::EMPTY_QUERY, backend::PORTAL_SUSPENDED];

impl Session {
    /// Hands one of the catalog's messages to the client.
    pub(super) async fn forward(&mut self, frame: Frame) {
        let mut words = frame.strings();
        match frame.tag {
            backend::NOTICE | backend::ERROR => match frame.to_error(&self.charset) {
                signal if frame.tag == backend::NOTICE && signal.code == SIGNAL => {
                    return self.note_change(&signal.message);
                }
                error if frame.tag == backend::ERROR && (messages::is_own(&error) || frame.is_disguised_refusal()) => {
                    return self.report(&error);
                }
                _ => {}
            },
            backend::PARAMETER_STATUS => match (words.next(), words.next()) {
                (Some(b"standard_conforming_strings"), value) => self.standard_strings = value == Some(b"on"),
                (Some(b"client_encoding"), Some(name)) => self.adopt_encoding(&String::from_utf8_lossy(name)).await,
                _ => {}
            },
            backend::COMMAND_COMPLETE => self.note_command(words.next().unwrap_or_default()),
            _ => {}
        }
        self.client.push(frame.tag, &frame.body);
    }

    pub(super) fn report(&mut self, error: &Error) {
        messages::error(&mut self.client, "ERROR", error, &self.charset);
    }

    /// Forwards what has come among the answers to Shoal's own statements.
    pub(super) async fn forward_asides(&mut self) {
        for frame in std::mem::take(&mut self.catalog.asides) {
            self.forward(frame).await;
        }
    }

    pub(super) async fn flush_if_full(&mut self) -> Result<()> {
        if self.client.output.len() >= FLUSH_AT { self.client.flush().await } else { Ok(()) }
    }

    /// Forwards the catalog's answer, but for the `hidden` messages, up to a last one, which is returned instead.
    async fn forward_until(&mut self, last: &[u8], hidden: &[u8]) -> Result<Frame> {
        self.forward_asides().await;
        let mut copying = false;
        loop {
            if copying {
                copying = self.feed_copy().await?;
            }
            let frame = self.catalog.read().await?;
            if last.contains(&frame.tag) {
                return Ok(frame);
            }
            copying = frame.tag == backend::COPY_IN || (copying && frame.tag == backend::NOTICE);
            let is_awaited = matches!(frame.tag, backend::COPY_IN | backend::NOTICE);
            if !hidden.contains(&frame.tag) {
                self.forward(frame).await;
            }
            if is_awaited { self.client.flush().await? } else { self.flush_if_full().await? }
        }
    }

    /// Passes the client's `COPY` data on, to its end or until the catalog speaks. Tells whether more is due.
    async fn feed_copy(&mut self) -> Result<bool> {
        while self.catalog.frames.peek()?.is_none() {
            tokio::select! {
                filled = self.catalog.frames.fill() => filled?,
                frame = self.client.read() => match frame? {
                    Frame { tag: frontend::FLUSH | frontend::SYNC, .. } => {}
                    Frame { tag, body } => {
                        self.catalog.frames.push(tag, &body);
                        if tag != frontend::COPY_DATA {
                            return Ok(false);
                        } else if self.client.peek()?.is_none() {
                            self.catalog.frames.flush().await?;
                        }
                    }
                },
            }
        }
        Ok(true)
    }

    /// Relays a message that the catalog answers up to its `ReadyForQuery`.
    pub(super) async fn relay_cycle(&mut self, frame: Frame) -> Result<()> {
        self.forget_context();
        self.catalog.send(frame.tag, &frame.body);
        self.forward_until(&[backend::READY], &[]).await.map(drop)
    }

    /// Relays one message of the extended protocol, whose answer ends with any of these. Tells whether it succeeded.
    pub(super) async fn relay_step(&mut self, frame: Frame, last: &[u8]) -> Result<bool> {
        self.catalog.send(frame.tag, &frame.body);
        let answer = self.forward_until(&[last, &[backend::ERROR]].concat(), &[]).await?;
        self.skipping = answer.tag == backend::ERROR;
        if self.skipping || last == EXECUTED {
            self.forget_context();
        }
        self.forward(answer).await;
        Ok(!self.skipping)
    }

    /// Has the catalog run a statement for the client. Its closing message is returned, for when all else is done.
    pub(super) async fn relay_statement(&mut self, sql: &str, call: &Call) -> Result<Frame> {
        self.forget_context();
        self.catalog.bind(sql, &call.parameters, &call.formats)?;
        if call.describes {
            self.catalog.describe();
        }
        self.catalog.execute();
        let own = [backend::CLOSE_COMPLETE, backend::PARSE_COMPLETE, backend::BIND_COMPLETE, backend::NO_DATA];
        match self.forward_until(&[&EXECUTED[..], &[backend::ERROR]].concat(), &own).await? {
            failure if failure.tag == backend::ERROR => Err(failure.to_error(&self.catalog.charset)),
            done => Ok(done),
        }
    }

    /// Reports an error, and has it abort the transaction as one of PostgreSQL's own would.
    pub(super) async fn fail(&mut self, error: Error) -> Result<()> {
        self.forget_context();
        // In the middle of a relayed answer, only a lost connection is an error of ours.
        if self.catalog.awaited > 0 {
            return Err(error);
        }
        if !self.catalog.failed {
            self.catalog.send(frontend::COPY_FAIL, b"the statement has failed\0");
            self.catalog.bind("the statement has failed in Shoal", &[], &[])?;
            while !self.catalog.failed {
                self.catalog.read().await.map_err(|_| error.clone())?;
            }
        }
        self.catalog.charset = self.charset.clone();
        self.forward_asides().await;
        self.report(&error);
        self.skipping = true;
        Ok(())
    }
}
