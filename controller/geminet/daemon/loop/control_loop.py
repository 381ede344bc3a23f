"""Solves the newest inputs, over and over. Writes that arrive during a solve share the next."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.inputs.state import State
from geminet.daemon.loop.plan_store import StoredPlan
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import Plans, PublishedPlan
from geminet.daemon.metrics import Metrics
from geminet.daemon.workers import Worker
from geminet.logs import log_event
from geminet.planning.plan import Plan
from geminet.solver.solution import StopReason

# Up to here a solve takes milliseconds, less than switches need to install a stopgap.
MOST_NODES_SOLVED_AT_ONCE = 64


class ControlLoop:
    def __init__(self, state: State, planner: Planner, plans: Plans, metrics: Metrics) -> None:
        self.ready = asyncio.Event()  # warmed up, and done with the inputs found at the start
        self.idle = threading.Event()  # while no plan is being made
        self.idle.set()
        self._state = state
        self._planner = planner
        self._plans = plans
        self._metrics = metrics
        self._worker = Worker("solver")
        self._seeker = Worker("paths")  # apart, so that no solve waits for it to give up
        self._listeners: list[Callable[[PublishedPlan], None]] = []
        self._inputs_changed = asyncio.Event()
        self._taken = Inputs()  # what is being solved, or was last
        self._cancel = threading.Event()
        self._previous: Plan | None = None  # the newest, published or not: the next solve's start
        self._held: Plan | None = None  # what the switches were last given, perhaps in another life
        self._rollback: Plan | None = None  # an earlier plan that has yet to be put back
        self._mirrored: StoredPlan | None = None
        self._warm = False
        state.on_change(self._notice_write)

    def on_plan(self, listener: Callable[[PublishedPlan], None]) -> None:
        """Listeners must not block."""
        self._listeners.append(listener)

    async def warm_up(self) -> None:
        if not self._warm:
            await self._worker.run(self._planner.warm_up)
            self._warm = True

    async def run(self, stored: StoredPlan | None = None) -> None:
        """It can be run again after it has been cancelled."""
        self._taken = Inputs(rolled_back_to=self._state.inputs.rolled_back_to)
        self._previous = self._held = self._rollback = None
        try:
            await self.warm_up()
            self._inputs_changed.clear()
            if self._state.inputs.topology is not None and not await self._resume(stored):
                await self._plan_newest()
            del stored
            self.ready.set()
            while True:
                await self._seek_paths_while_idle()
                await self._inputs_changed.wait()
                await self._plan_newest()
        finally:
            self._cancel.set()

    async def mirror(self, stored: StoredPlan | None) -> None:
        """On a standby: show the leader's plan, under the newest demands."""
        inputs = self._state.inputs
        if stored is None or stored is self._mirrored or stored.revision > inputs.revision:
            return
        self._mirrored = stored
        if plan := await self._revived(stored, inputs):
            answered = replace(inputs, revision=stored.revision, topology=plan.topology)
            self._announce(self._plans.publish(answered, plan, interim=True))

    async def _revived(self, stored: StoredPlan, inputs: Inputs) -> Plan | None:
        try:
            revive = partial(self._planner.revived, stored.plan, stored.made_from, inputs)
            return await self._worker.run(revive)
        except Exception as error:  # It would stop every start to come, too.
            log_event("solve_failed", logging.ERROR, error=error, revision=stored.revision)
            return None

    async def _resume(self, stored: StoredPlan | None) -> bool:
        """Start from the stored plan. If it is still the answer, put it in force as it is."""
        if stored is None or (plan := await self._revived(stored, self._state.inputs)) is None:
            return False
        self._previous = self._held = plan
        inputs = self._state.inputs
        unfinished = plan.solution.stop_reason in (StopReason.REROUTED, StopReason.CANCELLED)
        same = stored.made_from == self._planner.fingerprint(inputs)
        if unfinished or not same or plan.topology != inputs.topology:
            return False
        self._take_inputs()
        self._publish(inputs, plan, interim=False)
        return True

    def _notice_write(self) -> None:
        newest, taken = self._state.inputs, self._taken
        if newest.topology is None or newest.version == taken.version:
            return
        self._inputs_changed.set()
        # Judged against what is being solved, so a flapping link cannot cancel every solve.
        taken_over = newest.model_swaps != taken.model_swaps or newest.mode is not taken.mode
        if newest.failures_since(taken) or taken_over:
            self._cancel.set()

    def _take_inputs(self) -> Inputs:
        self._inputs_changed.clear()
        self._cancel.clear()
        self._taken = self._state.inputs
        return self._taken

    async def _plan_newest(self) -> None:
        before = self._taken
        inputs, in_force, planner = self._take_inputs(), self._plans.in_force, self._planner
        if inputs.rolled_back_to is not before.rolled_back_to:
            self._rollback = inputs.rolled_back_to
        if before.mode is Mode.FROZEN and inputs.mode is not Mode.FROZEN:
            self._rollback = None
            if self._previous is not None and not self._previous.policy.is_adaptive:
                self._previous = None  # It may have kept paths that are no longer the shortest.
        large = len(inputs.require_topology().nodes) > MOST_NODES_SOLVED_AT_ONCE
        if large and in_force is not None and inputs.failures_since(in_force.inputs):
            await self._make(
                inputs, partial(planner.rerouted, inputs, self._previous, in_force.plan)
            )
            if self._inputs_changed.is_set():
                return
        held, cancelled = self._held, self._cancel.is_set
        if self._rollback is None:
            await self._make(
                inputs, partial(planner.next_plan, inputs, self._previous, held, cancelled)
            )
        else:
            await self._make(inputs, partial(planner.rolled_back, inputs, self._rollback, held))
            self._rollback = self._rollback if self._held is held else None

    async def _seek_paths_while_idle(self) -> None:
        inputs, held, written = self._taken, self._held, self._inputs_changed
        if held is None or held is not self._previous or not held.policy.is_adaptive:
            return
        if written.is_set() or inputs.mode in (Mode.FROZEN, Mode.SHORTEST):
            return
        stop, started = threading.Event(), time.monotonic()
        seek = partial(self._planner.with_better_paths, inputs, held, stop.is_set)
        seeking, woken = map(asyncio.ensure_future, (self._seeker.run(seek), written.wait()))
        try:
            await asyncio.wait([seeking, woken], return_when=asyncio.FIRST_COMPLETED)
        finally:
            stop.set()
            seeking.cancel()
            woken.cancel()
        if written.is_set():
            return
        if error := seeking.exception():
            log_event("path_search_failed", logging.ERROR, error=error, revision=inputs.revision)
        elif isinstance(plan := seeking.result(), Plan):
            self._previous = plan
            self._metrics.solved(plan, time.monotonic() - started)
            self._publish(inputs, plan, interim=False)

    async def _make(self, inputs: Inputs, make: Callable[[], Plan]) -> None:
        started = time.monotonic()
        self.idle.clear()
        try:
            plan = await self._worker.run(make)
        except Exception as error:
            log_event("solve_failed", logging.ERROR, error=error, revision=inputs.revision)
            self._metrics.solve_failures.inc()
            self._plans.fail(inputs, f"{type(error).__name__}: {error}")
            self._previous = None  # It may be the cause.
            return
        finally:
            self.idle.set()
        self._previous = plan
        self._metrics.solved(plan, time.monotonic() - started)
        overtaken = self._cancel.is_set()
        if not overtaken or self._uses_fewer_dead_links(inputs):
            self._publish(inputs, plan, interim=overtaken or not plan.has_shortest_paths)

    def _uses_fewer_dead_links(self, solved: Inputs) -> bool:
        """In a run of failures, a plan that knows of some of them beats one that knows of none."""
        newest, in_force = self._state.inputs, self._plans.in_force
        if in_force is None:
            return True
        return newest.failures_since(solved) < newest.failures_since(in_force.inputs)

    def _publish(self, inputs: Inputs, plan: Plan, *, interim: bool) -> None:
        published = self._plans.publish(inputs, plan, interim=interim)
        self._held = plan
        self._announce(published)
        summary = published.summary()
        log_event("plan", logging.WARNING if summary["warnings"] else logging.INFO, **summary)

    def _announce(self, published: PublishedPlan) -> None:
        for listener in self._listeners:
            listener(published)
        self._metrics.published(published)
        self._state.journal.note_plan(published.inputs.version, published.plan.mlu)
