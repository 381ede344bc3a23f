"""New shortest paths for just the pairs that lost one."""

from dataclasses import replace

import numpy as np

from geminet.compiled import inner_part, kernel, kernel_part
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.detours import NONE
from geminet.paths.edits import (
    Edits,
    add_edit,
    detour_sums,
    edited,
    first_edits,
    no_edits,
    tree_sums,
    with_room,
)
from geminet.paths.graph import Graph, Tree, grow_tree, live_graph
from geminet.paths.pathset import NO_GROUP, NO_PATH, PathSet, PathTables
from geminet.paths.shortest import Candidates, Scratch, other_exit, search_source, working_memory


def has_improved(before: Bundles, after: Bundles) -> bool:
    """Whether a link has returned, grown shorter or been undrained. Any pair could then gain."""
    better = ~before.live | (after.metric < before.metric) | (after.drained < before.drained)
    return bool((after.live & better).any())


def repaired(paths: PathSet, bundles: Bundles) -> PathSet:
    """Search again for the pairs with a path whose links have died, grown longer or been drained.

    `bundles` has the same ends as before. Links that have improved are left as they were, in the
    result's `bundles` too.
    """
    before = paths.bundles
    kept = before.live & bundles.live
    worse = before.live & (
        ~kept | (bundles.metric > before.metric) | (bundles.drained > before.drained)
    )
    if not worse.any():
        return paths
    metric = np.where(kept, np.maximum(before.metric, bundles.metric), before.metric)
    drained = kept & (before.drained | bundles.drained)
    after = replace(bundles, capacity=bundles.capacity * kept, metric=metric, drained=drained)
    graph, marks = live_graph(after), worse.astype(float)

    def edits_for(first: int, end: int) -> Edits:
        memory = working_memory(after.node_count, len(after), paths.paths_per_pair)
        return _new_paths(paths.tables, first, end, marks, graph, *memory)

    return edited(paths, after, edits_for)


@kernel_part
def _mark_sources(tables: PathTables, root: int, marks: Floats, hit: Flags) -> int:
    """Set `hit` for the sources that have a path over a marked link, and count them."""
    on_tree, count = np.zeros(len(hit)), 0
    tree_sums(tables, root, marks, np.empty(len(hit), np.int64), on_tree)
    on_detour, first = detour_sums(tables, root, marks, on_tree), tables.group_start[root]
    on_detour[NO_PATH] = -np.inf
    most = np.full(tables.group_start[root + 1] - first, -np.inf)
    for detours in tables.group_detour:
        for group in range(len(most)):
            most[group] = max(most[group], on_detour[detours[first + group]])
    for source, group in enumerate(tables.pair_group[root]):
        hit[source] = group != NO_GROUP and on_tree[source] + most[group] > 0
        count += hit[source]
    return count


@inner_part
def _extends_parent(
    graph: Graph, tree: Tree, source: int, parents_slack: int, parents_links: Ints
) -> bool:
    """Whether the parent's paths, one link longer, are the K shortest of `source` as well."""
    place = other_exit(tree, source, tree.exit_start[source], tree.link[source])
    if place == NONE:
        return True
    if tree.slack[tree.exit_link[place]] <= parents_slack:
        return False
    visits = 0
    for link in parents_links:
        visits += graph.source[link] == source
    return visits == 0


@inner_part
def _copy(links: Ints, into: Ints) -> None:
    for hop in range(len(links)):
        into[hop] = links[hop]


@kernel
def _new_paths(
    tables: PathTables,
    first: int,
    end: int,
    marks: Floats,
    graph: Graph,
    scratch: Scratch,
    pool: Candidates,
) -> Edits:
    """The edits that replace all K paths of each pair that uses a marked link."""
    nodes, wanted = len(tables.pair_group), len(scratch.hops)
    edits, count, hit = no_edits(), 0, np.zeros(nodes, np.bool_)
    first_edit, last_slack = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    for root in range(first, end):
        if not _mark_sources(tables, root, marks, hit):
            continue
        tree = grow_tree(graph, root, scratch.heap)
        for source in tree.order[1:]:
            if not hit[source]:
                continue
            edits, parent = with_room(edits, count, wanted, wanted * nodes), tree.parent[source]
            above, first_edit[source] = first_edit[parent], count
            if hit[parent] and _extends_parent(
                graph,
                tree,
                source,
                last_slack[parent],
                edits.links[edits.ends[above] : edits.ends[above + wanted]],
            ):
                last_slack[source] = last_slack[parent]
                for k in range(wanted):
                    rest = edits.links[edits.ends[above + k] : edits.ends[above + k + 1]]
                    links = add_edit(edits, count + k, root, source, k, len(rest) + (len(rest) > 0))
                    links[:1] = tree.link[source]
                    _copy(rest, links[1:])
            else:
                found, last_slack[source] = search_source(graph, tree, scratch, pool, source)
                for k in range(wanted):
                    path = scratch.links[k, : scratch.hops[k] if k < found else 0]
                    _copy(path, add_edit(edits, count + k, root, source, k, len(path)))
            count += wanted
        for source in range(nodes):
            if hit[source] and tree.link[source] == NONE:  # It is cut off.
                edits = with_room(edits, count, wanted, 0)
                for k in range(wanted):
                    add_edit(edits, count + k, root, source, k, 0)
                count += wanted
    return first_edits(edits, count)
