// The SQL editor and its results.

import { messageOf, request } from "./api.js";
import { byId, field, html, table } from "./dom.js";
import { count, counted, duration } from "./format.js";
import { awaitQuery, refreshQueries } from "./queries.js";

/** @typedef {{columns: string[], rows: (?string)[][], row_count: number, tag: string}} Result */
/**
 * @typedef {{results: Result[], omitted_results: number, notices: string[], error: ?import("./api.js").Failure,
 *   in_transaction: boolean}} Outcome
 */

/** @type {(kind: string, text: string) => HTMLElement} */
const line = (kind, text) => html("p", { class: kind }, text);

/** @param {Result} result */
function resultOf({ columns, rows, row_count, tag }) {
  if (!columns.length) return [line("quiet", tag)];
  const cells = rows.map((row) => row.map((value) => value ?? html("i", { class: "quiet" }, "NULL")));
  const all = counted(row_count, "row");
  return [
    html("div", { class: "rows" }, table(columns, cells)),
    line("quiet", rows.length < row_count ? `The first ${count(rows.length)} of ${all}` : all),
  ];
}

/**
 * @param {Outcome} outcome
 * @param {number} took
 */
function outcomeOf({ results, omitted_results, notices, error, in_transaction }, took) {
  const failure = error && [`${error.message} (${error.code})`, error.detail, error.hint].filter(Boolean).join("\n");
  return [
    ...notices.map((notice) => line("notice", notice)),
    ...results.flatMap(resultOf),
    omitted_results > 0 && line("quiet", `${counted(omitted_results, "more result")} not shown`),
    failure !== null && line("error", failure),
    line("quiet", duration(took) + (in_transaction ? "; a transaction is open" : "")),
  ].filter((part) => part !== false);
}

async function run() {
  const [sql, started] = [field("sql").value, performance.now()];
  if (byId("run").hidden || !sql.trim()) return;
  [byId("run").hidden, byId("stop").hidden] = [true, false];
  byId("results").replaceChildren();
  awaitQuery(sql);
  try {
    byId("results").append(...outcomeOf(await request("editor/run", { sql }), performance.now() - started));
    await refreshQueries();
  } catch (error) {
    byId("results").append(line("error", messageOf(error)));
  }
  awaitQuery(null);
  [byId("run").hidden, byId("stop").hidden] = [false, true];
}

export function startEditor() {
  byId("run").onclick = run;
  byId("stop").onclick = () => request("editor/stop", {});
  byId("sql").onkeydown = (event) => void (event.key === "Enter" && (event.ctrlKey || event.metaKey) && run());
}
