//! The scheduler against simulated nodes on virtual time, with a fault at any step.
//!
//! A task's output stands for the multiset of scans that went into it. So the result is right exactly if it
//! equals that of a run without faults.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::prelude::*;

use super::*;
use crate::flow::topology::{StageShape, TaskShape};

const STEP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
enum Mishap {
    Kill,
    /// The node's reports from before it is missed arrive long after.
    Freeze,
    DatabaseDies,
    CorruptOutputs,
    DropOutputs,
    Crawl,
}

const MISHAPS: [Mishap; 6] =
    [Mishap::Kill, Mishap::Freeze, Mishap::DatabaseDies, Mishap::CorruptOutputs, Mishap::DropOutputs, Mishap::Crawl];

/// Scans that are shuffled into joins, some with scans of their own, and a tree up to the coordinator.
fn topology(seed: u64, workers: usize, replicas: usize) -> Topology {
    let mut random = StdRng::seed_from_u64(seed);
    let mut stages: Vec<StageShape> = Vec::new();
    let mut add = |tasks: Vec<TaskShape>| {
        stages.push(StageShape { tasks, is_restartable: true, is_shared: false, feeds_coordinator: false });
        stages.len() - 1
    };
    let on_workers = |inputs: &[StageId], copies: usize| {
        let task = |partition| {
            let candidates = (partition..partition + copies).map(|node| node % workers).collect();
            TaskShape {
                partition,
                candidates,
                inputs: inputs.iter().map(|input| (*input, (0..workers).collect())).collect(),
            }
        };
        (0..workers).map(task).collect_vec()
    };
    let mut top = add(on_workers(&[], replicas));
    for _ in 0..if workers > 100 { 1 } else { random.random_range(0..4) } {
        let inputs = [top]
            .into_iter()
            .chain((workers < 100 && random.random()).then(|| add(on_workers(&[], replicas))))
            .collect_vec();
        top = add(on_workers(&inputs, if random.random() { replicas } else { workers.min(4) }));
    }
    let mut senders = workers;
    loop {
        let groups = (0..senders).collect_vec().chunks(4).map(<[usize]>::to_vec).collect_vec();
        let is_root = groups.len() == 1;
        let task = |(at, group): (usize, Vec<usize>)| {
            let candidates = if is_root { vec![workers] } else { (at..at + 3).map(|node| node % workers).collect() };
            TaskShape { partition: candidates[0], candidates, inputs: vec![(top, group)] }
        };
        senders = groups.len();
        top = add(groups.into_iter().enumerate().map(task).collect());
        if is_root {
            break;
        }
    }
    let checkpoints = [Checkpoints::Auto, Checkpoints::Always, Checkpoints::Never][seed as usize % 3];
    Topology { stages, nodes: workers + 1, checkpoints, is_volatile: false, is_recoverable: replicas > 1 }
}

struct Running {
    attempt: Attempt,
    node: NodeIndex,
    unread: Vec<Source>,
    sum: u64,
    steps_left: usize,
}

#[derive(Default)]
struct Cluster {
    running: BTreeMap<AttemptId, Running>,
    /// By node and attempt. None is an output that can no longer be read from its start.
    outputs: BTreeMap<(NodeIndex, AttemptId), Option<u64>>,
    copying: Vec<(NodeIndex, Source)>,
    reports: VecDeque<(NodeIndex, AttemptId, Event)>,
    dead: BTreeSet<NodeIndex>,
    known_lost: BTreeSet<NodeIndex>,
    crawling: Option<NodeIndex>,
    started: usize,
}

impl Cluster {
    fn obey(&mut self, (to, order): Addressed, random: &mut StdRng) {
        match (to, order) {
            (Some(node), Order::Start(attempt)) => {
                assert!(!self.known_lost.contains(&node), "an attempt was started on a lost node");
                let (unread, sum) = (attempt.inputs.concat(), (attempt.stage * 1_000_003 + attempt.partition) as u64);
                self.running
                    .insert(attempt.id, Running { attempt, node, unread, sum, steps_left: random.random_range(1..5) });
                self.started += 1;
            }
            (Some(node), Order::Copy { source, .. }) => self.copying.push((node, source)),
            (_, Order::Cancel(id)) => {
                self.running.remove(&id);
                self.outputs
                    .iter_mut()
                    .filter(|((_, attempt), _)| *attempt == id)
                    .for_each(|(_, output)| *output = None);
            }
            (_, Order::Lost(node)) => _ = self.known_lost.insert(node),
            (to, order) => panic!("{order:?} for {to:?}"),
        }
    }

