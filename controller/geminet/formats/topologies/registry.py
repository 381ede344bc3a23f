"""The formats that topologies are read from."""

from geminet.formats.topologies.dot import DOT
from geminet.formats.topologies.gml import GML
from geminet.formats.topologies.graphml import GRAPHML
from geminet.formats.topologies.link_list import LINK_LIST
from geminet.formats.topologies.node_link_dialects import NODE_LINK
from geminet.formats.topologies.onos import ONOS
from geminet.formats.topologies.repetita import REPETITA
from geminet.formats.topologies.ryu import RYU
from geminet.formats.topologies.sndlib import SNDLIB, SNDLIB_XML
from geminet.formats.topologies.source import TopologyFormat
from geminet.formats.topologies.totem import TOTEM
from geminet.formats.topologies.yang import OPENDAYLIGHT, RFC_8345

# The first that recognises a file reads it, so the least distinctive come last.
FORMATS: tuple[TopologyFormat, ...] = (
    ONOS,
    RYU,
    OPENDAYLIGHT,
    RFC_8345,
    NODE_LINK,
    GRAPHML,
    GML,
    DOT,
    SNDLIB,
    SNDLIB_XML,
    REPETITA,
    TOTEM,
    LINK_LIST,
)
