"""How each ingress divides a pair's traffic over tunnels, as one table for all pairs."""

from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Ints
from geminet.paths.routes import Routes
from geminet.planning.backups import Backups
from geminet.switches.tables.pipeline import TUNNEL_TTL
from geminet.switches.tables.runs import others_in_turn, spread
from geminet.switches.tables.tunnels import Members, Tunnels
from geminet.switches.weights import round_to_slots

# A hop's roles. A share carries some of the pair's traffic, and its backups follow it in order of
# preference. Then come the spares, which carry nothing, shortest first. Last may come the ingress's
# own ECMP tunnel, with no port, if the group where that forks does just what the shares do.
SHARE, BACKUP, SPARE, FORK = range(4)


class Splits(NamedTuple):
    """Hops out of ingresses, in rising order of their pairs. A pair out of reach has none."""

    pair: Ints
    role: Ints
    slots: Ints
    port: Ints
    tunnel: Ints  # at the switch behind the port

    @classmethod
    def of(cls, pair: Ints, role: Ints | int, port: Ints, tunnel: Ints) -> "Splits":
        """With no slots."""
        return cls(pair, 0 * pair + role, 0 * pair, port, tunnel)

    @property
    def carries(self) -> Flags:
        """Whether traffic takes each hop while nothing is down."""
        return np.asarray((self.role == SHARE) | (self.role == FORK))

    def taking(self, hops: Flags | Ints) -> "Splits":
        return Splits(*(column[hops] for column in self))

    def leaders(self) -> Ints:
        """For a backup, the place of its share. For any other hop, its own."""
        return np.maximum.accumulate(np.arange(len(self.pair)) * (self.role != BACKUP))


NO_SPLITS = Splits(*[np.zeros(0, np.int64)] * 5)


def merged(*parts: Splits) -> Splits:
    """All the parts' hops by pair, with spares and forks last, and else in the parts' order."""
    whole = Splits(*map(np.concatenate, zip(*parts, strict=True)))
    return whole.taking(np.argsort(4 * whole.pair + np.maximum(whole.role, BACKUP), kind="stable"))


def with_backups(hops: Splits, *backups: tuple[Ints, Ints, Ints]) -> Splits:
    """The hops, each followed by its backups. Those give their hop's place, port and tunnel."""
    parts = [Splits.of(hops.pair[hop], BACKUP, port, tunnel) for hop, port, tunnel in backups]
    leader = np.concatenate([np.arange(len(hops.pair)), *(hop for hop, _, _ in backups)])
    whole = Splits(*map(np.concatenate, zip(hops, *parts, strict=True)))
    return whole.taking(leader.argsort(kind="stable"))


class Pairs(NamedTuple):
    """The pairs whose splits are to be made. A pair of nodes is one for each IP version."""

    number: Ints  # in `Splits`
    place: Ints  # among the pairs of nodes that the routes are for
    source: Ints
    target: Ints
    payload: Ints  # see `TunnelTable`


def path_splits(
    tunnels: Tunnels, members: Members, pairs: Pairs, routes: Routes, backups: Backups, slots: Ints
) -> Splits:
    """Divide each pair's `slots` among paths, then strands, so a bundle never bends a ratio.

    The hops come in the order of `pairs`, with the spares among the shares.
    """
    strand_path, strand_end, strand_length = members.strands(routes.link_offsets, routes.links)
    pair, path = _items_of(routes.pair, pairs.place)
    path_slots = round_to_slots(pair, routes.ratio[path], slots[pair])
    of_pair, strand = _items_of(strand_path, path)
    parts = round_to_slots(of_pair, strand_length[strand], path_slots[of_pair])
    pair, path, point = pair[of_pair], path[of_pair], strand_end[strand]

    shares = np.flatnonzero(parts)
    length = np.diff(backups.offsets)[path[shares]]
    backed = shares[(length > 0) & (length < TUNNEL_TTL)]
    links = np.concatenate([routes.links, backups.links])
    detours = backups.offsets + len(routes.links)
    start = np.concatenate([routes.link_offsets[path], detours[path[backed]]])
    end = np.concatenate([routes.link_offsets[path + 1], detours[path[backed] + 1]])
    owner = np.concatenate([np.arange(len(path)), backed])  # the paths' strands, then the backups'
    last = tunnels.ending(pairs.target, pairs.payload)[pair[owner]]
    member, tunnel = tunnels.along(members, links, start, end, point[owner], last)

    def other_members(strands: Ints) -> tuple[Ints, Ints, Ints]:
        """From the strand's own member onward, so that each first stands in for another."""
        bundle = links[start[strands]]
        place, other = others_in_turn(members.start[bundle], members.size[bundle], member[strands])
        return owner[strands[place]], members.port[other], tunnel[strands[place]]

    own, detour = slice(len(path)), np.arange(len(path), len(owner))
    role, port = np.where(parts > 0, SHARE, SPARE), members.port[member]
    return with_backups(
        Splits(pairs.number[pair], role, parts, port[own], tunnel[own]),
        other_members(shares),
        (backed, port[detour], tunnel[detour]),
        other_members(detour),
    )


def _items_of(owner: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """`spread` over the runs of the wanted owners."""
    counts = np.bincount(owner, minlength=wanted.max(initial=0) + 1)
    return spread((counts.cumsum() - counts)[wanted], counts[wanted])
