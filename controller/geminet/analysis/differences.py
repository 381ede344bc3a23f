"""Pairs' paths and ratios as flat arrays, and how two plans' differ, in bounded chunks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.planning.plan import Plan

# With its nodes bounded too, a chunk stays under the 4 MB that gRPC clients accept.
PAIRS_PER_CHUNK = 4096
NODES_PER_CHUNK = 1_000_000
_PATHS_PER_PIECE = 65_536


@dataclass(frozen=True, eq=False)
class PairPaths:
    """Some pairs' paths and ratios, as flat arrays.

    Each pair takes the next `path_counts` paths, and each path the next `path_lengths` nodes.
    """

    sources: Ints  # [pairs]
    targets: Ints
    path_counts: Ints  # 0 for a pair that is not connected
    ratios: Floats  # [paths]
    path_lengths: Ints
    path_nodes: Ints

    @classmethod
    def of(cls, plan: Plan, sources: Ints, targets: Ints) -> "PairPaths":
        routes = plan.routes(sources, targets)
        offsets, nodes = plan.visited_nodes(routes)
        counts = np.bincount(routes.pair, minlength=len(sources))
        return cls(sources, targets, counts, routes.ratio, np.diff(offsets), nodes)

    def __len__(self) -> int:
        return len(self.sources)

    def where(self, chosen: Flags) -> "PairPaths":
        if chosen.all():
            return self
        paths = np.repeat(chosen, self.path_counts)
        return PairPaths(
            self.sources[chosen],
            self.targets[chosen],
            self.path_counts[chosen],
            self.ratios[paths],
            self.path_lengths[paths],
            self.path_nodes[np.repeat(paths, self.path_lengths)],
        )

    def in_pieces(self, most_nodes: int) -> Iterator["PairPaths"]:
        """Cut into pieces of whole pairs and at most `most_nodes` nodes, unless a pair has more."""
        if len(self) > 1 and (
            len(self.path_nodes) > most_nodes or len(self.ratios) > _PATHS_PER_PIECE
        ):
            first_half = np.arange(len(self)) < len(self) // 2
            yield from self.where(first_half).in_pieces(most_nodes)
            yield from self.where(~first_half).in_pieces(most_nodes)
        elif len(self):
            yield self

    def pairs_of_paths(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.path_counts)


@dataclass(frozen=True, eq=False)
class Chunk:
    """New values for some pairs. A pair left with no path is no longer connected."""

    pairs: PairPaths
    ratios_only: bool  # the pairs keep the paths that they had


def can_compare(before: Plan, after: Plan) -> bool:
    """Whether node numbers, which pairs and paths are made of, mean the same in both plans."""
    return before.topology.node_ids == after.topology.node_ids


def snapshot_chunks(plan: Plan) -> Iterator[Chunk]:
    for sources, targets in _blocks(*plan.connected_pairs()):
        yield from _replacements(PairPaths.of(plan, sources, targets))


def change_chunks(before: Plan, after: Plan) -> Iterator[Chunk]:
    """The chunks that turn `before` into `after`."""
    if before is after:
        return
    for sources, targets in _blocks(*_connected_in_either(before, after)):
        old, new = PairPaths.of(before, sources, targets), PairPaths.of(after, sources, targets)
        same = _same_paths(old, new)
        yield from _replacements(new.where(~same))
        old, new = old.where(same), new.where(same)
        reweighted = _pairs_with(new, old.ratios != new.ratios)
        if reweighted.any():
            pieces = new.where(reweighted).in_pieces(len(new.path_nodes))
            yield from (Chunk(piece, ratios_only=True) for piece in pieces)


def _replacements(pairs: PairPaths) -> Iterator[Chunk]:
    return (Chunk(piece, ratios_only=False) for piece in pairs.in_pieces(NODES_PER_CHUNK))


def _blocks(sources: Ints, targets: Ints) -> Iterator[tuple[Ints, Ints]]:
    for first in range(0, len(sources), PAIRS_PER_CHUNK):
        block = slice(first, first + PAIRS_PER_CHUNK)
        yield sources[block], targets[block]


def _connected_in_either(before: Plan, after: Plan) -> tuple[Ints, Ints]:
    connected = np.zeros((len(after.topology.nodes),) * 2, bool)
    for plan in (before, after):
        sources, targets = plan.connected_pairs()
        connected[targets, sources] = True
    targets, sources = np.nonzero(connected)
    return sources, targets


def _same_paths(old: PairPaths, new: PairPaths) -> Flags:
    """Which pairs kept their paths. It narrows by count, lengths and nodes, so arrays line up."""
    same: Flags = old.path_counts == new.path_counts
    old, new = old.where(same), new.where(same)
    same_lengths = ~_pairs_with(new, old.path_lengths != new.path_lengths)
    same[same.nonzero()] = same_lengths
    old, new = old.where(same_lengths), new.where(same_lengths)
    differing_nodes = np.flatnonzero(old.path_nodes != new.path_nodes)
    differing_paths = np.searchsorted(np.cumsum(new.path_lengths), differing_nodes, side="right")
    same[same.nonzero()] = ~_pairs_with(new, differing_paths)
    return same


def _pairs_with(pairs: PairPaths, paths: Flags | Ints) -> Flags:
    """The pairs that own any of the given paths."""
    found = np.zeros(len(pairs), bool)
    found[pairs.pairs_of_paths()[paths]] = True
    return found
