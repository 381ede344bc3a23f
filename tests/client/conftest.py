"""Each test that takes `connect` runs with both clients."""

import asyncio
from contextlib import ExitStack

import pytest

from geminet.client import AsyncClient, Client
from harness.daemon import running_daemon
from tests.switches.rig import PATIENCE_SECONDS, running_loop


class Driven:
    """An `AsyncClient` on another thread's loop, with the manners of a `Client`."""

    def __init__(self, loop, client):
        self._loop, self._client = loop, client

    def __getattr__(self, name):
        method = getattr(self._client, name)
        return lambda *args, **kwargs: self._wait(method(*args, **kwargs))

    def watch(self):
        updates = self._client.watch()

        async def following():
            return await anext(updates, None)

        return iter(lambda: self._wait(following()), None)

    def _wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE_SECONDS)


@pytest.fixture(scope="package")
def loop():
    with running_loop() as running:
        yield running


@pytest.fixture(params=["sync", "async"])
def connect(request, loop):
    def connect(*args, **kwargs):
        if request.param == "sync":
            client = Client(*args, **kwargs)
        else:
            client = Driven(loop, AsyncClient(*args, **kwargs))
        clients.callback(client.close)
        return client

    with ExitStack() as clients:
        yield connect


@pytest.fixture(scope="package")
def daemon():
    with running_daemon("--flap-hold", 0) as running:
        yield running
