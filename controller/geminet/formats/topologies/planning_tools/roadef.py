"""The ROADEF/EURO 2026 challenge, whose networks are node-link JSON beside two other files."""

from geminet.errors import InputError
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.node_link import NODE_LINK

_OTHER_FILES = {"max_segments": "scenario", "num_time_slots": "traffic matrix"}


def _other_file(content: Content) -> str | None:
    """Which of an instance's files it is, unless it is the network."""
    if content.is_json and isinstance(document := content.json, dict) and "nodes" not in document:
        return next((kind for key, kind in _OTHER_FILES.items() if key in document), None)
    return None


def _read(content: Content, builder: TopologyBuilder) -> None:
    if kind := _other_file(content):
        raise InputError(f"is a ROADEF {kind}, not a network; give the instance's -net.json file")
    NODE_LINK.read(content, builder)


ROADEF = TopologyFormat("roadef", lambda content: bool(_other_file(content)), _read)
