// The login, the tabs, and the timers that keep the page current.

import { logIn, logOut, messageOf, user } from "./api.js";
import { refreshNodes, refreshShards } from "./cluster.js";
import { byId, field, update } from "./dom.js";
import { startEditor } from "./editor.js";
import { refreshQueries, selectedQuery } from "./queries.js";
import { cancelQuery, refreshQuery } from "./query.js";

const tab = () => (location.hash === "#cluster" ? "cluster" : "queries");

/** @type {Map<unknown, string>} */
const troubles = new Map();

/**
 * Runs `refresh` now and then, one at a time, and at once when the address changes.
 * @param {number} interval in milliseconds
 * @param {?string} only the tab that needs it
 * @param {() => Promise<void>} refresh
 */
async function poll(interval, only, refresh) {
  let wake = () => {};
  addEventListener("hashchange", () => wake());
  for (;;) {
    const woken = new Promise((resolve) => (wake = () => resolve(null)));
    try {
      // A hidden page asks for nothing, so that its login can expire.
      if (!document.hidden && (only ?? tab()) === tab()) await refresh();
      troubles.delete(refresh);
    } catch (error) {
      troubles.set(refresh, messageOf(error));
    }
    update(byId("trouble"), [...troubles.values()][0] ?? "");
    await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, interval))]);
  }
}

function showTab() {
  for (const name of ["queries", "cluster"]) {
    byId(`${name}-view`).hidden = name !== tab();
    byId(`${name}-tab`).ariaCurrent = name === tab() ? "page" : null;
  }
}

function enter() {
  byId("login").hidden = true;
  byId("console").hidden = false;
  update(byId("who"), user());
  byId("logout").onclick = logOut;
  byId("cancel").onclick = cancelQuery;
  addEventListener("hashchange", showTab);
  showTab();
  startEditor();
  poll(700, "queries", refreshQueries);
  poll(350, "queries", () => refreshQuery(selectedQuery()));
  poll(2000, null, refreshNodes);
  poll(10_000, "cluster", refreshShards);
}

byId("login").onsubmit = async (event) => {
  event.preventDefault();
  const password = field("password").value;
  field("password").value = "";
  try {
    await logIn(field("user").value, password);
    enter();
  } catch (error) {
    update(byId("login-error"), messageOf(error));
  }
};

if (user() === null) {
  byId("login").hidden = false;
  byId("user").focus();
} else {
  enter();
}
