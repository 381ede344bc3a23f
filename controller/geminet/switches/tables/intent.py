"""What a plan asks of each switch, before labels and group ids are chosen.

An intent shares with the one before it every split that is the same, and only the others are made.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Flags, Ints
from geminet.network.topology import Topology
from geminet.paths.routes import Routes
from geminet.paths.steering import Steering
from geminet.planning.backups import Backups, backups_survive, choose_backups, risk_graph
from geminet.planning.plan import Plan
from geminet.switches.tables.ecmp import EcmpTunnels
from geminet.switches.tables.entries import Flow, Network
from geminet.switches.tables.pipeline import TO_NEIGHBOUR_TABLE, TUNNEL_TTL, cookie_for, deliver
from geminet.switches.tables.tunnels import (
    Bundle,
    Candidate,
    Split,
    Strands,
    Tunnels,
    bundles_of,
    split_of,
    with_shares,
)
from geminet.switches.tables.wiring import Wiring
from geminet.switches.weights import SLOTS


class Egress(NamedTuple):
    """Where a group sends its traffic."""

    dpid: int
    ip_version: int

    @property
    def cookie(self) -> int:
        return cookie_for(*self)


Prefixes = dict[Egress, dict[Network, Flow]]  # each with its delivery
Splits = dict[int, dict[Egress, Split]]  # by ingress; a pair that is out of reach has none


_OF_TRAFFIC, _OF_CANDIDATES, _OF_BACKUPS = range(3)


@dataclass(frozen=True, eq=False)
class Intent:
    """A plan as each ingress's splits over tunnels, and each egress's prefixes."""

    plan: Plan
    wiring: Wiring
    prefixes: Prefixes
    splits: Splits
    tunnels: Tunnels  # the same object until the nodes change
    # [kind, target, source]. Between them they cover all that decides a pair's splits.
    fingerprints: Ints
    # If it was hurried: the last plan that was taken whole, and the pairs remade since.
    unfinished: tuple[Plan, Flags] | None = None


def intent_of(
    plan: Plan, wiring: Wiring, previous: Intent | None = None, *, hurried: bool = False
) -> Intent:
    """Turn a plan into an intent, remaking only the splits that differ from `previous`.

    Every candidate path gets its tunnel, even at ratio 0. New ratios then need no new tunnel, and
    an ingress has somewhere to go when a path fails. A `hurried` intent after a change of links
    remakes only the pairs whose traffic moves, and others' backups and spares wait for the next.
    """
    topology, bundles = plan.topology, bundles_of(plan.topology)
    doubtful = ~np.eye(len(topology.nodes), dtype=bool)  # [target, source]
    doubtful[[not node.prefixes for node in topology.nodes]] = False
    on_ecmp, unfinished = _follows_ecmp(plan), None
    if (
        previous is None
        or previous.plan.topology.nodes != topology.nodes
        or _follows_ecmp(previous.plan) != on_ecmp
    ):
        nothing = np.zeros((3, *doubtful.shape), np.uint64)
        empty: Splits = {dpid: {} for dpid in wiring.names}
        previous = Intent(plan, wiring, _prefixes(topology), empty, Tunnels(), nothing)
    else:
        whole, remade_since = previous.unfinished or (previous.plan, np.zeros_like(doubtful))
        if whole.paths is plan.paths and whole.topology == topology:
            doubtful &= _reweighted(whole, plan) | remade_since
        elif hurried and not on_ecmp:
            doubtful = _differing(_OF_TRAFFIC, plan, bundles, previous, doubtful)
            unfinished = whole, remade_since | doubtful
        elif not on_ecmp and backups_survive(whole.topology, topology):
            touched = remade_since | _crossing(previous, whole.topology, bundles)
            doubtful &= touched | _differing(_OF_CANDIDATES, plan, bundles, previous, doubtful)
    if not unfinished:
        previous.tunnels.forget_unused()

    targets, sources = np.nonzero(doubtful)
    routes = plan.routes(sources, targets)
    if len(too_long := routes.pair[np.diff(routes.link_offsets) >= TUNNEL_TTL]):
        source, target = (quoted(topology.node_ids[end[too_long[0]]]) for end in (sources, targets))
        raise InputError(f"a path from {source} to {target} outlasts a label's TTL")
    backups = choose_backups(risk_graph(topology), routes)
    if plan.steering and on_ecmp:
        candidates = _candidates(routes, backups, np.arange(len(sources)))
        splits = _splits_on_ecmp(plan, plan.steering, previous, sources, targets, candidates)
        return replace(previous, plan=plan, wiring=wiring, splits=splits)
    fingerprints = previous.fingerprints.copy()
    for kind in _OF_TRAFFIC, _OF_CANDIDATES:
        fingerprints[kind, doubtful] = _path_fingerprints(kind, len(sources), routes, bundles)
    fingerprints[_OF_BACKUPS, doubtful] = _backup_fingerprints(
        len(sources), routes, backups, bundles
    )
    changed = np.flatnonzero((fingerprints != previous.fingerprints).any(axis=0)[doubtful])

    remade: dict[int, dict[Egress, Split]] = {}
    strands = {version: Strands(previous.tunnels, bundles, version) for version in (4, 6)}
    ends = zip(sources[changed].tolist(), targets[changed].tolist(), strict=True)
    for pair, own in zip(ends, _candidates(routes, backups, changed), strict=True):
        ingress, last = (topology.nodes[end].dpid or 0 for end in pair)
        if ingress not in remade:
            remade[ingress] = dict(previous.splits[ingress])
        for egress in Egress(last, 4), Egress(last, 6):
            if own and egress in previous.prefixes:
                remade[ingress][egress] = split_of(own, strands[egress.ip_version], bundles)
            else:
                remade[ingress].pop(egress, None)
    splits, prefixes = previous.splits | remade, previous.prefixes
    return Intent(plan, wiring, prefixes, splits, previous.tunnels, fingerprints, unfinished)


def _reweighted(before: Plan, after: Plan) -> Flags:
    """[target, source]: the pairs that may have other ratios, on the same paths and links."""
    if not (before.steering and after.steering):
        return np.asarray((after.pair_ratios() != before.pair_ratios()).any(axis=2))
    listed = np.zeros(after.demands.matrix.shape, bool)
    listed.ravel()[np.r_[after.steering.pairs, before.steering.pairs]] = True
    return listed


def _follows_ecmp(plan: Plan) -> bool:
    return plan.steering is not None and plan.steering.is_igp


def _splits_on_ecmp(
    plan: Plan,
    steering: Steering,
    previous: Intent,
    sources: Ints,
    targets: Ints,
    candidates: list[list[Candidate]],
) -> Splits:
    """`previous`'s splits, with those of the given pairs made anew. They are ordered by target."""
    nodes, bundles, tunnels = plan.topology.nodes, bundles_of(plan.topology), previous.tunnels
    strands = {version: Strands(tunnels, bundles, version) for version in (4, 6)}
    # A pair with one next hop needs a way round it. A fork has its other branches.
    shortest = steering.shortest_routes(targets * len(nodes) + sources)
    shortest = shortest._replace(
        ratio=1.0 * (steering.hops.fan_out[targets, sources] == 1)[shortest.pair]
    )
    backups = choose_backups(risk_graph(plan.topology), shortest)
    unsteered = _candidates(shortest, backups, np.arange(len(sources)))

    @lru_cache(maxsize=2)
    def toward(target: int, version: int) -> EcmpTunnels:
        end = tunnels.get(nodes[target].dpid or 0, version, ())
        return EcmpTunnels(steering.hops, target, end, tunnels, bundles)

    splits = {dpid: dict(each) for dpid, each in previous.splits.items()}
    for source, target, own, base in zip(
        sources.tolist(), targets.tolist(), candidates, unsteered, strict=True
    ):
        ingress, last = nodes[source].dpid or 0, nodes[target].dpid or 0
        for egress in Egress(last, 4), Egress(last, 6):
            if not base or egress not in previous.prefixes:
                splits.get(ingress, {}).pop(egress, None)
                continue
            ecmp, steered = (
                toward(target, egress.ip_version),
                round(SLOTS * sum(one.ratio for one in own)),
            )
            split = (
                split_of(own, strands[egress.ip_version], bundles, steered)
                if steered
                else Split((), (), 0, 0)
            )
            shares = ecmp.shares(source, SLOTS - steered, base[0].backup) if steered < SLOTS else []
            fork = None if steered or len(ecmp.at[source].onward) == 1 else ecmp.at[source]
            shares = [share._replace(backups=()) for share in shares] if fork else shares
            split = with_shares(split, shares, tunnels, ingress)
            splits[ingress][egress] = split._replace(fork=fork, ports=fork.ports) if fork else split
    return splits


