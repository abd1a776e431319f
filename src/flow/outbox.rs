//! An attempt's output: a log of batches for each receiver, which readers pull from its start.
//!
//! While the output is kept as a checkpoint, a late or slow reader holds nobody up. Otherwise only the last
//! few batches exist, and the attempt waits for its slowest reader.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::protocol::{AttemptId, Reader};
use crate::error::{Error, Result, state};
use crate::native::Batches;
use crate::native::spool::Spool;

/// How many batches an attempt may be ahead of a reader.
const WINDOW: usize = 2;
/// What keeping may cost: this many bytes, and more for each second that the attempt has run.
const FREELY_KEPT_BYTES: u64 = 8 << 20;
const KEPT_BYTES_PER_SECOND: f64 = 20e6;
const MOST_KEPT_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Keeping {
    #[default]
    Nothing,
    /// As long as that costs little beside the work at risk.
    WhileCheap,
    Everything,
    /// Everything, and without waiting for any reader.
    Eagerly,
}

#[derive(Default)]
struct Log {
    /// Where its first batches are in the spool.
    kept: Vec<usize>,
    /// Its last batches.
    recent: VecDeque<RecordBatch>,
    length: usize,
}

struct Subscription {
    /// None for a copy, which never holds the attempt up.
    reader: Option<Reader>,
    log: usize,
    next: usize,
    is_open: bool,
}

#[derive(Default)]
struct State {
    logs: Vec<Log>,
    subscriptions: Vec<Subscription>,
    keeping: Keeping,
    spool: Option<Spool>,
    since: Option<Instant>,
    /// Some batch can no longer be read.
    has_dropped: bool,
    has_ended: bool,
    is_cancelled: bool,
}

#[derive(Default)]
pub struct Outbox {
    state: Mutex<State>,
    changed: Notify,
}

fn gone() -> Error {
    Error::new(state::DATA_CORRUPTED, "a task's output is no longer kept")
}

impl State {
    fn log(&mut self, at: usize) -> &mut Log {
        self.logs.resize_with(self.logs.len().max(at + 1), Log::default);
        &mut self.logs[at]
    }

    fn subscribe(&mut self, reader: Option<Reader>, log: usize) -> usize {
        self.log(log);
        let known = self.subscriptions.iter().position(|known| reader.is_some() && known.reader == reader);
        known.unwrap_or_else(|| {
            self.subscriptions.push(Subscription { reader, log, next: 0, is_open: true });
            self.subscriptions.len() - 1
        })
    }

    fn keep(&mut self, log: usize, batch: &RecordBatch) -> Result<()> {
        let Some(spool) = self.spool.as_mut().filter(|_| self.keeping != Keeping::Nothing) else { return Ok(()) };
        let earned = self.since.map_or(0.0, |since| since.elapsed().as_secs_f64() * KEPT_BYTES_PER_SECOND) as u64;
        let is_dear =
            self.keeping == Keeping::WhileCheap && spool.bytes() > (FREELY_KEPT_BYTES + earned).min(MOST_KEPT_BYTES);
        match (!is_dear).then(|| spool.push(batch.clone())) {
            Some(Ok(())) => self.logs[log].kept.push(spool.batches() - 1),
            Some(Err(error)) if self.keeping != Keeping::WhileCheap => return Err(error),
            _ => self.keeping = Keeping::Nothing,
        }
        Ok(())
    }

    /// Lets go of what no reader needs from memory.
    fn trim(&mut self) {
        let mut needs_spool = self.keeping != Keeping::Nothing;
        for (at, log) in self.logs.iter_mut().enumerate() {
            let readers = self.subscriptions.iter().filter(|it| it.is_open && it.log == at);
            let slowest = readers
                .filter(|it| it.reader.is_some() || self.keeping != Keeping::Nothing)
                .map(|it| it.next)
                .min()
                .unwrap_or(log.length);
            let first_needed = slowest.max(log.kept.len().saturating_sub(2 * WINDOW)).min(log.length);
            log.recent.drain(..log.recent.len().saturating_sub(log.length - first_needed));
            needs_spool |= slowest < log.kept.len();
            self.has_dropped |= log.length - log.recent.len() > log.kept.len();
        }
        if !needs_spool && self.has_dropped {
            self.spool = None;
        }
    }

