//! The SQL editor's session. Statements run to their end, but only so much of their results is kept.

use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use parking_lot::Mutex;
use pgwire::messages::Message;
use pgwire::messages::data::RowDescription;
use serde::Serialize;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::{Connection, fields_of};
use shoal::database::postgres::wire::{Frame, backend, frontend};
use shoal::error::state;
use shoal::{Error, Result};
use tokio_util::sync::CancellationToken;

const MOST_ROWS: usize = 1000;
const MOST_RESULTS: usize = 50;
const MOST_NOTICES: usize = 100;
const LONGEST_VALUE: usize = 10_000;
const MOST_BYTES: usize = 4 << 20;

#[derive(Default, Serialize)]
struct Table {
    columns: Vec<String>,
    rows: Vec<Vec<Option<String>>>,
    /// With those that were not kept.
    row_count: usize,
    tag: String,
}

#[derive(Serialize)]
pub struct Failure {
    code: String,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let field = |tag| error.field(tag).map(|text| shortened(text.as_bytes()));
        Self { message: shortened(error.message.as_bytes()), detail: field(b'D'), hint: field(b'H'), code: error.code }
    }
}

#[derive(Default, Serialize)]
pub struct Outcome {
    results: Vec<Table>,
    omitted_results: usize,
    notices: Vec<String>,
    error: Option<Failure>,
    in_transaction: bool,
    #[serde(skip)]
    current: Table,
    #[serde(skip)]
    kept_bytes: usize,
}

fn shortened(text: &[u8]) -> String {
    let start = String::from_utf8_lossy(&text[..text.len().min(LONGEST_VALUE)]);
    if text.len() > LONGEST_VALUE { format!("{start}…") } else { start.into_owned() }
}

impl Outcome {
    fn take(&mut self, frame: &Frame) -> Result<()> {
        match frame.tag {
            backend::ROW_DESCRIPTION => {
                let (length, context) = (frame.body.len() + 4, Default::default());
                let description = RowDescription::decode_body(&mut frame.body[..].into(), length, &context);
                let fields = description.map_err(Error::protocol)?.fields;
                self.current.columns = fields.into_iter().map(|field| field.name).collect();
            }
            backend::DATA_ROW => self.add_row(fields_of(frame)?),
            backend::COPY_OUT => self.current.columns = vec!["COPY".into()],
            backend::COPY_DATA => self.add_row(vec![Some(frame.body.slice_ref(frame.body.trim_ascii_end()))]),
            backend::COMMAND_COMPLETE => {
                let tag = shortened(frame.strings().next().unwrap_or_default());
                let table = Table { tag, ..std::mem::take(&mut self.current) };
                if self.results.len() < MOST_RESULTS { self.results.push(table) } else { self.omitted_results += 1 }
            }
            backend::NOTICE if self.notices.len() < MOST_NOTICES => {
                self.notices.push(shortened(frame.to_error(&Charset::Utf8).message.as_bytes()));
            }
            backend::ERROR => self.error = Some(frame.to_error(&Charset::Utf8).into()),
            _ => {}
        }
        Ok(())
    }

    fn add_row(&mut self, fields: Vec<Option<Bytes>>) {
        self.current.row_count += 1;
        if self.current.rows.len() < MOST_ROWS && self.kept_bytes < MOST_BYTES {
            let row: Vec<_> = fields.iter().map(|field| field.as_deref().map(shortened)).collect();
            self.kept_bytes += size_of_val(&row[..]) + row.iter().flatten().map(String::len).sum::<usize>();
            self.current.rows.push(row);
        }
    }
}

pub struct Editor {
    session: Arc<tokio::sync::Mutex<Connection>>,
    /// Of the last statement.
    unwanted: Mutex<CancellationToken>,
}

impl Editor {
    pub fn new(session: Connection) -> Self {
        Self { session: Arc::new(session.into()), unwanted: Mutex::default() }
    }

    pub fn is_busy(&self) -> bool {
        self.session.try_lock().is_err()
    }

    pub fn stop(&self) {
        self.unwanted.lock().cancel();
    }

    /// If the browser leaves, the statement is cancelled.
    pub async fn run(&self, sql: String) -> Result<Outcome> {
        if sql.contains('\0') {
            return Err(Error::new(state::CHARACTER_NOT_IN_REPERTOIRE, "a statement cannot hold a zero byte"));
        }
        let busy = |_| Error::new(state::NOT_IN_PREREQUISITE_STATE, "the last statement is still running");
        let (mut session, unwanted) = (self.session.clone().try_lock_owned().map_err(busy)?, CancellationToken::new());
        *self.unwanted.lock() = unwanted.clone();
        let (_on_leaving, canceller) = (unwanted.clone().drop_guard(), session.canceller.clone());
        let running = async move { canceller.cancel_if(unwanted.cancelled(), converse(&mut session, &sql)).await };
        tokio::spawn(running).await.map_err(Error::internal)?
    }
}

async fn converse(session: &mut Connection, sql: &str) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    session.send(frontend::QUERY, &[sql.as_bytes(), &[0]].concat());
    while session.awaited > 0 {
        let frame = session.read().await?;
        if frame.tag == backend::PARAMETER_STATUS
            && let Some((b"client_encoding", name)) = frame.strings().next_tuple()
        {
            session.charset = if name == b"UTF8" { Charset::Utf8 } else { Charset::Foreign };
        }
        if frame.tag == backend::COPY_IN {
            session.send(frontend::COPY_FAIL, b"the console sends no COPY data\0");
        }
        outcome.take(&frame)?;
    }
    // The page sends UTF8, which later statements would store misread. A failed transaction takes no SET.
    if session.charset.is_foreign() && session.status != b'E' {
        session.charset = Charset::Utf8;
        Box::pin(converse(session, "SET client_encoding = UTF8")).await?;
        outcome.notices.push("client_encoding is UTF8 again, since the console has no other".into());
    }
    Ok(Outcome { in_transaction: session.status != b'I', ..outcome })
}
