// The list of running and past queries. The page's address says which one is selected.

import { request, user } from "./api.js";
import { byId, html, update } from "./dom.js";
import { duration } from "./format.js";

/** @typedef {{id: number, query: string, state: string, user_name: string, duration_ms: number}} Summary */

/** @type {Summary[]} */
let queries = [];
/** @type {?{after: number, sql: string}} */
let awaited = null;

export const selectedQuery = () => Number(location.hash.match(/^#query-(\d+)$/)?.[1]) || null;

/**
 * Selects the user's next query whose text is part of `sql`. Null gives up on that.
 * @param {?string} sql
 */
export function awaitQuery(sql) {
  awaited = sql === null ? null : { after: Math.max(0, ...queries.map((query) => query.id)), sql };
}

/** @param {Summary} query */
function itemOf({ id, query, state, user_name, duration_ms }) {
  return html(
    "a",
    { href: `#query-${id}`, class: id === selectedQuery() ? "item selected" : "item" },
    html("span", { class: `badge ${state}` }, state),
    html("span", { class: "quiet" }, `${id} · ${user_name}`),
    html("span", { class: "time" }, duration(duration_ms)),
    html("code", {}, query),
  );
}

export async function refreshQueries() {
  queries = await request("queries");
  const isAwaited = (/** @type {Summary} */ { id, query, user_name }) =>
    awaited && id > awaited.after && user_name === user() && awaited.sql.includes(query);
  const next = queries.find(isAwaited);
  if (next) awaited = null;
  const shown = next ?? (selectedQuery() ? null : queries[0]);
  if (shown && location.hash !== "#cluster") location.replace(`#query-${shown.id}`);
  const none = !queries.length && html("p", { class: "empty" }, "No query on a distributed table yet.");
  update(byId("queries"), none, ...queries.map(itemOf));
}
