"""What the docs say that the daemon knows. It has no solver, and imports nothing of Geminet.

A link is known by its key, (source, target, source_port). What switches see is known by dpid.
"""

import math
from collections import Counter, defaultdict
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import pairwise, permutations

import networkx as nx

FLAPPING_FAILURES = 3


@dataclass
class Link:
    source: str
    target: str
    source_port: int
    target_port: int
    capacity: float
    metric: float
    srlgs: list[str]
    up: bool  # as the topology or a client last said

    @property
    def key(self):
        return self.source, self.target, self.source_port


@dataclass
class Drain:
    links: set = field(default_factory=set)  # keys
    node: str | None = None
    srlg: str | None = None
    start: float = -math.inf
    end: float = math.inf

    def covers(self, link):
        ends = link.source, link.target
        return link.key in self.links or self.node in ends or self.srlg in link.srlgs

    def is_active(self, now):
        return self.start <= now < self.end


def parse_topology(document):
    """({node: dpid}, links) of an undirected node-link document."""
    links = []
    for edge in document["edges"]:
        ends = edge["source"], edge["target"]
        ports = edge["source_port"], edge["target_port"]
        rest = edge["capacity"], edge["metric"], edge["srlgs"], edge.get("up", True)
        links += [Link(*ends, *ports, *rest), Link(*ends[::-1], *ports[::-1], *rest)]
    return {node["id"]: node["dpid"] for node in document["nodes"]}, links


@dataclass
class Model:
    damping: bool  # with a wait that outlasts the test
    holds_doubtful: bool
    mode: str = "active"
    nodes: dict = field(default_factory=dict)  # id: dpid
    links: list = field(default_factory=list)
    ports: dict = field(default_factory=dict)  # (dpid, port): fault
    probes: dict = field(default_factory=dict)  # (dpid, port) of the sender: fault
    failures: Counter = field(default_factory=Counter)  # by key
    sound: set = field(default_factory=set)  # keys of links with no fault but flapping
    drains: dict = field(default_factory=dict)  # by id
    traffic: dict = field(default_factory=dict)  # the last matrix, by pair, absent nodes included
    measurements: list = field(default_factory=list)  # (nodes, traffic), the newest last
    planned_for: str = "no_traffic"
    doubts: dict = field(default_factory=dict)  # subject: kinds
    held: dict = field(default_factory=dict)  # subject: (id, upload)

    def copy(self):
        return deepcopy(self)

    # Links

    def fault(self, link):
        flapping = self.damping and self.failures[link.key] >= FLAPPING_FAILURES
        return self._cause(link) or ("flapping" if flapping else None)

    def _cause(self, link):
        if not link.up or link.capacity == 0:
            return "reported"
        near, far = self.near(link), (self.nodes[link.target], link.target_port)
        if self.ports.get(near) == "port_down":  # No probe leaves it, so none can go astray.
            return "port_down"
        seen = self.probes.get(near), self.ports.get(near), self.ports.get(far)
        return next((f for f in ("miswired", "port_down", "not_live", "silent") if f in seen), None)

    def near(self, link):
        return self.nodes[link.source], link.source_port

    def faults(self):
        return {link.key: fault for link in self.links if (fault := self.fault(link))}

    def count_failures(self):
        """To be called after each write that may change a link."""
        sound = {link.key for link in self.links if not self._cause(link)}
        self.failures.update((self.sound - sound) & {link.key for link in self.links})
        self.sound = sound

    def members(self, source, target):
        return [link for link in self.links if (link.source, link.target) == (source, target)]

    def selected(self, choice):
        """The links that a link change, or a drain's `link`, names."""
        links = self.members(choice["source"], choice["target"])
        if choice.get("member") is not None:
            links = [links[choice["member"]]]
        if choice.get("source_port") is not None:
            links = [link for link in links if link.source_port == choice["source_port"]]
        if choice.get("both_directions", True):
            back = {(link.target, link.source, link.target_port) for link in links}
            links += [link for link in self.links if link.key in back]
        return links

    def change_links(self, changes):
        for change in changes:
            for link in self.selected(change):
                for name in {"up", "capacity", "metric"} & change.keys():
                    setattr(link, name, change[name])
        self.count_failures()

    def undrain(self, choice, now):
        """End the links' own drains."""
        keys = {link.key for link in self.selected(choice)}
        for number, drain in list(self.drains.items()):
            if drain.links and drain.is_active(now):
                drain.links -= keys
                if not drain.links:
                    del self.drains[number]

    def drained(self, now):
        active = [drain for drain in self.drains.values() if drain.is_active(now)]
        return {link.key for link in self.links if any(one.covers(link) for one in active)}

    def dormant(self):
        return {n for n, drain in self.drains.items() if not any(map(drain.covers, self.links))}

    def routing(self, now):
        return Routing(self, self.drained(now))

    def stranded(self, now):
        nodes = {drain.node for drain in self.drains.values() if drain.is_active(now)}
        return self.routing(now).stranded(nodes)

    # Uploads

    def demands(self):
        """The last matrix or, as a forecast, each pair's last measurement that had its nodes."""
        traffic = {} if self.planned_for == "forecast" else self.traffic
        for nodes, measured in self.measurements if self.planned_for == "forecast" else ():
            traffic = {pair: x for pair, x in traffic.items() if not {*pair} <= nodes} | measured
        return self.present(traffic)

    def present(self, traffic):
        return {pair: rate for pair, rate in traffic.items() if {*pair} <= self.nodes.keys()}

    def doubts_about(self, subject, upload):
        after = self.copy()
        after.apply(subject, upload)
        doubts = {"unit_mismatch"} if after._units_differ() else set()
        if subject == "topology":
            # What switches see is no part of an upload, so it does not count.
            sizes = [
                (len(one.nodes), sum(one.fault(link) != "reported" for link in one.links))
                for one in (self, after)
            ]
            if any(new < 0.7 * old for old, new in zip(*sizes, strict=True)):
                doubts.add("topology_shrank")
        elif before := sum(self.traffic.values()):
            total = sum(after.traffic.values())
            if total < before / 2 or len(after.traffic) < len(self.traffic) / 2:
                doubts.add("demands_shrank")
            if total > 100 * before:
                doubts.add("unit_mismatch")
        return doubts

    def _units_differ(self):
        sent, capacity = Counter(), Counter()
        for (source, _), rate in self.present(self.traffic).items():
            sent[source] += rate
        for link in self.links:
            capacity[link.source] += 0 if self.fault(link) else link.capacity
        load = max((sent[node] / capacity[node] for node in sent if capacity[node]), default=0)
        return load > 100 or 0 < load < 1e-6

    def apply(self, subject, upload, doubts=()):
        if subject == "topology":
            self.nodes, self.links = deepcopy(upload)
            self.count_failures()
        else:
            self.planned_for, nodes, self.traffic = upload
            if self.planned_for == "forecast":
                self.measurements = [*self.measurements, (nodes, self.traffic)][-12:]
        self.doubts[subject] = set(doubts)
        self.held.pop(subject, None)

    def doubt_kinds(self):
        left_out = {"demands_left_out"} if self.present(self.traffic) != self.traffic else set()
        return left_out.union(*self.doubts.values())

    def restart(self):
        for forgotten in self.failures, self.doubts, self.held:
            forgotten.clear()


