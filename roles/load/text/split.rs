//! Splits text into records.
//!
//! The `csv` crate would not do: it does not tell `""` from an empty field, and an open quote silently swallows the
//! rest of the file.

use memchr::{memchr, memchr2};
use shoal::{Error, Result};

use crate::load::bad_file;
use crate::load::options::Options;
use crate::load::record::{Form, Record};

/// Bounds the memory that an open quote can take.
const LONGEST_RECORD: usize = 128 << 20;

pub struct Splitter<P> {
    pieces: P,
    delimiter: u8,
    quote: Option<u8>,
    escapes: bool,
    /// Spaces after a delimiter belong to no field.
    padded: bool,
    buffer: String,
    /// The unread part of the current line is `at..end`. Its line break follows, up to `next`.
    at: usize,
    end: usize,
    next: usize,
    /// The current line's number.
    pub line: u64,
    /// Whether a space came after each delimiter of the last record.
    pub was_padded: bool,
}

impl<P: Iterator<Item = Result<String>>> Splitter<P> {
    pub fn new(pieces: P, delimiter: u8, padded: bool, options: &Options) -> Self {
        let (quote, escapes, buffer) = (options.quote.byte(), options.escapes, String::new());
        Self { pieces, delimiter, quote, escapes, padded, buffer, at: 0, end: 0, next: 0, line: 0, was_padded: false }
    }

    pub fn skip_lines(&mut self, count: u64) -> Result<()> {
        while self.line < count && self.next_line()? {}
        Ok(())
    }

    /// False at the end of the text. After an error, `record.line` is the line to blame.
    pub fn read(&mut self, record: &mut Record) -> Result<bool> {
        record.clear();
        record.line = self.line + 1;
        self.was_padded = true;
        if !self.next_line()? {
            return Ok(false);
        }
        loop {
            let start = record.text.len();
            let form = match self.quote.filter(|quote| self.rest().first() == Some(quote)) {
                Some(quote) => self.read_quoted(quote, record)?,
                None => self.read_bare(record)?,
            };
            record.end_field(start, form);
            if self.at == self.end {
                return Ok(true);
            }
            self.at += 1;
            self.was_padded &= matches!(self.rest(), [] | [b' ', ..]);
            if self.padded {
                self.skip_spaces();
            }
        }
    }

    fn rest(&self) -> &[u8] {
        &self.buffer.as_bytes()[self.at..self.end]
    }

    fn skip_spaces(&mut self) {
        self.at += self.rest().iter().take_while(|byte| **byte == b' ' && self.delimiter != b' ').count();
    }

    /// Moves to the next line, which LF, CRLF or CR ends.
    fn next_line(&mut self) -> Result<bool> {
        self.line += 1;
        self.at = self.next;
        let mut searched = self.at;
        loop {
            let bytes = self.buffer.as_bytes();
            self.end = memchr2(b'\n', b'\r', &bytes[searched..]).map_or(bytes.len(), |found| searched + found);
            let line_break = match bytes[self.end..] {
                [b'\r', b'\n', ..] => 2,
                // The LF may be in the next piece.
                [] | [b'\r'] => 0,
                _ => 1,
            };
            if line_break > 0 {
                self.next = self.end + line_break;
                return Ok(true);
            }
            if self.end - self.at > LONGEST_RECORD {
                return Err(bad_file(format!("a line is longer than {} MiB", LONGEST_RECORD >> 20)));
            }
            let Some(piece) = self.pieces.next().transpose()? else {
                self.next = self.buffer.len();
                return Ok(self.at < self.next);
            };
            self.buffer.drain(..self.at);
            self.buffer.push_str(&piece);
            searched = self.end - self.at;
            (self.at, self.end, self.next) = (0, 0, 0);
        }
    }

    /// Takes the text up to `stop`, an escape or the line's end, and tells which byte is next.
    fn take_until(&mut self, stop: u8, record: &mut Record) -> Option<u8> {
        let rest = self.rest();
        let found = if self.escapes { memchr2(stop, b'\\', rest) } else { memchr(stop, rest) };
        let (length, byte) = (found.unwrap_or(rest.len()), found.map(|at| rest[at]));
        record.text.push_str(&self.buffer[self.at..self.at + length]);
        self.at += length;
        byte
    }

