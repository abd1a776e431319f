//! Decides where each operator runs.
//!
//! Every operator provides a distribution and requires one of its inputs. An exchange goes in only
//! where the two differ, and the exchanges then cut the plan into stages.

mod aggregate;
mod assign;
mod assigned_join;
pub(crate) mod costs;
mod distribution;
mod eager;
mod expectation;
mod join;
mod join_costs;
mod key_filters;
mod scan;
mod skew;
mod stages;
mod steps;

use std::cell::Cell;

use itertools::Itertools;

use crate::error::{Error, Result};
use crate::optimize::estimate::Estimate;
use crate::optimize::join_graph::Region;
use crate::optimize::monitor::Monitor;
use crate::optimize::selectivity::indexed_share;
use crate::optimize::signature::Signer;
use crate::plan::assignment::Assigning;
use crate::plan::dataflow::{Dataflow, Signature};
use crate::plan::settings::Settings;
use crate::plan::*;
pub use assign::{Censuses, assign};
use distribution::{Distribution, Partitioning, Required, Rule};
pub use key_filters::push_key_filters;
pub use skew::HOT_SHARE;

/// A distributed plan, and what is known of its rows.
#[derive(Clone)]
struct Located {
    plan: Plan,
    estimate: Estimate,
    /// None if the number of its rows depends on how they are spread.
    signature: Option<Signature>,
    distribution: Distribution,
    /// It can still become part of a statement on the shards.
    fused: bool,
    /// It reads the work table of a recursive CTE, so it has to stay where that runs.
    pinned: bool,
    cost: f64,
    /// The part of the cost that only an index can lower.
    scan_cost: f64,
    assigned: Option<assigned_join::Assigned>,
}

impl Located {
    fn leaf(plan: Plan, estimate: Estimate, distribution: Distribution, fused: bool) -> Self {
        Self {
            plan,
            estimate,
            signature: None,
            distribution,
            fused,
            pinned: false,
            cost: 0.0,
            scan_cost: 0.0,
            assigned: None,
        }
    }

    /// Leaves it without its plan.
    fn take(&mut self) -> Self {
        Self { plan: std::mem::take(&mut self.plan), ..self.clone() }
    }

    /// The price of taking one of its rows out of PostgreSQL.
    fn extraction(&self) -> f64 {
        costs::EXTRACT_ROW + costs::extract_columns(&self.plan.columns())
    }

    /// How many times an operator on it runs.
    fn parts(&self) -> f64 {
        let count = |it: &Partitioning| if self.fused { it.buckets.len() } else { it.buckets.iter().unique().count() };
        self.distribution.partitioning().map_or(1, count) as f64
    }

    /// Adds an operator that is content with the rows where they are.
    fn then(mut self, op: Op) -> Self {
        if let Op::Project(items) | Op::Aggregate(Aggregate { keys: items, .. }) = &op {
            self.distribution = self.distribution.projected(items);
        }
        if let (Op::Filter(conditions), Op::Scan(_)) = (&op, &self.plan.op)
            && let Some(share) = indexed_share(conditions, &self.estimate)
        {
            self.scan_cost = self.scan_cost.min(self.estimate.rows * share * costs::LOOK_UP_ROW);
            self.cost = self.scan_cost;
        }
        if !matches!(op, Op::Project(_) | Op::Filter(_)) {
            self.cost += self.estimate.rows * costs::OPERATOR_ROW;
        }
        self.signature = self.signature.filter(|_| op.keeps_row_count());
        Self { estimate: self.estimate.after(&op), plan: self.plan.then(op), assigned: None, ..self }
    }

    /// Several inputs under one operator.
    fn combine(op: Op, inputs: Vec<Located>, estimate: Estimate, distribution: Distribution) -> Self {
        let (fused, pinned) = (inputs.iter().all(|it| it.fused), inputs.iter().any(|it| it.pinned));
        let (cost, scan_cost) = (inputs.iter().map(|it| it.cost).sum(), inputs.iter().map(|it| it.scan_cost).sum());
        let plan = Plan { op, inputs: inputs.into_iter().map(|input| input.plan).collect() };
        Self { plan, estimate, signature: None, distribution, fused, pinned, cost, scan_cost, assigned: None }
    }
}

