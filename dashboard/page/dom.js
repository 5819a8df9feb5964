// Building and updating the page. Text only ever becomes text nodes, so no name or message can become markup.

/** @typedef {Node | string | null | false | undefined} Child */

/**
 * @param {string} name A tag, and its classes after dots.
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 * @returns {Element}
 */
export function h(name, attributes = {}, ...children) {
  const [tag, ...classes] = name.split(".");
  const isSvg = ["svg", "g", "rect", "title"].includes(tag);
  const element = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  element.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, String(value));
  element.append(...children.flatMap((child) => child || []));
  return element;
}

/**
 * @param {string} id
 * @returns {HTMLInputElement}
 */
export function byId(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/**
 * Changes only what differs, so that focus, selection and open details survive an update.
 * @param {Element} parent
 * @param {Child[]} children
 * @returns {void}
 */
export function show(parent, ...children) {
  const wanted = children.flatMap((child) => (typeof child === "string" ? new Text(child) : child || []));
  wanted.forEach((node, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(node);
    else if (old instanceof Element && node instanceof Element && isSame(old, node)) patch(old, node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/**
 * A button that has come to stand for something else must not keep the focus.
 * @param {Element} old
 * @param {Element} node
 * @returns {boolean}
 */
function isSame(old, node) {
  return old.tagName === node.tagName && old.getAttribute("data-id") === node.getAttribute("data-id");
}

/**
 * @param {Element} old
 * @param {Element} node
 * @returns {void}
 */
function patch(old, node) {
  for (const name of old.getAttributeNames()) if (name !== "open" && !node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  show(old, ...node.childNodes);
}

/**
 * @param {string} label
 * @param {string} action
 * @param {string} id What it acts on.
 * @param {string} classes
 * @returns {Element}
 */
export function button(label, action, id, classes = "") {
  return h(`button${classes}`, { type: "button", "data-do": action, "data-id": id }, label);
}

/**
 * @param {[tone: string, share: number][]} parts
 * @returns {Element}
 */
export function bar(...parts) {
  let x = 0;
  const rects = parts.map(([tone, share]) => {
    const width = share > 0 ? Math.max(share * 100, 1) : 0;
    x += width;
    return h(`rect.${tone}`, { x: Math.max(Math.min(x, 100) - width, 0), width, height: 1 });
  });
  return h("svg.bar", { viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": "true" }, ...rects);
}

/**
 * @param {string[]} headings
 * @param {Child[][]} rows
 * @returns {Element}
 */
export function table(headings, rows) {
  const head = h("tr", {}, ...headings.map((heading) => h("th", { scope: "col" }, heading)));
  const body = rows.map((cells) => h("tr", {}, ...cells.map((cell) => h("td", {}, cell))));
  return h("div.scroll", {}, h("table", {}, h("thead", {}, head), h("tbody", {}, ...body)));
}

/**
 * A message of Cuttle's, with its `settings` set as code.
 * @param {string} text
 * @returns {Element}
 */
export function prose(text) {
  const sentence = text.replace(/^[a-z](?=[a-z]* )/, (first) => first.toUpperCase());
  return h("p", {}, ...sentence.split("`").map((part, at) => (at % 2 ? h("code", {}, part) : part)));
}

/** @type {(number: number) => string} */
export const count = (number) => number.toLocaleString("en", { maximumFractionDigits: number < 10 ? 2 : 0 });

/** @type {(number: number, noun: string) => string} */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @type {(time: string) => string} */
export const when = (time) => new Date(time).toLocaleString(undefined, { month: "short", day: "numeric", hour: "numeric", minute: "2-digit" });

/**
 * @param {number} seconds
 * @returns {string}
 */
export function duration(seconds) {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${count(Math.round(seconds / 360) / 10)} h`;
}
