"""The time in which only the changes that move traffic are made.

Backups, spares, clean-up, read-backs and a better plan for the same links all wait for it to end.
"""

import asyncio
import math
from contextlib import suppress

# It ends when the traffic has moved. These bound it, in case plans follow each other closely.
_SHORTEST_SECONDS = 0.2
_PAIRS_PER_SECOND = 600


class HeadStart:
    """Begins with a new plan or a dead port. One that runs out is followed by as long a pause."""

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
        with suppress(TimeoutError):
            async with asyncio.timeout_at(self.ends_at):
                await self._interrupted.wait()
