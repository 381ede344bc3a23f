// One pair's paths and their shares, as a list and as a highlight for the map.

import { explain, get } from "./api.js";
import { button, byId, html, onAction, onSubmit, quiet, show, table } from "./dom.js";
import { NO_NETWORK } from "./network.js";
import { findNode } from "./search.js";
import { percent, rate, route, share } from "./words.js";

const HELP = "Name two nodes, or click them on the map.";

export class Pair {
  highlight = null;
  #network = NO_NETWORK;
  #ends = []; // The ids of none, one or both.
  #classes = []; // The plan's, if it has any, with the default last.
  #class = null; // The one that was chosen. It counts only while the plan has it.
  #alone = null; // The path that the map shows by itself, as JSON.
  #turn = 0; // A reply that comes after a newer question is dropped.

  // `onHighlight` is told whether the pair is a new one, which the map should bring into view.
  constructor(onHighlight) {
    this.onHighlight = onHighlight;
    onSubmit("pair-form", () => this.#readFields());
    byId("pair-swap").onclick = () => this.choose(this.#ends.toReversed());
    onAction("path", (nodes) => {
      this.#alone = this.#alone === JSON.stringify(nodes) ? null : JSON.stringify(nodes);
      this.#load(false);
    });
    onAction("class", (name) => this.choose(this.#ends, name));
  }

  offer(classes) {
    this.#classes = classes;
    const one = (name) => button(name, "class", name, { class: "small", "aria-pressed": name === this.#shownClass() });
    show(byId("pair-classes"), ...classes.map(one));
  }

  #shownClass() {
    return this.#classes.includes(this.#class) ? this.#class : this.#classes.at(-1);
  }

  choose(ends, trafficClass) {
    [this.#ends, this.#alone, this.#class] = [ends, null, trafficClass ?? this.#class];
    this.offer(this.#classes);
    [byId("pair-source").value, byId("pair-target").value] = [0, 1].map((n) => this.#network.nameOf(ends[n] ?? ""));
    if (ends.length === 2) this.#show([], false, quiet("Asking…"));
    this.#load(true);
  }

  // A click on a node: the source, then the target, then a new source.
  pick(id) {
    const [source, target] = this.#ends;
    this.choose(source === undefined || target !== undefined || source === id ? [id] : [source, id]);
  }

  show(network) {
    this.#network = network;
    if (!this.#ends.every((id) => network.numbers.has(id))) this.choose([]);
    else if (this.#ends.length === 2) this.#load(false);
  }

  #readFields() {
    const found = ["source", "target"].map((end) => findNode(this.#network, byId(`pair-${end}`).value));
    const fault = found.find((one) => one.fault)?.fault ?? (found[0].id === found[1].id && "Name two different nodes.");
    if (!fault) return this.choose(found.map((one) => one.id));
    this.#turn++;
    this.#ends = [];
    this.#show([], false, html("p", {}, fault));
  }

  async #load(isNew) {
    const turn = ++this.#turn;
    const [source, target] = this.#ends;
    if (target === undefined) return this.#show([], false, quiet(source ? "Now click or name the other end." : HELP));
    try {
      const query = { source, target, ...(this.#classes.length ? { class: this.#shownClass() } : {}) };
      const { splits, plan_number: number, unsteered_pairs: unsteered } = await get("plan/splits", query);
      if (turn === this.#turn) this.#showPaths(splits[0] ?? { paths: [] }, unsteered > 0, number, isNew);
    } catch (error) {
      if (turn === this.#turn) this.#show([], false, html("p", {}, explain(error)));
    }
  }

  #showPaths({ paths, demand, admitted }, isUnsteered, planNumber, isNew) {
    const { nameOf } = this.#network;
    const isAlone = (path) => JSON.stringify(path.nodes) === this.#alone;
    const rows = paths.toSorted((a, b) => b.ratio - a.ratio).map((path) => [
      path.ratio ? percent(path.ratio) : html("span", { class: "quiet" }, "unused"),
      button(route(path.nodes, nameOf), "path", path.nodes, { class: "name", "aria-pressed": isAlone(path) }),
    ]);
    const rest = paths.reduce((left, path) => left - path.ratio, 1);
    if (isUnsteered || (paths.length && rest > 1e-4)) rows.push([percent(rest), "ECMP, over all shortest paths"]);
    this.#show(
      paths.some(isAlone) ? paths.filter(isAlone) : paths.filter((path) => path.ratio > 0),
      isNew,
      html("h3", {}, `${route(this.#ends, nameOf)}, in plan ${planNumber}`),
      demand ? html("p", {}, `Of ${rate(demand)}, ${rate(admitted)} is admitted.`) : "",
      table([">Share", "Path"], rows, "The plan has no path for this pair."),
      paths.length > 1 ? quiet("Click a path to see it alone on the map.") : "",
    );
  }

  #show(paths, isNew, ...parts) {
    show(byId("paths"), ...parts);
    const legend = "share of the pair's traffic";
    this.highlight = { kind: "path", legend, links: sharesOfLinks(paths), nodes: this.#ends };
    this.onHighlight(isNew);
  }
}

// Paths overlap, so each link shows the sum of those that cross it.
function sharesOfLinks(paths) {
  const links = new Map();
  for (const { nodes, ratio } of paths) {
    nodes.slice(1).forEach((target, hop) => {
      const key = JSON.stringify([nodes[hop], target]);
      links.set(key, { source: nodes[hop], target, weight: ratio + (links.get(key)?.weight ?? 0) });
    });
  }
  // One label is enough for a run of links with the same share.
  const all = [...links.values()];
  const continues = (link) => all.some((other) => other.target === link.source && other.weight === link.weight);
  return all.map((link) => ({ ...link, label: !continues(link) && share(link.weight) }));
}
