//! PostgreSQL's `numeric`, exactly: a scale per value, any size, NaN and the infinities.
//!
//! In Arrow a value is packed into a few bytes, its scale and then its digits as one integer.

use std::cmp::Ordering;
use std::fmt;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive, Zero};

use crate::error::{Error, Result, state};

const MAX_SCALE: u32 = 16383;
const MAX_WHOLE_DIGITS: usize = 131_072;
const MAX_DIVISION_SCALE: i64 = 1000;
const DIVISION_DIGITS: i64 = 16;

const PACKED_WIDE: u8 = 252;
const PACKED_NAN: u8 = 253;
const PACKED_INFINITY: u8 = 254;
const PACKED_MINUS_INFINITY: u8 = 255;

const WIRE_NEGATIVE: u16 = 0x4000;
const WIRE_NAN: u16 = 0xC000;
const WIRE_INFINITY: u16 = 0xD000;
const WIRE_MINUS_INFINITY: u16 = 0xF000;

const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut at = 1;
    while at < powers.len() {
        powers[at] = powers[at - 1] * 10;
        at += 1;
    }
    powers
};

/// A finite value is its digits divided by ten to its scale. It is `Wide` only if it cannot be `Small`.
#[derive(Clone, Debug)]
pub enum Numeric {
    Small(i128, u32),
    Wide(Box<BigInt>, u32),
    Infinity { negative: bool },
    NaN,
}

use Numeric::{Infinity, NaN, Small, Wide};

fn power_of_ten(exponent: u32) -> BigInt {
    BigInt::from(10).pow(exponent)
}

#[inline]
fn shifted(digits: i128, places: u32) -> Option<i128> {
    if places == 0 { Some(digits) } else { digits.checked_mul(*POWERS_OF_TEN.get(places as usize)?) }
}

/// Divides, rounding halves away from zero.
fn rounded_quotient(dividend: BigInt, divisor: &BigInt) -> BigInt {
    let half = BigInt::from_biguint(dividend.sign(), divisor.magnitude() >> 1u8);
    (dividend + half) / divisor
}

pub fn division_by_zero() -> Error {
    Error::new(state::DIVISION_BY_ZERO, "division by zero")
}

impl Numeric {
    fn finite(digits: BigInt, scale: u32) -> Self {
        digits.to_i128().map_or_else(|| Wide(Box::new(digits), scale), |digits| Small(digits, scale))
    }

    fn checked(digits: BigInt, scale: u32) -> Result<Self> {
        let limit = MAX_WHOLE_DIGITS + scale as usize;
        if digits.bits() as usize > limit * 3 && digits.magnitude().to_string().len() > limit {
            return Err(Error::new(state::NUMERIC_VALUE_OUT_OF_RANGE, "value overflows numeric format"));
        }
        Ok(Self::finite(digits, scale))
    }

    fn parts(&self) -> Option<(BigInt, u32)> {
        match self {
            Small(digits, scale) => Some((BigInt::from(*digits), *scale)),
            Wide(digits, scale) => Some(((**digits).clone(), *scale)),
            _ => None,
        }
    }

    /// Both numbers' digits at the larger scale.
    fn aligned(&self, other: &Self) -> Option<(BigInt, BigInt, u32)> {
        let ((left, left_scale), (right, right_scale)) = (self.parts()?, other.parts()?);
        let scale = left_scale.max(right_scale);
        Some((left * power_of_ten(scale - left_scale), right * power_of_ten(scale - right_scale), scale))
    }

    #[inline]
    fn aligned_small(&self, other: &Self) -> Option<(i128, i128, u32)> {
        let (&Small(left, left_scale), &Small(right, right_scale)) = (self, other) else { return None };
        let scale = left_scale.max(right_scale);
        Some((shifted(left, scale - left_scale)?, shifted(right, scale - right_scale)?, scale))
    }

    fn sign(&self) -> i8 {
        match self {
            Small(digits, _) => digits.signum() as i8,
            Wide(digits, _) if digits.is_negative() => -1,
            Infinity { negative: true } => -1,
            _ => 1,
        }
    }

    /// The decimal digits without a sign, and the scale.
    fn magnitude(&self) -> Option<(String, u32)> {
        match self {
            Small(digits, scale) => Some((digits.unsigned_abs().to_string(), *scale)),
            Wide(digits, scale) => Some((digits.magnitude().to_string(), *scale)),
            _ => None,
        }
    }

    pub fn negate(&self) -> Self {
        match self {
            Small(digits, scale) if *digits != i128::MIN => Small(-digits, *scale),
            Infinity { negative } => Infinity { negative: !negative },
            _ => self.parts().map_or(NaN, |(digits, scale)| Self::finite(-digits, scale)),
        }
    }

