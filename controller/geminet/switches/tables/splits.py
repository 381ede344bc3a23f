"""One pair's ways through the network: weighted strands, their backups, and spare tunnels."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from geminet.switches.tables.tunnels import Bundle, Hop, Path, Strands, piece_at, port_bit
from geminet.switches.weights import round_to_slots


class Candidate(NamedTuple):
    path: Path
    ratio: float
    backup: Path  # empty if it has none


class Share(NamedTuple):
    slots: int
    hop: Hop
    backups: tuple[Hop, ...]  # in order of preference


class Split(NamedTuple):
    shares: tuple[Share, ...]
    spares: tuple[Hop, ...]  # the candidates' strands that carry nothing, shortest first
    ports: int  # the `port_bit` of each port that the shares or their backups leave by

    def hops(self) -> list[Hop]:
        return [hop for each in self.shares for hop in (each.hop, *each.backups)] + [*self.spares]


def split_of(candidates: Sequence[Candidate], strands: Strands, bundles: list[Bundle]) -> Split:
    """Paths are rounded before their strands are, so a bundle never bends a path's ratio."""
    shares, spares, ports = [], [], 0
    path_slots = round_to_slots([candidate.ratio for candidate in candidates])
    for (path, _, backup), slots in zip(candidates, path_slots, strict=True):
        pieces, parts = strands.of(path), [slots]
        if len(pieces) > 1:
            cuts = pairwise([0.0, *(end for end, _ in pieces)])
            parts = round_to_slots([end - start for start, end in cuts], slots)
        for (end, hop), part in zip(pieces, parts, strict=True):
            if not part:
                spares.append(hop)
                continue
            first = bundles[path[0]]
            backups = _other_members(hop, first)
            if backup:
                detour = piece_at(strands.of(backup), end)
                backups += (detour, *_other_members(detour, bundles[backup[0]]))
            shares.append(Share(part, hop, backups))
            for port, tunnel in hop, *backups:
                ports |= port_bit((first.source, port)) | tunnel.ports
    return Split(tuple(shares), tuple(spares), ports)


def _other_members(hop: Hop, bundle: Bundle) -> tuple[Hop, ...]:
    """From the hop's own onward, so that each member is the first to stand in for one other."""
    if len(bundle.members) == 1:
        return ()
    ports = [port for _, port in bundle.members]
    own = ports.index(hop.port)
    return tuple(Hop(port, hop.tunnel) for port in ports[own + 1 :] + ports[:own])
