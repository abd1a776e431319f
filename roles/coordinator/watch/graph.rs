//! A dataflow with its progress, as the JSON of `shoal.dataflows`.

use itertools::Itertools;
use serde_json::{Value, json};
use shoal::database::postgres::generate::{Placeholders, generate};
use shoal::flow::progress::Progress;
use shoal::plan::dataflow::Output;
use shoal::plan::explain::Explainer;
use shoal::plan::{Op, Plan, Routing, StageId};

pub fn graph_of(progress: &Progress, earlier_plans: u64) -> Value {
    let dataflow = &progress.job.dataflow;
    let explainer = Explainer {
        dataflow,
        metrics: None,
        sql_of: &|fragment| generate(&fragment.plan, &Placeholders),
        cached_of: &|_| 0,
        translations_of: &|_| Vec::new(),
    };
    json!({
        "nodes": dataflow.nodes,
        "lost": progress.lost.iter().map(|node| &dataflow.nodes[*node]).collect_vec(),
        "earlier_plans": earlier_plans,
        "stages": (0..dataflow.stages.len()).map(|id| stage_of(progress, id, &explainer)).collect_vec(),
    })
}

fn stage_of(progress: &Progress, id: StageId, explainer: &Explainer) -> Value {
    let dataflow = &progress.job.dataflow;
    let (stage, metrics) = (&dataflow.stages[id], &progress.stages[id]);
    let attempts = progress.attempts.iter().filter(|attempt| attempt.stage == id);
    let task = |node: &usize| {
        let (load, here) = (metrics.loads.get(node).cloned().unwrap_or_default(), attempts.clone());
        json!({
            "node": dataflow.nodes[*node],
            "attempts": here.filter(|it| it.node == *node).map(|it| it.state).collect_vec(),
            "rows": load.rows,
            "busy_ms": load.busy.as_secs_f64() * 1e3,
        })
    };
    let nodes = stage.nodes.iter().chain(attempts.clone().map(|it| &it.node)).sorted().dedup();
    json!({
        "id": id,
        "inputs": dataflow.inputs(id).into_iter().unique().collect_vec(),
        "steps": steps_of(&stage.plan),
        "plan": explainer.stage(id),
        "exchange": exchange_of(&stage.output),
        "tasks": nodes.map(task).collect_vec(),
        "estimated_rows": stage.expected.rows.round(),
        "rows": metrics.rows,
        "bytes": metrics.bytes,
        "rows_from_database": metrics.rows_from_sql,
        "rows_from_cache": metrics.rows_from_cache,
        "rows_filtered": metrics.rows_filtered,
        "scan_filters": metrics.filter_forms,
        "checkpoint_bytes": metrics.bytes_kept,
        "checkpoint_copies": attempts.clone().filter(|it| it.is_copied).count(),
        "retries": metrics.retries,
    })
}

fn exchange_of(output: &Output) -> &'static str {
    match output {
        Output::Client => "result",
        Output::Kept => "kept",
        Output::Exchange { route, .. } => match &route.routing {
            Routing::Gather(order) if order.is_empty() => "gather",
            Routing::Gather(_) => "merge",
            Routing::Broadcast => "broadcast",
            Routing::Hash { .. } => "hash",
            Routing::Assigned { .. } => "assigned",
            Routing::Tree { .. } => "tree",
        },
    }
}

/// A word or two for each of its main operators, those within statements too.
fn steps_of(plan: &Plan) -> Vec<String> {
    let mut steps = Vec::new();
    plan.visit(&mut |plan| match &plan.op {
        Op::Sql(fragment) => steps.extend(steps_of(&fragment.plan)),
        Op::Scan(scan) => steps.push(format!("scan {}", scan.table.name)),
        Op::Join(_) => steps.push("join".into()),
        Op::Aggregate(_) => steps.push("aggregate".into()),
        Op::Sort(sort) => steps.push(if sort.keys.is_empty() { "limit" } else { "sort" }.into()),
        Op::Union { .. } => steps.push("append".into()),
        _ => {}
    });
    steps
}
