"""Which switches may stay connected: those that the topology names."""

import asyncio
import time
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager

from geminet.switches.wire.messages import ProtocolError

_MOST_REMEMBERED = 100
_REMEMBERED_SECONDS = 30.0  # longer than a switch waits before it tries again


class Admission:
    """Until there is a topology, any switch may wait. Nothing is sent to it or taken from it."""

    def __init__(self, on_refusal: Callable[[], None]) -> None:
        self.connected: set[int] = set()
        self._on_refusal = on_refusal
        self._named: Set[int | None] | None = None
        self._refused_at: dict[int, float] = {}
        self._changed = asyncio.Event()

    def name(self, dpids: Set[int | None]) -> None:
        if dpids != self._named:
            self._named = dpids
            self._changed.set()
            self._changed = asyncio.Event()

    def strangers(self) -> list[int]:
        """Those that wait, or were lately turned away."""
        since = time.monotonic() - _REMEMBERED_SECONDS
        refused = {dpid for dpid, at in self._refused_at.items() if at > since}
        return sorted(dpid for dpid in refused | self.connected if dpid not in (self._named or ()))

    @contextmanager
    def admitting(self, dpid: int) -> Iterator[None]:
        self._check(dpid)
        self.connected.add(dpid)
        try:
            yield
        finally:
            self.connected.discard(dpid)

    async def watch(self, dpid: int) -> None:
        """Raises once the switch is no longer named."""
        while True:
            self._check(dpid)
            await self._changed.wait()

    def _check(self, dpid: int) -> None:
        if self._named is None or dpid in self._named:
            return
        self._refused_at.pop(dpid, None)
        self._refused_at[dpid] = time.monotonic()
        if len(self._refused_at) > _MOST_REMEMBERED:
            del self._refused_at[next(iter(self._refused_at))]
        self._on_refusal()
        raise ProtocolError("no node of the topology has its dpid")
