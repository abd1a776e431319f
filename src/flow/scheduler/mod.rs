//! Decides which attempts of a query's tasks run where. It has no sockets and no clock.
//!
//! An attempt reads fixed other attempts from their start, so no row is ever taken from two runs of one
//! task. When an attempt is lost, so is every running one that it was still feeding. The result is then
//! established anew from the top, down to the nearest outputs that are still kept.

#[cfg(test)]
mod simulation;

use std::collections::HashMap;
use std::time::Duration;

use itertools::Itertools;

use super::progress::{AttemptProgress, AttemptState as State};
use super::protocol::{Attempt, AttemptId, Event, Fault, Order, Source};
use super::topology::Topology;
use crate::error::{Error, Result};
use crate::plan::settings::Checkpoints;
use crate::plan::{NodeIndex, StageId};

const MOST_ATTEMPTS: usize = 12;
/// An output gets a second copy if it took at least this long, and copying it takes a small share of that.
const LEAST_COPIED_WORK: Duration = Duration::from_millis(250);
const COPIED_BYTES_PER_SECOND_OF_WORK: f64 = 4e6;
/// A task is a straggler at twice its siblings' time and this much more.
const STRAGGLER_MARGIN: Duration = Duration::from_millis(1500);

/// A stage, and a position among its tasks.
type TaskId = (StageId, usize);

struct Run {
    task: TaskId,
    node: NodeIndex,
    state: State,
    /// The nodes that can give its output from the start.
    kept_on: Vec<NodeIndex>,
    inputs: Vec<AttemptId>,
    readers: Vec<AttemptId>,
    started: Duration,
    took: Duration,
    stalled: bool,
    /// The slow attempt that this one races.
    rival_of: Option<AttemptId>,
}

/// An order, and the node that it is for. None stands for all.
pub type Addressed = (Option<NodeIndex>, Order);

pub struct Scheduler {
    topology: Topology,
    runs: Vec<Run>,
    attempts: HashMap<TaskId, Vec<AttemptId>>,
    lost: Vec<bool>,
    root: AttemptId,
    now: Duration,
    /// Attempts that are decided on, and wait to learn all their readers.
    starting: Vec<Attempt>,
    orders: Vec<Addressed>,
    /// Whether the result may still be started anew merely to be quicker.
    may_speculate: bool,
}

impl Scheduler {
    pub fn new(topology: Topology) -> Result<Self> {
        let (lost, may_speculate) = (vec![false; topology.nodes], topology.is_recoverable);
        let (runs, attempts, now, starting, orders) = Default::default();
        let mut scheduler = Self { topology, runs, attempts, lost, root: 0, now, starting, orders, may_speculate };
        scheduler.establish_result().map(|()| scheduler)
    }

    /// The attempt whose output is the query's result.
    pub fn root(&self) -> AttemptId {
        self.root
    }

    pub fn take_orders(&mut self) -> Vec<Addressed> {
        std::mem::take(&mut self.orders)
    }

    pub fn lost_nodes(&self) -> impl Iterator<Item = NodeIndex> {
        self.lost.iter().positions(|lost| *lost)
    }

    /// For each attempt but a task's first, its stage and how long it has run.
    pub fn retries(&self) -> impl Iterator<Item = (StageId, Duration)> {
        let again = self.attempts.values().flat_map(|attempts| &attempts[1..]).map(|id| &self.runs[*id]);
        again.map(|run| (run.task.0, if run.state == State::Running { self.now - run.started } else { run.took }))
    }

    pub fn progress(&self) -> impl Iterator<Item = AttemptProgress> {
        self.runs.iter().map(|Run { task, node, state, kept_on, .. }| AttemptProgress {
            stage: task.0,
            node: *node,
            state: *state,
            is_copied: kept_on.iter().any(|holder| holder != node),
        })
    }

    /// The client has had rows of the present result.
    pub fn commit_to_result(&mut self) {
        if std::mem::take(&mut self.may_speculate) {
            (0..self.runs.len())
                .filter(|id| self.runs[*id].rival_of.is_some())
                .collect_vec()
                .into_iter()
                .for_each(|id| self.kill(id));
        }
    }

