"""Paths brought up to date with the links, by new searches for just the pairs concerned."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from weakref import ref

import numpy as np

from geminet.compiled import inner_part, kernel, kernel_part, parallel_map, task_ranges
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.cheapest import ROUNDING
from geminet.paths.detours import NONE
from geminet.paths.edits import (
    Edits,
    add_edit,
    copy_into,
    detour_sums,
    edited,
    edits_from,
    first_edits,
    no_edits,
    tree_sums,
    with_room,
)
from geminet.paths.graph import (
    FAR,
    Graph,
    Tree,
    best_tight_link,
    grow_tree,
    live_graph,
    shorten_tree,
)
from geminet.paths.pathset import NO_GROUP, NO_PATH, PathSet, PathTables
from geminet.paths.shortest import (
    Candidates,
    Scratch,
    SearchCancelled,
    best_other_exit,
    search_source,
    shortest_paths,
    working_memory,
)

_MOST_IMPROVED = 64  # links; with more, a fresh search is quicker than asking whom each serves
_DESTINATIONS_PER_TASK = 64


def improved_links(before: Bundles, after: Bundles) -> Ints:
    """The links that have returned, grown shorter or been undrained. Any pair could gain by one."""
    better = ~before.live | (after.metric < before.metric) | (after.drained < before.drained)
    return np.flatnonzero(after.live & better)


def rerouted_paths(paths: PathSet, bundles: Bundles) -> PathSet:
    """Drop the paths whose links have died, grown longer or been drained, and search for little.

    A pair that has none left gets its one shortest. `bundles` has the same ends as before. Links
    that have improved are left as they were, in the result's `bundles` too.
    """
    after, spoilt = _without_improvements(paths.bundles, bundles), _spoilt(paths, bundles)
    if spoilt is None:
        return paths
    graph = live_graph(after)
    found = edited(paths, after, partial(_survivors, paths.tables, spoilt, graph))
    found = _remembering(found, paths)
    spoilt.ravel()[paths.unfinished] = 1
    return replace(found, unfinished=np.flatnonzero(spoilt > 0))


def repaired(
    paths: PathSet, bundles: Bundles, cancelled: Callable[[], bool] = lambda: False
) -> PathSet:
    """Search again for the pairs that lost a path, or could gain one by a link that has improved.

    `bundles` has the same ends as before. Once cancelled, it gives `rerouted_paths`.
    """
    intact = next(iter(_lenders(paths, bundles)), None)
    if intact and intact.bundles.same_routes(bundles):
        ancestors = (ref(paths), _edited_since(paths, intact)), *intact.ancestors
        return replace(intact, bundles=bundles, ancestors=ancestors)
    improved, spoilt = improved_links(paths.bundles, bundles), _spoilt(paths, bundles)
    if spoilt is None and not len(improved) and not len(paths.unfinished):
        return paths
    try:
        if len(improved) > _MOST_IMPROVED or not _trees_reach_over(paths.tables, improved):
            return shortest_paths(bundles, paths.paths_per_pair, cancelled)
        hit = np.zeros(paths.tables.pair_group.shape, bool) if spoilt is None else spoilt > 0
        hit.ravel()[paths.unfinished] = True
        found = paths
        if len(improved):
            ways = bundles.routing_metric, *_ways_over(bundles, improved)
            _by_destination(_mark_gainers, paths, *ways, hit)
            found = _with_intact_paths(paths, intact, bundles, hit) if intact else paths
        if found is paths or hit.any():
            found = _searched(found, bundles, hit, cancelled)
        found = replace(found, unfinished=paths.unfinished[:0], intact=intact)
        return found if spoilt is None else _remembering(found, paths)
    except SearchCancelled:
        return rerouted_paths(paths, bundles)


def _searched(
    paths: PathSet, bundles: Bundles, hit: Flags, cancelled: Callable[[], bool]
) -> PathSet:
    graph = live_graph(bundles)

    def edits_for(first: int, end: int) -> Edits:
        if cancelled():
            raise SearchCancelled
        memory = working_memory(bundles.node_count, len(bundles), paths.paths_per_pair)
        return _new_paths(paths.tables, first, end, hit, graph, *memory)

    return edited(paths, bundles, edits_for)


def _lenders(paths: PathSet, bundles: Bundles) -> list[PathSet]:
    """The intact sets whose links were all as good as these, or better. The newest is first."""
    return [one for one in paths.intact_sets if not len(improved_links(one.bundles, bundles))]


def _edited_since(paths: PathSet, intact: PathSet) -> Ints:
    pairs = paths.edited_since(intact)
    assert pairs is not None
    return pairs


def _with_intact_paths(paths: PathSet, intact: PathSet, bundles: Bundles, hit: Flags) -> PathSet:
    """Give the pairs in `hit` their `intact` paths, if those are all sound, and take them out."""
    spoilt = _spoilt(intact, bundles)
    is_sound = hit.copy() if spoilt is None else hit & (spoilt == 0)
    hit &= ~is_sound
    pairs = _edited_since(paths, intact)
    pairs = pairs[is_sound.ravel()[pairs]]
    return edited(paths, bundles, partial(edits_from, intact.tables, pairs))


def _remembering(found: PathSet, before: PathSet) -> PathSet:
    """Let paths that a failure edited keep those from before it, and from before the first."""
    if len(before.unfinished):
        return found
    intact, since = PathSet(before.bundles, before.tables), _edited_since(found, before)
    ancestors = [(ref(before), since)]
    for oldest in _lenders(before, before.bundles)[-1:]:
        known = ((ref(oldest), _edited_since(before, oldest)),)
        intact = replace(intact, ancestors=known, intact=oldest)
        ancestors.append((ref(oldest), _edited_since(found, oldest)))
    return replace(found, ancestors=(*ancestors, (ref(intact), since)), intact=intact)


def _without_improvements(before: Bundles, after: Bundles) -> Bundles:
    kept = before.live & after.live
    metric = np.where(kept, np.maximum(before.metric, after.metric), before.metric)
    drained = kept & (before.drained | after.drained)
    return replace(after, capacity=after.capacity * kept, metric=metric, drained=drained)


def _spoilt(paths: PathSet, bundles: Bundles) -> Ints | None:
    """[target, source]: see `_mark_spoilt`. None if no link is worse than it was."""
    before = paths.bundles
    worse = ~bundles.live | (bundles.metric > before.metric) | (bundles.drained > before.drained)
    if not (marks := before.live & worse).any():
        return None
    spoilt = np.zeros(paths.tables.pair_group.shape, np.uint16)
    _by_destination(_mark_spoilt, paths, marks.astype(float), spoilt)
    return spoilt


def _by_destination(work: Callable[..., None], paths: PathSet, *arguments: object) -> None:
    nodes = paths.bundles.node_count
    ranges = task_ranges(nodes, _DESTINATIONS_PER_TASK)
    parallel_map(lambda roots: work(paths.tables, *roots, *arguments), ranges)


def _trees_reach_over(tables: PathTables, links: Ints) -> bool:
    """Whether the links join no nodes that the trees keep apart: a path must lie on its tree."""
    for source, target in zip(tables.link_source[links], tables.link_target[links], strict=True):
        tree = tables.tree_link[tables.tree_start[target] : tables.tree_start[target + 1]]
        if source not in tables.link_source[tree]:
            return False
    return True


def _ways_over(bundles: Bundles, links: Ints) -> tuple[Floats, Floats]:
    """[links, nodes]: the distance to each link's far end by way of it, and from there onward.

    Neither part passes the link's other end, as no simple path could.
    """
    metric, graph = bundles.routing_metric, live_graph(bundles)
    backward = graph._replace(source=graph.target, target=graph.source)
    backward = backward._replace(in_start=graph.out_start, in_link=graph.out_link)
    ways = np.full((2, len(links), bundles.node_count), np.inf)
    for place, link in enumerate(links):
        near, far = graph.source[link], graph.target[link]
        _distances(graph, metric, near, far, ways[0, place])
        _distances(backward, metric, far, near, ways[1, place])
    return ways[0] + metric[links, None], ways[1]


@kernel
def _distances(graph: Graph, metric: Floats, root: int, avoided: int, distance: Floats) -> None:
    """Bellman and Ford's method, with a queue."""
    distance[root], waiting = 0.0, [root]
    for node in waiting:
        for link in graph.in_link[graph.in_start[node] : graph.in_start[node + 1]]:
            behind = graph.source[link]
            if behind != avoided and distance[node] + metric[link] < distance[behind]:
                distance[behind] = distance[node] + metric[link]
                waiting.append(behind)