    #[inline]
    pub fn plus(&self, other: &Self) -> Result<Self> {
        if let Some((left, right, scale)) = self.aligned_small(other)
            && let Some(sum) = left.checked_add(right)
        {
            return Ok(Small(sum, scale));
        }
        if let Some((left, right, scale)) = self.aligned(other) {
            return Self::checked(left + right, scale);
        }
        Ok(match (self, other) {
            (NaN, _) | (_, NaN) => NaN,
            (Infinity { .. }, Infinity { .. }) if self.sign() != other.sign() => NaN,
            (Infinity { .. }, _) => self.clone(),
            _ => other.clone(),
        })
    }

    #[inline]
    pub fn minus(&self, other: &Self) -> Result<Self> {
        self.plus(&other.negate())
    }

    #[inline]
    pub fn times(&self, other: &Self) -> Result<Self> {
        if let (Small(left, left_scale), Small(right, right_scale)) = (self, other)
            && left_scale + right_scale <= MAX_SCALE
            && let Some(product) = left.checked_mul(*right)
        {
            return Ok(Small(product, left_scale + right_scale));
        }
        if let (Some((left, left_scale)), Some((right, right_scale))) = (self.parts(), other.parts()) {
            let excess = (left_scale + right_scale).saturating_sub(MAX_SCALE);
            let product = rounded_quotient(left * right, &power_of_ten(excess));
            return Self::checked(product, left_scale + right_scale - excess);
        }
        Ok(match (self, other, self.sign() * other.sign()) {
            (NaN, _, _) | (_, NaN, _) | (_, _, 0) => NaN,
            (_, _, sign) => Infinity { negative: sign < 0 },
        })
    }

    pub fn over(&self, other: &Self) -> Result<Self> {
        match (self, other) {
            (NaN, _) | (_, NaN) | (Infinity { .. }, Infinity { .. }) => return Ok(NaN),
            _ if other.sign() == 0 => return Err(division_by_zero()),
            (Infinity { .. }, _) => return Ok(Infinity { negative: self.sign() != other.sign() }),
            _ => {}
        }
        let Some((left, right, input_scale)) = self.aligned(other) else { return Ok(Small(0, 0)) };
        // PostgreSQL aims at sixteen significant digits, judging by the leading base-10000 digits.
        let ((left_weight, left_lead), (right_weight, right_lead)) = (self.leading_group(), other.leading_group());
        let weight = left_weight - right_weight - i64::from(left_lead <= right_lead);
        let scale = (DIVISION_DIGITS - weight * 4).max(input_scale.into()).min(MAX_DIVISION_SCALE) as u32;
        Self::checked(rounded_quotient(left * power_of_ten(scale), &right), scale)
    }

    fn leading_group(&self) -> (i64, u16) {
        let (weight, groups) = self.groups();
        (weight, groups.first().copied().unwrap_or(0))
    }

    /// The base-10000 digits without zeros at either end, and the power of the first.
    fn groups(&self) -> (i64, Vec<u16>) {
        let Some((mut digits, scale)) = self.magnitude().filter(|_| self.sign() != 0) else { return (0, Vec::new()) };
        let fraction_groups = scale.div_ceil(4);
        digits.extend(std::iter::repeat_n('0', (fraction_groups * 4 - scale) as usize));
        let value = |chunk: &[u8]| chunk.iter().fold(0, |value, digit| value * 10 + u16::from(digit - b'0'));
        let mut groups: Vec<u16> = digits.as_bytes().rchunks(4).rev().map(value).collect();
        let weight = groups.len() as i64 - i64::from(fraction_groups) - 1;
        while groups.pop_if(|group| *group == 0).is_some() {}
        (weight, groups)
    }

    /// NaN equals itself and is greater than everything else.
    #[inline]
    pub fn compare(&self, other: &Self) -> Ordering {
        if let Some((left, right, _)) = self.aligned_small(other) {
            return left.cmp(&right);
        }
        match self.aligned(other) {
            Some((left, right, _)) => left.cmp(&right),
            None => self.rank().cmp(&other.rank()),
        }
    }

    fn rank(&self) -> u8 {
        match self {
            NaN => 5,
            Infinity { negative: false } => 4,
            Infinity { negative: true } => 0,
            finite => (2 + finite.sign()) as u8,
        }
    }

