"""What a plan asks of each switch, before labels and group ids are chosen.

An intent takes from an earlier one every split that is the same, and only the others are made. It
is still the very intent that a restarted daemon would make afresh, unless it is hurried.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Flags, Ints
from geminet.paths.routes import Routes, no_routes
from geminet.paths.routes import merged as merged_routes
from geminet.planning.backups import Backups, backups_survive, choose_backups, risk_graph
from geminet.planning.plan import Plan
from geminet.planning.transition import Move
from geminet.switches.tables.bypasses import NO_BYPASSES, Bypasses, bypasses_of
from geminet.switches.tables.ecmp import EcmpTunnels, outdated_backups
from geminet.switches.tables.layout import Layout
from geminet.switches.tables.pipeline import TUNNEL_TTL
from geminet.switches.tables.routing import (
    OF_CANDIDATES,
    OF_TRAFFIC,
    ClassRouting,
    have_same_ecmp,
    rerouted,
    reweighted,
    routings_of,
)
from geminet.switches.tables.splits import NO_SPLITS, SPARE, Pairs, Splits, merged, path_splits
from geminet.switches.tables.tunnels import Members, Tunnels, TunnelTable
from geminet.switches.tables.wiring import Wiring
from geminet.switches.weights import SLOTS

# Tunnels are numbered afresh once there are this many for each that is in use, and some more.
_MOST_TUNNELS_PER_USED, _SPARE_TUNNELS = 3, 10_000


@dataclass(frozen=True, eq=False)
class Intent:
    """A plan as each ingress's splits over tunnels."""

    plan: Plan
    wiring: Wiring
    layout: Layout
    routings: Sequence[ClassRouting]
    splits: Splits
    bypasses: Bypasses | None  # None if transit switches are not to repair
    tunnels: TunnelTable
    fingerprints: Ints  # [class, kind, target, source]; of each pair's paths and ratios
    ecmp_backups: Sequence[Routes]  # by class, unless it is hurried; see `EcmpTunnels.beside`
    is_hurried: bool
    # Whole intents that the next may build on, the newest first. If it is whole itself, they are
    # from before links failed, and serve when those return.
    earlier: tuple["Intent", ...]

    @property
    def members(self) -> Members:
        return self.wiring.members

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
    cancelled: Callable[[], bool] = lambda: False,
) -> Intent:
    """Turn a plan into an intent, remaking only the splits that may differ from earlier ones.

    Every candidate path gets its tunnel, even at ratio 0. New ratios then need no new tunnel, and
    an ingress has somewhere to go when a path fails. A `hurried` intent after a change of links
    remakes only the pairs whose traffic moves, and leaves bypasses and others' backups to the next.
    If it `rescales`, a pair's other weighted paths stand in for a dead one, and not a backup path.
    `held_back` has for each of `moves_to` the routes that some pairs take in place of the plan's.
    Once `cancelled()` is true, the search for backups raises `SearchCancelled`.
    """
    topology, routings = plan.topology, routings_of(plan)
    if held_back:
        routings = [replace(a, held_back=b) for a, b in zip(routings, held_back, strict=True)]
    members = wiring.members
    if previous and (not _is_alike(previous, plan) or (not hurried and _is_cluttered(previous))):
        previous = None
    classes = [one.traffic_class for one in routings]
    layout = previous.layout if previous else Layout.of(topology, classes)
    base, doubtful, hurried = _base(plan, routings, members, previous, hurried)
    if base is None:
        splits, ecmp_backups = NO_SPLITS, [no_routes()] * len(routings)
        fingerprints = np.zeros((len(routings), 2, *doubtful.shape[1:]), np.int64)
    else:
        splits, ecmp_backups = base.splits, list(base.ecmp_backups)
        fingerprints = base.fingerprints.copy()

    remade, is_remade = [], np.zeros(layout.pair_count, bool)
    for place, (routing, chosen) in enumerate(zip(routings, doubtful, strict=True)):
        if not chosen.any():
            continue
        routes = routing.routes(chosen)
        for too_long in routes.pair[routes.hops >= TUNNEL_TTL][:1]:
            target, source = (quoted(topology.node_ids[n]) for n in np.argwhere(chosen)[too_long])
            raise InputError(f"a path from {source} to {target} outlasts a label's TTL")
        for kind in OF_TRAFFIC, OF_CANDIDATES:
            fingerprints[place, kind][chosen] = routing.fingerprints(kind, chosen, routes, members)
        pairs = layout.pairs(place, chosen)
        risks = risk_graph(topology, routing.traffic_class.avoid)
        choose = partial(choose_backups, risks, cancelled=cancelled)
        own, ways = _splits(routing, layout.tunnels, members, pairs, routes, choose, rescales)
        is_remade[pairs.number] = True
        remade.append(own)
        if routing.follows_ecmp and not hurried:
            kept = ecmp_backups[place].taking(~chosen.flat[ecmp_backups[place].pair])
            ecmp_backups[place] = merged_routes(kept, ways)
    if remade:
        splits = splits.replacing(is_remade, merged(*remade))

    is_current = previous and members is previous.members and not previous.is_hurried
    bypasses = previous.bypasses if previous and (hurried or is_current) else None
    if repairs and not bypasses:
        avoid = [ends for one in layout.classes for ends in one.avoid]
        bypasses = bypasses_of(topology, members, layout.tunnels, avoid)
    made = splits, bypasses if repairs else None, layout.tunnels.table(), fingerprints, ecmp_backups
    earlier = _worth_keeping(previous, plan, hurried) if previous else ()
    return Intent(plan, wiring, layout, routings, *made, hurried, earlier)


