//! Finds the shard of a key, and the shards of all keys that compare with a value in some way.
//!
//! A table's bounds cut the key's values into *cells*, each of which lies on one shard. Conditions are combined on
//! cells, since two that share no cell may well share a shard. A hashed table is one whose lists are empty.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use arrow::array::{Array, ArrayRef, make_comparator};
use arrow::compute::{SortOptions, sort_to_indices};
use itertools::Itertools;

use super::{Method, Table};
use crate::error::Result;
use crate::types::key::{bucket_of, equality_key, hash_rows, order_key};
use crate::types::{Type, text};

pub type CellSet = BTreeSet<usize>;

/// A value's place among the bounds: twice the number of those below it, and one more if it equals one.
pub type Rank = usize;

/// The cells are numbered in this order: the ranges or the listed values, the other values, NULL.
pub struct Cells<'t> {
    /// The key's type; `bigint` for any integer, so that any other can be compared with it.
    pub ty: Type,
    pub bounds: &'t [String],
    are_ranges: bool,
    /// Among how many cells the hash spreads the values that are not listed.
    hash_buckets: Option<usize>,
    /// The shard of each cell.
    shards: Vec<usize>,
    /// The bounds as native keys, and their positions in the order of those.
    native: Option<(ArrayRef, Vec<usize>)>,
}

impl<'t> Cells<'t> {
    /// None unless Shoal knows how the table's key decides a row's shard.
    pub fn of(table: &'t Table) -> Option<Self> {
        let (all, own) = (table.shards.as_ref()?, &table.columns[table.key()?].ty);
        let count = all.placements.len();
        let (bounds, hash_buckets, shards): (&[String], _, _) = match &all.method {
            Method::Hash(_) => (&[], Some(count), (0..count).chain([bucket_of(0, count)]).collect()),
            Method::Range(_, ranges) => (&ranges.splits, None, [&ranges.shards[..], &[ranges.nulls]].concat()),
            Method::List(_, lists) => {
                let others = lists.others.map_or_else(|| (0..count).collect(), |shard| vec![shard]);
                let shards = [&lists.shards[..], &others, &[lists.nulls]].concat();
                (&lists.values, lists.others.is_none().then_some(count), shards)
            }
            _ => return None,
        };
        let ty = if own.kind().is_integer() { Type::int8() } else { own.clone() };
        let are_ranges = matches!(all.method, Method::Range(..));
        let mut cells = Self { ty, bounds, are_ranges, hash_buckets, shards, native: None };
        cells.native = cells.native_bounds();
        Some(cells)
    }

    fn native_bounds(&self) -> Option<(ArrayRef, Vec<usize>)> {
        let values = text::parse(self.bounds.iter().map(|bound| Some(&**bound)), &self.ty)?;
        let keys = self.native_keys(&values, &self.ty)?;
        let order = sort_to_indices(&keys, None, None).ok()?;
        Some((keys, order.values().iter().map(|at| *at as usize).collect()))
    }

    /// To look a value up in a list, any order will do.
    fn native_keys(&self, values: &ArrayRef, ty: &Type) -> Option<ArrayRef> {
        match self.ty.has_native_order() {
            true => order_key(values, ty).ok(),
            false if self.ty.has_native_equality() && !self.are_ranges => equality_key(values, ty.kind()).ok(),
            false => None,
        }
    }

    /// Whether [`Self::ranks`] can do without PostgreSQL.
    pub fn are_native(&self) -> bool {
        self.bounds.is_empty() || self.native.is_some()
    }

    pub fn use_hash(&self) -> bool {
        self.hash_buckets.is_some()
    }

    /// The ranks of values of a type that shares its keys with the table's, unless only PostgreSQL can tell them.
    /// Without a native order, a rank is good only for finding the value's own cell.
    pub fn ranks(&self, values: &ArrayRef, ty: &Type) -> Option<Vec<Rank>> {
        if self.bounds.is_empty() {
            return Some(vec![0; values.len()]);
        }
        let ((bounds, order), keys) = (self.native.as_ref()?, self.native_keys(values, ty)?);
        let compare = make_comparator(bounds, &keys, SortOptions::default()).ok()?;
        let rank = |row| match order.binary_search_by(|bound| compare(*bound, row)) {
            Ok(equal) => 2 * order[equal] + 1,
            Err(below) => 2 * below,
        };
        Some((0..keys.len()).map(rank).collect())
    }

    /// The cell of a value that is not NULL. Its hash counts only if the cells [use it](Self::use_hash).
    pub fn holding(&self, rank: Rank, hash: u64) -> usize {
        match self.hash_buckets {
            _ if self.are_ranges => rank.div_ceil(2),
            _ if rank % 2 == 1 => rank / 2,
            Some(buckets) => self.bounds.len() + bucket_of(hash, buckets),
            None => self.bounds.len(),
        }
    }

    /// The shard of each of these values, which have these ranks.
    pub fn shards_for(&self, values: &ArrayRef, ty: &Type, ranks: &[Rank]) -> Result<Vec<usize>> {
        let hashes = hash_rows(self.use_hash().then_some((values, ty.kind())), values.len())?;
        let cell = |row| if values.is_null(row) { self.null() } else { self.holding(ranks[row], hashes[row]) };
        Ok((0..values.len()).map(|row| self.shards[cell(row)]).collect())
    }

    pub fn null(&self) -> usize {
        self.shards.len() - 1
    }

    pub fn not_null(&self) -> CellSet {
        (0..self.null()).collect()
    }

    /// The cells that may have a key which is below, equal to or above a value, whichever of these is `wanted`.
    /// For equality alone, [`Self::holding`] knows better.
    pub fn around(&self, rank: Rank, wanted: impl Fn(Ordering) -> bool) -> CellSet {
        let may_hold = |cell: &usize| match self.are_ranges {
            true => {
                let own = rank.div_ceil(2);
                (wanted(Ordering::Less) && *cell <= rank / 2)
                    || (wanted(Ordering::Equal) && *cell == own)
                    || (wanted(Ordering::Greater) && *cell >= own)
            }
            false => *cell >= self.bounds.len() || wanted((2 * cell + 1).cmp(&rank)),
        };
        (0..self.null()).filter(may_hold).collect()
    }

    /// In order, each once.
    pub fn shards_of(&self, cells: &CellSet) -> Vec<usize> {
        cells.iter().map(|cell| self.shards[*cell]).sorted().dedup().collect()
    }
}
