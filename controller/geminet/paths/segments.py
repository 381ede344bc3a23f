"""Paths as the label stacks of Segment Routing.

A node label sends traffic over every equal-cost path to its node. So it is used only where there is
just one, and a stack then names exactly one path: what routers forward is what was planned.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from geminet.compiled import lean_kernel
from geminet.errors import first_few, quoted
from geminet.network.arrays import Flags, Ints
from geminet.network.topology import Topology
from geminet.paths.cheapest import NO_LINK, Labels
from geminet.paths.ecmp import NextHops, equal_cost_hops
from geminet.paths.routes import Routes

DEEPEST_STACK = 16
# Operators keep traffic off a link by OSPF's largest metric, or by IS-IS's.
_OSPF_COSTED_OUT, _ISIS_COSTED_OUT = 2**16 - 1, 2**24 - 2
_NO_STACK = 2**20  # in place of a count of labels
_INSIDE, _NODE_ENDS, _ADJACENCY = range(3)  # what a path's link is to its segment


@dataclass(frozen=True, eq=False)
class Segments:
    """A network's labels, and what each means under its IGP as that is now."""

    hops: NextHops  # The IGP knows nothing of drains.
    labels: Labels
    node_label: Ints  # [nodes]; 0 for none, like the next two
    adjacency_label: Ints  # [bundles]
    block: Ints  # [nodes]; the first label of each one's global block
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, topology: Topology, default_depth: int) -> "Segments":
        """`default_depth` is for the nodes that do not say how many labels they can push."""
        nodes, bundles = topology.nodes, topology.bundles
        if bundles.drained.any():
            bundles = replace(bundles, drained=np.zeros(len(bundles), bool))
        hops, node_label = equal_cost_hops(bundles), np.array([one.sid or 0 for one in nodes])
        is_open = bundles.live & (bundles.metric != _OSPF_COSTED_OUT)
        is_open &= bundles.metric < _ISIS_COSTED_OUT
        sole_hop = np.full(hops.fan_out.shape, NO_LINK, np.uint16)
        _find_sole_hops(hops, node_label > 0, is_open, sole_hop)
        adjacency_label = _adjacency_labels(topology)
        is_unambiguous = _unambiguous(adjacency_label, topology)
        adjacency_label *= is_open & is_unambiguous
        # A policy is addressed by router ids. Without any, the lists are only being looked at.
        is_named = np.array([one.router_id is not None for one in nodes])
        is_named |= not is_named.any()
        depth = [default_depth if one.max_segments is None else one.max_segments for one in nodes]
        is_end = is_named & (node_label > 0)
        labels = Labels(
            sole_hop, adjacency_label > 0, np.minimum(depth, DEEPEST_STACK) * is_end, is_end
        )
        block = np.array([one.srgb or 0 for one in nodes])
        warnings = _warnings(topology, hops, is_unambiguous)
        return cls(hops, labels, node_label, adjacency_label, block, warnings)

    def fits(self, routes: Routes) -> Flags:
        """Whether each path's head-end can push a stack for it. A pair is named by its number."""
        targets, sources = np.divmod(routes.pair, len(self.node_label))
        counts, _ = self._shortest_stacks(routes)
        return np.asarray((counts <= self.labels.depth[sources]) & self.labels.is_endpoint[targets])

    def stacks(self, routes: Routes) -> list[tuple[int, ...]]:
        """The fewest labels for each path. All must fit."""
        counts, roles = self._shortest_stacks(routes)
        assert counts.max(initial=0) < _NO_STACK
        last = np.flatnonzero(roles != _INSIDE)
        first_links, last_links = routes.links[np.r_[0, last + 1][:-1]], routes.links[last]
        ends = self.hops.link_source[first_links], self.hops.link_target[last_links]
        is_adjacency = roles[last] == _ADJACENCY
        labels = np.where(is_adjacency, self.adjacency_label[last_links], self.label_of(*ends))
        flat, stops = labels.tolist(), counts.cumsum().tolist()
        return [tuple(flat[start:stop]) for start, stop in zip([0, *stops], stops, strict=False)]

    def label_of(self, readers: Ints, nodes: Ints) -> Ints:
        """The labels that mean `nodes` to the routers `readers`."""
        own, theirs = self.block[readers], self.block[nodes]
        return np.asarray(self.node_label[nodes] + (own - theirs) * (np.minimum(own, theirs) > 0))

    def _shortest_stacks(self, routes: Routes) -> tuple[Ints, Ints]:
        counts, roles = np.empty(len(routes.pair), np.int64), np.zeros(len(routes.links), np.int8)
        memory = np.empty((2, len(self.node_label) + 1), np.int64)
        paths = self.hops.link_source, self.hops.link_target, routes.link_offsets, routes.links
        _cut_into_segments(self.labels, *paths, memory, counts, roles)
        return counts, roles


