"""The K shortest simple paths for all pairs, found one destination at a time.

This is Yen's method with lazy candidates. Lengths are integers, so ties are exact, and are kept
as **slack**: how much longer than the tree path a choice makes the whole path.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geminet.compiled import even_ranges, inner_part, kernel, parallel_map
from geminet.errors import InputError
from geminet.network.arrays import Ints
from geminet.network.bundles import Bundles
from geminet.paths.detours import NONE, finish_table, intern_detour
from geminet.paths.graph import (
    FAR,
    Graph,
    Tree,
    grow_tree,
    heap_drop_least,
    heap_push,
    list_exits,
    live_graph,
)
from geminet.paths.pathset import FIRST_DETOUR, NO_GROUP, NO_PATH, PathSet, PathTables
from geminet.paths.ties import best_candidate, note_uses, walk_apart

DEFAULT_PATHS_PER_PAIR = 4
MAX_PATHS_PER_PAIR = 16

_DESTINATIONS_PER_TASK = 24


class SearchCancelled(Exception):
    """The caller no longer wants the paths."""


class Candidates(NamedTuple):
    """Ways to branch off the paths found so far for one source."""

    slack: Ints  # a lower bound, which each check raises until it is exact
    path: Ints  # the path it branches off
    hop: Ints  # after how many of that path's links
    exit: Ints  # by which place in `Tree.exit_link`
    before: Ints  # the slack up to the branch
    checked: Ints  # if so, the node's next exit has been offered too


class Scratch(NamedTuple):
    """Working memory. A mark counts only while it equals a stamp drawn from `clock`."""

    clock: Ints  # [1]
    blocked: Ints  # [nodes], marks
    reached: Ints  # [nodes], marks
    cost: Ints  # [nodes]
    via: Ints  # [nodes]
    heap: Ints  # [2 x links + 1, 2]: key, node
    links: Ints  # [K, nodes]: the paths found so far
    hops: Ints  # [K]
    link_uses: Ints  # [links]; by the paths found so far, where ties are spread
    node_uses: Ints  # [nodes]


def shortest_paths(
    bundles: Bundles,
    paths_per_pair: int = DEFAULT_PATHS_PER_PAIR,
    cancelled: Callable[[], bool] = lambda: False,
) -> PathSet:
    if not 1 <= paths_per_pair <= MAX_PATHS_PER_PAIR:
        raise InputError(f"must be from 1 to {MAX_PATHS_PER_PAIR}", "paths_per_pair")
    graph, nodes = live_graph(bundles), bundles.node_count
    pair_group = np.full((nodes, nodes), NO_GROUP, np.int32)

    def search(roots: tuple[int, int]) -> list[tuple[Ints, Ints, Ints, Ints]]:
        if cancelled():
            raise SearchCancelled
        scratch, pool = working_memory(nodes, len(bundles), paths_per_pair)
        found = []
        for root in range(*roots):
            tree, detours, groups = search_destination(graph, scratch, pool, root, pair_group[root])
            link, rest = detours[:, 0].astype(np.uint16), detours[:, 1].astype(np.uint32)
            found.append((tree.astype(np.uint16), link, rest, groups.astype(np.uint32)))
        return found

    tasks = parallel_map(search, even_ranges(nodes, nodes // _DESTINATIONS_PER_TASK))
    trees, links, rests, groups = zip(*(found for task in tasks for found in task), strict=True)
    tables = PathTables(
        link_source=bundles.source,
        link_target=bundles.target,
        tree_start=_starts(trees),
        tree_link=np.concatenate(trees),
        detour_start=_starts(links),
        detour_link=np.concatenate(links),
        detour_rest=np.concatenate(rests),
        group_start=_starts(groups),
        group_detour=np.ascontiguousarray(np.concatenate(groups).T),
        pair_group=pair_group,
    )
    return PathSet(bundles, tables)


def _starts(parts: tuple[Ints, ...]) -> Ints:
    return np.cumsum([0, *map(len, parts)], dtype=np.int64)


def working_memory(nodes: int, links: int, paths_per_pair: int) -> tuple[Scratch, Candidates]:
    def zeros(*shape: int) -> Ints:
        return np.zeros(shape, np.int64)

    scratch = Scratch(
        clock=zeros(1),
        blocked=zeros(nodes),
        reached=zeros(nodes),
        cost=zeros(nodes),
        via=zeros(nodes),
        heap=zeros(2 * links + 1, 2),
        links=zeros(paths_per_pair, nodes),
        hops=zeros(paths_per_pair),
        link_uses=zeros(links),
        node_uses=zeros(nodes),
    )
    # Each path offers each link at most once.
    return scratch, Candidates(*zeros(len(Candidates._fields), paths_per_pair * links + 1))


@inner_part
def next_stamp(scratch: Scratch) -> int:
    scratch.clock[0] += 1
    return scratch.clock[0]  # type: ignore[no-any-return]


@inner_part
def follow_tree(tree: Tree, node: int, links: Ints, hops: int) -> int:
    while tree.link[node] != NONE:
        links[hops] = tree.link[node]
        node = tree.parent[node]
        hops += 1
    return hops


@inner_part
def tree_path_is_clear(tree: Tree, node: int, blocked: Ints, stamp: int) -> bool:
    while node != NONE and blocked[node] != stamp:
        node = tree.parent[node]
    return node == NONE


@inner_part
def search_around(
    graph: Graph, tree: Tree, scratch: Scratch, start: int, stamp: int, limit: int
) -> tuple[int, int]:
    """A* to the nearest node whose tree path avoids the nodes blocked by `stamp`.

    Returns it and the slack on the way. If that exceeds `limit`: NONE and a lower bound.
    """
    heap, cost, reached = scratch.heap, scratch.cost, scratch.reached
    cost[start], reached[start] = 0, stamp
    size, beyond = heap_push(heap, 0, 0, start), FAR
    while size:
        key, node = heap[0, 0], heap[0, 1]
        size = heap_drop_least(heap, size)
        if key > cost[node]:
            continue
        if tree_path_is_clear(tree, node, scratch.blocked, stamp):
            return node, key
        for place in range(graph.out_start[node], list_exits(graph, tree, node)):
            link = tree.exit_link[place]
            ahead, total = graph.target[link], key + tree.slack[link]
            if scratch.blocked[ahead] == stamp or (
                reached[ahead] == stamp and total >= cost[ahead]
            ):
                continue
            if total > limit:
                beyond = min(beyond, total)
                break
            cost[ahead], reached[ahead], scratch.via[ahead] = total, stamp, link
            size = heap_push(heap, size, total, ahead)
    return NONE, beyond


@inner_part
def block_prefix(graph: Graph, scratch: Scratch, path: int, hop: int) -> int:
    """Block the nodes of `path` up to the one that its link number `hop` leaves."""
    stamp = next_stamp(scratch)
    for place in range(hop + 1):
        scratch.blocked[graph.source[scratch.links[path, place]]] = stamp
    return stamp


@inner_part
def write_branch(
    graph: Graph,
    tree: Tree,
    scratch: Scratch,
    path: int,
    hop: int,
    link: int,
    clear: int,
    into: int,
) -> None:
    """Store the path that leaves `path` by `link` and follows the last search to `clear`."""
    links = scratch.links[into]
    for place in range(hop):
        links[place] = scratch.links[path, place]
    links[hop] = link
    hops, node = hop + 1, clear
    while node != graph.target[link]:
        hops, node = hops + 1, graph.source[scratch.via[node]]
    node = clear
    for place in range(hops - 1, hop, -1):
        links[place] = scratch.via[node]
        node = graph.source[links[place]]
    scratch.hops[into] = follow_tree(tree, clear, links, hops)


@inner_part
def add_candidate(
    tree: Tree, pool: Candidates, count: int, path: int, hop: int, place: int, before: int
) -> int:
    pool.slack[count] = before + tree.slack[tree.exit_link[place]]
    pool.path[count], pool.hop[count], pool.exit[count] = path, hop, place
    pool.before[count], pool.checked[count] = before, False
    return count + 1


@inner_part
def other_exit(tree: Tree, node: int, place: int, taken: int) -> int:
    """The first of `node`'s exits from `place` on that is not the link `taken`, or NONE."""
    end = tree.exit_end[node]
    if place < end and tree.exit_link[place] == taken:
        place += 1
    return place if place < end else NONE


