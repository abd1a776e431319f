//! Dates as people write them: 2024-01-31, 31.01.2024, 1/31/24, 31 Jan 2024, January 31st, 2024 and 45322.

use std::fmt::Write;

use chrono::{Datelike, NaiveDate, TimeDelta};
use itertools::Itertools;
use shoal::{Error, Result};

use super::clock::Clock;
use super::conventions::{Convention, Shows};
use super::number::is_digits;
use crate::load::bad_file;
use crate::load::options::{DateOrder, Options, SerialDates};
use crate::load::report::excerpt;
use crate::load::table::Kind;

/// English, German, French, Spanish, Italian, Portuguese and Dutch. A name may be cut short.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const DATE_SEPARATORS: [char; 9] = ['-', '/', '.', ' ', ',', '\u{a0}', '年', '月', '日'];
const MILLISECONDS_A_DAY: f64 = 86_400_000.0;

/// A date and its time of day. Without an order, there may be two dates that it could be.
pub struct Moment<'a> {
    text: &'a str,
    day_first: Option<NaiveDate>,
    month_first: Option<NaiveDate>,
    clock: Clock<'a>,
    is_before_christ: bool,
}

/// Whether the text is in ISO's spelling and loses nothing in its column. The server checks its values.
pub fn is_plain(text: &str, kind: Kind) -> bool {
    const SHAPE: &[u8] = b"0000-00-00 00:00:00";
    let length = if kind == Kind::Date { "0000-00-00".len() } else { SHAPE.len() };
    let Some((start, rest)) = text.split_at_checked(length) else { return false };
    let has_shape = start.bytes().zip(SHAPE).all(|(byte, wanted)| match wanted {
        b'0' => byte.is_ascii_digit(),
        b' ' => byte == b' ' || byte == b'T',
        _ => byte == *wanted,
    });
    let zone = rest.strip_prefix('.').map_or(rest, |rest| rest.trim_start_matches(|it: char| it.is_ascii_digit()));
    has_shape
        && match kind {
            Kind::Date => rest.is_empty(),
            Kind::Timestamp => zone.is_empty(),
            _ => matches!(zone, "Z" | "+00" | "+00:00"),
        }
}

pub fn is_special(text: &str) -> bool {
    ["infinity", "-infinity"].iter().any(|special| special.eq_ignore_ascii_case(text))
}

impl<'a> Moment<'a> {
    /// None if it is no date; an error if it is one only by a flag that is not given.
    pub fn read(text: &'a str, options: &Options) -> Result<Option<Self>> {
        // The sign of a negative year must not pass for a separator.
        if text.starts_with(DATE_SEPARATORS) {
            return Ok(None);
        }
        let (rest, is_before_christ) = text.strip_suffix(" BC").map_or((text, false), |rest| (rest, true));
        let (first, after_first) = next_word(rest);
        let (days, rest) = if first.len() == 8 && is_digits(first) {
            let date = date_of(&first[..4], &first[4..6], &first[6..]).filter(|date| date.year() >= 1000);
            ((date, date), after_first)
        } else if is_serial(rest) {
            return Self::from_serial(text, options);
        } else {
            let (a, rest) = if is_weekday(first) { next_word(after_first) } else { (first, after_first) };
            let (b, rest) = next_word(rest);
            let (c, rest) = next_word(rest);
            (read_days([a, b, c], options).map_err(|error| about(text, error))?, rest)
        };
        let clock = Clock::read(rest).filter(|_| days != (None, None));
        Ok(clock.map(|clock| Self { text, day_first: days.0, month_first: days.1, clock, is_before_christ }))
    }

    fn from_serial(text: &'a str, options: &Options) -> Result<Option<Self>> {
        let Ok(days) = text.replace(',', ".").parse::<f64>() else { return Ok(None) };
        let origin = match options.serial_dates {
            // Spreadsheets count a 29 February 1900, and disagree on the days before it.
            Some(SerialDates::From1900) => NaiveDate::from_ymd_opt(1899, 12, 30).filter(|_| days >= 61.0),
            Some(SerialDates::From1904) => NaiveDate::from_ymd_opt(1904, 1, 1),
            None => {
                return Err(bad_file(format!("{} is a number, not a date", excerpt(text))).with_hint(
                    "If it is a spreadsheet's count of days, pass --serial-dates 1900, or 1904 for old Mac workbooks.",
                ));
            }
        };
        // Five decimals resolve about a second; a fraction of one would be noise.
        let is_coarse = text.split(['.', ',']).nth(1).is_none_or(|decimals| decimals.len() < 9);
        let step = if is_coarse { 1000.0 } else { 1.0 };
        let elapsed = TimeDelta::milliseconds(((days * MILLISECONDS_A_DAY / step).round() * step) as i64);
        Ok(origin.and_then(|origin| origin.and_time(Default::default()).checked_add_signed(elapsed)).map(|moment| {
            let date = Some(moment.date());
            Self { text, day_first: date, month_first: date, clock: moment.time().into(), is_before_christ: false }
        }))
    }

