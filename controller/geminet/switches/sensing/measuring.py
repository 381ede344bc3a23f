"""The traffic matrix, from the byte counters of each ingress's routes."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from geminet.logs import log_event
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.plan import Plan
from geminet.switches.tables.entries import FlowKey
from geminet.switches.tables.pipeline import prefix_routed_by
from geminet.switches.wire.datapath import Datapath, RefusedError
from geminet.switches.wire.messages import ProtocolError
from geminet.switches.wire.statistics import Count

# A switch's counters lag, so those of a younger flow say little about its rate.
_YOUNGEST_SECONDS = 0.1


class RateEstimator:
    """Turns readings into rates. No I/O."""

    def __init__(self) -> None:
        self._readings: dict[int, tuple[float, Mapping[FlowKey, Count]]] = {}  # by dpid
        self._rates: dict[int, dict[FlowKey, float]] = {}

    def record(self, dpid: int, counts: Mapping[FlowKey, Count], now: float) -> None:
        if dpid in self._readings:
            (then, earlier), last = self._readings[dpid], self._rates.get(dpid, {})
            # A route that is missing, as after a restart, keeps its rate: it counts nothing.
            rates = self._rates[dpid] = dict(last)
            for key, count in counts.items():
                if (rate := _rate(earlier.get(key), count, now - then)) is not None:
                    rates[key] = rate
        self._readings[dpid] = now, counts

    def demands(
        self,
        topology: Topology,
        connected: Iterable[int],
        otherwise: Demands,
        classes: Sequence[TrafficClass] = (),
    ) -> Demands | None:
        """Give the matrix, once each connected ingress has two readings. Others keep theirs."""
        ingresses = {
            node.dpid: number
            for number, node in enumerate(topology.nodes)
            if node.dpid is not None and node.prefixes
        }
        present = ingresses.keys() & connected
        if not present or not present <= self._rates.keys():
            return None
        owners = {
            each.prefix: number
            for number, node in enumerate(topology.nodes)
            for each in node.prefixes
        }
        known, marked = otherwise.on(topology), [one for one in classes if one.dscp]
        matrices = {one.name: np.array(known.of_class(one.name).matrix) for one in marked}
        default = matrices[DEFAULT_CLASS] = (known.matrix - sum(matrices.values())).clip(0)
        by_dscp = {bytes([value]): matrices[one.name] for one in marked for value in one.dscp}
        for dpid in ingresses.keys() & self._rates.keys():
            for own in matrices.values():
                own[ingresses[dpid]] = 0
            for key, rate in self._rates[dpid].items():
                # The routes of a DSCP that has no class any more are gone, not idle.
                matrix = by_dscp.get(key.other_fields[-1:], None if key.other_fields else default)
                if matrix is not None and (prefix := prefix_routed_by(key)) in owners:
                    matrix[ingresses[dpid], owners[prefix]] += rate
        parts = {name: Demands.from_matrix(topology, one) for name, one in matrices.items()}
        return Demands.from_classes(parts)


def _rate(before: Count | None, count: Count, elapsed_seconds: float) -> float | None:
    """A route's rate in bit/s, or None if its counter was not running all the time.

    A flow that was written again starts its age anew, and may or may not have kept its bytes.
    """
    if before is None:
        old_enough = count.age_seconds >= _YOUNGEST_SECONDS
        return 8 * count.byte_count / count.age_seconds if old_enough else None
    seconds, byte_count = (
        count.age_seconds - before.age_seconds,
        count.byte_count - before.byte_count,
    )
    if seconds <= 0 or byte_count < 0 or count.age_seconds < elapsed_seconds:
        return None
    return 8 * byte_count / seconds


async def measure(
    seconds: float,
    network: Callable[[], tuple[Plan | None, dict[int, Datapath]]],
    report: Callable[[Demands], None],
) -> None:
    """Read counters until cancelled. `network` gives the plan and its connected switches."""
    estimator, clock = RateEstimator(), asyncio.get_running_loop().time
    reading: dict[int, asyncio.Task[None]] = {}

    async def read(dpid: int, datapath: Datapath) -> None:
        with suppress(RefusedError, ProtocolError, OSError):  # Its row stays as it was.
            estimator.record(dpid, await datapath.read_counters(), clock())

    read_over: dict[int, Datapath] = {}
    async with asyncio.TaskGroup() as tasks:
        while True:
            started = clock()
            for dpid, datapath in network()[1].items():
                # A slow switch gets no second request, and holds up no other.
                if read_over.get(dpid) is not datapath or reading[dpid].done():
                    reading[dpid] = tasks.create_task(read(dpid, datapath))
                    read_over[dpid] = datapath
            if reading:
                await asyncio.wait(reading.values(), timeout=seconds / 2)
            plan, connected = network()
            try:
                if plan and (
                    demands := estimator.demands(
                        plan.topology, connected, plan.demands, [one for one, _ in plan.by_class]
                    )
                ):
                    report(demands)
            except Exception as error:
                log_event("measuring_failed", logging.ERROR, error=error)
            await asyncio.sleep(started + seconds - clock())
