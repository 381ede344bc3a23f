// The figures, the notices and the tables.

import { byId, clock, html, percent, rate, show, table } from "./dom.js";
import { keyOf } from "./network.js";

const BUSIEST = 6;
const MOST_SWITCHES = 20;
const MOST_FAULTS = 12;
const MODE_NOTICES = {
  shadow: "Shadow mode: these plans are not being installed.",
  frozen: "Frozen: splits change only to leave dead or drained links.",
  shortest: "Optimisation is off: traffic takes shortest paths.",
};

export function showStatus(status) {
  const { plan, links, mode, ready, doubts, held_updates: held } = status;
  const figures = {
    MLU: percent(plan?.mlu),
    "Lower bound": percent(plan?.lower_bound),
    Mode: mode,
    "Directed links": `${links.total}, ${links.down} down, ${links.drained} drained`,
    Unroutable: plan?.unroutable_demand ? rate(plan.unroutable_demand) : "none",
    Plan: plan ? `${plan.plan_number}, for revision ${plan.revision}` : "none yet",
  };
  const entry = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  show(byId("figures"), ...Object.entries(figures).map(entry));
  const notices = [
    !ready && "The daemon is warming up.",
    !status.leading && `This daemon stands by. ${status.leader ? `The leader is at ${status.leader}.` : "It knows of no leader."}`,
    status.storage_failing && "State cannot be stored: writes are refused, but failures are still answered.",
    ready && !plan && "There is no topology yet. Send one to PUT /v1/topology.",
    plan?.mlu > 1 && "A link is overloaded.",
    MODE_NOTICES[mode],
    ...(plan?.warnings ?? []).map((warning) => `Warning: ${warning}.`),
    ...status.notes.map((note) => `Note: ${note}.`),
    ...doubts.map((doubt) => `Doubt: ${doubt.detail}`),
    ...held.map(({ id, subject }) => `Update ${id} (${subject}) is held: geminet confirm ${id}`),
  ];
  show(byId("notices"), ...notices.filter(Boolean).map((notice) => html("li", {}, notice)));
}

// Links that are out of use, then those that need attention.
export function showFaults(status, nameOf) {
  const troubles = [...status.link_faults, ...status.link_warnings];
  const rows = troubles.slice(0, MOST_FAULTS).map((link) => {
    const kind = (link.fault ?? link.warning).replace("_", " ");
    const title = html("div", {}, `${nameOf(link.source)} → ${nameOf(link.target)}: ${kind}`);
    return [html("div", {}, title, html("div", { class: "quiet" }, link.detail))];
  });
  const more = troubles.length - rows.length;
  const rest = more ? [html("p", { class: "quiet" }, `And ${more} more, which geminet links lists.`)] : [];
  byId("faults-panel").hidden = !troubles.length;
  show(byId("faults"), table(["Link"], rows, ""), ...rest);
}

// The buttons' `data-cable` says what a click selects.
export function showBusiest(loads, nameOf) {
  const rows = loads.slice(0, BUSIEST).map((link) => {
    const name = `${nameOf(link.source)} → ${nameOf(link.target)}`;
    const marks = { class: "name", "data-key": name, "data-cable": keyOf(link.source, link.target) };
    return [html("button", marks, name), percent(link.utilisation), rate(link.load), rate(link.capacity)];
  });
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
  show(byId("switches"), html("p", { class: "quiet" }, summary), ...list);
}
