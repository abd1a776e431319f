//! The formats of `COPY`: what one field holds, and how a row is written.
//!
//! Rows go on to the shards as they came, so PostgreSQL still parses every value and words every error about one.

use std::borrow::Cow;

use crate::error::{Error, state};
use crate::types::binary::take_field;

const CONTROLS: [(u8, u8); 6] = [(b'b', 8), (b'f', 12), (b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'v', 11)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Text,
    Csv { quote: u8, escape: u8 },
    Binary,
}

impl Format {
    /// How many lines PostgreSQL counts for a row, given the ending of the rows before it.
    pub fn lines_in(self, row: &[u8], ending: Option<&[u8]>) -> u64 {
        let Self::Csv { .. } = self else { return 1 };
        1 + memchr::memchr_iter(if ending == Some(b"\n") { b'\n' } else { b'\r' }, row).count() as u64
    }
}

#[derive(Clone, Debug)]
pub struct Dialect {
    pub format: Format,
    pub delimiter: u8,
    pub null: Vec<u8>,
}

/// How one CSV column treats the NULL string.
#[derive(Clone, Copy, Debug, Default)]
pub struct Forced {
    pub null: bool,
    pub not_null: bool,
}

pub(super) fn malformed(message: &str) -> Error {
    Error::new(state::BAD_COPY_FILE_FORMAT, message)
}

/// Hands over the bytes of a quoted section, and gives the position after its closing quote.
pub(super) fn quoted_end(data: &[u8], mut at: usize, quote: u8, escape: u8, mut each: impl FnMut(u8)) -> Option<usize> {
    loop {
        let (byte, length) = match data[at..] {
            [first, next, ..] if first == escape && (next == escape || next == quote) => (next, 2),
            [first, ..] if first == quote => return Some(at + 1),
            [first, ..] => (first, 1),
            [] => return None,
        };
        each(byte);
        at += length;
    }
}

fn write_quoted(value: &[u8], quote: u8, escape: u8, out: &mut Vec<u8>) {
    out.push(quote);
    for &byte in value {
        if byte == quote || byte == escape {
            out.push(escape);
        }
        out.push(byte);
    }
    out.push(quote);
}

fn unescape(mut raw: &[u8]) -> Vec<u8> {
    let mut value = Vec::new();
    let number = |digits: &mut &[u8], radix: u32, most: usize| {
        let taken: Vec<u32> = digits.iter().take(most).map_while(|digit| char::from(*digit).to_digit(radix)).collect();
        *digits = &digits[taken.len()..];
        taken.into_iter().fold(0, |value, digit| value * radix + digit) as u8
    };
    while let Some(&byte) = raw.split_off_first() {
        value.push(match (byte, raw) {
            (b'\\', [b'0'..=b'7', ..]) => number(&mut raw, 8, 3),
            (b'\\', [b'x', digit, ..]) if digit.is_ascii_hexdigit() => {
                raw = &raw[1..];
                number(&mut raw, 16, 2)
            }
            (b'\\', [escaped, rest @ ..]) => {
                raw = rest;
                CONTROLS.iter().find(|(name, _)| name == escaped).map_or(*escaped, |(_, control)| *control)
            }
            _ => byte,
        });
    }
    value
}

