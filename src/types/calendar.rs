//! Dates, timestamps and intervals over all of PostgreSQL's range.

use std::ops::Range;

use chrono::{Datelike, Months, NaiveDate};

/// 2000-01-01, PostgreSQL's epoch, in days of the common era.
pub const EPOCH_DAY: i32 = 730_120;
pub const MICROS_PER_DAY: i64 = 86_400_000_000;
/// The finite dates and timestamps. The least and the greatest integer stand for the infinities.
pub const DATES: Range<i32> = -2_451_545..2_145_031_949;
pub const TIMESTAMPS: Range<i64> = -211_813_488_000_000_000..9_223_371_331_200_000_000;

const DAYS_IN_CYCLE: i64 = 146_097;
const YEARS_IN_CYCLE: i64 = 400;

/// The calendar repeats, which brings any day into the range that `chrono` covers.
#[derive(Clone, Copy)]
pub struct Day {
    /// The same day of the cycle that starts in 2000.
    pub date: NaiveDate,
    cycles: i64,
}

impl Day {
    #[inline]
    pub fn new(days: i64) -> Self {
        let date = NaiveDate::from_num_days_from_ce_opt(days.rem_euclid(DAYS_IN_CYCLE) as i32 + EPOCH_DAY);
        Self { date: date.unwrap_or_default(), cycles: days.div_euclid(DAYS_IN_CYCLE) }
    }

    /// Since the epoch.
    pub fn days(self) -> i64 {
        i64::from(self.date.num_days_from_ce() - EPOCH_DAY) + self.cycles * DAYS_IN_CYCLE
    }

    /// 1 BC is the year 0.
    pub fn year(self) -> i64 {
        i64::from(self.date.year()) + self.cycles * YEARS_IN_CYCLE
    }

    pub fn iso_year(self) -> i64 {
        i64::from(self.date.iso_week().year()) + self.cycles * YEARS_IN_CYCLE
    }

    /// The first day of its period, of those of so many months into which the year is divided.
    pub fn start_of(self, months: u32) -> Self {
        let date = NaiveDate::from_ymd_opt(self.date.year(), self.date.month0() / months * months + 1, 1);
        Self { date: date.unwrap_or_default(), ..self }
    }

    /// The same day of a later month, or that month's last.
    fn plus_months(self, months: i64) -> Self {
        let date = self.date + Months::new(months.rem_euclid(12 * YEARS_IN_CYCLE) as u32);
        Self { date, cycles: self.cycles + months.div_euclid(12 * YEARS_IN_CYCLE) }
    }
}

/// A timestamp's day, and its time of that day.
#[inline]
pub fn split(timestamp: i64) -> (i64, i64) {
    (timestamp.div_euclid(MICROS_PER_DAY), timestamp.rem_euclid(MICROS_PER_DAY))
}

/// The timestamp so long after the start of a day, if there is one.
#[inline]
pub fn timestamp(days: i64, micros: i64) -> Option<i64> {
    days.checked_mul(MICROS_PER_DAY)?.checked_add(micros).filter(|timestamp| TIMESTAMPS.contains(timestamp))
}

/// The timestamp at which a date starts, if there is one.
#[inline]
pub fn midnight(date: i32) -> Option<i64> {
    match date {
        i32::MIN => Some(i64::MIN),
        i32::MAX => Some(i64::MAX),
        _ => timestamp(date.into(), 0),
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    pub fn negated(self) -> Option<Self> {
        let (months, days) = (self.months.checked_neg()?, self.days.checked_neg()?);
        Some(Self { months, days, micros: self.micros.checked_neg()? })
    }

    /// The timestamp so much later, unless one of the three steps leaves the range.
    #[inline]
    pub fn after(self, start: i64) -> Option<i64> {
        if !TIMESTAMPS.contains(&start) {
            return Some(start);
        }
        let (mut days, time) = split(start);
        if self.months != 0 {
            days = Day::new(days).plus_months(self.months.into()).days();
            timestamp(days, time)?;
        }
        let end = timestamp(days + i64::from(self.days), time)?.checked_add(self.micros)?;
        TIMESTAMPS.contains(&end).then_some(end)
    }

    /// In PostgreSQL's binary form.
    pub fn write(self, out: &mut Vec<u8>) {
        out.extend(self.micros.to_be_bytes());
        out.extend(self.days.to_be_bytes());
        out.extend(self.months.to_be_bytes());
    }
}
