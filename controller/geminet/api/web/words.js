// Figures and times, as the page writes them.

export function rate(bits) {
  const units = ["", "k", "M", "G", "T"];
  while (bits >= 999.5 && units.length > 1) [bits] = [bits / 1000, units.shift()];
  return `${Number(bits.toPrecision(3))} ${units[0]}bit/s`;
}

export const percent = (part, digits = 1) => (part == null ? "–" : `${(100 * part).toFixed(digits)}%`);

// With a decimal only where it needs one.
export const share = (part) => `${Number((100 * part).toFixed(1))}%`;

export const count = (number, thing) => `${number.toLocaleString()} ${thing}${number === 1 ? "" : "s"}`;

export const route = (nodes, nameOf) => nodes.map(nameOf).join(" → ");

export const mluChange = (before, after) => `from ${percent(before)} to ${percent(after)}`;

export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

// With its date, unless that is today.
export function moment(time) {
  const date = new Date(time).toLocaleDateString();
  return date === new Date().toLocaleDateString() ? clock(time) : `${date} ${clock(time)}`;
}

// No finer than minutes, so that a list is not rebuilt under the pointer every second.
export function age(time) {
  const minutes = Math.floor((Date.now() - Date.parse(time)) / 60000);
  if (minutes < 1) return "under a minute";
  if (minutes < 120) return count(minutes, "minute");
  return minutes < 48 * 60 ? count(Math.floor(minutes / 60), "hour") : count(Math.floor(minutes / (24 * 60)), "day");
}

// The lines of a prediction that follow its MLU.
export const cautions = (plan) => [
  plan.unroutable_demand > 0 && `${rate(plan.unroutable_demand)} would be unroutable.`,
  plan.mlu > 1 && "A link would be overloaded.",
];