def moves_to(plan: Plan, wiring: Wiring, previous: Intent) -> list[Move] | None:
    """What changes for each class, or None if the two cannot be mixed.

    That is so where nodes, classes or bundles differ, or ECMP itself does.
    """
    if not _is_alike(previous, plan) or not previous.plan.topology.bundles.same_ends(
        plan.topology.bundles
    ):
        return None
    members, moves = wiring.members, []
    for place, (old, new) in enumerate(zip(previous.routings, routings_of(plan), strict=True)):
        if new.follows_ecmp and not have_same_ecmp(old.plan, new.plan):
            return None
        among = _with_prefixes(plan)
        if old.plan.paths is new.plan.paths:
            among &= reweighted(old, new)
        else:
            among &= rerouted(old, previous.members, new, members)
        changed = new.differing(members, previous.fingerprints[place], OF_TRAFFIC, among)
        move = Move(new.plan, np.flatnonzero(changed), old.routes(changed), new.routes(changed))
        moves.append(move.without_broken())
    return moves


def _with_prefixes(plan: Plan) -> Flags:
    """[target, source]: the pairs that switches have routes for."""
    nodes = plan.topology.nodes
    routed = ~np.eye(len(nodes), dtype=bool)
    routed[[not node.prefixes for node in nodes]] = False
    return routed


def _is_alike(previous: Intent, plan: Plan) -> bool:
    old, new = (
        [(one.traffic_class, one.follows_ecmp) for one in routings]
        for routings in (previous.routings, routings_of(plan))
    )
    return old == new and previous.plan.topology.nodes == plan.topology.nodes


def _is_cluttered(intent: Intent) -> bool:
    used = intent.used_tunnels
    return bool(len(used) > _MOST_TUNNELS_PER_USED * np.count_nonzero(used) + _SPARE_TUNNELS)


def _wholes(intent: Intent) -> tuple[Intent, ...]:
    """The whole intents that one leaves to the next, the newest first."""
    return intent.earlier if intent.is_hurried else (intent, *intent.earlier)


def _worth_keeping(previous: Intent, plan: Plan, hurried: bool) -> tuple[Intent, ...]:
    """Of those with more live links than a whole intent has, the newest and the oldest."""
    kept, live = _wholes(previous), plan.topology.bundles.live.sum()
    if not hurried:
        fuller = [one for one in kept if one.plan.topology.bundles.live.sum() > live]
        kept = (*fuller[:1], *fuller[1:][-1:])
    return tuple(replace(one, earlier=()) if one.earlier else one for one in kept)


