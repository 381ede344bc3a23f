"""Records of what is cabled to what."""

from geminet.formats.topologies.inventories.containerlab import CONTAINERLAB
from geminet.formats.topologies.inventories.netbox import NETBOX

FORMATS = (CONTAINERLAB, NETBOX)
