"""The control loop: it turns the newest inputs into the plan in force, over and over.

`ControlLoop._cycle` is the whole of it. Writes that arrive during a cycle share the next.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.inputs.state import State
from geminet.daemon.interfaces import Driver
from geminet.daemon.loop.plan_store import PlanStore, StoredPlan
from geminet.daemon.loop.planner import Planner, needs_stopgap
from geminet.daemon.loop.published import Plans, PublishedPlan
from geminet.daemon.metrics import Metrics
from geminet.daemon.workers import Worker
from geminet.logs import log_event
from geminet.planning.plan import Plan
from geminet.stages import recording

# Idle work would take a core from the rollout, but must not wait for ever on a slow switch.
_ROLLOUT_PATIENCE_SECONDS = 2.0


class _Solve(NamedTuple):
    """A plan that the worker has been asked to make."""

    inputs: Inputs
    made: asyncio.Task[Plan]
    started: float


class _EarlySolve(NamedTuple):
    """A solve for traffic that is still being stored. Only a cycle can publish its plan."""

    solve: _Solve
    in_force: Plan
    dropped: threading.Event


class ControlLoop:
    """Plans on a worker thread, so that the event loop never waits for a solve."""

    def __init__(
        self,
        state: State,
        planner: Planner,
        plans: Plans,
        plan_store: PlanStore,
        drivers: Sequence[Driver],
        metrics: Metrics,
    ) -> None:
        self.ready = asyncio.Event()  # warmed up, and done with the inputs found at the start
        self.idle = threading.Event()  # while no plan is being made
        self.idle.set()
        self._state = state
        self._planner = planner
        self._plans = plans
        self._plan_store = plan_store
        self._drivers = drivers
        self._metrics = metrics
        self._worker = Worker("solver")
        self._seeker = Worker("paths")  # apart, so that no solve waits for it to give up
        self._inputs_changed = asyncio.Event()
        self._taken = Inputs()  # what is being solved, or was last
        self._cancel = threading.Event()
        self._previous: Plan | None = None  # the newest, published or not: the next solve's start
        self._last_published: Plan | None = None  # perhaps by an earlier leader
        self._rollback: Plan | None = None  # an earlier plan that has yet to be put back
        self._mirrored: StoredPlan | None = None
        self._early: _EarlySolve | None = None
        self._warm = False
        state.on_storing(self._solve_early)
        state.on_change(self._notice_write)

    async def warm_up(self) -> None:
        if not self._warm:
            await self._worker.run(self._planner.warm_up)
            self._warm = True

    async def run(self, stored: StoredPlan | None = None) -> None:
        """Cycle at every change of the inputs. It can be run again after it has been cancelled."""
        self._taken = Inputs(rolled_back_to=self._state.inputs.rolled_back_to)
        self._previous = self._last_published = self._rollback = None
        try:
            await self.warm_up()
            self._inputs_changed.clear()
            if self._state.inputs.topology is not None and not await self._resume(stored):
                await self._cycle()
            del stored
            self.ready.set()
            while True:
                while (
                    await self._improve_while_idle() and self._planner.settings.protect is not None
                ):
                    pass  # Protection follows better paths.
                await self._inputs_changed.wait()
                await self._cycle()
        finally:
            self._cancel.set()
            self._drop_early_solve()

    async def _cycle(self) -> None:
        """Take a snapshot, plan for it, and put the plan in force."""
        inputs, planner = self._take_snapshot(), self._planner
        solve = self._early_solve_for(inputs)

        # On a large network, traffic leaves a dead link by a stopgap before the solve begins.
        # A rollback has none: it would answer for the rollback with the splits that it replaces.
        published = self._plans.in_force
        if self._rollback is None and published is not None and needs_stopgap(inputs, published):
            stopgap = partial(planner.rerouted, inputs, self._previous, published.plan)
            self._publish(inputs, await self._outcome(self._begin(inputs, stopgap)))
            if self._inputs_changed.is_set():
                return

        # Repair the paths, solve, and choose which pairs change.
        in_force = self._last_published
        if self._rollback is None:
            make = partial(planner.next_plan, inputs, self._previous, in_force, self._cancel.is_set)
        else:
            make = partial(planner.rolled_back, inputs, self._rollback, in_force)
        plan = await self._outcome(solve or self._begin(inputs, make))

        if self._publish(inputs, plan):
            self._rollback = None

    def _take_snapshot(self) -> Inputs:
        """Take the newest inputs, with any rollback that they order or call off."""
        before, inputs = self._taken, self._take_inputs()
        if inputs.rolled_back_to is not before.rolled_back_to:
            self._rollback = inputs.rolled_back_to
        return inputs

    def _solve_early(self, inputs: Inputs) -> None:
        """Begin on new traffic while it is being stored, if nothing else is under way or new."""
        self._drop_early_solve()
        taken, in_force, dropped = self._taken, self._last_published, threading.Event()
        if not self.idle.is_set() or self._inputs_changed.is_set() or self._rollback is not None:
            return

        def cancelled() -> bool:
            return dropped.is_set() or self._cancel.is_set()

        if in_force and in_force is self._previous and inputs.brings_only_traffic(taken):
            make = partial(self._planner.next_plan, inputs, in_force, in_force, cancelled)
            self._early = _EarlySolve(self._begin(inputs, make), in_force, dropped)

    def _early_solve_for(self, inputs: Inputs) -> _Solve | None:
        """The early solve, if it is the very one that a cycle for these inputs would begin."""
        early = self._early
        if early and early.solve.inputs is inputs and early.in_force is self._last_published:
            self._early = None
            return early.solve
        self._drop_early_solve()
        return None

    def _drop_early_solve(self) -> None:
        if (early := self._early) is not None:
            early.dropped.set()
            early.solve.made.cancel()
        self._early = None

    def _begin(self, inputs: Inputs, make: Callable[[], Plan]) -> _Solve:
        making = self._worker.run(recording(self._metrics.note_stage)(make))
        return _Solve(inputs, asyncio.create_task(making), time.monotonic())

    async def _outcome(self, solve: _Solve) -> Plan | None:
        """Wait for a plan. If it cannot be made, the plan in force stays."""
        inputs, started = solve.inputs, solve.started
        self.idle.clear()
        try:
            self._previous = await solve.made
        except Exception as error:
            log_event("solve_failed", logging.ERROR, error=error, revision=inputs.revision)
            self._metrics.solve_failures.inc()
            self._plans.fail(inputs, f"{type(error).__name__}: {error}")
            self._previous = None  # It may be the cause.
        else:
            self._metrics.solved(self._previous, time.monotonic() - started)
        finally:
            self.idle.set()
        return self._previous

    def _publish(self, inputs: Inputs, plan: Plan | None) -> bool:
        """Put a plan in force, unless an operator or a newer failure has made it pointless."""
        overtaken = self._cancel.is_set()
        if plan is None or self._is_overruled():
            return False
        if overtaken and not self._uses_fewer_dead_links(inputs):
            return False
        self._announce(inputs, plan, interim=overtaken or not plan.has_shortest_paths)
        return True

    def _announce(self, inputs: Inputs, plan: Plan, *, interim: bool) -> None:
        """Put one of this daemon's own plans in force, and log it."""
        self._last_published = plan
        summary = self._put_in_force(inputs, plan, interim=interim).summary()
        log_event("plan", logging.WARNING if summary["warnings"] else logging.INFO, **summary)

    def _put_in_force(
        self, inputs: Inputs, plan: Plan, *, interim: bool, number: int = 0
    ) -> PublishedPlan:
        """Show the plan to clients, store it, and hand it to the drivers."""
        published = self._plans.publish(inputs, plan, interim=interim, number=number)
        leading = self._state.leadership.leading
        if leading:
            made_from = self._planner.fingerprint(inputs)
            self._plan_store.keep_plan(
                StoredPlan(plan, inputs.revision, made_from, published.number)
            )
        # A plan made before shadow mode began, or during it, is not installed.
        shadow = Mode.SHADOW in (inputs.mode, self._state.inputs.mode)
        for driver in self._drivers:
            driver.set_plan(plan, inputs.revision, install=leading and not shadow)
        self._metrics.published(published)
        self._state.journal.note_plan(inputs.version, plan.mlu)
        return published

    async def mirror(self, stored: StoredPlan | None) -> None:
        """On a standby: show the leader's plan, under the newest demands."""
        inputs = self._state.inputs
        if stored is None or stored is self._mirrored or stored.revision > inputs.revision:
            return
        self._mirrored = stored
        if plan := await self._revived(stored, inputs):
            plan = plan.with_notes(changed_pairs=stored.plan.changed_pairs or 0)
            answered = replace(inputs, revision=stored.revision, topology=plan.topology)
            self._put_in_force(answered, plan, interim=True, number=stored.number)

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
        self._previous = self._last_published = plan
        inputs = self._state.inputs
        same = stored.made_from == self._planner.fingerprint(inputs)
        if plan.is_stopgap or not same or plan.topology != inputs.topology:
            return False
        self._take_inputs()
        self._announce(inputs, plan, interim=False)
        return True

    def _notice_write(self) -> None:
        newest, taken = self._state.inputs, self._taken
        if newest.topology is None or newest.version == taken.version:
            return
        self._inputs_changed.set()
        # Judged against what is being solved, so a flapping link cannot cancel every solve.
        swapped = newest.model_swaps != taken.model_swaps
        if newest.failures_since(taken) or swapped or self._is_overruled():
            self._cancel.set()

    def _is_overruled(self) -> bool:
        """Whether an operator has changed the mode or rolled back since the snapshot was taken."""
        newest, taken = self._state.inputs, self._taken
        return newest.mode is not taken.mode or newest.rolled_back_to is not taken.rolled_back_to

    def _take_inputs(self) -> Inputs:
        self._inputs_changed.clear()
        self._cancel.clear()
        self._taken = self._state.inputs
        return self._taken

    async def _improve_while_idle(self) -> bool:
        """Seek better paths or protection until a write comes. Whether that gave a new plan."""
        inputs, in_force, written = self._taken, self._last_published, self._inputs_changed
        if in_force is None or in_force is not self._previous:
            return False
        if written.is_set():
            return False
        stop = threading.Event()
        seek = partial(self._planner.while_idle, inputs, in_force, stop.is_set)
        seeking = asyncio.create_task(self._after_rollout(seek))
        woken = asyncio.create_task(written.wait())
        try:
            await asyncio.wait([seeking, woken], return_when=asyncio.FIRST_COMPLETED)
        finally:
            stop.set()
            seeking.cancel()
            woken.cancel()
        if written.is_set():
            return False
        if error := seeking.exception():
            log_event("path_search_failed", logging.ERROR, error=error, revision=inputs.revision)
            return False
        plan, seconds = seeking.result()
        if plan is not None:
            self._previous = plan
            self._metrics.solved(plan, seconds)
            self._announce(inputs, plan, interim=False)
        return plan is not None

    async def _after_rollout(self, seek: Callable[[], Plan | None]) -> tuple[Plan | None, float]:
        """What idle work finds once the plan in force is installed, and the seconds it takes."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_ROLLOUT_PATIENCE_SECONDS):
                for driver in self._drivers:
                    await driver.until_installed()
        started = time.monotonic()
        return await self._seeker.run(seek), time.monotonic() - started

    def _uses_fewer_dead_links(self, solved: Inputs) -> bool:
        """Whether a plan for `solved` knows of more of the newest failures than that in force."""
        newest, in_force = self._state.inputs, self._plans.in_force
        if in_force is None:
            return True
        return newest.failures_since(solved) < newest.failures_since(in_force.inputs)
