// Draws a dataflow: a box for each stage, from the scans on the left to the result on the right.

import { svg, update } from "./dom.js";
import { bytes, count, counted } from "./format.js";

/** @typedef {{node: string, attempts: ("running" | "done" | "dead")[], rows: number, busy_ms: number}} Task */
/**
 * @typedef {{id: number, inputs: number[], steps: string[], plan: string[], exchange: string,
 *   tasks: Task[], estimated_rows: number, rows: number, bytes: number, rows_from_database: number,
 *   rows_from_cache: number, rows_filtered: number, scan_filters: Record<string, string>, checkpoint_bytes: number,
 *   checkpoint_copies: number, retries: number}} Stage
 */
/** @typedef {{nodes: string[], lost: string[], earlier_plans: number, stages: Stage[]}} Graph */
/** @typedef {{stage: Stage, x: number, y: number, height: number}} Box */

const WIDTH = 204;
const COLUMN_GAP = 124;
const ROW_GAP = 22;
const MARGIN = 10;
const HEAD = 35;
const LINE = 17;
const LINE_LETTERS = 29;
const MOST_STEP_LINES = 3;
/** The graph shrinks to fit the page down to this, and then scrolls. */
const SMALLEST_SCALE = 0.68;

/**
 * @param {string} text
 * @param {number} length
 */
const clipped = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);

/** @param {Stage} stage */
function stepLinesOf({ steps, exchange }) {
  const lines = [steps[0] ?? (exchange === "result" ? "to the client" : "pass on")];
  for (const step of steps.slice(1)) {
    const longer = `${lines.at(-1)} › ${step}`;
    if (longer.length > LINE_LETTERS && lines.length < MOST_STEP_LINES) lines.push(`› ${step}`);
    else lines[lines.length - 1] = longer;
  }
  return lines.map((line) => clipped(line, LINE_LETTERS));
}

/**
 * The lines under a stage's tasks, each with its class.
 * @param {Stage} stage
 */
function remarksOf(stage) {
  const copies = stage.checkpoint_copies ? `, ${count(stage.checkpoint_copies)} copied` : "";
  return [
    stage.rows_from_database > 0 && ["", `${counted(stage.rows_from_database, "row")} from SQL`],
    stage.rows_from_cache > 0 && ["", `${counted(stage.rows_from_cache, "row")} from the cache`],
    Object.keys(stage.scan_filters).length > 0 && ["bloom", "join filter in its scan"],
    stage.checkpoint_bytes > 0 && ["checkpoint", `checkpoint ${bytes(stage.checkpoint_bytes)}${copies}`],
    stage.retries > 0 && ["retry", `${counted(stage.retries, "task")} run again`],
  ].filter((remark) => remark !== false);
}

/**
 * Each stage stands one column before its earliest reader, level with the middle of its inputs.
 * @param {Stage[]} stages each after its inputs
 * @returns {Box[]}
 */
function layOut(stages) {
  const depths = stages.map(() => 0);
  for (const { id, inputs } of stages.toReversed()) {
    inputs.forEach((input) => (depths[input] = Math.max(depths[input], depths[id] + 1)));
  }
  const deepest = Math.max(...depths);
  const floors = Array(deepest + 1).fill(MARGIN);
  /** @type {Box[]} */
  const boxes = [];
  /** @type {(stage: Stage) => Box} */
  const place = (stage) => {
    if (boxes[stage.id]) return boxes[stage.id];
    // The deepest first, so that the long chain runs along the top and the short ones join it from below.
    const inputs = stage.inputs.toSorted((a, b) => heights[b] - heights[a]).map((id) => place(stages[id]));
    const middles = inputs.map((box) => box.y + box.height / 2);
    const height = HEAD + (stepLinesOf(stage).length + stage.tasks.length + remarksOf(stage).length) * LINE + 8;
    const wanted = middles.length ? (Math.min(...middles) + Math.max(...middles) - height) / 2 : 0;
    const column = deepest - depths[stage.id];
    const y = Math.max(wanted, floors[column]);
    floors[column] = y + height + ROW_GAP;
    return (boxes[stage.id] = { stage, x: MARGIN + column * (WIDTH + COLUMN_GAP), y, height });
  };
  const heights = stages.map(() => 0);
  stages.forEach(({ id, inputs }) => (heights[id] = 1 + Math.max(0, ...inputs.map((input) => heights[input]))));
  stages.toReversed().forEach(place);
  return boxes;
}

/**
 * @param {Task["attempts"]} attempts
 * @param {string} query the query's state
 */
function stateOf(attempts, query) {
  if (query === "running" && attempts.includes("running")) return "running";
  if (attempts.includes("done") || (query === "finished" && attempts.includes("running"))) return "done";
  return attempts.length && !attempts.includes("running") ? "dead" : "stopped";
}

/**
 * @param {Stage} stage
 * @param {string} query
 */
function stageState({ tasks }, query) {
  const states = tasks.map((task) => stateOf(task.attempts, query));
  return ["running", "stopped", "done"].find((state) => states.some((it) => it === state)) ?? "dead";
}

