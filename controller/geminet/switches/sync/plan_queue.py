"""Turns the newest of the plans that wait into the intent that the switches get."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from geminet.errors import InputError
from geminet.logs import log_event
from geminet.planning.plan import Plan
from geminet.stages import stage
from geminet.switches.sync.head_start import HeadStart
from geminet.switches.sync.loading import load_kernels
from geminet.switches.tables.intent import Intent, intent_of
from geminet.switches.tables.wiring import Wiring, wiring_of

Result = TypeVar("Result")

# Up to here, handing work to a thread and back takes longer than the work does.
_MOST_NODES_WITHOUT_A_THREAD = 32
_MOST_HURRIED_IN_A_ROW = 4  # Links that keep changing must not put off new backups for ever.


@dataclass(frozen=True, eq=False)
class QueuedPlan:
    """A plan that waits to be installed, with its revision."""

    plan: Plan
    revision: int


async def work_on(plan: Plan, work: Callable[[], Result]) -> Result:
    """Run `work`, on a thread if the plan is large enough to be worth one."""
    if len(plan.topology.nodes) <= _MOST_NODES_WITHOUT_A_THREAD:
        return work()
    return await asyncio.to_thread(work)


class PlanQueue:
    """Makes intents beside the rollout, so a large plan delays no reaction to a dead port."""

    def __init__(
        self, wanted: Callable[[Wiring], bool], on_change: Callable[[], None], head_start: HeadStart
    ) -> None:
        """An intent is made only once it is `wanted`: without switches it would be wasted."""
        self.newest: QueuedPlan | None = None
        self.fault: str | None = None  # why the last plan examined cannot be installed
        self.wiring: Wiring | None = None  # of the last good plan
        self.ready: tuple[QueuedPlan, Intent] | None = None
        self._good: QueuedPlan | None = None
        self._examined: QueuedPlan | None = None
        self._hurried_in_a_row = 0
        self._wanted = wanted
        self._on_change = on_change
        self._head_start = head_start
        self._changed = asyncio.Event()

    def put(self, plan: Plan, revision: int) -> None:
        before, self.newest = self.newest, QueuedPlan(plan, revision)
        if before is None or before.plan.topology is not plan.topology:
            self._head_start.interrupt()  # Other links cannot wait.
        self._changed.set()

    def switch_connected(self) -> None:
        self._changed.set()

    async def run(self) -> None:
        await asyncio.to_thread(load_kernels)
        while True:
            if self.ready and self.ready[1].unfinished and self._good is self.ready[0]:
                await self._finish(self.ready[0])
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
        try:
            wiring = await work_on(queued.plan, lambda: wiring_of(queued.plan.topology))
            if self._wanted(wiring):
                self.ready = queued, await self._intent(queued.plan, wiring)
            else:
                self.ready = None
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

    async def _intent(self, plan: Plan, wiring: Wiring) -> Intent:
        with stage("tunnels"):
            if self.ready is None:  # The first may have a kernel to compile.
                return await asyncio.to_thread(intent_of, plan, wiring)
            _, previous = self.ready
            self._hurried_in_a_row = self._hurried_in_a_row + 1 if previous.unfinished else 0
            is_relinked = plan.topology is not previous.plan.topology
            hurried = is_relinked and self._hurried_in_a_row < _MOST_HURRIED_IN_A_ROW
            return await work_on(plan, lambda: intent_of(plan, wiring, previous, hurried=hurried))
