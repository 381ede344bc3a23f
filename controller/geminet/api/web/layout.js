// Where nodes go: by their coordinates, or else so that distances follow hop counts.

const LEAST_LOCATED_SHARE = 0.5;
const EPOCHS = 30;
const MOST_PAIRS_PER_EPOCH = 120000;

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

// Returns [x, y] for each node. `cables` hold the numbers of their ends.
export function layOut(nodes, cables) {
  const neighbours = nodes.map(() => []);
  for (const { a, b } of cables) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const located = nodes.filter((node) => node.latitude != null && node.longitude != null);
  const geographic = located.length > 1 && located.length >= LEAST_LOCATED_SHARE * nodes.length;
  return geographic ? onTheGlobe(nodes, located, neighbours) : byHops(neighbours, cables);
}

function onTheGlobe(nodes, located, neighbours) {
  const squeeze = Math.cos((mean(located.map((node) => node.latitude)) * Math.PI) / 180);
  const project = (node) => [node.longitude * Math.max(squeeze, 0.3), -node.latitude];
  const known = new Set(located);
  const centre = [0, 1].map((axis) => mean(located.map((node) => project(node)[axis])));
  const points = nodes.map((node) => (known.has(node) ? project(node) : [...centre]));
  // The others settle among their neighbours.
  for (let round = 0; round < 20; round++) {
    nodes.forEach((node, n) => {
      if (known.has(node) || !neighbours[n].length) return;
      points[n] = [0, 1].map((axis) => mean(neighbours[n].map((other) => points[other][axis])));
    });
  }
  return spreadApart(points);
}

// Routers of one city share a point, where their links could be neither seen nor picked.
function spreadApart(points) {
  const xs = points.map(([x]) => x);
  const step = (Math.max(...xs) - Math.min(...xs) || 1) / 70;
  const seen = new Map();
  return points.map(([x, y]) => {
    const key = `${x.toFixed(3)} ${y.toFixed(3)}`;
    const count = seen.get(key) ?? 0;
    seen.set(key, count + 1);
    const radius = step * Math.sqrt(count);
    return [x + radius * Math.cos(2.4 * count), y + radius * Math.sin(2.4 * count)];
  });
}

// Stress layout by stochastic gradient descent, seeded so that a network always looks the same.
function byHops(neighbours, cables) {
  const count = neighbours.length;
  const hops = neighbours.map((_, start) => hopsFrom(start, neighbours));
  const farthest = Math.max(1, ...hops.map((row) => row.reduce((a, b) => Math.max(a, b))));
  let seed = 1;
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const points = neighbours.map(() => [random(), random()]);

  function relax(a, b, pace) {
    if (a === b) return;
    const wanted = hops[a][b] || farthest / 2 + 1;
    const [dx, dy] = [points[a][0] - points[b][0], points[a][1] - points[b][1]];
    const length = Math.hypot(dx, dy) || 1e-6;
    const move = (Math.min(1, pace / wanted ** 2) * (length - wanted)) / (2 * length);
    points[a][0] -= move * dx;
    points[a][1] -= move * dy;
    points[b][0] += move * dx;
    points[b][1] += move * dy;
  }

  for (let epoch = 0; epoch < EPOCHS; epoch++) {
    const pace = farthest ** 2 * (0.05 / farthest ** 2) ** (epoch / (EPOCHS - 1));
    for (let n = Math.min(count * count, MOST_PAIRS_PER_EPOCH); n > 0; n--) {
      relax(Math.floor(random() * count), Math.floor(random() * count), pace);
    }
    for (const { a, b } of cables) relax(a, b, pace);
  }
  return laidFlat(points);
}

// Turns the longest axis across, since windows are wider than they are tall.
function laidFlat(points) {
  const [midX, midY] = [0, 1].map((axis) => mean(points.map((point) => point[axis])));
  const moment = (of) => mean(points.map(([x, y]) => of(x - midX, y - midY)));
  const angle = Math.atan2(moment((x, y) => 2 * x * y), moment((x, y) => x * x - y * y)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}

// 0 for the start, and for nodes out of reach.
function hopsFrom(start, neighbours) {
  const hops = new Uint16Array(neighbours.length);
  const queue = [start];
  for (const node of queue) {
    for (const other of neighbours[node]) {
      if (other === start || hops[other]) continue;
      hops[other] = hops[node] + 1;
      queue.push(other);
    }
  }
  return hops;
}
