//! `approx_count_distinct` and `approx_percentile`, on Apache DataSketches.

use datasketches::hll::{HllSketch, HllType, HllUnion};
use datasketches::tdigest::TDigestMut;

use super::mergeable::{Argument, Mergeable};
use crate::error::{Error, Result, state};

/// With 2^14 registers, the standard error is 0.8%.
const REGISTER_BITS: u8 = 14;
const COMPRESSION: u16 = 200;

pub struct DistinctCount(HllUnion);

impl Mergeable for DistinctCount {
    fn init() -> Self {
        Self(HllUnion::new(REGISTER_BITS).expect("the size is valid"))
    }

    fn accumulate(&mut self, arguments: &[Argument]) -> Result<()> {
        self.0.update_value(arguments[0].hash);
        Ok(())
    }

    fn merge(&mut self, other: Self) -> Result<()> {
        self.0.update(&other.0.to_sketch(HllType::Hll8));
        Ok(())
    }

    /// The other estimate depends on the order of the rows.
    fn terminate(&mut self) -> Result<Option<f64>> {
        Ok(Some(self.0.composite_estimate()))
    }

    fn serialize(&mut self) -> Vec<u8> {
        self.0.serialize(HllType::Hll8)
    }

    fn deserialize(bytes: &[u8]) -> Result<Self> {
        let mut count = Self::init();
        count.0.update(&HllSketch::deserialize(bytes).map_err(Error::internal)?);
        Ok(count)
    }

    fn size(&self) -> usize {
        self.0.estimated_size()
    }
}

pub struct Percentile {
    digest: TDigestMut,
    fraction: f64,
}

impl Mergeable for Percentile {
    fn init() -> Self {
        Self { digest: TDigestMut::new(COMPRESSION).expect("the size is valid"), fraction: 0.0 }
    }

    fn accumulate(&mut self, arguments: &[Argument]) -> Result<()> {
        let [value, fraction] = [0, 1].map(|at| arguments[at].number.unwrap_or(f64::NAN));
        if !(0.0..=1.0).contains(&fraction) {
            let message = format!("percentile value {fraction} is not between 0 and 1");
            return Err(Error::new(state::NUMERIC_VALUE_OUT_OF_RANGE, message));
        }
        self.fraction = self.fraction.max(fraction);
        if value.is_finite() {
            self.digest.update(value);
        }
        Ok(())
    }

    fn merge(&mut self, other: Self) -> Result<()> {
        self.fraction = self.fraction.max(other.fraction);
        self.digest.merge(&other.digest);
        Ok(())
    }

    fn terminate(&mut self) -> Result<Option<f64>> {
        self.digest.quantile(self.fraction).map_err(Error::internal)
    }

    fn serialize(&mut self) -> Vec<u8> {
        [self.fraction.to_le_bytes().to_vec(), self.digest.serialize()].concat()
    }

    fn deserialize(bytes: &[u8]) -> Result<Self> {
        let (fraction, digest) = bytes.split_first_chunk().ok_or_else(|| Error::internal("a digest is cut short"))?;
        Ok(Self {
            digest: TDigestMut::deserialize(digest).map_err(Error::internal)?,
            fraction: f64::from_le_bytes(*fraction),
        })
    }

    fn size(&self) -> usize {
        self.digest.estimated_size()
    }
}
