"""What a plan asks of each switch, before labels and group ids are chosen.

An intent takes from the one before it every split that is the same, and only the others are made.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Flags, Ints
from geminet.network.topology import Topology
from geminet.paths.routes import Routes
from geminet.planning.backups import backups_survive, choose_backups, risk_graph
from geminet.planning.plan import Plan
from geminet.switches.tables.ecmp import EcmpTunnels
from geminet.switches.tables.entries import Flow, Network
from geminet.switches.tables.pipeline import TO_NEIGHBOUR_TABLE, TUNNEL_TTL, cookie_for, deliver
from geminet.switches.tables.runs import flagged, mixed, run_digests
from geminet.switches.tables.splits import NO_SPLITS, SPARE, Pairs, Splits, merged, path_splits
from geminet.switches.tables.tunnels import Members, Tunnels, TunnelTable
from geminet.switches.tables.wiring import Wiring
from geminet.switches.weights import SLOTS

_OF_TRAFFIC, _OF_CANDIDATES = range(2)
# Tunnels are numbered afresh once there are this many for each that is in use, and some more.
_MOST_TUNNELS_PER_USED, _SPARE_TUNNELS = 3, 10_000


class Egress(NamedTuple):
    """Where a group sends its traffic."""

    dpid: int
    ip_version: int

    @property
    def cookie(self) -> int:
        return cookie_for(*self)


@dataclass(frozen=True, eq=False)
class Layout:
    """What intents share for as long as the nodes stay the same.

    A **pair** is numbered ingress x egresses + egress, where an ingress is a node's number.
    """

    dpids: list[int]  # by node; 0 if it has none, and then no live link touches it
    prefixes: dict[Egress, dict[Network, Flow]]  # each with its delivery
    tunnels: Tunnels

    @classmethod
    def of(cls, topology: Topology) -> "Layout":
        prefixes: dict[Egress, dict[Network, Flow]] = defaultdict(dict)
        for node in topology.nodes:
            for each in node.prefixes:
                delivery = TO_NEIGHBOUR_TABLE if each.is_routed else deliver(each.port)
                prefixes[Egress(node.dpid or 0, each.prefix.version)][each.prefix] = delivery
        dpids = [node.dpid or 0 for node in topology.nodes]
        return cls(dpids, dict(prefixes), Tunnels(dpids))

    @cached_property
    def switches(self) -> dict[int, int]:
        """Node numbers by dpid."""
        return {dpid: number for number, dpid in enumerate(self.dpids)}

    @cached_property
    def egress_switch(self) -> Ints:
        return np.array([self.switches[egress.dpid] for egress in self.prefixes], np.int64)

    @property
    def pair_count(self) -> int:
        return len(self.dpids) * len(self.prefixes)

    def pairs(self, chosen: Flags) -> Pairs:
        """The pairs between the chosen nodes, which are flagged by [target, source]."""
        egress, source = np.nonzero(chosen[self.egress_switch])
        target = self.egress_switch[egress]
        place = np.searchsorted(np.flatnonzero(chosen), target * len(chosen) + source)
        version = np.array([each.ip_version for each in self.prefixes], np.int64)[egress]
        return Pairs(source * len(self.prefixes) + egress, place, source, target, version)


@dataclass(frozen=True, eq=False)
class Intent:
    """A plan as each ingress's splits over tunnels."""

    plan: Plan
    wiring: Wiring
    layout: Layout
    members: Members
    splits: Splits
    tunnels: TunnelTable
    fingerprints: Ints  # [kind, target, source]; of each pair's paths and ratios
    # If it was hurried: the last intent that was made whole, and the pairs remade since.
    unfinished: tuple["Intent", Flags] | None = None

    @cached_property
    def used_tunnels(self) -> Flags:
        return self.tunnels.reached_from(self.splits.tunnel)


def intent_of(
    plan: Plan, wiring: Wiring, previous: Intent | None = None, *, hurried: bool = False
) -> Intent:
    """Turn a plan into an intent, remaking only the splits that may differ from `previous`.

    Every candidate path gets its tunnel, even at ratio 0. New ratios then need no new tunnel, and
    an ingress has somewhere to go when a path fails. A `hurried` intent after a change of links
    remakes only the pairs whose traffic moves, and others' backups and spares wait for the next.
    """
    topology, on_ecmp, unfinished = plan.topology, _follows_ecmp(plan), None
    is_same = previous is not None and previous.plan.topology is topology
    members = previous.members if previous and is_same else Members.of(topology)
    doubtful = ~np.eye(len(topology.nodes), dtype=bool)  # [target, source]
    doubtful[[not node.prefixes for node in topology.nodes]] = False
    if previous is None or not _can_build_on(previous, plan, hurried):
        layout, nothing = Layout.of(topology), np.zeros((2, *doubtful.shape), np.int64)
        previous = Intent(plan, wiring, layout, members, NO_SPLITS, layout.tunnels.table(), nothing)
    else:
        whole, remade_since = previous.unfinished or (previous, np.zeros_like(doubtful))
        if whole.plan.paths is plan.paths and whole.plan.topology == topology:
            doubtful &= _reweighted(whole.plan, plan) | remade_since
        elif hurried and not on_ecmp:
            doubtful = _differing(_OF_TRAFFIC, plan, members, previous, doubtful)
            unfinished = whole, remade_since | doubtful
        elif not on_ecmp and backups_survive(whole.plan.topology, topology):
            touched = remade_since | _crossing(previous, whole.members, members)
            doubtful &= touched | _differing(_OF_CANDIDATES, plan, members, previous, doubtful)

    targets, sources = np.nonzero(doubtful)
    routes, layout = plan.routes(sources, targets), previous.layout
    if len(too_long := routes.pair[routes.hops >= TUNNEL_TTL]):
        source, target = (quoted(topology.node_ids[end[too_long[0]]]) for end in (sources, targets))
        raise InputError(f"a path from {source} to {target} outlasts a label's TTL")
    fingerprints = previous.fingerprints.copy()
    for kind in _OF_TRAFFIC, _OF_CANDIDATES:
        fingerprints[kind, doubtful] = _fingerprints(kind, len(sources), routes, members)

    pairs, splits = layout.pairs(doubtful), previous.splits
    if len(pairs.number):
        kept = splits.taking(~flagged(pairs.number, layout.pair_count)[splits.pair])
        splits = merged(kept, _splits(plan, layout.tunnels, members, pairs, routes))
    tunnels = layout.tunnels.table()
    return Intent(plan, wiring, layout, members, splits, tunnels, fingerprints, unfinished)


