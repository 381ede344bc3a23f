// What part of the map is in view, and the pointer's gestures that change it.

const MARGIN = [50, 35];
const [LEAST_ZOOM, MOST_ZOOM] = [0.5, 200];
const DRAG_PIXELS = 4;
const WHEEL_PIXELS_TO_DOUBLE = 380;

export class Viewport {
  width = 0;
  height = 0;
  #bounds = boundsOf([]);
  #zoom = 1; // 1 fits the whole network.
  #middle = [0, 0]; // In the layout's units, so that it stays put when the window changes.

  // `onClick` gets the element and the pixel of a press that did not become a drag.
  constructor(area, onChange, onClick) {
    this.onChange = onChange;
    this.#listen(area, onClick);
    new ResizeObserver(([{ contentRect }]) => {
      [this.width, this.height] = [contentRect.width, contentRect.height];
      onChange();
    }).observe(area);
  }

  get scale() {
    return this.#zoom * this.#scaleToFit(this.#bounds);
  }

  pixelsOf(points) {
    const [scale, [midX, midY]] = [this.scale, this.#middle];
    return points.map(([x, y]) => [this.width / 2 + (x - midX) * scale, this.height / 2 + (y - midY) * scale]);
  }

  holds([x, y]) {
    return x >= 0 && y >= 0 && x <= this.width && y <= this.height;
  }

  // A change that leaves the network's extent alone leaves the view alone too.
  cover(points) {
    const bounds = boundsOf(points);
    if (JSON.stringify(bounds) === JSON.stringify(this.#bounds)) return;
    this.#bounds = bounds;
    this.fit();
  }

  fit() {
    this.#look(this.#bounds.middle, 1);
  }

  frame(points, mostZoom) {
    const bounds = boundsOf(points);
    this.#look(bounds.middle, Math.min(mostZoom, (0.9 * this.#scaleToFit(bounds)) / this.#scaleToFit(this.#bounds)));
  }

  // With `room`, zooms in until that distance in the layout is at least `pixels` long.
  centreOn(point, room = Infinity, pixels = 0) {
    this.#look(point, this.#zoom * Math.max(1, pixels / (room * this.scale)));
  }

  pan(dx, dy) {
    this.#look([this.#middle[0] - dx / this.scale, this.#middle[1] - dy / this.scale], this.#zoom);
  }

  // The pixel (x, y), measured from the middle, stays where it is.
  zoomBy(factor, x = 0, y = 0) {
    this.pan(-x, -y);
    this.#look(this.#middle, this.#zoom * factor);
    this.pan(x, y);
  }

  #look(middle, zoom) {
    [this.#middle, this.#zoom] = [middle, Math.min(MOST_ZOOM, Math.max(LEAST_ZOOM, zoom))];
    this.onChange();
  }

  #scaleToFit({ size }) {
    const room = [this.width, this.height].map((pixels, axis) => Math.max(1, pixels - 2 * MARGIN[axis]));
    return Math.min(...room.map((pixels, axis) => pixels / (size[axis] || 1e-3)));
  }

  #listen(area, onClick) {
    let press = null;
    const pixelOf = (event) => {
      const box = area.getBoundingClientRect();
      return [event.clientX - box.x, event.clientY - box.y];
    };
    area.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      press = { target: event.target, moved: 0 };
      area.setPointerCapture(event.pointerId);
    });
    area.addEventListener("pointermove", (event) => {
      if (!press) return;
      press.moved += Math.hypot(event.movementX, event.movementY);
      if (press.moved > DRAG_PIXELS) this.pan(event.movementX, event.movementY);
    });
    area.addEventListener("pointerup", (event) => {
      if (press && press.moved <= DRAG_PIXELS) onClick(press.target, pixelOf(event));
      press = null;
    });
    area.addEventListener("pointercancel", () => (press = null));
    area.addEventListener("wheel", (event) => {
      const [x, y] = pixelOf(event);
      this.zoomBy(2 ** (-event.deltaY / WHEEL_PIXELS_TO_DOUBLE), x - this.width / 2, y - this.height / 2);
      event.preventDefault();
    });
  }
}

function boundsOf(points) {
  if (!points.length) return { middle: [0, 0], size: [1, 1] };
  const spans = [0, 1].map((axis) => {
    const values = points.map((point) => point[axis]);
    return [Math.min(...values), Math.max(...values)];
  });
  return { middle: spans.map(([low, high]) => (low + high) / 2), size: spans.map(([low, high]) => high - low) };
}
