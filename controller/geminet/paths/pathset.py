"""The candidate paths of all pairs, without a list of links for any of them.

Each destination has one tree that points toward it. A path follows that tree except at its
**sidetracks**. A **detour** is a sequence of sidetracks, stored as its first link and the detour
that is left, so paths that end alike share storage. A source and a detour name a path.

Sources with the same detours toward a destination form a **group**. Their paths differ from one
another by the same links, so any prices split them alike and the solver treats them as one.
"""

from dataclasses import dataclass
from typing import NamedTuple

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
    """Up to K candidate paths for every pair."""

    bundles: Bundles  # what the paths were found on
    tables: PathTables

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
