// Wires the panels together. It asks for the status every second, and for the rest only when that
// says it has changed.

import { get } from "./api.js";
import { drawChart } from "./chart.js";
import { showClasses } from "./classes.js";
import { Comparison } from "./comparison.js";
import { byId, onAction } from "./dom.js";
import { showDrains } from "./drains.js";
import { showFaults } from "./faults.js";
import { showHeld } from "./held.js";
import { NetworkMap } from "./map.js";
import { showModes } from "./mode.js";
import { networkOf, NO_NETWORK } from "./network.js";
import { actions } from "./outcome.js";
import { Pair } from "./pair.js";
import { showBusiest, showEvents, showStatus, showSwitches, showWarnings } from "./panels.js";
import { showPlans } from "./plans.js";
import { followStatus } from "./question.js";
import { Search } from "./search.js";
import { Selection } from "./selection.js";
import { askForToken } from "./sign_in.js";
import { Tabs } from "./tabs.js";
import { clock } from "./words.js";

const POLL_MS = 1000;
const PLANS_CHARTED = 500;
const EVENTS_SHOWN = 8;

let network = NO_NETWORK;
let plans = [];
let instance = null;
let shown = "";
let lastHeard = null;

const tabs = new Tabs(showHighlight);
const comparison = new Comparison(showHighlight);
const map = new NetworkMap(selectLink, (id) => {
  tabs.open("pair");
  pair.pick(id);
});
const pair = new Pair((isNew) => {
  showHighlight();
  if (isNew && tabs.current === "pair") map.frameHighlight();
});
const selection = new Selection(() => {
  selectLink(null);
  byId("map").focus();
});
const search = new Search((id) => {
  if (id === null) return showHighlight();
  selectLink(null);
  tabs.open("link");
  map.centreOnNode(id);
});

// The map marks what the open tab is about.
function showHighlight() {
  const found = { nodes: [search.id], links: [] };
  map.highlight({ pair: pair.highlight, plans: comparison.highlight }[tabs.current] ?? found);
  map.select(tabs.current === "link" ? selection.key : null);
}

function selectLink(key) {
  selection.choose(key);
  selection.show(network);
  if (key) tabs.open("link");
  else if (tabs.current === "link") tabs.open("overview");
}

async function refresh() {
  const status = await get("status");
  lastHeard = Date.now();
  if (status.instance_id !== instance) {
    // Plans are numbered afresh, so what is said of old numbers would mislead.
    comparison.clear();
    instance = status.instance_id;
  }
  followStatus(status);
  showStatus(status);
  showModes(status.mode);
  pair.offer(status.plan?.classes?.map((one) => one.name) ?? []);
  showHeld(status.held_updates);
  const version = [instance, status.revision, status.plan?.plan_number, status.last_event_id].join();
  try {
    if (version !== shown) await Promise.all([loadPlan(status.plan), loadEvents()]);
    shown = version;
  } finally {
    // After the topology, which names them, but even if that could not be read.
    showFaults(status.link_faults, network);
    showWarnings(status.link_warnings, network.nameOf);
    showClasses(status.plan, network.nameOf);
  }
  drawChart(plans);
  showSwitches(Object.keys(status.switches).length ? (await get("switches")).switches : []);
}

async function loadEvents() {
  showEvents((await get("history", { limit: EVENTS_SHOWN, skip_traffic: true })).events);
}

async function loadPlan(exists) {
  const [topology, { links }, listed, { drains }] = exists
    ? await Promise.all([get("topology"), get("plan/links"), get("plans", { limit: PLANS_CHARTED }), get("drains")])
    : [{ nodes: [], edges: [] }, { links: [] }, { plans: [] }, { drains: [] }];
  [network, plans] = [networkOf(topology, links), listed.plans];
  comparison.network = network;
  for (const part of [map, selection, pair, search]) part.show(network);
  showBusiest(links, network.nameOf);
  showPlans(listed);
  showDrains(drains);
}

function showContact(lost) {
  const since = lastHeard ? ` What is shown dates from ${clock(lastHeard)}.` : "";
  const message = lost ? `Lost contact with the daemon; trying again.${since}` : "";
  if (byId("lost").textContent !== message) byId("lost").textContent = message;
  byId("lost").hidden = !lost;
  document.body.classList.toggle("lost", lost);
}

onAction("link", (key) => {
  selectLink(key);
  map.centreOnCable(key);
  byId("selection-name").focus();
});
onAction("pair", ([source, target, trafficClass]) => {
  tabs.open("pair");
  pair.choose([source, target], trafficClass);
  byId("tab-pair").focus();
});
tabs.open("overview");
pair.choose([]);

let wake = null;
actions.addEventListener("done", () => wake());
// A browser slows the timers of a hidden tab to as little as once a minute.
document.addEventListener("visibilitychange", () => wake());

for (;;) {
  // Made first, so that an action that ends during a refresh brings on another.
  const woken = new Promise((resume) => (wake = resume));
  try {
    await refresh();
    showContact(false);
  } catch (error) {
    if (error.problem?.reason === "unauthenticated") {
      await askForToken();
      continue;
    }
    console.warn(error);
    showContact(true);
  }
  await Promise.race([woken, new Promise((resume) => setTimeout(resume, POLL_MS))]);
}
