"""An earlier plan's prices, ratios and paths, restated for another topology and other paths."""

from collections.abc import Sequence

import numpy as np

from geminet.compiled import kernel
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.topology import Topology
from geminet.paths.edits import Edits, with_edits
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.planning.plan import Plan
from geminet.solver.pairwise import PairRatios, path_sums

# Whole numbers below this add up exactly in float64, along any path.
_TAG_RANGE = 2**40
_NO_PATH = -1.0
_LEAST_SHARE = 1e-5  # Less than this is the rounding error of float32 ratios.


def carried_link_values(
    values: Floats, before: Topology, after: Topology, fresh: Floats | Sequence[float]
) -> Floats:
    """Move values over bundles to another topology, by their ends. New bundles take `fresh`."""
    if before.node_ids == after.node_ids and before.bundles.same_ends(after.bundles):
        return values
    known = dict(zip(_named_bundles(before), values, strict=True))
    return np.array([known.get(*entry) for entry in zip(_named_bundles(after), fresh, strict=True)])


def carried_ratios(earlier: Plan, paths: PathSet, topology: Topology) -> tuple[PairRatios, Flags]:
    """`earlier`'s ratios on other paths; and, [target, source], the pairs that cannot keep them.

    Those have lost a path that carried traffic, or had none. A path is known by the sum of its
    links' random tags.
    """
    names, old_ratios = topology.node_ids, earlier.pair_ratios()
    if earlier.paths is paths and earlier.topology.node_ids == names:
        return old_ratios.copy(), np.zeros(old_ratios.shape[:2], bool)
    draw = np.random.default_rng(0).integers
    tags = draw(_TAG_RANGE, size=len(earlier.paths.bundles)).astype(float)
    fresh = draw(_TAG_RANGE, size=len(paths.bundles)).astype(float)
    new_tags = carried_link_values(tags, earlier.topology, topology, fresh)
    old, new = path_sums(earlier.paths, tags, _NO_PATH), path_sums(paths, new_tags, _NO_PATH)
    ratios, lost = np.zeros(new.shape, np.float32), np.zeros(new.shape[:2], bool)
    _match(_old_numbers(earlier.topology, topology), old, old_ratios, new, ratios, lost)
    return ratios, lost


def moved_shares(before: Plan, after: Plan) -> Floats:
    """[source, target], in `after`'s node order: the share of each pair's traffic on other paths.

    It is 1 for a pair that only one of the plans connects.
    """
    carried = carried_ratios(before, after.paths, after.topology)[0]
    moved = 1 - np.minimum(carried, after.pair_ratios()).sum(axis=2, dtype=float).T
    connected = (_had_paths(before, after) | (after.paths.tables.pair_group != NO_GROUP)).T
    return np.where(connected & (moved > _LEAST_SHARE), moved, 0.0)


def newly_cut_off(before: Plan, after: Plan) -> int:
    """How many of `after`'s pairs have lost their last path since `before`."""
    if before.paths is after.paths and before.topology.node_ids == after.topology.node_ids:
        return 0
    return int((_had_paths(before, after) & (after.paths.tables.pair_group == NO_GROUP)).sum())


def with_paths_in_use(earlier: Plan, paths: PathSet, topology: Topology, spared: int) -> PathSet:
    """Put back the paths that carry `earlier`'s traffic, in all but a pair's first `spared` places.

    A path stays out if it is dead, or crosses more drained links than its pair must.
    """
    old_number, old_links = _old_numbers(earlier.topology, topology), len(earlier.paths.bundles)
    known = old_number >= 0
    targets, sources = np.nonzero(
        carried_ratios(earlier, paths, topology)[1] & known & known[:, None]
    )
    routes = earlier.routes(old_number[sources], old_number[targets])
    if not len(routes.pair):
        return paths
    numbers = np.where(paths.bundles.live, np.arange(len(paths.bundles)), -1.0)
    new_link = carried_link_values(numbers, topology, earlier.topology, np.full(old_links, -1.0))
    links, hops = new_link.astype(np.int32)[routes.links], np.diff(routes.link_offsets)
    kept = (routes.ratio > 0) & (np.minimum.reduceat(links, routes.link_offsets[:-1]) >= 0)
    if (drained := paths.bundles.drained.astype(float)).any():
        fewest = path_sums(paths, drained, 0.0)[targets, sources, 0]
        kept &= np.add.reduceat(drained[links], routes.link_offsets[:-1]) <= fewest[routes.pair]
    # A pair's longest path takes its last place. If places run out, its shortest is the one left.
    pair_end = np.searchsorted(routes.pair, routes.pair, side="right") - 1
    rank = paths.paths_per_pair - 1 - (kept.cumsum()[pair_end] - kept.cumsum())
    kept &= rank >= spared
    place = np.column_stack([targets[routes.pair], sources[routes.pair], rank])[kept]
    return with_edits(paths, Edits(place, np.r_[0, hops[kept].cumsum()], links[kept.repeat(hops)]))


def _had_paths(before: Plan, after: Plan) -> Flags:
    """[target, source], in `after`'s node order: the pairs that `before` connects."""
    connected = before.paths.tables.pair_group != NO_GROUP
    if before.topology.node_ids == after.topology.node_ids:
        return np.asarray(connected)
    old = _old_numbers(before.topology, after.topology)
    return np.asarray(connected[np.ix_(old, old)] & (old >= 0) & (old >= 0)[:, None])


def _old_numbers(before: Topology, after: Topology) -> Ints:
    return np.array([before.node_numbers.get(name, -1) for name in after.node_ids])


def _named_bundles(topology: Topology) -> list[tuple[str, str]]:
    names = topology.node_ids
    return [(names[source], names[target]) for source, target in topology.members]


@kernel
def _match(
    old_number: Ints,
    old: Floats,
    old_ratios: PairRatios,
    new: Floats,
    ratios: PairRatios,
    lost: Flags,
) -> None:
    for target, old_target in enumerate(old_number):
        for source, old_source in enumerate(old_number):
            total = 0.0
            for old_k in range(old.shape[2] if min(old_target, old_source) >= 0 else 0):
                ratio = old_ratios[old_target, old_source, old_k]
                for k in range(new.shape[2] if ratio > 0 else 0):
                    if new[target, source, k] == old[old_target, old_source, old_k]:
                        ratios[target, source, k], total = ratio, total + ratio
                        break
            lost[target, source] = total < 1 - _LEAST_SHARE and new[target, source, 0] != _NO_PATH
