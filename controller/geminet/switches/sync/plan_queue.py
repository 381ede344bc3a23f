"""Turns the newest of the plans that wait into the intent that the switches get."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from geminet.daemon.settings import Settings
from geminet.errors import InputError
from geminet.logs import log_event
from geminet.paths.routes import Routes
from geminet.paths.shortest import SearchCancelled
from geminet.planning.plan import Plan
from geminet.planning.transition import MOST_STEPS, transition_to
from geminet.solver.solution import StopReason
from geminet.stages import stage
from geminet.switches.sync.loading import load_kernels
from geminet.switches.sync.pacing import HeadStart, wait_until
from geminet.switches.tables.intent import Intent, intent_of, moves_to
from geminet.switches.tables.wiring import Wiring, wiring_of

Result = TypeVar("Result")

# Up to here, handing work to a thread and back takes longer than the work does.
_MOST_NODES_WITHOUT_A_THREAD = 32
_MOST_HURRIED_IN_A_ROW = 4  # Links that keep changing must not put off new backups for ever.
_STEP_PATIENCE_SECONDS = 10.0  # Nor must a switch that confirms nothing put off a plan.


@dataclass(frozen=True, eq=False)
class QueuedPlan:
    """A plan that waits to be installed, with its revision."""

    plan: Plan
    revision: int  # for a step, that of the last plan that was given whole
    is_installed: bool  # It is not in shadow mode, or on a standby.
    steps_left: int = 0  # if the switches are given only a step toward it: how many more follow


async def work_on(plan: Plan, work: Callable[[], Result]) -> Result:
    """Run `work`, on a thread if the plan is large enough to be worth one."""
    if len(plan.topology.nodes) <= _MOST_NODES_WITHOUT_A_THREAD:
        return work()
    return await asyncio.to_thread(work)


class PlanQueue:
    """Makes intents beside the rollout, so a large plan delays no reaction to a dead port."""

    def __init__(
        self,
        settings: Settings,
        wanted: Callable[[Wiring], bool],
        on_change: Callable[[], None],
        head_start: HeadStart,
    ) -> None:
        """An intent is made only once it is `wanted`: without switches it would be wasted."""
        self.newest: QueuedPlan | None = None
        self.fault: str | None = None  # why the last plan examined cannot be installed
        self.wiring: Wiring | None = None  # of the last good plan
        self.ready: tuple[QueuedPlan, Intent] | None = None
        self._good: QueuedPlan | None = None
        self._examined: QueuedPlan | None = None
        self._hurried_in_a_row = 0
        self._settings = settings
        self._intent_of = partial(
            intent_of, repairs=settings.transit_repair, rescales=settings.protect is not None
        )
        self._wanted = wanted
        self._may_step = asyncio.Event()
        self._on_change = on_change
        self._head_start = head_start
        self._changed = asyncio.Event()

    def put(self, plan: Plan, revision: int, *, install: bool) -> None:
        before, self.newest = self.newest, QueuedPlan(plan, revision, install)
        if before is None or before.plan.topology is not plan.topology:
            self._head_start.interrupt()  # Other links cannot wait.
            self._may_step.set()
        self._changed.set()

    def confirm(self, queued: QueuedPlan) -> None:
        """Hear that every connected switch forwards as a step says."""
        if self.ready and self.ready[0] is queued:
            self._may_step.set()

    def switch_connected(self) -> None:
        self._changed.set()

    async def run(self) -> None:
        await asyncio.to_thread(load_kernels)
        while True:
            if self.ready and self.ready[1].is_hurried and self._good is self.ready[0]:
                await self._finish(self.ready[0])
            if self.ready and self.ready[0].steps_left and self._good:
                now = asyncio.get_running_loop().time()
                await wait_until(self._may_step, now + _STEP_PATIENCE_SECONDS)
                self._changed.set()
            await self._changed.wait()
            self._changed.clear()
            if self.newest is not None and self.newest is not self._examined:
                self._examined = self.newest
                await self._examine(self.newest)
            elif self._good and not (self.ready and self.ready[0] is self._good):
                await self._examine(self._good)

    async def _finish(self, queued: QueuedPlan) -> None:
        """Follow a hurried intent by the whole one, unless that of a newer plan is to come."""
        if (self.newest or queued).plan.topology is queued.plan.topology:
            await self._head_start.wait()
        if self.newest is self._examined:
            await self._examine(queued)

    async def _examine(self, queued: QueuedPlan) -> None:
        self._may_step.clear()
        try:
            wiring, ready = await self._prepared(queued)
            self.ready = ready if self._wanted(wiring) else None
        except SearchCancelled:
            pass
        except Exception as error:
            expected = isinstance(error, InputError)
            fault = str(error) if expected else "an internal error, which the log has"
            if fault != self.fault:
                facts: dict[str, Any] = {"revision": queued.revision, "detail": fault}
                log_event(
                    "unprogrammable", logging.ERROR, error=None if expected else error, **facts
                )
            self.fault = fault
            if queued is self._good:
                self._good = None
        else:
            if queued is not self._good:
                self._good, self.fault = queued, None
            self.wiring = wiring
            self._on_change()

    async def _prepared(
        self, queued: QueuedPlan
    ) -> tuple[Wiring, tuple[QueuedPlan, Intent] | None]:
        """A plan's wiring, and its intent if any switch may want it."""
        plan = queued.plan
        if self.ready is not None:
            # In one piece: after a failure, each return to the event loop is a long wait.
            ready = await work_on(plan, partial(self._following, queued, *self.ready))
            return ready[1].wiring, ready
        wiring = await work_on(plan, partial(wiring_of, plan.topology))
        if not self._wanted(wiring):
            return wiring, None
        with stage("tunnels"):  # The first may have a kernel to compile.
            return wiring, (queued, await asyncio.to_thread(self._intent_of, plan, wiring))

    def _following(
        self, queued: QueuedPlan, last: QueuedPlan, previous: Intent
    ) -> tuple[QueuedPlan, Intent]:
        """The intent for a plan, or for the next step toward it."""
        plan = queued.plan
        is_relinked = plan.topology is not previous.plan.topology
        wiring = wiring_of(plan.topology) if is_relinked else previous.wiring
        self._hurried_in_a_row = self._hurried_in_a_row + 1 if previous.is_hurried else 0
        may_hurry = self._hurried_in_a_row < _MOST_HURRIED_IN_A_ROW
        hurried = is_relinked and may_hurry

        def is_overtaken() -> bool:
            """Whether a plan for other links has come, which must not wait for these backups."""
            newest = self.newest or queued
            is_urgent = newest is not self._examined and newest.plan.topology is not plan.topology
            return is_urgent and may_hurry and not hurried

        with stage("tunnels"):
            held_back, steps = self._next_step(queued, wiring, last, previous)
            intent = self._intent_of(
                plan, wiring, previous, hurried=hurried, held_back=held_back, cancelled=is_overtaken
            )
        return QueuedPlan(plan, last.revision, True, steps - 1) if steps > 1 else queued, intent

    def _next_step(
        self, queued: QueuedPlan, wiring: Wiring, last: QueuedPlan, previous: Intent
    ) -> tuple[list[Routes], int]:
        """The routes that go only part of the way, and how many steps there are with this one."""
        plan, is_begun = queued.plan, last.plan is queued.plan
        # A stopgap only moves traffic off dead paths. It must not wait to have that found out.
        is_free = plan.mlu == 0 or (
            plan.solution.stop_reason is StopReason.REROUTED and not last.steps_left
        )
        if is_free or not (last.is_installed and queued.is_installed):
            return [], 1
        if (is_begun and last.steps_left <= 1) or not (moves := moves_to(plan, wiring, previous)):
            return [], 1
        worst, steps = transition_to(plan, moves, self._settings.update_headroom)
        if (steps := min(steps, last.steps_left if is_begun else MOST_STEPS)) == 1:
            return [], 1
        if not is_begun:
            log_event("plan_in_steps", revision=queued.revision, steps=steps, worst_mix_mlu=worst)
        return [move.part_way(1 / steps) for move in moves], steps
