"""How routers would forward SR policies, worked out with networkx and nothing of Geminet's."""

from collections import Counter, defaultdict
from functools import cache

import networkx as nx


class Network:
    """A directed node-link document. Parallel links are one next hop, as in the contract."""

    def __init__(self, document):
        self.nodes = {node["id"]: node for node in document["nodes"]}
        self.graph, self.adjacencies = nx.DiGraph(), {}
        self.graph.add_nodes_from(self.nodes)
        for edge in (edge for edge in document["edges"] if edge["up"]):
            ends = edge["source"], edge["target"]
            known = self.graph.edges.get(ends, {"capacity": 0, "metric": edge["metric"]})
            self.graph.add_edge(
                *ends,
                capacity=known["capacity"] + edge["capacity"],
                metric=min(known["metric"], edge["metric"]),
            )
            self.adjacencies[edge["source"], edge.get("source_sid")] = edge["target"]
        self.distances = cache(
            lambda end: nx.shortest_path_length(self.graph, target=end, weight="metric")
        )

    def node_meant(self, reader, label):
        block = self.nodes[reader].get("srgb", 0)
        (found,) = (
            name
            for name, node in self.nodes.items()
            if node.get("sid", -1) - node.get("srgb", 0) == label - block
        )
        return found

    def loads(self, policies, matrix):
        """The load on each link. `matrix` is [source, target], in the document's order."""
        steered = {(one["source"], one["target"]): one["segment_lists"] for one in policies}
        loads, toward = Counter(), defaultdict(Counter)
        for source, row in zip(self.nodes, matrix.tolist(), strict=True):
            for target, rate in zip(self.nodes, row, strict=True):
                if (source, target) not in steered:
                    toward[target][source] += rate
                    continue
                lists = steered[source, target]
                for one in lists:
                    assert type(one["weight"]) is int and one["weight"] > 0
                    assert len(one["labels"]) <= self.nodes[source].get("max_segments", 4)
                    at, share = source, rate * one["weight"] / sum(each["weight"] for each in lists)
                    for label in one["labels"]:
                        if ahead := self.adjacencies.get((at, label)):
                            loads[at, ahead] += share
                        else:
                            ahead = self.node_meant(at, label)
                            assert at in self.distances(ahead)
                            toward[ahead][at] += share
                        at = ahead
                    assert at == target
        for end, waiting in toward.items():
            far = self.distances(end)
            for node in sorted(far, key=far.get, reverse=True)[:-1]:
                hops = [
                    ahead
                    for ahead, link in self.graph[node].items()
                    if ahead in far
                    and abs(link["metric"] + far[ahead] - far[node]) < 1e-9 * far[node]
                ]
                for ahead in hops:
                    loads[node, ahead] += waiting[node] / len(hops)
                    waiting[ahead] += waiting[node] / len(hops)
        return loads

    def mlu(self, policies, matrix):
        loads = self.loads(policies, matrix)
        return max(load / self.graph.edges[ends]["capacity"] for ends, load in loads.items())
