"""OpenFlow roles. A switch obeys the newest generation, which fences off a deposed leader."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from geminet.switches.wire.datapath import Datapath, RefusedError
from geminet.switches.wire.messages import ProtocolError, Role


class Mastership:
    """Without a generation no role is claimed, as befits a daemon that runs alone."""

    def __init__(self) -> None:
        self.leading = False
        self._generation: int | None = None
        self._changed = asyncio.Event()

    def change(self, *, leading: bool, generation: int | None) -> None:
        self.leading, self._generation = leading, generation
        self._changed.set()
        self._changed = asyncio.Event()

    async def serve(
        self, datapath: Datapath, drive: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        """Runs `drive` anew for each term of leading. The connection outlasts the terms."""
        while True:
            changed, leading = self._changed, self.leading
            await self._claim(datapath)
            async with asyncio.TaskGroup() as tasks:
                driving = tasks.create_task(drive()) if leading and not changed.is_set() else None
                await changed.wait()
                if driving is not None:
                    driving.cancel()

    async def _claim(self, datapath: Datapath) -> None:
        if self._generation is None:
            return
        if not self.leading:
            with suppress(RefusedError):  # There is a newer leader, of which we will hear.
                await datapath.claim(Role.SLAVE, self._generation)
            return
        try:
            await datapath.claim(Role.MASTER, self._generation)
        except RefusedError as error:
            raise ProtocolError(str(error)) from None
