"""Small networks whose answers can be worked out by hand."""

from geminet.formats.topologies.node_link import topology_from_document


def triangle_document():
    """Three nodes joined at 1 Gbit/s. 1.2 Gbit/s between any two gives an MLU of 0.6 at best."""
    names = ["Zürich", "Köln", "Paris"]
    return {
        "nodes": [{"id": name} for name in names],
        "edges": [
            {"source": names[a], "target": names[b], "capacity": "1Gbps"}
            for a, b in [(0, 1), (1, 2), (0, 2)]
        ],
    }


def triangle():
    return topology_from_document(triangle_document())


def unlinked(*names):
    return topology_from_document({"nodes": [{"id": name} for name in names], "edges": []})
