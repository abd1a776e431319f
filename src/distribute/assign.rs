//! Assigns join units to workers, once their sizes are known. It has no sockets and no clock.

use std::collections::{BTreeMap, HashSet};

use itertools::Itertools;

use crate::plan::NodeIndex;
use crate::plan::assignment::*;
use crate::plan::settings::JoinStrategy;

/// Workers with this share of the most rows of a unit are as good as the one with the most.
const NEARLY_AS_MANY: f64 = 0.9;
/// A row that is built into a hash table, against one that probes it.
const BUILD_WEIGHT: f64 = 3.0;
/// What it costs a worker to take part at all, in nanoseconds.
const TAKING_PART: f64 = 200_000.0;
/// How many of the least busy workers are tried for each piece of a busy one.
const TRIED_WORKERS: usize = 3;
const MOST_ROUNDS: usize = 50;
const MOST_HOT_VALUES: usize = 64;
/// The planned build side is kept up to this many times the other's rows.
const BUILD_TOLERANCE: f64 = 2.0;

/// For each input, the census of each sender.
pub type Censuses = Vec<BTreeMap<NodeIndex, Census>>;

#[derive(Clone)]
struct Unit {
    hash: Option<u64>,
    /// By input and sender; the coordinator is the last.
    rows: Vec<Vec<f64>>,
    totals: Vec<f64>,
    /// Its rows in the result.
    joined: f64,
    /// The input that is spread if the unit is split.
    spread: Option<usize>,
    /// For each sender, the worker of each slice. A unit that cannot be split has only one place.
    places: Vec<NodeIndex>,
    /// How many of the places each worker has.
    held: Vec<usize>,
}

/// The units, each with its places, and the time that these cost each worker.
#[derive(Clone)]
struct Layout<'a> {
    units: Vec<Unit>,
    times: Vec<f64>,
    costs: &'a [WorkerCosts],
    inputs: &'a [AssignedInput],
    /// Of each input's rows in a comparison.
    weights: Vec<f64>,
}

impl<'a> Layout<'a> {
    fn new(assigning: &'a Assigning, censuses: &Censuses, costs: &'a [WorkerCosts]) -> Self {
        let totals = censuses.iter().map(|senders| senders.values().map(Census::rows).sum::<f64>()).collect_vec();
        let largest = totals.iter().position_max_by(|a, b| a.total_cmp(b));
        let weights = (0..totals.len()).map(|input| if Some(input) == largest { 1.0 } else { BUILD_WEIGHT }).collect();
        Self { units: Vec::new(), times: vec![0.0; costs.len()], costs, inputs: &assigning.inputs, weights }
    }

    fn unit(&self, censuses: &Censuses, hash: Option<u64>, count: impl Fn(&Census) -> f64) -> Unit {
        let by_sender = |senders: &BTreeMap<_, Census>| {
            (0..=self.costs.len()).map(|it| senders.get(&it).map_or(0.0, &count)).collect_vec()
        };
        let rows = censuses.iter().map(by_sender).collect_vec();
        let totals = rows.iter().map(|rows| rows.iter().sum::<f64>()).collect_vec();
        // A bucket has many values, and is taken to be a foreign key's.
        let joined = match hash {
            Some(_) => totals.iter().map(|total| total.max(1.0)).product(),
            None => totals.iter().copied().fold(0.0, f64::max),
        };
        Unit { hash, rows, totals, joined, spread: None, places: Vec::new(), held: vec![0; self.costs.len()] }
    }

    /// What a worker pays for so many rows of an input, of which it has some itself.
    fn price(&self, worker: NodeIndex, input: usize, rows: f64, own: f64) -> f64 {
        let WorkerCosts { transfer, compare } = self.costs[worker];
        (rows - own) * transfer * self.inputs[input].width + rows * compare * self.weights[input]
    }

    /// Adds one place of a unit to a worker, or takes it away.
    fn charge(&mut self, at: usize, place: usize, worker: NodeIndex, adds: bool) {
        let unit = &self.units[at];
        let (sender, mut time) = (place / SLICES, 0.0);
        // The worker needs the inputs that are copied as long as it has any place.
        if unit.held[worker] == usize::from(!adds) {
            let copied = (0..unit.totals.len()).filter(|input| Some(*input) != unit.spread);
            time += copied
                .map(|input| self.price(worker, input, unit.totals[input], unit.rows[input][worker]))
                .sum::<f64>();
        }
        let mut share = 1.0;
        if let Some(input) = unit.spread {
            let rows = unit.rows[input][sender] / SLICES as f64;
            time += self.price(worker, input, rows, if sender == worker { rows } else { 0.0 });
            share = rows / unit.totals[input].max(1.0);
        }
        time += share * unit.joined * self.costs[worker].compare;
        self.times[worker] += if adds { time } else { -time };
        let held = &mut self.units[at].held[worker];
        *held = if adds { *held + 1 } else { *held - 1 };
    }