    pub fn shows(&self) -> Shows {
        match (self.day_first, self.month_first) {
            (one, other) if one == other => Shows::Nothing,
            (Some(_), Some(_)) => Shows::Doubt,
            (Some(_), None) => Shows::Only(Convention::Dates(DateOrder::Dmy)),
            (None, _) => Shows::Only(Convention::Dates(DateOrder::Mdy)),
        }
    }

    pub fn has_zone(&self) -> bool {
        self.clock.has_zone()
    }

    /// PostgreSQL would silently drop a time from a date, and an offset from a timestamp.
    pub fn append(&self, order: DateOrder, kind: Kind, options: &Options, out: &mut String) -> Result<()> {
        let refuse = |problem: &str| about(self.text, bad_file(problem));
        let date = if order == DateOrder::Mdy { self.month_first } else { self.day_first };
        let mut moment = date.and_then(|date| self.clock.on(date)).ok_or_else(|| refuse("is no date"))?;
        if kind == Kind::Date && !self.clock.is_midnight() {
            return Err(refuse("has a time of day, which a date column would lose"));
        }
        if kind == Kind::Timestamp {
            moment = self.clock.without_zone(moment, options).map_err(|error| about(self.text, error))?;
        }
        write!(out, "{:04}-{:02}-{:02}", moment.year(), moment.month(), moment.day()).map_err(Error::internal)?;
        if kind != Kind::Date {
            write!(out, " {}", moment.time()).map_err(Error::internal)?;
        }
        if kind == Kind::TimestampTz {
            self.clock.check_zone(moment, options).map_err(|error| about(self.text, error))?;
            self.clock.append_zone(out).map_err(Error::internal)?;
        }
        out.extend(self.is_before_christ.then_some(" BC"));
        Ok(())
    }
}

fn about(text: &str, error: Error) -> Error {
    Error { message: format!("{} {error}", excerpt(text)), ..error }
}

/// The next run of digits or of letters, and what follows it. The ending of 1st or 2nd is dropped.
fn next_word(text: &str) -> (&str, &str) {
    let text = text.trim_start_matches(DATE_SEPARATORS);
    if !text.starts_with(|it: char| it.is_ascii_digit()) {
        return text.split_at(text.find(|it: char| !it.is_alphabetic()).unwrap_or(text.len()));
    }
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    (digits, ["st", "nd", "rd", "th", "日"].iter().find_map(|ending| rest.strip_prefix(ending)).unwrap_or(rest))
}

fn is_serial(text: &str) -> bool {
    let (days, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    (1..=7).contains(&days.len()) && is_digits(days) && is_digits(fraction)
}

fn is_weekday(word: &str) -> bool {
    word.len() >= 3 && WEEKDAYS.iter().any(|day| day.get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word)))
}

fn month_named(word: &str) -> Option<u32> {
    let word = (word.len() >= 3 && !is_digits(word)).then(|| word.to_lowercase())?;
    let month = MONTHS.iter().positions(|names| names.split(' ').any(|name| name.starts_with(&word))).exactly_one();
    month.ok().map(|at| at as u32 + 1)
}

fn small_number(word: &str) -> Option<u32> {
    word.parse().ok().filter(|_| word.len() <= 2)
}

fn date_in(year: i32, month: &str, day: &str) -> Option<NaiveDate> {
    NaiveDate::from_ymd_opt(year, small_number(month).or_else(|| month_named(month))?, small_number(day)?)
}

fn date_of(year: &str, month: &str, day: &str) -> Option<NaiveDate> {
    date_in(year.parse().ok()?, month, day)
}

