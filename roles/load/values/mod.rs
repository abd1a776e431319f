//! Respells fields as `COPY` text, one line for each row.

mod clock;
mod conventions;
mod date;
mod number;

use std::slice;

use shoal::Result;

use self::conventions::Conventions;
use self::date::Moment;
use self::number::Number;
use super::bad_file;
use super::options::{DecimalMark, Options};
use super::record::{Form, Record, Records};
use super::report::{Report, excerpt};
use super::source::Source;
use super::table::Kind;

/// What database exports write for NULL. In a text column, they may just as well be text.
const USUAL_NULLS: [&str; 2] = ["\\N", "NULL"];
const TRUE: [&str; 12] = ["true", "t", "1", "yes", "y", "on", "wahr", "ja", "vrai", "oui", "verdadero", "sí"];
const FALSE: [&str; 11] = ["false", "f", "0", "no", "n", "off", "falsch", "nein", "faux", "non", "falso"];

/// The rows of several files in turn.
pub struct CopyLines<'a> {
    sources: slice::Iter<'a, &'a Source<'a>>,
    report: &'a Report,
    current: Option<(Box<dyn Records + 'a>, Converter<'a>)>,
}

impl<'a> CopyLines<'a> {
    pub fn new(sources: &'a [&'a Source<'a>], report: &'a Report) -> Self {
        Self { sources: sources.iter(), report, current: None }
    }

    /// Appends a row, if one is left, and tells its file and line.
    pub fn append_next(&mut self, out: &mut String) -> Result<Option<(&'a Source<'a>, u64)>> {
        loop {
            if let Some((records, converter)) = &mut self.current
                && let Some(record) = records.next()?
            {
                converter.append_row(record, out)?;
                return Ok(Some((converter.source, record.line)));
            }
            self.current = None;
            let Some(source) = self.sources.next() else { return Ok(None) };
            self.report.show(&source.input.name);
            self.current = Some((source.records(self.report)?, Converter::new(source, self.report)));
        }
    }
}

struct Converter<'a> {
    source: &'a Source<'a>,
    report: &'a Report,
    conventions: Conventions<'a>,
    /// For each column, whether it has had its note.
    noted: Vec<bool>,
    /// For each column, the first currency sign in it.
    currencies: Vec<Option<char>>,
    is_first_row: bool,
}

impl<'a> Converter<'a> {
    fn new(source: &'a Source<'a>, report: &'a Report) -> Self {
        let (noted, currencies) = (vec![false; source.fields.len()], vec![None; source.fields.len()]);
        Self { source, report, conventions: Conventions::new(source), noted, currencies, is_first_row: true }
    }

    fn append_row(&mut self, record: &Record, out: &mut String) -> Result<()> {
        for (at, (field, column)) in self.source.fields.iter().enumerate() {
            if at > 0 {
                out.push('\t');
            }
            let (text, form) = record.field(*field);
            match value_of(text, form, column.kind, self.source.options) {
                Some(text) => self
                    .append_value(at, text, form, record.line, out)
                    .map_err(|error| error.context(self.source.place(record.line, Some(&column.name))))?,
                None => out.push_str("\\N"),
            }
        }
        out.push('\n');
        self.is_first_row = false;
        Ok(())
    }

