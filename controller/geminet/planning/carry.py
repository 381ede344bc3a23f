"""An earlier plan's prices, ratios and paths, restated for another topology and other paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints, distinct
from geminet.network.bundles import Bundles
from geminet.network.topology import Topology
from geminet.paths.cheapest import ROUNDING
from geminet.paths.ecmp import hop_sums
from geminet.paths.edits import Edits, with_edits
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.routes import Routes, merged
from geminet.paths.steering import Steering
from geminet.planning.classes.avoidance import avoided_bundles
from geminet.planning.limits import restraints_for
from geminet.planning.matching import LEAST_SHARE, NO_TAG, match_by_tags, match_edited
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.solver.pairwise import PairRatios, by_destination, path_sums

# Whole numbers below this add up exactly in float64, along any path.
_TAG_RANGE = 2**40
_ECMP_TAG = -2.0


def carried_link_values(
    values: Floats, before: Topology, after: Topology, fresh: Floats | Sequence[float]
) -> Floats:
    """Move values over bundles to another topology, by their ends. New bundles take `fresh`."""
    if before.node_ids == after.node_ids and before.bundles.same_ends(after.bundles):
        return values
    known = dict(zip(_named_bundles(before), values, strict=True))
    return np.array([known.get(*entry) for entry in zip(_named_bundles(after), fresh, strict=True)])


def carried_prices(earlier: Plan | None, topology: Topology) -> tuple[Floats | None, Floats | None]:
    """An earlier plan's prices and its proof, for the bundles of `topology`."""
    if earlier is None:
        return None, None
    price, proof = (
        carried_link_values(values, earlier.topology, topology, np.zeros(len(topology.bundles)))
        for values in (earlier.solution.price, earlier.solution.proof)
    )
    return price, proof


def carried_proof_for_any_routing(earlier: Plan | None, topology: Topology) -> Floats | None:
    if earlier is None:
        return None
    fresh = np.zeros(len(topology.bundles))
    return carried_link_values(earlier.proof_for_any_routing, earlier.topology, topology, fresh)


def link_tags(bundles: Bundles, seed: int = 0) -> Floats:
    """A random whole number for each bundle. A path is known by the sum of its links' tags."""
    return np.random.default_rng(seed).integers(_TAG_RANGE, size=len(bundles)).astype(float)


def edited_pairs(earlier: Plan, paths: PathSet, topology: Topology) -> Ints | None:
    """The pairs whose paths may differ from `earlier`'s. None if any may."""
    comparable = not earlier.steering and earlier.topology.node_ids == topology.node_ids
    return paths.edited_since(earlier.paths) if comparable else None


def carried_ratios(earlier: Plan, paths: PathSet, topology: Topology) -> tuple[PairRatios, Flags]:
    """`earlier`'s ratios on other paths; and, [target, source], the pairs that cannot keep them.

    Those have lost a path that carried traffic, or had none.
    """
    if (pairs := edited_pairs(earlier, paths, topology)) is not None:
        old_ratios = earlier.pair_ratios()
        ratios, lost = np.empty_like(old_ratios), np.zeros(old_ratios.shape[:2], bool)
        by_destination(match_edited, paths, earlier.paths.tables, pairs, old_ratios, ratios, lost)
        return ratios, lost
    tags, new_tags = _tags_of_both(earlier.topology, topology)
    new = path_sums(paths, new_tags, NO_TAG)
    if earlier.steering:
        every_pair = np.ones(earlier.demands.matrix.shape, bool)
        ratios = _looked_up(new, *_tagged_shares(earlier, tags, every_pair)[1:]).astype(np.float32)
        return ratios, (ratios.sum(axis=2) < 1 - LEAST_SHARE) & (new[..., 0] != NO_TAG)
    old = path_sums(earlier.paths, tags, NO_TAG)
    ratios, lost = np.zeros(new.shape, np.float32), np.zeros(new.shape[:2], bool)
    node = _old_numbers(earlier.topology, topology)
    old_pair = np.where(np.minimum(node, node[:, None]) < 0, -1, node[:, None] * len(old) + node)
    old_ratios = _by_pair(earlier.pair_ratios())
    match_by_tags(
        old_pair.ravel(), _by_pair(old), old_ratios, _by_pair(new), _by_pair(ratios), lost.ravel()
    )
    return ratios, lost


def _by_pair(values: Any) -> Any:
    return values.reshape(-1, values.shape[2])