    fn step(&mut self) {
        for (id, mut run) in std::mem::take(&mut self.running) {
            let fault = run.unread.iter().find_map(|source| match self.outputs.get(&(source.node, source.attempt)) {
                _ if self.known_lost.contains(&source.node) => {
                    Some(Fault::Unreachable(source.node, Error::connection("lost")))
                }
                Some(None) if !self.dead.contains(&source.node) => Some(Fault::Gone(*source)),
                _ => None,
            });
            run.unread.retain(|source| {
                let output = self
                    .outputs
                    .get(&(source.node, source.attempt))
                    .copied()
                    .flatten()
                    .filter(|_| !self.dead.contains(&source.node));
                run.sum = run.sum.wrapping_add(output.unwrap_or(0).wrapping_mul(0x9E37_79B9_7F4A_7C15));
                output.is_none()
            });
            let works = run.unread.is_empty() && self.crawling != Some(run.node);
            run.steps_left -= usize::from(works);
            match fault {
                _ if self.dead.contains(&run.node) => {}
                Some(fault) => self.reports.push_back((run.node, id, Event::Failed(fault))),
                None if run.steps_left > 0 => _ = self.running.insert(id, run),
                None => {
                    self.outputs.insert((run.node, run.attempt.id), Some(run.sum));
                    self.reports.push_back((run.node, id, Event::Done { bytes: 1000 }));
                }
            }
        }
        self.copying.retain(|(node, source)| {
            let output =
                self.outputs.get(&(source.node, source.attempt)).copied().filter(|_| !self.dead.contains(&source.node));
            if let Some(Some(sum)) = output.filter(|_| !self.dead.contains(node)) {
                self.outputs.insert((*node, source.attempt), Some(sum));
                self.reports.push_back((*node, source.attempt, Event::Copied));
            }
            output.is_none()
        });
    }

    /// Gives the reports that are held back until after the node is missed, if it is to be missed.
    fn suffer(&mut self, mishap: Mishap, node: NodeIndex) -> Option<Vec<(NodeIndex, AttemptId, Event)>> {
        let own = self.running.iter().filter(|(_, run)| run.node == node).map(|(id, _)| *id).collect_vec();
        match mishap {
            Mishap::Kill | Mishap::Freeze => {
                self.dead.insert(node);
                self.reports.retain(|(from, ..)| *from != node);
                let late = own.into_iter().filter(|_| matches!(mishap, Mishap::Freeze));
                return Some(late.map(|id| (node, id, Event::Done { bytes: 0 })).collect());
            }
            Mishap::DatabaseDies => {
                self.running.retain(|_, run| run.node != node);
                self.reports.extend(
                    own.into_iter().map(|id| (node, id, Event::Failed(Fault::Own(Error::connection("no database"))))),
                );
            }
            Mishap::CorruptOutputs | Mishap::DropOutputs => {
                for ((_, id), output) in self.outputs.iter_mut().filter(|((holder, _), _)| *holder == node) {
                    *output = None;
                    self.reports.extend(matches!(mishap, Mishap::DropOutputs).then_some((node, *id, Event::Unkept)));
                }
            }
            Mishap::Crawl => self.crawling = Some(node),
        }
        None
    }
}

struct Outcome {
    sum: u64,
    steps: usize,
    started: usize,
}

