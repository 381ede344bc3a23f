// Building elements. Text only ever goes in as text, so no name can become markup.

const SVG = "http://www.w3.org/2000/svg";

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS(SVG, tag), attributes, children);

// A heading that starts with ">" has numbers under it.
export function table(headings, rows, whenEmpty) {
  if (!rows.length) return quiet(whenEmpty);
  const side = (column) => ({ class: headings[column].startsWith(">") ? "number" : "" });
  const head = headings.map((text, column) => html("th", side(column), text.replace(">", "")));
  const body = rows.map((row) => row.map((cell, column) => html("td", side(column), cell)));
  return html("table", {}, ...[head, ...body].map((cells) => html("tr", {}, ...cells)));
}

export const quiet = (...words) => html("p", { class: "quiet" }, ...words);

// `show` keeps old elements, so a button carries its meaning as data and not as a listener.
export function button(words, action, value, attributes = {}) {
  const data = { "data-action": action, "data-value": JSON.stringify(value) };
  return html("button", { ...data, ...attributes }, words);
}

export function onAction(action, handle) {
  document.addEventListener("click", (event) => {
    const pressed = event.target.closest(`[data-action="${action}"]`);
    if (pressed) handle(JSON.parse(pressed.dataset.value));
  });
}

export function onSubmit(form, handle) {
  byId(form).addEventListener("submit", (event) => {
    event.preventDefault();
    handle();
  });
}

// Leaves alone what has not changed, and keeps the keyboard's place among buttons.
export function show(container, ...children) {
  const fresh = html("div", {}, ...children).childNodes;
  const old = container.childNodes;
  if (fresh.length === old.length && [...fresh].every((node, n) => node.isEqualNode(old[n]))) return;
  const focused = container.contains(document.activeElement) && document.activeElement.dataset;
  container.replaceChildren(...fresh);
  if (!focused) return;
  const isSame = ({ dataset }) => dataset.action === focused.action && dataset.value === focused.value;
  [...container.querySelectorAll("button")].find(isSame)?.focus({ preventScroll: true });
}