    /// Whether the attempt is to go on, or none while it has to wait.
    fn has_room(&self) -> Option<bool> {
        if self.is_cancelled {
            return None;
        }
        let readers = self.subscriptions.iter().filter(|it| it.is_open && it.reader.is_some());
        let lags = readers.map(|it| self.logs[it.log].length - it.next);
        let lag = match self.keeping {
            Keeping::Eagerly => Some(0),
            Keeping::Nothing => lags.max(),
            Keeping::WhileCheap | Keeping::Everything => lags.min(),
        };
        // Without readers it waits for new ones, for as long as it could serve them.
        lag.map_or(self.has_dropped.then_some(false), |lag| (lag < WINDOW).then_some(true))
    }

    /// The subscription's next batch or its end, or none while it has to wait.
    fn read(&mut self, at: usize) -> Option<Result<Option<RecordBatch>>> {
        let Subscription { log, next, is_open, .. } = self.subscriptions[at];
        let log = &self.logs[log];
        let batch = match (next + log.recent.len()).checked_sub(log.length) {
            _ if self.is_cancelled || !is_open => Err(gone()),
            _ if next == log.length => return self.has_ended.then_some(Ok(None)),
            Some(recent) => Ok(log.recent[recent].clone()),
            None => {
                self.spool.as_ref().zip(log.kept.get(next)).ok_or_else(gone).and_then(|(spool, at)| spool.batch(*at))
            }
        };
        self.subscriptions[at].next += usize::from(batch.is_ok());
        self.trim();
        Some(batch.map(Some))
    }
}

/// Closes a subscription when its stream is dropped.
struct Reading(Arc<Outbox>, usize);

impl Drop for Reading {
    fn drop(&mut self) {
        self.0.change(|state| state.subscriptions[self.1].is_open = false);
    }
}

impl Outbox {
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.state.lock());
        self.changed.notify_waiters();
        outcome
    }

    async fn until<T>(&self, mut test: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(outcome) = test(&mut self.state.lock()) {
                return outcome;
            }
            changed.await;
        }
    }

    /// Readies it for an attempt that these readers are going to read, each in a log.
    pub fn open(&self, keeping: Keeping, spool: Spool, readers: impl IntoIterator<Item = (Reader, usize)>) {
        self.change(|state| {
            (state.keeping, state.spool, state.since) = (keeping, Some(spool), Some(Instant::now()));
            readers.into_iter().for_each(|(reader, log)| _ = state.subscribe(Some(reader), log));
        });
    }

    pub fn push(&self, log: usize, batch: RecordBatch) -> Result<()> {
        self.change(|state| {
            state.log(log);
            state.keep(log, &batch)?;
            state.logs[log].recent.push_back(batch);
            state.logs[log].length += 1;
            state.trim();
            Ok(())
        })
    }

    /// Tells whether anyone still wants more. `stalled` is called if that takes longer than `patience`.
    pub async fn room(&self, patience: Duration, stalled: impl FnOnce()) -> bool {
        if let Ok(wanted) = tokio::time::timeout(patience, self.until(|state| state.has_room())).await {
            return wanted;
        }
        stalled();
        self.until(|state| state.has_room()).await
    }

    /// Tells how many bytes are kept.
    pub fn end(&self) -> u64 {
        self.change(|state| {
            state.has_ended = true;
            state.spool.as_ref().map_or(0, Spool::bytes)
        })
    }

    /// Readers that have not had its end get an error.
    pub fn cancel(&self) {
        self.change(|state| {
            *state = State {
                is_cancelled: true,
                logs: state.logs.drain(..).map(|_| Log::default()).collect(),
                subscriptions: std::mem::take(&mut state.subscriptions),
                ..State::default()
            }
        });
    }

    pub fn dismiss(&self, cancelled: &HashSet<AttemptId>) {
        let is_cancelled = |it: &&mut Subscription| it.reader.is_some_and(|(attempt, _)| cancelled.contains(&attempt));
        self.change(|state| state.subscriptions.iter_mut().filter(is_cancelled).for_each(|it| it.is_open = false));
    }

    /// Resolves once it cannot be read from its start any more.
    pub async fn unkept(&self) {
        self.until(|state| state.has_dropped.then_some(())).await;
    }

    pub fn read(self: &Arc<Self>, reader: Option<Reader>, log: usize) -> Batches {
        let reading = Reading(self.clone(), self.change(|state| state.subscribe(reader, log)));
        let next = |reading: Reading| async move {
            let batch = reading.0.until(|state| state.read(reading.1)).await;
            reading.0.changed.notify_waiters();
            Ok(batch?.map(|batch| (batch, reading)))
        };
        stream::try_unfold(reading, next).boxed()
    }
}
