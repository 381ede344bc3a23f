// The MLU and its lower bound over time. A plan holds until the next, so the lines are steps.

import { byId, svg } from "./dom.js";
import { clock, percent } from "./words.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [42, 434, 20, 112];

// `plans` come newest first.
export function drawChart(plans) {
  const chart = byId("chart");
  if (!plans.length) return chart.replaceChildren();
  const times = plans.map((plan) => Date.parse(plan.time));
  const [first, now] = [times.at(-1), Math.max(Date.now(), times[0] + 1)];
  const ceiling = roundedUp(Math.max(...plans.map((plan) => plan.mlu)) || 1);
  const x = (time) => LEFT + ((RIGHT - LEFT) * (time - first)) / (now - first);
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * value) / ceiling;

  function steps(kind, key) {
    const moves = plans.map((plan, n) => `V${y(plan[key])}H${x(times[n])}`);
    return svg("path", { class: kind, d: `M${RIGHT} ${y(plans[0][key])}${moves.join("")}` });
  }
  const text = (atX, atY, anchor, words) => svg("text", { x: atX, y: atY, "text-anchor": anchor }, words);
  const line = (kind, x1, x2, atY) => svg("line", { class: kind, x1, x2, y1: atY, y2: atY });
  const grid = [0, ceiling / 2, ceiling].flatMap((value) => [
    line("grid", LEFT, RIGHT, y(value)),
    text(LEFT - 4, y(value) + 4, "end", `${Number((100 * value).toPrecision(3))}%`),
  ]);
  chart.replaceChildren(
    ...grid,
    steps("mlu", "mlu"),
    steps("bound", "lower_bound"),
    ...[line("mlu", 270, 290, 7), text(294, 11, "start", "MLU")],
    ...[line("bound", 336, 356, 7), text(360, 11, "start", "lower bound")],
    ...[text(LEFT, 126, "start", clock(first)), text(RIGHT, 126, "end", "now")],
  );
  const highest = percent(Math.max(...plans.map((plan) => plan.mlu)));
  chart.setAttribute("aria-label", `MLU ${percent(plans[0].mlu)}; at most ${highest} since ${clock(first)}`);
}

function roundedUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value)) / 2;
  return Math.ceil(value / unit) * unit;
}
