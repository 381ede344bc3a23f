"""Bypasses: for each link, a tunnel round it, which the switch before a cut takes by itself.

A packet keeps its own label, under that of the bypass. The bypass's last switch pops that, so the
far end of the link gets what it would have got. A bypass has no bypasses, so nothing can loop.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Ints
from geminet.network.topology import Topology
from geminet.paths.routes import Routes
from geminet.planning.backups import choose_backups, risk_graph
from geminet.switches.tables.pipeline import TUNNEL_TTL
from geminet.switches.tables.runs import spread
from geminet.switches.tables.splits import NO_SPLITS, SPARE, Splits, merged
from geminet.switches.tables.tunnels import LABELLED, Members, Tunnels

PORT_BITS = 32


class Bypasses(NamedTuple):
    """Each live port's way round its link. A port is its switch, and its number in the low bits."""

    hops: Splits  # their pairs are the ports
    barred: Ints  # the ports whose bypass crosses a link that some class avoids


NO_BYPASSES = Bypasses(NO_SPLITS, NO_SPLITS.pair)


def bypasses_of(
    topology: Topology, members: Members, tunnels: Tunnels, avoid: Collection[tuple[str, str]]
) -> Bypasses:
    """Choose them as backup paths are, and where there is a choice, off the links to `avoid`."""
    live = np.flatnonzero(members.size)
    clean, found = _hops(live, topology, members, tunnels, avoid)
    if not avoid:
        return Bypasses(clean, NO_SPLITS.pair)
    barred, _ = _hops(np.delete(live, found), topology, members, tunnels, ())
    return Bypasses(merged(clean, barred), barred.pair)


def _hops(
    live: Ints,
    topology: Topology,
    members: Members,
    tunnels: Tunnels,
    avoid: Collection[tuple[str, str]],
) -> tuple[Splits, Ints]:
    """The hops for some bundles' ports, and the places of the bundles that have any."""
    steps = np.arange(len(live) + 1)
    links = Routes(steps[:-1], np.ones(len(live)), steps, live.astype(np.uint16))
    backups = choose_backups(risk_graph(topology, avoid), links)
    length = np.diff(backups.offsets)
    found = np.flatnonzero((length > 0) & (length < TUNNEL_TTL))
    target = topology.bundles.target[live[found]].astype(np.int64)
    ends = tunnels.ending(target, np.full(len(found), LABELLED))
    path = backups.links, backups.offsets[found], backups.offsets[found + 1]
    first, tunnel = tunnels.along(members, *path, 0 * found, ends)
    place, member = spread(members.start[live[found]], members.size[live[found]])
    protected = members.source[live[found]][place] << PORT_BITS | members.port[member]
    hops = Splits.of(protected, SPARE, members.port[first][place], tunnel[place])
    return hops.taking(protected.argsort()), found
