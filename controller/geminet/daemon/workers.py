"""Threads for whatever would block the event loop, kept apart so that no kind delays another."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

from geminet.daemon.refusals import Reason, Refusal

Result = TypeVar("Result")


class Worker:
    """Threads for one kind of blocking work."""

    def __init__(self, name: str, threads: int = 1) -> None:
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix=f"geminet-{name}")

    async def run(self, job: Callable[[], Result]) -> Result:
        """Run a job after those before it. Cancelling drops it only if it has not started."""
        return await asyncio.get_running_loop().run_in_executor(self._pool, job)


class Seats:
    """A limit on how many requests of one kind are under way."""

    def __init__(self, what: str, limit: int) -> None:
        self._what = what
        self._limit = limit
        self.taken = 0

    @contextmanager
    def take(self) -> Iterator[None]:
        if self.taken >= self._limit:
            raise Refusal(Reason.BUSY, f"the limit of {self._limit} {self._what} is reached")
        self.taken += 1
        try:
            yield
        finally:
            self.taken -= 1


class Budget:
    """A limit on the bytes that requests hold between them. Those that do not fit wait."""

    def __init__(self, what: str, limit: int, most_requests: int, patience_seconds: float) -> None:
        self._what, self._left, self._patience = what, limit, patience_seconds
        self._seats = Seats(f"{what} at once", most_requests)
        self._freed = asyncio.Event()

    @asynccontextmanager
    async def take(self, size: int) -> AsyncIterator[Callable[[int], None]]:
        """Reserve bytes. It yields a function that lowers them, if the request is smaller."""

        def lower(smaller: int) -> None:
            nonlocal size
            self._left, size = self._left + max(0, size - smaller), min(size, smaller)
            self._freed.set()

        with self._seats.take():
            try:
                async with asyncio.timeout(self._patience):
                    while size > self._left:
                        self._freed.clear()
                        await self._freed.wait()
            except TimeoutError:
                detail = f"other {self._what} hold all the memory that is set aside for them"
                raise Refusal(Reason.BUSY, detail) from None
            self._left -= size
            try:
                yield lower
            finally:
                lower(0)
