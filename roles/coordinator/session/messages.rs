//! The messages that a session writes to its client or reads from it, rather than relays.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use pgwire::messages::data::{FieldDescription, RowDescription};
use pgwire::messages::response::ErrorResponse;
use pgwire::messages::{DecodeContext, Message};
use shoal::database::postgres::connection::TEXT;
use shoal::database::postgres::wire::{Frame, Frames, backend};
use shoal::types::binary::take_field;
use shoal::{Error, Result};

/// The columns of a result.
pub type Description = Arc<Vec<FieldDescription>>;

fn push(client: &mut Frames, tag: u8, message: impl Message) {
    let mut body = BytesMut::new();
    if message.encode_body(&mut body).is_ok() {
        client.push(tag, &body);
    }
}

/// Whether one of Shoal's functions in the catalog raised it, whose call stack means nothing to the user.
pub fn is_own(error: &Error) -> bool {
    let innermost = error.field(b'W').and_then(|context| context.lines().next()).unwrap_or_default();
    innermost.ends_with("RAISE")
        && [" shoal.", " create_distributed_table("].iter().any(|name| innermost.contains(name))
}

pub fn error(client: &mut Frames, severity: &str, error: &Error) {
    let head = [(b'S', severity), (b'V', severity), (b'C', &error.code), (b'M', &error.message)];
    let shown = error.fields.iter().filter(|(tag, _)| *tag != b'W' || !is_own(error));
    let fields = head.into_iter().chain(shown.map(|(tag, value)| (*tag, &**value)));
    push(
        client,
        backend::ERROR,
        ErrorResponse::new(fields.map(|(tag, value)| (tag, value.replace('\0', ""))).collect()),
    );
}

pub fn complete(client: &mut Frames, tag: &str) {
    client.push(backend::COMMAND_COMPLETE, &[tag.as_bytes(), &[0]].concat());
}

/// A list of formats has one for each item, one for all, or none for text.
pub fn format_at(formats: &[i16], at: usize) -> i16 {
    formats.get(at).or(formats.first()).copied().unwrap_or(TEXT)
}

pub fn row_description(client: &mut Frames, description: &Description, formats: &[i16]) {
    let field = |(at, it): (usize, &FieldDescription)| {
        FieldDescription::new(
            it.name.clone(),
            it.table_id,
            it.column_id,
            it.type_id,
            it.type_size,
            it.type_modifier,
            format_at(formats, at),
        )
    };
    push(client, backend::ROW_DESCRIPTION, RowDescription::new(description.iter().enumerate().map(field).collect()));
}

/// What the catalog answered to a `Describe`. None for a statement without rows.
pub fn description_of(frame: &Frame) -> Result<Option<Description>> {
    if frame.tag == backend::NO_DATA {
        return Ok(None);
    }
    let described =
        RowDescription::decode_body(&mut frame.body[..].into(), frame.body.len() + 4, &DecodeContext::default());
    Ok(Some(Arc::new(described.map_err(Error::protocol)?.fields)))
}

/// Reads a message's parts. `pgwire`'s decoders panic on a message that is cut short, and a client's may be.
pub struct Parts(pub Bytes);

impl Parts {
    fn cut_short() -> Error {
        Error::protocol("insufficient data left in message")
    }

    pub fn bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        let bytes = *self.0.first_chunk().ok_or_else(Self::cut_short)?;
        self.0 = self.0.slice(N..);
        Ok(bytes)
    }

    pub fn raw_string(&mut self) -> Result<Bytes> {
        let end = memchr::memchr(0, &self.0).ok_or_else(Self::cut_short)?;
        Ok(self.0.split_to(end + 1).slice(..end))
    }

    pub fn end(self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(Error::protocol("invalid message format")) }
    }

    pub fn name(&mut self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.raw_string()?).into_owned())
    }

    pub fn list<T>(&mut self, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..u16::from_be_bytes(self.bytes()?)).map(|_| item(self)).collect()
    }

    pub fn formats(&mut self) -> Result<Vec<i16>> {
        self.list(|parts| match i16::from_be_bytes(parts.bytes()?) {
            format @ (0 | 1) => Ok(format),
            other => Err(Error::new(
                shoal::error::state::INVALID_PARAMETER_VALUE,
                format!("unsupported format code: {other}"),
            )),
        })
    }

    pub fn value(&mut self) -> Result<Option<Bytes>> {
        let mut rest = &self.0[..];
        let value = take_field(&mut rest).ok_or_else(Self::cut_short)?.map(|value| self.0.slice_ref(value));
        self.0 = self.0.slice(self.0.len() - rest.len()..);
        Ok(value)
    }
}