    fn add(&mut self, mut unit: Unit, spread: Option<usize>, home: NodeIndex) {
        let stays = |sender: usize| spread.is_some_and(|it| sender < self.costs.len() && unit.rows[it][sender] > 0.0);
        let count = spread.map_or(1, |_| (self.costs.len() + 1) * SLICES);
        let places = (0..count).map(|place| if stays(place / SLICES) { place / SLICES } else { home }).collect_vec();
        (unit.spread, unit.places) = (spread, places.clone());
        self.units.push(unit);
        places
            .into_iter()
            .enumerate()
            .for_each(|(place, worker)| self.charge(self.units.len() - 1, place, worker, true));
    }

    /// The worker that has the most of a unit, and how much would have to be sent to it.
    fn centre_of_gravity(&self, unit: &Unit) -> (NodeIndex, f64) {
        let mass = |worker: usize| {
            unit.rows.iter().zip(self.inputs).map(|(rows, input)| rows[worker] * input.width).sum::<f64>()
        };
        let most = (0..self.costs.len()).map(mass).fold(0.0, f64::max);
        let near = (0..self.costs.len()).filter(|worker| mass(*worker) >= most * NEARLY_AS_MANY);
        let home = near
            .min_by(|a, b| {
                (self.times[*a] / self.costs[*a].compare).total_cmp(&(self.times[*b] / self.costs[*b].compare))
            })
            .unwrap_or(0);
        (home, (0..=self.costs.len()).map(mass).sum::<f64>() - mass(home))
    }

