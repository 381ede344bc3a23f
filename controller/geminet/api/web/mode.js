// Changing the mode, with its MLU predicted first.

import { send } from "./api.js";
import { button, byId, onAction, show } from "./dom.js";
import { outcomeOf } from "./outcome.js";
import { ask } from "./question.js";
import { cautions, mluChange } from "./words.js";

const MEANINGS = {
  active: "Plans follow the inputs, and switches get them.",
  frozen: "Splits stop changing, except to leave dead or drained links.",
  shortest: "Optimisation is off: traffic takes shortest paths, which still follow failures.",
  shadow: "Nothing more is written to switches, so only local repair answers a failure.",
};

let inForce = null;

export function showModes(mode) {
  inForce = mode;
  const choice = (name) => button(name, "mode", name, { "aria-pressed": name === mode, title: MEANINGS[name] });
  show(byId("modes"), ...Object.keys(MEANINGS).map(choice));
}

onAction("mode", (mode) => {
  if (mode === inForce) return;
  const write = async () => outcomeOf(`The mode is ${mode}.`, await send("PUT", "mode?wait=true", { mode }));
  async function predict() {
    const { plan, mlu_before: before } = await send("POST", "what-if", { mode });
    const subject = mode === "shadow" ? "The MLU of the plan, which would not be installed," : "The MLU";
    const lines = [`${subject} would go ${mluChange(before, plan.mlu)}.`, ...cautions(plan), MEANINGS[mode]];
    return { lines, label: `Change to ${mode}`, risky: plan.mlu > Math.max(1, before), revision: plan.revision, write };
  }
  ask(`Change the mode to ${mode}?`, predict, { label: "Change without a prediction", risky: true, write });
});
