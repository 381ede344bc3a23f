"""Every format of topologies. The first that recognises a file reads it."""

from geminet.formats.topologies.builder import TopologyFormat
from geminet.formats.topologies.controllers import FORMATS as CONTROLLERS
from geminet.formats.topologies.dot import DOT
from geminet.formats.topologies.gml import GML
from geminet.formats.topologies.graphml import GRAPHML
from geminet.formats.topologies.inventories import FORMATS as INVENTORIES
from geminet.formats.topologies.link_list import LINK_LIST
from geminet.formats.topologies.node_link import NODE_LINK
from geminet.formats.topologies.planning_tools import FORMATS as PLANNING_TOOLS
from geminet.formats.topologies.planning_tools.wae import WAE

# The least distinctive come last.
FORMATS: tuple[TopologyFormat, ...] = (
    WAE,  # It starts like XML, which others parse to recognise a file.
    *INVENTORIES,
    *CONTROLLERS,
    GRAPHML,
    GML,
    DOT,
    *PLANNING_TOOLS,
    NODE_LINK,
    LINK_LIST,
)
FORMAT_NAMES = ", ".join(sorted(each.name for each in FORMATS))
