"""Topologies and demands from files. The content decides the format, not the name."""

from geminet.formats.contents import FilePath, file_contents, naming_file, unzipped
from geminet.formats.plans.pair_rules import rules_from_document
from geminet.formats.syntax.json_text import parse_json
from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.reading import Reading, read_content
from geminet.formats.traffic.files import read_demands, read_series
from geminet.network.topology import Topology
from geminet.planning.policy import PairRule

__all__ = [
    "examine_topology",
    "naming_file",
    "read_demands",
    "read_pair_rules",
    "read_series",
    "read_topology",
]

MAX_TOPOLOGY_BYTES = 2**28


def read_topology(
    path: FilePath, default_capacity: float | str | None = None, format: str | None = None
) -> Topology:
    """Read a topology in any format, which is detected unless `format` names it, as "gml" does.

    Links that give no capacity get `default_capacity`, if there is one.
    """
    reading = examine_topology(path, default_capacity, format)
    with naming_file(path):
        return reading.require_nodes()


def examine_topology(
    path: FilePath,
    default_capacity: float | str | None = None,
    format: str | None = None,
    *,
    discovering: bool = False,
) -> Reading:
    """As `read_topology`, with the format that was found and what was assumed."""
    with naming_file(path):
        data = file_contents(path, MAX_TOPOLOGY_BYTES, allow_gzip=True)
        content = Content(unzipped(data, MAX_TOPOLOGY_BYTES), format)
        return read_content(content, default_capacity, discovering=discovering)


def read_pair_rules(path: FilePath, topology: Topology) -> tuple[PairRule, ...]:
    with naming_file(path):
        return rules_from_document(parse_json(file_contents(path, MAX_TOPOLOGY_BYTES)), topology)
