"""Topologies from networkx graphs, and demands by pairs of their nodes."""

import re
from collections.abc import Mapping
from ipaddress import IPv4Network, IPv6Network
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.findings import (
    NamedColumns,
    named_columns,
    raise_warnings,
    require_named_columns,
)
from geminet.formats.topologies.reading import Reading, read_document
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import parse_rate


@runtime_checkable
class Graph(Protocol):
    """What is used of networkx's four graph classes, which need not be installed."""

    @property
    def nodes(self) -> Any: ...
    @property
    def edges(self) -> Any: ...
    def is_directed(self) -> bool: ...


def topology_from_graph(
    graph: Graph,
    default_capacity: float | str | None = None,
    *,
    node_order: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Topology:
    """Read a networkx graph, whose attributes have the names that files use.

    A node that is neither text nor a number, such as a tuple, is named `str(node)`. The options and
    the warnings are those of `read_topology`.
    """
    reading = read_graph(graph, default_capacity, node_order, named_columns(columns or {}))
    raise_warnings(reading.facts()["warnings"], "the graph")
    return reading.topology


def read_graph(
    graph: Graph,
    default_capacity: float | str | None,
    node_order: str | None,
    columns: NamedColumns,
) -> Reading:
    if not isinstance(graph, Graph):
        raise InputError(
            f"expected a networkx graph, not {type(graph).__name__}; "
            "for a file, use geminet.read_topology"
        )
    nodes = [{**_attributes(data), "id": _name(node)} for node, data in graph.nodes(data=True)]
    edges = [
        {**_attributes(data), "source": _name(tail), "target": _name(head)}
        for tail, head, data in graph.edges(data=True)
    ]

    def by_name(entry: re.Match[str]) -> str:
        """An entry's place by name, since a graph's owner does not know its position."""
        place = int(entry[2])
        if entry[1] == "nodes":
            return f"nodes[{quoted(nodes[place]['id'])}]"
        return f"edges[{quoted(edges[place]['source'])}, {quoted(edges[place]['target'])}]"

    document = {"directed": graph.is_directed(), "nodes": nodes, "edges": edges}
    try:
        reading = read_document(document, default_capacity, node_order=node_order, columns=columns)
    except InputError as error:
        field = re.sub(r"^(nodes|edges)\[(\d+)\]", by_name, error.field)
        raise InputError(error.reason, field) from None
    require_named_columns(columns, reading.findings)
    return reading


def demands_from_pairs(topology: Topology, rates: Mapping[Any, object]) -> Demands:
    """Read demands from `{(source, target): rate}`, with nodes as a graph has them."""
    matrix = np.zeros((len(topology.nodes),) * 2)
    for pair, rate in rates.items():
        try:
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise InputError("a key must be a (source, target) pair")
            source, target = (topology.node_number(_name(node)) for node in pair)
            matrix[source, target] += parse_rate(_plain(rate))
        except InputError as error:
            raise InputError(error.reason, f"demands[{quoted(pair)}]") from None
    return Demands.from_matrix(topology, matrix, "demands")


def _name(node: object) -> object:
    return _plain(node) if isinstance(node, str | Real) else str(node)


def _attributes(data: Mapping[Any, object]) -> dict[str, object]:
    return {key: _plain(value) for key, value in data.items() if isinstance(key, str)}


def _plain(value: object) -> object:
    """The value as JSON would hold it."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, IPv4Network | IPv6Network):
        return str(value)
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=str)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value
