"""What controllers and routers say of their network."""

from geminet.formats.topologies.controllers.floodlight import FLOODLIGHT
from geminet.formats.topologies.controllers.onos import ONOS
from geminet.formats.topologies.controllers.ryu import RYU
from geminet.formats.topologies.controllers.te_database import FRR
from geminet.formats.topologies.controllers.yang import OPENDAYLIGHT, RFC_8345

FORMATS = (ONOS, RYU, FLOODLIGHT, FRR, OPENDAYLIGHT, RFC_8345)
