//! Decides which part of a stage runs as SQL, and which natively.
//!
//! The largest subtrees over a node's own tables become one statement each. What stands above them runs
//! natively where that is proven to be the same, and otherwise is handed to the node's database as well. A worker
//! that has a statement's columns cached may run it natively too.

pub mod attached;
pub mod cached;
mod locale;
pub mod price;
mod utc;

use crate::catalog::attachment::LocaleFit;
use crate::error::{Error, Result};
use crate::native::obstacle;
use crate::plan::dataflow::Dataflow;
use crate::plan::settings::Settings;
use crate::plan::*;
use crate::types::Kind;

/// What a subtree needs in order to be one statement.
#[derive(Clone, PartialEq)]
enum Fusion {
    /// Only constants, so it can be part of any statement.
    Free,
    /// Only constants and single rows from other stages.
    Parameters,
    At(Site),
    Impossible,
}

impl Fusion {
    fn with(self, other: Self) -> Self {
        use Fusion::*;
        match (self, other) {
            (Free, other) | (other, Free) => other,
            (At(Site::Session), Parameters) | (Parameters, At(Site::Session)) => Impossible,
            (Parameters, other) | (other, Parameters) => other,
            (At(Site::Copy), At(Site::Shards(shards))) | (At(Site::Shards(shards)), At(Site::Copy)) => {
                At(Site::Shards(shards))
            }
            (first, second) if first == second => first,
            _ => Impossible,
        }
    }
}

/// `fit` is that of the databases which hold the attached tables.
pub fn place(dataflow: &mut Dataflow, settings: &Settings, fit: &LocaleFit) -> Result<()> {
    for stage in &mut dataflow.stages {
        if settings.in_utc {
            utc::mark_calls(&mut stage.plan);
        }
        let (plan, fusion) = Placer { settings, fit }.place(std::mem::take(&mut stage.plan));
        stage.plan = Placer { settings, fit }.seal(plan, fusion);
        let holds_record = |plan: &Plan| plan.columns().iter().any(|column| column.ty.kind() == Kind::Pseudo);
        let mut leaves_postgres = false;
        stage.plan.visit(&mut |plan| leaves_postgres |= holds_record(plan));
        if leaves_postgres {
            return Err(Error::unsupported("an anonymous record cannot be moved between nodes"));
        }
    }
    Ok(())
}

fn is_only_native(op: &Op) -> bool {
    matches!(op, Op::Aggregate(aggregate) if aggregate.calls.iter().any(|(_, call)| call.mergeable_phase().is_some()))
}

struct Placer<'a> {
    settings: &'a Settings,
    fit: &'a LocaleFit,
}