def _can_build_on(previous: Intent, plan: Plan, hurried: bool) -> bool:
    before = previous.plan
    if before.topology.nodes != plan.topology.nodes or _follows_ecmp(before) != _follows_ecmp(plan):
        return False
    used = previous.used_tunnels
    is_cluttered = len(used) > _MOST_TUNNELS_PER_USED * np.count_nonzero(used) + _SPARE_TUNNELS
    return hurried or not is_cluttered


def _splits(plan: Plan, tunnels: Tunnels, members: Members, pairs: Pairs, routes: Routes) -> Splits:
    risks, slots = risk_graph(plan.topology), np.full(len(pairs.number), SLOTS)
    if not (plan.steering and plan.steering.is_igp):
        return path_splits(tunnels, members, pairs, routes, choose_backups(risks, routes), slots)
    share = np.bincount(routes.pair, routes.ratio, pairs.place.max() + 1)
    steered_slots = np.rint(SLOTS * share).astype(np.int64)
    routes = routes.taking(steered_slots[routes.pair] > 0)
    backups = choose_backups(risks, routes)
    steered = path_splits(tunnels, members, pairs, routes, backups, steered_slots[pairs.place])
    ecmp = EcmpTunnels(tunnels, members, plan.steering, pairs)
    return ecmp.beside(steered, slots - steered_slots[pairs.place], risks)


def _reweighted(before: Plan, after: Plan) -> Flags:
    """[target, source]: the pairs that may have other ratios, on the same paths and links."""
    if not (before.steering and after.steering):
        return np.asarray((after.pair_ratios() != before.pair_ratios()).any(axis=2))
    listed = np.zeros(after.demands.matrix.shape, bool)
    listed.ravel()[np.r_[after.steering.pairs, before.steering.pairs]] = True
    return listed


def _follows_ecmp(plan: Plan) -> bool:
    return plan.steering is not None and plan.steering.is_igp


def _differing(kind: int, plan: Plan, members: Members, previous: Intent, among: Flags) -> Flags:
    targets, sources = np.nonzero(among)
    found = _fingerprints(kind, len(sources), plan.routes(sources, targets), members)
    differing = np.zeros_like(among)
    differing[among] = found != previous.fingerprints[kind, among]
    return differing


def _crossing(intent: Intent, before: Members, now: Members) -> Flags:
    """[target, source]: the pairs with traffic, or a backup path, on a bundle that has changed."""
    changed = np.flatnonzero(~np.isin(before.digest, now.digest))
    bundle, member, _ = before.pieces(changed)
    ports = before.source[changed[bundle]] << 32 | before.port[member]
    tunnels, layout, splits = intent.tunnels, intent.layout, intent.splits
    leaves_by = tunnels.switch.repeat(np.diff(tunnels.start)) << 32 | tunnels.port
    _, crosses = tunnels.first_marks(np.isin(leaves_by, ports) * 1, 0 * tunnels.switch)
    ingress, egress = np.divmod(splits.pair, len(layout.prefixes))
    hops = np.isin(ingress << 32 | splits.port, ports) | (crosses[splits.tunnel] > 0)
    hops &= splits.role != SPARE
    crossing = np.zeros(intent.fingerprints.shape[1:], bool)
    crossing[layout.egress_switch[egress[hops]], ingress[hops]] = True
    return crossing


def _fingerprints(kind: int, pairs: int, routes: Routes, members: Members) -> Ints:
    """A 64-bit word for each pair's paths, order and ratios, so that NumPy can find what changed.

    It is 0 for a pair that has no path. That of its traffic leaves out the paths at ratio 0.
    """
    # A sum over a path's links is enough, as none visits a node twice. Doubles hold it exactly.
    of_path = routes.sums((members.digest >> 20).astype(float)).astype(np.int64)
    paths = routes.ratio > 0 if kind == _OF_TRAFFIC else slice(None)
    ratio = routes.ratio[paths].astype(np.float64).view(np.int64)
    return run_digests(routes.pair[paths], mixed(of_path[paths], ratio), pairs)
