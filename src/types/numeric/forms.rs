//! A numeric as text, on the wire, as a key and in Arrow.

use std::fmt;

use num_bigint::BigInt;
use num_traits::Zero;

use super::Numeric::{self, Infinity, NaN, Small, Wide};
use super::column::Short;
use super::{MAX_SCALE, MAX_WHOLE_DIGITS, POWERS_OF_TEN, power_of_ten, shifted};

const PACKED_NAN: u8 = 0;
const PACKED_INFINITY: u8 = 1;
const PACKED_MINUS_INFINITY: u8 = 2;

const WIRE_NEGATIVE: u16 = 0x4000;
const WIRE_NAN: u16 = 0xC000;
const WIRE_INFINITY: u16 = 0xD000;
const WIRE_MINUS_INFINITY: u16 = 0xF000;

fn without_trailing_zeros(digits: &str) -> &[u8] {
    digits.trim_end_matches('0').as_bytes()
}

/// The power of the first base-10000 digit, and those digits without zeros at either end.
fn groups(digits: &str, scale: u32) -> (i64, impl ExactSizeIterator<Item = u16>) {
    let exponent = digits.len() as i64 - i64::from(scale) - 1;
    let (padding, digits) = (3 - exponent.rem_euclid(4) as usize, without_trailing_zeros(digits));
    let digit = move |at: usize| digits.get(at.wrapping_sub(padding)).map_or(0, |digit| u16::from(digit - b'0'));
    let group = move |at: usize| (4 * at..4 * at + 4).fold(0, |group, at| group * 10 + digit(at));
    (exponent.div_euclid(4), (0..(padding + digits.len()).div_ceil(4)).map(group))
}

/// PostgreSQL's binary form.
struct Wire<'a> {
    sign: u16,
    scale: u32,
    /// By how many places the groups, taken as one integer, are to be shifted to give the digits.
    shift: i32,
    groups: &'a [[u8; 2]],
}

impl<'a> Wire<'a> {
    #[inline(always)]
    fn read(bytes: &'a [u8]) -> Option<Self> {
        let (header, groups) = bytes.split_first_chunk::<8>()?;
        let [count, weight, sign, scale] = [0, 2, 4, 6].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
        let shift = i32::from(scale) + 4 * (i32::from(weight as i16) + 1 - i32::from(count));
        let is_sound = groups.len() == usize::from(count) * 2 && u32::from(scale) <= MAX_SCALE;
        is_sound.then_some(Self { sign, scale: scale.into(), shift, groups: groups.as_chunks().0 })
    }
}

impl Short {
    /// None for what only [`Numeric::from_wire`] can read.
    #[inline(always)]
    pub fn from_wire(bytes: &[u8]) -> Option<Self> {
        let Wire { sign: sign @ (0 | WIRE_NEGATIVE), scale, shift: shift @ -3..=14, groups } = Wire::read(bytes)?
        else {
            return None;
        };
        let groups = (groups.len() <= 4).then_some(groups)?.iter();
        let value = groups.fold(0, |value, group| value * 10_000 + u64::from(u16::from_be_bytes(*group)));
        // Shifting three places too far makes the divisor a constant, and the code free of branches.
        let size = (value.checked_mul(POWERS_OF_TEN[(shift + 3) as usize] as u64)? / 1000) as i64;
        Some(Self { digits: if sign == 0 { size } else { -size }, scale })
    }
}

impl Numeric {
    /// Shows the decimal digits without a sign, and the scale, of a finite number that is not zero.
    #[inline]
    pub(super) fn with_digits<T>(&self, look: impl FnOnce(&str, u32) -> T) -> Option<T> {
        let mut buffer = itoa::Buffer::new();
        match self {
            Small(0, _) | Infinity { .. } | NaN => None,
            Small(digits, scale) => Some(match u64::try_from(digits.unsigned_abs()) {
                Ok(digits) => look(buffer.format(digits), *scale),
                Err(_) => look(buffer.format(digits.unsigned_abs()), *scale),
            }),
            Wide(digits, scale) => Some(look(&digits.magnitude().to_string(), *scale)),
        }
    }

    pub(super) fn leading_group(&self) -> (i64, u16) {
        let leading = self.with_digits(|digits, scale| {
            let (weight, mut groups) = groups(digits, scale);
            (weight, groups.next().unwrap_or(0))
        });
        leading.unwrap_or((0, 0))
    }

    /// Appends bytes that are equal for equal numbers, and order as the numbers do.
    pub fn write_key(&self, out: &mut Vec<u8>) {
        out.push(self.rank());
        self.with_digits(|digits, scale| {
            let (start, exponent) = (out.len(), digits.len() as i64 - i64::from(scale));
            out.extend(((exponent + (1 << 31)) as u32).to_be_bytes());
            out.extend_from_slice(without_trailing_zeros(digits));
            if self.sign() < 0 {
                out.push(0);
                out[start..].iter_mut().for_each(|byte| *byte = !*byte);
            }
        });
    }