def _uneven_bundles(topology: Topology, hops: NextHops) -> list[int]:
    """The bundles that routers, which split evenly over their shortest links, load otherwise.

    That is so if the members differ, or if ECMP forks between a bundle and another next hop.
    """
    if len(topology.members) == len(topology.links):
        return []
    roots = np.arange(len(hops.fan_out)).repeat(np.diff(hops.start))
    forks = set(np.unique(hops.link[hops.fan_out[roots, hops.link_source[hops.link]] > 1]).tolist())
    uneven = []
    for bundle, places in enumerate(topology.members.values()):
        live = [link for link in map(topology.links.__getitem__, places) if link.live]
        kinds = {(link.capacity, link.metric, link.drained) for link in live}
        uneven += [bundle] * (len(kinds) > 1 or (len(live) > 1 and bundle in forks))
    return uneven


def _unambiguous(labels: Ints, topology: Topology) -> Flags:
    """Whether each bundle's label has no other meaning at its source."""
    owned = list(zip(topology.bundles.source.tolist(), labels.tolist(), strict=True))
    uses, sids = Counter(owned), {node.sid for node in topology.nodes if node.srgb is None}
    return np.array([not one[1] or (uses[one] == 1 and one[1] not in sids) for one in owned], bool)


def _warnings(topology: Topology, hops: NextHops, is_unambiguous: Flags) -> tuple[str, ...]:
    found: dict[str, list[int]] = {
        "routers split evenly over their shortest links, and plans take parallel ones as one, so "
        "loads may differ around": _uneven_bundles(topology, hops),
        "adjacency labels that also name a node or another link are not used, as on": list(
            np.flatnonzero(~is_unambiguous)
        ),
    }
    names, ends = topology.node_ids, list(topology.members)

    def listed(bundles: list[int]) -> str:
        return first_few([" to ".join(quoted(names[at]) for at in ends[one]) for one in bundles], 3)

    return tuple(f"{text} {listed(bundles)}" for text, bundles in found.items() if bundles)


def _adjacency_labels(topology: Topology) -> Ints:
    """Each bundle's label, if one label means all of its live members."""
    links, found = topology.links, np.zeros(len(topology.bundles), np.int64)
    if not any(link.source_sid or link.target_sid for link in links):
        return found
    for bundle, (ends, places) in enumerate(topology.members.items()):
        # A way back that is listed apart may state this way's label.
        back = [links[place].target_sid for place in topology.members.get(ends[::-1], ())]
        labels = {
            links[place].source_sid or (back[member] if len(back) == len(places) else None)
            for member, place in enumerate(places)
            if links[place].live
        }
        found[bundle] = (labels.pop() or 0) if len(labels) == 1 else 0
    return found


@lean_kernel
def _find_sole_hops(hops: NextHops, has_label: Flags, is_open: Flags, sole_hop: Ints) -> None:
    for end in range(len(has_label)):
        for place in range(hops.start[end], hops.start[end + 1] if has_label[end] else 0):
            link = hops.link[place]
            node, ahead = hops.link_source[link], hops.link_target[link]
            is_sole_onward = ahead == end or sole_hop[end, ahead] != NO_LINK
            if is_sole_onward and is_open[link] and hops.fan_out[end, node] == 1:
                sole_hop[end, node] = link


@lean_kernel
def _cut_into_segments(
    labels: Labels,
    link_source: Ints,
    link_target: Ints,
    offsets: Ints,
    links: Ints,
    memory: Ints,
    counts: Ints,
    roles: Ints,
) -> None:
    """Find each path's fewest segments. Ties go to node labels, which the IGP can repair."""
    fewest, begins = memory[0], memory[1]  # by the hops covered; `begins` is -1 for an adjacency
    for path in range(len(counts)):
        first, hops = offsets[path], offsets[path + 1] - offsets[path]
        fewest[0] = 0
        for stop in range(1, hops + 1):
            end, start, fewest[stop] = link_target[links[first + stop - 1]], stop - 1, _NO_STACK
            if labels.has_adjacency[links[first + start]]:
                fewest[stop], begins[stop] = fewest[start] + 1, -1
            while start >= 0:
                link = links[first + start]
                if labels.sole_hop[end, link_source[link]] != link:
                    break
                if fewest[start] + 1 <= fewest[stop]:
                    fewest[stop], begins[stop] = fewest[start] + 1, start
                start -= 1
        counts[path], stop = fewest[hops], hops if fewest[hops] < _NO_STACK else 0
        while stop:
            roles[first + stop - 1] = _ADJACENCY if begins[stop] < 0 else _NODE_ENDS
            stop = stop - 1 if begins[stop] < 0 else begins[stop]
