// The map. Each half of a cable shows the traffic that leaves the node at its end.
//
// Lines are built once for each plan, in the layout's units, and a pan or a zoom only changes their
// transform. Dots and labels keep their size, so those in view are drawn again.

import { byId, html, show, svg } from "./dom.js";
import { Labels } from "./labels.js";
import { layOut } from "./layout.js";
import { LEVELS, NO_NETWORK } from "./network.js";
import { Viewport } from "./viewport.js";
import { percent } from "./words.js";

const MOST_LOAD_LABELS = 8;
const PIXELS_PER_NAME = 3500; // With less room than this for each node in view, only hubs are named.
const HUBS_NAMED = 12;
const SMALL_NETWORK = 40;
const NEIGHBOURS_CLEARED = 4;
const CLEARED_PIXELS = 90;
const PAN_PIXELS = 60;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const between = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const line = (kind, [x1, y1], [x2, y2], more) => svg("line", { class: kind, x1, y1, x2, y2, ...more });

export class NetworkMap {
  #area = byId("map");
  #layers = { cables: svg("g"), highlight: svg("g", { id: "highlight" }), marks: svg("g") };
  #view = new Viewport(this.#area, () => this.#redraw(), (target, pixel) => this.#onClick(target, pixel));
  #network = NO_NETWORK;
  #shape = "";
  #points = [];
  #byDegree = [];
  #selected = null;
  #highlight = null;
  #frame = 0;

  constructor(onLink, onNode) {
    [this.onLink, this.onNode] = [onLink, onNode];
    this.#area.append(...Object.values(this.#layers));
    this.#area.addEventListener("keydown", (event) => this.#onKey(event));
    byId("zoom-in").onclick = () => this.#view.zoomBy(1.5);
    byId("zoom-out").onclick = () => this.#view.zoomBy(1 / 1.5);
    byId("zoom-fit").onclick = () => this.#view.fit();
  }

