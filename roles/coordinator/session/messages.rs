//! The messages that a session writes to its client or reads from it, rather than relays.

use std::sync::Arc;

use bytes::{BufMut, Bytes};
use pgwire::messages::data::FieldDescription;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::TEXT;
use shoal::database::postgres::wire::{Frame, Frames, backend};
use shoal::types::binary::take_field;
use shoal::{Error, Result};

/// The columns of a result.
pub type Description = Arc<Vec<FieldDescription>>;

fn put_string(body: &mut Vec<u8>, text: &str, charset: &Charset) {
    body.extend(charset.encode_loosely(text).iter().filter(|byte| **byte != 0));
    body.push(0);
}

/// Whether one of Shoal's functions in the catalog raised it, whose call stack means nothing to the user.
pub fn is_own(error: &Error) -> bool {
    let innermost = error.field(b'W').and_then(|context| context.lines().next()).unwrap_or_default();
    innermost.ends_with("RAISE")
        && [" shoal.", " create_distributed_table("].iter().any(|name| innermost.contains(name))
}

pub fn error(client: &mut Frames, severity: &str, error: &Error, charset: &Charset) {
    report(client, backend::ERROR, severity, error, charset);
}

/// An error or a notice.
pub fn report(client: &mut Frames, tag: u8, severity: &str, error: &Error, charset: &Charset) {
    let head = [(b'S', severity), (b'V', severity), (b'C', &error.code), (b'M', &error.message)];
    let shown = error.fields.iter().filter(|(tag, _)| *tag != b'W' || !is_own(error));
    let mut body = Vec::new();
    for (tag, value) in head.into_iter().chain(shown.map(|(tag, value)| (*tag, &**value))) {
        body.push(tag);
        put_string(&mut body, value, charset);
    }
    body.push(0);
    client.push(tag, &body);
}

pub fn complete(client: &mut Frames, tag: &str) {
    client.push(backend::COMMAND_COMPLETE, &[tag.as_bytes(), &[0]].concat());
}

/// A list of formats has one for each item, one for all, or none for text.
pub fn format_at(formats: &[i16], at: usize) -> i16 {
    formats.get(at).or(formats.first()).copied().unwrap_or(TEXT)
}

pub fn row_description(client: &mut Frames, description: &Description, formats: &[i16], charset: &Charset) {
    let mut body = Vec::new();
    body.put_u16(description.len() as u16);
    for (at, field) in description.iter().enumerate() {
        put_string(&mut body, &field.name, charset);
        body.put_i32(field.table_id);
        body.put_i16(field.column_id);
        body.put_u32(field.type_id);
        body.put_i16(field.type_size);
        body.put_i32(field.type_modifier);
        body.put_i16(format_at(formats, at));
    }
    client.push(backend::ROW_DESCRIPTION, &body);
}

/// What the catalog answered to a `Describe`. None for a statement without rows.
pub fn description_of(frame: &Frame, charset: &Charset) -> Result<Option<Description>> {
    if frame.tag == backend::NO_DATA {
        return Ok(None);
    }
    let fields = Parts(frame.body.clone()).list(|parts| {
        Ok(FieldDescription::new(
            parts.text(charset)?,
            i32::from_be_bytes(parts.bytes()?),
            i16::from_be_bytes(parts.bytes()?),
            u32::from_be_bytes(parts.bytes()?),
            i16::from_be_bytes(parts.bytes()?),
            i32::from_be_bytes(parts.bytes()?),
            i16::from_be_bytes(parts.bytes()?),
        ))
    })?;
    Ok(Some(Arc::new(fields)))
}

pub fn parameter_types(described: Frame) -> Result<Vec<u32>> {
    Parts(described.body).list(|parts| parts.bytes().map(u32::from_be_bytes))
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

    pub fn text(&mut self, charset: &Charset) -> Result<String> {
        Ok(charset.decode(&self.raw_string()?).into_owned())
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
