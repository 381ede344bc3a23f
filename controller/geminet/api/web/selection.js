// The selected cable: its traffic, a trial of its failure, its drain, and reporting it down or up.

import { explain, get, send } from "./api.js";
import { byId, html, show, table } from "./dom.js";
import { isLive } from "./network.js";
import { carryOut, outcomeOf } from "./outcome.js";
import { pairButton } from "./panels.js";
import { ask, askAbout } from "./question.js";
import { cautions, count, mluChange, percent, rate } from "./words.js";

const PAIRS_SHOWN = 5;

const changeLinks = (change, force) => send("PATCH", "links?wait=true", { links: [change], force });

export class Selection {
  key = null;
  #cable = null;
  #turn = 0; // A reply that comes after a newer question is dropped.

  constructor(onClose) {
    byId("deselect").onclick = onClose;
    byId("member").onchange = () => this.#showControls();
    byId("try-failure").onclick = () => this.#tryFailure();
    byId("drain").onclick = () => this.#drain();
    byId("report-down").onclick = () => this.#report(false);
    byId("report-up").onclick = () => this.#report(true);
  }

  choose(key) {
    this.key = key;
    for (const id of ["trial", "member", "directions"]) byId(id).replaceChildren();
  }

  async show(network) {
    const cable = (this.#cable = network.cables.get(this.key));
    const turn = ++this.#turn;
    byId("selection").hidden = !cable;
    byId("no-selection").hidden = Boolean(cable);
    if (!cable) return;
    byId("selection-name").textContent = `${cable.name}: ${cable.down ? "down" : percent(cable.utilisation)}`;
    const [{ source, members }] = cable.ways.values();
    const option = ({ source_port: port }, n) =>
      html("option", { value: n }, port == null ? `member ${n}` : `port ${port} of ${network.nameOf(source)}`);
    show(byId("member"), html("option", { value: "" }, `All ${members.length} members`), ...members.map(option));
    byId("member").hidden = members.length < 2;
    this.#showControls();
    const parts = await Promise.all([...cable.ways.values()].map((way) => direction(way, network.nameOf)));
    if (turn === this.#turn) show(byId("directions"), ...parts.flat());
  }

  // What the buttons act on: the whole cable, or the chosen member of its bundle.
  #subject() {
    const ways = [...this.#cable.ways.values()];
    const ends = { source: ways[0].source, target: ways[0].target };
    const { value, selectedOptions } = byId("member");
    if (!value) return { ends, name: this.#cable.name, edges: ways.flatMap((way) => way.members) };
    const name = `${this.#cable.name} (${selectedOptions[0].text})`;
    return { ends: { ...ends, member: Number(value) }, name, edges: [ways[0].members[value]] };
  }

  #showControls() {
    const { edges } = this.#subject();
    byId("drain").textContent = edges.some((edge) => edge.drained) ? "Undrain" : "Drain";
    byId("report-down").hidden = byId("try-failure").hidden = !edges.some(isLive);
    byId("report-up").hidden = edges.every(isLive);
  }

  async #tryFailure() {
    const key = this.key;
    byId("trial").textContent = "Solving…";
    const words = await send("POST", "what-if", { links: [{ ...this.#subject().ends, up: false }] }).then(
      ({ plan, mlu_after_local_repair: repaired }) => [
        `If it failed, the MLU would be ${percent(repaired)} after local repair,`,
        `and ${percent(plan.mlu)} after solving.`,
        ...cautions(plan),
      ],
      (error) => [explain(error)],
    );
    if (key === this.key) byId("trial").textContent = words.filter(Boolean).join(" ");
  }

  #drain() {
    const { ends, name, edges } = this.#subject();
    const drained = !edges.some((edge) => edge.drained);
    async function write(force) {
      const reply = await changeLinks({ ...ends, drained }, force);
      const undrained = reply.notes?.length ? `The undrain of ${name} is recorded.` : `Undrained ${name}.`;
      return outcomeOf(drained ? `Drained ${name}.` : undrained, reply);
    }
    carryOut(() =>
      write(false).catch((error) => {
        if (error.problem?.reason !== "unsafe_drain") throw error;
        const lines = [explain(error)];
        askAbout(`Drain ${name} anyway?`, { lines, label: "Drain anyway", risky: true, write: () => write(true) });
        throw error;
      }),
    );
  }

  #report(up) {
    const { ends, name } = this.#subject();
    const [state, change] = [up ? "up" : "down", { ...ends, up }];
    const write = async () => outcomeOf(`Reported ${name} ${state}.`, await changeLinks(change));
    async function predict() {
      const { plan, mlu_before: before, notes } = await send("POST", "what-if", { links: [change] });
      const lines = [
        `The MLU would go ${mluChange(before, plan.mlu)}.`,
        ...cautions(plan),
        ...notes.map((note) => `Note: ${note}.`),
        !up && "It stays out of use until it is reported up. For planned work, drain it instead.",
      ];
      return { lines, label: `Report it ${state}`, risky: !up, revision: plan.revision, write };
    }
    ask(`Report ${name} ${state}?`, predict, { label: "Report it without a prediction", risky: true, write });
  }
}

async function direction({ source, target, state }, nameOf) {
  const name = `${nameOf(source)} → ${nameOf(target)}`;
  if (state === "down") return [html("h3", {}, `${name}: down`)];
  const traffic = await get("plan/link-traffic", { source, target, limit: PAIRS_SHOWN }).catch(() => null);
  if (!traffic) return [html("h3", {}, `${name}: not known yet`)];
  const rows = traffic.pairs.map((pair) => [pairButton(pair, nameOf), rate(pair.load)]);
  const load = `${rate(traffic.load)} of ${rate(traffic.capacity)}${state === "drained" ? ", drained" : ""}`;
  const heading = `Largest of ${count(traffic.pair_count, "pair")}`;
  return [html("h3", {}, `${name}: ${load}`), table([heading, ">Load"], rows, "It carries nothing.")];
}
