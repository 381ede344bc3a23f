"""Records of what is cabled to what."""

from geminet.formats.topologies.builder import TopologyFormat

FORMATS: tuple[TopologyFormat, ...] = ()
