//! Divides a worker's connections among their uses.
//!
//! Each use has a pool of its own, since one may have to wait for another: a statement for the transaction that
//! holds its table's lock, and that for its commit.

use crate::error::{Error, Result};

/// More statements at once would only compete for the cores.
const MOST_STATEMENTS: usize = 48;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allotment {
    pub statements: usize,
    /// Those that hold queries' snapshots.
    pub holders: usize,
    /// Clients' open transactions.
    pub branches: usize,
    /// To end prepared transactions and to look for deadlocks, neither of which waits for a lock.
    pub control: usize,
}

impl Allotment {
    /// One of each use, and one for the heartbeat.
    fn fewest(writes: bool) -> usize {
        if writes { 5 } else { 3 }
    }

    /// For a worker with this setting, whose role may have a limit of its own.
    pub fn within(setting: usize, roles_limit: Option<usize>, writes: bool) -> Result<Self> {
        let (most, limit) = match roles_limit.filter(|limit| *limit < setting) {
            Some(limit) => (limit, "the role's CONNECTION LIMIT"),
            None => (setting, "the setting `connections`"),
        };
        let too_few = || Error::config(format!("{limit} is {most}, and this worker needs {}", Self::fewest(writes)));
        Self::for_worker(most, writes).ok_or_else(too_few)
    }

    /// None if they are too few.
    fn for_worker(connections: usize, writes: bool) -> Option<Self> {
        let spare = connections.checked_sub(Self::fewest(writes))?;
        // With a second holder, the first gets to end, and to let go of dead rows, while queries keep coming.
        let holders = 1 + ((spare + 1) / 3).min(3);
        let spare = spare + 1 - holders;
        if !writes {
            return Some(Self { statements: 1 + spare, holders, branches: 0, control: 0 });
        }
        let control = spare / 10;
        let statements = (spare - control).div_ceil(2).min(MOST_STATEMENTS - 1);
        let branches = spare - control - statements;
        Some(Self { statements: 1 + statements, holders, branches: 1 + branches, control: 1 + control })
    }

    /// Its clients' sessions come on top.
    pub fn for_coordinator(connections: usize) -> Self {
        Self { statements: connections, holders: 0, branches: 0, control: 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_connection_but_the_heartbeats_has_one_use() {
        for writes in [false, true] {
            assert_eq!(Allotment::for_worker(Allotment::fewest(writes) - 1, writes), None);
            for most in Allotment::fewest(writes)..500 {
                let Allotment { statements, holders, branches, control } = Allotment::for_worker(most, writes).unwrap();
                assert_eq!(statements + holders + branches + control + 1, most);
                assert!(statements > 0 && holders > 0 && (branches > 0) == writes && (control > 0) == writes);
            }
        }
    }
}
