"""When the rollout takes its steps, and what has to wait for those that move traffic."""

import asyncio
import math
from contextlib import suppress

# A head start ends when the traffic has moved. These bound it, in case plans follow closely.
_SHORTEST_SECONDS = 0.2
_PAIRS_PER_SECOND = 600
# While writes are under way, a step waits this many times as long as the last one took. Otherwise
# each confirmation would start one, and they would take the interpreter from plans and writes.
_PAUSE_PER_STEP = 2
_LONGEST_PAUSE_SECONDS = 0.1


async def wait_until(event: asyncio.Event, deadline: float | None) -> None:
    """Wait for the event, but not beyond a time on the loop's clock."""
    with suppress(TimeoutError):
        async with asyncio.timeout_at(deadline):
            await event.wait()


class Pace:
    """Gathers the changes that call for a step, so that one step serves many."""

    def __init__(self) -> None:
        self._changed, self._pressing = asyncio.Event(), asyncio.Event()
        self._step_began: float | None = None

    def notice(self, *, pressing: bool) -> None:
        """Hear of a change. No step is put off after one that is `pressing`."""
        self._changed.set()
        if pressing:
            self._pressing.set()

    async def next_step(self, due: float | None) -> None:
        """Return when a step should begin: after a change, or else once it is `due`."""
        clock = asyncio.get_running_loop().time
        took = 0 if self._step_began is None else clock() - self._step_began
        pause_ends = clock() + min(_PAUSE_PER_STEP * took, _LONGEST_PAUSE_SECONDS)
        await wait_until(self._changed, due)
        if self._changed.is_set():
            await wait_until(self._pressing, pause_ends)
        self._changed.clear()
        self._pressing.clear()
        self._step_began = clock()


class HeadStart:
    """The time in which only the changes that move traffic are made.

    It begins with a new plan or a dead port. Backups, spares, clean-up, read-backs and a better
    plan for the same links all wait for it to end. If it runs out, as long a pause follows.
    """

    def __init__(self) -> None:
        self.ends_at = -math.inf
        self._interrupted = asyncio.Event()

    @property
    def is_on(self) -> bool:
        return asyncio.get_running_loop().time() < self.ends_at

    def begin(self, switches: int) -> None:
        now = asyncio.get_running_loop().time()
        seconds = max(_SHORTEST_SECONDS, switches**2 / _PAIRS_PER_SECOND)
        if now > self.ends_at + seconds:
            self.ends_at = now + seconds

    def end(self) -> None:
        self.ends_at = -math.inf
        self.interrupt()

    def interrupt(self) -> None:
        """Wake whoever is in `wait`."""
        self._interrupted.set()

    async def wait(self) -> None:
        """Return once it is over, or is interrupted."""
        self._interrupted.clear()
        await wait_until(self._interrupted, self.ends_at)
