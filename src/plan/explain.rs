//! `EXPLAIN`: a block for each stage, the client's first.

use itertools::Itertools;

use super::dataflow::{Dataflow, Output, Stage, StageMetrics};
use super::print::BY_NAME;
use super::*;

/// Longer SQL and conditions are cut, since an `IN` list can fill megabytes.
const LONGEST_LINE: usize = 4000;

pub struct Explainer<'a> {
    pub dataflow: &'a Dataflow,
    /// For each stage, after the query ran.
    pub metrics: Option<&'a [StageMetrics]>,
    pub sql_of: &'a dyn Fn(&Fragment) -> String,
    /// For how many of its shards a fragment would find the cache filled.
    pub cached_of: &'a dyn Fn(&Fragment) -> usize,
    /// The statements that engines other than PostgreSQL get in its place.
    pub translations_of: &'a dyn Fn(&Fragment) -> Vec<String>,
}

pub fn format_bytes(bytes: u64) -> String {
    match bytes {
        ..10_000 => format!("{bytes} B"),
        10_000..10_000_000 => format!("{} kB", bytes / 1000),
        _ => format!("{} MB", bytes / 1_000_000),
    }
}

fn names(columns: &[Column]) -> String {
    columns.iter().map(|column| &column.name).join(", ")
}

fn clause(head: &str, body: String) -> String {
    if body.is_empty() { body } else { format!("{head}{body}") }
}

fn shards_read(plan: &Plan, count: usize) -> String {
    match (0..count).filter(|shard| plan.reads_shard(*shard)).count() {
        read if read < count => format!("{read} of {count} shards"),
        _ => format!("{count} shards"),
    }
}

fn pruned_scans(plan: &Plan) -> String {
    let mut scans = Vec::new();
    plan.visit(&mut |plan| {
        if let Op::Scan(Scan { table, shards: Some(all), wanted: Some(_), .. }) = &plan.op {
            scans.push(format!("{} of {}", shards_read(plan, all.len()), table.name));
        }
    });
    clause(", on ", scans.join(" and "))
}