/**
 * @param {Box} box
 * @param {string} query
 * @param {boolean} isSelected
 */
function drawStage({ stage, x, y, height }, query, isSelected) {
  const most = Math.max(1, ...stage.tasks.map((task) => task.rows));
  const steps = stepLinesOf(stage).map((line, at) => svg("text", { class: "steps", x: 12, y: 38 + at * LINE }, line));
  const top = HEAD + steps.length * LINE;
  const tasks = stage.tasks.map(({ node, attempts, rows }, at) =>
    svg(
      "g",
      { class: `task ${stateOf(attempts, query)}`, transform: `translate(12 ${top + at * LINE + 8})` },
      svg("title", {}, `${node}: ${counted(rows, "row")} in; attempts: ${attempts.join(", ") || "none"}`),
      svg("circle", { cx: 3, cy: -4, r: 3 }),
      svg("text", { x: 11 }, clipped(node, 11)),
      svg("rect", { class: "track", x: 80, y: -7, width: 56, height: 6, rx: 3 }),
      svg("rect", { class: "load", x: 80, y: -7, width: (56 * rows) / most, height: 6, rx: 3 }),
      svg("text", { class: "end", x: WIDTH - 24 }, count(rows)),
    ),
  );
  const remarks = remarksOf(stage).map(([kind, text], at) =>
    svg("text", { class: `remark ${kind}`, x: 12, y: top + (tasks.length + at) * LINE + 10 }, text),
  );
  const state = stageState(stage, query);
  const classes = `stage ${state}${isSelected ? " selected" : ""}`;
  return svg(
    "g",
    { class: classes, "data-stage": stage.id, transform: `translate(${x} ${y})`, tabindex: 0, role: "button" },
    svg("title", {}, `${stage.steps.join(" › ")}\nestimated: ${counted(stage.estimated_rows, "row")}`),
    svg("rect", { class: "box", width: WIDTH, height, rx: 9 }),
    svg("text", { class: "name", x: 12, y: 20 }, `Stage ${stage.id}`),
    svg("text", { class: "state end", x: WIDTH - 12, y: 20 }, state),
    ...steps,
    ...tasks,
    ...remarks,
  );
}

/**
 * @param {Box} from
 * @param {Box} to
 * @param {number} port where it arrives, as a share of the reader's height
 * @param {string} query
 */
function drawEdge(from, to, port, query) {
  const { stage } = from;
  const [x1, y1, x2, y2] = [from.x + WIDTH, from.y + from.height / 2, to.x, to.y + to.height * port];
  // It leaves level, under its figures, and bends only then.
  const bend = x2 - 44;
  const d = `M${x1} ${y1}H${bend}C${bend + 26} ${y1} ${bend + 14} ${y2} ${x2 - 4} ${y2}`;
  const width = 1.5 + Math.log10(1 + stage.rows) * 0.7;
  /** @type {(kind: string, below: number, text: string) => SVGElement} */
  const label = (kind, below, text) => svg("text", { class: kind, x: x1 + 8, y: y1 + below }, text);
  return svg(
    "g",
    { class: `edge ${stageState(stage, query)}`, "data-from": stage.id, "data-rows": stage.rows },
    svg("path", { class: "line", d, "stroke-width": width }),
    svg("path", { class: "arrow", d: `M${x2} ${y2}l-8 -6v12z` }),
    label("exchange", -24, stage.exchange),
    label("rows", -9, counted(stage.rows, "row")),
    label("bytes", 18, bytes(stage.bytes)),
    stage.rows_filtered > 0 && label("bloom", 33, `Bloom −${count(stage.rows_filtered)}`),
  );
}

/**
 * @param {HTMLElement} canvas
 * @param {Graph} graph
 * @param {string} query the query's state
 * @param {number} selected
 * @param {(stage: number) => void} select
 */
export function drawGraph(canvas, { stages }, query, selected, select) {
  const boxes = layOut(stages);
  const edges = boxes.flatMap((to) => {
    const inputs = to.stage.inputs.map((id) => boxes[id]).sort((a, b) => a.y - b.y);
    return inputs.map((from, at) => drawEdge(from, to, (at + 1) / (inputs.length + 1), query));
  });
  const width = Math.max(...boxes.map((box) => box.x)) + WIDTH + MARGIN;
  const height = Math.max(...boxes.map((box) => box.y + box.height)) + MARGIN;
  canvas.setAttribute("viewBox", `0 0 ${width} ${height}`);
  canvas.style.width = `clamp(${width * SMALLEST_SCALE}px, 100%, ${width * 1.1}px)`;
  update(canvas, ...edges, ...boxes.map((box) => drawStage(box, query, box.stage.id === selected)));
  const choose = (/** @type {Event} */ { target }) => {
    const stage = target instanceof Element && target.closest("[data-stage]");
    if (stage) select(Number(stage.getAttribute("data-stage")));
  };
  canvas.onclick = choose;
  canvas.onkeydown = (event) => void (event.key === "Enter" && choose(event));
}
