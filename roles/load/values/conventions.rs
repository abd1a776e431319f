//! Settles what 1.234 and 01/02/2024 mean, from the values that can be read in only one way.
//!
//! A flag decides first, then the value's own column, then the file's other columns if they agree. The file is read
//! ahead only when a value is in doubt, and only until its column is settled.

use itertools::Itertools;
use shoal::Result;

use super::date::Moment;
use super::number::Number;
use super::value_of;
use crate::load::bad_file;
use crate::load::options::{DateOrder, DecimalMark};
use crate::load::record::Form;
use crate::load::report::{Report, excerpt};
use crate::load::source::Source;
use crate::load::table::Kind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Convention {
    Decimal(DecimalMark),
    Dates(DateOrder),
}

/// What a value tells about its file's convention.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shows {
    /// It means the same under each.
    Nothing,
    Only(Convention),
    /// Its meaning depends on it.
    Doubt,
}

/// The first value of a column that showed its convention.
struct Witness {
    convention: Convention,
    text: String,
    line: u64,
}

pub struct Conventions<'a> {
    source: &'a Source<'a>,
    witnesses: Vec<Option<Witness>>,
    has_read_all: bool,
}

impl Convention {
    fn description(self) -> &'static str {
        match self {
            Self::Decimal(DecimalMark::Point) => "a decimal point",
            Self::Decimal(DecimalMark::Comma) => "a decimal comma",
            Self::Dates(DateOrder::Dmy) => "the day first",
            Self::Dates(DateOrder::Mdy) => "the month first",
            Self::Dates(DateOrder::Ymd) => "the year first",
        }
    }
}

impl<'a> Conventions<'a> {
    pub fn new(source: &'a Source<'a>) -> Self {
        Self { source, witnesses: source.fields.iter().map(|_| None).collect(), has_read_all: false }
    }

    /// Whether the column is known to have decimal points.
    pub fn has_points(&self, at: usize) -> bool {
        let shown = self.witnesses[at].as_ref().map(|witness| witness.convention);
        self.source.options.decimal.map(Convention::Decimal).or(shown) == Some(Convention::Decimal(DecimalMark::Point))
    }

    pub fn decimal_mark(&mut self, at: usize, shows: Shows, text: &str, line: u64) -> Result<DecimalMark> {
        let flag = self.source.options.decimal.map(Convention::Decimal);
        if let Some(Convention::Decimal(mark)) = self.settle(at, shows, flag, text, line)? {
            return Ok(mark);
        }
        // Programs that write decimal commas delimit with something else. But 1,234 as a fraction, and 1.000
        // as an integer, are odd enough to ask.
        let is_plain_csv = || {
            self.source.is_split_by_commas()
                && text.contains(if self.source.fields[at].1.kind == Kind::Integer { ',' } else { '.' })
                && self.shown_elsewhere(at).all(|shown| shown == Convention::Decimal(DecimalMark::Point))
        };
        if shows == Shows::Nothing || is_plain_csv() {
            return Ok(DecimalMark::Point);
        }
        let meaning = |mark| Number::read(text).map(|number| number.under(mark)).unwrap_or_default();
        let (point, comma) = (meaning(DecimalMark::Point), meaning(DecimalMark::Comma));
        Err(bad_file(format!("{} could be {point} or {comma}, and the file does not settle it", excerpt(text)))
            .with_hint(format!("Pass --decimal point for {point}, or --decimal comma for {comma}.")))
    }

    pub fn date_order(&mut self, at: usize, shows: Shows, text: &str, line: u64) -> Result<DateOrder> {
        let flag = self.source.options.date_order.filter(|order| *order != DateOrder::Ymd).map(Convention::Dates);
        match self.settle(at, shows, flag, text, line)? {
            Some(Convention::Dates(order)) => Ok(order),
            _ if shows == Shows::Nothing => Ok(DateOrder::Dmy),
            _ => Err(bad_file(format!(
                "{} could have the day or the month first, and the file does not settle it",
                excerpt(text)
            ))
            .with_hint("Pass --date-order dmy or --date-order mdy.")),
        }
    }

    fn settle(
        &mut self,
        at: usize,
        shows: Shows,
        flag: Option<Convention>,
        text: &str,
        line: u64,
    ) -> Result<Option<Convention>> {
        match (shows, flag) {
            (Shows::Nothing, _) => Ok(None),
            (Shows::Only(shown), Some(flag)) if shown != flag => {
                let name = if matches!(flag, Convention::Decimal(_)) { "--decimal" } else { "--date-order" };
                Err(bad_file(format!("{} does not have {}, as {name} says", excerpt(text), flag.description())))
            }
            (_, Some(flag)) => Ok(Some(flag)),
            (Shows::Only(shown), None) => match self.witness(at, shown, text, line) {
                witness if witness.convention == shown => Ok(Some(shown)),
                Witness { convention, text: earlier, line } => {
                    let (other, earlier, line) = (convention.description(), excerpt(earlier), *line);
                    let (this, place) = (shown.description(), self.source.line_name(line));
                    Err(bad_file(format!("{} has {this}, but {earlier} on {place} has {other}", excerpt(text))))
                }
            },
            (Shows::Doubt, None) => {
                if self.witnesses[at].is_none() && !self.has_read_all {
                    self.read_ahead(at);
                }
                let own = self.witnesses[at].as_ref().map(|witness| witness.convention);
                Ok(own.or_else(|| self.shown_elsewhere(at).all_equal_value().ok()))
            }
        }
    }

    fn witness(&mut self, at: usize, convention: Convention, text: &str, line: u64) -> &Witness {
        self.witnesses[at].get_or_insert_with(|| Witness { convention, text: text.into(), line })
    }

    fn shown_elsewhere(&self, at: usize) -> impl Iterator<Item = Convention> {
        let is_number = matches!(self.source.fields[at].1.kind, Kind::Integer | Kind::Fraction);
        let shown = self.witnesses.iter().flatten().map(|witness| witness.convention);
        shown.filter(move |shown| matches!(shown, Convention::Decimal(_)) == is_number)
    }

    /// A row that cannot be read ends the search. The load will fail on it anyway.
    fn read_ahead(&mut self, wanted: usize) {
        let (source, report) = (self.source, Report::silent());
        let Ok(mut records) = source.records(&report) else { return };
        while let Ok(Some(record)) = records.next() {
            for (at, (field, column)) in source.fields.iter().enumerate() {
                let (text, form) = record.field(*field);
                if self.witnesses[at].is_some() || form == Form::Printed {
                    continue;
                }
                let Some(text) = value_of(text, form, column.kind, source.options) else { continue };
                let shows = match column.kind {
                    Kind::Integer | Kind::Fraction => Number::read(text).map(|number| number.shows),
                    Kind::Date | Kind::Timestamp | Kind::TimestampTz => {
                        Moment::read(text, source.options).ok().flatten().map(|moment| moment.shows())
                    }
                    _ => None,
                };
                if let Some(Shows::Only(shown)) = shows {
                    self.witness(at, shown, text, record.line);
                }
            }
            if self.witnesses[wanted].is_some() {
                return;
            }
        }
        self.has_read_all = true;
    }
}
