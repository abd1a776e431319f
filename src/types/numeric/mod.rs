//! PostgreSQL's `numeric`, exactly: a scale per value, any size, NaN and the infinities.

pub mod column;
mod forms;

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive};

use self::column::Short;
use crate::error::{Error, Result, state};

const MAX_SCALE: u32 = 16383;
const MAX_WHOLE_DIGITS: usize = 131_072;
const MAX_DIVISION_SCALE: i64 = 1000;
const DIVISION_DIGITS: i64 = 16;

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

#[derive(Clone, Copy, Debug)]
pub enum Rounding {
    /// Halves go away from zero.
    Nearest,
    TowardZero,
    Down,
    Up,
}

impl Rounding {
    #[inline]
    fn divide<N: Signed + Ord + Clone>(self, dividend: N, divisor: &N) -> N {
        let (quotient, remainder) = (dividend.clone() / divisor.clone(), dividend % divisor.clone());
        let away = remainder.signum() * divisor.signum();
        let goes_away = match self {
            Self::Nearest => remainder.abs() >= divisor.abs() - remainder.abs(),
            Self::TowardZero => false,
            Self::Down => away.is_negative(),
            Self::Up => away.is_positive(),
        };
        if goes_away { quotient + away } else { quotient }
    }

    #[inline]
    fn divide_small(self, dividend: i128, divisor: i128) -> Option<i128> {
        (dividend != i128::MIN && divisor != i128::MIN).then(|| self.divide(dividend, &divisor))
    }
}

pub fn division_by_zero() -> Error {
    Error::new(state::DIVISION_BY_ZERO, "division by zero")
}

pub fn root_of_negative() -> Error {
    Error::new(state::INVALID_ARGUMENT_FOR_POWER, "cannot take square root of a negative number")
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

    pub fn sign(&self) -> i8 {
        match self {
            Small(digits, _) => digits.signum() as i8,
            Wide(digits, _) if digits.is_negative() => -1,
            Infinity { negative: true } => -1,
            _ => 1,
        }
    }

    #[inline]
    pub fn short(&self) -> Option<Short> {
        let Small(digits, scale) = self else { return None };
        Some(Short { digits: (*digits).try_into().ok()?, scale: *scale })
    }

    pub fn is_finite(&self) -> bool {
        matches!(self, Small(..) | Wide(..))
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
            let product = Rounding::Nearest.divide(left * right, &power_of_ten(excess));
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
        let (Some(left_scale), Some(right_scale)) = (self.scale(), other.scale()) else { return Ok(Small(0, 0)) };
        // PostgreSQL aims at sixteen significant digits, judging by the leading base-10000 digits.
        let ((left_weight, left_lead), (right_weight, right_lead)) = (self.leading_group(), other.leading_group());
        let weight = left_weight - right_weight - i64::from(left_lead <= right_lead);
        let scale = (DIVISION_DIGITS - weight * 4).max(left_scale.max(right_scale).into());
        let scale = scale.min(MAX_DIVISION_SCALE) as u32;
        if let (Small(left, _), Small(right, _)) = (self, other)
            && let Some(left) = (scale + right_scale).checked_sub(left_scale).and_then(|places| shifted(*left, places))
            && let Some(quotient) = Rounding::Nearest.divide_small(left, *right)
        {
            return Ok(Small(quotient, scale));
        }
        let Some((left, right, _)) = self.aligned(other) else { return Ok(NaN) };
        Self::checked(Rounding::Nearest.divide(left * power_of_ten(scale), &right), scale)
    }

    /// To sixteen significant digits or so, as a quotient is.
    pub fn square_root(&self) -> Result<Self> {
        if self.sign() < 0 {
            return Err(root_of_negative());
        }
        let Some((digits, own)) = self.parts() else { return Ok(self.clone()) };
        let scale = (DIVISION_DIGITS - (2 * self.leading_group().0 + 1)).max(own.into()).min(MAX_DIVISION_SCALE) as u32;
        // With a digit more at least, cutting the root off does not change how it rounds.
        let exact_scale = scale.max(own) + 1;
        let root = (digits * power_of_ten(2 * exact_scale - own)).sqrt();
        Self::finite(root, exact_scale).rounded(scale as i32, Rounding::Nearest)
    }

    pub fn modulo(&self, other: &Self) -> Result<Self> {
        match (self, other) {
            (NaN, _) | (_, NaN) => return Ok(NaN),
            _ if other.sign() == 0 => return Err(division_by_zero()),
            (Infinity { .. }, _) => return Ok(NaN),
            _ => {}
        }
        if let Some((left, right, scale)) = self.aligned_small(other) {
            return Ok(Small(left.wrapping_rem(right), scale));
        }
        Ok(self.aligned(other).map_or_else(|| self.clone(), |(left, right, scale)| Self::finite(left % right, scale)))
    }

    /// So many digits times ten to a power, with no more places than that takes.
    pub fn scientific(digits: i64, exponent: i32) -> Self {
        match u32::try_from(exponent) {
            Err(_) => Small(digits.into(), exponent.unsigned_abs()),
            Ok(places) => shifted(digits.into(), places)
                .map_or_else(|| Self::finite(power_of_ten(places) * digits, 0), |digits| Small(digits, 0)),
        }
    }

    pub fn scale(&self) -> Option<u32> {
        if let Small(_, scale) | Wide(_, scale) = self { Some(*scale) } else { None }
    }

    /// To so many places after the point, or before it if they are negative.
    pub fn rounded(&self, places: i32, rounding: Rounding) -> Result<Self> {
        let Some(own) = self.scale() else { return Ok(self.clone()) };
        let places = places.clamp(-(MAX_WHOLE_DIGITS as i32 + 1), MAX_SCALE as i32);
        let (dropped, scale) = ((own as i32 - places).max(0) as u32, places.max(0) as u32);
        let added = scale + dropped - own;
        if let Small(digits, _) = self
            && let Some(kept) = shifted(1, dropped).and_then(|unit| rounding.divide_small(*digits, unit))
            && let Some(digits) = shifted(kept, added)
        {
            return Ok(Small(digits, scale));
        }
        let Some((digits, _)) = self.parts() else { return Ok(NaN) };
        Self::checked(rounding.divide(digits, &power_of_ten(dropped)) * power_of_ten(added), scale)
    }

    /// Whether it is finite, and its size is below ten to this power.
    pub fn is_below_power(&self, exponent: i32) -> bool {
        let whole_digits = self.with_digits(|digits, scale| digits.len() as i64 - i64::from(scale));
        self.is_finite() && whole_digits.is_none_or(|whole_digits| whole_digits <= exponent.into())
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
}
