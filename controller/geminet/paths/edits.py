"""A set of paths with some of them replaced. The trees stay, even where their links have died."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import ref

import numpy as np

from geminet.compiled import inner_part, joined, kernel, kernel_part, parallel_map, task_ranges
from geminet.network.arrays import Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.detours import NONE, add_row, finish_table, intern_detour
from geminet.paths.pathset import FIRST_DETOUR, NO_GROUP, NO_PATH, TREE_PATH, PathSet, PathTables

_DESTINATIONS_PER_TASK = 24
_MOST_EDITS_PATCHED = 32  # of one destination. With more, rewriting its tables is quicker.
_DETOURS_PER_REWRITE = 256  # Tables that have grown by so many are cleared of the unused ones.
_MOST_ANCESTORS = 3  # One plan may edit its paths so often: to repair, to keep and to limit them.


class Edits(NamedTuple):
    """Paths to replace: edit e puts `links[ends[e]:ends[e + 1]]` in one of a pair's K places.

    An empty path clears the place. Any other may leave out the links of its tree. Edits are ordered
    by target. All arrays are int64.
    """

    place: Ints  # [edits, 3]: target, source, rank
    ends: Ints  # [edits + 1]
    links: Ints


def edited(paths: PathSet, bundles: Bundles, edits_for: Callable[[int, int], Edits]) -> PathSet:
    """The paths after the edits that `edits_for(first, end)` gives for a range of destinations.

    It is called on several threads. A pair's paths end up distinct, by their length in `bundles`.
    """
    tables, nodes, metric = paths.tables, bundles.node_count, bundles.routing_metric
    pair_group = np.empty_like(tables.pair_group)
    sizes = np.zeros((2, nodes + 1), np.int64)

    touched = np.zeros(pair_group.shape, bool)

    def rewrite(roots: tuple[int, int]) -> tuple[Ints, Ints]:
        edits = edits_for(*roots)
        touched[edits.place[:, 0], edits.place[:, 1]] = True
        return _rewrite(tables, *roots, edits, metric, pair_group, sizes)

    parts = parallel_map(rewrite, task_ranges(nodes, _DESTINATIONS_PER_TASK))
    detours, groups = zip(*parts, strict=True)
    rows = [part[k] for k in range(paths.paths_per_pair) for part in groups]
    detour_start, group_start = sizes.cumsum(axis=1)
    changed = tables._replace(
        detour_start=detour_start,
        detour_link=joined([part[0] for part in detours], np.uint16),
        detour_rest=joined([part[1] for part in detours]),
        group_start=group_start,
        group_detour=joined(rows).reshape(paths.paths_per_pair, -1),
        pair_group=pair_group,
    )
    ancestors = [(ref(paths), np.flatnonzero(touched))]
    for age, (known, pairs) in enumerate(paths.ancestors, 1):
        if (earlier := known()) and (age < _MOST_ANCESTORS or earlier in paths.intact_sets):
            touched.ravel()[pairs] = True
            ancestors.append((known, np.flatnonzero(touched)))
    return PathSet(bundles, changed, paths.unfinished, tuple(ancestors), paths.intact)


def with_edits(paths: PathSet, edits: Edits) -> PathSet:
    place, ends, links = (np.ascontiguousarray(array, np.int64) for array in edits)

    def edits_for(first: int, end: int) -> Edits:
        start, stop = np.searchsorted(place[:, 0], [first, end])
        return Edits(place[start:stop], ends[start : stop + 1], links)

    return edited(paths, paths.bundles, edits_for)


@kernel_part
def no_edits() -> Edits:
    """An empty list of edits. `with_room` grows it, and `first_edits` cuts off what is unused."""
    return Edits(np.zeros((64, 3), np.int64), np.zeros(65, np.int64), np.zeros(64, np.int64))


@kernel_part
def with_room(edits: Edits, count: int, more_edits: int, more_links: int) -> Edits:
    place, ends, links = edits
    while count + more_edits > len(place):
        place, ends = np.concatenate((place, place)), np.concatenate((ends, ends))
    while ends[count] + more_links > len(links):
        links = np.concatenate((links, links))
    return Edits(place, ends, links)


@kernel_part
def add_edit(edits: Edits, count: int, target: int, source: int, rank: int, hops: int) -> Ints:
    """Fill in edit number `count`, and return the room for its links."""
    edits.place[count, 0], edits.place[count, 1], edits.place[count, 2] = target, source, rank
    edits.ends[count + 1] = edits.ends[count] + hops
    return edits.links[edits.ends[count] : edits.ends[count + 1]]


@kernel_part
def first_edits(edits: Edits, count: int) -> Edits:
    return Edits(edits.place[:count], edits.ends[: count + 1], edits.links[: edits.ends[count]])


@kernel
def edits_from(tables: PathTables, pairs: Ints, first: int, end: int) -> Edits:
    """The edits that give some pairs their paths in `tables`, where the trees are the same."""
    nodes, wanted = len(tables.pair_group), len(tables.group_detour)
    edits, count, links = no_edits(), 0, np.empty(nodes, np.int64)
    for pair in pairs:
        if not first * nodes <= pair < end * nodes:
            continue
        root, source = divmod(pair, nodes)
        group = tables.pair_group[root, source]
        edits = with_room(edits, count, wanted, wanted * nodes)
        for k in range(wanted):
            detour, hops = NO_PATH, 0
            if group != NO_GROUP:
                detour = tables.group_detour[k, tables.group_start[root] + group]
            if detour == TREE_PATH:  # Any link of the tree says so.
                links[0], hops = tables.tree_link[tables.tree_start[root]], 1
            while detour >= FIRST_DETOUR:
                row = tables.detour_start[root] + detour
                links[hops], detour = tables.detour_link[row], tables.detour_rest[row]
                hops += 1
            copy_into(links[:hops], add_edit(edits, count + k, root, source, k, hops))
        count += wanted
    return first_edits(edits, count)


@inner_part
def tree_sums(tables: PathTables, root: int, values: Floats, tree_link: Ints, sums: Floats) -> None:
    """For each node of the tree: its link, and the sum of `values` from it to the root."""
    sums[root] = 0.0
    for link in tables.tree_link[tables.tree_start[root] : tables.tree_start[root + 1]]:
        tree_link[tables.link_source[link]] = link
        sums[tables.link_source[link]] = values[link] + sums[tables.link_target[link]]


@kernel_part
def detour_sums(tables: PathTables, root: int, values: Floats, node_sums: Floats) -> Floats:
    """What each detour adds to the tree path's sum; nothing for NO_PATH."""
    first = tables.detour_start[root]
    sums = np.zeros(tables.detour_start[root + 1] - first)
    for detour in range(FIRST_DETOUR, len(sums)):
        link, rest = tables.detour_link[first + detour], tables.detour_rest[first + detour]
        step = node_sums[tables.link_target[link]] - node_sums[tables.link_source[link]]
        sums[detour] = values[link] + step + sums[rest]
    return sums