@kernel_part
def _sums_toward(tables: PathTables, root: int, values: Floats) -> tuple[Floats, Floats]:
    """A value's sum along each node's tree path, and what each detour adds: NO_PATH, infinity."""
    on_tree = np.zeros(len(tables.pair_group))
    tree_sums(tables, root, values, np.empty(len(on_tree), np.int64), on_tree)
    on_detour = detour_sums(tables, root, values, on_tree)
    on_detour[NO_PATH] = np.inf
    return on_tree, on_detour


@kernel
def _mark_spoilt(tables: PathTables, first: int, end: int, marks: Floats, spoilt: Ints) -> None:
    """For each pair with a path over a marked link, set a bit for each place with no sound one."""
    for root in range(first, end):
        on_tree, on_detour = _sums_toward(tables, root, marks)
        start = tables.group_start[root]
        most = np.full(tables.group_start[root + 1] - start, -np.inf)
        for detours in tables.group_detour:
            for group in range(len(most)):
                extra = on_detour[detours[start + group]]
                most[group] = extra if most[group] < extra < np.inf else most[group]
        for source, group in enumerate(tables.pair_group[root]):
            if group != NO_GROUP and on_tree[source] + most[group] > 0:
                for k, detours in enumerate(tables.group_detour):
                    crossings = on_tree[source] + on_detour[detours[start + group]]
                    spoilt[root, source] |= (crossings > 0) << k