struct Distributor<'a> {
    workers: &'a [String],
    settings: &'a Settings,
    factory: &'a ColumnFactory,
    monitor: Option<&'a Monitor>,
    signer: Signer,
    shared: Vec<Located>,
    filters: Cell<FilterId>,
    /// The filters that all their publishers make from the same rows.
    identical_filters: Vec<FilterId>,
    assignments: Vec<Assigning>,
    /// The columns by which the operators above would like rows to lie.
    wanted_keys: ColumnSet,
    notes: Vec<String>,
}

/// Distributes an optimized query over the workers that are up.
pub fn distribute(
    query: Query,
    workers: &[String],
    coordinator: &str,
    settings: &Settings,
    monitor: &Monitor,
) -> Result<Dataflow> {
    let Query { root, output, shared, factory, .. } = query;
    let mut distributor = Distributor {
        workers,
        settings,
        factory: &factory,
        monitor: settings.learn.then_some(monitor),
        signer: Signer::default(),
        shared: Vec::new(),
        filters: Cell::new(0),
        identical_filters: Vec::new(),
        assignments: Vec::new(),
        wanted_keys: ColumnSet::new(),
        notes: Vec::new(),
    };
    for plan in shared {
        let mut located = distributor.locate(plan)?;
        if located.distribution == Distribution::Anywhere {
            located.distribution = Distribution::Single;
        }
        distributor.shared.push(located);
    }
    let root = distributor.locate(root)?;
    let root = distributor.require(root, &Required::Single);
    let keeping = |it: &Located| it.cost + costs::START + it.estimate.rows * it.extraction() * f64::from(it.fused);
    let cost = root.cost + distributor.shared.iter().map(keeping).sum::<f64>();
    let root = (distributor.expected_once(&root), root.plan);
    let shared = std::mem::take(&mut distributor.shared).into_iter().map(|it| {
        let is_single = it.distribution == Distribution::Single;
        (distributor.expected(&it), it.plan, if is_single { vec![workers.len()] } else { distributor.all_workers() })
    });
    let nodes = workers.iter().cloned().chain([coordinator.to_owned()]).collect();
    let dataflow = stages::cut(root, shared.collect(), output, nodes, &distributor.identical_filters);
    let Distributor { assignments, notes, .. } = distributor;
    Ok(Dataflow { checkpoints: settings.checkpoints, assignments, notes, cost, ..dataflow })
}

