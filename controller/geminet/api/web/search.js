// Finding a node by its id or its label, and listing its links.

import { byId, html, onSubmit, show, table } from "./dom.js";
import { NO_NETWORK } from "./network.js";
import { cableButton } from "./panels.js";
import { count, percent } from "./words.js";

const MATCHES_NAMED = 3;

// Returns { id }, or { fault } in words. An exact match wins, then one in any case, then a part.
export function findNode({ nodes, nameOf }, typed) {
  const [text, lower] = [typed.trim(), typed.trim().toLowerCase()];
  if (!text) return { fault: "Name a node." };
  const tests = [
    (name) => name === typed || name === text,
    (name) => name.toLowerCase() === lower,
    (name) => name.toLowerCase().includes(lower),
  ];
  for (const matches of tests) {
    const found = nodes.filter(({ id }) => matches(id) || matches(nameOf(id)));
    if (found.length === 1) return { id: found[0].id };
    if (!found.length) continue;
    const some = found.slice(0, MATCHES_NAMED).map(({ id }) => nameOf(id)).join(", ");
    return { fault: `${count(found.length, "node")} match: ${some}${found.length > MATCHES_NAMED ? ", …" : "."}` };
  }
  return { fault: `No node matches “${text}”.` };
}

export class Search {
  id = null;
  #network = NO_NETWORK;

  constructor(onFind) {
    const find = () => {
      const typed = byId("search").value;
      const { id = null, fault = "" } = typed ? findNode(this.#network, typed) : {};
      byId("search-fault").textContent = fault;
      this.id = id;
      this.#listLinks();
      onFind(id);
    };
    onSubmit("search-form", find);
    // Typing waits for Enter; picking a suggestion or emptying the field does not.
    byId("search").oninput = (event) => {
      if (!event.target.value || (event.inputType ?? "insertReplacementText") === "insertReplacementText") find();
    };
  }

  show(network) {
    this.#network = network;
    const option = ({ id }) => html("option", { value: network.nameOf(id) }, network.nameOf(id) === id ? "" : id);
    show(byId("names"), ...network.nodes.map(option));
    this.#listLinks();
  }

  #listLinks() {
    const { numbers, byLoad, nameOf } = this.#network;
    const node = numbers.get(this.id);
    byId("node").hidden = node === undefined;
    if (node === undefined) return;
    const rows = byLoad
      .filter((cable) => cable.a === node || cable.b === node)
      .map((cable) => [cableButton(cable.name, cable.key), cable.down ? "down" : percent(cable.utilisation)]);
    const heading = html("h2", {}, `Node ${nameOf(this.id)}`);
    show(byId("node"), heading, table(["Link", ">Utilisation"], rows, "It has no links."));
  }
}
