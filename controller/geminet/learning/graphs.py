"""Graphs to train on, all connected and undirected.

Some are generated, of the kinds that operators build. The others are those of the Internet
Topology Zoo (Knight et al. 2011), from the `topohub` package.
"""

from collections.abc import Callable
from importlib import resources
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from geminet.errors import InputError
from geminet.network.arrays import Floats, Ints

Edges = set[tuple[int, int]]
# The networks that models are evaluated on, in all their versions and parts. Rocketfuel's
# AS 6461 and AS 1239 are the Zoo's Abvt and Sprint.
EVALUATED = (
    "abilene", "abvt", "cogent", "geant", "gts", "internet2", "interoute",
    "kdl", "ntt", "sprint", "tata", "uscarrier",
)  # fmt: skip
_FEWEST_NODES = 8


class Graph(NamedTuple):
    """An undirected graph, with no capacities or traffic yet."""

    position: Floats  # [nodes, 2]
    edges: Ints  # [edges, 2]; no loops and no repeats


def graph_from_edges(position: Floats, edges: Edges) -> Graph:
    simple = {(min(a, b), max(a, b)) for a, b in edges if a != b}
    return Graph(position, np.array(sorted(simple)))


def random_graph(rng: Generator) -> Graph:
    build, fewest, most = _FAMILIES[rng.choice(len(_FAMILIES), p=_FAMILY_SHARES)]
    return build(round(np.exp(rng.uniform(np.log(fewest), np.log(most)))), rng)


def zoo_graphs() -> dict[str, Graph]:
    """The Zoo's graphs by name, without evaluated networks or trees, which leave no choice."""
    try:
        import topohub
    except ImportError:
        raise InputError(
            "needs topohub: install Geminet with its zoo extra", "--data zoo"
        ) from None
    files = (resources.files(topohub) / "data" / "topozoo").iterdir()
    graphs = {}
    for name in sorted(file.name.removesuffix(".json") for file in files):
        if name.lower().startswith(EVALUATED):
            continue
        document = topohub.get(f"topozoo/{name}")
        number = {node["id"]: place for place, node in enumerate(document["nodes"])}
        graph = graph_from_edges(
            np.array([node["pos"] for node in document["nodes"]], float),
            {(number[edge["source"]], number[edge["target"]]) for edge in document["edges"]},
        )
        if _FEWEST_NODES <= len(number) <= len(graph.edges):
            graphs[name] = graph
    return graphs


def _cities(nodes: int, rng: Generator) -> tuple[Floats, Floats]:
    """Clustered positions, and the distances between them."""
    centres = rng.random((rng.integers(2, 12), 2)) * [rng.uniform(1, 3), 1]
    position = rng.choice(centres, nodes) + rng.normal(0, rng.uniform(0.08, 0.5), (nodes, 2))
    return position, np.linalg.norm(position[:, None] - position, axis=2)


def _spanning_tree(distance: Floats) -> Edges:
    """The minimum spanning tree, by Prim's method."""
    nearest, cost = np.zeros(len(distance), int), distance[0].copy()
    outside = np.arange(len(distance)) > 0
    edges = set()
    while outside.any():
        node = int(np.where(outside, cost, np.inf).argmin())
        edges.add((int(nearest[node]), node))
        outside[node] = False
        nearest = np.where(distance[node] < cost, node, nearest)
        cost = np.minimum(cost, distance[node])
    return edges


