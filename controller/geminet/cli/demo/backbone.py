"""The demo's network. The cities are real; the links, capacities and traffic are made up."""

import numpy as np

from geminet.formats.topologies.node_link import topology_from_document
from geminet.network.arrays import Floats
from geminet.network.topology import Topology
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.traffic.gravity import gravity_matrix

# Ends, Gbit/s, and kilometres of fibre, which is the metric.
_CABLES = [
    ("Seattle", "San Jose", 400, 1350),
    ("Seattle", "Denver", 200, 2000),
    ("Seattle", "Minneapolis", 200, 2650),
    ("San Jose", "Los Angeles", 400, 550),
    ("San Jose", "Denver", 400, 1950),
    ("Los Angeles", "Phoenix", 400, 600),
    ("Phoenix", "Denver", 200, 1300),
    ("Phoenix", "Dallas", 400, 1700),
    ("Denver", "Dallas", 200, 1250),
    ("Denver", "Chicago", 400, 1600),
    ("Minneapolis", "Chicago", 200, 650),
    ("Dallas", "Chicago", 200, 1500),
    ("Dallas", "Houston", 400, 400),
    ("Dallas", "Atlanta", 400, 1250),
    ("Houston", "Miami", 200, 1900),
    ("Chicago", "Atlanta", 200, 1150),
    ("Chicago", "Toronto", 200, 850),
    ("Chicago", "Ashburn", 400, 1100),
    ("Atlanta", "Miami", 200, 1050),
    ("Atlanta", "Ashburn", 400, 1000),
    ("Toronto", "New York", 200, 800),
    ("Ashburn", "New York", 400, 400),
]
# Degrees north and east.
_CITIES = {
    "Seattle": (47.6, -122.3),
    "San Jose": (37.3, -121.9),
    "Denver": (39.7, -105.0),
    "Minneapolis": (45.0, -93.3),
    "Los Angeles": (34.1, -118.2),
    "Phoenix": (33.4, -112.1),
    "Dallas": (32.8, -96.8),
    "Chicago": (41.9, -87.6),
    "Houston": (29.8, -95.4),
    "Atlanta": (33.7, -84.4),
    "Miami": (25.8, -80.2),
    "Toronto": (43.7, -79.4),
    "Ashburn": (39.0, -77.5),
    "New York": (40.7, -74.0),
}
_TOTAL_TRAFFIC = 2.3e12
_TRAFFIC_SEED = 0


def backbone(*, gateways: bool) -> Topology:
    edges = [
        {"source": source, "target": target, "capacity": gigabits * 1e9, "metric": kilometres}
        for source, target, gigabits, kilometres in _CABLES
    ]
    nodes = [{"id": city, "latitude": y, "longitude": x} for city, (y, x) in _CITIES.items()]
    topology = topology_from_document({"nodes": nodes, "edges": edges})
    return with_lab_addresses(topology, gateways=gateways)


def traffic(topology: Topology) -> Floats:
    matrix = gravity_matrix(topology, np.random.default_rng(_TRAFFIC_SEED))
    return np.asarray(matrix * (_TOTAL_TRAFFIC / matrix.sum()))
