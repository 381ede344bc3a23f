"""Paths spelled out link by link, for exports and for people."""

from dataclasses import dataclass

import numpy as np

from geminet.compiled import even_ranges, kernel, kernel_part, parallel_map, thread_count
from geminet.network.arrays import Ints
from geminet.paths.pathset import FIRST_DETOUR, NO_GROUP, NO_PATH, PathSet, PathTables


@dataclass(frozen=True, eq=False)
class ExpandedPaths:
    """Paths link by link, in the pairs' order: path p is `links[offsets[p]:offsets[p + 1]]`."""

    pair: Ints  # [paths]; a place in the pairs that were asked for
    rank: Ints  # [paths]; 0 for a pair's shortest
    group: Ints  # [paths]; the column in arrays over groups
    offsets: Ints
    links: Ints


def connected_pairs(paths: PathSet) -> tuple[Ints, Ints]:
    """The sources and targets of all pairs that have a path, by target and then source."""
    targets, sources = np.nonzero(paths.tables.pair_group != NO_GROUP)
    return sources.astype(np.int32), targets.astype(np.int32)


def expand(paths: PathSet, sources: Ints, targets: Ints) -> ExpandedPaths:
    """All paths of the given pairs. It is fastest when pairs with one target stand together."""
    tables = paths.tables
    sources, targets = np.asarray(sources, np.int32), np.asarray(targets, np.int32)
    own_group = tables.pair_group[targets, sources]
    connected = np.flatnonzero(own_group != NO_GROUP).astype(np.int32)
    groups = (tables.group_start[targets] + own_group)[connected].astype(np.int32)
    detours = tables.group_detour[:, groups].T
    present = detours != NO_PATH
    counts = present.sum(axis=1)
    pair, detour = np.repeat(connected, counts), detours[present]
    rank = np.broadcast_to(np.arange(paths.paths_per_pair, dtype=np.uint8), present.shape)[present]
    source, target = sources[pair], targets[pair]

    ranges = even_ranges(len(pair), min(thread_count(), len(pair) // 10_000))
    offsets = np.zeros(len(pair) + 1, np.int64)

    def walk_all(links: Ints) -> None:
        parallel_map(
            lambda part: _walk(tables, *part, source, target, detour, offsets, links), ranges
        )

    walk_all(np.empty(0, np.uint16))
    np.cumsum(offsets, out=offsets)
    links = np.empty(offsets[-1], np.uint16)
    walk_all(links)
    return ExpandedPaths(pair, rank, np.repeat(groups, counts), offsets, links)


@kernel_part
def _index_tree(tables: PathTables, root: int, tree_link: Ints) -> None:
    for link in tables.tree_link[tables.tree_start[root] : tables.tree_start[root + 1]]:
        tree_link[tables.link_source[link]] = link


@kernel
def _walk(
    tables: PathTables,
    first: int,
    end: int,
    sources: Ints,
    targets: Ints,
    detours: Ints,
    offsets: Ints,
    links: Ints,
) -> None:
    """Write paths `first` to `end` into `links`; if that is empty, their lengths into `offsets`."""
    tree_link, root = np.zeros(len(tables.pair_group), np.int64), -1
    for path in range(first, end):
        if targets[path] != root:
            root = targets[path]
            _index_tree(tables, root, tree_link)
        node, detour, hops = sources[path], detours[path], 0
        while node != root:
            link, row = tree_link[node], tables.detour_start[root] + detour
            if detour >= FIRST_DETOUR and tables.link_source[tables.detour_link[row]] == node:
                link, detour = tables.detour_link[row], tables.detour_rest[row]
            if len(links):
                links[offsets[path] + hops] = link
            node, hops = tables.link_target[link], hops + 1
        if not len(links):
            offsets[path + 1] = hops
