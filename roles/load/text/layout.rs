//! Works out from the top of a file how it is delimited, where its data starts, and which field is which column.
//!
//! The table is the key: the right delimiter is the one under which a row names its columns, or fits them.

use itertools::Itertools;
use shoal::{Error, Result};

use super::at_line;
use super::decode::Decoder;
use super::split::Splitter;
use crate::load::bad_file;
use crate::load::input::Input;
use crate::load::options::Options;
use crate::load::record::Record;
use crate::load::report::{Report, counted, excerpt};
use crate::load::table::{Table, Target};
use crate::load::values::fits;

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_ROWS: usize = 100;
const NO_HEADER_HINT: &str = "Pass --header if this row is a header, --skip for lines above the table, \
     --columns to name the fields, or --delimiter.";

pub struct Layout {
    pub delimiter: u8,
    pub padded: bool,
    pub lines_before_data: u64,
    pub header: Option<Vec<String>>,
    pub targets: Vec<Target>,
}

/// The first rows that are not blank, as one delimiter splits them.
struct Sample {
    delimiter: u8,
    rows: Vec<SampleRow>,
    /// Why the rows end early, if they do.
    failure: Option<Error>,
}

struct SampleRow {
    record: Record,
    last_line: u64,
    padded: bool,
    /// Why it could not be split. A title may be so.
    flaw: Option<Error>,
}

struct Detector<'a> {
    input: &'a Input,
    table: &'a Table,
    options: &'a Options,
    report: &'a Report,
    by_position: Vec<Target>,
}

impl Layout {
    pub fn detect(input: &Input, table: &Table, options: &Options, report: &Report) -> Result<Self> {
        let detector = Detector { input, table, options, report, by_position: table.targets_by_position(options)? };
        let samples = detector.samples()?;
        if samples.iter().all(|sample| sample.rows.is_empty()) {
            let empty = || bad_file(format!("{}: the file is empty", input.name));
            return Err(samples.into_iter().find_map(|sample| sample.failure).unwrap_or_else(empty));
        }
        match detector.find_header(&samples) {
            Some((sample, at)) => detector.with_header(sample, at),
            None => detector.without_names(&samples),
        }
    }

    /// The fields that each row must have.
    pub fn width(&self) -> usize {
        needed_width(&self.targets)
    }
}

fn needed_width(targets: &[Target]) -> usize {
    targets.iter().rposition(|target| *target != Target::Empty).map_or(0, |last| last + 1)
}