    /// Reads the form that PostgreSQL prints; other spellings give none.
    pub fn parse(text: &str) -> Option<Self> {
        match text {
            "NaN" => return Some(NaN),
            "Infinity" | "-Infinity" => return Some(Infinity { negative: text.starts_with('-') }),
            _ => {}
        }
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let (digits, scale) = (whole.bytes().chain(fraction.bytes()), fraction.len() as u32);
        let fits = whole.len() <= MAX_WHOLE_DIGITS && fraction.len() <= MAX_SCALE as usize;
        if !fits || !digits.clone().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let size = match whole.len() + fraction.len() {
            1..=38 => Small(digits.fold(0, |value, digit| value * 10 + i128::from(digit - b'0')), scale),
            _ => Self::finite([whole, fraction].concat().parse().ok()?, scale),
        };
        Some(if text.starts_with('-') { size.negate() } else { size })
    }

    pub fn from_wire(bytes: &[u8]) -> Option<Self> {
        let Wire { sign, scale, shift, groups } = Wire::read(bytes)?;
        match sign {
            0 | WIRE_NEGATIVE => {}
            WIRE_NAN => return Some(NaN),
            WIRE_INFINITY | WIRE_MINUS_INFINITY => return Some(Infinity { negative: sign == WIRE_MINUS_INFINITY }),
            _ => return None,
        }
        let groups = groups.iter().map(|group| u16::from_be_bytes(*group));
        let small = (groups.len() <= 9 && shift >= -3).then(|| {
            let value = groups.clone().fold(0, |value, group| value * 10_000 + i128::from(group));
            shifted(value / POWERS_OF_TEN[(-shift).max(0) as usize], shift.max(0) as u32)
        });
        let size = small.flatten().map(|digits| Small(digits, scale)).unwrap_or_else(|| {
            let value = groups.fold(BigInt::zero(), |value, group| value * 10_000 + group);
            let power = power_of_ten(shift.unsigned_abs());
            Self::finite(if shift < 0 { value / power } else { value * power }, scale)
        });
        Some(if sign == 0 { size } else { size.negate() })
    }

    pub fn write_wire(&self, out: &mut Vec<u8>) {
        let (sign, scale) = match self {
            NaN => (WIRE_NAN, 0),
            Infinity { negative } => (if *negative { WIRE_MINUS_INFINITY } else { WIRE_INFINITY }, 32),
            Small(_, scale) | Wide(_, scale) => (if self.sign() < 0 { WIRE_NEGATIVE } else { 0 }, *scale as u16),
        };
        let mut write = |word: u16| out.extend(word.to_be_bytes());
        let written = self.with_digits(|digits, own_scale| {
            let (weight, groups) = groups(digits, own_scale);
            [groups.len() as u16, weight as u16, sign, scale].into_iter().chain(groups).for_each(&mut write);
        });
        if written.is_none() {
            [0, 0, sign, scale].into_iter().for_each(write);
        }
    }

    /// In Arrow, a finite value is its scale in four bytes, and its digits in 8, 16 or more. All is little-endian.
    pub(super) fn pack(&self, out: &mut Vec<u8>) {
        out.extend(self.scale().iter().flat_map(|scale| scale.to_le_bytes()));
        match (self, self.short()) {
            (_, Some(short)) => out.extend(short.digits.to_le_bytes()),
            (Small(digits, _), _) => out.extend(digits.to_le_bytes()),
            (Wide(digits, _), _) => out.extend(digits.to_signed_bytes_le()),
            (Infinity { negative }, _) => out.push(if *negative { PACKED_MINUS_INFINITY } else { PACKED_INFINITY }),
            (NaN, _) => out.push(PACKED_NAN),
        }
    }

    pub(in crate::types) fn unpack(bytes: &[u8]) -> Self {
        let Some((scale, digits)) = bytes.split_first_chunk() else {
            return match bytes {
                [PACKED_INFINITY] => Infinity { negative: false },
                [PACKED_MINUS_INFINITY] => Infinity { negative: true },
                _ => NaN,
            };
        };
        let scale = u32::from_le_bytes(*scale);
        match (digits.try_into(), digits.try_into()) {
            (Ok(digits), _) => Small(i64::from_le_bytes(digits).into(), scale),
            (_, Ok(digits)) => Small(i128::from_le_bytes(digits), scale),
            _ => Self::finite(BigInt::from_signed_bytes_le(digits), scale),
        }
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.sign() < 0 { "-" } else { "" };
        let mut write = |digits: &str, scale: u32| {
            let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale as usize));
            let (whole, point) = (if whole.is_empty() { "0" } else { whole }, if scale == 0 { "" } else { "." });
            write!(f, "{sign}{whole}{point}{fraction:0>width$}", width = scale as usize)
        };
        match self {
            NaN => f.write_str("NaN"),
            Infinity { .. } => write!(f, "{sign}Infinity"),
            Small(_, scale) | Wide(_, scale) => self.with_digits(&mut write).unwrap_or_else(|| write("", *scale)),
        }
    }
}