def fibre_map(nodes: int, rng: Generator) -> Graph:
    """A nearly planar graph: a spanning tree, and some links with no third city in their way."""
    position, distance = _cities(nodes, rng)
    edges, squared = _spanning_tree(distance), distance**2
    kept = rng.uniform(0.25, 1)
    for a in range(nodes):
        for b in np.argsort(distance[a])[1:8]:
            unobstructed = (squared[a] + squared[b]).min() >= squared[a, b] * (1 - 1e-9)
            if a < b and unobstructed and rng.random() < kept:
                edges.add((a, int(b)))
    edges |= {(a, b) for a, b in rng.integers(nodes, size=(rng.integers(nodes // 10 + 2), 2))}
    return graph_from_edges(position, edges)


def _long_haul(nodes: int, rng: Generator) -> Graph:
    """A fibre map whose spans pass through small towns."""
    junctions = fibre_map(max(5, round(nodes * rng.uniform(0.2, 0.7))), rng)
    position, edges = list(junctions.position), set()
    shares = rng.dirichlet(np.ones(len(junctions.edges)))
    towns = rng.multinomial(max(0, nodes - len(position)), shares)
    for (a, b), count in zip(junctions.edges, towns, strict=True):
        stops = [a, *range(len(position), len(position) + count), b]
        position += [
            position[a] + (position[b] - position[a]) * x for x in np.sort(rng.random(count))
        ]
        edges |= set(pairwise(stops))
    return graph_from_edges(np.array(position), edges)


def _waxman(nodes: int, rng: Generator) -> Graph:
    position, distance = _cities(nodes, rng)
    affinity = np.triu(np.exp(-distance / (distance.mean() * rng.uniform(0.1, 1))), 1)
    chance = affinity * (nodes * rng.uniform(0.5, 2.5) / affinity.sum())
    extra = {(a, b) for a, b in np.argwhere(rng.random(chance.shape) < chance)}
    return graph_from_edges(position, _spanning_tree(distance) | extra)


def _hubs(nodes: int, rng: Generator) -> Graph:
    """A graph with hubs, grown by preferential attachment."""
    ends, edges, extra = [0, 1], {(0, 1)}, rng.uniform(0.4, 3)
    for node in range(2, nodes):
        for other in {ends[end] for end in rng.integers(len(ends), size=1 + rng.poisson(extra))}:
            edges.add((other, node))
            ends += [other, node]
    return graph_from_edges(_cities(nodes, rng)[0], edges)


def _points_of_presence(nodes: int, rng: Generator) -> Graph:
    """Sites of a few meshed core routers, with access routers homed to several of them."""
    sites = _waxman(max(4, nodes // int(rng.integers(4, 10))), rng)
    count, width = len(sites.position), int(rng.integers(2, 4))
    cores = np.arange(count * width).reshape(count, width)
    edges = {(a, b) for site in cores for a in site for b in site}
    for a, b in sites.edges:
        edges |= {(rng.choice(cores[a]), rng.choice(cores[b])) for _ in range(rng.integers(1, 4))}
    homes = rng.choice(count, max(0, nodes - cores.size), p=rng.dirichlet(np.ones(count)))
    for node, home in enumerate(homes, cores.size):
        edges |= {(core, node) for core in rng.choice(cores[home], rng.integers(2, 5))}
    position = sites.position[np.r_[np.repeat(np.arange(count), width), homes]]
    return graph_from_edges(position + rng.normal(0, 0.01, position.shape), edges)


def _mesh(nodes: int, rng: Generator) -> Graph:
    position, distance = _cities(nodes, rng)
    present = rng.random(distance.shape) < rng.choice([0.3, 0.6, 1, 1])
    edges = {(a, b) for a, b in np.argwhere(present)}
    return graph_from_edges(position, _spanning_tree(distance) | edges)


def _with_gaps(position: Floats, edges: Edges, rng: Generator) -> Graph:
    """A regular graph without a few of its links, though still connected."""
    cost = np.full((len(position),) * 2, np.inf)
    for a, b in edges:
        cost[a, b] = cost[b, a] = rng.random()
    kept = rng.uniform(0.8, 0.98)
    some = {(a, b) for a, b in edges if cost[a, b] < kept}
    return graph_from_edges(position, _spanning_tree(cost) | some)


def _fabric(nodes: int, rng: Generator) -> Graph:
    """Pods of leaves and spines. If there are several, each plane of spines has its own cores."""
    pods = int(rng.integers(1, max(2, nodes // 10)))
    spines = int(rng.integers(2, max(3, min(9, nodes // pods // 3))))
    cores = np.arange(spines * (rng.integers(1, 4) if pods > 1 else 0)).reshape(spines, -1)
    size, edges = max(spines + 2, (nodes - cores.size) // pods), set()
    for first in range(cores.size, cores.size + pods * size, size):
        for plane in range(spines):
            others = *range(first + spines, first + size), *cores[plane]
            edges |= {(first + plane, other) for other in others}
    return _with_gaps(_cities(cores.size + pods * size, rng)[0], edges, rng)


def _lattice(nodes: int, rng: Generator) -> Graph:
    """A grid, whose rows and columns may close into rings."""
    rows = max(3, round(np.sqrt(nodes * rng.uniform(0.3, 1))))
    grid, edges = np.arange(rows * max(3, nodes // rows)).reshape(rows, -1), set()
    for side in grid, grid.T:
        end = None if rng.random() < 0.5 else -1
        edges |= set(zip(side[:end].flat, np.roll(side, -1, 0)[:end].flat, strict=True))
    return _with_gaps(np.argwhere(grid >= 0).astype(float), edges, rng)


# Each family, with its fewest and most nodes.
_FAMILIES: tuple[tuple[Callable[[int, Generator], Graph], int, int], ...] = (
    (fibre_map, 8, 200),
    (_long_haul, 30, 700),
    (_waxman, 10, 110),
    (_hubs, 15, 300),
    (_points_of_presence, 25, 200),
    (_mesh, 4, 16),
    (_fabric, 12, 90),
    (_lattice, 12, 200),
)
_FAMILY_SHARES = (0.18, 0.25, 0.12, 0.13, 0.15, 0.06, 0.06, 0.05)