@inner_part
def best_other_exit(graph: Graph, tree: Tree, node: int, taken: int) -> int:
    list_exits(graph, tree, node)
    return other_exit(tree, node, graph.out_start[node], taken)


@inner_part
def add_branches(
    graph: Graph, tree: Tree, scratch: Scratch, pool: Candidates, count: int, path: int, first: int
) -> int:
    """Offer the best other exit at each node of `path` from hop `first` on."""
    before = 0
    for hop in range(scratch.hops[path]):
        link = scratch.links[path, hop]
        place = best_other_exit(graph, tree, graph.source[link], link)
        if hop >= first and place != NONE:
            count = add_candidate(tree, pool, count, path, hop, place, before)
        before += tree.slack[link]
    return count


@inner_part
def search_source(
    graph: Graph, tree: Tree, scratch: Scratch, pool: Candidates, source: int
) -> tuple[int, int]:
    """Find one source's paths into `scratch.links`. Return their count, and the K-th's slack.

    That slack is FAR if there are fewer than K.
    """
    wanted = len(scratch.hops)
    scratch.hops[0] = follow_tree(tree, source, scratch.links[0], 0)
    found, slack, is_tied = 1, 0, tree.shortest_count[source] > wanted
    note_uses(graph, scratch, 0, 1)
    while is_tied and found < wanted:
        walk_apart(graph, tree, scratch, source, found)
        note_uses(graph, scratch, found, 1)
        found += 1
    count = add_branches(graph, tree, scratch, pool, 0, 0, 0) if found < wanted else 0
    while found < wanted:
        best = best_candidate(graph, tree, scratch, pool, count)
        if count == 0 or pool.slack[best] == FAR:
            slack = FAR
            break
        path, hop, before = pool.path[best], pool.hop[best], pool.before[best]
        link = tree.exit_link[pool.exit[best]]
        if not pool.checked[best]:
            taken = scratch.links[path, hop]
            place = other_exit(tree, graph.source[link], pool.exit[best] + 1, taken)
            if place != NONE:
                count = add_candidate(tree, pool, count, path, hop, place, before)
        slack, pool.slack[best], pool.checked[best] = pool.slack[best], FAR, True
        stamp = block_prefix(graph, scratch, path, hop)
        if scratch.blocked[graph.target[link]] == stamp:
            continue
        # Searching twice as far each time keeps hopeless branches cheap and repeats few.
        branch = before + tree.slack[link]
        clear, after = search_around(
            graph, tree, scratch, graph.target[link], stamp, 2 * (slack - branch)
        )
        if clear == NONE or branch + after > slack:
            pool.slack[best] = FAR if after == FAR else branch + after
            continue
        write_branch(graph, tree, scratch, path, hop, link, clear, found)
        note_uses(graph, scratch, found, 1)
        found += 1
        if found < wanted:
            count = add_branches(graph, tree, scratch, pool, count, found - 1, hop + 1)
    for path in range(found):
        note_uses(graph, scratch, path, -1)
    return found, slack


