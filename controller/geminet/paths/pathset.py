"""The candidate paths of all pairs, without a list of links for any of them.

Each destination has one tree that points toward it. A path follows that tree except at its
**sidetracks**. A **detour** is a sequence of sidetracks, stored as its first link and the detour
that is left, so paths that end alike share storage. A source and a detour name a path.

Sources with the same detours toward a destination form a **group**. Their paths differ from one
another by the same links, so any prices split them alike and the solver treats them as one.
"""

from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import ref

import numpy as np

from geminet.network.arrays import Ints
from geminet.network.bundles import Bundles

# Every destination's first two detours.
TREE_PATH = 0  # no sidetrack
NO_PATH = 1  # fills the places of a pair that has fewer than K paths
FIRST_DETOUR = 2

NO_GROUP = -1


class PathTables(NamedTuple):
    """The paths as flat arrays. Destination t owns `x_start[t]:x_start[t + 1]` of each `x_`."""

    link_source: Ints  # uint16 [links]
    link_target: Ints
    tree_start: Ints  # int64 [nodes + 1]
    tree_link: Ints  # uint16; a link comes after the tree link of its target
    detour_start: Ints
    detour_link: Ints  # uint16; the first sidetrack
    detour_rest: Ints  # uint32; an earlier detour of the destination; TREE_PATH entries come first
    group_start: Ints
    group_detour: Ints  # uint32 [K, groups], shortest first, counted within the destination
    pair_group: Ints  # int32 [target, source], counted within the destination, or NO_GROUP


@dataclass(frozen=True, eq=False)
class PathSet:
    """Up to K candidate paths for every pair. A pair's number is target x nodes + source."""

    bundles: Bundles  # what the paths were found on
    tables: PathTables
    # The pairs that a hasty repair left with fewer than their K shortest.
    unfinished: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    # The sets that edits made it from, the newest first, each with the pairs edited since.
    ancestors: "tuple[tuple[ref[PathSet], Ints], ...]" = ()
    # The ancestor from before the last failure, kept for when links return. Its own is the one from
    # before the first failure that lasts, and has none.
    intact: "PathSet | None" = None

    @property
    def intact_sets(self) -> "list[PathSet]":
        """The ancestors from before failures, the newest first."""
        return [self.intact, *self.intact.intact_sets] if self.intact else []

    def edited_since(self, earlier: "PathSet") -> Ints | None:
        """The pairs whose paths may differ from `earlier`'s, in order. None if any may."""
        if earlier is self:
            return np.zeros(0, np.int64)
        return next((pairs for known, pairs in self.ancestors if known() is earlier), None)

    @property
    def paths_per_pair(self) -> int:
        return len(self.tables.group_detour)

    @property
    def group_count(self) -> int:
        return int(self.tables.group_start[-1])

    def group_of(self, source: int, target: int) -> int | None:
        """The pair's column in arrays over groups, or None if it has no path."""
        group = int(self.tables.pair_group[target, source])
        return None if group == NO_GROUP else int(self.tables.group_start[target]) + group
