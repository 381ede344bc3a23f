// The links that are down, one entry a cable, the newest first.

import { byId, html, show } from "./dom.js";
import { keyOf } from "./network.js";
import { cableButton } from "./panels.js";
import { age, moment, route } from "./words.js";

export function showFaults(faults, network) {
  const cables = groupBy(faults, (fault) => keyOf(fault.source, fault.target));
  const newest = ([, group]) => Math.max(...group.map((fault) => Date.parse(fault.since) || 0));
  const entries = [...cables].sort((a, b) => newest(b) - newest(a));
  const place = (n) => (entries.length > 3 ? `${n + 1} of ${entries.length}: ` : "");
  show(byId("down"), ...entries.map(([key, group], n) => html("li", {}, place(n), ...entry(key, group, network))));
}

function entry(key, faults, { cables, nameOf }) {
  const cable = cables.get(key);
  const name = cable?.name ?? JSON.parse(key).map(nameOf).join(" – ");
  const reasons = [...groupBy(faults, (fault) => fault.fault).values()].map(reason);
  return [cableButton(name, key), ` is down${extent(faults, cable, nameOf)} ${reasons.join(" Also ")}`];
}

// Says so where only one direction, or only part of a bundle, is out.
function extent(faults, cable, nameOf) {
  const [worst, other] = [...groupBy(faults, (fault) => fault.source).values()].sort((a, b) => b.length - a.length);
  const { source, target } = worst[0];
  const members = cable?.ways.get(source)?.members.length ?? worst.length;
  const which = (fault) =>
    fault.source_port == null ? `member ${fault.member}` : `port ${fault.source_port} of ${nameOf(source)}`;
  const parts = [
    !other && cable?.ways.size > 1 && `${route([source, target], nameOf)} only`,
    worst.length < members && `${worst.length} of ${members} members: ${worst.map(which).join(", ")}`,
  ].filter(Boolean);
  return parts.length ? ` in part (${parts.join("; ")})` : "";
}

function reason(faults) {
  const [since] = faults.map((fault) => fault.since).filter(Boolean).sort();
  const when = since ? `since ${moment(since)} (${age(since)} ago)` : "since an unknown time";
  const details = [...new Set(faults.map((fault) => fault.detail))].join("; ");
  // The runbook knows a fault by its name, which a report's detail already gives.
  const kind = faults[0].fault === "reported" ? "" : ` (${faults[0].fault})`;
  return `${when}: ${details}${kind}.`;
}

function groupBy(items, keyFor) {
  const groups = new Map();
  for (const item of items) groups.set(keyFor(item), [...(groups.get(keyFor(item)) ?? []), item]);
  return groups;
}
