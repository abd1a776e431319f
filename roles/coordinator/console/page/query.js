// One query: its figures, its dataflow, and the load on each node.

import { messageOf, request } from "./api.js";
import { bar, byId, html, showBadge, table, update } from "./dom.js";
import { bytes, count, duration, sum } from "./format.js";
import { drawGraph } from "./graph.js";

/** @typedef {import("./graph.js").Graph} Graph */
/**
 * @typedef {import("./queries.js").Summary & {started: string, rows: number, bytes_shuffled: number,
 *   retries: number, error: ?string, shared: boolean, graph: ?Graph}} Query
 */

/** An ended query's last figures can come a moment after its end. */
const SETTLING_MS = 1500;

/** @type {?Query} */
let shown = null;
let changed = 0;
let selectedStage = 0;
let refusal = "";

/** @param {?number} id */
export async function refreshQuery(id) {
  if (id !== (shown?.id ?? null)) [shown, selectedStage, refusal] = [null, 0, ""];
  if (id !== null && (!shown || shown.state === "running" || performance.now() < changed + SETTLING_MS)) {
    const isChanging = !shown || shown.state === "running";
    shown = await request(`queries/${id}`).finally(() => (byId("query").hidden = !shown));
    if (isChanging) changed = performance.now();
  }
  show();
}

export async function cancelQuery() {
  await request(`queries/${shown?.id}/cancel`, {}).catch((error) => (refusal = messageOf(error)));
}

function show() {
  byId("query").hidden = !shown;
  byId("no-query").hidden = !!shown;
  if (!shown) return;
  const { id, state, graph } = shown;
  update(byId("query-title"), `Query ${id}`);
  showBadge(byId("query-state"), state, state);
  const sharing = shown.shared ? ", in one dataflow with other clients' queries" : "";
  update(byId("query-origin"), `${shown.user_name}, ${new Date(shown.started).toLocaleTimeString()}${sharing}`);
  const figure = (/** @type {string[]} */ [name, value]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value));
  update(byId("query-figures"), ...figuresOf(shown).map(figure));
  update(byId("query-text"), shown.query);
  update(byId("query-error"), shown.error ?? refusal);
  byId("cancel").hidden = state !== "running";
  byId("dataflow").hidden = !graph;
  update(byId("no-graph"), !graph && whyNoGraph(shown));
  if (graph) showDataflow(graph, state);
}

/** @param {Query} query */
function whyNoGraph({ state }) {
  if (state === "running") return "No dataflow so far: it waits for its turn, or runs in the databases alone.";
  return "No dataflow is kept for it: it ran in the databases alone, or too long ago.";
}

/** @param {Query} query */
function figuresOf({ graph, ...query }) {
  const stages = graph?.stages ?? [];
  const retries = sum(stages, (stage) => stage.retries) + (graph?.earlier_plans ?? 0);
  return [
    ["Time", duration(query.duration_ms)],
    ["Rows", count(query.state === "finished" ? query.rows : (stages.at(-1)?.rows ?? 0))],
    ["Shuffled", bytes(Math.max(query.bytes_shuffled, sum(stages, (stage) => stage.bytes)))],
    ["Saved by Bloom", `${count(sum(stages, (stage) => stage.rows_filtered))} rows`],
    ["Checkpoints", bytes(sum(stages, (stage) => stage.checkpoint_bytes))],
    ["Retries", count(Math.max(query.retries, retries))],
  ];
}

/**
 * @param {Graph} graph
 * @param {string} state
 */
function showDataflow(graph, state) {
  const stage = graph.stages[selectedStage] ?? graph.stages[0];
  drawGraph(byId("graph"), graph, state, stage.id, (id) => {
    selectedStage = id;
    show();
  });
  update(byId("stage-title"), `Plan of stage ${stage.id}`);
  const filters = Object.entries(stage.scan_filters).map(([column, form]) => `  Join filter ${column} in SQL: ${form}`);
  update(byId("stage-plan"), [...stage.plan, ...filters].join("\n"));

  const tasks = graph.stages.flatMap((it) => it.tasks);
  const loads = graph.nodes.map((node) => {
    const own = tasks.filter((task) => task.node === node);
    return { node, rows: sum(own, (task) => task.rows), busy: sum(own, (task) => task.busy_ms) };
  });
  const most = Math.max(...loads.map((load) => load.rows));
  const rows = loads.map(({ node, rows, busy }) => [
    graph.lost.includes(node) ? html("span", { class: "badge down" }, `${node} lost`) : node,
    bar(rows, most),
    count(rows),
    duration(busy),
  ]);
  update(byId("load"), table(["Node", "", "Rows in", "Busy"], rows));
}