def _differing(
    kind: int, plan: Plan, bundles: list[Bundle], previous: Intent, among: Flags
) -> Flags:
    targets, sources = np.nonzero(among)
    found = _path_fingerprints(kind, len(sources), plan.routes(sources, targets), bundles)
    differing = np.zeros_like(among)
    differing[among] = found != previous.fingerprints[kind, among]
    return differing


def _crossing(intent: Intent, before: Topology, bundles: list[Bundle]) -> Flags:
    """[target, source]: the pairs with traffic, or a backup path, on a bundle that has changed."""
    changed, bits = set(bundles_of(before)) - set(bundles), intent.tunnels.port_bits
    ports = sum({bits[each.source, port] for each in changed for _, port in each.members})
    crossing = np.zeros(intent.fingerprints.shape[1:], bool)
    numbers = {node.dpid: number for number, node in enumerate(before.nodes)}
    for dpid, splits in intent.splits.items() if ports else ():
        own = (to for to, split in splits.items() if (split.ports | split.backup_ports) & ports)
        crossing[[numbers[egress.dpid] for egress in own], numbers[dpid]] = True
    return crossing


def _prefixes(topology: Topology) -> Prefixes:
    prefixes: Prefixes = defaultdict(dict)
    for node in topology.nodes:
        for each in node.prefixes:
            delivery = TO_NEIGHBOUR_TABLE if each.is_routed else deliver(each.port)
            prefixes[Egress(node.dpid or 0, each.prefix.version)][each.prefix] = delivery
    return dict(prefixes)


