"""The networks that the daemon is given, as node-link documents, and edits of them."""

from collections import Counter
from copy import deepcopy
from dataclasses import dataclass


@dataclass(frozen=True)
class Network:
    document: dict
    renamable: tuple[str, ...]  # These are never dropped, so each dpid has one history.

    @property
    def droppable(self):
        return [one["id"] for one in self.document["nodes"] if one["id"] not in self.renamable]

    def renamed(self, node):
        document = deepcopy(self.document)
        for entry in document["nodes"] + document["edges"]:
            entry |= {k: f"{node}2" for k in ("id", "source", "target") if entry.get(k) == node}
        return document

    def without(self, gone):
        nodes, edges = self.document["nodes"], self.document["edges"]
        return {
            "nodes": [one for one in nodes if one["id"] not in gone],
            "edges": [one for one in edges if {one["source"], one["target"]}.isdisjoint(gone)],
        }

    def with_edge_down(self, number):
        document = deepcopy(self.document)
        document["edges"][number]["up"] = False
        return document

    def reordered(self):
        return self.document | {"nodes": self.document["nodes"][::-1]}


def small():
    """Seven nodes, two bundles of parallel links, three shared-risk groups, and the spur g."""
    edges = [
        *[("a", "b", 10, 1, "north"), ("a", "b", 5, 2), ("b", "c", 10, 1, "north")],
        *[("c", "d", 10, 1), ("d", "e", 10, 1, "south"), ("d", "e", 10, 1, "east")],
        *[("e", "f", 5, 1, "south"), ("f", "a", 10, 1), ("b", "e", 5, 2, "east")],
        *[("c", "f", 2.5, 2), ("a", "d", 5, 3), ("f", "g", 10, 1)],
    ]
    return Network(_document("abcdefg", edges), ("b", "e"))


def large():
    """Sixty-six nodes, so that failures get stopgaps: a ring with chords, and a spur."""
    ring = [f"n{number:02}" for number in range(65)]
    edges = [(ring[i], ring[(i + 1) % 65], 10, 1 + i % 3) for i in range(65)]
    groups = "north", "south", "east"
    edges += [(ring[i], ring[(i + 17) % 65], 5, 4, groups[i % 3]) for i in range(0, 65, 8)]
    edges += [(ring[0], ring[1], 5, 2), (ring[30], "spur", 10, 1)]
    return Network(_document([*ring, "spur"], edges), ("n01", "n08"))


def _document(nodes, edges):
    ports, entries = Counter(), []
    for source, target, gigabits, metric, *srlgs in edges:
        ports.update((source, target))
        entries.append(
            {"source": source, "target": target, "capacity": gigabits * 1e9, "metric": metric}
            | {"source_port": ports[source], "target_port": ports[target], "srlgs": srlgs}
        )
    return {"nodes": [{"id": n, "dpid": i} for i, n in enumerate(nodes, 1)], "edges": entries}