class Routing:
    """The bundles that traffic can use: `live` has all, and `clean` those that are not drained."""

    def __init__(self, model, drained):
        bundles = defaultdict(list)
        for link in model.links:
            if not model.fault(link):
                bundles[link.source, link.target].append(link)
        self.live, self.clean = nx.DiGraph(), nx.DiGraph()
        for graph in self.live, self.clean:
            graph.add_nodes_from(model.nodes)
        for ends, members in bundles.items():
            clean = [link for link in members if link.key not in drained]
            used = clean or members
            values = {"capacity": sum(x.capacity for x in used)}
            values["metric"] = min(x.metric for x in used)
            for graph in (self.live, self.clean) if clean else (self.live,):
                graph.add_edge(*ends, **values)
        self.connected, self.cleanly_connected = _pairs(self.live), _pairs(self.clean)
        self._clean_hops, self._crossings = set(self.clean.edges), {}

    def is_usable(self, path):
        """Whether a path is alive, and crosses no more drained links than its pair must."""
        hops = list(pairwise(path))
        if self._clean_hops.issuperset(hops):
            return True
        crossed = sum(hop not in self._clean_hops for hop in hops)
        return nx.is_path(self.live, path) and crossed == self._fewest_drained(path[0], path[-1])

    def stranded(self, drained_nodes):
        """The pairs that must cross a drained link, but for one at each end that is drained."""
        pairs = self.connected - self.cleanly_connected
        return {x for x in pairs if self._fewest_drained(*x) > len(drained_nodes & {*x})}

    def _fewest_drained(self, source, target):
        if source not in self._crossings:
            self._crossings[source] = nx.single_source_dijkstra_path_length(
                self.live, source, weight=lambda a, b, _: int((a, b) not in self._clean_hops)
            )
        return self._crossings[source][target]

    def mlu(self, splits, demands):
        loads = Counter()
        for pair, rate in demands.items():
            for path, ratio in splits.get(pair, {}).items():
                for hop in pairwise(path):
                    loads[hop] += rate * ratio
        return max((x / self.live.edges[hop]["capacity"] for hop, x in loads.items()), default=0.0)

    def unroutable(self, demands):
        return sum(rate for pair, rate in demands.items() if pair not in self.connected)


def _pairs(graph):
    if nx.is_strongly_connected(graph):
        return set(permutations(graph, 2))
    return {(node, other) for node in graph for other in nx.descendants(graph, node)}


def moved_shares(before, after):
    """{pair: the share of its traffic that is on other paths}, for pairs that split differently."""
    shares = {}
    for pair in before.keys() | after.keys():
        old, new = before.get(pair, {}), after.get(pair, {})
        if old != new:
            shares[pair] = 1 - sum(min(ratio, new.get(path, 0)) for path, ratio in old.items())
    return shares
