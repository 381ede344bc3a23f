"""The demands that TopoHub keeps inside a node-link file, under `graph.demands`."""

from typing import Any

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.volumes import scaled_rate
from geminet.network.demands import Demands
from geminet.network.topology import Topology


def has_demands(document: object) -> bool:
    graph = document.get("graph") if isinstance(document, dict) else None
    return isinstance(graph, dict) and bool(graph.get("demands"))


def demands_from_graph(topology: Topology, document: Any, options: DemandOptions) -> Demands:
    """Read `{source: {target: rate}}`, whose keys are the ids of the file's own nodes."""
    if not isinstance(rows := document["graph"]["demands"], dict):
        raise InputError("must be an object with an object for each source", "graph.demands")
    names, unit = _names(topology, document.get("nodes"), options), options.scale()
    matrix = np.zeros((len(topology.nodes),) * 2)
    for source, row in rows.items():
        field = f"graph.demands.{source[:60]}"
        if not isinstance(row, dict):
            raise InputError(f"must be an object of rates by target, not {quoted(row)}", field)
        for target, rate in row.items():
            try:
                ends = tuple(topology.node_number(names.get(end, end)) for end in (source, target))
                matrix[ends] += scaled_rate(rate, unit)
            except InputError as error:
                raise InputError(error.reason, f"{field}.{target[:60]}") from None
    options.assume("Each demand of graph.demands flows one way, from the outer key to the inner.")
    listed = matrix > 0
    if not document.get("directed") and listed.sum() > 1 and not (listed & listed.T).any():
        options.warn(
            "no pair has demands both ways, and none is added; "
            "TopoHub's own link loads send each demand back as well"
        )
    return Demands.from_matrix(topology, matrix, "graph.demands")


def _names(topology: Topology, nodes: object, options: DemandOptions) -> dict[str, str]:
    """The name of each id, if the topology comes from a file that numbers its nodes otherwise."""
    listed = nodes if isinstance(nodes, list) else []
    named = (node for node in listed if isinstance(node, dict) and {"id", "name"} <= node.keys())
    names = {str(node["id"]): str(node["name"]) for node in named}
    labels = {node.id: node.label or node.id for node in topology.nodes}
    if names.items() <= labels.items():
        return {}
    by_name = {name: name for name in labels} | {name: id_ for id_, name in labels.items()}
    if by_name.keys() >= {*names.values()} and len({*names.values()}) == len(names):
        options.assume("The nodes of graph.demands are matched by their names, not their ids.")
        return {id_: by_name[name] for id_, name in names.items()}
    if any(labels.get(id_, id_) not in (id_, name) for id_, name in names.items()):
        options.warn("its nodes are matched by their ids, but have other names in the topology")
    return {}
