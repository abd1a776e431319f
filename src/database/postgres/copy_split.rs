//! Where the rows of `COPY` data end.

use super::copy_format::{Format, malformed, quoted_end};
use crate::error::Result;
use crate::types::binary::{COPY_HEADER, take_field};

const SIGNATURE_LENGTH: usize = 11;

/// Finds the rows in data that arrives in arbitrary pieces.
pub struct Splitter {
    format: Format,
    /// The first line's ending, which all must have.
    ending: Option<&'static [u8]>,
    seen_header: bool,
    ended: bool,
    /// The line on which the last row ended.
    pub line: u64,
}

/// The row at the start of some data, if it holds one, and how many bytes are used up.
pub struct Split<'a> {
    pub row: Option<&'a [u8]>,
    pub used: usize,
}

impl Splitter {
    pub fn new(format: Format) -> Self {
        Self { format, ending: None, seen_header: false, ended: false, line: 0 }
    }

    /// None in the header of the binary format.
    pub fn next_line(&self) -> Option<u64> {
        (self.format != Format::Binary || self.seen_header).then_some(self.line + 1)
    }

    /// None if more data is needed. `last` tells that no more comes.
    pub fn next<'a>(&mut self, data: &'a [u8], last: bool) -> Result<Option<Split<'a>>> {
        let ending = self.ending;
        let split = self.split(data, last)?;
        if let Some(Split { row: Some(row), .. }) = split {
            self.line += self.format.lines_in(row, ending);
        }
        Ok(split)
    }

    fn split<'a>(&mut self, data: &'a [u8], last: bool) -> Result<Option<Split<'a>>> {
        if self.format == Format::Binary {
            let split = self.binary(data)?;
            let is_cut_short = split.is_none() && last && (!data.is_empty() || !self.seen_header);
            return if is_cut_short { Err(malformed("unexpected EOF in COPY data")) } else { Ok(split) };
        }
        if data.is_empty() || self.ended {
            return Ok((!data.is_empty()).then_some(Split { row: None, used: data.len() }));
        }
        let found =
            if let Format::Csv { quote, escape } = self.format { csv_end(data, quote, escape) } else { text_end(data) };
        // What ends the row may go on in the next piece.
        let Some(end) =
            found.filter(|end| last || end + 4 <= data.len() || data[*end] == b'\n').or(last.then_some(data.len()))
        else {
            return Ok(None);
        };
        let (row, rest) = data.split_at(end);
        let after_marker = rest.strip_prefix(b"\\.");
        if after_marker.is_some_and(|rest| !matches!(rest, [] | [b'\n' | b'\r', ..])) {
            return Err(malformed("end-of-copy marker corrupt"));
        }
        self.ended = after_marker.is_some() || rest == b"\\" || (row == b"\\." && !rest.is_empty());
        if self.ended {
            let after = after_marker.unwrap_or(rest);
            if self.ending.is_some_and(|ending| !after.starts_with(ending)) && after.starts_with(b"\r") {
                return Err(malformed("end-of-copy marker does not match previous newline style"));
            }
            return Ok(Some(Split {
                row: Some(row).filter(|row| !row.is_empty() && *row != b"\\."),
                used: data.len(),
            }));
        }
        Ok(Some(Split { row: Some(row), used: end + self.line_ending(rest)? }))
    }

    fn line_ending(&mut self, rest: &[u8]) -> Result<usize> {
        let endings: [&[u8]; 3] = [b"\r\n", b"\n", b"\r"];
        let Some(found) = endings.into_iter().find(|ending| rest.starts_with(ending)) else { return Ok(0) };
        if *self.ending.get_or_insert(found) == found {
            return Ok(found.len());
        }
        let kind = if self.format == Format::Text { "literal" } else { "unquoted" };
        Err(malformed(&format!("{kind} {} found in data", if found == b"\n" { "newline" } else { "carriage return" })))
    }

    fn binary<'a>(&mut self, data: &'a [u8]) -> Result<Option<Split<'a>>> {
        if !self.seen_header {
            let Some((header, rest)) = data.split_at_checked(COPY_HEADER.len()) else { return Ok(None) };
            if header[..SIGNATURE_LENGTH + 2] != COPY_HEADER[..SIGNATURE_LENGTH + 2] {
                return Err(malformed("COPY file signature not recognized"));
            }
            let extension = header.last_chunk().map_or(0, |length| u32::from_be_bytes(*length) as usize);
            self.seen_header = rest.len() >= extension;
            return Ok(self.seen_header.then_some(Split { row: None, used: header.len() + extension }));
        }
        if self.ended && !data.is_empty() {
            return Err(malformed("received copy data after EOF marker"));
        }
        let Some((count, mut rest)) = data.split_first_chunk() else { return Ok(None) };
        let count = i16::from_be_bytes(*count);
        self.ended = count == -1;
        let used = (0..count).try_for_each(|_| take_field(&mut rest).map(drop)).map(|()| data.len() - rest.len());
        Ok(used.map(|used| Split { row: (!self.ended).then(|| &data[..used]), used }))
    }
}

/// The position of the first line ending or end marker, or of a backslash that the data ends with.
fn text_end(data: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(b'\n', b'\r', b'\\', &data[at..])?;
        match data[at..] {
            [b'\\', escaped, ..] if escaped != b'.' => at += 2,
            _ => return Some(at),
        }
    }
}

fn csv_end(data: &[u8], quote: u8, escape: u8) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(b'\n', b'\r', quote, &data[at..])?;
        if data[at] != quote {
            return Some(at);
        }
        at = quoted_end(data, at + 1, quote, escape, |_| {})?;
    }
}
