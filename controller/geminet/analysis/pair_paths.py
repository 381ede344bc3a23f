"""Some pairs' paths and ratios, as flat arrays of node numbers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.planning.plan import Plan


@dataclass(frozen=True, eq=False)
class PairPaths:
    """Each pair takes the next `path_counts` paths, and each path the next `path_lengths` nodes."""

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
        """Whole pairs, with at most `most_nodes` path nodes to a piece if one pair has no more."""
        if len(self) > 1 and len(self.path_nodes) > most_nodes:
            first_half = np.arange(len(self)) < len(self) // 2
            yield from self.where(first_half).in_pieces(most_nodes)
            yield from self.where(~first_half).in_pieces(most_nodes)
        elif len(self):
            yield self

    def pairs_of_paths(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.path_counts)