@kernel
def _mark_gainers(
    tables: PathTables,
    first: int,
    end: int,
    metric: Floats,
    until: Floats,
    onward: Floats,
    hit: Flags,
) -> None:
    """Mark the pairs whose way over an improved link is no longer than their longest path."""
    for root in range(first, end):
        on_tree, on_detour = _sums_toward(tables, root, metric)
        for source, group in enumerate(tables.pair_group[root]):
            longest = np.inf
            if group != NO_GROUP:
                last = tables.group_detour[-1, tables.group_start[root] + group]
                longest = ROUNDING * (on_tree[source] + on_detour[last])
            for link in range(len(until)):
                length = until[link, source] + onward[link, root]
                hit[root, source] |= source != root and length < np.inf and length <= longest


@kernel
def _survivors(tables: PathTables, spoilt: Ints, graph: Graph, first: int, end: int) -> Edits:
    """The edits that clear spoilt places, and give the shortest path to a pair left with none."""
    nodes, wanted = len(tables.pair_group), len(tables.group_detour)
    edits, count, heap = no_edits(), 0, np.empty((2 * len(graph.source) + 1, 2), np.int64)
    distance, tree_link, path = np.empty((3, nodes), np.int64)
    for root in range(first, end):
        has_tree = False
        for source, places in enumerate(spoilt[root]):
            if not places:
                continue
            node, hops = source, 0
            if places == (1 << wanted) - 1:
                if not has_tree:
                    distance[:], tree_link[:], has_tree = FAR, NONE, True
                    shorten_tree(graph, root, _tree_links(tables, root), heap, distance)
                while node != root and distance[node] < FAR:
                    if tree_link[node] == NONE:
                        tree_link[node] = best_tight_link(graph, root, distance, node)
                    path[hops], node, hops = (
                        tree_link[node],
                        graph.target[tree_link[node]],
                        hops + 1,
                    )
            edits = with_room(edits, count, wanted, hops)
            for k in range(wanted):
                if places >> k & 1:
                    copy_into(path[:hops], add_edit(edits, count, root, source, k, hops))
                    count, hops = count + 1, 0
    return first_edits(edits, count)


@kernel_part
def _tree_links(tables: PathTables, root: int) -> Ints:
    return tables.tree_link[tables.tree_start[root] : tables.tree_start[root + 1]]


@inner_part
def _extends_parent(
    graph: Graph, tree: Tree, source: int, parents_slack: int, parents_links: Ints
) -> bool:
    """Whether the parent's paths, one link longer, are the K shortest of `source` as well."""
    place = best_other_exit(graph, tree, source, tree.link[source])
    if place == NONE:
        return True
    if tree.slack[tree.exit_link[place]] <= parents_slack:
        return False
    visits = 0
    for link in parents_links:
        visits += graph.source[link] == source
    return visits == 0


@kernel
def _new_paths(
    tables: PathTables,
    first: int,
    end: int,
    hits: Flags,
    graph: Graph,
    scratch: Scratch,
    pool: Candidates,
) -> Edits:
    """The edits that replace all K paths of each pair in `hits`, [target, source]."""
    nodes, wanted = len(tables.pair_group), len(scratch.hops)
    edits, count = no_edits(), 0
    first_edit, last_slack = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    for root in range(first, end):
        hit, sources = hits[root], 0
        for source in range(nodes):
            sources += hit[source]
        if not sources:
            continue
        tree = grow_tree(graph, root, scratch.heap, _tree_links(tables, root))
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
                    copy_into(rest, links[1:])
            else:
                found, last_slack[source] = search_source(graph, tree, scratch, pool, source)
                for k in range(wanted):
                    path = scratch.links[k, : scratch.hops[k] if k < found else 0]
                    copy_into(path, add_edit(edits, count + k, root, source, k, len(path)))
            count += wanted
        for source in range(nodes):
            if hit[source] and tree.link[source] == NONE:  # It is cut off.
                edits = with_room(edits, count, wanted, 0)
                for k in range(wanted):
                    add_edit(edits, count + k, root, source, k, 0)
                count += wanted
    return first_edits(edits, count)
