"""The model store in a stopped daemon's state folder, run by the daemon's own code."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from geminet.client.rest import Reply
from geminet.daemon.inputs.journal import Journal
from geminet.daemon.inputs.state import State
from geminet.daemon.inputs.store import Store
from geminet.daemon.loop.planner import Planner
from geminet.daemon.metrics import Metrics
from geminet.daemon.operations.models import Activation, Models
from geminet.daemon.refusals import Refusal
from geminet.daemon.settings import Settings
from geminet.errors import InputError
from geminet.learning.checkpoint import Checkpoint
from geminet.planning.plan import Plan
from geminet.storage.folder import open_folder


class FolderStore:
    """The model store in a state folder. Its replies are those of the REST API."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def listing(self) -> Reply:
        with self._opened() as store:
            return store.saved.models.listing()

    def describe(self, name: str) -> Reply:
        with self._opened() as store:
            return store.saved.models.describe(name)

    def add(self, checkpoint: Checkpoint) -> Reply:
        """Store a checkpoint. Only this makes a new folder, to prepare one for a first start."""
        with self._opened(create=True) as store:
            return _change(store, lambda models: models.add(checkpoint.to_bytes()))

    def remove(self, name: str) -> Reply:
        with self._opened() as store:
            return _change(store, lambda models: models.remove(name))

    def activate(self, name: str, force: bool) -> Reply:
        with self._opened() as store:
            return _change(store, lambda models: _reply(models.activate(name, force=force)))

    def roll_back(self) -> Reply:
        with self._opened() as store:
            return _change(store, lambda models: _reply(models.roll_back()))

    @contextmanager
    def _opened(self, *, create: bool = False) -> Iterator[Store]:
        with open_folder(self._folder, create=create) as record_stores:
            store = Store(record_stores.state)
            store.load()
            yield store


async def _reply(activation: Awaitable[Activation]) -> Reply:
    return {**(await activation).summary(), "plan": None}


def _change(store: Store, act: Callable[[Models], Awaitable[Reply]]) -> Reply:
    settings, metrics = Settings(), Metrics()
    # Otherwise Python prints the daemon's warnings, which the reply repeats.
    logging.getLogger("geminet").addHandler(logging.NullHandler())

    async def run() -> Reply:
        state = State(store, Journal(None), metrics, settings)

        async def stored_plan() -> Plan:
            return Planner(settings).plan(state.inputs, None, lambda: False)

        owner = asyncio.create_task(state.run())
        try:
            return await act(Models(state, stored_plan, settings.solve_options, metrics))
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
        finally:
            owner.cancel()

    return asyncio.run(run())
