"""Restricts paths by drains, by limits on stretch, delay and labels, and to given tunnels."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from geminet.network.arrays import Floats, Ints, distinct
from geminet.network.bundles import Bundles
from geminet.network.topology import Link, Topology
from geminet.paths.cheapest import ROUNDING, Restraints, restraints_of
from geminet.paths.ecmp import hop_sums
from geminet.paths.edits import Edits, with_edits
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.routes import Routes, no_routes
from geminet.paths.segments import Segments
from geminet.paths.shortest import shortest_paths
from geminet.paths.steering import Steering
from geminet.planning.classes.avoidance import avoided_bundles, without_avoided
from geminet.planning.policy import PairRule, PathPolicy
from geminet.solver.pairwise import path_sums
from geminet.solver.shifting.tiers import TierSearch

UNKNOWN_DELAY_MS = 1e9  # for a link without `delay_ms`: no limit admits it
_ANY_DELAY_MS = 1e300  # a limit that only keeps its pair off the base route

Chosen = dict[tuple[int, int], Sequence[Sequence[int]]]  # by target and source: paths as links
# Real networks have a handful; contrived ones have exponentially many. The quickest are kept.
_MOST_TRADEOFFS = 64


@dataclass(frozen=True)
class UnmetLimit:
    """A pair whose rule no path can meet."""

    source: str
    target: str
    reason: str


class Limits(NamedTuple):
    """The limits on stretch and delay that a path must keep to."""

    stretch: float  # over the pair's shortest metric; may be infinite
    link_delay: Floats  # [bundles]
    pair_delay: Floats  # [target, source]; infinite for no limit, negative for a pair with tunnels


def bundle_delays(topology: Topology) -> Floats:
    """Each bundle's delay: that of its slowest carrying member, since they share the traffic."""
    return np.array(
        [
            max((_delay(link) for link in topology.carrying(members)), default=0.0)
            for members in topology.members.values()
        ]
    )


def _delay(link: Link) -> float:
    return UNKNOWN_DELAY_MS if link.delay_ms is None else link.delay_ms


def limits_of(topology: Topology, policy: PathPolicy) -> Limits:
    pair_delay = np.full((len(topology.nodes),) * 2, np.inf)
    for pair, rule in _rules(topology, policy):
        limit = np.inf if rule.max_delay_ms is None else rule.max_delay_ms
        pair_delay[pair] = -1 if rule.tunnels else limit
    delays = bundle_delays(topology) if policy.limits_delay else np.zeros(len(topology.bundles))
    return Limits(float(policy.max_stretch or np.inf), delays, pair_delay)


def constrained(paths: PathSet, topology: Topology, policy: PathPolicy) -> PathSet:
    """Drop the paths that break a limit or a drain, mend pairs left with none, and add tunnels."""
    drained = paths.bundles.drained
    if policy.max_stretch is None and not policy.rules and not drained.any():
        return paths
    limits, length = limits_of(topology, policy), path_sums(paths, paths.bundles.metric, np.nan)
    dropped = length > limits.stretch * ROUNDING * length[:, :, :1]
    if drained.any():
        crossed = path_sums(paths, drained.astype(float), np.nan)
        dropped |= crossed > crossed[:, :, :1]
    if policy.limits_delay:
        delay = path_sums(paths, limits.link_delay, np.nan)
        dropped |= delay > ROUNDING * limits.pair_delay[:, :, None]
    toward = cache(lambda target: _tradeoffs(paths.bundles, limits.link_delay, target))
    chosen: Chosen = {}
    for pair, rule in _rules(topology, policy):
        if rule.tunnels:
            chosen[pair] = _live_tunnels(rule, topology, paths.bundles)
        elif (dropped[pair] | np.isnan(length[pair])).all() and dropped[pair].any():
            options = [one.links for one in toward(pair[0])[pair[1]]]
            found = _within_limits(options, paths.bundles, limits, limits.pair_delay[pair])
            chosen[pair] = found[: policy.paths_per_pair]
    if not dropped.any() and not chosen:
        return paths

    for pair in chosen:
        dropped[pair] = True
    places, sizes, links = np.argwhere(dropped), np.zeros(dropped.shape, np.int64), []
    for pair, own in sorted(chosen.items()):
        sizes[pair][: len(own)] = [len(path) for path in own]
        links += [link for path in own for link in path]
    return with_edits(paths, Edits(places, np.r_[0, sizes[dropped].cumsum()], np.array(links, int)))