impl Distributor<'_> {
    fn all_workers(&self) -> Vec<NodeIndex> {
        (0..self.workers.len()).collect()
    }

    /// Spread over the workers by those of the columns that can be hashed, or else on the coordinator.
    fn grouped_by(&self, columns: impl IntoIterator<Item = Column>) -> Required {
        let keys = columns.into_iter().filter(|column| column.ty.has_native_equality()).collect_vec();
        if keys.is_empty() || self.workers.is_empty() {
            Required::Single
        } else {
            Required::Hashed { buckets: self.all_workers().into(), keys }
        }
    }

    fn senders_of(&self, distribution: &Distribution) -> Vec<NodeIndex> {
        match distribution {
            Distribution::Anywhere | Distribution::Single => vec![self.workers.len()],
            Distribution::Replicated => vec![0],
            Distribution::Partitioned(_) => self.all_workers(),
        }
    }

    fn require(&self, mut input: Located, required: &Required) -> Located {
        if input.distribution.satisfies(required) {
            // From here on the rows must not be computed on several nodes.
            if required.provides() == Distribution::Single {
                input.distribution = Distribution::Single;
            }
            return input;
        }
        let senders = self.senders_of(&input.distribution);
        let routing = match required.clone() {
            Required::Single => Routing::Gather(Vec::new()),
            Required::Merged(order) => Routing::Gather(order),
            Required::Replicated => Routing::Broadcast,
            Required::Hashed { buckets, keys } => Routing::Hash { keys, buckets },
        };
        let fused = *required == Required::Replicated && input.plan.is_one_row();
        Located { distribution: required.provides(), fused, ..self.exchange(input, senders, routing) }
    }

    fn exchange(&self, mut input: Located, senders: Vec<NodeIndex>, routing: Routing) -> Located {
        let row = input.extraction();
        let expected = self.expected_once(&input);
        input.cost += costs::START + input.estimate.rows * row * (costs::SENDING_SHARE + f64::from(input.fused));
        Located {
            plan: input.plan.then(Op::Exchange(Exchange { senders, route: Route { routing, bloom: None }, expected })),
            fused: false,
            assigned: None,
            ..input
        }
    }

    fn locate(&mut self, mut plan: Plan) -> Result<Located> {
        match &plan.op {
            Op::InPartitions => return self.in_partitions(plan.take_input(0)),
            Op::Shuffle(shuffle) => return self.shuffled(shuffle.clone(), plan.take_input(0)),
            _ => {}
        }
        if Region::starts_at(&plan) {
            return self.joins(plan);
        }
        if let Some(plan) = self.aggregated_early(&plan)? {
            return self.locate(plan);
        }
        let keys = match &plan.op {
            Op::Aggregate(aggregate) => aggregate.keys.iter().map(|(_, key)| key).collect(),
            Op::Window(window) => window.over.partition.iter().collect(),
            Op::Project(items) => {
                items.iter().filter(|(it, _)| self.wanted_keys.contains(&it.id)).map(|(_, it)| it).collect()
            }
            _ => Vec::new(),
        };
        self.wanted_keys.extend(keys.into_iter().flat_map(Expr::columns));
        let inputs: Vec<_> =
            std::mem::take(&mut plan.inputs).into_iter().map(|input| self.locate(input)).try_collect()?;
        let signature = self.sign(&plan.op, &inputs);
        let mut located = self.operator(plan, inputs, signature)?;
        located.estimate.rows = self.corrected(signature, located.estimate.rows).unwrap_or(located.estimate.rows);
        Ok(Located { signature, ..located })
    }

    /// Puts an operator that is no join on its located inputs.
    fn operator(&mut self, plan: Plan, mut inputs: Vec<Located>, signature: Option<Signature>) -> Result<Located> {
        let volatile = plan.op.is_volatile();
        Ok(match plan.op {
            Op::Scan(scan) => self.scan(scan)?,
            Op::Values { ref columns, ref rows } => {
                let estimate = Estimate::of_values(columns, rows.len() as f64);
                Located::leaf(
                    plan,
                    estimate,
                    if volatile { Distribution::Single } else { Distribution::Anywhere },
                    true,
                )
            }
            Op::WorkTable { ref columns, .. } => {
                let estimate = Estimate::of_values(columns, 100.0);
                Located { pinned: true, ..Located::leaf(plan, estimate, Distribution::Single, false) }
            }
            Op::Shared { source, ref columns } => {
                let (shared, items) = (
                    &self.shared[source],
                    columns.iter().map(|(here, there)| (here.clone(), there.expr())).collect_vec(),
                );
                let distribution = shared.distribution.clone().projected(&items);
                Located::leaf(
                    plan,
                    shared.estimate.clone().after(&Op::Project(items)).unfilterable(),
                    distribution,
                    false,
                )
            }
            Op::Union { columns, arms } => self.union(columns, arms, inputs),
            Op::Exits(ref exits) => {
                let estimate = Estimate::of_values(&exits.columns, inputs.iter().map(|it| it.estimate.rows).sum());
                let inputs = inputs.into_iter().map(|input| self.require(input, &Required::Single)).collect();
                Located { fused: false, ..Located::combine(plan.op, inputs, estimate, Distribution::Single) }
            }
            Op::Recursive { ref columns, .. } => {
                let estimate =
                    Estimate::of_values(columns, inputs.iter().map(|input| input.estimate.rows * 10.0).sum());
                let inputs = inputs.into_iter().map(|input| self.require(input, &Required::Single)).collect();
                let recursive = Located::combine(plan.op, inputs, estimate, Distribution::Single);
                Located { fused: false, pinned: recursive.plan.reads_outer_work_table(), ..recursive }
            }
            op => {
                let mut input = inputs.pop().ok_or_else(|| Error::internal("an operator without input"))?;
                // Copies have to stay alike.
                if input.distribution.is_copied() && !op.is_repeatable() && (volatile || !matches!(op, Op::Sort(_))) {
                    input = self.require(input, &Required::Single);
                }
                match op {
                    Op::Aggregate(aggregate) => self.aggregate(input, aggregate, signature)?,
                    Op::Sort(sort) => self.sort(input, sort),
                    Op::Window(ref window) => {
                        let keys = window.over.partition.iter().filter_map(Expr::as_column).cloned().collect_vec();
                        self.group(input, keys).then(op)
                    }
                    _ => input.then(op),
                }
            }
        })
    }

    /// Brings together the rows that agree in these columns.
    fn group(&self, input: Located, keys: Vec<Column>) -> Located {
        if input.distribution.keeps_together(&ids_of(&keys)) {
            input
        } else {
            self.require(input, &self.grouped_by(keys))
        }
    }

    fn union(&self, columns: Vec<Column>, arms: Vec<Vec<Column>>, inputs: Vec<Located>) -> Located {
        let estimate = Estimate::of_union(&columns, &arms, &inputs.iter().map(|input| &input.estimate).collect_vec());
        let spread = inputs
            .iter()
            .find_map(|input| input.distribution.partitioning())
            .filter(|_| !inputs.iter().any(|it| it.pinned));
        let (required, distribution) = if let Some(Partitioning { buckets, rules }) = spread {
            let of_all_arms = |Rule { scheme, .. }: &Rule| {
                let is_key = |at: &usize| {
                    inputs.iter().zip(&arms).all(|(input, arm)| {
                        let own = input.distribution.partitioning();
                        own.is_some_and(|own| own.buckets == *buckets && own.follows(scheme, arm[*at].id))
                    })
                };
                let key = (0..columns.len()).filter(is_key).map(|at| columns[at].id).collect_vec();
                (!key.is_empty()).then(|| Rule { scheme: scheme.clone(), keys: vec![key] })
            };
            let rules = rules.iter().filter_map(of_all_arms).collect();
            let anyhow = Required::Hashed { buckets: buckets.clone(), keys: Vec::new() };
            (anyhow, Distribution::Partitioned(Partitioning { buckets: buckets.clone(), rules }))
        } else if inputs.iter().all(|input| input.distribution == Distribution::Anywhere) {
            (Required::Replicated, Distribution::Anywhere)
        } else if inputs.iter().all(|input| input.distribution.is_copied()) {
            (Required::Replicated, Distribution::Replicated)
        } else {
            (Required::Single, Distribution::Single)
        };
        let stays =
            |input: &Located| input.distribution.partitioning().is_some() && distribution.partitioning().is_some();
        let inputs = inputs
            .into_iter()
            .map(|input| if stays(&input) { input } else { self.require(input, &required) })
            .collect();
        Located::combine(Op::Union { columns, arms }, inputs, estimate, distribution)
    }

    /// Each shard sorts and cuts its own rows, and the coordinator merges them if it knows their order.
    fn sort(&self, input: Located, sort: Sort) -> Located {
        if input.distribution.satisfies(&Required::Single) {
            return self.require(input, &Required::Single).then(Op::Sort(sort));
        }
        let merges = sort.keys.iter().all(SortKey::is_native) && !sort.with_ties;
        let limit = sort.limit().map(|limit| Expr::integer((limit as i64).saturating_add(sort.offset() as i64)));
        let local = if merges || limit.is_some() {
            let (rows, parts) = (input.estimate.rows, input.parts());
            let mut local = input.then(Op::Sort(Sort { offset: None, limit, ..sort.clone() }));
            local.estimate.rows = rows.min(local.estimate.rows * parts);
            local
        } else {
            input
        };
        if !merges {
            return self.require(local, &Required::Single).then(Op::Sort(sort));
        }
        let merged = self.require(local, &Required::Merged(sort.keys.clone()));
        if sort.drops_rows() { merged.then(Op::Sort(Sort { keys: Vec::new(), ..sort })) } else { merged }
    }
}
