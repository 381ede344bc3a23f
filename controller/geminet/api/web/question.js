// The dialog that says what an action would do, and asks before doing it.
//
// An offer is { lines, label, risky, write }. Its `write` is made with its lines, so what is sent is
// what was shown.

import { explain, get, Refused } from "./api.js";
import { byId, html, show } from "./dom.js";
import { announce, carryOut } from "./outcome.js";

const PATIENCE_MS = 2000;
const RESTARTED = "the daemon has restarted, so nothing was sent; look again, and decide again";

const dialog = byId("question");
let status = null;
let pending = null; // Replaced by each prediction, so that a late reply to an earlier one is dropped.

// `predict` resolves to an offer. `blind` is offered if that fails or is slow: a solver in trouble
// must not stand between the operator and the off switch.
export async function ask(title, predict, blind = null) {
  const asked = (pending = { instance: status.instance_id, revision: null });
  const revision = status.revision;
  const present = (offer) => pending === asked && showOffer(offer, asked);
  byId("question-title").textContent = title;
  byId("predict-again").onclick = () => ask(title, predict, blind);
  byId("outdated").hidden = byId("predict-again").hidden = true;
  present({ lines: ["Predicting…"] });
  if (!dialog.open) dialog.showModal();
  byId("cancel").focus();
  const timer = blind && setTimeout(() => present({ ...blind, lines: ["Still predicting…"] }), PATIENCE_MS);
  try {
    const offer = await predict();
    asked.revision = offer.revision ?? revision;
    present(offer);
  } catch (error) {
    if (present({ ...blind, lines: [blind && "There is no prediction.", explain(error)] })) {
      byId("predict-again").hidden = false;
    }
  }
  clearTimeout(timer);
}

// For an offer that needs no prediction. One that follows a slow refusal must not change an open
// dialog under the operator's pointer.
export function askAbout(title, offer) {
  if (!dialog.open) ask(title, () => ({ ...offer, revision: Infinity }));
}

export function followStatus(newest) {
  status = newest;
  if (!pending) return;
  if (pending.instance !== status.instance_id) {
    close();
    announce([`Dropped: ${RESTARTED}.`], true);
  } else if (pending.revision !== null && status.revision > pending.revision) {
    byId("outdated").hidden = byId("predict-again").hidden = false;
  }
}

function showOffer({ lines, label, risky, write }, asked) {
  show(byId("prediction"), ...lines.filter(Boolean).map((line) => html("p", {}, line)));
  Object.assign(byId("confirm"), { hidden: !write, textContent: label, className: risky ? "risky" : "primary" });
  byId("confirm").onclick = () => {
    close();
    carryOut(async () => {
      // Plans and held updates are numbered afresh after a restart, which may have come since the last poll.
      const now = await get("status");
      if (now.instance_id !== asked.instance) throw new Refused({ detail: RESTARTED });
      return write();
    });
  };
  return true;
}

function close() {
  pending = null;
  dialog.close();
}

byId("cancel").onclick = close;
dialog.addEventListener("cancel", close);
