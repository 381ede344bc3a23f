// Asks for the status every second, and for the rest only when that says it has changed.

import { get } from "./api.js";
import { drawChart } from "./chart.js";
import { byId, clock } from "./dom.js";
import { NetworkMap } from "./map.js";
import { networkOf } from "./network.js";
import { showBusiest, showEvents, showFaults, showStatus, showSwitches } from "./panels.js";
import { Selection } from "./selection.js";
import { askForToken } from "./sign_in.js";

const POLL_MS = 1000;
const PLANS_CHARTED = 500;
const EVENTS_SHOWN = 8;

const map = new NetworkMap(select);
const selection = new Selection(() => {
  select(null);
  byId("map").focus();
});
let network = null;
let plans = [];
let shown = "";
let lastHeard = null;

function select(key) {
  selection.choose(key);
  map.select(key);
  selection.show(network);
  if (key) byId("selection").scrollIntoView({ block: "nearest" });
}

async function refresh() {
  const status = await get("status");
  lastHeard = Date.now();
  showStatus(status);
  const version = [status.instance_id, status.revision, status.plan?.plan_number, status.last_event_id].join();
  if (version !== shown) {
    await (status.plan ? loadPlan() : null);
    showEvents((await get("history", { limit: EVENTS_SHOWN, skip_traffic: true })).events);
    shown = version;
  }
  showFaults(status, network?.nameOf ?? String);
  drawChart(plans);
  showSwitches(Object.keys(status.switches).length ? (await get("switches")).switches : []);
}

async function loadPlan() {
  const [topology, { links }, listed] = await Promise.all([
    get("topology"),
    get("plan/links"),
    get("plans", { limit: PLANS_CHARTED }),
  ]);
  [network, plans] = [networkOf(topology, links), listed.plans];
  map.show(network);
  showBusiest(links, network.nameOf);
  selection.show(network);
}

function showContact(lost) {
  const since = lastHeard ? ` What is shown dates from ${clock(lastHeard)}.` : "";
  const message = lost ? `Lost contact with the daemon; trying again.${since}` : "";
  if (byId("lost").textContent !== message) byId("lost").textContent = message;
  byId("lost").hidden = !lost;
  document.body.classList.toggle("lost", lost);
}

byId("busiest").addEventListener("click", (event) => {
  if (!event.target.dataset.cable) return;
  select(event.target.dataset.cable);
  byId("selection-name").focus();
});

for (;;) {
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
  await new Promise((resume) => setTimeout(resume, POLL_MS));
}
