// Placing the map's labels. They are offered in order of importance, and one with no free place is left out.

import { svg } from "./dom.js";

const HALF_HEIGHT = 8;
const PADDING = 2;
const GAP = 7;
const LONGEST = 30;

const ruler = document.createElement("canvas").getContext("2d");
const widths = new Map();

// Every kind of label is bold, and a plain name is not. The font is that of the style sheet.
function widthOf(text, kind) {
  const key = `${kind} ${text}`;
  if (!widths.has(key)) {
    ruler.font = `${kind ? 700 : 400} 12px system-ui, sans-serif`;
    widths.set(key, ruler.measureText(text).width);
  }
  return widths.get(key);
}

export class Labels {
  elements = [];
  #boxes = []; // Each is [x, y, half its width, half its height].

  constructor(viewport) {
    this.viewport = viewport;
  }

  keepClear([x, y], radius) {
    this.#boxes.push([x, y, radius, radius]);
  }

  // On a link, over a plate that hides the line. Moved aside, it would seem to be another link's.
  putOn(pixel, text, kind) {
    const box = this.#put(pixel, text, kind, () => [[0, 0]]);
    if (!box) return;
    const [x, y, reach, rise] = box;
    const plate = { class: `plate ${kind}`, x: x - reach, y: y - rise, width: 2 * reach, height: 2 * rise, rx: 4 };
    this.elements.splice(-1, 0, svg("rect", plate));
  }

  // By a node: above, below, right or left.
  putBeside(pixel, name, kind = "") {
    const text = name.length > LONGEST ? `${name.slice(0, LONGEST - 1)}…` : name;
    const rise = GAP + HALF_HEIGHT;
    this.#put(pixel, text, kind, (reach) => [[0, -rise], [0, rise], [reach + GAP, 0], [-reach - GAP, 0]]);
  }

  #put(pixel, text, kind, offsets) {
    if (!this.viewport.holds(pixel)) return null;
    const reach = widthOf(text, kind) / 2 + PADDING;
    const place = offsets(reach)
      .map(([dx, dy]) => [pixel[0] + dx, pixel[1] + dy])
      .find(([x, y]) => this.#isFree(x, y, reach));
    if (!place) return null;
    this.#boxes.push([...place, reach, HALF_HEIGHT]);
    this.elements.push(svg("text", { class: kind, x: place[0], y: place[1] + 4 }, text));
    return this.#boxes.at(-1);
  }

  #isFree(x, y, reach) {
    const inside = [-1, 1].every((side) => this.viewport.holds([x + side * reach, y + side * HALF_HEIGHT]));
    const touches = (box) => Math.abs(box[0] - x) < box[2] + reach && Math.abs(box[1] - y) < box[3] + HALF_HEIGHT;
    return inside && !this.#boxes.some(touches);
  }
}
