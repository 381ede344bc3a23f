"""What-ifs and the failure sweep, which plan as the loop would in the mode that is in force.

They change nothing, and wait while a live plan is being made.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple, TypeVar

from geminet.analysis.failures import (
    FailureOutcome,
    outcome_of,
    prospect_of,
    ranked,
    single_failures,
)
from geminet.analysis.what_if import Scenario, WhatIf, what_if
from geminet.daemon.inputs.draining import notes_on_changes, with_link_changes
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.inputs.state import State
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import Plans, PublishedPlan, plan_summary
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.workers import Seats, Worker
from geminet.logs import log_event
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.plan import Plan
from geminet.traffic.by_class import class_names, require_known, scaled, within

Result = TypeVar("Result")

MOST_WHAT_IFS = 8
# Under a flood of writes the solver is never idle, and the work must still creep on.
_LONGEST_PAUSE_SECONDS = 0.5


class WhatIfQuestion(NamedTuple):
    """All that a what-if changes."""

    scenario: Scenario
    mode: Mode | None
    class_scales: Mapping[str, float]

    def applied_to(
        self, topology: Topology, demands: Demands, classes: Sequence[TrafficClass]
    ) -> tuple[Topology, Demands]:
        """The changed network and traffic. A class that is not defined scales as the default."""
        if self.class_scales:
            require_known(self.class_scales, class_names(classes), "class_scales")
            demands = within(demands, classes)
        topology, demands = self.scenario.applied_to(topology, demands)
        return topology, scaled(demands, topology, self.class_scales)


class SweepState(StrEnum):
    """How far a failure sweep has come."""

    RUNNING = "running"
    FINISHED = "finished"
    CANCELLED = "cancelled"
    FAILED = "failed"


@dataclass(frozen=True)
class SweepReport:
    """A failure sweep's progress, and what it has found."""

    state: SweepState
    revision: int  # of the plan that it began from
    mlu: float  # of that plan
    done: int
    total: int
    failures: list[FailureOutcome]  # so far; the worst first


@dataclass
class _FailureSweep:
    base: PublishedPlan
    total: int
    state: SweepState = SweepState.RUNNING
    outcomes: list[FailureOutcome] = field(default_factory=list)
    stop: threading.Event = field(default_factory=threading.Event)


class _IfActive(NamedTuple):
    base: PublishedPlan
    plan: asyncio.Future[Plan]
    stop: threading.Event