    fn read_bare(&mut self, record: &mut Record) -> Result<Form> {
        if self.escapes && self.rest().starts_with(b"\\N") && self.rest().get(2).is_none_or(|it| *it == self.delimiter)
        {
            self.at += 2;
            return Ok(Form::Null);
        }
        let is_empty_line = self.rest().is_empty() && record.fields.is_empty();
        while self.take_until(self.delimiter, record) == Some(b'\\') {
            self.read_escape(record)?;
        }
        // A dump has its own spelling of NULL, so an empty field in it is empty text.
        Ok(if self.escapes && !is_empty_line { Form::Quoted } else { Form::Bare })
    }

    fn read_quoted(&mut self, quote: u8, record: &mut Record) -> Result<Form> {
        self.at += 1;
        loop {
            match self.take_until(quote, record) {
                None => self.continue_below(record)?,
                Some(b'\\') => self.read_escape(record)?,
                Some(_) if self.rest().get(1) == Some(&quote) => {
                    record.text.push(quote.into());
                    self.at += 2;
                }
                Some(_) => break,
            }
        }
        self.at += 1;
        self.skip_spaces();
        if self.rest().first().is_some_and(|byte| *byte != self.delimiter) {
            let elsewhere = if self.line == record.line { String::new() } else { format!(" on line {}", self.line) };
            return Err(bad_quote(format!("field {} goes on after its closing quote{elsewhere}", record.width() + 1)));
        }
        Ok(Form::Quoted)
    }

    fn read_escape(&mut self, record: &mut Record) -> Result<()> {
        self.at += 1;
        let Some(escaped) = self.buffer[self.at..self.end].chars().next() else { return self.continue_below(record) };
        self.at += escaped.len_utf8();
        record.text.push(match escaped {
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'b' => '\x08',
            'v' => '\x0b',
            'f' => '\x0c',
            'Z' => '\x1a',
            '0' => '\0',
            other if other.is_ascii_alphanumeric() => {
                return Err(bad_file(format!("field {} has the unknown escape \\{other}", record.width() + 1)));
            }
            other => other,
        });
        Ok(())
    }

    /// The line break is part of the field.
    fn continue_below(&mut self, record: &mut Record) -> Result<()> {
        record.text.push_str(&self.buffer[self.end..self.next]);
        if record.text.len() > LONGEST_RECORD || !self.next_line().inspect_err(|_| record.line = self.line)? {
            return Err(bad_quote(format!("field {} is never closed", record.width() + 1)));
        }
        Ok(())
    }
}

fn bad_quote(problem: String) -> Error {
    bad_file(problem).with_hint(
        "A quote inside quotes has to be doubled. If the file writes \\\" for it, pass --escapes; \
         if its quotes are plain text, --quote none.",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records(pieces: impl Iterator<Item = String>) -> Vec<(u64, Vec<String>)> {
        let (mut splitter, mut record) =
            (Splitter::new(pieces.map(Ok), b',', false, &Options::default()), Record::default());
        let fields = |record: &Record| (0..record.width()).map(|at| record.field(at).0.to_owned()).collect();
        std::iter::from_fn(|| splitter.read(&mut record).unwrap().then(|| (record.line, fields(&record)))).collect()
    }

    #[test]
    fn pieces_may_end_anywhere() {
        let text = "a,\"b\r\n\"\"é\"\r\n,5\" disk\rx,\"\"\n\nlast,\r";
        let whole = records([text.to_owned()].into_iter());
        let wanted: [(u64, &[&str]); 5] =
            [(1, &["a", "b\r\n\"é"]), (3, &["", "5\" disk"]), (4, &["x", ""]), (5, &[""]), (6, &["last", ""])];
        assert_eq!(whole, wanted.map(|(line, fields)| (line, fields.iter().map(|it| it.to_string()).collect())));
        assert_eq!(records(text.chars().map(String::from)), whole);
    }
}
