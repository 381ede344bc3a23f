"""What a plan asks of each switch, before labels and group ids are chosen.

An intent takes from the one before it every split that is the same, and only the others are made.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Flags, Ints
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.paths.ecmp import hop_sums
from geminet.paths.routes import Routes, no_routes
from geminet.paths.routes import merged as merged_routes
from geminet.planning.backups import backups_survive, choose_backups, risk_graph
from geminet.planning.carry import link_tags
from geminet.planning.plan import Plan
from geminet.planning.transition import Move
from geminet.switches.tables.bypasses import NO_BYPASSES, Bypasses, bypasses_of
from geminet.switches.tables.ecmp import EcmpTunnels
from geminet.switches.tables.layout import Layout
from geminet.switches.tables.pipeline import TUNNEL_TTL
from geminet.switches.tables.runs import flagged, mixed, run_digests, spread
from geminet.switches.tables.splits import NO_SPLITS, SPARE, Pairs, Splits, merged, path_splits
from geminet.switches.tables.tunnels import Members, Tunnels, TunnelTable
from geminet.switches.tables.wiring import Wiring
from geminet.switches.weights import SLOTS

_OF_TRAFFIC, _OF_CANDIDATES = range(2)
# Tunnels are numbered afresh once there are this many for each that is in use, and some more.
_MOST_TUNNELS_PER_USED, _SPARE_TUNNELS = 3, 10_000


@dataclass(frozen=True, eq=False)
class ClassRouting:
    """How an intent routes one class: as its plan does, but for the pairs that are held back."""

    traffic_class: TrafficClass
    plan: Plan  # of this class alone
    held_back: Routes = field(default_factory=no_routes)  # by target x nodes + source

    @property
    def follows_ecmp(self) -> bool:
        return self.plan.steering is not None and self.plan.steering.is_igp

    def routes(self, chosen: Flags) -> Routes:
        """Those of the pairs that are flagged by [target, source], by their places among them."""
        targets, sources = np.nonzero(chosen)
        planned, held = self.plan.routes(sources, targets), self.held_back
        if not len(held.pair):
            return planned
        keys = np.flatnonzero(chosen)
        first, end = (np.searchsorted(held.pair, keys, side) for side in ("left", "right"))
        pair, path = spread(first, end - first)
        own = held.taking(path)._replace(pair=pair)
        return merged_routes(planned.taking((first == end)[planned.pair]), own)


@dataclass(frozen=True, eq=False)
class Intent:
    """A plan as each ingress's splits over tunnels."""

    plan: Plan
    wiring: Wiring
    layout: Layout
    members: Members
    routings: Sequence[ClassRouting]
    splits: Splits
    bypasses: Bypasses | None  # None if transit switches are not to repair
    tunnels: TunnelTable
    fingerprints: Ints  # [class, kind, target, source]; of each pair's paths and ratios
    # If it was hurried: the last intent that was made whole, and the pairs remade since, by class.
    unfinished: tuple["Intent", Flags] | None = None

    @cached_property
    def used_tunnels(self) -> Flags:
        return self.tunnels.reached_from(
            np.concatenate([self.splits.tunnel, (self.bypasses or NO_BYPASSES).hops.tunnel])
        )


def intent_of(
    plan: Plan,
    wiring: Wiring,
    previous: Intent | None = None,
    *,
    hurried: bool = False,
    repairs: bool = True,
    rescales: bool = False,
    held_back: Sequence[Routes] = (),
) -> Intent:
    """Turn a plan into an intent, remaking only the splits that may differ from `previous`.

    Every candidate path gets its tunnel, even at ratio 0. New ratios then need no new tunnel, and
    an ingress has somewhere to go when a path fails. A `hurried` intent after a change of links
    remakes only the pairs whose traffic moves, and others' backups and spares wait for the next.
    If it `rescales`, a pair's other weighted paths stand in for a dead one, and not a backup path.
    `held_back` has for each of `moves_to` the routes that some pairs take in place of the plan's.
    """
    topology, routings = plan.topology, _routings(plan)
    if held_back:
        routings = [replace(a, held_back=b) for a, b in zip(routings, held_back, strict=True)]
    members, unfinished = _members(plan, previous), None
    if (
        previous is None
        or not _is_alike(previous, plan)
        or (_is_cluttered(previous) and not hurried)
    ):
        layout = Layout.of(topology, [one.traffic_class for one in routings])
        doubtful = np.stack([_with_prefixes(plan)] * len(routings))
        splits, bypasses = NO_SPLITS, None
        fingerprints = np.zeros((len(routings), 2, *doubtful.shape[1:]), np.int64)
    else:
        layout, splits, fingerprints = (
            previous.layout,
            previous.splits,
            previous.fingerprints.copy(),
        )
        bypasses = previous.bypasses if members is previous.members else None
        doubtful, unfinished = _doubtful(plan, routings, members, previous, hurried)

    remade, is_remade = [], np.zeros(layout.pair_count, bool)
    for place, (routing, chosen) in enumerate(zip(routings, doubtful, strict=True)):
        routes = routing.routes(chosen)
        for too_long in routes.pair[routes.hops >= TUNNEL_TTL][:1]:
            target, source = (quoted(topology.node_ids[n]) for n in np.argwhere(chosen)[too_long])
            raise InputError(f"a path from {source} to {target} outlasts a label's TTL")
        if chosen.any():
            for kind in _OF_TRAFFIC, _OF_CANDIDATES:
                found = _fingerprints(kind, routing, chosen, routes, members)
                fingerprints[place, kind][chosen] = found
            pairs = layout.pairs(place, chosen)
            is_remade[pairs.number] = True
            remade.append(_splits(routing, layout.tunnels, members, pairs, routes, rescales))
    if remade:
        splits = merged(splits.taking(~is_remade[splits.pair]), *remade)
    if repairs and not bypasses:
        avoid = [ends for one in layout.classes for ends in one.avoid]
        bypasses = bypasses_of(topology, members, layout.tunnels, avoid)
    made = splits, bypasses if repairs else None, layout.tunnels.table(), fingerprints, unfinished
    return Intent(plan, wiring, layout, members, routings, *made)


