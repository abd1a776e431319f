//! Where a row stands among those of its window, and which of them are in its frame.

use std::ops::Range;

use itertools::Itertools;

/// A frame that slides is summed up anew for each row.
const WIDEST_SLIDING_FRAME: i64 = 400;

/// Rows are numbered through a run of whole partitions.
#[derive(Clone, Default)]
pub struct Position {
    pub row: usize,
    pub partition: Range<usize>,
    pub peers: Range<usize>,
    pub dense_rank: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Bound {
    Partition,
    Peers,
    /// So many rows after the current one.
    Rows(i64),
}

#[derive(Clone, Copy)]
pub struct Frame {
    start: Bound,
    end: Bound,
}

impl Frame {
    /// None for a frame with `EXCLUDE`, or with an offset that is not a number of rows.
    pub fn parse(clause: &str) -> Option<Self> {
        let words =
            clause.split([' ', '(', ')', '\'', ':']).filter(|word| !matches!(*word, "" | "bigint")).collect_vec();
        let Some((unit, extent)) = words.split_first() else {
            return Some(Self { start: Bound::Partition, end: Bound::Peers });
        };
        let bound = |words: [&str; 2]| match (*unit, words) {
            (_, ["UNBOUNDED", _]) => Some(Bound::Partition),
            ("ROWS", ["CURRENT", "ROW"]) => Some(Bound::Rows(0)),
            (_, ["CURRENT", "ROW"]) => Some(Bound::Peers),
            ("ROWS", [rows, "PRECEDING"]) => Some(Bound::Rows(-i64::from(rows.parse::<u32>().ok()?))),
            ("ROWS", [rows, "FOLLOWING"]) => Some(Bound::Rows(rows.parse::<u32>().ok()?.into())),
            _ => None,
        };
        match *extent {
            [amount, side] => Some(Self { start: bound([amount, side])?, end: bound(["CURRENT", "ROW"])? }),
            ["BETWEEN", a, b, "AND", c, d] => Some(Self { start: bound([a, b])?, end: bound([c, d])? }),
            _ => None,
        }
    }

    /// Whether an aggregate over it takes a time that is linear in the number of rows.
    pub fn is_cheap(self) -> bool {
        match (self.start, self.end) {
            (Bound::Partition, _) | (Bound::Peers, Bound::Peers) => true,
            (Bound::Rows(start), Bound::Rows(end)) => end - start < WIDEST_SLIDING_FRAME,
            _ => false,
        }
    }

    pub fn has_current_row(self) -> bool {
        !matches!(self.start, Bound::Rows(1..)) && !matches!(self.end, Bound::Rows(..0))
    }

    #[inline]
    pub fn around(self, Position { row, partition, peers, .. }: &Position) -> Range<usize> {
        let place = |bound, of_partition, of_peers, from: usize| match bound {
            Bound::Partition => of_partition,
            Bound::Peers => of_peers,
            Bound::Rows(rows) => from.saturating_add_signed(rows as isize).clamp(partition.start, partition.end),
        };
        let start = place(self.start, partition.start, peers.start, *row);
        start..place(self.end, partition.end, peers.end, row + 1).max(start)
    }
}
