"""How each ingress divides a pair's traffic over tunnels, as one table for all pairs."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part, lean_kernel
from geminet.network.arrays import Flags, Ints
from geminet.paths.routes import Routes
from geminet.planning.backups import Backups
from geminet.switches.tables.pipeline import TUNNEL_TTL
from geminet.switches.tables.runs import others_in_turn, scrambled, spread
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

    def replacing(self, is_remade: Flags, remade: "Splits") -> "Splits":
        """With the hops of `remade` in place of all those of the flagged pairs."""
        columns = np.empty((len(self), len(self.pair) + len(remade.pair)), np.int64)
        count = _splice(self._plain(), is_remade, remade._plain(), columns)
        return Splits(*columns[:, :count])

    def digests(self, pairs: int) -> tuple[Ints, Ints]:
        """[2, pairs]: of the hops that carry traffic, and of all. Then where each pair begins."""
        digests, counts = np.zeros((2, pairs), np.int64), np.zeros(pairs + 1, np.int64)
        _digest(self._plain(), digests, counts[1:])
        return digests, counts.cumsum()

    def _plain(self) -> "Splits":
        return Splits(*(np.ascontiguousarray(column, np.int64) for column in self))

    def leaders(self) -> Ints:
        """For a backup, the place of its share. For any other hop, its own."""
        return np.maximum.accumulate(np.arange(len(self.pair)) * (self.role != BACKUP))


NO_SPLITS = Splits(*[np.zeros(0, np.int64)] * 5)


@lean_kernel
def _splice(old: Splits, is_remade: Flags, new: Splits, out: Ints) -> int:
    """Copy the runs of hops that stay, and the new ones between them. Returns their number."""
    count = at = new_at = 0
    while at < len(old.pair) or new_at < len(new.pair):
        start, until = at, new.pair[new_at] if new_at < len(new.pair) else len(is_remade)
        while at < len(old.pair) and old.pair[at] < until and not is_remade[old.pair[at]]:
            at += 1
        count, start = _append(old, start, at, out, count), new_at
        while at < len(old.pair) and old.pair[at] <= until and is_remade[old.pair[at]]:
            at += 1
        until = old.pair[at] if at < len(old.pair) else len(is_remade)
        while new_at < len(new.pair) and new.pair[new_at] <= until:
            new_at += 1
        count = _append(new, start, new_at, out, count)
    return count


@inner_part
def _append(hops: Splits, first: int, end: int, out: Ints, count: int) -> int:
    for place in range(len(out)):
        column, into = hops[place][first:end], out[place, count:]
        for hop in range(len(column)):
            into[hop] = column[hop]
    return count + end - first


@lean_kernel
def _digest(splits: Splits, digests: Ints, counts: Ints) -> None:
    for hop in range(len(splits.pair)):
        pair, role = splits.pair[hop], splits.role[hop]
        word = scrambled(splits.tunnel[hop] << 12 | splits.slots[hop] << 2 | role)
        word ^= splits.port[hop]
        if role in (SHARE, FORK):
            digests[0, pair] = scrambled(digests[0, pair] ^ word)
        digests[1, pair] = scrambled(digests[1, pair] ^ word)
        counts[pair] += 1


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
    backup_offsets = backups.offsets + len(routes.links)
    start = np.concatenate([routes.link_offsets[path], backup_offsets[path[backed]]])
    end = np.concatenate([routes.link_offsets[path + 1], backup_offsets[path[backed] + 1]])
    owner = np.concatenate([np.arange(len(path)), backed])  # the paths' strands, then the backups'
    last = tunnels.ending(pairs.target, pairs.payload)[pair[owner]]
    member, tunnel = tunnels.along(members, links, start, end, point[owner], last)

    def other_members(strands: Ints) -> tuple[Ints, Ints, Ints]:
        """From the strand's own member onward, so that each first stands in for another."""
        bundle = links[start[strands]]
        place, other = others_in_turn(members.start[bundle], members.size[bundle], member[strands])
        return owner[strands[place]], members.port[other], tunnel[strands[place]]

    own, backup = slice(len(path)), np.arange(len(path), len(owner))
    role, port = np.where(parts > 0, SHARE, SPARE), members.port[member]
    return with_backups(
        Splits(pairs.number[pair], role, parts, port[own], tunnel[own]),
        other_members(shares),
        (backed, port[backup], tunnel[backup]),
        other_members(backup),
    )


def _items_of(owner: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """`spread` over the runs of the wanted owners."""
    counts = np.bincount(owner, minlength=wanted.max(initial=0) + 1)
    return spread((counts.cumsum() - counts)[wanted], counts[wanted])
