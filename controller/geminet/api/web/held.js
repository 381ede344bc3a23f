// Doubtful uploads that wait for the operator to confirm or discard them.

import { send } from "./api.js";
import { button, byId, html, onAction, show } from "./dom.js";
import { outcomeOf } from "./outcome.js";
import { askAbout } from "./question.js";
import { moment } from "./words.js";

const SUBJECTS = { demands: "matrix", topology: "topology" };

let held = [];

const nameOf = (update) => `${SUBJECTS[update.subject]} (update ${update.id})`;
const origin = (update) => `${update.by} sent it at ${moment(update.time)}.`;
const doubts = (update) => update.doubts.map((doubt) => `Doubt: ${doubt.detail}.`);

export function showHeld(updates) {
  held = updates;
  const entry = (update) => html(
    "li", {},
    html("b", {}, `A ${nameOf(update)} is held. `),
    [origin(update), ...doubts(update)].join(" "),
    button("Confirm", "confirm-held", update.id),
    button("Discard", "discard-held", update.id),
  );
  show(byId("held"), ...updates.map(entry));
}

onAction("confirm-held", (id) => {
  const update = held.find((one) => one.id === id);
  askAbout(`Apply the held ${nameOf(update)}?`, {
    lines: [origin(update), ...doubts(update), `It would replace the ${SUBJECTS[update.subject]} in use.`],
    label: "Apply it",
    risky: true,
    write: async () =>
      outcomeOf(`The ${nameOf(update)} is applied.`, await send("POST", `held-updates/${id}/confirm?wait=true`)),
  });
});

onAction("discard-held", (id) => {
  const update = held.find((one) => one.id === id);
  askAbout(`Discard the held ${nameOf(update)}?`, {
    lines: [origin(update), ...doubts(update), `The ${SUBJECTS[update.subject]} in use would stay.`],
    label: "Discard it",
    async write() {
      await send("DELETE", `held-updates/${id}`);
      return [`The ${nameOf(update)} is discarded.`];
    },
  });
});