/// The date with the day before the month, and with the month before the day. They are equal where it is no matter.
fn read_days([a, b, c]: [&str; 3], options: &Options) -> Result<(Option<NaiveDate>, Option<NaiveDate>)> {
    let both = |date| Ok((date, date));
    let is_year = |word: &str| word.len() >= 4 && is_digits(word);
    let has_month_name = !is_digits(a) || !is_digits(b);
    if is_year(a) {
        return both(date_of(a, b, c));
    }
    let year = if is_year(c) {
        c.parse().ok().filter(|_| c.len() == 4)
    } else if [date_in(2000, b, a), date_in(2000, a, b), date_in(2000, b, c)] == [None; 3] || small_number(c).is_none()
    {
        None
    } else {
        // 01/02/03 has three readings, in any century.
        let needs_order = !has_month_name && options.date_order.is_none();
        let Some(from) = options.years_from.filter(|_| !needs_order) else {
            let order = if needs_order { ", and --date-order dmy, mdy or ymd" } else { "" };
            return Err(bad_file("has a year without its century")
                .with_hint(format!("Pass --years-from with the earliest year that it can be, such as 1950{order}.")));
        };
        let full = |word: &str| word.parse::<i32>().ok().map(|year| from + (year - from).rem_euclid(100));
        if options.date_order == Some(DateOrder::Ymd) && is_digits(a) {
            return both(full(a).and_then(|year| date_in(year, b, c)));
        }
        full(c)
    };
    let Some(year) = year else { return both(None) };
    let (day_first, month_first) = (date_in(year, b, a), date_in(year, a, b));
    if has_month_name { both(day_first.or(month_first)) } else { Ok((day_first, month_first)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelled(text: &str, kind: Kind, options: &Options) -> Option<String> {
        let (moment, mut out) = (Moment::read(text, options).ok()??, String::new());
        let order = match moment.shows() {
            Shows::Doubt => options.date_order?,
            Shows::Only(Convention::Dates(order)) => order,
            _ => DateOrder::Dmy,
        };
        moment.append(order, kind, options, &mut out).ok().map(|()| out)
    }

    #[test]
    fn one_date_in_many_spellings() {
        let spellings = "2024/1/31|20240131|31.01.2024|1/31/2024|31 Jan 2024|31-JAN-2024|31JAN2024|31. Januar 2024|\
            Wednesday, January 31st, 2024|2024年1月31日|2024-01-31T00:00:00.000Z|1/31/2024 12:00 AM|2024-Jan-31";
        for text in spellings.split('|') {
            assert_eq!(spelled(text, Kind::Date, &Options::default()).as_deref(), Some("2024-01-31"), "{text}");
        }
        let refused = "01/02/2024|31/01/24|31-Jan-24|45322|2024-02-30|13/13/2024|today|1 jui 2024|2024-01-31 10:00|\
            2024-01|Jan 2024|2024-01-31 junk|01022024|-0043-03-15|";
        for text in refused.split('|') {
            assert_eq!(spelled(text, Kind::Date, &Options::default()), None, "{text}");
        }
    }

    #[test]
    fn times_and_zones() {
        for (text, kind, wanted) in [
            ("1/31/2024 1:04:05 pm", Kind::Timestamp, Some("2024-01-31 13:04:05")),
            ("2024-01-31T13:04:05,25Z", Kind::Timestamp, Some("2024-01-31 13:04:05.250")),
            ("20240131T130405", Kind::Timestamp, Some("2024-01-31 13:04:05")),
            ("2024-01-31 24:00", Kind::Timestamp, Some("2024-02-01 00:00:00")),
            ("2024-01-31 13:04+02", Kind::Timestamp, None),
            ("2024-01-31 13:04 PM", Kind::Timestamp, None),
            ("2024-01-31 13:04 GMT+2", Kind::TimestampTz, Some("2024-01-31 13:04:00+02:00:00")),
            ("Wed, 31 Jan 2024 13:04:05 -0330", Kind::TimestampTz, Some("2024-01-31 13:04:05-03:30:00")),
            ("2024-01-31 13:04 Europe/Berlin", Kind::TimestampTz, Some("2024-01-31 13:04:00 Europe/Berlin")),
            ("2024-01-31 13:04 IST", Kind::TimestampTz, None),
        ] {
            assert_eq!(spelled(text, kind, &Options::default()).as_deref(), wanted, "{text}");
        }
    }

    #[test]
    fn flags_settle_short_years_and_serial_numbers() {
        let short = |order| Options { years_from: Some(1950), date_order: Some(order), ..Options::default() };
        let serial = |origin| Options { serial_dates: Some(origin), ..Options::default() };
        for (text, options, wanted) in [
            ("01/02/03", short(DateOrder::Dmy), "2003-02-01 00:00:00"),
            ("01/02/50", short(DateOrder::Mdy), "1950-01-02 00:00:00"),
            ("49/02/03", short(DateOrder::Ymd), "2049-02-03 00:00:00"),
            ("45322.54450", serial(SerialDates::From1900), "2024-01-31 13:04:05"),
            ("43860", serial(SerialDates::From1904), "2024-01-31 00:00:00"),
        ] {
            assert_eq!(spelled(text, Kind::Timestamp, &options).as_deref(), Some(wanted), "{text}");
        }
    }
}
