"""A plan's steered pairs as the policies of Segment Routing: weighted lists of labels."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats
from geminet.network.classes import COLORS as COLORS
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.topology import Topology
from geminet.paths.segments import Segments
from geminet.paths.steering import Steering
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.rounding import MOST_SLOTS

DEFAULT_COLOR = 100


@dataclass(frozen=True)
class SegmentList:
    """A stack of labels, the outermost first, and its weight among its policy's."""

    weight: int
    labels: tuple[int, ...]


@dataclass(frozen=True)
class SrPolicy:
    """How a head-end, the source, divides its traffic toward an endpoint, the target."""

    source: str
    target: str
    color: int
    segment_lists: tuple[SegmentList, ...]


def require_segments(topology: Topology, policy: PathPolicy) -> None:
    """Refuse a topology and a policy whose plans would not be for routers."""
    if not topology.has_segments:
        raise InputError("SR policies need a topology whose nodes have a sid")
    if not policy.is_igp:
        raise InputError("SR policies need plans that leave other traffic on ECMP: add --base igp")


def class_colors(classes: Sequence[TrafficClass], color: int) -> dict[str, int]:
    """The color of each class that has one of its own. `color` is that of the default."""
    own = {one.name: one.color for one in classes if one.color and one.color != color}
    return own | {DEFAULT_CLASS: color}


def require_colors(classes: Sequence[TrafficClass], color: int) -> None:
    """Refuse classes that routers could not tell from the default."""
    for one in classes:
        if one.name not in class_colors(classes, color):
            raise InputError(
                f"the class {quoted(one.name)} needs a color for its SR policies, "
                f"other than the default's {color}"
            )


def sr_policies(plan: Plan, color: int) -> list[SrPolicy]:
    """The policies of a plan in whole slots: by source, target and priority, in the nodes' order.

    `color` is that of the default class. A class that has none of its own gets no policies.
    """
    require_segments(plan.topology, plan.policy)
    if not plan.classes:
        return _of_one_class(plan, color)
    colors, numbers = class_colors(plan.policy.classes, color), plan.topology.node_numbers
    policies = (
        policy
        for one, own in plan.by_class
        if one.name in colors
        for policy in _of_one_class(own, colors[one.name])
    )
    return sorted(policies, key=lambda policy: (numbers[policy.source], numbers[policy.target]))


def _of_one_class(plan: Plan, color: int) -> list[SrPolicy]:
    assert plan.steering is not None
    assert plan.steering.segments is not None
    known = _made.setdefault(plan.steering, {})
    if color not in known:
        known[color] = _policies(plan.steering, plan.steering.segments, plan.topology, color)
    return known[color]


_made: WeakKeyDictionary[Steering, dict[int, list[SrPolicy]]] = WeakKeyDictionary()


def _policies(
    steering: Steering, segments: Segments, topology: Topology, color: int
) -> list[SrPolicy]:
    listed, names, slots = steering.listed, topology.node_ids, _slots_of(steering.listed.ratio)
    stacks, weights = segments.stacks(listed), np.rint(listed.ratio * slots).astype(int).tolist()
    targets, sources = np.divmod(steering.pairs, len(names))
    ends = sources.tolist(), targets.tolist(), segments.label_of(sources, targets).tolist()
    policies = {}
    for source, target, label, own in zip(
        *ends, pairwise(listed.pair_starts().tolist()), strict=True
    ):
        on_ecmp = slots - sum(weights[slice(*own)])
        lists = Counter[tuple[int, ...]]({(label,): on_ecmp})
        for path in range(*own):
            lists[stacks[path]] += weights[path]
        unit = math.gcd(*lists.values())
        weighted = (SegmentList(weight // unit, one) for one, weight in sorted((+lists).items()))
        policies[source, target] = SrPolicy(names[source], names[target], color, tuple(weighted))
    return [policies[pair] for pair in sorted(policies)]


def _slots_of(ratios: Floats) -> int:
    """The fewest slots of which each ratio is a whole number."""
    counts = np.outer(np.arange(1, MOST_SLOTS + 1), np.unique(ratios))
    is_whole = (np.abs(counts - np.rint(counts)) < 1e-6).all(axis=1)
    if not is_whole.any():
        raise ValueError("the plan has not been rounded to slots")
    return int(is_whole.argmax()) + 1
