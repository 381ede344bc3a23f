"""Turns the newest of the plans that wait into the intent that the switches get."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from geminet.errors import InputError
from geminet.logs import log_event
from geminet.planning.plan import Plan
from geminet.switches.tables.intent import Intent, intent_of
from geminet.switches.tables.wiring import Wiring, wiring_of

Result = TypeVar("Result")

# Up to here, handing work to a thread and back takes longer than the work does.
_MOST_NODES_WITHOUT_A_THREAD = 32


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

    def __init__(self, wanted: Callable[[Wiring], bool], on_change: Callable[[], None]) -> None:
        """An intent is made only once it is `wanted`: without switches it would be wasted."""
        self.newest: QueuedPlan | None = None
        self.fault: str | None = None  # why the last plan examined cannot be installed
        self.wiring: Wiring | None = None  # of the last good plan
        self.ready: tuple[QueuedPlan, Intent] | None = None
        self._good: QueuedPlan | None = None
        self._wanted = wanted
        self._on_change = on_change
        self._changed = asyncio.Event()

    def put(self, plan: Plan, revision: int) -> None:
        self.newest = QueuedPlan(plan, revision)
        self._changed.set()

    def switch_connected(self) -> None:
        self._changed.set()

    async def run(self) -> None:
        examined = None
        while True:
            await self._changed.wait()
            self._changed.clear()
            if self.newest is not None and self.newest is not examined:
                examined = self.newest
                await self._examine(examined)
            elif self._good and not (self.ready and self.ready[0] is self._good):
                await self._examine(self._good)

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
        if self.ready is None:  # The first may have a kernel to compile.
            return await asyncio.to_thread(intent_of, plan, wiring)
        _, previous = self.ready
        return await work_on(plan, lambda: intent_of(plan, wiring, previous))