impl Dialect {
    /// One field of a row. A row that lacks it gives NULL too, and its shard reports the fault.
    pub fn field<'a>(&self, row: &'a [u8], position: usize, forced: Forced) -> Option<Cow<'a, [u8]>> {
        if self.format == Format::Binary {
            let mut rest = row.get(2..)?;
            return std::iter::from_fn(|| take_field(&mut rest)).nth(position)?.map(Cow::from);
        }
        let raw = &row[self.span_of(row, position)?];
        let Format::Csv { quote, escape } = self.format else {
            return (raw != self.null).then(|| if raw.contains(&b'\\') { unescape(raw).into() } else { raw.into() });
        };
        if !raw.contains(&quote) {
            return (raw != self.null || forced.not_null).then_some(raw.into());
        }
        let (mut value, mut at) = (Vec::new(), 0);
        while at < raw.len() {
            at = if raw[at] == quote {
                quoted_end(raw, at + 1, quote, escape, |byte| value.push(byte))?
            } else {
                value.push(raw[at]);
                at + 1
            };
        }
        (value != self.null || !forced.null).then_some(value.into())
    }

    /// Gives a field of a row of text or CSV another value.
    pub fn replace_field(&self, row: &mut Vec<u8>, position: usize, value: &[u8]) {
        let mut written = Vec::new();
        self.write_row([(Some(value), false)].into_iter(), &mut written);
        if let Some(span) = self.span_of(row, position) {
            row.splice(span, written);
        }
    }

    fn span_of(&self, row: &[u8], position: usize) -> Option<std::ops::Range<usize>> {
        let mut start = 0;
        for _ in 0..position {
            start += self.field_length(row.get(start..)?)? + 1;
        }
        Some(start..start + self.field_length(row.get(start..)?)?)
    }

    fn field_length(&self, data: &[u8]) -> Option<usize> {
        let mut at = 0;
        while at < data.len() && data[at] != self.delimiter {
            at = match self.format {
                Format::Csv { quote, escape } if data[at] == quote => quoted_end(data, at + 1, quote, escape, |_| {})?,
                Format::Text if data[at] == b'\\' => at + 2,
                _ => at + 1,
            };
        }
        Some(at.min(data.len()))
    }

    /// Appends a row of text or CSV, without a line ending. Each value comes with whether CSV must quote it.
    pub fn write_row<'v>(&self, values: impl ExactSizeIterator<Item = (Option<&'v [u8]>, bool)>, out: &mut Vec<u8>) {
        let is_alone = values.len() == 1;
        for (position, (value, force_quote)) in values.enumerate() {
            out.extend((position > 0).then_some(self.delimiter));
            match (value, self.format) {
                (None, _) => out.extend(&self.null),
                (Some(value), Format::Csv { quote, escape }) => {
                    let is_special = |byte: &u8| [self.delimiter, quote, b'\n', b'\r'].contains(byte);
                    let quoted = force_quote
                        || value == self.null
                        || (is_alone && value == b"\\.")
                        || value.iter().any(is_special);
                    if quoted { write_quoted(value, quote, escape, out) } else { out.extend(value) }
                }
                (Some(value), _) => {
                    for byte in value {
                        match CONTROLS.iter().find(|(_, control)| control == byte) {
                            Some((name, _)) => out.extend([b'\\', *name]),
                            None if *byte == b'\\' || *byte == self.delimiter => out.extend([b'\\', *byte]),
                            None => out.push(*byte),
                        }
                    }
                }
            }
        }
    }
}

/// Splits an error's context, such as `COPY t, line 3, column c: "x"`, around its `, line 3`.
pub fn line_in(context: &str) -> Option<(&str, u64, &str)> {
    let (before, rest) = context.split_once(", line ")?;
    let (digits, after) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    Some((before, digits.parse().ok()?, after))
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::super::copy_split::{Split, Splitter};
    use super::*;

    #[test]
    fn written_values_are_read_back_however_the_data_is_cut() {
        let mut random = StdRng::seed_from_u64(7);
        let formats =
            [Format::Text, Format::Csv { quote: b'"', escape: b'"' }, Format::Csv { quote: b'"', escape: b'\\' }];
        for format in formats.into_iter().cycle().take(900) {
            let dialect = Dialect { format, delimiter: b',', null: b"\\N".into() };
            let mut value = || {
                (0..random.random_range(0..5)).map(|_| b"a\\.\"N,\n\r\t"[random.random_range(0..9)]).collect::<Vec<_>>()
            };
            let rows: Vec<_> = (0..4).map(|_| [Some(value()), None, Some(value())]).collect();
            let mut data = Vec::new();
            for row in &rows {
                dialect.write_row(row.iter().map(|value| (value.as_deref(), false)), &mut data);
                data.push(b'\n');
            }

            let (mut splitter, mut read, mut start, mut arrived) = (Splitter::new(format), Vec::new(), 0, 0);
            while start < data.len() {
                arrived = data.len().min(arrived + random.random_range(1..4));
                while let Some(Split { row, used }) =
                    splitter.next(&data[start..arrived], arrived == data.len()).unwrap()
                {
                    read.extend(
                        row.map(|row| {
                            [0, 1, 2].map(|at| dialect.field(row, at, Forced::default()).map(Cow::into_owned))
                        }),
                    );
                    start += used;
                }
            }
            assert_eq!(read, rows, "{format:?} {:?}", String::from_utf8_lossy(&data));
        }
    }
}
