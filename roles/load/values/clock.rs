//! What follows a date: a time of day, and its zone.

use std::fmt::{self, Write};

use arrow::array::timezone::Tz;
use chrono::{NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, TimeZone};
use shoal::Result;

use super::number::is_digits;
use crate::load::bad_file;
use crate::load::options::Options;

/// Each is in use for several zones, of which PostgreSQL would pick one.
const SHARED_ABBREVIATIONS: [&str; 5] = ["IST", "CST", "BST", "AST", "CDT"];

#[derive(Clone, Copy, PartialEq)]
enum Zone<'a> {
    Unstated,
    /// Seconds east of Greenwich.
    Offset(i64),
    Named(&'a str),
    /// An abbreviation that several zones share.
    Shared,
}

pub struct Clock<'a> {
    /// Up to a whole day, since 24:00 is a time.
    since_midnight: TimeDelta,
    zone: Zone<'a>,
}

impl From<NaiveTime> for Clock<'_> {
    fn from(time: NaiveTime) -> Self {
        Self { since_midnight: time - NaiveTime::MIN, zone: Zone::Unstated }
    }
}

impl<'a> Clock<'a> {
    pub fn read(text: &'a str) -> Option<Self> {
        if text.is_empty() || text == "." {
            return Some(NaiveTime::MIN.into());
        }
        let text = text.trim_start_matches(['T', 't', ',', ' ', '_']);
        let text = text.strip_prefix("at ").unwrap_or(text);
        let (time, rest) =
            text.split_at(text.bytes().take_while(|it| it.is_ascii_digit() || b":.,".contains(it)).count());
        let (time, fraction) = time.split_once(['.', ',']).unwrap_or((time, ""));
        let (mut hour, minute, second) = read_sexagesimal(time)?;
        let mut rest = rest.trim_start();
        let half = rest.get(..2).filter(|_| !rest[2..].starts_with(char::is_alphabetic));
        if let Some(at) = half.and_then(|half| ["am", "pm"].iter().position(|it| it.eq_ignore_ascii_case(half))) {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * at as i64)?;
            rest = rest[2..].trim_start();
        } else if time.len() <= 2 {
            return None;
        }
        // Only seconds have a fraction.
        if !is_digits(fraction) || !fraction.is_empty() && time.len() < 6 {
            return None;
        }
        let digits = fraction.bytes().chain(std::iter::repeat(b'0')).take(9);
        let nanoseconds = digits.fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'));
        let since_midnight = TimeDelta::new(hour * 3600 + minute * 60 + second, nanoseconds)?;
        (since_midnight <= TimeDelta::days(1)).then_some(Self { since_midnight, zone: read_zone(rest)? })
    }

    pub fn has_zone(&self) -> bool {
        self.zone != Zone::Unstated
    }

    pub fn is_midnight(&self) -> bool {
        self.since_midnight.is_zero()
    }

    pub fn on(&self, date: NaiveDate) -> Option<NaiveDateTime> {
        date.and_time(NaiveTime::MIN).checked_add_signed(self.since_midnight)
    }

    /// What the clocks of `--time-zone` show at that moment. Without the flag, only UTC can stay as it is.
    pub fn without_zone(&self, moment: NaiveDateTime, options: &Options) -> Result<NaiveDateTime> {
        let lost = || bad_file("has a zone, which a timestamp column would lose");
        match (self.zone, &options.time_zone) {
            (Zone::Unstated, _) | (Zone::Offset(0), None) => Ok(moment),
            (Zone::Offset(east), Some(zone)) => {
                let utc = moment.checked_sub_signed(TimeDelta::seconds(east)).filter(|it| *it < NaiveDate::MAX.into());
                Ok(zone.rules.from_utc_datetime(&utc.ok_or_else(lost)?).naive_local())
            }
            (Zone::Offset(_), None) => {
                Err(lost().with_hint("Pass --time-zone with the zone to convert to, such as UTC."))
            }
            (Zone::Named(_) | Zone::Shared, _) => Err(lost().with_hint("Load it into a timestamptz column.")),
        }
    }

    /// A shared abbreviation gives way to `--time-zone`, except in the hour that the zone's clocks repeat.
    pub fn check_zone(&self, moment: NaiveDateTime, options: &Options) -> Result<()> {
        let is_settled = |rules: Tz| rules.from_local_datetime(&moment).single().is_some();
        if self.zone == Zone::Shared && !options.time_zone.as_ref().is_some_and(|zone| is_settled(zone.rules)) {
            return Err(bad_file("has an abbreviation that several zones share").with_hint(
                "Pass --time-zone with the zone that is meant. In the hour of a clock change, write the offset.",
            ));
        }
        Ok(())
    }

    pub fn append_zone(&self, out: &mut String) -> fmt::Result {
        match self.zone {
            Zone::Unstated | Zone::Shared => Ok(()),
            Zone::Named(name) => write!(out, " {name}"),
            Zone::Offset(east) => {
                let (sign, seconds) = (if east < 0 { '-' } else { '+' }, east.abs());
                write!(out, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
            }
        }
    }
}

/// Reads 13, 13:04, 13:04:05, 1304 and 130405.
fn read_sexagesimal(text: &str) -> Option<(i64, i64, i64)> {
    let number = |part: &str| part.parse::<u8>().ok().filter(|it| *it <= 60 && part.len() <= 2 && is_digits(part));
    let parts = if matches!(text.len(), 4 | 6) && is_digits(text) {
        [Some(&text[..2]), Some(&text[2..4]), text.get(4..6)]
    } else {
        let mut parts = text.splitn(3, ':');
        [parts.next(), parts.next(), parts.next()]
    };
    let [hour, minute, second] = parts.map(|part| part.map_or(Some(0), number).map(i64::from));
    Some((hour?, minute.filter(|minute| *minute < 60)?, second?))
}

fn read_zone(text: &str) -> Option<Zone<'_>> {
    // People mean GMT+2 as east of Greenwich; PostgreSQL would read it as west.
    let offset = ["UTC", "GMT"].iter().find_map(|name| text.strip_prefix(name)).unwrap_or(text);
    match offset.as_bytes() {
        [] if text.is_empty() => Some(Zone::Unstated),
        [] | [b'Z' | b'z'] => Some(Zone::Offset(0)),
        [sign @ (b'+' | b'-'), ..] => {
            let (hours, minutes, seconds) = read_sexagesimal(offset[1..].trim_end_matches(" UTC"))?;
            Some(Zone::Offset((hours * 3600 + minutes * 60 + seconds) * if *sign == b'-' { -1 } else { 1 }))
        }
        _ => {
            let is_name = text.bytes().all(|byte| byte.is_ascii_alphabetic() || b"/_-".contains(&byte));
            let is_shared = SHARED_ABBREVIATIONS.iter().any(|shared| shared.eq_ignore_ascii_case(text));
            is_name.then_some(if is_shared { Zone::Shared } else { Zone::Named(text) })
        }
    }
}