def moves_to(plan: Plan, previous: Intent) -> list[Move] | None:
    """What changes for each class, or None if the two cannot be mixed.

    That is so where nodes, classes or bundles differ, or ECMP itself does.
    """
    if not _is_alike(previous, plan) or not previous.plan.topology.bundles.same_ends(
        plan.topology.bundles
    ):
        return None
    members, moves = _members(plan, previous), []
    for place, (old, new) in enumerate(zip(previous.routings, _routings(plan), strict=True)):
        if new.follows_ecmp and not _have_same_ecmp(old.plan, new.plan):
            return None
        among = _with_prefixes(plan)
        if old.plan.paths is new.plan.paths:
            among &= _reweighted(old, new)
        else:
            among &= _rerouted(old, previous.members, new, members)
        changed = _differing(new, members, previous.fingerprints[place], _OF_TRAFFIC, among)
        move = Move(new.plan, np.flatnonzero(changed), old.routes(changed), new.routes(changed))
        moves.append(move.without_broken())
    return moves


def _routings(plan: Plan) -> list[ClassRouting]:
    """A class without DSCP values cannot be told from the default."""
    return [
        ClassRouting(one, own)
        for one, own in plan.by_class
        if one.dscp or one.name == DEFAULT_CLASS
    ]


def _members(plan: Plan, previous: Intent | None) -> Members:
    is_same = previous is not None and previous.plan.topology is plan.topology
    return previous.members if previous and is_same else Members.of(plan.topology)


def _with_prefixes(plan: Plan) -> Flags:
    """[target, source]: the pairs that switches have routes for."""
    nodes = plan.topology.nodes
    routed = ~np.eye(len(nodes), dtype=bool)
    routed[[not node.prefixes for node in nodes]] = False
    return routed


def _is_alike(previous: Intent, plan: Plan) -> bool:
    old, new = (
        [(one.traffic_class, one.follows_ecmp) for one in routings]
        for routings in (previous.routings, _routings(plan))
    )
    return old == new and previous.plan.topology.nodes == plan.topology.nodes


def _is_cluttered(intent: Intent) -> bool:
    used = intent.used_tunnels
    return bool(len(used) > _MOST_TUNNELS_PER_USED * np.count_nonzero(used) + _SPARE_TUNNELS)


def _have_same_ecmp(one: Plan, other: Plan) -> bool:
    assert one.steering and other.steering
    if one.steering.hops is other.steering.hops:
        return True
    tags = link_tags(one.topology.bundles)
    means = (hop_sums(hops, tags) for hops in (one.steering.hops, other.steering.hops))
    return np.allclose(next(means), next(means), rtol=1e-12)


def _doubtful(
    plan: Plan, routings: Sequence[ClassRouting], members: Members, previous: Intent, hurried: bool
) -> tuple[Flags, tuple[Intent, Flags] | None]:
    """[class, target, source]: the pairs to remake. Then what that leaves `unfinished`."""
    topology, doubtful = plan.topology, np.stack([_with_prefixes(plan)] * len(routings))
    whole, remade_since = previous.unfinished or (previous, np.zeros_like(doubtful))
    before, both = whole.plan.topology, list(zip(whole.routings, routings, strict=True))
    if before == topology and all(old.plan.paths is new.plan.paths for old, new in both):
        return doubtful & (np.stack([_reweighted(*one) for one in both]) | remade_since), None
    # A way round an ECMP hop depends on distances all over the network, so none is sure to survive.
    if not hurried and (routings[0].follows_ecmp or not backups_survive(before, topology)):
        return doubtful, None
    kind = _OF_TRAFFIC if hurried else _OF_CANDIDATES
    if hurried:
        since = zip(previous.routings, routings, strict=True)
        doubtful &= np.stack([_rerouted(a, previous.members, b, members) for a, b in since])
    known = zip(routings, previous.fingerprints, doubtful, strict=True)
    differing = np.stack([_differing(one, members, own, kind, among) for one, own, among in known])
    if hurried:
        return differing, (whole, remade_since | differing)
    return doubtful & (differing | remade_since | _crossing(previous, whole.members, members)), None