    /// An error ends the query. If it is retryable, a new plan may still succeed.
    pub fn report(&mut self, now: Duration, node: NodeIndex, id: AttemptId, event: Event) -> Result<()> {
        self.now = now;
        let Some(run) = self.runs.get_mut(id).filter(|run| run.state != State::Dead && !self.lost[node]) else {
            return Ok(());
        };
        match event {
            Event::Unkept => run.kept_on.retain(|holder| *holder != node),
            Event::Stalled => run.stalled = true,
            Event::Copied => run.kept_on.push(node),
            _ if run.state == State::Done => {}
            Event::Done { bytes } => self.finish(id, bytes),
            Event::Failed(Fault::Own(error)) if !error.is_retryable() || node == self.topology.nodes - 1 => {
                return Err(error);
            }
            Event::Failed(Fault::Own(error)) => return self.lose(now, node, error),
            // The coordinator is not in doubt, so the fault is with whoever cannot reach it.
            Event::Failed(Fault::Unreachable(other, error)) => {
                self.kill(id);
                return self.lose(now, if other == self.topology.nodes - 1 { node } else { other }, error);
            }
            Event::Failed(Fault::Gone(source)) => {
                self.runs
                    .get_mut(source.attempt)
                    .into_iter()
                    .for_each(|input| input.kept_on.retain(|holder| *holder != source.node));
                self.kill(id);
            }
        }
        self.establish_result()
    }

    pub fn lose(&mut self, now: Duration, node: NodeIndex, cause: Error) -> Result<()> {
        self.now = now;
        if !std::mem::replace(&mut self.lost[node], true) {
            self.orders.push((None, Order::Lost(node)));
            self.runs.iter_mut().for_each(|run| run.kept_on.retain(|holder| *holder != node));
            self.runs.iter().positions(|run| run.node == node).collect_vec().into_iter().for_each(|id| self.kill(id));
        }
        self.establish_result().map_err(|_| cause)
    }

    /// Gives each straggler a rival on another node.
    pub fn tick(&mut self, now: Duration) -> Result<()> {
        self.now = now;
        for slow in (0..self.runs.len()).filter(|id| self.may_speculate && self.is_straggler(*id)).collect_vec() {
            let Run { task, node, .. } = self.runs[slow];
            let other = self.live_candidates(task).find(|other| *other != node);
            if let Some(other) = other {
                let rival = self.start(task, other)?;
                self.runs[rival].rival_of = Some(slow);
            }
        }
        self.order_starts();
        Ok(())
    }

    fn is_straggler(&self, id: AttemptId) -> bool {
        let Run { task: (stage, _), state: State::Running, stalled: false, started, .. } = self.runs[id] else {
            return false;
        };
        let (inputs, shape) =
            (self.runs[id].inputs.iter().map(|input| &self.runs[*input]), &self.topology.stages[stage]);
        // Time that it spent waiting for its inputs is not its own.
        let since = inputs.clone().map(|input| input.started + input.took).fold(started, Duration::max);
        if self.now < since + STRAGGLER_MARGIN
            || !shape.is_restartable
            || self.attempts[&self.runs[id].task].last() != Some(&id)
            || self.runs[id].rival_of.is_some()
        {
            return false;
        }
        let siblings = (0..shape.tasks.len()).filter_map(|at| {
            self.attempts.get(&(stage, at))?.iter().map(|it| &self.runs[*it]).find(|run| run.state == State::Done)
        });
        let times = siblings.map(|run| run.took).collect_vec();
        let can_be_rerun = inputs.clone().all(|input| input.state == State::Done && !input.kept_on.is_empty());
        can_be_rerun
            && times.len() * 2 >= shape.tasks.len()
            && times.iter().max().is_some_and(|longest| self.now - since > *longest * 2 + STRAGGLER_MARGIN)
    }

    fn finish(&mut self, id: AttemptId, bytes: u64) {
        let run = &mut self.runs[id];
        (run.state, run.took) = (State::Done, self.now - run.started);
        let (task, took, beaten) = (run.task, run.took, run.rival_of.filter(|_| !run.kept_on.is_empty()));
        let rivals = self.attempts[&task].iter().copied().filter(|other| self.runs[*other].rival_of == Some(id));
        rivals.chain(beaten).collect_vec().into_iter().for_each(|loser| self.kill(loser));

        let stage = &self.topology.stages[task.0];
        let is_worth_it =
            took >= LEAST_COPIED_WORK && bytes as f64 <= took.as_secs_f64() * COPIED_BYTES_PER_SECOND_OF_WORK;
        if self.topology.checkpoints == Checkpoints::Auto
            && self.topology.is_recoverable
            && (stage.is_shared || (is_worth_it && !stage.feeds_coordinator))
        {
            self.copy(id);
        }
    }

