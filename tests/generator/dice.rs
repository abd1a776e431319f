//! Random choices that a seed fixes for good, whatever version of a library is in use.

use std::cell::Cell;

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub struct Dice {
    seed: u64,
    throws: Cell<u64>,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self { seed, throws: Cell::new(0) }
    }

    pub fn bits(&self) -> u64 {
        xxh3_64_with_seed(&self.throws.replace(self.throws.get() + 1).to_le_bytes(), self.seed)
    }

    pub fn below(&self, bound: usize) -> usize {
        (self.bits() % bound as u64) as usize
    }

    pub fn chance(&self, percent: usize) -> bool {
        self.below(100) < percent
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// From one to `most` things.
    pub fn several<T>(&self, most: usize, make: impl FnMut() -> T) -> Vec<T> {
        std::iter::repeat_with(make).take(1 + self.below(most)).collect()
    }
}