    /// Appends bytes that are equal for equal numbers, and order as the numbers do.
    pub fn write_key(&self, out: &mut Vec<u8>) {
        out.push(self.rank());
        let Some((digits, scale)) = self.magnitude().filter(|_| self.sign() != 0) else { return };
        let start = out.len();
        let exponent = digits.len() as i64 - i64::from(scale);
        out.extend(((exponent + (1 << 31)) as u32).to_be_bytes());
        out.extend(digits.trim_end_matches('0').bytes());
        if self.sign() < 0 {
            out.push(0);
            out[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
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
        let digits = [whole, fraction].concat();
        let fits = whole.len() <= MAX_WHOLE_DIGITS && fraction.len() <= MAX_SCALE as usize;
        if !fits || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let value: BigInt = digits.parse().ok()?;
        Some(Self::finite(if text.starts_with('-') { -value } else { value }, fraction.len() as u32))
    }

    #[inline]
    pub fn from_wire(bytes: &[u8]) -> Option<Self> {
        let word = |pair: &[u8]| u16::from_be_bytes([pair[0], pair[1]]);
        let (header, groups) = bytes.split_at_checked(8)?;
        let (count, weight, sign, scale) =
            (word(header), word(&header[2..]) as i16, word(&header[4..]), u32::from(word(&header[6..])));
        match sign {
            0 | WIRE_NEGATIVE if groups.len() == usize::from(count) * 2 => {}
            WIRE_NAN => return Some(NaN),
            WIRE_INFINITY | WIRE_MINUS_INFINITY => return Some(Infinity { negative: sign == WIRE_MINUS_INFINITY }),
            _ => return None,
        }
        let groups = groups.chunks_exact(2).map(word);
        let shift = scale as i32 + 4 * (i32::from(weight) + 1 - i32::from(count));
        if count <= 4 && (-3..=18).contains(&shift) {
            let value = groups.fold(0, |value, group| value * 10_000 + u64::from(group));
            let power = POWERS_OF_TEN[shift.unsigned_abs() as usize];
            let digits = if shift < 0 { i128::from(value / power as u64) } else { i128::from(value) * power };
            return Some(Small(if sign == 0 { digits } else { -digits }, scale));
        }
        let value = groups.fold(BigInt::zero(), |value, group| value * 10_000 + group);
        let power = power_of_ten(shift.unsigned_abs());
        let digits = if shift < 0 { value / power } else { value * power };
        Some(Self::finite(if sign == 0 { digits } else { -digits }, scale))
    }

    pub fn write_wire(&self, out: &mut Vec<u8>) {
        let (sign, scale) = match self {
            NaN => (WIRE_NAN, 0),
            Infinity { negative } => (if *negative { WIRE_MINUS_INFINITY } else { WIRE_INFINITY }, 32),
            Small(_, scale) | Wide(_, scale) => (if self.sign() < 0 { WIRE_NEGATIVE } else { 0 }, *scale as u16),
        };
        let (weight, groups) = self.groups();
        let header = [groups.len() as u16, weight as u16, sign, scale];
        out.extend(header.iter().chain(&groups).flat_map(|word| word.to_be_bytes()));
    }

    #[inline]
    pub fn pack(&self, out: &mut Vec<u8>) {
        match self {
            Small(digits, scale) if *scale < u32::from(PACKED_WIDE) => {
                let redundant_bits = (digits ^ (digits >> 127)).leading_zeros() as usize - 1;
                out.push(*scale as u8);
                out.extend(digits.to_le_bytes());
                out.truncate(out.len() - redundant_bits / 8);
            }
            Infinity { negative } => out.push(if *negative { PACKED_MINUS_INFINITY } else { PACKED_INFINITY }),
            _ => match self.parts() {
                Some((digits, scale)) => {
                    out.push(PACKED_WIDE);
                    out.extend((scale as u16).to_le_bytes());
                    out.extend(digits.to_signed_bytes_le());
                }
                None => out.push(PACKED_NAN),
            },
        }
    }

    #[inline]
    pub fn unpack(bytes: &[u8]) -> Self {
        match bytes {
            [scale @ ..PACKED_WIDE, low @ .., top] => {
                let digits = low.iter().rev().fold(i128::from(*top as i8), |all, byte| all << 8 | i128::from(*byte));
                Small(digits, u32::from(*scale))
            }
            [PACKED_WIDE, low, high, digits @ ..] => {
                Self::finite(BigInt::from_signed_bytes_le(digits), u16::from_le_bytes([*low, *high]).into())
            }
            [PACKED_INFINITY] => Infinity { negative: false },
            [PACKED_MINUS_INFINITY] => Infinity { negative: true },
            _ => NaN,
        }
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.sign() < 0 { "-" } else { "" };
        match (self, self.magnitude()) {
            (_, Some((digits, 0))) => write!(f, "{sign}{digits}"),
            (_, Some((digits, scale))) => {
                let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale as usize));
                let whole = if whole.is_empty() { "0" } else { whole };
                write!(f, "{sign}{whole}.{fraction:0>width$}", width = scale as usize)
            }
            (NaN, _) => f.write_str("NaN"),
            _ => write!(f, "{sign}Infinity"),
        }
    }
}
