// The side's tabs, of which one is open.

import { byId } from "./dom.js";

const NAMES = ["overview", "link", "pair", "plans"];

export class Tabs {
  current = null;

  constructor(onOpen) {
    this.onOpen = onOpen;
    for (const name of NAMES) byId(`tab-${name}`).onclick = () => this.open(name);
  }

  open(wanted) {
    this.current = wanted;
    for (const name of NAMES) {
      byId(`tab-${name}`).setAttribute("aria-pressed", name === wanted);
      byId(`${name}-tab`).hidden = name !== wanted;
    }
    this.onOpen();
  }
}