def base_steering(
    topology: Topology, policy: PathPolicy, known: Steering | None = None
) -> Steering:
    """Every pair on its base route, or on its first allowed path if it has a rule."""
    bundles, nodes = topology.bundles, len(topology.nodes)
    segments = segments_for(topology, policy)
    is_same = known and known.bundles is bundles and known.is_igp == policy.is_igp
    avoids = policy.is_igp and bool(policy.avoid)
    if known and is_same and not (policy.rules or avoids or known.has_rules or len(known.ruled)):
        return replace(known, listed=no_routes(), segments=segments)
    has_choices = policy.rules or (segments and bundles.drained.any())
    paths, ruled = shortest_paths(bundles, policy.paths_per_pair if has_choices else 1), []
    if has_choices:
        paths = constrained(paths, topology, policy)
        ruled = [
            target * nodes + source
            for (target, source), rule in _rules(topology, policy)
            if _bars_base_route(rule) and paths.tables.pair_group[target, source] != NO_GROUP
        ]
    base = Steering.on_base(paths, policy.is_igp, np.unique(np.array(ruled, np.int64)), segments)
    base = replace(base, listed=_allowed(base, base.ruled), has_rules=bool(policy.rules))
    if avoids:
        return _avoiding(base, topology, policy)
    return _for_routers(base, segments, policy) if segments and has_choices else base


def _avoiding(base: Steering, topology: Topology, policy: PathPolicy) -> Steering:
    """Rule that a pair leaves ECMP, if that crosses an avoided link and it has another way."""
    rest = without_avoided(topology, policy)
    paths = constrained(shortest_paths(rest.bundles, policy.paths_per_pair), rest, policy)
    crossing = hop_sums(base.hops, avoided_bundles(topology, policy).astype(float)) > 1e-9
    ruled = distinct(base.ruled, np.flatnonzero(crossing))
    found = replace(
        base, shortest=paths, ruled=ruled[paths.tables.pair_group.ravel()[ruled] != NO_GROUP]
    )
    found = found.listing(_allowed(found, found.ruled))
    if base.segments:
        found = _for_routers(found, base.segments, policy)
    return replace(found, shortest=base.shortest)


def _bars_base_route(rule: PairRule) -> bool:
    return bool(rule.tunnels) or rule.max_delay_ms is not None


def segments_for(topology: Topology, policy: PathPolicy) -> Segments | None:
    """The network's segments, if its plans are for routers."""
    if not (policy.is_igp and topology.has_segments):
        return None
    # A topology has bundles of its own, and is slow to hash.
    known = _segments.setdefault(topology.bundles, {})
    if policy.max_segments not in known:
        known[policy.max_segments] = Segments.of(topology, policy.max_segments)
    return known[policy.max_segments]


_segments: WeakKeyDictionary[Bundles, dict[int, Segments]] = WeakKeyDictionary()


def _allowed(base: Steering, pairs: Ints) -> Routes:
    routes = base.shortest_routes(pairs, every_path=True)
    return routes._replace(pair=pairs[routes.pair])


def _for_routers(base: Steering, segments: Segments, policy: PathPolicy) -> Steering:
    """Keep the ruled pairs' paths that labels fit, and rule that pairs must leave drained links."""
    drained = base.bundles.drained.astype(float)
    needless = hop_sums(base.hops, drained) - path_sums(base.shortest, drained, np.inf)[..., 0]
    routes = _allowed(base, distinct(base.ruled, np.flatnonzero(needless > 1e-9)))
    routes = routes.taking(segments.fits(routes))
    routes = routes.taking(
        routes.ranks() < np.where(np.isin(routes.pair, base.ruled), policy.max_lists, 1)
    )
    found = base.listing(routes._replace(ratio=1.0 * (routes.ranks() == 0)))
    found = found.without(
        found.surplus(policy.max_policies, np.isin(found.pairs, base.ruled).astype(float))
    )
    return replace(found, ruled=found.pairs)


def search_from(
    start: Steering,
    topology: Topology,
    policy: PathPolicy,
    matrix: Floats,
    cancelled: Callable[[], bool],
    price: Floats | None,
    background: Floats | None = None,
) -> TierSearch:
    """A search for cheaper paths that keeps to the policy's limits on them."""
    most = min(policy.most_paths, policy.max_lists - 1) if start.segments else policy.most_paths
    restraints = restraints_for(start, topology, policy)
    barred = avoided_bundles(topology, policy) if policy.avoid else None
    return TierSearch(start, matrix, restraints, most, cancelled, price, background, barred)


