//! Delimited text: bytes are decoded, split into records, and cut down to the rows of data.

mod decode;
mod layout;
mod split;

use std::collections::VecDeque;

use shoal::{Error, Result};

use self::decode::Decoder;
pub use self::layout::Layout;
use self::split::Splitter;
use super::bad_file;
use super::input::Input;
use super::options::Options;
use super::record::{Record, Records};
use super::report::{Report, counted, excerpt};
use super::table::Target;

const TOTALS: [&str; 9] =
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "gesamtergebnis", "totale", "totaal"];

pub struct TextRecords<'a> {
    name: &'a str,
    layout: &'a Layout,
    options: &'a Options,
    report: &'a Report,
    splitter: Splitter<Decoder<'a>>,
    current: Record,
    /// The rows after the current one, as many as it takes to know the last.
    ahead: VecDeque<Record>,
    /// The first row's width and line. A delimiter too many is harmless only if every row has it.
    first: Option<(usize, u64)>,
    /// The fields that have no name.
    unnamed: Vec<usize>,
}

impl<'a> TextRecords<'a> {
    pub fn new(input: &'a Input, layout: &'a Layout, options: &'a Options, report: &'a Report) -> Result<Self> {
        let decoder = Decoder::new(input, options, report)?;
        let mut splitter = Splitter::new(decoder, layout.delimiter, layout.padded, options);
        splitter.skip_lines(layout.lines_before_data).map_err(|error| at_line(error, &input.name, splitter.line))?;
        let unnamed = (0..layout.targets.len()).filter(|at| layout.targets[*at] == Target::Empty).collect();
        let (current, ahead) = Default::default();
        let mut records =
            Self { name: &input.name, layout, options, report, splitter, current, ahead, first: None, unnamed };
        for _ in 0..options.skip_first {
            if !records.read(&mut Record::default())? {
                break;
            }
        }
        Ok(records)
    }

    /// Reads the next row that is neither blank nor the header again.
    fn read(&mut self, record: &mut Record) -> Result<bool> {
        while self.splitter.read(record).map_err(|error| at_line(error, self.name, record.line))? {
            let is_header = |names: &Vec<String>| names.len() > 1 && record.trimmed().eq(names);
            if self.layout.header.as_ref().is_some_and(is_header) {
                self.report.note(self.name, "skipped repeats of the header");
            } else if !record.is_blank() {
                return Ok(true);
            } else if record.width() >= self.layout.width() {
                self.report.note(self.name, "skipped rows in which every field is empty");
            }
        }
        Ok(false)
    }

    fn check_shape(&mut self) -> Result<()> {
        let (record, needed) = (&self.current, self.layout.width());
        let fields = || counted(record.width() as u64, "field");
        let (first_width, first_line) = *self.first.get_or_insert((record.width(), record.line));
        let is_filled = |at: &usize| *at < record.width() && !record.field(*at).0.trim().is_empty();
        let problem = if record.width() < needed || (self.layout.targets.len()..record.width()).any(|at| is_filled(&at))
        {
            format!("{} instead of {needed}", fields())
        } else if record.width() != first_width {
            format!("{}, but line {first_line} has {first_width}", fields())
        } else if let Some(at) = self.unnamed.iter().copied().find(is_filled) {
            let problem = format!("field {} holds {}, but has no name", at + 1, excerpt(record.field(at).0));
            return Err(bad_file(problem).with_hint("Give each field's column with --columns; - drops a field."));
        } else {
            return Ok(());
        };
        Err(bad_file(problem).with_hint(match record.width() < needed {
            true if self.ahead.is_empty() => "The file may be cut off. If this is a footer, pass --skip-last 1.",
            true => "A value with a line break has to be in quotes. A footer takes --skip-last.",
            false => {
                "A value that holds the delimiter has to be in quotes. If the delimiter is wrong, pass --delimiter."
            }
        }))
    }

    fn refuse_totals(&self) -> Result<()> {
        let label = self.current.trimmed().find(|text| !text.is_empty()).unwrap_or_default();
        if self.current.filled() > 1 && TOTALS.contains(&label.to_lowercase().trim_end_matches(':')) {
            return Err(bad_file(format!("the last row starts with {}, like a row of totals", excerpt(label)))
                .with_hint("Pass --skip-last 1 to leave it out, or --skip-last 0 to load it."));
        }
        Ok(())
    }
}

impl Records for TextRecords<'_> {
    fn next(&mut self) -> Result<Option<&Record>> {
        let footer = self.options.skip_last.unwrap_or(0);
        while self.ahead.len() <= footer.max(1) {
            let mut record = std::mem::take(&mut self.current);
            if !self.read(&mut record)? {
                break;
            }
            self.ahead.push_back(record);
        }
        let Some(record) = (self.ahead.len() > footer).then(|| self.ahead.pop_front()).flatten() else {
            return Ok(None);
        };
        self.current = record;
        if self.ahead.is_empty() && self.options.skip_last.is_none() {
            self.refuse_totals().map_err(|error| at_line(error, self.name, self.current.line))?;
        }
        self.check_shape().map_err(|error| at_line(error, self.name, self.current.line))?;
        Ok(Some(&self.current))
    }
}

fn at_line(error: Error, file: &str, line: u64) -> Error {
    error.context(format!("{file}, line {line}"))
}
