// Recent plans, and rolling back to one.

import { send } from "./api.js";
import { button, byId, html, onAction, quiet, show, table } from "./dom.js";
import { outcomeOf } from "./outcome.js";
import { ask } from "./question.js";
import { cautions, clock, count, mluChange, percent, rate } from "./words.js";

// Enough for all that the daemon keeps.
const PLANS_LISTED = 64;

export function showPlans({ plans, oldest_kept: oldestKept }) {
  function controls(number, place) {
    if (place === 0) return html("b", {}, plans[0].mode === "shadow" ? "newest" : "in force");
    if (number < oldestKept) return html("span", { class: "quiet" }, "no longer kept");
    const control = (words, action) =>
      button(words, action, number, { class: "small", "aria-label": `${words}: plan ${number}` });
    return html("span", {}, control("Compare", "compare"), " ", control("Roll back", "roll-back"));
  }
  const rows = plans.slice(0, PLANS_LISTED).map((plan, place) => [
    String(plan.plan_number),
    clock(plan.time),
    html("div", {}, plan.mode, plan.stopgap ? html("div", { class: "quiet" }, "stopgap") : ""),
    percent(plan.mlu),
    html("span", { title: `${count(plan.changed_pairs, "pair")} moved` }, plan.changed_pairs.toLocaleString()),
    controls(plan.plan_number, place),
  ]);
  const headings = ["Plan", "Time", "Mode", ">MLU", ">Moved", ">"];
  show(byId("plans"), rows.length ? table(headings, rows) : quiet("There is no plan yet."));
}

// Without a number, the daemon chooses the plan. Confirming then names the one that it chose.
function rollBack(wanted) {
  ask(wanted ? `Roll back to plan ${wanted}?` : "Roll back the last change?", async () => {
    const effect = await send("POST", "plan/rollback", { plan_number: wanted, dry_run: true });
    const { rolled_back_to: number, needs_force: worse } = effect;
    const lines = [
      `With plan ${number} on today's traffic, the MLU would go ${mluChange(effect.mlu_before, effect.mlu_after)}.`,
      worse && html("b", {}, "That is worse than the plan in force."),
      ...cautions(effect.plan),
      `${count(effect.moved_pairs, "pair")} and ${rate(effect.moved_demand)} would move. ` +
        "The splits then stay frozen until the mode is changed.",
    ];
    async function write() {
      const reply = await send("POST", "plan/rollback?wait=true", { plan_number: number, force: worse });
      return outcomeOf(`Rolled back to plan ${reply.rolled_back_to}, and frozen.`, reply);
    }
    const label = `Roll back to plan ${number}${worse ? " anyway" : ""}`;
    return { lines, label, risky: worse, revision: effect.revision, write };
  });
}

onAction("roll-back", rollBack);
byId("roll-back").onclick = () => rollBack();
