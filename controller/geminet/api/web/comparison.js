// Two plans side by side: the pairs that moved, and the links that got hotter.

import { explain, get } from "./api.js";
import { byId, html, onAction, onSubmit, quiet, show, table } from "./dom.js";
import { keyOf } from "./network.js";
import { linkButton, pairButton } from "./panels.js";
import { count, mluChange, percent, rate, share } from "./words.js";

const LINKS_MARKED = 100;
const ROWS_SHOWN = 6;
const NODES_NAMED = 3;
const TIMEOUT_MS = 60000; // It goes through every path of both plans.

export class Comparison {
  highlight = null;
  network = null;
  #turn = 0; // A reply that comes after a newer question is dropped.

  constructor(onHighlight) {
    this.onHighlight = onHighlight;
    onSubmit("compare-form", () => this.#compare());
    onAction("compare", (number) => {
      [byId("compare-before").value, byId("compare-after").value] = [number, ""];
      this.#compare();
    });
  }

  clear() {
    this.#turn++;
    byId("compare-form").reset();
    this.#show(null);
  }

  async #compare() {
    const turn = ++this.#turn;
    const [before, after] = ["before", "after"].map((end) => byId(`compare-${end}`).valueAsNumber || 0);
    this.#show(null, quiet("Comparing…"));
    try {
      const reply = await get("plans/compare", { before, after, limit: LINKS_MARKED }, TIMEOUT_MS);
      if (turn === this.#turn) this.#show(highlightOf(reply), ...report(reply, this.network.nameOf));
    } catch (error) {
      if (turn === this.#turn) this.#show(null, html("p", {}, explain(error)));
    }
  }

  #show(highlight, ...parts) {
    show(byId("comparison"), ...parts);
    this.highlight = highlight;
    this.onHighlight();
  }
}

const rise = (link) => link.utilisation_after - link.utilisation_before;

function highlightOf({ links, hotter_links: all, before, after }) {
  if (!links.length) return null;
  const which = links.length < all ? `the ${links.length} that rose most` : "hotter";
  // A cable has room for one label: that of the direction that rose more.
  const keys = links.map((link) => keyOf(link.source, link.target));
  const labelled = [...new Set(keys)].slice(0, ROWS_SHOWN).map((key) => keys.indexOf(key));
  const label = (link) => `${percent(link.utilisation_before, 0)} → ${percent(link.utilisation_after, 0)}`;
  const marks = links.map((link, place) => ({
    ...link,
    weight: rise(link) / rise(links[0]),
    label: labelled.includes(place) && label(link),
  }));
  return { kind: "hotter", legend: `${which} from plan ${before} to ${after}`, links: marks, nodes: [] };
}

function report(reply, nameOf) {
  const links = reply.links
    .slice(0, ROWS_SHOWN)
    .map((link) => [linkButton(link, nameOf), percent(link.utilisation_before), percent(link.utilisation_after)]);
  const pairs = reply.pairs.slice(0, ROWS_SHOWN).map((pair) => [
    html("div", {}, pairButton(pair, nameOf), ...splitsOf(pair, nameOf)),
    rate(pair.demand * pair.moved_share),
  ]);
  const { before, after, moved_demand: moved, total_demand: total } = reply;
  const part = total ? ` (${percent(moved / total)} of the traffic)` : "";
  const summary =
    `${count(reply.moved_pairs, "pair")} moved, with ${rate(moved)}${part}. ` +
    `${count(reply.hotter_links, "link")} got hotter. Each plan is under its own traffic.`;
  return [
    html("h3", {}, `Plan ${before} to ${after}: the MLU went ${mluChange(reply.mlu_before, reply.mlu_after)}`),
    html("p", {}, summary),
    links.length ? table(["Links that rose most", ">Before", ">After"], links) : "",
    pairs.length ? table(["Pairs that moved most", ">Moved"], pairs) : "",
  ];
}

// A long path is named by the nodes that the fewest of the pair's other paths visit.
function splitsOf({ before, after, ecmp_before: ecmpBefore, ecmp_after: ecmpAfter }, nameOf) {
  const visits = (node) => [...before, ...after].filter((path) => path.nodes.includes(node)).length;
  function via({ nodes }) {
    const inner = nodes.slice(1, -1);
    const telling = inner.toSorted((a, b) => visits(a) - visits(b)).slice(0, NODES_NAMED);
    const names = inner.filter((node) => telling.includes(node)).map(nameOf).join(", ");
    return inner.length ? `via ${names}${inner.length > NODES_NAMED ? ` (${nodes.length - 1} hops)` : ""}` : "direct";
  }
  return Object.entries({ Before: [before, ecmpBefore], After: [after, ecmpAfter] }).map(([when, [paths, onEcmp]]) => {
    const words = paths.toSorted((a, b) => b.ratio - a.ratio).map((path) => `${share(path.ratio)} ${via(path)}`);
    if (onEcmp) words.push(`${share(onEcmp)} by ECMP`);
    return html("div", { class: "route" }, html("b", {}, `${when}: `), words.join("; ") || "no path");
  });
}
