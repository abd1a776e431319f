//! Keeps commits and the taking of snapshots apart, so that no snapshot falls between the parts of one commit.
//!
//! Any number of commits pass together, and so do any number of readers. The two sides take turns.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Side {
    #[default]
    Reading,
    Committing,
}

#[derive(Default)]
struct State {
    side: Side,
    inside: usize,
    waiting: VecDeque<(Side, oneshot::Sender<Pass>)>,
}

#[derive(Default)]
pub struct Barrier(Arc<Mutex<State>>);

/// Holds off the other side while it lives.
pub struct Pass(Arc<Mutex<State>>);

impl Barrier {
    pub async fn enter(&self, side: Side) -> Pass {
        let turn = {
            let mut state = self.0.lock();
            if state.inside == 0 || (state.side == side && state.waiting.is_empty()) {
                (state.side, state.inside) = (side, state.inside + 1);
                return Pass(self.0.clone());
            }
            let (sender, turn) = oneshot::channel();
            state.waiting.push_back((side, sender));
            turn
        };
        turn.await.expect("the barrier outlives those who wait at it")
    }

    /// Returns once the commits that are under way have reached all their workers.
    pub async fn settled(&self) {
        if self.0.lock().side == Side::Committing {
            self.enter(Side::Reading).await;
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.inside -= 1;
        let Some(&(side, _)) = state.waiting.front().filter(|_| state.inside == 0) else { return };
        let (admitted, rest): (VecDeque<_>, _) = state.waiting.drain(..).partition(|(other, _)| *other == side);
        *state = State { side, inside: admitted.len(), waiting: rest };
        // The pass of one who has given up is dropped here, which takes the lock again.
        drop(state);
        admitted.into_iter().for_each(|(_, turn)| _ = turn.send(Self(self.0.clone())));
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn the_sides_take_turns_and_one_who_gives_up_blocks_nobody() {
        let barrier = Barrier::default();
        let first = [Side::Reading; 2].map(|side| barrier.enter(side).now_or_never().unwrap());
        let (mut commit, mut late) = (pin!(barrier.enter(Side::Committing)), pin!(barrier.enter(Side::Reading)));
        assert!(commit.as_mut().now_or_never().is_none() && late.as_mut().now_or_never().is_none());
        assert!(barrier.enter(Side::Committing).now_or_never().is_none());
        drop(first);
        let commit = commit.now_or_never().unwrap();
        assert!(late.as_mut().now_or_never().is_none());
        drop(commit);
        assert!(late.now_or_never().is_some());
    }
}