fn simulate(topology: Topology, seed: u64, mishaps: &[(usize, Mishap, NodeIndex)]) -> Result<Outcome> {
    let coordinator = topology.nodes - 1;
    let (mut scheduler, mut cluster, mut random) =
        (Scheduler::new(topology)?, Cluster::default(), StdRng::seed_from_u64(seed));
    let mut missed = Vec::new();
    for steps in 0..2000 {
        let now = STEP * steps as u32;
        scheduler.take_orders().into_iter().for_each(|order| cluster.obey(order, &mut random));
        for (_, mishap, node) in mishaps.iter().filter(|(at, ..)| *at == steps) {
            missed.extend(cluster.suffer(*mishap, *node).map(|late| (steps + random.random_range(0..15), *node, late)));
        }
        cluster.step();
        if let Some(Some(sum)) = cluster.outputs.get(&(coordinator, scheduler.root())) {
            return Ok(Outcome { sum: *sum, steps, started: cluster.started });
        }
        for (_, node, late) in missed.extract_if(.., |(at, ..)| *at == steps) {
            scheduler.lose(now, node, Error::connection("no heartbeat"))?;
            cluster.reports.extend(late);
        }
        // Some reports are still on their way when the next thing happens.
        let arrived = cluster.reports.len() - random.random_range(0..=cluster.reports.len().min(2));
        cluster.reports.drain(..arrived).try_for_each(|(node, id, event)| scheduler.report(now, node, id, event))?;
        scheduler.tick(now)?;
    }
    panic!("the query hangs, with seed {seed} and {mishaps:?}");
}

#[test]
fn any_one_fault_at_any_step_leaves_the_result_as_it_is() {
    for seed in 0..24 {
        let workers = 3 + seed as usize % 7;
        let calm = simulate(topology(seed, workers, 2), seed, &[]).unwrap();
        for (step, mishap) in (0..=calm.steps).cartesian_product(MISHAPS) {
            // A crawling node's tasks are raced only while their siblings show what is normal.
            let node = (seed as usize + step) % workers;
            let end = matches!(mishap, Mishap::Crawl).then_some((300, Mishap::Kill, node));
            let mishaps = [(step, mishap, node)].into_iter().chain(end).collect_vec();
            let outcome = simulate(topology(seed, workers, 2), seed, &mishaps)
                .unwrap_or_else(|error| panic!("{error}: seed {seed}, {mishaps:?}"));
            assert_eq!(outcome.sum, calm.sum, "seed {seed}, {mishaps:?}");
        }
    }
}

#[test]
fn many_faults_give_the_right_result_or_an_error_and_never_a_hang() {
    let mut survived = 0;
    for seed in 0..600 {
        let (mut random, workers) = (StdRng::seed_from_u64(seed), 6);
        let calm = simulate(topology(seed, workers, 3), seed, &[]).unwrap();
        let mishaps = (0..4)
            .map(|_| (random.random_range(0..30), MISHAPS[random.random_range(0..5)], random.random_range(0..workers)))
            .collect_vec();
        match simulate(topology(seed, workers, 3), seed, &mishaps) {
            Ok(outcome) => {
                assert_eq!(outcome.sum, calm.sum, "seed {seed}");
                survived += 1;
            }
            Err(error) => assert!(
                error.is_retryable() && mishaps.iter().map(|(.., node)| node).unique().count() >= 3,
                "seed {seed}"
            ),
        }
    }
    assert!(survived > 550, "{survived}");
}

#[test]
fn a_straggler_loses_to_its_rival() {
    let scan = (0..).find(|seed| topology(*seed, 4, 2).stages.len() == 2).unwrap();
    let (calm, slow) = (
        simulate(topology(scan, 4, 2), 0, &[]).unwrap(),
        simulate(topology(scan, 4, 2), 0, &[(0, Mishap::Crawl, 1)]).unwrap(),
    );
    assert_eq!((slow.sum, slow.started), (calm.sum, calm.started + 2));
}

#[test]
fn a_thousand_workers_redo_only_what_one_of_them_loses() {
    let calm = simulate(topology(1, 1000, 2), 1, &[]).unwrap();
    let late = simulate(topology(1, 1000, 2), 1, &[(8, Mishap::Kill, 2)]).unwrap();
    assert_eq!(late.sum, calm.sum);
    assert!(
        (1..30).contains(&(late.started - calm.started)),
        "{} attempts, and {} without a fault",
        late.started,
        calm.started
    );
}

#[test]
fn without_a_replica_the_cause_ends_the_query_and_a_users_error_is_never_retried() {
    assert_eq!(simulate(topology(0, 3, 1), 0, &[(0, Mishap::Kill, 0)]).err().unwrap().message, "no heartbeat");
    let (mut scheduler, error) = (Scheduler::new(topology(0, 3, 2)).unwrap(), Error::new("22012", "division by zero"));
    assert_eq!(scheduler.report(STEP, 0, 0, Event::Failed(Fault::Own(error.clone()))), Err(error));
}