@inner_part
def shares_parents_paths(
    graph: Graph, tree: Tree, source: int, parents_slack: int, table: Ints, detours: Ints
) -> bool:
    """Whether the parent's paths, one link longer, are the K shortest of `source` as well."""
    place = best_other_exit(graph, tree, source, tree.link[source])
    if place == NONE:
        return True
    if tree.slack[tree.exit_link[place]] <= parents_slack:
        return False
    # A path of the parent's that passes `source` has to leave it by a sidetrack.
    for detour in detours:
        while detour >= FIRST_DETOUR:
            if graph.source[table[detour, 0]] == source:
                return False
            detour = table[detour, 1]
    return True


@kernel
def search_destination(
    graph: Graph, scratch: Scratch, pool: Candidates, root: int, pair_group: Ints
) -> tuple[Ints, Ints, Ints]:
    """Find all paths toward `root`, and fill `pair_group` [nodes].

    Returns tree links, detours [detours, 2] and groups [groups, K].
    """
    tree = grow_tree(graph, root, scratch.heap, np.zeros(0, np.uint16))
    nodes, wanted = len(pair_group), len(scratch.hops)
    table, size = np.zeros((FIRST_DETOUR + 2 * wanted * nodes, 3), np.int64), FIRST_DETOUR
    newest = np.full(len(graph.source), NONE)
    group_detour, group_slack = np.full((nodes, wanted), NO_PATH), np.empty(nodes, np.int64)
    groups = 0
    for source in tree.order[1:]:
        above = pair_group[tree.parent[source]]
        if above != NO_GROUP and shares_parents_paths(
            graph, tree, source, group_slack[above], table, group_detour[above]
        ):
            pair_group[source] = above
            continue
        found, group_slack[groups] = search_source(graph, tree, scratch, pool, source)
        if size + wanted * nodes > len(table):
            table = np.concatenate((table, table))
        for path in range(found):
            links = scratch.links[path, : scratch.hops[path]]
            group_detour[groups, path], size = intern_detour(
                links, graph.source, tree.link, table, size, newest
            )
        pair_group[source] = groups
        groups += 1
    detours = finish_table(table[:size], group_detour[:groups])
    return tree.link[tree.order[1:]], detours, group_detour[:groups]