    /// Each unit goes where most of it is. A hot value stays where it is instead, if copying its matches is less.
    fn with_least_bandwidth(mut self, buckets: usize, censuses: &Censuses) -> Self {
        let all = || censuses.iter().flat_map(BTreeMap::values);
        let hot = all().flat_map(|census| &census.hot).into_grouping_map().fold(0.0, |sum, _, rows| sum + rows);
        let hot = hot.into_iter().sorted_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(b.0))).take(MOST_HOT_VALUES);
        for (hash, _) in hot {
            let unit = self.unit(censuses, Some(*hash), |census| census.hot.get(hash).copied().unwrap_or(0.0));
            let mass = |input: &usize| unit.totals[*input] * self.inputs[*input].width;
            let spread = (0..self.inputs.len())
                .filter(|it| self.inputs[*it].may_split)
                .max_by(|a, b| mass(a).total_cmp(&mass(b)));
            let (home, gathered) = self.centre_of_gravity(&unit);
            let copied = |spread| (0..self.inputs.len()).filter(|it| *it != spread).map(|it| mass(&it)).sum::<f64>();
            let stays = spread.is_some_and(|it| copied(it) * (self.costs.len() - 1) as f64 <= gathered);
            self.add(unit, spread, home);
            let at = self.units.len() - 1;
            (0..self.units[at].places.len()).filter(|_| !stays).for_each(|place| _ = self.shift(at, place, home));
        }
        for bucket in 0..buckets {
            let unit = self.unit(censuses, None, |census| census.buckets.get(bucket).copied().unwrap_or(0.0));
            let (home, _) = self.centre_of_gravity(&unit);
            self.add(unit, None, home);
        }
        for (input, senders) in censuses.iter().enumerate() {
            for (sender, census) in senders.iter().filter(|(sender, _)| **sender < self.costs.len()) {
                self.times[*sender] += self.price(*sender, input, census.nulls, census.nulls);
            }
        }
        self
    }

    /// All rows as one unit: on the worker that has the most, or with one input staying where it is.
    fn whole(mut self, censuses: &Censuses, staying: Option<usize>) -> Self {
        let unit = self.unit(censuses, None, Census::rows);
        let (home, _) = self.centre_of_gravity(&unit);
        self.add(unit, staying, home);
        self
    }

    /// Gives the worker that had the place.
    fn shift(&mut self, at: usize, place: usize, to: NodeIndex) -> NodeIndex {
        let from = std::mem::replace(&mut self.units[at].places[place], to);
        self.charge(at, place, from, false);
        self.charge(at, place, to, true);
        from
    }

    /// The busiest worker decides when the join ends. The others' time counts too, as other queries lack it.
    fn cost(&self) -> f64 {
        let (most, all) = self.times.iter().filter(|time| **time > 1.0).fold((0.0, 0.0), |(most, all), time| {
            (f64::max(most, *time), all + time + TAKING_PART * self.times.len() as f64)
        });
        most + 0.5 * all / self.times.len() as f64
    }

    /// Unburdens the workers that are busier than the mean. A piece never returns to a worker that has had it.
    fn improved_by_tabu_search(mut self) -> Self {
        let pieces =
            self.units.iter().enumerate().flat_map(|(at, unit)| (0..unit.places.len()).map(move |place| (at, place)));
        let size = |(at, place): &(usize, usize)| {
            let unit = &self.units[*at];
            unit.spread.map_or(unit.joined, |it| {
                unit.joined * unit.rows[it][place / SLICES] / SLICES as f64 / unit.totals[it].max(1.0)
            })
        };
        let pieces =
            pieces.filter(|piece| size(piece) > 0.0).sorted_by(|a, b| size(b).total_cmp(&size(a))).collect_vec();
        let mut tabu: HashSet<_> =
            pieces.iter().map(|(at, place)| (*at, *place, self.units[*at].places[*place])).collect();
        for _ in 0..MOST_ROUNDS {
            let before = self.cost();
            for &(at, place) in &pieces {
                let (from, mean) =
                    (self.units[at].places[place], self.times.iter().sum::<f64>() / self.times.len() as f64);
                if self.times[from] <= mean {
                    continue;
                }
                let idle = (0..self.times.len())
                    .k_smallest_by(TRIED_WORKERS, |a, b| self.times[*a].total_cmp(&self.times[*b]));
                for to in idle.filter(|to| !tabu.contains(&(at, place, *to))).collect_vec() {
                    // Several workers may be the busiest, so what counts is the busier of these two.
                    let pair = |times: &[f64]| {
                        times[from].max(times[to]) + 0.5 * (times[from] + times[to]) / times.len() as f64
                    };
                    let present = pair(&self.times);
                    self.shift(at, place, to);
                    if pair(&self.times) < present {
                        tabu.insert((at, place, to));
                        break;
                    }
                    self.shift(at, place, from);
                }
            }
            if self.cost() >= before * 0.999 {
                break;
            }
        }
        self
    }

    fn assignment(&self, name: &str, build: usize) -> Assignment {
        let target = |unit: &Unit| match (unit.spread, unit.places.iter().copied().all_equal_value()) {
            (Some(input), Err(_)) => Target::Split {
                input,
                slices: unit.places.as_chunks().0.to_vec(),
                copies: unit.held.iter().positions(|held| *held > 0).collect(),
            },
            _ => Target::Worker(unit.places[0]),
        };
        let hot: BTreeMap<_, _> = self.units.iter().filter_map(|unit| Some((unit.hash?, target(unit)))).collect();
        let buckets = self.units.iter().filter(|unit| unit.hash.is_none()).map(target).collect_vec();
        let (workers, mut summary) = (self.times.iter().filter(|time| **time > 1.0).count().max(1), name.to_owned());
        if buckets.len() > 1 {
            let split = hot.values().filter(|target| matches!(target, Target::Split { .. })).count();
            summary += &format!(" of {} buckets and {} hot keys, {split} of them split,", buckets.len(), hot.len());
        }
        summary += &format!(" on {workers} of {} workers, build {}", self.times.len(), ["left", "right"][build]);
        Assignment { buckets, hot, build, summary }
    }
}