  show(network) {
    const cables = [...network.cables.values()];
    const shape = JSON.stringify([network.nodes, cables.map((cable) => cable.key)]);
    if (shape !== this.#shape) {
      this.#points = layOut(network.nodes, cables);
      this.#view.cover(this.#points);
      const degrees = network.nodes.map(() => 0);
      for (const end of cables.flatMap(({ a, b }) => [a, b])) degrees[end]++;
      this.#byDegree = [...degrees.keys()].sort((a, b) => degrees[b] - degrees[a]);
    }
    [this.#network, this.#shape] = [network, shape];
    this.#layers.cables.replaceChildren(...network.byLoad.toReversed().map((cable) => this.#cable(cable)));
    this.highlight(this.#highlight);
  }

  select(key) {
    this.#selected = key;
    for (const group of this.#layers.cables.children) group.classList.toggle("selected", group.dataset.cable === key);
    const cable = this.#network.cables.get(key);
    const middle = cable && between(this.#points[cable.a], this.#points[cable.b]);
    if (cable && !this.#view.holds(this.#view.pixelsOf([middle])[0])) this.#view.centreOn(middle);
    this.#redraw();
  }

  // Null, or { kind, legend, nodes: [id], links: [{ source, target, weight up to 1, label }] }.
  highlight(highlight) {
    this.#highlight = highlight;
    const links = this.#highlightedLinks();
    const lines = links.map(({ source, target, weight, ends }) => {
      const marks = { "stroke-width": 2.5 + 5.5 * weight, "data-link": JSON.stringify([source, target]) };
      const [from, to] = ends.map((n) => this.#points[n]);
      // As with loads, each direction has its half. A path is drawn whole, so that the eye can follow it.
      return line(highlight.kind, from, highlight.kind === "path" ? to : between(from, to), marks);
    });
    this.#layers.highlight.replaceChildren(...lines);
    this.#area.classList.toggle("highlighting", links.length > 0);
    showLegend(links.length ? [{ name: highlight.kind, legend: highlight.legend }] : []);
    this.#redraw();
  }

  // A small network that is all in view is left as it is.
  frameHighlight() {
    const points = this.#highlightedLinks().flatMap(({ ends }) => ends.map((n) => this.#points[n]));
    const inView = this.#view.pixelsOf(points).every((pixel) => this.#view.holds(pixel));
    if (!points.length || (inView && this.#points.length <= SMALL_NETWORK)) return;
    this.#view.frame(points, Math.max(1, this.#points.length / SMALL_NETWORK));
  }

  // Zooms until its nearest neighbours stand clear of it, however dense its part of the network is.
  centreOnNode(id) {
    const point = this.#points[this.#network.numbers.get(id)];
    const distances = this.#points.map((other) => distance(point, other)).sort((a, b) => a - b);
    this.#view.centreOn(point, distances[NEIGHBOURS_CLEARED] || Infinity, CLEARED_PIXELS);
  }

  // On a large map, a link that is picked by its name may be too short to see.
  centreOnCable(key) {
    const cable = this.#network.cables.get(key);
    if (!cable || this.#points.length <= SMALL_NETWORK) return;
    const [a, b] = [this.#points[cable.a], this.#points[cable.b]];
    this.#view.centreOn(between(a, b), distance(a, b), CLEARED_PIXELS);
  }

  // An old plan may name nodes that have gone.
  #highlightedLinks() {
    const { numbers } = this.#network;
    return (this.#highlight?.links ?? [])
      .map((link) => ({ ...link, ends: [numbers.get(link.source), numbers.get(link.target)] }))
      .filter(({ ends }) => !ends.includes(undefined));
  }

  #cable(cable) {
    const [a, b] = [this.#points[cable.a], this.#points[cable.b]];
    const end = cable.ways.size > 1 ? between(a, b) : b;
    const halves = [...cable.ways.values()].map((way, n) => line(way.state, n ? b : a, end));
    const title = svg("title", {}, `${cable.name}: ${cable.down ? "down" : percent(cable.utilisation)}`);
    const marks = { "data-cable": cable.key, class: cable.key === this.#selected ? "selected" : "" };
    return svg("g", marks, title, ...halves, line("target", a, b));
  }

  #redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
    });
  }

  #draw() {
    const view = this.#view;
    const { nodes, names, numbers } = this.#network;
    const transform = `translate(${view.pixelsOf([[0, 0]])[0]}) scale(${view.scale})`;
    for (const layer of [this.#layers.cables, this.#layers.highlight]) layer.setAttribute("transform", transform);
    const pixels = view.pixelsOf(this.#points);
    const visible = this.#byDegree.filter((n) => view.holds(pixels[n]));
    const crowded = visible.length > Math.max(SMALL_NETWORK, (view.width * view.height) / PIXELS_PER_NAME);
    this.#area.classList.toggle("crowded", crowded);
    const marked = (this.#highlight?.nodes ?? []).map((id) => numbers.get(id)).filter((n) => n !== undefined);
    const dot = (n, kind, r) => {
      const marks = { class: kind, r, cx: pixels[n][0], cy: pixels[n][1], "data-node": nodes[n].id };
      return svg("circle", marks, svg("title", {}, names[n]));
    };
    this.#layers.marks.replaceChildren(
      ...visible.filter((n) => !marked.includes(n)).map((n) => dot(n, "node", crowded ? 1.8 : 4)),
      ...marked.map((n) => dot(n, "node marked", 7)),
      ...this.#labels(pixels, visible, marked, crowded),
    );
  }

  #labels(pixels, visible, marked, crowded) {
    const { names, byLoad, cables } = this.#network;
    const labels = new Labels(this.#view);
    const named = new Set();
    function name(n, kind) {
      if (!named.has(n)) labels.putBeside(pixels[n], names[n], kind);
      named.add(n);
    }
    const middleOf = (a, b) => between(pixels[a], pixels[b]);
    const selected = cables.get(this.#selected);
    const links = this.#highlightedLinks();
    for (const { a, b } of byLoad.filter((cable) => cable.down)) labels.putOn(middleOf(a, b), "✕ down", "failed");
    for (const n of [...marked, ...(selected ? [selected.a, selected.b] : [])]) name(n, "marked");
    for (const n of marked) labels.keepClear(pixels[n], 6);
    if (!crowded) for (const n of visible) labels.keepClear(pixels[n], 4);
    for (const { ends, label } of links) if (label) labels.putOn(middleOf(...ends), label, this.#highlight.kind);
    // Loads would be mistaken for the highlight's figures.
    const isLoaded = ({ a, b, down, utilisation }) => !down && utilisation > 0 && this.#view.holds(middleOf(a, b));
    for (const { a, b, utilisation } of links.length ? [] : byLoad.filter(isLoaded).slice(0, MOST_LOAD_LABELS)) {
      labels.putOn(middleOf(a, b), percent(utilisation, 0), "load");
    }
    if (this.#highlight?.kind === "path") for (const { ends } of links) name(ends[1]);
    for (const n of crowded ? visible.slice(0, HUBS_NAMED) : visible) name(n);
    return labels.elements;
  }

  // A dot is small, so a click close to it counts. On a crowded map that would leave no room to click a link.
  #onClick(target, pixel) {
    const distances = this.#view.pixelsOf(this.#points).map((other) => distance(pixel, other));
    const nearest = Math.min(...distances);
    const reach = this.#area.classList.contains("crowded") ? 4 : 10;
    if (nearest <= reach) this.onNode(this.#network.nodes[distances.indexOf(nearest)].id);
    else this.onLink(target.closest("[data-cable]")?.dataset.cable);
  }

  #onKey(event) {
    const arrow = ARROWS[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (arrow && event.shiftKey) this.#view.pan(-PAN_PIXELS * arrow[0], -PAN_PIXELS * arrow[1]);
    else if (arrow) this.#step(arrow[0] + arrow[1]);
    else if (event.key === "+" || event.key === "=") this.#view.zoomBy(1.5);
    else if (event.key === "-") this.#view.zoomBy(1 / 1.5);
    else if (event.key === "Escape") this.onLink(null);
    else return;
    event.preventDefault();
  }

  #step(by) {
    const order = this.#network.byLoad;
    const place = order.findIndex((cable) => cable.key === this.#selected);
    this.onLink(order.at(place < 0 ? 0 : (place + by) % order.length)?.key);
  }
}

function showLegend(more) {
  const kinds = [...LEVELS, { name: "drained", legend: "drained" }, { name: "down", legend: "✕ down" }, ...more];
  const sample = (name) => svg("svg", {}, line(name, [4, 6], [24, 6], { "stroke-width": 6 }));
  show(byId("legend"), ...kinds.map(({ name, legend }) => html("li", {}, sample(name), legend)));
}
