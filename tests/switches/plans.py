"""Small networks, and plans whose ratios a test chooses."""

from copy import copy
from dataclasses import replace
from itertools import islice, pairwise, permutations

import networkx as nx
import numpy as np

from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.paths.routes import Routes
from geminet.planning.plan import ClassPlan, Plan
from geminet.switches.lab.addressing import with_lab_addresses

# Three ways from a to e, and a rung between two of them.
LADDER = "ab ac ad be ce de bc"


def network(cables=LADDER, **options):
    """From words such as "ab" or "ab3": two nodes, and a capacity."""
    words = cables.split()
    nodes = sorted({name for word in words for name in word[:2]})
    links = [
        Link(source, target, float(word[2:] or 1))
        for word in words
        for source, target in (word[:2], word[1::-1])
    ]
    return with_lab_addresses(Topology(tuple(map(Node, nodes)), tuple(links)), **options)


def changed(topology, **nodes):
    """With some nodes replaced."""
    return Topology(tuple(nodes.get(node.id, node) for node in topology.nodes), topology.links)


def without(topology, *cables):
    """With the cables, such as "ab", down."""
    down = [set(cable) for cable in cables]
    return with_links(topology, lambda link: {"up": {link.source, link.target} not in down})


def with_links(topology, edit):
    """`edit` gives the fields to change in a link."""
    return Topology(topology.nodes, tuple(replace(each, **edit(each)) for each in topology.links))


def with_classes(default, own):
    """A plan whose classes, the highest first, have the plans that `own` gives them."""
    own = own | {TrafficClass(DEFAULT_CLASS): default}
    plan = copy(default)
    vars(plan)["classes"] = tuple(ClassPlan(*each, 0, 0) for each in own.items())
    return plan


def node(topology, name):
    return topology.nodes[topology.node_numbers[name]]


def link(topology, ends):
    return next(each for each in topology.links if each.source + each.target == ends)


class ChosenPlan:
    """Stands in for a `Plan`. Each pair has its three shortest paths, and uses the first of them.

    `rng` gives every pair random ratios; keywords such as `abe=0.7, ace=0.3` set a pair's paths.
    """

    visited_nodes, by_class, classes, steering, mlu = Plan.visited_nodes, Plan.by_class, (), None, 0

    def __init__(self, topology, rng=None, **ratios):
        self.topology, self.demands = topology, Demands.zero(topology)
        self.paths = object()  # shared with no other plan
        graph = nx.DiGraph((each.source, each.target) for each in topology.links if each.live)
        self._chosen = {}
        for pair in permutations(graph, 2):
            if nx.has_path(graph, *pair):
                paths = list(map("".join, islice(nx.shortest_simple_paths(graph, *pair), 3)))
                count = len(paths)
                split = np.eye(count)[0] if rng is None else rng.dirichlet([0.3] * count)
                self._chosen[pair] = dict(zip(paths, split, strict=True))
        for path in ratios:
            self._chosen[path[0], path[-1]] = {}
        for path, ratio in ratios.items():
            self._chosen[path[0], path[-1]][path] = ratio

    def pair_ratios(self):
        """Only ever compared with its own."""
        return np.zeros((len(self.topology.nodes),) * 2 + (1,))

    def mean_sums(self, link_values):
        count = len(self.topology.nodes)
        targets, sources = np.divmod(np.arange(count**2), count)
        routes = self.routes(sources, targets)
        sums = np.bincount(routes.pair, routes.sums(link_values) * routes.ratio, count**2)
        return sums.reshape(count, count)

    def routes(self, sources, targets):
        names, numbers = self.topology.node_ids, self.topology.node_numbers
        bundle = {ends: place for place, ends in enumerate(self.topology.members)}
        pairs, ratios, offsets, links = [], [], [0], []
        for place, (source, target) in enumerate(zip(sources, targets, strict=True)):
            for path, ratio in self._chosen.get((names[source], names[target]), {}).items():
                links += [bundle[numbers[near], numbers[far]] for near, far in pairwise(path)]
                pairs.append(place)
                ratios.append(ratio)
                offsets.append(len(links))
        return Routes(
            np.array(pairs, int), np.array(ratios, float), np.array(offsets), np.array(links, "u2")
        )