/// `costs` has one entry for each worker.
pub fn assign(assigning: &Assigning, censuses: &Censuses, costs: &[WorkerCosts]) -> Assignment {
    let empty = Layout::new(assigning, censuses, costs);
    let by_units = || empty.clone().with_least_bandwidth(assigning.buckets, censuses);
    let largest = || ("to_largest".to_owned(), empty.clone().whole(censuses, None));
    let tabu = || ("tabu".to_owned(), by_units().improved_by_tabu_search());
    let (name, layout) = match assigning.strategy {
        JoinStrategy::ToLargest => largest(),
        JoinStrategy::MinBandwidth => ("min_bandwidth".to_owned(), by_units()),
        JoinStrategy::Tabu => tabu(),
        _ => {
            let staying = assigning.inputs.iter().positions(|input| input.may_split);
            let broadcasts = staying.map(|input| ("broadcast".to_owned(), empty.clone().whole(censuses, Some(input))));
            let all = broadcasts.chain([largest(), tabu()]);
            all.min_by(|(_, a), (_, b)| a.cost().total_cmp(&b.cost())).unwrap_or_else(largest)
        }
    };
    let rows = |input: usize| censuses[input].values().map(Census::rows).sum::<f64>();
    let (planned, other) = (assigning.build, 1 - assigning.build);
    layout.assignment(&name, if rows(planned) > BUILD_TOLERANCE * rows(other) { other } else { planned })
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::plan::settings::Examination;

    const BUCKETS: usize = 60;

    /// Each of three workers has so many rows in each bucket, and so many of one hot key.
    fn input(per_bucket: f64, hot: [f64; 3]) -> BTreeMap<NodeIndex, Census> {
        let census = |hot: f64| Census {
            buckets: vec![per_bucket; BUCKETS],
            hot: [(7, hot)].into_iter().filter(|_| hot > 0.0).collect(),
            nulls: 0.0,
        };
        hot.into_iter().map(census).enumerate().collect()
    }

    fn assigned(
        strategy: JoinStrategy,
        censuses: &Censuses,
        may_split: [bool; 2],
        costs: &[WorkerCosts],
    ) -> Assignment {
        let input = |may_split| {
            let (expected_rows, expected) = Default::default();
            AssignedInput { examination: Examination::Scan, may_split, width: 1.0, expected_rows, expected }
        };
        assign(
            &Assigning { strategy, buckets: BUCKETS, inputs: may_split.map(input).into(), build: 1 },
            censuses,
            costs,
        )
    }

    #[test]
    fn a_hot_key_stays_where_it_is_spread_and_is_spread_where_it_is_not() {
        let costs = [WorkerCosts::default(); 3];
        let copies = |strategy, hot, may_split| match assigned(
            strategy,
            &vec![input(100.0, hot), input(100.0, [0.0; 3])],
            may_split,
            &costs,
        )
        .hot
        .remove(&7)
        {
            Some(Target::Split { input: 0, copies, .. }) => copies,
            Some(Target::Worker(worker)) => vec![worker],
            other => panic!("{other:?}"),
        };
        assert_eq!(copies(JoinStrategy::MinBandwidth, [1e6; 3], [true; 2]), [0, 1, 2]);
        assert_eq!(copies(JoinStrategy::MinBandwidth, [0.0, 1e6, 0.0], [true; 2]), [1]);
        assert_eq!(copies(JoinStrategy::Tabu, [0.0, 1e6, 0.0], [true; 2]), [0, 1, 2]);
        assert_eq!(copies(JoinStrategy::Tabu, [0.0, 1e6, 0.0], [false; 2]), [1]);
    }

    #[test]
    fn tabu_spares_a_slow_worker() {
        let mut costs = [WorkerCosts::default(); 3];
        costs[2].compare *= 4.0;
        let on_slow = |strategy| {
            let assignment = assigned(strategy, &vec![input(1e4, [0.0; 3]); 2], [true; 2], &costs);
            assignment.buckets.iter().filter(|target| **target == Target::Worker(2)).count()
        };
        assert!(on_slow(JoinStrategy::Tabu) <= BUCKETS / 6 && on_slow(JoinStrategy::MinBandwidth) >= BUCKETS / 4);
    }

    #[test]
    fn real_sizes_settle_the_strategy_the_build_side_and_the_workers() {
        let summary = |left, right| {
            assigned(
                JoinStrategy::Auto,
                &vec![input(left, [0.0; 3]), input(right, [0.0; 3])],
                [true; 2],
                &[WorkerCosts::default(); 3],
            )
            .summary
        };
        assert_eq!(summary(1e4, 1.0), "broadcast on 3 of 3 workers, build right");
        assert_eq!(summary(1.0, 1e4), "broadcast on 3 of 3 workers, build left");
        assert_eq!(summary(1.0, 1.0), "to_largest on 1 of 3 workers, build right");
        assert!(summary(1e4, 1e4).starts_with("tabu of 60 buckets"));
    }

    #[test]
    fn every_slice_goes_to_a_worker_with_a_copy_on_any_number_of_workers() {
        let mut random = StdRng::seed_from_u64(6);
        for workers in [1, 2, 5, 40] {
            let mut census = |_| {
                let hot = (0..5).map(|_| (random.random_range(0..8), random.random_range(0.0..1e5))).collect();
                Census { buckets: (0..BUCKETS).map(|_| random.random_range(0.0..100.0)).collect(), hot, nulls: 5.0 }
            };
            let censuses = (0..2).map(|_| (0..=workers).map(&mut census).enumerate().collect()).collect();
            let assignment =
                assigned(JoinStrategy::Tabu, &censuses, [true, false], &vec![WorkerCosts::default(); workers]);
            assert_eq!(assignment.buckets.len(), BUCKETS);
            for target in assignment.buckets.iter().chain(assignment.hot.values()) {
                match target {
                    Target::Worker(worker) => assert!(*worker < workers),
                    Target::Split { input, slices, copies } => {
                        assert!(
                            *input == 0
                                && slices.len() == workers + 1
                                && slices.iter().flatten().all(|it| copies.contains(it))
                        )
                    }
                }
            }
        }
    }
}