def restraints_for(base: Steering, topology: Topology, policy: PathPolicy) -> Restraints:
    """The policy's limits, as the search for cheaper paths takes them."""
    longest, labels = None, base.segments.labels if base.segments else None
    if policy.max_stretch is not None:
        longest = policy.max_stretch * hop_sums(base.undrained_hops, base.bundles.metric)
    if not (policy.rules or len(base.ruled)):
        return restraints_of(base.bundles, pair_length=longest, labels=labels)
    _, link_delay, pair_delay = limits_of(topology, policy)
    pair_delay.flat[base.ruled] = pair_delay.flat[base.ruled].clip(max=_ANY_DELAY_MS)
    return restraints_of(base.bundles, link_delay, longest, pair_delay, labels)


def unmet_limits(
    paths: PathSet, topology: Topology, policy: PathPolicy, steering: Steering | None = None
) -> list[UnmetLimit]:
    delay = path_sums(paths, bundle_delays(topology), 0.0) if policy.limits_delay else None
    unmet = []
    for (target, source), rule in _rules(topology, policy):
        slowest = 0.0 if delay is None else delay[target, source].max()
        if rule.tunnels and paths.group_of(source, target) is None:
            reason = "none of its tunnels is up, so its traffic is unroutable"
        elif (
            steering
            and _bars_base_route(rule)
            and paths.group_of(source, target) is not None
            and target * len(topology.nodes) + source not in steering.ruled
        ):
            reason = "its head-end has too few labels or policies for it, so it follows the IGP"
        elif rule.max_delay_ms is None or slowest <= ROUNDING * rule.max_delay_ms + 1e-6:
            continue
        elif slowest >= UNKNOWN_DELAY_MS / 2:
            reason = "its paths cross links that have no delay_ms"
        else:
            which = "one of its tunnels" if rule.tunnels else "its quickest allowed path"
            reason = f"{which} takes {slowest:.6g} ms, over its limit of {rule.max_delay_ms:g}"
        unmet.append(UnmetLimit(rule.source, rule.target, reason))
    return unmet


def _rules(topology: Topology, policy: PathPolicy) -> Iterator[tuple[tuple[int, int], PairRule]]:
    """The rules whose nodes both exist, each with its (target, source) numbers."""
    number = topology.node_numbers
    for rule in policy.rules:
        if rule.source in number and rule.target in number:
            yield (number[rule.target], number[rule.source]), rule


def _live_tunnels(rule: PairRule, topology: Topology, bundles: Bundles) -> list[list[int]]:
    numbered = ([topology.node_numbers.get(name, -1) for name in nodes] for nodes in rule.tunnels)
    tunnels = ([topology.bundle_numbers.get(hop, -1) for hop in pairwise(one)] for one in numbered)
    live = [links for links in tunnels if min(links) >= 0 and bundles.live[links].all()]
    return _least_drained(live, bundles)


def _least_drained(paths: list[list[int]], bundles: Bundles) -> list[list[int]]:
    crossed = [bundles.drained[links].sum() for links in paths]
    return [links for links, count in zip(paths, crossed, strict=True) if count == min(crossed)]


def _within_limits(
    by_delay: list[tuple[int, ...]], bundles: Bundles, limits: Limits, delay: float
) -> list[list[int]]:
    """The paths that keep both limits, shortest first; else the quickest that keeps the stretch."""
    options = _least_drained(list(map(list, by_delay)), bundles)
    longest = limits.stretch * ROUNDING * bundles.metric[options[-1]].sum()
    short = [links for links in options if bundles.metric[links].sum() <= longest]
    quick = [links for links in short if limits.link_delay[links].sum() <= ROUNDING * delay]
    return (quick or short[:1])[::-1]


class _Tradeoff(NamedTuple):
    delay: float
    length: float
    links: tuple[int, ...]


def _tradeoffs(bundles: Bundles, delay: Floats, target: int) -> dict[int, list[_Tradeoff]]:
    """Each source's paths that no other beats in both length and delay, the quickest first."""
    entering = defaultdict(list)
    for link in np.flatnonzero(bundles.live).tolist():
        step = (
            int(bundles.source[link]),
            float(delay[link]),
            float(bundles.routing_metric[link]),
            link,
        )
        entering[int(bundles.target[link])].append(step)
    found: dict[int, list[_Tradeoff]] = defaultdict(list)
    waiting = [(_Tradeoff(0.0, 0.0, ()), target)]

    def is_new(node: int, length: float) -> bool:
        known = found[node]
        return not known or (length < known[-1].length and len(known) < _MOST_TRADEOFFS)

    while waiting:
        path, node = heapq.heappop(waiting)
        if not is_new(node, path.length):
            continue
        found[node].append(path)
        for source, link_delay, metric, link in entering[node]:
            if is_new(source, path.length + metric):
                longer = _Tradeoff(
                    path.delay + link_delay, path.length + metric, (link, *path.links)
                )
                heapq.heappush(waiting, (longer, source))
    return found
