//! Decides which copies of shards go where. It has no sockets and no clock.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Deserialize;
use shoal::error::state;
use shoal::{Error, Result};

/// So that empty shards are spread too.
const LEAST_WEIGHT: f64 = 1e6;
/// A move has to lower the higher of two loads by this share, or shards of nearly one size would never settle.
const LEAST_GAIN: f64 = 0.05;

#[derive(Clone, Deserialize)]
pub struct Holder {
    pub node: String,
    /// The tables of the group whose copy there is stale.
    pub stale: Vec<i64>,
}

/// The shards of one number of all tables in a co-location group, which always move together.
#[derive(Clone, Deserialize)]
pub struct Unit {
    pub group: i64,
    pub shard: usize,
    pub tables: String,
    pub storages: Vec<i64>,
    pub is_reference: bool,
    /// The preferred one first.
    pub holders: Vec<Holder>,
    #[serde(default)]
    pub bytes: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    pub group: i64,
    pub shard: usize,
    pub tables: String,
    /// The worker that gives its copy up; none if there is to be one more.
    pub from: Option<String>,
    /// The same worker if a stale copy is rebuilt; none if there is to be one less.
    pub to: Option<String>,
}

pub enum Goal {
    /// Rebuilds the stale copies on workers that are up.
    Repair,
    /// Empties one worker.
    Drain(String),
    /// Replaces the copies that are down or on workers without capacity, and evens out the load.
    Balance,
}

impl Unit {
    fn is_on(&self, node: &str) -> bool {
        self.holders.iter().any(|holder| holder.node == node)
    }

    fn weight(&self) -> f64 {
        self.bytes + LEAST_WEIGHT
    }
}

struct Planner<'a> {
    units: Vec<Unit>,
    /// Of the workers that are up.
    capacities: &'a BTreeMap<String, f64>,
    moves: Vec<Move>,
}

/// `capacities` has the workers that are up and can hold shards.
pub fn plan(units: Vec<Unit>, capacities: &BTreeMap<String, f64>, goal: &Goal) -> Result<Vec<Move>> {
    let mut planner = Planner { units, capacities, moves: Vec::new() };
    for at in 0..planner.units.len() {
        planner.mend(at, goal)?;
    }
    while let Some((at, from, to)) = matches!(goal, Goal::Balance).then(|| planner.best_move()).flatten() {
        planner.add(at, Some(from), Some(to));
    }
    Ok(planner.moves)
}

