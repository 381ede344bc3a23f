"""Signs that an input is wrong. In a disaster each could be the truth, so none is a refusal."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import format_rate

_LOST_TOPOLOGY = 0.3
_LOST_TRAFFIC = 0.5
_DISAGREEMENT = 0.5
_PLAUSIBLE_LOAD = (1e-6, 100.0)  # of the busiest node's own traffic over its links' capacity
_SUDDEN_FACTOR = 100.0


class DoubtKind(StrEnum):
    """The signs that an input may be wrong."""

    STALE_DEMANDS = "stale_demands"
    TOPOLOGY_SHRANK = "topology_shrank"
    DEMANDS_SHRANK = "demands_shrank"
    DEMANDS_LEFT_OUT = "demands_left_out"
    UNIT_MISMATCH = "unit_mismatch"
    COUNTERS_DISAGREE = "counters_disagree"
    LINKS_SILENT = "links_silent"
    LINK_STATE_LOST = "link_state_lost"
    COLLECTOR_FAILING = "collector_failing"
    DEMANDS_PARTIAL = "demands_partial"


@dataclass(frozen=True)
class Doubt:
    """One such sign, described for an operator."""

    kind: DoubtKind
    detail: str


def topology_doubts(new: Topology, old: Topology | None, demands: Demands | None) -> list[Doubt]:
    """What looks wrong in a new topology, beside the one before and the demands."""
    doubts = []
    for what, count in (("nodes", lambda one: len(one.nodes)), ("live links", _live_links)):
        if old is not None and count(new) < (1 - _LOST_TOPOLOGY) * count(old):
            detail = f"the topology went from {count(old):,} {what} to {count(new):,}"
            doubts.append(Doubt(DoubtKind.TOPOLOGY_SHRANK, detail))
    return doubts[:1] + ([] if demands is None else _unit_doubts(demands, new))


def demand_doubts(
    new: Demands, old: Demands | None, topology: Topology, counted: Demands | None
) -> list[Doubt]:
    """What looks wrong in a new matrix. `counted` is what the switches' counters last showed."""
    doubts, total = _unit_doubts(new, topology), float(new.matrix.sum())
    if old is not None and (before := float(old.matrix.sum())):
        change = f"traffic went from {format_rate(before)} to {format_rate(total)}"
        pairs = [np.count_nonzero(one.matrix) for one in (old, new)]
        if total < (1 - _LOST_TRAFFIC) * before:
            doubts.append(Doubt(DoubtKind.DEMANDS_SHRANK, change))
        elif pairs[1] < (1 - _LOST_TRAFFIC) * pairs[0]:
            detail = f"pairs with traffic went from {pairs[0]:,} to {pairs[1]:,}"
            doubts.append(Doubt(DoubtKind.DEMANDS_SHRANK, detail))
        elif total > _SUDDEN_FACTOR * before and not doubts:
            doubts.append(Doubt(DoubtKind.UNIT_MISMATCH, change))
    if counted is not None:
        given, seen = new.on(topology).matrix, counted.on(topology).matrix
        differing, either = np.abs(given - seen).sum(), np.maximum(given, seen).sum()
        if differing > _DISAGREEMENT * either:
            detail = (
                f"{differing / either:.0%} of the traffic differs from the switches' counters, "
                f"which show {format_rate(seen.sum())} against {format_rate(given.sum())}"
            )
            doubts.append(Doubt(DoubtKind.COUNTERS_DISAGREE, detail))
    return doubts


def _live_links(topology: Topology) -> int:
    return sum(link.live for link in topology.links)


def _unit_doubts(demands: Demands, topology: Topology) -> list[Doubt]:
    bundles, sent = topology.bundles, demands.on(topology).matrix.sum(axis=1)
    capacity = np.bincount(bundles.source, bundles.capacity, bundles.node_count)
    load = (sent[capacity > 0] / capacity[capacity > 0]).max(initial=0)
    if load == 0 or _PLAUSIBLE_LOAD[0] < load < _PLAUSIBLE_LOAD[1]:
        return []
    detail = f"the busiest node sends {load:.3g} times its links' capacity; do the units agree?"
    return [Doubt(DoubtKind.UNIT_MISMATCH, detail)]
