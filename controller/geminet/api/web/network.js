// The topology and its loads, as cables: the two directions between a pair of nodes.

export const LEVELS = [
  { name: "idle", below: 0.25, legend: "under 25%" },
  { name: "light", below: 0.6, legend: "to 60%" },
  { name: "busy", below: 0.85, legend: "to 85%" },
  { name: "hot", below: 1, legend: "to 100%" },
  { name: "over", below: Infinity, legend: "overloaded" },
];

export const keyOf = (a, b) => JSON.stringify([a, b].sort());

export function networkOf(topology, loads) {
  const numbers = new Map(topology.nodes.map((node, n) => [node.id, n]));
  const names = namesOf(topology.nodes, numbers);
  const nameOf = (id) => names[numbers.get(id)] ?? id;
  const cables = new Map();
  for (const edge of topology.edges) {
    const key = keyOf(edge.source, edge.target);
    if (!cables.has(key)) {
      const [a, b] = [numbers.get(edge.source), numbers.get(edge.target)];
      const name = `${nameOf(edge.source)} – ${nameOf(edge.target)}`;
      cables.set(key, { key, a, b, name, ways: new Map() });
    }
    const { ways } = cables.get(key);
    const way = ways.get(edge.source) ?? { source: edge.source, target: edge.target, members: [] };
    ways.set(edge.source, way);
    way.members.push(edge);
  }
  for (const load of loads) {
    Object.assign(cables.get(keyOf(load.source, load.target))?.ways.get(load.source) ?? {}, load);
  }
  for (const cable of cables.values()) {
    const ways = [...cable.ways.values()];
    for (const way of ways) way.state = stateOf(way);
    cable.utilisation = Math.max(...ways.map((way) => way.utilisation ?? 0));
    cable.down = ways.some((way) => way.state === "down");
  }
  const byLoad = [...cables.values()].sort((a, b) => b.down - a.down || b.utilisation - a.utilisation);
  return { nodes: topology.nodes, numbers, names, cables, byLoad, nameOf };
}

export const NO_NETWORK = networkOf({ nodes: [], edges: [] }, []);

// A label that could mean another node gets its id too, so that each name finds one node.
function namesOf(nodes, numbers) {
  const uses = new Map();
  for (const { label } of nodes) uses.set(label, (uses.get(label) ?? 0) + 1);
  return nodes.map(({ id, label }) => {
    if (!label || label === id) return id;
    return uses.get(label) > 1 || numbers.has(label) ? `${label} (${id})` : label;
  });
}

export const isLive = (member) => member.up && member.capacity > 0;

function stateOf(way) {
  const live = way.members.filter(isLive);
  if (!live.length) return "down";
  if (live.every((member) => member.drained)) return "drained";
  return LEVELS.find((level) => (way.utilisation ?? 0) < level.below).name;
}