@inner_part
def _extra_length(
    tables: PathTables, table: Ints, detour: int, metric: Floats, distance: Floats
) -> float:
    total = np.inf if detour == NO_PATH else 0.0
    while detour >= FIRST_DETOUR:
        link, detour = table[detour, 0], table[detour, 1]
        total += metric[link] + distance[tables.link_target[link]]
        total -= distance[tables.link_source[link]]
    return total


@inner_part
def _drop_repeats(detours: Ints) -> None:
    for k in range(len(detours)):
        for other in range(k):
            if detours[k] == detours[other]:
                detours[k] = NO_PATH


@inner_part
def _sort_by_length(detours: Ints, length: Floats, tie: float) -> None:
    """Lengths that differ by no more than `tie` keep their order."""
    for last in range(1, len(detours)):
        for k in range(last, 0, -1):
            if length[k] < length[k - 1] - tie:
                detours[k], detours[k - 1] = detours[k - 1], detours[k]
                length[k], length[k - 1] = length[k - 1], length[k]


@inner_part
def _same(one: Ints, other: Ints) -> bool:
    differences = 0
    for k in range(len(one)):
        differences += one[k] != other[k]
    return differences == 0


@kernel_part
def _regroup(rows: Ints, row_of: Ints, detours: int) -> Ints:
    """Merge the equal rows that are in use. `row_of` becomes each source's group."""
    last, group_of_row = rows.shape[1] - 1, np.full(len(rows), NONE)
    groups, count = np.empty((len(row_of), last + 1), np.int64), 0
    newest, previous = np.full(detours, NONE), np.empty(len(row_of), np.int64)
    for source, row in enumerate(row_of):
        if row == NO_GROUP or rows[row, 0] == NO_PATH:
            row_of[source] = NO_GROUP
            continue
        if group_of_row[row] == NONE:
            key = (rows[row, 0] + 7 * rows[row, last // 2] + 31 * rows[row, last]) % detours
            group = newest[key]
            while group != NONE and not _same(groups[group], rows[row]):
                group = previous[group]
            if group == NONE:
                group, previous[count], newest[key] = count, newest[key], count
                for k in range(last + 1):
                    groups[group, k] = rows[row, k]
                count += 1
            group_of_row[row] = group
        row_of[source] = group_of_row[row]
    return groups[:count]


@kernel_part
def _rewrite_destination(
    tables: PathTables, root: int, edits: Edits, metric: Floats, row_of: Ints
) -> tuple[Ints, Ints]:
    """One destination's detours and groups after its `edits`. An edited source gets a new row."""
    nodes, wanted = len(row_of), len(tables.group_detour)
    tree_link, distance = np.full(nodes, NONE), np.zeros(nodes)
    tree_sums(tables, root, metric, tree_link, distance)
    first, size = tables.detour_start[root], FIRST_DETOUR
    room = tables.detour_start[root + 1] - first + edits.ends[-1] - edits.ends[0]
    table, newest = np.empty((room, 3), np.int64), np.full(len(metric), NONE)
    table[:FIRST_DETOUR] = 0
    for old in range(first + FIRST_DETOUR, tables.detour_start[root + 1]):
        size = add_row(table, size, newest, tables.detour_link[old], tables.detour_rest[old])
    groups = count = tables.group_start[root + 1] - tables.group_start[root]
    # One row to spare, which NO_GROUP finds from the end.
    rows, owner = np.full((groups + nodes + 1, wanted), NO_PATH), np.empty(nodes, np.int64)
    for k in range(wanted):
        for group in range(groups):
            rows[group, k] = tables.group_detour[k, tables.group_start[root] + group]
    for source in range(nodes):
        row_of[source] = tables.pair_group[root, source]

    for edit in range(len(edits.place)):
        source, rank, detour = edits.place[edit, 1], edits.place[edit, 2], NO_PATH
        if row_of[source] < groups:
            for k in range(wanted):
                rows[count, k] = rows[row_of[source], k]
            row_of[source], owner[count - groups], count = count, source, count + 1
        links = edits.links[edits.ends[edit] : edits.ends[edit + 1]]
        if len(links):
            detour, size = intern_detour(links, tables.link_source, tree_link, table, size, newest)
        rows[row_of[source], rank] = detour

    length = np.empty(wanted)
    for row in range(groups, count):
        _drop_repeats(rows[row])
        for k in range(wanted):
            length[k] = _extra_length(tables, table, rows[row, k], metric, distance)
        _sort_by_length(rows[row], length, 1e-12 * distance[owner[row - groups]])
    group_detour = _regroup(rows[:count], row_of, size)
    return finish_table(table[:size], group_detour), group_detour


@inner_part
def _find_or_add(detours: Ints, size: int, link: int, rest: int) -> int:
    """The column of a detour in [2, ...]. If it is new, that is `size`."""
    for detour in range(FIRST_DETOUR, size):
        if detours[0, np.uint64(detour)] == link and detours[1, np.uint64(detour)] == rest:
            return detour
    detours[0, size], detours[1, size] = link, rest
    return size


@inner_part
def copy_into(values: Ints, into: Ints) -> None:
    for place in range(len(values)):
        into[place] = values[place]


@inner_part
def _put_single_first(detours: Ints, groups: Ints, new: int) -> None:
    """Move a new detour of one sidetrack to before the chained ones, as the sweep needs them."""
    place, link = new, detours[0, new]
    while detours[1, place - 1] != TREE_PATH:
        detours[0, place], detours[1, place] = detours[0, place - 1], detours[1, place - 1]
        place -= 1
    detours[0, place], detours[1, place] = link, TREE_PATH
    for k in range(len(groups) + 1):
        numbers = groups[k] if k < len(groups) else detours[1]
        for at in range(len(numbers)):
            old = numbers[at]
            numbers[at] = place if old == new else old + (place <= old < new)


@kernel_part
def _patch_destination(
    tables: PathTables,
    root: int,
    edits: Edits,
    metric: Floats,
    row_of: Ints,
    detours: Ints,
    groups: Ints,
) -> tuple[int, int]:
    """Copy one destination's tables, and apply a few edits to the copy. Returns their new sizes.

    What falls out of use stays. The sizes are 0 if the destination must be rewritten instead.
    """
    old = slice(tables.detour_start[root], tables.detour_start[root + 1])
    first, size, wanted = tables.group_start[root], old.stop - old.start, len(groups)
    count, old_size = tables.group_start[root + 1] - first, size
    copy_into(tables.detour_link[old], detours[0])
    copy_into(tables.detour_rest[old], detours[1])
    copy_into(tables.pair_group[root], row_of)
    for k in range(wanted):
        copy_into(tables.group_detour[k, first : first + count], groups[k])
    tree_link, distance = np.full(len(row_of), NONE), np.zeros(0)
    row, length, old_count = np.empty(wanted, np.int64), np.empty(wanted), count
    for edit in range(len(edits.place)):
        source, links = edits.place[edit, 1], edits.links[edits.ends[edit] : edits.ends[edit + 1]]
        if row_of[source] == NO_GROUP:
            return 0, 0
        if edit == 0 or edits.place[edit - 1, 1] != source:
            copy_into(groups[:, row_of[source]], row)
        if not len(distance):
            distance = np.zeros(len(row_of))
            tree_sums(tables, root, metric, tree_link, distance)
        detour = TREE_PATH if len(links) else NO_PATH
        for link in links[::-1]:
            if link != tree_link[tables.link_source[link]]:
                detour = _find_or_add(detours, size, link, detour)
                size += detour == size
        row[edits.place[edit, 2]] = detour
        if edit + 1 < len(edits.place) and edits.place[edit + 1, 1] == source:
            continue
        _drop_repeats(row)
        for k in range(wanted):
            length[k] = _extra_length(tables, detours.T, row[k], metric, distance)
        _sort_by_length(row, length, 1e-12 * distance[source])
        group, members = old_count, 0
        while group < count and not _same(groups[:, group], row):
            group += 1
        for other in row_of:
            members += other == row_of[source]
        group = row_of[source] if members == 1 else group
        if row[0] == NO_PATH or group == len(row_of) - 1:
            return 0, 0
        copy_into(row, groups[:, group])
        row_of[source], count = group, max(count, group + 1)
    if size // _DETOURS_PER_REWRITE != old_size // _DETOURS_PER_REWRITE:
        return 0, 0
    for new in range(old_size, size):
        if detours[1, new] == TREE_PATH:
            _put_single_first(detours[:, :size], groups[:, :count], new)
    return size, count


@kernel
def _rewrite(
    tables: PathTables,
    first: int,
    end: int,
    edits: Edits,
    metric: Floats,
    pair_group: Ints,
    sizes: Ints,
) -> tuple[Ints, Ints]:
    """Fill `pair_group` and `sizes[:, root + 1]`. Return detours [2, ...] and groups [K, ...]."""
    nodes, room = len(pair_group), tables.detour_start[end] - tables.detour_start[first]
    detours = np.empty((2, room + edits.ends[-1] - edits.ends[0]), np.uint32)
    groups = np.empty((len(tables.group_detour), (end - first) * nodes), np.uint32)
    stop = detour_count = group_count = 0
    for root in range(first, end):
        start, is_in_order = stop, True
        while stop < len(edits.place) and edits.place[stop, 0] == root:
            is_in_order &= stop == start or edits.place[stop - 1, 1] <= edits.place[stop, 1]
            stop += 1
        own = Edits(edits.place[start:stop], edits.ends[start : stop + 1], edits.links)
        out, size, count = (detours[:, detour_count:], groups[:, group_count:]), 0, 0
        if is_in_order and stop - start <= _MOST_EDITS_PATCHED:
            size, count = _patch_destination(tables, root, own, metric, pair_group[root], *out)
        if not size:
            parts = _rewrite_destination(tables, root, own, metric, pair_group[root])
            size, count = len(parts[0]), len(parts[1])
            for part in range(2):
                for column in range(len(out[part])):
                    copy_into(parts[part][:, column], out[part][column])
        sizes[0, root + 1], sizes[1, root + 1] = size, count
        detour_count, group_count = detour_count + size, group_count + count
    return detours[:, :detour_count], groups[:, :group_count]
