"""Bypasses: for each link, a tunnel round it, which the switch before a cut takes by itself.

A packet keeps its own label, under that of the bypass. The bypass's last switch pops that, so the
far end of the link gets what it would have got. A bypass has no bypasses, so nothing can loop.
"""

import numpy as np

from geminet.network.topology import Topology
from geminet.paths.routes import Routes
from geminet.planning.backups import choose_backups, risk_graph
from geminet.switches.tables.pipeline import TUNNEL_TTL
from geminet.switches.tables.runs import spread
from geminet.switches.tables.splits import SPARE, Splits
from geminet.switches.tables.tunnels import LABELLED, Members, Tunnels

PORT_BITS = 32


def bypasses_of(topology: Topology, members: Members, tunnels: Tunnels) -> Splits:
    """One hop for each live port that has a way round it. Its pair is its switch, then its port.

    It is chosen as a backup path is, and so shares as few risks with the link as it can.
    """
    live = np.flatnonzero(members.size)
    steps = np.arange(len(live) + 1)
    links = Routes(steps[:-1], np.ones(len(live)), steps, live.astype(np.uint16))
    backups = choose_backups(risk_graph(topology), links)
    length = np.diff(backups.offsets)
    found = np.flatnonzero((length > 0) & (length < TUNNEL_TTL))
    target = topology.bundles.target[live[found]].astype(np.int64)
    ends = tunnels.ending(target, np.full(len(found), LABELLED))
    path = backups.links, backups.offsets[found], backups.offsets[found + 1]
    first, tunnel = tunnels.along(members, *path, 0 * found, ends)
    place, member = spread(members.start[live[found]], members.size[live[found]])
    protected = members.source[live[found]][place] << PORT_BITS | members.port[member]
    hops = Splits.of(protected, SPARE, members.port[first][place], tunnel[place])
    return hops.taking(protected.argsort())
