//! Numbers as people write them: 1,234.5, 1.234,5, 1 234,5, (7.25), 7.25- and $7.25.

use shoal::Result;

use super::conventions::{Convention, Shows};
use crate::load::bad_file;
use crate::load::options::DecimalMark;
use crate::load::report::excerpt;

const CURRENCIES: [char; 5] = ['$', '€', '£', '¥', '₹'];
const MINUS: [char; 3] = ['-', '−', '–'];
const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];
/// From this many digits on, a spreadsheet shows a number rounded, with an exponent, and saves it so.
const DIGITS_THAT_GET_ROUNDED: usize = 12;
const DIGITS_OF_BIGINT: i64 = 19;

pub struct Number<'a> {
    text: &'a str,
    negative: bool,
    /// With its decimal mark and separators.
    digits: &'a str,
    exponent: Option<i32>,
    pub currency: Option<char>,
    pub shows: Shows,
}

pub fn is_plain_integer(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    !digits.is_empty() && is_digits(digits)
}

pub fn is_plain_fraction(text: &str) -> bool {
    let point = text.bytes().position(|byte| byte == b'.');
    point.is_some_and(|at| is_plain_integer(&text[..at]) && is_digits(&text[at + 1..]))
}

pub fn is_special(text: &str) -> bool {
    let word = text.strip_prefix(['-', '+']).unwrap_or(text);
    ["nan", "inf", "infinity"].iter().any(|special| special.eq_ignore_ascii_case(word))
}

pub fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

impl<'a> Number<'a> {
    pub fn read(text: &'a str) -> Option<Self> {
        let is_body = |it: char| it.is_ascii_digit() || it == '.' || it == ',';
        let (start, end) = (text.find(is_body)?, text.rfind(is_body)? + 1);
        let (negative, currency) = read_affixes(&text[..start], &text[end..])?;
        let (digits, exponent) = match text[start..end].split_once(['e', 'E']) {
            Some((digits, exponent)) => (digits, Some(exponent.parse().ok()?)),
            None => (&text[start..end], None),
        };
        let is_valid = |mark| {
            let (whole, fraction) = split(digits, mark);
            let has_whole = is_digits(whole) || exponent.is_none() && is_grouped(whole);
            has_whole && is_digits(fraction) && whole.len() + fraction.len() > 0
        };
        let shows = match (is_valid(DecimalMark::Point), is_valid(DecimalMark::Comma)) {
            (true, true) if digits.contains(['.', ',']) => Shows::Doubt,
            (true, true) => Shows::Nothing,
            (true, false) => Shows::Only(Convention::Decimal(DecimalMark::Point)),
            (false, true) => Shows::Only(Convention::Decimal(DecimalMark::Comma)),
            (false, false) => return None,
        };
        Some(Self { text, negative, digits, exponent, currency, shows })
    }

    pub fn under(&self, mark: DecimalMark) -> String {
        let mut plain = String::new();
        self.append_fraction(mark, &mut plain);
        plain
    }

    pub fn append_fraction(&self, mark: DecimalMark, out: &mut String) {
        let (whole, fraction) = split(self.digits, mark);
        out.extend(self.negative.then_some('-'));
        out.extend(whole.chars().filter(char::is_ascii_digit));
        if !fraction.is_empty() {
            out.push('.');
            out.push_str(fraction);
        }
        out.extend(self.exponent.map(|exponent| format!("e{exponent}")));
    }

    /// Accepts 12.0 and 1.2e3. `is_exact` says that no spreadsheet has been at it.
    pub fn append_integer(&self, mark: DecimalMark, is_exact: bool, out: &mut String) -> Result<()> {
        let refuse = |problem: &str| Err(bad_file(format!("{} {problem}", excerpt(self.text))));
        let (whole, fraction) = split(self.digits, mark);
        let mut digits: String = whole.chars().chain(fraction.chars()).filter(char::is_ascii_digit).collect();
        let shift = i64::from(self.exponent.unwrap_or(0)) - fraction.len() as i64;
        if shift > DIGITS_OF_BIGINT {
            return refuse("is too large for an integer");
        } else if shift > 0 {
            digits.extend((0..shift).map(|_| '0'));
            if digits.len() >= DIGITS_THAT_GET_ROUNDED && !is_exact {
                return refuse("has lost its last digits, as long numbers do in a spreadsheet");
            }
        } else if digits.drain(digits.len().saturating_sub(shift.unsigned_abs() as usize)..).any(|it| it != '0') {
            return refuse("is not a whole number");
        }
        out.extend(self.negative.then_some('-'));
        out.push_str(if digits.is_empty() { "0" } else { &digits });
        Ok(())
    }
}