impl Explainer<'_> {
    pub fn lines(&self) -> Vec<String> {
        let stages = (0..self.dataflow.stages.len()).rev().flat_map(|id| self.stage(id));
        stages.chain(self.dataflow.notes.iter().cloned()).collect()
    }

    pub fn stage(&self, id: StageId) -> Vec<String> {
        let (stage, mut lines) = (&self.dataflow.stages[id], Vec::new());
        lines.push(format!("Stage {id} on {}: {}", self.nodes(&stage.nodes), self.output(id, stage)));
        lines.push(self.estimated(stage));
        if let Some(metrics) = self.metrics.and_then(|all| all.get(id)) {
            self.actual(stage, metrics, &mut lines);
        }
        self.operator(&stage.plan, 1, &mut lines);
        for line in lines.iter_mut().filter(|line| line.len() > LONGEST_LINE) {
            line.replace_range(line.floor_char_boundary(LONGEST_LINE).., " ...");
        }
        lines
    }

    fn nodes(&self, nodes: &[NodeIndex]) -> String {
        match nodes {
            [only] => self.dataflow.nodes[*only].clone(),
            _ => format!("{} workers", nodes.len()),
        }
    }

    /// How many levels of merging lie between the shards' workers and the end of this stage's exchange.
    fn tree_level(&self, id: StageId) -> usize {
        let feeds = |stage: &Stage| matches!(stage.output, Output::Exchange { to, route: Route { routing: Routing::Tree { .. }, .. } } if to == id);
        let is_inner = matches!(&self.dataflow.stages[id].plan.inputs[..], [Plan { op: Op::Receive(_), .. }]);
        1 + self.dataflow.stages.iter().position(feeds).filter(|_| is_inner).map_or(0, |below| self.tree_level(below))
    }

    fn output(&self, id: StageId, stage: &Stage) -> String {
        let (to, route) = match &stage.output {
            Output::Client => return "result".into(),
            Output::Kept => return "computed once and kept".into(),
            Output::Exchange { to, route } => (to, route),
        };
        let exchange = match &route.routing {
            Routing::Gather(order) if order.is_empty() => format!("gather exchange to stage {to}"),
            Routing::Gather(order) => format!("ordered merge exchange to stage {to} by {}", BY_NAME.order(order)),
            Routing::Broadcast => format!("broadcast exchange to stage {to}"),
            Routing::Hash { keys, .. } => format!("hash exchange to stage {to}{}", clause(" by ", names(keys))),
            Routing::Assigned { id, input, keys, .. } => {
                let examination =
                    format!("{:?}", self.dataflow.assignments[*id].inputs[*input].examination).to_lowercase();
                format!("exchange to stage {to} by assignment {id} of {}, examined by {examination}", names(keys))
            }
            Routing::Tree { fan_in } => {
                format!("aggregation tree exchange to stage {to}, level {}, fan-in {fan_in}", self.tree_level(id))
            }
        };
        route
            .bloom
            .iter()
            .fold(exchange, |exchange, (id, _)| format!("{exchange}, through each receiver's Bloom filter {id}"))
    }

    fn estimated(&self, Stage { plan, expected, .. }: &Stage) -> String {
        let remarks = [
            expected.is_learned.then_some("learned from an earlier run"),
            self.dataflow.is_filtered_from_above(plan).then_some("before join filters"),
        ];
        format!("  Estimated: rows={:.0}{}", expected.rows, clause(" ", remarks.into_iter().flatten().join(", ")))
    }

    fn actual(&self, stage: &Stage, metrics: &StageMetrics, lines: &mut Vec<String>) {
        let (rows, bytes, time) = (metrics.rows, metrics.bytes, metrics.time.as_secs_f64() * 1e3);
        lines.push(format!("  Actual: rows={rows} bytes={bytes} time={time:.1} ms"));
        if metrics.bytes_kept > 0 {
            lines.push(format!("  Checkpoint: bytes={}", metrics.bytes_kept));
        }
        if metrics.retries > 0 {
            lines.push(format!(
                "  Run again: tasks={} time={:.1} ms",
                metrics.retries,
                metrics.time_redone.as_secs_f64() * 1e3
            ));
        }
        if metrics.statements > 0 {
            lines.push(format!("  From PostgreSQL: rows={} statements={}", metrics.rows_from_sql, metrics.statements));
        }
        if metrics.cached_shards > 0 {
            let StageMetrics { rows_from_cache, cached_shards, chunks, skipped_chunks, .. } = metrics;
            lines.push(format!(
                "  From the cache: rows={rows_from_cache} shards={cached_shards} chunks={chunks} skipped={skipped_chunks}"
            ));
        }
        lines.extend(metrics.assignments.iter().map(|(id, summary)| format!("  Assignment {id}: {summary}")));
        if stage.nodes.len() > 1 {
            let load = |node: &NodeIndex| {
                let load = metrics.loads.get(node).cloned().unwrap_or_default();
                format!(
                    "{} rows={} busy={:.1} ms",
                    self.dataflow.nodes[*node],
                    load.rows,
                    load.busy.as_secs_f64() * 1e3
                )
            };
            lines.push(format!("  Load: {}", stage.nodes.iter().map(load).join(", ")));
        }
        lines.extend(metrics.filter_forms.iter().map(|(id, form)| format!("  Join filter {id} in SQL: {form}")));
        if matches!(stage.output, Output::Exchange { route: Route { bloom: Some(_), .. }, .. }) {
            lines.push(format!("  Bloom filters: removed={}", metrics.rows_filtered));
        }
    }

    fn operator(&self, plan: &Plan, depth: usize, lines: &mut Vec<String>) {
        let line = self.describe(plan);
        let shown = usize::from(line.is_some());
        lines.extend(line.map(|line| format!("{}{line}", "  ".repeat(depth))));
        if let Op::Join(Join { strategy: Some(strategy), .. }) = &plan.op {
            lines.push(format!("{}Strategy: {strategy}", "  ".repeat(depth + 1)));
        }
        if let Op::Sql(fragment) = &plan.op {
            let translations = (self.translations_of)(fragment).into_iter();
            lines.extend(translations.map(|line| format!("{}{line}", "  ".repeat(depth + 1))));
        }
        plan.inputs.iter().for_each(|input| self.operator(input, depth + shown, lines));
    }

    fn describe(&self, plan: &Plan) -> Option<String> {
        Some(match &plan.op {
            Op::Project(items) => {
                let mut computed = items.iter().filter(|(column, expr)| expr.as_column() != Some(column)).peekable();
                computed.peek()?;
                format!("Compute {}", computed.map(|(column, expr)| format!("{} = {expr}", column.name)).join(", "))
            }
            Op::Filter(conditions) => format!("Filter {}", BY_NAME.list(conditions, " AND ")),
            Op::Join(join) => {
                let left = plan.inputs[LEFT].ids();
                let hashed = join.on.iter().any(|condition| JoinKey::of(condition, &left).is_some());
                let (method, kind) = (if hashed { "Hash" } else { "Loop" }, format!("{:?}", join.kind).to_lowercase());
                let on = clause(" on ", BY_NAME.list(&join.on, " AND "));
                format!("{method} join ({kind}, build {}){on}", ["left", "right"][join.build])
            }
            Op::Aggregate(aggregate) => {
                let phase =
                    ["Aggregate", "Partial aggregate", "Merge aggregate", "Final aggregate"][aggregate.phase as usize];
                let calls = aggregate.calls.iter().map(|(_, call)| match call.name.as_str() {
                    ANY_VALUE => format!("any_value({})", call.args[0]),
                    name => format!("{name}({})", BY_NAME.list(&call.args, ", ")),
                });
                let keys = BY_NAME.list(aggregate.keys.iter().map(|(_, key)| key), ", ");
                format!("{phase}{}{}", clause(" ", calls.collect::<Vec<_>>().join(", ")), clause(" by ", keys))
            }
            Op::Sort(sort) => {
                let head =
                    if sort.keys.is_empty() { "Keep".into() } else { format!("Sort by {}", BY_NAME.order(&sort.keys)) };
                let offset = Some(sort.offset()).filter(|offset| *offset > 0).map(|offset| format!(" offset {offset}"));
                let limit = sort.limit().map(|limit| format!(" limit {limit}"));
                head + &offset.unwrap_or_default() + &limit.unwrap_or_default()
            }
            Op::Values { rows, .. } => format!("Values ({} rows)", rows.len()),
            Op::Exits(exits) => format!("{} results, each from one of these", exits.arms.len()),
            Op::Union { .. } => "Append".into(),
            Op::Shared { source, .. } => format!("Read stage {source}"),
            Op::Receive(receive) => format!("Receive stage {}", receive.stage),
            Op::Publish { filter, keys } => format!("Publish join filter {filter} of {}", names(keys)),
            Op::Sql(fragment) => {
                let (cached, all) = ((self.cached_of)(fragment), fragment.shards().len());
                let site = match &fragment.site {
                    Site::Shards(shards) if cached > 0 && cached == all => {
                        format!("On the cache of {}", shards_read(&fragment.plan, shards.len()))
                    }
                    Site::Shards(_) if cached > 0 => {
                        format!("On the cache of {cached} of {all} shards, and pushdown to the rest")
                    }
                    Site::Copy if cached > 0 => "On the cache of reference tables".into(),
                    Site::Shards(shards) => format!("Pushdown to {}", shards_read(&fragment.plan, shards.len())),
                    Site::Copy => "Pushdown to reference tables".into(),
                    Site::Session => "Pushdown to the catalog".into(),
                    Site::Loaded { reason } => format!("In PostgreSQL ({reason}){}", pruned_scans(&fragment.plan)),
                };
                format!("{site}: {}", (self.sql_of)(fragment))
            }
            // The rest stands only inside statements.
            _ => return None,
        })
    }
}