def _candidates(routes: Routes, backups: Backups, pairs: Ints) -> list[list[Candidate]]:
    """The candidates of each of `pairs`, which are places in `routes`."""
    wanted = np.flatnonzero(np.isin(routes.pair, pairs))
    by_pair: dict[int, list[Candidate]] = {pair: [] for pair in pairs.tolist()}
    columns = (
        *(routes.pair, routes.ratio, routes.link_offsets, routes.link_offsets[1:]),
        *(backups.offsets, backups.offsets[1:]),
    )
    rows = zip(*(column[wanted].tolist() for column in columns), strict=True)
    for pair, ratio, start, end, backup_start, backup_end in rows:
        path, backup = tuple(routes.links[start:end].tolist()), ()
        if 0 < backup_end - backup_start < TUNNEL_TTL:
            backup = tuple(backups.links[backup_start:backup_end].tolist())
        by_pair[pair].append(Candidate(path, ratio, backup))
    return list(by_pair.values())


def _path_fingerprints(kind: int, pairs: int, routes: Routes, bundles: list[Bundle]) -> Ints:
    """A 64-bit word for each pair's paths, order and ratios, so that NumPy can find what changed.

    It is 0 for a pair that has no path. That of its traffic leaves out the paths at ratio 0.
    """
    if kind == _OF_TRAFFIC:
        routes = routes.taking(routes.ratio > 0)
    of_path = _of_paths(routes.link_offsets, routes.links, bundles)
    return _of_pairs(pairs, routes, of_path + routes.ratio.astype(np.float64).view(np.uint64))


def _backup_fingerprints(
    pairs: int, routes: Routes, backups: Backups, bundles: list[Bundle]
) -> Ints:
    return _of_pairs(pairs, routes, _of_paths(backups.offsets, backups.links, bundles))


def _of_paths(offsets: Ints, links: Ints, bundles: list[Bundle]) -> Ints:
    """A fingerprint of each path. A sum over its links is enough, as none visits a node twice."""
    of_bundle = _mixed(np.array([hash(bundle) for bundle in bundles], np.int64).view(np.uint64))
    sums = np.zeros(len(links) + 1, np.uint64)
    np.cumsum(of_bundle[links], out=sums[1:])
    return np.diff(sums[offsets])


def _of_pairs(pairs: int, routes: Routes, of_path: Ints) -> Ints:
    rank = np.arange(len(routes.pair)) - np.searchsorted(routes.pair, routes.pair)
    of_pair = np.zeros(pairs, np.uint64)
    np.add.at(of_pair, routes.pair, _mixed(_mixed(of_path) + rank.astype(np.uint64)))
    return of_pair


def _mixed(words: Ints) -> Ints:
    """SplitMix64's finaliser, so that unlike things do not add up alike."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(words ^ words >> np.uint64(31))
