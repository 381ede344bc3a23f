"""Topologies and demands from files. The content decides the format, not the name."""

import os
from collections.abc import Mapping

from geminet.formats.contents import FilePath, file_contents, naming_file, unzipped
from geminet.formats.findings import (
    NamedColumns,
    named_columns,
    raise_warnings,
    require_named_columns,
)
from geminet.formats.plans.classes import classes_from_document
from geminet.formats.plans.pair_rules import rules_from_document
from geminet.formats.syntax.json_text import parse_json
from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.reading import Reading, read_content
from geminet.formats.traffic.files import read_demands, read_series
from geminet.network.classes import TrafficClass
from geminet.network.topology import Topology
from geminet.planning.policy import PairRule

__all__ = [
    "examine_topology",
    "naming_file",
    "read_classes",
    "read_demands",
    "read_pair_rules",
    "read_series",
    "read_topology",
]

MAX_TOPOLOGY_BYTES = 2**28


def read_topology(
    path: FilePath,
    default_capacity: float | str | None = None,
    format: str | None = None,
    *,
    node_order: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Topology:
    """Read a topology in any format. What may well have been misread raises an `InputWarning`.

    Args:
        path: The file.
        default_capacity: For links that give none.
        format: Such as "gml", where the content should not decide.
        node_order: "listed" or "id": the order of the nodes, and so of a matrix without names.
        columns: The column or key that has each role, as in `{"capacity": "port_speed"}`.
    """
    named = named_columns(columns or {})
    reading = examine_topology(path, default_capacity, format, node_order=node_order, columns=named)
    with naming_file(path):
        require_named_columns(named, reading.findings)
        topology = reading.require_nodes()
    raise_warnings(reading.facts()["warnings"], os.fspath(path))
    return topology


def examine_topology(
    path: FilePath,
    default_capacity: float | str | None = None,
    format: str | None = None,
    *,
    discovering: bool = False,
    node_order: str | None = None,
    columns: NamedColumns = (),
) -> Reading:
    """Read a topology, with the format that was found and the reader's account of the file."""
    with naming_file(path):
        data = file_contents(path, MAX_TOPOLOGY_BYTES, allow_gzip=True)
        return read_content(
            Content(unzipped(data, MAX_TOPOLOGY_BYTES), format, columns),
            default_capacity,
            discovering=discovering,
            node_order=node_order,
            unpacked_limit=MAX_TOPOLOGY_BYTES,
        )


def read_classes(path: FilePath, topology: Topology) -> tuple[TrafficClass, ...]:
    with naming_file(path):
        return classes_from_document(parse_json(file_contents(path, MAX_TOPOLOGY_BYTES)), topology)


def read_pair_rules(path: FilePath, topology: Topology) -> tuple[PairRule, ...]:
    with naming_file(path):
        return rules_from_document(parse_json(file_contents(path, MAX_TOPOLOGY_BYTES)), topology)