def _splits(
    routing: ClassRouting,
    tunnels: Tunnels,
    members: Members,
    pairs: Pairs,
    routes: Routes,
    rescales: bool,
) -> Splits:
    plan, slots = routing.plan, np.full(len(pairs.number), SLOTS)
    risks = risk_graph(plan.topology, routing.traffic_class.avoid)
    if not (plan.steering and routing.follows_ecmp):
        backups = choose_backups(risks, _with_one_first_hop(routes) if rescales else routes)
        return path_splits(tunnels, members, pairs, routes, backups, slots)
    share = np.bincount(routes.pair, routes.ratio, pairs.place.max() + 1)
    steered_slots = np.rint(SLOTS * share).astype(np.int64)
    routes = routes.taking(steered_slots[routes.pair] > 0)
    backups = choose_backups(risks, routes)
    steered = path_splits(tunnels, members, pairs, routes, backups, steered_slots[pairs.place])
    ecmp = EcmpTunnels(tunnels, members, plan.steering, pairs)
    return ecmp.beside(steered, slots - steered_slots[pairs.place], risks)


def _with_one_first_hop(routes: Routes) -> Routes:
    """The routes, with no ratio for the pairs whose traffic leaves by several bundles."""
    used = np.flatnonzero(routes.ratio * SLOTS >= 1)
    pair, first = routes.pair[used], routes.links[routes.link_offsets[used]]
    several = pair[1:][(pair[1:] == pair[:-1]) & (first[1:] != first[:-1])]
    return routes._replace(ratio=routes.ratio * ~np.isin(routes.pair, several))


def _reweighted(before: ClassRouting, after: ClassRouting) -> Flags:
    """[target, source]: the pairs that may have other ratios, on the same paths and links."""
    old, new, listed = before.plan, after.plan, [before.held_back.pair, after.held_back.pair]
    if old.steering and new.steering:
        listed += old.steering.pairs, new.steering.pairs
    else:
        listed.append(
            np.flatnonzero(new.pair_ratios() != old.pair_ratios()) // new.pair_ratios().shape[2]
        )
    shape = new.demands.matrix.shape
    return flagged(np.concatenate(listed), shape[0] * shape[1]).reshape(shape)


def _rerouted(before: ClassRouting, old: Members, after: ClassRouting, new: Members) -> Flags:
    """[target, source]: the pairs whose traffic may take other links. No path is spelled out."""
    means = before.plan.mean_sums(old.tags), after.plan.mean_sums(new.tags)
    rerouted = np.abs(means[0] - means[1]) > 1e-12 * means[0]
    rerouted.flat[np.concatenate([before.held_back.pair, after.held_back.pair])] = True
    return np.asarray(rerouted)


def _differing(
    routing: ClassRouting, members: Members, fingerprints: Ints, kind: int, among: Flags
) -> Flags:
    found = _fingerprints(kind, routing, among, routing.routes(among), members)
    differing = np.zeros_like(among)
    differing[among] = found != fingerprints[kind][among]
    return differing


def _crossing(intent: Intent, before: Members, now: Members) -> Flags:
    """[class, target, source]: the pairs with traffic or a backup on a changed bundle."""
    changed = np.flatnonzero(~np.isin(before.digest, now.digest))
    bundle, member, _ = before.pieces(changed)
    ports = before.source[changed[bundle]] << 32 | before.port[member]
    tunnels, layout, splits = intent.tunnels, intent.layout, intent.splits
    leaves_by = tunnels.switch.repeat(np.diff(tunnels.start)) << 32 | tunnels.port
    _, crosses = tunnels.first_marks(np.isin(leaves_by, ports) * 1, 0 * tunnels.switch)
    ingress, egress = np.divmod(splits.pair, len(layout.prefixes))
    hops = np.isin(ingress << 32 | splits.port, ports) | (crosses[splits.tunnel] > 0)
    hops &= splits.role != SPARE
    crossing, egress = np.zeros(intent.fingerprints[:, 0].shape, bool), egress[hops]
    crossing[egress % len(layout.classes), layout.egress_switch[egress], ingress[hops]] = True
    return crossing


def _fingerprints(
    kind: int, routing: ClassRouting, chosen: Flags, routes: Routes, members: Members
) -> Ints:
    """A 64-bit word for each chosen pair's routes and ECMP, so that NumPy can find what changed.

    It is 0 for a pair that has no path. That of its traffic leaves out the paths at ratio 0.
    """
    of_path = routes.sums(members.tags).astype(np.int64)
    paths = routes.ratio > 0 if kind == _OF_TRAFFIC else slice(None)
    ratio = routes.ratio[paths].astype(np.float64).view(np.int64)
    words = run_digests(routes.pair[paths], mixed(of_path[paths], ratio), int(chosen.sum()))
    if routing.plan.steering and routing.follows_ecmp:
        # The same next hops are summed in the same order, and so give the very same mean.
        words += hop_sums(routing.plan.steering.hops, members.tags)[chosen].view(np.int64)
    return words