impl Placer<'_> {
    /// A subtree that can be fused is left as it is, for its parent to take in or to seal.
    fn place(&self, mut plan: Plan) -> (Plan, Fusion) {
        attached::split_filter(&mut plan, self.fit);
        let fusions: Vec<_>;
        (plan.inputs, fusions) = std::mem::take(&mut plan.inputs).into_iter().map(|input| self.place(input)).unzip();
        let fusion = match &plan.op {
            Op::Scan(Scan { shards: Some(shards), .. }) => Fusion::At(Site::Shards(shards.clone())),
            // Nothing of the client's may run with another role's rights.
            Op::Scan(scan) if scan.table.lender.is_some() => {
                return (pushed_down(plan, Site::Session, self.settings), Fusion::Impossible);
            }
            Op::Scan(scan) => Fusion::At(if scan.table.shards.is_some() { Site::Copy } else { Site::Session }),
            Op::Values { .. } => Fusion::Free,
            Op::Receive(Receive { one_row: true, .. }) => Fusion::Parameters,
            Op::Receive(_) | Op::Shared { .. } | Op::Publish { .. } | Op::WorkTable { .. } => Fusion::Impossible,
            op if is_only_native(op) => Fusion::Impossible,
            Op::Aggregate(Aggregate { phase: Phase::Merge, .. }) | Op::Exits(_) => Fusion::Impossible,
            _ if !self.settings.pushdown || !attached::can_fuse(&plan, self.fit) => Fusion::Impossible,
            _ if self.settings.scans_take_no_input && fusions.contains(&Fusion::Parameters) => Fusion::Impossible,
            _ if self.settings.scans_take_no_input && attached::is_mixed(&plan) => Fusion::Impossible,
            _ => fusions.iter().cloned().fold(Fusion::Free, Fusion::with),
        };
        if fusion != Fusion::Impossible {
            return (plan, fusion);
        }
        plan.inputs = plan.inputs.into_iter().zip(fusions).map(|(input, fusion)| self.seal(input, fusion)).collect();
        (self.unfused(plan), fusion)
    }

    fn seal(&self, plan: Plan, fusion: Fusion) -> Plan {
        match fusion {
            Fusion::At(site) => pushed_down(attached::adapted(plan, self.fit), site, self.settings),
            Fusion::Free | Fusion::Parameters => self.unfused(plan.map_inputs(|input| self.seal(input, Fusion::Free))),
            Fusion::Impossible => plan,
        }
    }

    /// Places an operator whose inputs are placed.
    fn unfused(&self, plan: Plan) -> Plan {
        let only_picks =
            matches!(&plan.op, Op::Project(items) if items.iter().all(|(_, expr)| expr.as_column().is_some()));
        // A recursion may have no end but a limit above it, which stops it only from within the same statement.
        let may_stop_early = matches!(plan.op, Op::Filter(_) | Op::Project(_) | Op::Sort(_) | Op::Window(_));
        let needs_postgres = |input: &Plan| {
            let is_recursing = match &input.op {
                Op::Sql(fragment) if may_stop_early => fragment.plan.contains(&|op| matches!(op, Op::WorkTable { .. })),
                Op::Sql(fragment) => fragment.plan.reads_outer_work_table(),
                _ => false,
            };
            is_recursing || input.columns().iter().any(|column| column.ty.kind() == Kind::Pseudo)
        };
        let reason = match &plan.op {
            Op::Receive(_) | Op::Shared { .. } | Op::Publish { .. } | Op::Exits(_) => None,
            op if is_only_native(op) => None,
            _ if plan.inputs.iter().any(needs_postgres) => Some("recursion or records".to_owned()),
            _ if !self.settings.native && !only_picks => Some("shoal.native is off".to_owned()),
            _ => obstacle(&plan),
        };
        match reason {
            Some(reason) => self.loaded(plan, reason),
            None => plan,
        }
    }

    /// Hands an operator to the database, together with the inputs whose rows would only leave it to come back.
    fn loaded(&self, plan: Plan, reason: String) -> Plan {
        let mut inputs = Vec::new();
        let body = plan.map_inputs(|input| match input.op {
            Op::Sql(mut fragment) if self.joins_in(&fragment) => {
                fragment.plan.visit_mut(&mut |leaf| {
                    if let Op::Input { index, .. } = &mut leaf.op {
                        *index += inputs.len();
                    }
                });
                inputs.extend(input.inputs);
                fragment.plan
            }
            op => as_input(Plan { op, inputs: input.inputs }, &mut inputs),
        });
        Plan {
            op: Op::Sql(Box::new(Fragment { plan: body, site: Site::Loaded { reason }, cache: CacheUse::Never })),
            inputs,
        }
    }

    fn joins_in(&self, fragment: &Fragment) -> bool {
        match fragment.site {
            Site::Loaded { .. } => true,
            Site::Session => false,
            _ if attached::reads_attached(&fragment.plan) => false,
            Site::Shards(_) | Site::Copy => self.settings.pushdown && !self.settings.scans_take_no_input,
        }
    }
}

/// Adds a plan to a statement's inputs, and gives the leaf that reads it.
fn as_input(plan: Plan, inputs: &mut Vec<Plan>) -> Plan {
    let one_row = matches!(plan.op, Op::Receive(Receive { one_row: true, .. }));
    let leaf = Plan::leaf(Op::Input { index: inputs.len(), columns: plan.columns(), one_row });
    inputs.push(plan);
    leaf
}

fn pushed_down(mut plan: Plan, site: Site, settings: &Settings) -> Plan {
    let mut inputs = Vec::new();
    plan.visit_mut(&mut |leaf| {
        if matches!(leaf.op, Op::Receive(_)) {
            *leaf = as_input(std::mem::take(leaf), &mut inputs);
        }
    });
    let cache = if site == Site::Session { CacheUse::Never } else { cached::cache_use(&plan, settings) };
    Plan { op: Op::Sql(Box::new(Fragment { plan, site, cache })), inputs }
}
