// What came of the operator's last action. It stays until it is dismissed or another follows.

import { explain, Refused } from "./api.js";
import { byId, html, show } from "./dom.js";
import { clock, percent } from "./words.js";

// The page listens to this, so that it shows an action's effect without waiting for the next poll.
export const actions = new EventTarget();

export function announce(lines, failed = false) {
  byId("outcome-box").hidden = false;
  byId("outcome-box").classList.toggle("failed", failed);
  byId("outcome-time").textContent = clock(Date.now());
  show(byId("outcome"), ...lines.filter(Boolean).map((line) => html("p", {}, line)));
  byId("outcome-box").scrollIntoView({ block: "nearest" });
}

// `write` resolves to the lines that say what it did.
export async function carryOut(write) {
  announce(["Working…"]);
  try {
    announce(await write());
  } catch (error) {
    announce([explain(error), !(error instanceof Refused) && "It may still have acted: see the events."], true);
  }
  actions.dispatchEvent(new Event("done"));
}

export const outcomeOf = (done, reply) => [
  reply.plan ? `${done} The MLU is ${percent(reply.plan.mlu)}.` : done,
  ...(reply.notes ?? []).map((note) => `Note: ${note}.`),
  reply.not_stored && "This is in force, but could not be stored.",
];

byId("dismiss").onclick = () => (byId("outcome-box").hidden = true);