    /// The copy goes where the task would be run again.
    fn copy(&mut self, id: AttemptId) {
        let Run { task, node, ref kept_on, .. } = self.runs[id];
        let workers = 0..self.topology.nodes - 1;
        let second =
            self.live_candidates(task).chain(workers.clone()).find(|other| *other != node && !self.lost[*other]);
        if let Some(second) = second.filter(|_| workers.contains(&node) && !kept_on.is_empty()) {
            self.orders.push((Some(second), Order::Copy { stage: task.0, source: Source { attempt: id, node } }));
        }
    }

    /// Ends a running attempt, and those that were waiting for the rest of its rows.
    fn kill(&mut self, first: AttemptId) {
        let mut doomed = vec![first];
        while let Some(id) = doomed.pop() {
            let run = &mut self.runs[id];
            if run.state == State::Running {
                (run.state, run.took) = (State::Dead, self.now - run.started);
                run.kept_on.clear();
                doomed.extend(&run.readers);
                self.orders.push((None, Order::Cancel(id)));
            }
        }
    }

    fn live_candidates(&self, (stage, at): TaskId) -> impl Iterator<Item = NodeIndex> {
        self.topology.stages[stage].tasks[at].candidates.iter().copied().filter(|node| !self.lost[*node])
    }

    fn establish_result(&mut self) -> Result<()> {
        if self.runs.get(self.root).is_some_and(|root| root.state != State::Dead) {
            return Ok(());
        }
        self.root = self.source((self.topology.stages.len() - 1, 0))?.attempt;
        // An attempt that was passed over would hold up the inputs that it shares with others.
        for id in (0..self.runs.len()).rev() {
            let run = &self.runs[id];
            let is_replaced = self.attempts[&run.task].iter().any(|other| {
                *other > id && self.runs[*other].rival_of.is_none() && self.runs[*other].state != State::Dead
            });
            if is_replaced && run.readers.iter().all(|reader| self.runs[*reader].state != State::Running) {
                self.kill(id);
            }
        }
        self.order_starts();
        Ok(())
    }

    /// Where a task's output can be read from its start: where it is kept, or else from a new attempt.
    fn source(&mut self, task: TaskId) -> Result<Source> {
        let earlier = self.attempts.get(&task).map_or(&[][..], Vec::as_slice);
        let kept =
            earlier.iter().filter_map(|id| Some(Source { attempt: *id, node: *self.runs[*id].kept_on.first()? }));
        if let Some(source) = kept.min_by_key(|source| self.runs[source.attempt].state != State::Done) {
            // A rival that is read no longer races.
            self.runs[source.attempt].rival_of = None;
            return Ok(source);
        }
        let may_start =
            earlier.is_empty() || (self.topology.stages[task.0].is_restartable && earlier.len() < MOST_ATTEMPTS);
        let node = self
            .live_candidates(task)
            .next()
            .filter(|_| may_start)
            .ok_or_else(|| Error::connection("a lost task cannot be run again"))?;
        Ok(Source { attempt: self.start(task, node)?, node })
    }

    fn start(&mut self, task: TaskId, node: NodeIndex) -> Result<AttemptId> {
        let shape = &self.topology.stages[task.0].tasks[task.1];
        let (partition, mut inputs) = (shape.partition, Vec::new());
        for (stage, senders) in shape.inputs.clone() {
            inputs.push(senders.into_iter().map(|at| self.source((stage, at))).collect::<Result<Vec<_>>>()?);
        }
        let (id, first_starting) = (self.runs.len(), self.runs.len() - self.starting.len());
        for (input, source) in
            inputs.iter().enumerate().flat_map(|(input, sources)| sources.iter().map(move |source| (input, source)))
        {
            self.runs[source.attempt].readers.push(id);
            if let Some(at) = source.attempt.checked_sub(first_starting) {
                self.starting[at].readers.push(((id, input), partition));
            }
        }
        self.runs.push(Run {
            task,
            node,
            state: State::Running,
            kept_on: vec![node],
            inputs: inputs.iter().flatten().map(|source| source.attempt).collect(),
            readers: Vec::new(),
            started: self.now,
            took: Duration::ZERO,
            stalled: false,
            rival_of: None,
        });
        self.attempts.entry(task).or_default().push(id);
        self.starting.push(Attempt { id, stage: task.0, partition, inputs, readers: Vec::new() });
        Ok(id)
    }

    fn order_starts(&mut self) {
        for attempt in std::mem::take(&mut self.starting) {
            let id = attempt.id;
            self.orders.push((Some(self.runs[id].node), Order::Start(attempt)));
            if self.topology.checkpoints == Checkpoints::Always {
                self.copy(id);
            }
        }
    }
}
