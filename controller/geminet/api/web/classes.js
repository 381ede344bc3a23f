// Each class's part of the plan, and the pairs that get nothing when not all traffic fits.

import { byId, quiet, show, table } from "./dom.js";
import { pairButton } from "./panels.js";
import { percent, rate } from "./words.js";

const MOST_STARVED = 8;

export function showClasses(plan, nameOf) {
  const classes = plan?.classes ?? [];
  byId("classes-panel").hidden = !classes.length;
  const admits = plan?.admitted != null;
  const headings = ["Class", ">MLU", ">Lower bound", ...(admits ? [">Admitted", ">Starved pairs"] : [])];
  const rows = classes.map((one) => [
    one.name,
    percent(one.mlu),
    percent(one.lower_bound),
    ...(admits ? [rate(one.admitted ?? 0), (one.starved_pairs ?? 0).toLocaleString()] : []),
  ]);
  show(byId("classes"), table(headings, rows, ""), quiet("The highest first. Each MLU counts the classes above too."));
  showStarved(plan, nameOf);
}

function showStarved(plan, nameOf) {
  const starved = (plan?.starved ?? []).slice(0, MOST_STARVED);
  byId("starved-panel").hidden = !starved.length;
  const byClass = starved.some((pair) => pair.class);
  const headings = ["Pair", ...(byClass ? ["Class"] : []), ">Demand", ">Admitted"];
  const rows = starved.map((pair) => [
    pairButton(pair, nameOf),
    ...(byClass ? [pair.class] : []),
    rate(pair.demand),
    rate(pair.admitted),
  ]);
  const more = (plan?.starved_pairs ?? 0) - rows.length;
  show(byId("starved"), table(headings, rows, ""), more > 0 ? quiet(`And ${more.toLocaleString()} more.`) : "");
}
