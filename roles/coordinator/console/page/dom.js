// Builds the page's elements. Strings only ever become text nodes, never markup.

/** @typedef {Node | string | false | null} Child */
/** @typedef {Record<string, string | number>} Attributes */

/**
 * @template {Element} T
 * @param {T} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function filled(element, attributes, children) {
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.append(...children.filter((child) => child !== false && child !== null));
  return element;
}

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => HTMLElement} */
export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {string} id */
export const field = (id) => /** @type {HTMLInputElement} */ (byId(id));

/**
 * Changes only what differs, so that a refresh keeps the selection, the focus, animations and a click under way.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function update(parent, ...children) {
  const wanted = [...filled(document.createElement("div"), {}, children).childNodes];
  [...parent.childNodes].slice(wanted.length).forEach((extra) => extra.remove());
  wanted.forEach((next, at) => {
    const present = parent.childNodes[at];
    if (!present) {
      parent.append(next);
    } else if (present instanceof Element && next instanceof Element && present.tagName === next.tagName) {
      present.getAttributeNames().forEach((name) => next.hasAttribute(name) || present.removeAttribute(name));
      for (const { name, value } of next.attributes) {
        if (present.getAttribute(name) !== value) present.setAttribute(name, value);
      }
      update(present, ...next.childNodes);
    } else if (!present.isEqualNode(next)) {
      present.replaceWith(next);
    }
  });
}

/**
 * @param {HTMLElement} badge
 * @param {string} state
 * @param {string} text
 */
export function showBadge(badge, state, text) {
  badge.className = `badge ${state}`;
  update(badge, text);
}

/**
 * @param {string[]} columns
 * @param {Child[][]} rows
 */
export function table(columns, rows) {
  const line = (/** @type {string} */ tag, /** @type {Child[]} */ cells) =>
    html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {}, ...rows.map((row) => line("td", row)));
  return html("table", {}, html("thead", {}, line("th", columns)), body);
}

/**
 * @param {number} value
 * @param {number} most
 */
export const bar = (value, most) => html("progress", { value, max: most || 1 });
