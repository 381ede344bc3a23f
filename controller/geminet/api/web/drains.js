// The drains in force and to come, and ending one.

import { send } from "./api.js";
import { button, byId, html, onAction, show, table } from "./dom.js";
import { outcomeOf } from "./outcome.js";
import { askAbout } from "./question.js";
import { moment } from "./words.js";

export function showDrains(drains) {
  const rows = drains.map((drain) => {
    const facts = [
      drain.reason,
      drain.start && `from ${moment(drain.start)}`,
      drain.end && `until ${moment(drain.end)}`,
      drain.dormant && "dormant",
      `by ${drain.by}`,
    ];
    const detail = html("div", { class: "quiet" }, facts.filter(Boolean).join(", "));
    const end = button(drain.active ? "End" : "Call off", "end-drain", [drain.id, drain.subject], { class: "small" });
    return [html("div", {}, `${drain.id}: ${drain.subject}`, detail), end];
  });
  byId("drains-panel").hidden = !rows.length;
  show(byId("drains"), table(["Drain", ">"], rows, ""));
}

onAction("end-drain", ([id, subject]) =>
  askAbout(`End drain ${id}, of ${subject}?`, {
    lines: ["Its links may then carry traffic, so any work on them must be over."],
    label: "End it",
    write: async () => outcomeOf(`Drain ${id} has ended.`, await send("DELETE", `drains/${id}?wait=true`)),
  }),
);
