// The workers, and the shards on them.

import { request } from "./api.js";
import { bar, byId, html, showBadge, table, update } from "./dom.js";
import { bytes, count, counted, sum } from "./format.js";

/** @typedef {{name: string, state: string, address: string, read_only: boolean, standby: boolean}} Worker */
/**
 * @typedef {{table_name: string, shard: number, node: string, method: string, key_column: ?string, bounds: ?string,
 *   attached: boolean, stale: boolean, bytes: ?number, estimated_rows: ?number}} Shard
 */

/** @type {Worker[]} */
let workers = [];
/** @type {Shard[]} */
let shards = [];

/** @param {Shard[]} some */
const sizeOf = (some) => sum(some, (shard) => shard.bytes ?? 0);

/** @param {Shard[]} some */
const sizeText = (some) => (some.some((shard) => shard.bytes !== null) ? bytes(sizeOf(some)) : "–");

/** @param {string} node */
const heldBy = (node) => shards.filter((shard) => shard.node === node);

/** @param {Worker} worker */
function cardOf({ name, state, address, read_only, standby }) {
  const most = Math.max(...workers.map((worker) => sizeOf(heldBy(worker.name))));
  const traits = [address, standby && "standby", read_only && "read-only"].filter(Boolean).join(" · ");
  return html(
    "section",
    { class: "card node" },
    html("div", { class: "heading" }, html("h2", {}, name), html("span", { class: `badge ${state}` }, state)),
    html("p", { class: "quiet" }, traits),
    bar(sizeOf(heldBy(name)), most),
    html("p", {}, `${counted(heldBy(name).length, "shard")} · ${sizeText(heldBy(name))}`),
  );
}

/** @param {Shard} shard */
function chipOf({ shard, bounds, stale, bytes: size, estimated_rows }) {
  const rows = estimated_rows !== null && `about ${counted(estimated_rows, "row")}`;
  const title = [`shard ${shard}`, bounds, rows, stale && "stale: it has missed a write"].filter(Boolean).join("\n");
  const chip = { class: stale ? "chip stale" : "chip", title };
  return html("span", chip, html("b", {}, count(shard)), size !== null && ` ${bytes(size)}`, stale && " stale");
}

/** @param {Shard[]} own all the copies of a table's shards */
function rowOf(own) {
  const [{ table_name, method, key_column, attached }] = own;
  const chips = workers.map(({ name }) => html("div", {}, ...own.filter((it) => it.node === name).map(chipOf)));
  const placement = `${method.replace("_", " ")}${key_column ? ` by ${key_column}` : ""}`;
  return [html("b", {}, table_name), attached ? `attached, ${placement}` : placement, sizeText(own), ...chips];
}

function show() {
  const up = workers.filter((worker) => worker.state === "up").length;
  const state = up > 0 && up === workers.length ? "up" : "down";
  showBadge(byId("health"), state, `${up} of ${counted(workers.length, "worker")} up`);
  update(byId("nodes"), ...workers.map(cardOf));
  /** @type {Map<string, Shard[]>} */
  const tables = new Map(shards.map((shard) => [shard.table_name, []]));
  shards.forEach((shard) => tables.get(shard.table_name)?.push(shard));
  const columns = ["Table", "Placement", "Size", ...workers.map((worker) => worker.name)];
  const none = html("p", { class: "empty" }, "No table is distributed yet.");
  update(byId("shards"), tables.size ? table(columns, [...tables.values()].map(rowOf)) : none);
}

export async function refreshNodes() {
  workers = await request("nodes");
  show();
}

export async function refreshShards() {
  shards = await request("shards");
  show();
}