impl Planner<'_> {
    fn takers(&self) -> impl Iterator<Item = &String> {
        self.capacities.iter().filter(|(_, capacity)| **capacity > 0.0).map(|(node, _)| node)
    }

    /// A worker's load within a group and over all, with so much more, each for its capacity.
    fn load(&self, node: &str, group: i64, more: f64) -> [f64; 2] {
        let held = || self.units.iter().filter(|unit| !unit.is_reference && unit.is_on(node));
        let sums: [f64; 2] =
            [held().filter(|it| it.group == group).map(Unit::weight).sum(), held().map(Unit::weight).sum()];
        sums.map(|sum| (sum + more) / self.capacities[node])
    }

    fn add(&mut self, at: usize, from: Option<String>, to: Option<String>) {
        let unit = &mut self.units[at];
        let slot = unit.holders.iter().position(|holder| Some(&holder.node) == from.as_ref());
        let replaced = slot.map_or(unit.holders.len()..unit.holders.len(), |slot| slot..slot + 1);
        unit.holders.splice(replaced, to.clone().map(|node| Holder { node, stale: Vec::new() }));
        self.moves.push(Move { group: unit.group, shard: unit.shard, tables: unit.tables.clone(), from, to });
    }

    fn mend(&mut self, at: usize, goal: &Goal) -> Result<()> {
        let unit = self.units[at].clone();
        let has_source = unit.holders.iter().any(|it| it.stale.is_empty() && self.capacities.contains_key(&it.node));
        let fault = |reason: &str| {
            let message = format!("shard {} of {} cannot be moved: {reason}", unit.shard, unit.tables);
            Error::new(state::NOT_IN_PREREQUISITE_STATE, message)
        };
        if unit.is_reference && has_source && !matches!(goal, Goal::Repair) {
            for node in self.takers().filter(|node| !unit.is_on(node)).cloned().collect_vec() {
                self.add(at, None, Some(node));
            }
        }
        for Holder { node, stale } in &unit.holders {
            let capacity = self.capacities.get(node).copied();
            let has_to_go = match goal {
                Goal::Repair => false,
                Goal::Drain(drained) => drained == node,
                Goal::Balance => capacity == Some(0.0) || (capacity.is_none() && !unit.is_reference),
            };
            let spare = self.takers().filter(|other| !self.units[at].is_on(other));
            let load = |other: &&String| self.load(other, unit.group, unit.weight());
            let spare =
                spare.min_by(|a, b| load(a).partial_cmp(&load(b)).unwrap_or(std::cmp::Ordering::Equal)).cloned();
            match spare {
                _ if !has_to_go && (stale.is_empty() || capacity.is_none() || !has_source) => {}
                _ if !has_to_go => self.add(at, Some(node.clone()), Some(node.clone())),
                _ if !has_source => return Err(fault("no worker with a good copy is up")),
                _ if unit.is_reference && self.takers().next().is_some() => self.add(at, Some(node.clone()), None),
                Some(spare) => self.add(at, Some(node.clone()), Some(spare)),
                // The copy waits for its worker to come back.
                None if matches!(goal, Goal::Balance) => {}
                None => {
                    return Err(fault("every other worker that is up has it already, or has no capacity")
                        .with_hint("Add a worker first."));
                }
            }
        }
        Ok(())
    }

    /// A query's time is that of its busiest worker, so the load within a group comes first.
    fn best_move(&self) -> Option<(usize, String, String)> {
        let has_moved = |unit: &Unit, to: &str| {
            let is_its = |it: &&Move| (it.group, it.shard) == (unit.group, unit.shard);
            self.moves.iter().filter(is_its).any(|it| it.from.as_deref() == Some(to))
        };
        let loads: BTreeMap<_, _> = (self.units.iter().map(|unit| unit.group).unique())
            .cartesian_product(self.takers().collect_vec())
            .map(|(group, node)| ((group, node), self.load(node, group, 0.0)))
            .collect();
        let preferred = self.units.iter().map(|unit| (unit.group, &unit.holders[0].node)).counts();
        let mut choices = Vec::new();
        for (at, unit) in self.units.iter().enumerate().filter(|(_, unit)| !unit.is_reference) {
            for (slot, Holder { node: from, .. }) in unit.holders.iter().enumerate() {
                let Some(before) = loads.get(&(unit.group, from)) else { continue };
                for to in self.takers().filter(|to| !unit.is_on(to) && !has_moved(unit, to)) {
                    let after = loads[&(unit.group, to)].map(|load| load + unit.weight() / self.capacities[to]);
                    let gains = [0, 1].map(|at| (before[at] - after[at]) * self.capacities[from] / unit.weight());
                    // Reads go to a shard's first copy, so those are spread as well.
                    let reads = |node| preferred.get(&(unit.group, node)).copied().unwrap_or(0);
                    let spreads_reads = (slot == 0) == (reads(from) > reads(to));
                    if gains[0] > LEAST_GAIN || (gains[0] > -LEAST_GAIN && gains[1] > LEAST_GAIN) {
                        choices.push((
                            (gains.map(|gain| (gain / LEAST_GAIN).round() as i64), spreads_reads),
                            at,
                            from,
                            to,
                        ));
                    }
                }
            }
        }
        let best =
            choices.into_iter().rev().max_by_key(|((gains, spreads_reads), ..)| (gains[0], *spreads_reads, gains[1]));
        best.map(|(_, at, from, to)| (at, from.clone(), to.clone()))
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn shards_end_up_in_proportion_to_capacity_and_stay_there() {
        let mut random = StdRng::seed_from_u64(5);
        for _ in 0..60 {
            let (replicas, shards) = (random.random_range(1..=2), random.random_range(8..24));
            let holder = |at: usize| Holder { node: format!("w{}", at % 3), stale: Vec::new() };
            let unit = |shard: usize| {
                let (holders, tables) = ((shard..shard + replicas).map(holder).collect(), String::new());
                Unit { group: 1, shard, tables, storages: vec![1], is_reference: false, holders, bytes: 0.0 }
            };
            let mut units = (0..shards).map(unit).collect_vec();
            // The first worker is down if that loses nothing, and else drained.
            let mut capacities: BTreeMap<_, _> =
                (1..6).map(|at| (format!("w{at}"), f64::from(random.random_range(1..=2)))).collect();
            capacities.extend((replicas == 1).then(|| ("w0".into(), 0.0)));
            for Move { shard, from, to, .. } in plan(units.clone(), &capacities, &Goal::Balance).unwrap() {
                assert!(!units[shard].is_on(to.as_ref().unwrap()));
                units[shard].holders.iter_mut().find(|it| Some(&it.node) == from.as_ref()).unwrap().node = to.unwrap();
            }
            assert!(!units.iter().any(|unit| unit.is_on("w0")));
            for (node, capacity) in &capacities {
                let fair = (shards * replicas) as f64 * capacity / capacities.values().sum::<f64>();
                let held = units.iter().filter(|unit| unit.is_on(node)).count();
                assert!((held as f64 - fair).abs() < 2.0, "{node} has {held} for {fair}");
            }
            assert_eq!(plan(units, &capacities, &Goal::Balance).unwrap(), []);
        }
    }
}
