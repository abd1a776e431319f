//! A row as a file holds it, before its fields have a meaning.

use std::ops::Range;

use shoal::Result;

/// What the file tells about a field besides its text.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// Unquoted text, which may spell NULL.
    Bare,
    Quoted,
    /// Parquet's text: it spells NULL only if `--null` says so.
    Stored,
    /// A typed value that we printed ourselves.
    Printed,
    Null,
}

#[derive(Clone, Default)]
pub struct Record {
    pub text: String,
    pub fields: Vec<(Range<usize>, Form)>,
    /// The line on which it starts, or in Parquet its row.
    pub line: u64,
}

impl Record {
    pub fn clear(&mut self) {
        self.text.clear();
        self.fields.clear();
    }

    /// Makes a field of the text from `start` on.
    pub fn end_field(&mut self, start: usize, form: Form) {
        self.fields.push((start..self.text.len(), form));
    }

    pub fn width(&self) -> usize {
        self.fields.len()
    }

    pub fn field(&self, at: usize) -> (&str, Form) {
        let (range, form) = &self.fields[at];
        (&self.text[range.clone()], *form)
    }

    pub fn trimmed(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator {
        (0..self.width()).map(|at| self.field(at).0.trim())
    }

    pub fn filled(&self) -> usize {
        self.trimmed().filter(|text| !text.is_empty()).count()
    }

    /// DOS programs end a file with Ctrl-Z.
    pub fn is_blank(&self) -> bool {
        self.fields.iter().all(|(_, form)| *form == Form::Bare)
            && self.trimmed().all(|it| it.is_empty() || it == "\x1a")
    }
}

/// The data rows of one file. Each has all the fields that its source maps to columns.
pub trait Records {
    fn next(&mut self) -> Result<Option<&Record>>;
}