def carried_steering(
    earlier: Plan, base: Steering, topology: Topology, policy: PathPolicy, keep_base: bool = False
) -> Steering:
    """`earlier`'s listed paths on another base. A pair's other paths take over from one that goes.

    A path goes if it is dead, or breaks a limit or a drain. With `keep_base`, the paths that
    `earlier` did not have to list are kept too, unless both follow ECMP.
    """
    old_tags, tags = _tags_of_both(earlier.topology, topology)
    routes = _restated(
        _listed(earlier, base, old_tags, tags, keep_base), earlier.topology, topology
    )
    own_tags, allowed = routes.sums(tags), base.listed
    is_ruled = np.isin(routes.pair, base.ruled)
    usable = _keeps_limits(routes, base, topology, policy) | np.isin(own_tags, allowed.sums(tags))
    pairs, place = np.unique(routes.pair, return_inverse=True)
    left = 1 - np.bincount(place, routes.ratio * ~usable, len(pairs))
    on_listed = np.bincount(place, routes.ratio * usable, len(pairs))
    total = np.where(is_ruled, on_listed[place], left[place])
    usable &= routes.ratio > 0
    if not (base.is_igp and earlier.policy.is_igp):
        first_tags = path_sums(base.shortest, tags, NO_TAG)[..., 0].ravel()
        usable &= is_ruled | (own_tags != first_tags[routes.pair])
    routes = routes._replace(ratio=routes.ratio / np.maximum(total, LEAST_SHARE)).taking(usable)

    allowed = allowed._replace(ratio=allowed.ratio * ~np.isin(allowed.pair, routes.pair))
    allowed = allowed.taking(~np.isin(allowed.sums(tags), own_tags[usable]))
    carried = base.listing(merged(routes, allowed)).in_order()
    return _within_policy_limits(carried, policy) if base.segments else carried


def _within_policy_limits(steering: Steering, policy: PathPolicy) -> Steering:
    """Without the lists and the policies that head-ends have no room for, the least used first."""
    listed, is_ruled = steering.listed, np.isin(steering.pairs, steering.ruled)
    room = np.minimum(policy.most_paths, policy.max_lists - 1 + is_ruled)[steering.places]
    kept = np.zeros(len(listed.pair), bool)
    kept[np.lexsort((-listed.ratio, listed.pair))] = listed.ranks() < room
    if not kept.all():
        steered = np.bincount(steering.places, listed.ratio * kept)[steering.places]
        ratio = listed.ratio / np.where(is_ruled[steering.places], steered, 1)
        steering = steering.listing(listed._replace(ratio=ratio).taking(kept))
    return steering.without(steering.surplus(policy.max_policies, is_ruled - steering.rests))


def _listed(
    earlier: Plan, base: Steering, old_tags: Floats, tags: Floats, keep_base: bool
) -> Routes:
    steering, nodes = earlier.steering, len(earlier.topology.nodes)
    if steering and (steering.is_igp or base.is_igp or not keep_base):
        return steering.listed
    pairs = np.flatnonzero(earlier.paths.tables.pair_group != NO_GROUP)
    if steering:
        first_tags = path_sums(earlier.paths, old_tags, NO_TAG)[..., 0].ravel()[pairs]
        stays = np.isin(first_tags, path_sums(base.shortest, tags, NO_TAG)[..., 0])
        pairs = distinct(pairs[~stays], steering.pairs)
    routes = earlier.routes(*np.divmod(pairs, nodes)[::-1])
    return routes._replace(pair=pairs[routes.pair])


def _restated(routes: Routes, before: Topology, after: Topology) -> Routes:
    """Paths by `after`'s numbers. Those over a bundle that it lacks are left out."""
    if before.node_ids == after.node_ids and before.bundles.same_ends(after.bundles):
        return routes
    numbers, absent = np.arange(len(after.bundles), dtype=float), np.full(len(before.bundles), -1.0)
    link = carried_link_values(numbers, after, before, absent)
    routes, node = routes.taking(routes.sums(link < 0) == 0), _old_numbers(after, before)
    targets, sources = np.divmod(routes.pair, len(node))
    pair = node[targets] * len(after.nodes) + node[sources]
    return merged(routes._replace(pair=pair, links=link[routes.links].astype(np.uint16)))


def _keeps_limits(routes: Routes, base: Steering, topology: Topology, policy: PathPolicy) -> Flags:
    bundles, restraints = base.bundles, restraints_for(base, topology, policy)
    keeps = routes.sums(~bundles.live | avoided_bundles(topology, policy)) == 0
    if base.segments:  # A node label means other paths once the IGP has changed.
        keeps &= base.segments.fits(routes)
    metric, delay, drained = restraints.link_values
    fewest_drained = hop_sums(base.undrained_hops, drained) if drained.any() else np.zeros(0)
    limits = restraints.pair_length, restraints.pair_delay, fewest_drained
    for values, limit in zip((metric, delay, drained), limits, strict=True):
        if len(limit):
            keeps &= routes.sums(values) <= ROUNDING * limit.ravel()[routes.pair]
    return np.asarray(keeps)


