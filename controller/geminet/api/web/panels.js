// The figures, the notices and the tables.

import { button, byId, html, quiet, show, table } from "./dom.js";
import { keyOf } from "./network.js";
import { clock, percent, rate, route } from "./words.js";

const BUSIEST = 6;
const MOST_SWITCHES = 20;
const MOST_WARNINGS = 12;
const MODE_NOTICES = {
  shadow: "Shadow mode: these plans are not being installed.",
  frozen: "Frozen: splits change only to leave dead or drained links.",
  shortest: "Optimisation is off: traffic takes shortest paths.",
};

// Names that open their link or their pair.
export const cableButton = (name, key) => button(name, "link", key, { class: "name" });

export const linkButton = ({ source, target }, nameOf) =>
  cableButton(route([source, target], nameOf), keyOf(source, target));

export const pairButton = ({ source, target, class: trafficClass }, nameOf) =>
  button(route([source, target], nameOf), "pair", [source, target, trafficClass], { class: "name" });

// While the operator overrides the solver, the lower bound says nothing of the plan in force.
function mluFigures({ plan, mode, mlu_if_active: ifActive }) {
  const ecmp = { ECMP: percent(plan?.mlu_ecmp) };
  const steered = plan?.steered_pairs == null ? {} : { "Steered pairs": plan.steered_pairs.toLocaleString("en") };
  if (mode === "frozen" || mode === "shortest") {
    const otherwise = plan && ifActive == null ? "working…" : percent(ifActive);
    return { ...ecmp, "MLU in force": percent(plan?.mlu), "If active": otherwise, ...steered };
  }
  const name = mode === "shadow" ? "MLU if installed" : "MLU";
  const bound = { "Lower bound, any routing": percent(plan?.lower_bound_any_routing) };
  return { ...ecmp, [name]: percent(plan?.mlu), ...bound, ...steered };
}

function objectiveFigures(plan) {
  const figures = {};
  if (plan?.admitted != null) figures.Admitted = rate(plan.admitted);
  if (plan?.worst_failure) figures[`Worst failure, ${plan.worst_failure}`] = percent(plan.mlu_after_failure);
  if (plan?.worst_srlg) figures[`Worst SRLG, ${plan.worst_srlg}`] = percent(plan.mlu_after_srlg_failure);
  return figures;
}

export function showStatus(status) {
  const { plan, links, mode, ready, doubts } = status;
  const figures = {
    ...mluFigures(status),
    ...objectiveFigures(plan),
    Mode: mode,
    "Directed links": `${links.total}, ${links.down} down, ${links.drained} drained`,
    Unroutable: plan?.unroutable_demand ? rate(plan.unroutable_demand) : "none",
    Plan: plan ? `${plan.plan_number}, for revision ${plan.revision}` : "none yet",
  };
  const entry = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  show(byId("figures"), ...Object.entries(figures).map(entry));
  const leader = status.leader ? `The leader is at ${status.leader}.` : "It knows of no leader.";
  const notices = [
    !ready && "The daemon is warming up.",
    !status.leading && `This daemon stands by. ${leader}`,
    status.storage_failing && "State cannot be stored: writes are refused, but failures are still answered.",
    ready && !plan && "There is no topology yet. Send one to PUT /v1/topology.",
    plan?.mlu > 1 && "A link is overloaded.",
    MODE_NOTICES[mode],
    ...(plan?.warnings ?? []).map((warning) => `Warning: ${warning}.`),
    ...(plan?.hints ?? []).map((hint) => `Hint: ${hint}.`),
    ...status.peers
      .filter((peer) => peer.state === "down")
      .map((peer) => `BGP peer ${peer.address} is down${peer.error ? `: ${peer.error}` : ""}.`),
    ...status.notes.map((note) => `Note: ${note}.`),
    ...doubts.map((doubt) => `Doubt: ${doubt.detail}`),
  ];
  show(byId("notices"), ...notices.filter(Boolean).map((notice) => html("li", {}, notice)));
}

export function showWarnings(warnings, nameOf) {
  const rows = warnings.slice(0, MOST_WARNINGS).map((link) => {
    const detail = html("div", { class: "quiet" }, link.detail);
    return [html("div", {}, linkButton(link, nameOf), `: ${link.warning.replace("_", " ")}`, detail)];
  });
  const more = warnings.length - rows.length;
  byId("warnings-panel").hidden = !warnings.length;
  show(byId("warnings"), table(["Link"], rows, ""), more ? quiet(`And ${more} more, which geminet links lists.`) : "");
}

export function showBusiest(loads, nameOf) {
  const rows = loads
    .slice(0, BUSIEST)
    .map((link) => [linkButton(link, nameOf), percent(link.utilisation), rate(link.load), rate(link.capacity)]);
  show(byId("busiest"), table(["Link", ">Utilisation", ">Load", ">Capacity"], rows, "No link is up."));
}

export function showEvents(events) {
  const rows = events.map((event) => [
    clock(event.time),
    html("span", {}, `${event.kind}: ${event.detail} `, html("span", { class: "quiet" }, `by ${event.by}`)),
    `${percent(event.mlu_before, 0)} → ${percent(event.mlu_after, 0)}`,
  ]);
  show(byId("events"), table([">Time", "What", ">MLU"], rows, "Nothing has happened yet."));
}

export function showSwitches(switches) {
  const others = switches.filter((one) => one.state !== "in_sync" || one.error);
  const rows = others
    .slice(0, MOST_SWITCHES)
    .map((one) => [one.node ?? `dpid ${one.dpid}`, one.state.replace("_", " "), one.error ?? ""]);
  const inSync = switches.filter((one) => one.state === "in_sync").length;
  const summary = switches.length ? `${inSync} of ${switches.length} are in sync.` : "None is managed.";
  const list = rows.length ? [table(["Node", "State", "Error"], rows)] : [];
  show(byId("switches"), quiet(summary), ...list);
}
