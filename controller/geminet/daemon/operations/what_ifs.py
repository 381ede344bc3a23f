"""What-ifs and the failure sweep. They change nothing, and wait while a live plan is being made."""

import asyncio
import logging
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from enum import StrEnum

from geminet.analysis.failures import FailureOutcome, outcome_of, ranked, single_failures
from geminet.analysis.what_if import Scenario, WhatIf, what_if
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import Plans, PublishedPlan, plan_summary
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.workers import Seats, Worker
from geminet.logs import log_event
from geminet.network.topology import Topology
from geminet.planning.plan import Plan

MOST_WHAT_IFS = 8
# Under a flood of writes the solver is never idle, and the work must still creep on.
_LONGEST_PAUSE_SECONDS = 0.5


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
    total: int = 0
    state: SweepState = SweepState.RUNNING
    outcomes: list[FailureOutcome] = field(default_factory=list)
    stop: threading.Event = field(default_factory=threading.Event)


class WhatIfs:
    """Runs what-ifs and failure sweeps. `idle` is set while no live plan is being made."""

    def __init__(self, state: State, plans: Plans, planner: Planner, idle: threading.Event) -> None:
        self._state, self._plans, self._planner, self._idle = state, plans, planner, idle
        self._worker, self._sweeper = Worker("what-if"), Worker("failure-sweep")
        self._seats = Seats("what-ifs at once", MOST_WHAT_IFS)
        self._failure_sweep: _FailureSweep | None = None
        self._sweeping: asyncio.Future[None] | None = None

    async def evaluate(self, read: Callable[[], Scenario]) -> WhatIf:
        """Solve a copy of the newest inputs, changed by the scenario that `read` gives."""
        inputs, in_force, abandoned = self._state.inputs, self._plans.in_force, threading.Event()
        previous = None if in_force is None else in_force.plan
        cancelled = self._yielding(abandoned)

        def solve() -> WhatIf:
            topology, demands = read().applied_to(
                inputs.require_topology(), self._planner.demands(inputs)
            )
            changed = replace(inputs, topology=topology, demands=demands)
            cancelled()
            plan = self._planner.plan(changed, previous, cancelled)
            return replace(what_if(previous, plan), plan=plan_summary(inputs, plan))

        with self._seats.take():
            try:
                return await self._worker.run(solve)
            finally:
                abandoned.set()

    async def start_failure_sweep(self, base: PublishedPlan, kinds: Collection[str]) -> SweepReport:
        """Begin to try every single failure against `base`, in the background."""
        if self._failure_sweep is not None and self._failure_sweep.state is SweepState.RUNNING:
            raise Refusal(Reason.CONFLICT, "a failure sweep is running; wait for it or cancel it")
        sweep = self._failure_sweep = _FailureSweep(base)
        failures = await self._sweeper.run(lambda: single_failures(base.plan.topology, kinds))
        sweep.total, cancelled = len(failures), self._yielding(sweep.stop)

        def replan(topology: Topology) -> Plan:
            inputs: Inputs = replace(base.inputs, topology=topology)
            return self._planner.plan(inputs, base.plan, cancelled)

        def run() -> None:
            try:
                for failure in failures:
                    outcome = None if cancelled() else outcome_of(failure, base.plan, replan)
                    if outcome is None or sweep.stop.is_set():
                        return
                    sweep.outcomes.append(outcome)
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

    def _yielding(self, stop: threading.Event) -> Callable[[], bool]:
        """Make the solver's check for cancellation, which also pauses it for a live plan."""

        def cancelled() -> bool:
            self._idle.wait(_LONGEST_PAUSE_SECONDS)
            return stop.is_set()

        return cancelled
