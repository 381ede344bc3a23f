"""A series of matrices, planned one after another as the daemon would have planned them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.ecmp import Ecmp
from geminet.planning.hedging import hedge
from geminet.planning.plan import Plan
from geminet.solver.solution import StopReason
from geminet.traffic.forecast import Measurements

# From an interval's demands, and the plan before if there is one.
Planner = Callable[[Demands, Plan | None], Plan]


@dataclass(frozen=True)
class ClassOutcome:
    """How one class fared in an interval. `mlu` and `lower_bound` count those above it too."""

    name: str
    mlu: float
    lower_bound: float
    traffic: float


@dataclass(frozen=True)
class Outcome:
    """How one interval's plan fared. Every MLU is under the traffic that really came."""

    interval: int
    mlu: float
    ecmp_mlu: float
    lower_bound: float
    traffic: float
    unroutable_demand: float
    stop_reason: StopReason
    seconds: float  # to make the plan
    warnings: list[str]
    classes: list[ClassOutcome]  # the highest first; empty unless classes are defined


def replay(
    topology: Topology,
    series: Sequence[Demands],
    intervals: range,
    planner: Planner,
    forecast: str | None = None,
    strength: float = 0.0,
) -> Iterator[Outcome]:
    """Plan each interval in turn. With a `forecast` method, a plan sees only earlier matrices."""
    ecmp, measurements, unread = Ecmp(topology.bundles), Measurements(), 0
    hindsight: Plan | None = None
    solved: Plan | None = None
    for interval in intervals:
        came = series[interval]
        plan = hindsight = planner(came, hindsight)
        if forecast is not None:
            for earlier in range(max(unread, interval - Measurements.LENGTH), interval):
                measurements = measurements.with_measurement(series[earlier])
            solved = planner(measurements.forecast(topology, forecast), solved)
            plan = hedge(solved, measurements.matrices, strength)
            measurements, unread = measurements.with_measurement(came), interval + 1
        mlu = plan.mlu if plan is hindsight else plan.mlu_under(came)
        yield Outcome(
            interval,
            mlu,
            ecmp.mlu(came.matrix),
            min(hindsight.lower_bound, mlu),  # They can cross by a rounding error.
            float(came.matrix.sum()),
            hindsight.unroutable_demand,
            plan.solution.stop_reason,
            sum(plan.seconds.values()),
            hindsight.summary()["warnings"],
            _class_outcomes(plan, hindsight),
        )


def _class_outcomes(plan: Plan, hindsight: Plan) -> list[ClassOutcome]:
    """Judge each class of `plan` on the traffic that `hindsight` was made for."""
    outcomes, bundles = [], plan.topology.bundles
    flow = np.zeros(len(bundles))
    for one, best in zip(plan.classes, hindsight.classes, strict=True):
        came = best.plan.demands.matrix
        flow += one.plan.flow if plan is hindsight else one.plan.flow_under(came)
        name, mlu = one.traffic_class.name, bundles.mlu(flow)
        outcomes.append(ClassOutcome(name, mlu, min(best.lower_bound, mlu), float(came.sum())))
    return outcomes