/// Whether what stands around the digits makes them negative, and its currency sign.
fn read_affixes(before: &str, after: &str) -> Option<(bool, Option<char>)> {
    let (mut negative, mut currency) = (None, None);
    let is_bracketed = before.contains('(') && after.contains(')');
    for character in before.chars().chain(after.chars()) {
        let is_repeat = match character {
            '(' if is_bracketed => negative.replace(true).is_some(),
            ')' if is_bracketed => false,
            '+' if before.contains('+') => negative.replace(false).is_some(),
            _ if MINUS.contains(&character) => negative.replace(true).is_some(),
            _ if CURRENCIES.contains(&character) => currency.replace(character).is_some(),
            _ if character.is_whitespace() => false,
            _ => return None,
        };
        if is_repeat {
            return None;
        }
    }
    Some((negative.unwrap_or(false), currency))
}

fn split(digits: &str, mark: DecimalMark) -> (&str, &str) {
    digits.split_once(if mark == DecimalMark::Point { '.' } else { ',' }).unwrap_or((digits, ""))
}

/// In threes, or as in India in twos before the last three.
fn is_grouped(whole: &str) -> bool {
    let Some(separator) = whole.chars().find(|it| !it.is_ascii_digit()) else { return false };
    let mut groups = whole.split(separator);
    let (Some(first), Some(last)) = (groups.next(), groups.next_back()) else { return false };
    let has_groups_of = |size: usize| first.len() <= size && groups.clone().all(|group| group.len() == size);
    (matches!(separator, '.' | ',') || SPACERS.contains(&separator))
        && first.starts_with(|it| ('1'..='9').contains(&it))
        && last.len() == 3
        && whole.split(separator).all(is_digits)
        && (has_groups_of(3) || has_groups_of(2))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meanings(text: &str) -> Vec<String> {
        let Some(number) = Number::read(text) else { return Vec::new() };
        match number.shows {
            Shows::Only(Convention::Decimal(mark)) => vec![number.under(mark)],
            Shows::Doubt => vec![number.under(DecimalMark::Point), number.under(DecimalMark::Comma)],
            _ => vec![number.under(DecimalMark::Point)],
        }
    }

    #[test]
    fn a_number_has_every_meaning_that_its_spelling_allows() {
        for (text, wanted) in [
            ("1.234", &["1.234", "1234"][..]),
            ("-12,345", &["-12345", "-12.345"]),
            ("0.234", &["0.234"]),
            ("1234,567", &["1234.567"]),
            ("1,234.5", &["1234.5"]),
            ("1.234.567", &["1234567"]),
            ("1\u{a0}234,567", &["1234.567"]),
            ("1'234", &["1234"]),
            ("12,34,567.8", &["1234567.8"]),
            ("1,234E-2", &["1.234e-2"]),
            ("($1,234.50)", &["-1234.50"]),
            ("7,25- €", &["-7.25"]),
            ("−.5", &["-.5"]),
        ] {
            assert_eq!(meanings(text), wanted, "{text}");
        }
        for text in ["1,23,4", "1.2.3", "12 34", "1,234,56", "5%", "5+", "--5", "(5", "(-5)", "1-2", ".", "1e", "5 kg"]
        {
            assert!(meanings(text).is_empty(), "{text}");
        }
    }

    #[test]
    fn an_integer_loses_no_digit() {
        let integer = |text| {
            let mut out = String::new();
            Number::read(text).unwrap().append_integer(DecimalMark::Point, false, &mut out).ok().map(|()| out)
        };
        for (text, wanted) in [("12.0", "12"), ("-1.2e3", "-1200"), ("1200e-2", "12"), ("1,234", "1234"), (".0", "0")] {
            assert_eq!(integer(text).as_deref(), Some(wanted));
        }
        for text in ["12.5", "1e-1", "1.23457E+15", "1e999999999", "1e-999999999"] {
            assert_eq!(integer(text), None, "{text}");
        }
    }
}