class WhatIfs:
    """Runs what-ifs and failure sweeps. `idle` is set while no live plan is being made."""

    def __init__(self, state: State, plans: Plans, planner: Planner, idle: threading.Event) -> None:
        self._state, self._plans, self._planner, self._idle = state, plans, planner, idle
        self._worker, self._sweeper = Worker("what-if"), Worker("failure-sweep")
        self._seats = Seats("what-ifs at once", MOST_WHAT_IFS)
        self._failure_sweep: _FailureSweep | None = None
        self._sweeping: asyncio.Future[None] | None = None
        self._if_active: _IfActive | None = None
        self._if_active_worker = Worker("if-active")

    async def evaluate(self, read: Callable[[], WhatIfQuestion]) -> WhatIf:
        """Plan for the newest inputs, with the changes that `read` gives."""
        newest, in_force = self._state.inputs, self._plans.in_force

        def solve(cancelled: Callable[[], bool]) -> WhatIf:
            question = read()
            scenario, inputs = question.scenario, replace(newest, mode=question.mode or newest.mode)
            if scenario.links:  # As the write would, since no client overrides what switches see.
                inputs = with_link_changes(scenario.links, "", inputs)
                inputs = inputs.settled(time.time(), self._planner.settings.flap_hold)
            rest = question._replace(scenario=replace(scenario, links=()))
            topology, demands = rest.applied_to(
                inputs.require_topology(), self._planner.demands(inputs), inputs.classes
            )
            changed = replace(inputs, topology=topology, demands=demands)
            plan = self._planner.predict(changed, in_force, cancelled)
            found = what_if(None if in_force is None else in_force.plan, plan)
            notes = notes_on_changes(scenario.links, inputs)
            return replace(found, plan=plan_summary(inputs, plan), notes=notes)

        return await self._run(solve)

    async def summary_for(self, inputs: Inputs) -> dict[str, Any]:
        """The summary of the plan that these inputs would get."""
        predict = partial(self._planner.predict, inputs, self._plans.in_force)
        return await self._run(lambda cancelled: plan_summary(inputs, predict(cancelled)))

    async def mlu_if_active(self, base: PublishedPlan, patience_seconds: float) -> float | None:
        """The MLU that going active would give. It is worked out once for each plan.

        None if the solver is in charge already, or if the answer has not come in time.
        """
        if not base.inputs.mode.overrides_solver:
            return None
        if self._if_active is None or self._if_active.base is not base:
            if self._if_active is not None:
                self._if_active.stop.set()
                self._if_active.plan.cancel()
            stop, inputs = threading.Event(), replace(base.inputs, mode=Mode.ACTIVE)
            predict = partial(self._planner.predict, inputs, base, self._yielding(stop))
            coming = asyncio.ensure_future(self._if_active_worker.run(predict))
            self._if_active = _IfActive(base, coming, stop)
        plan = self._if_active.plan
        await asyncio.wait([plan], timeout=patience_seconds)
        found = plan.done() and not plan.cancelled() and plan.exception() is None
        return plan.result().mlu if found else None

    async def start_failure_sweep(self, base: PublishedPlan, kinds: Collection[str]) -> SweepReport:
        """Begin to try every single failure against `base`, the likely worst first."""
        # The only wait comes first, so that a caller who leaves has started nothing.
        failures = await self._worker.run(lambda: single_failures(base.plan.topology, kinds))
        if self._failure_sweep is not None and self._failure_sweep.state is SweepState.RUNNING:
            raise Refusal(Reason.CONFLICT, "a failure sweep is running; wait for it or cancel it")
        sweep = self._failure_sweep = _FailureSweep(base, len(failures))
        cancelled = self._yielding(sweep.stop)

        def replan(topology: Topology) -> Plan:
            return self._planner.predict(replace(base.inputs, topology=topology), base, cancelled)

        def run() -> None:
            try:
                waiting = takewhile(lambda _: not cancelled(), failures)
                prospects = [prospect_of(failure, base.plan) for failure in waiting]
                for failure, *_ in sorted(prospects, key=lambda one: one.harm, reverse=True):
                    outcome = None if cancelled() else outcome_of(failure, base.plan, replan)
                    if outcome is None or sweep.stop.is_set():
                        return
                    sweep.outcomes.append(outcome)
                if not sweep.stop.is_set():
                    sweep.state = SweepState.FINISHED
            except Exception as error:
                log_event("sweep_failed", logging.ERROR, error=error)
                sweep.state = SweepState.FAILED

        self._sweeping = asyncio.ensure_future(self._sweeper.run(run))
        return self.failure_sweep_report(0)

    def failure_sweep_report(self, limit: int) -> SweepReport:
        if (sweep := self._failure_sweep) is None:
            raise Refusal(Reason.NOT_FOUND, "no failure sweep has been started")
        state, outcomes = sweep.state, list(sweep.outcomes)
        base, worst = sweep.base, ranked(outcomes)[:limit]
        return SweepReport(state, base.revision, base.plan.mlu, len(outcomes), sweep.total, worst)

    def cancel_failure_sweep(self) -> None:
        if self._failure_sweep is not None and self._failure_sweep.state is SweepState.RUNNING:
            self._failure_sweep.state = SweepState.CANCELLED
            self._failure_sweep.stop.set()

    async def _run(self, job: Callable[[Callable[[], bool]], Result]) -> Result:
        """Run a job that takes a check for cancellation, which is true once the caller has left."""
        abandoned = threading.Event()
        cancelled = self._yielding(abandoned)

        def start() -> Result:
            cancelled()
            return job(cancelled)

        with self._seats.take():
            try:
                return await self._worker.run(start)
            finally:
                abandoned.set()

    def _yielding(self, stop: threading.Event) -> Callable[[], bool]:
        """Make the solver's check for cancellation, which also pauses it for a live plan."""

        def cancelled() -> bool:
            self._idle.wait(_LONGEST_PAUSE_SECONDS)
            return stop.is_set()

        return cancelled