def _base(
    plan: Plan,
    routings: Sequence[ClassRouting],
    members: Members,
    previous: Intent | None,
    hurried: bool,
) -> tuple[Intent | None, Flags, bool]:
    """The intent to build on, the pairs to remake by class, and whether the result is hurried."""
    doubtful = np.stack([_with_prefixes(plan)] * len(routings))
    if previous is None:
        return None, doubtful, False
    wholes = _wholes(previous)
    both = list(zip(wholes[0].routings, routings, strict=True))
    is_same = wholes[0].plan.topology == plan.topology
    if is_same and all(old.plan.paths is new.plan.paths for old, new in both):
        return wholes[0], doubtful & np.stack([reweighted(*one) for one in both]), False
    if hurried:
        since = zip(previous.routings, routings, strict=True)
        doubtful &= np.stack([rerouted(a, previous.members, b, members) for a, b in since])
        return previous, _differing(previous, routings, members, OF_TRAFFIC, doubtful), True
    for base in wholes:
        if backups_survive(base.plan.topology, plan.topology):
            outdated = doubtful & _outdated(base, routings, members)
            others = _differing(base, routings, members, OF_CANDIDATES, doubtful & ~outdated)
            return base, outdated | others, False
    return None, doubtful, False


def _differing(
    base: Intent, routings: Sequence[ClassRouting], members: Members, kind: int, among: Flags
) -> Flags:
    classes = zip(routings, base.fingerprints, among, strict=True)
    return np.stack([one.differing(members, own, kind, some) for one, own, some in classes])


def _outdated(base: Intent, routings: Sequence[ClassRouting], members: Members) -> Flags:
    """[class, target, source]: the pairs whose traffic or backups a changed bundle concerns."""
    before, tunnels, layout, splits = base.members, base.tunnels, base.layout, base.splits
    changed = np.flatnonzero(before.digest != members.digest)
    bundle, member, _ = before.pieces(changed)
    ports = before.source[changed[bundle]] << 32 | before.port[member]
    leaves_by = tunnels.switch.repeat(np.diff(tunnels.start)) << 32 | tunnels.port
    _, crosses = tunnels.first_marks(np.isin(leaves_by, ports) * 1, 0 * tunnels.switch)
    ingress, egress = np.divmod(splits.pair, len(layout.prefixes))
    hops = np.isin(ingress << 32 | splits.port, ports) | (crosses[splits.tunnel] > 0)
    hops &= splits.role != SPARE
    outdated, egress = np.zeros(base.fingerprints[:, 0].shape, bool), egress[hops]
    outdated[egress % len(layout.classes), layout.egress_switch[egress], ingress[hops]] = True
    for own, ecmp_backups, old, new in zip(
        outdated, base.ecmp_backups, base.routings, routings, strict=True
    ):
        if old.plan.steering and new.plan.steering and new.follows_ecmp:
            own.flat[outdated_backups(ecmp_backups, old.plan.steering, new.plan.steering)] = True
    return outdated


def _splits(
    routing: ClassRouting,
    tunnels: Tunnels,
    members: Members,
    pairs: Pairs,
    routes: Routes,
    choose: Callable[[Routes], Backups],
    rescales: bool,
) -> tuple[Splits, Routes]:
    """The pairs' splits, with the backups that `choose` gives them, and those of ECMP alone."""
    plan, slots = routing.plan, np.full(len(pairs.number), SLOTS)
    if not (plan.steering and routing.follows_ecmp):
        backups = choose(_with_one_first_hop(routes) if rescales else routes)
        return path_splits(tunnels, members, pairs, routes, backups, slots), no_routes()
    share = np.bincount(routes.pair, routes.ratio, pairs.place.max() + 1)
    steered_slots = np.rint(SLOTS * share).astype(np.int64)
    routes = routes.taking(steered_slots[routes.pair] > 0)
    steered_slots = steered_slots[pairs.place]
    steered = path_splits(tunnels, members, pairs, routes, choose(routes), steered_slots)
    ecmp = EcmpTunnels(tunnels, members, plan.steering, pairs)
    return ecmp.beside(steered, slots - steered_slots, choose)


def _with_one_first_hop(routes: Routes) -> Routes:
    """The routes, with no ratio for the pairs whose traffic leaves by several bundles."""
    used = np.flatnonzero(routes.ratio * SLOTS >= 1)
    pair, first = routes.pair[used], routes.links[routes.link_offsets[used]]
    several = pair[1:][(pair[1:] == pair[:-1]) & (first[1:] != first[:-1])]
    return routes._replace(ratio=routes.ratio * ~np.isin(routes.pair, several))
