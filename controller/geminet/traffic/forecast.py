"""The latest measured matrices, and the forecast of the next one from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats, Ints
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import LARGEST_RATE
from geminet.traffic.by_class import within

METHODS = ("last", "average", "regression")
WINDOW = 12  # the matrices that a forecast looks at


def forecast(past: Floats, method: str) -> Floats:
    """The next matrix, [N, N], from `past`, which is [T, N, N] and oldest first."""
    if len(past) == 0:
        raise InputError("a forecast needs at least one matrix", "matrices")
    recent = past[-WINDOW:]
    return as_rates(np.tensordot(time_weights(np.arange(len(recent)), method), recent, 1))


def time_weights(times: Ints, method: str) -> Floats:
    """What the measurements at these rising times count for, in the interval after the last."""
    check_method(method)
    if method == "last" or len(times) == 1:
        return np.where(times == times[-1], 1.0, 0.0)
    weights = np.full(len(times), 1 / len(times))
    if method == "regression":
        centred = times - times.mean()
        weights += centred * (centred[-1] + 1) / (centred @ centred)
    return weights


def as_rates(sums: Floats) -> Floats:
    """Clip a forecast in place to the range of rates, which a trend may lead out of."""
    return np.clip(sums, 0, LARGEST_RATE, out=sums)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"must be one of {', '.join(METHODS)}, not {quoted(method)}", "forecast")


@dataclass(frozen=True, eq=False)
class Measurements:
    """The latest measured matrices, whose nodes may differ from one to the next."""

    LENGTH: ClassVar[int] = WINDOW

    matrices: tuple[Demands, ...] = ()  # oldest first, one for each interval

    def with_measurement(self, demands: Demands) -> "Measurements":
        return Measurements((*self.matrices, demands)[-self.LENGTH :])

    def within(self, classes: Sequence[TrafficClass]) -> "Measurements":
        """The same measurements, with the traffic of any other class moved to the default."""
        matrices = tuple(within(measured, classes) for measured in self.matrices)
        if matrices == self.matrices:  # by identity
            return self
        # All are new objects, since stored ones are ordered by when each was first stored.
        return Measurements(tuple(map(replace, matrices)))

    def forecast(self, topology: Topology, method: str) -> Demands:
        """Each pair's forecast from the intervals in which both its ends existed, or else 0.

        Each class has its own. An interval that lacks a class had none of its traffic.
        """
        check_method(method)
        if names := dict.fromkeys(name for one in self.matrices for name in one.classes):
            return Demands.from_classes(
                {name: self._of_class(name).forecast(topology, method) for name in names}
            )
        seen = self._intervals_seen(topology)
        # Nodes with the same past are of one kind. There are few kinds, and usually just one.
        pasts, kind = np.unique(seen, return_inverse=True)
        shared_pasts, shared = np.unique(pasts[:, None] & pasts, return_inverse=True)
        weights = self._weights(shared_pasts, method)
        total = np.zeros((len(seen),) * 2)
        for measured, weight in zip(self.matrices, weights, strict=True):
            if weight.any():
                by_pair = weight[0] if len(pasts) == 1 else weight[shared][np.ix_(kind, kind)]
                total += by_pair * measured.on(topology).matrix
        return Demands(topology.node_ids, as_rates(total))

    def _of_class(self, name: str) -> "Measurements":
        return Measurements(tuple(measured.of_class(name) for measured in self.matrices))

    def _intervals_seen(self, topology: Topology) -> Ints:
        """When each node existed, as [nodes]: bit t is set if measurement t has it."""
        seen = np.zeros(len(topology.nodes), np.int64)
        for time, measured in enumerate(self.matrices):
            names = set(measured.node_ids)
            seen[[name in names for name in topology.node_ids]] |= 1 << time
        return seen

    def _weights(self, pasts: Ints, method: str) -> Floats:
        """Each measurement's weight for each set of intervals in `pasts`: [measurements, pasts]."""
        weights = np.zeros((len(self.matrices), len(pasts)))
        for place, past in enumerate(pasts):
            if past:
                times = np.flatnonzero(past >> np.arange(len(self.matrices)) & 1)
                weights[times, place] = time_weights(times, method)
        return weights