def moved_shares(before: Plan, after: Plan, by_ecmp_too: bool = False) -> Floats:
    """[source, target], in `after`'s node order: the share of each pair's traffic on other paths.

    It is 1 for a pair that only one of the plans connects. ECMP counts as one path: always the
    same one, or with `by_ecmp_too`, another whenever it spreads the pair's traffic differently.
    With classes, it is the largest share of any one.
    """
    if before.classes or after.classes:
        both = paired_classes(before, after)
        return np.asarray(np.max([moved_shares(*one[1:], by_ecmp_too) for one in both], axis=0))
    if after.steering:
        moved = 1 - _shares_in_common(before, after, by_ecmp_too).T
    else:
        carried = carried_ratios(before, after.paths, after.topology)[0]
        moved = 1 - np.minimum(carried, after.pair_ratios()).sum(axis=2, dtype=float).T
    connected = (_had_paths(before, after) | (after.paths.tables.pair_group != NO_GROUP)).T
    return np.where(connected & (moved > LEAST_SHARE), moved, 0.0)


def paired_classes(before: Plan, after: Plan) -> list[tuple[str, Plan, Plan]]:
    """Each class that either plan has, with the plan that its traffic follows in each."""
    names = dict.fromkeys(one.name for plan in (after, before) for one, _ in plan.by_class)
    return [(name, before.for_class(name), after.for_class(name)) for name in names]


def _shares_in_common(before: Plan, after: Plan, by_ecmp_too: bool) -> Floats:
    old_tags, tags = _tags_of_both(before.topology, after.topology)
    old_number, nodes = _old_numbers(before.topology, after.topology), len(after.topology.nodes)
    (old_shares, old_base), (shares, base) = _on_base(before, old_tags), _on_base(after, tags)
    known, as_before = (
        (old_number >= 0) & (old_number >= 0)[:, None],
        np.ix_(old_number, old_number),
    )
    common = np.minimum(old_shares[as_before], shares) * (known & (old_base[as_before] == base))
    if by_ecmp_too and before.steering and after.steering:
        old_means = hop_sums(before.steering.hops, old_tags)[as_before]
        common *= np.isclose(old_means, hop_sums(after.steering.hops, tags), rtol=1e-12)
    # Pairs that are wholly on the same base route, as most are, need no closer look.
    doubtful, old_doubtful = common < 1, np.ones(old_shares.shape, bool)
    if before.topology.node_ids == after.topology.node_ids:
        old_doubtful = doubtful
    pair, tag, ratio = _tagged_shares(after, tags, doubtful)
    same = np.minimum(ratio, _looked_up(tag, *_tagged_shares(before, old_tags, old_doubtful)[1:]))
    on_paths = np.bincount(pair, same, nodes * nodes).reshape(nodes, nodes)
    return np.asarray(on_paths + common * (~doubtful | (base == _ECMP_TAG)))


def _on_base(plan: Plan, tags: Floats) -> tuple[Floats, Floats]:
    """[target, source]: the share that takes the base route, and that route's tag."""
    shape, steering = plan.demands.matrix.shape, plan.steering
    if steering is None:
        return np.zeros(shape), np.full(shape, NO_TAG)
    base = np.full(shape, _ECMP_TAG) if steering.is_igp else hop_sums(steering.hops, tags)
    return steering.base_shares(), base


def _tagged_shares(plan: Plan, tags: Floats, among: Flags) -> tuple[Ints, Floats, Floats]:
    """The pair, tag and ratio of each path of the pairs `among` [target, source]."""
    pairs = np.flatnonzero(among)
    routes = plan.routes(*np.divmod(pairs, len(among))[::-1])
    return pairs[routes.pair], routes.sums(tags), routes.ratio


def _looked_up(wanted: Floats, tags: Floats, ratios: Floats) -> Floats:
    """The ratio that goes with each wanted tag, or 0."""
    order = np.argsort(tags)
    tags, ratios = np.r_[tags[order], np.inf], np.r_[ratios[order], 0]
    place = np.searchsorted(tags, wanted)
    return np.where(tags[place] == wanted, ratios[place], 0.0)


def _tags_of_both(before: Topology, after: Topology) -> tuple[Floats, Floats]:
    tags = link_tags(before.bundles)
    return tags, carried_link_values(tags, before, after, link_tags(after.bundles, seed=1))


def newly_cut_off(before: Plan, after: Plan) -> int:
    """How many of `after`'s pairs have lost their last path since `before`."""
    if (pairs := edited_pairs(before, after.paths, after.topology)) is not None:
        had, has = (one.paths.tables.pair_group.ravel()[pairs] for one in (before, after))
        return int(((had != NO_GROUP) & (has == NO_GROUP)).sum())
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