impl Detector<'_> {
    fn samples(&self) -> Result<Vec<Sample>> {
        let (mut skip, mut delimiter) = (self.options.skip, self.options.delimiter);
        // Excel's way to declare the delimiter.
        if let Some(first) = self.sample(0, skip, 1)?.rows.first()
            && let [s, e, p, b'=', declared, rest @ ..] = first.record.text.as_bytes()
            && [*s, *e, *p].eq_ignore_ascii_case(b"sep")
            && rest.iter().all(|byte| byte == declared || *byte == b' ')
        {
            (skip, delimiter) = (first.last_line, delimiter.or(Some(*declared)));
        }
        let candidates = delimiter.map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter]);
        candidates.into_iter().map(|delimiter| self.sample(delimiter, skip, SAMPLE_ROWS)).collect()
    }

    fn sample(&self, delimiter: u8, skip: u64, limit: usize) -> Result<Sample> {
        let (silent, unreadable) = (Report::silent(), std::cell::Cell::new(false));
        let pieces = Decoder::new(self.input, self.options, &silent)?.inspect(|piece| unreadable.set(piece.is_err()));
        let mut splitter = Splitter::new(pieces, delimiter, true, self.options);
        splitter.skip_lines(skip).map_err(|error| at_line(error, &self.input.name, splitter.line))?;
        let mut rows = Vec::new();
        while rows.len() < limit {
            let mut record = Record::default();
            let flaw = match splitter.read(&mut record).map_err(|error| at_line(error, &self.input.name, record.line)) {
                Ok(false) => break,
                Ok(true) if record.is_blank() => continue,
                Err(error) if unreadable.get() => return Ok(Sample { delimiter, rows, failure: Some(error) }),
                outcome => outcome.err(),
            };
            let padded = splitter.was_padded && record.filled() > 1;
            rows.push(SampleRow { record, last_line: splitter.line, padded, flaw });
        }
        Ok(Sample { delimiter, rows, failure: None })
    }

    /// The first of the rows that name the most columns.
    fn find_header<'s>(&self, samples: &'s [Sample]) -> Option<(&'s Sample, usize)> {
        if self.options.header || self.options.no_header {
            return None;
        }
        let rows = samples.iter().flat_map(|sample| (0..sample.rows.len()).map(move |at| (sample, at)));
        let scored = rows.filter_map(|(sample, at)| {
            let SampleRow { record, flaw, .. } = &sample.rows[at];
            let named = record.trimmed().filter_map(|name| self.table.column_named(name)).unique().count();
            // A value may happen to be a column's name.
            let is_data = || named < record.filled() && self.fit(record, &self.by_position).is_ok_and(|proven| proven);
            (named > 0 && flaw.is_none() && !is_data()).then_some((named, sample, at))
        });
        scored.min_by_key(|(named, _, at)| (std::cmp::Reverse(*named), *at)).map(|(_, sample, at)| (sample, at))
    }

    fn with_header(&self, sample: &Sample, at: usize) -> Result<Layout> {
        let SampleRow { record: header, last_line, padded, .. } = &sample.rows[at];
        let names = header.trimmed().collect_vec();
        let note = |text: &str| self.report.note(&self.input.name, text);
        let targets = match self.options.columns {
            Some(_) => self.renamed(header),
            None => self.table.targets_by_name(&names, self.options, note),
        };
        let is_doubtful =
            header.trimmed().filter_map(|name| self.table.column_named(name)).count() * 2 <= header.filled();
        let targets = targets.map_err(|error| match is_doubtful && self.options.columns.is_none() {
            true => {
                let hint = format!("{} If the file has no header, pass --no-header.", error.field(b'H').unwrap_or(""));
                self.at(error.with_hint(hint), header)
            }
            false => self.at(error, header),
        })?;
        let could_be_data = |row: &&SampleRow| {
            row.flaw.is_none() && row.record.filled() * 2 > header.filled() && self.fit(&row.record, &targets).is_ok()
        };
        if let Some(row) = sample.rows[..at].iter().find(could_be_data) {
            let problem = bad_file(format!("this row could be data, but line {} looks like the header", header.line));
            let hint = format!("Pass --skip {} to start at that header, or --no-header.", header.line - 1);
            return Err(self.at(problem.with_hint(hint), &row.record));
        }
        if at > 0 {
            let (lines, title) = (counted(header.line - 1, "line"), excerpt(&sample.rows[0].record.text));
            note(&format!("skipped {lines} above the header, from {title} on"));
        }
        let header = Some(names.into_iter().map(String::from).collect());
        Ok(Layout { delimiter: sample.delimiter, padded: *padded, lines_before_data: *last_line, header, targets })
    }

    /// `--columns` in place of a header that must not contradict it.
    fn renamed(&self, header: &Record) -> Result<Vec<Target>> {
        self.check_width(header, &self.by_position)
            .map_err(|error| error.with_hint("--columns needs a name for every field; - drops one."))?;
        for (at, (name, target)) in header.trimmed().zip(&self.by_position).enumerate() {
            let named = self.table.column_named(name).map(Target::Column);
            if named.is_some_and(|named| named != *target && self.by_position.contains(&named))
                && *target != Target::Dropped
            {
                return Err(bad_file(format!("field {} is named {}, unlike in --columns", at + 1, excerpt(name)))
                    .with_hint("--columns goes by position. Pass --header as well to overrule the file's names."));
            }
        }
        Ok(self.by_position.clone())
    }

    /// The fields go by position, and the first row is data unless `--header` is given.
    fn without_names(&self, samples: &[Sample]) -> Result<Layout> {
        let options = self.options;
        let sample = self.delimited_to_width(samples)?;
        let SampleRow { record: first, last_line, .. } = &sample.rows[0];
        if !options.header && !options.no_header {
            let unnamed = format!("no header names the columns of {}", self.table.sql_name);
            let proven = self.fit(first, &self.by_position).map_err(|error| {
                let hint = "Pass --header if this row is a header, --no-header if it is data, or --skip.";
                self.at(error.context(unnamed.clone() + ", and this row is no data either").with_hint(hint), first)
            })?;
            if !proven {
                let problem = bad_file(unnamed + ", and this row could be a header or data");
                return Err(self.at(problem.with_hint("Pass --header or --no-header."), first));
            }
            let order = if options.columns.is_some() { "--columns" } else { "the table" };
            self.report.note(&self.input.name, &format!("no header, so the fields go in the order of {order}"));
        }
        Ok(Layout {
            delimiter: sample.delimiter,
            padded: if options.header { sample.rows[0].padded } else { sample.rows.iter().all(|row| row.padded) },
            lines_before_data: if options.header { *last_line } else { first.line - 1 },
            header: options.header.then(|| first.trimmed().map(String::from).collect()),
            targets: self.by_position.clone(),
        })
    }

    /// The sample whose first row has a field for each column.
    fn delimited_to_width<'s>(&self, samples: &'s [Sample]) -> Result<&'s Sample> {
        let samples = samples.iter().filter(|sample| !sample.rows.is_empty()).collect_vec();
        let has_width =
            |row: &SampleRow| row.flaw.is_none() && self.check_width(&row.record, &self.by_position).is_ok();
        // One column has no delimiter to find. Commas are assumed, so that a file of more columns is refused.
        let tried = if self.by_position.len() == 1 { &samples[..1] } else { &samples[..] };
        let candidates = tried.iter().copied().filter(|sample| has_width(&sample.rows[0]));
        let is_sound = |row: &&SampleRow| has_width(row) && self.fit(&row.record, &self.by_position).is_ok();
        match candidates.max_set_by_key(|sample| sample.rows.iter().filter(is_sound).count())[..] {
            [only] => Ok(only),
            [one, other, ..] => {
                let [one_name, other_name] = [one, other].map(|it| excerpt(&char::from(it.delimiter).to_string()));
                let problem = bad_file(format!("the delimiter could be {one_name} or {other_name}"));
                Err(self.at(problem.with_hint("Pass --delimiter."), &one.rows[0].record))
            }
            [] => {
                let widest =
                    samples.iter().rev().max_by_key(|sample| sample.rows[0].record.width()).unwrap_or(&samples[0]);
                let SampleRow { record, flaw, .. } = &widest.rows[0];
                let width = self.table.other_width(record.width(), self.options, self.by_position.len());
                let problem = width.context("no header names the columns, and this row is no data either");
                let problem = self.at(problem.with_hint(NO_HEADER_HINT), record);
                Err(flaw.clone().or(widest.failure.clone()).unwrap_or(problem))
            }
        }
    }

    /// Empty fields may follow the last one.
    fn check_width(&self, record: &Record, targets: &[Target]) -> Result<()> {
        let needed = needed_width(targets);
        match record.width() >= needed && record.trimmed().skip(needed).all(str::is_empty) {
            true => Ok(()),
            false => Err(self.table.other_width(record.width(), self.options, needed)),
        }
    }

    /// Fails if the row cannot be data. True if a value proves it so: a number, say, where a header would have a name.
    fn fit(&self, record: &Record, targets: &[Target]) -> Result<bool> {
        self.check_width(record, targets)?;
        let mut proven = false;
        for (text, target) in record.trimmed().zip(targets) {
            let Target::Column(at) = target else { continue };
            let column = &self.table.columns[*at];
            match fits(text, column.kind, self.options) {
                Some(false) => return Err(bad_file(format!("{} does not suit column {}", excerpt(text), column.name))),
                Some(true) => proven = true,
                None => {}
            }
        }
        Ok(proven)
    }

    fn at(&self, error: Error, record: &Record) -> Error {
        at_line(error, &self.input.name, record.line)
    }
}