    fn append_value(&mut self, at: usize, text: &str, form: Form, line: u64, out: &mut String) -> Result<()> {
        let (options, kind) = (self.source.options, self.source.fields[at].1.kind);
        let is_first_row = self.is_first_row && form != Form::Printed;
        let not_a = |what: &str| {
            let units = if is_first_row { " If this row holds units, pass --skip-first 1." } else { "" };
            let word = excerpt(text).trim_matches('"').replace('\'', "'\\''");
            bad_file(format!("{} is not {what}", excerpt(text)))
                .with_hint(format!("If it stands for a missing value, pass --null '{word}'.{units}"))
        };
        match kind {
            Kind::Integer | Kind::Fraction if number::is_plain_integer(text) => out.push_str(text),
            Kind::Fraction if self.conventions.has_points(at) && number::is_plain_fraction(text) => out.push_str(text),
            Kind::Fraction if form == Form::Printed || number::is_special(text) => append_escaped(text, out)?,
            Kind::Integer | Kind::Fraction => {
                let number = Number::read(text).ok_or_else(|| not_a("a number"))?;
                if let Some(sign) = number.currency
                    && let first = *self.currencies[at].get_or_insert(sign)
                    && first != sign
                {
                    return Err(bad_file(format!("{} is in {sign}, but earlier values are in {first}", excerpt(text))));
                }
                let mark = match form {
                    Form::Printed => DecimalMark::Point,
                    _ => self.conventions.decimal_mark(at, number.shows, text, line)?,
                };
                match kind {
                    Kind::Integer => number.append_integer(mark, form == Form::Printed, out)?,
                    _ => number.append_fraction(mark, out),
                }
            }
            Kind::Boolean => out.push(if boolean(text).ok_or_else(|| not_a("true or false"))? { 't' } else { 'f' }),
            Kind::Date | Kind::Timestamp | Kind::TimestampTz
                if date::is_plain(text, kind) || date::is_special(text) =>
            {
                out.push_str(text)
            }
            Kind::Date | Kind::Timestamp | Kind::TimestampTz => {
                let moment = Moment::read(text, options)?.ok_or_else(|| not_a("a date in a known spelling"))?;
                let order = self.conventions.date_order(at, moment.shows(), text, line)?;
                moment.append(order, kind, options, out)?;
                if kind == Kind::TimestampTz && !moment.has_zone() && options.time_zone.is_none() {
                    let zone = &self.source.table.time_zone;
                    self.note(at, || format!("has times without a zone, read as {zone}; --time-zone names another"));
                }
            }
            Kind::Text if form == Form::Bare && options.null.is_empty() && USUAL_NULLS.contains(&text) => {
                return Err(bad_file(format!("{text} could be text or a missing value"))
                    .with_hint(format!("Pass --null '{text}' if it is a missing value, or --null '' if it is text.")));
            }
            _ => {
                if kind == Kind::Text && form == Form::Bare && (text.starts_with(' ') || text.ends_with(' ')) {
                    self.note(at, || "has spaces around its text, which are kept; --trim removes them".into());
                }
                append_escaped(text, out)?;
            }
        }
        Ok(())
    }

    fn note(&mut self, at: usize, text: impl FnOnce() -> String) {
        if !std::mem::replace(&mut self.noted[at], true) {
            self.report.note(&self.source.input.name, &format!("column {} {}", self.source.fields[at].1.name, text()));
        }
    }
}

/// The part of a field that counts, or None for NULL.
fn value_of<'t>(text: &'t str, form: Form, kind: Kind, options: &Options) -> Option<&'t str> {
    let is_listed = |text: &str| options.null.iter().any(|null| null == text);
    match (form, kind) {
        (Form::Null, _) => None,
        (Form::Printed, _) => Some(text),
        (_, Kind::Text | Kind::Bytes) => {
            let text = if options.trim { text.trim() } else { text };
            let is_null = match text {
                "" => form == Form::Bare && !options.keep_empty,
                _ => form != Form::Quoted && is_listed(text) || kind == Kind::Bytes && USUAL_NULLS.contains(&text),
            };
            (!is_null).then_some(text)
        }
        _ => {
            let text = text.trim();
            // An enum may have the label NULL.
            let is_usual = USUAL_NULLS.contains(&text) && (kind != Kind::Other || form == Form::Bare);
            (!text.is_empty() && !is_usual && !is_listed(text)).then_some(text)
        }
    }
}

/// Whether the text can be a value of this kind. None where any text can, or only the server can tell.
pub fn fits(text: &str, kind: Kind, options: &Options) -> Option<bool> {
    let text = value_of(text, Form::Bare, kind, options)?;
    match kind {
        Kind::Integer | Kind::Fraction => Some(number::is_special(text) || Number::read(text).is_some()),
        // A column may well be named `on`, `t` or `y`.
        Kind::Boolean => boolean(text).map_or(Some(false), |_| (text.len() > 3).then_some(true)),
        Kind::Date | Kind::Timestamp | Kind::TimestampTz => {
            Some(date::is_special(text) || !matches!(Moment::read(text, options), Ok(None)))
        }
        Kind::Uuid => Some(text.bytes().filter(u8::is_ascii_hexdigit).count() == 32),
        Kind::Text | Kind::Bytes | Kind::Json | Kind::Other => None,
    }
}

fn boolean(text: &str) -> Option<bool> {
    let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_among(&TRUE) { Some(true) } else { is_among(&FALSE).then_some(false) }
}

fn append_escaped(text: &str, out: &mut String) -> Result<()> {
    let mut start = 0;
    for (at, byte) in text.bytes().enumerate() {
        let escape = match byte {
            b'\\' => "\\\\",
            b'\t' => "\\t",
            b'\n' => "\\n",
            b'\r' => "\\r",
            0 => return Err(bad_file(format!("{} holds a NUL, which PostgreSQL cannot store", excerpt(text)))),
            _ => continue,
        };
        out.push_str(&text[start..at]);
        out.push_str(escape);
        start = at + 1;
    }
    out.push_str(&text[start..]);
    Ok(())
}
