"""The gRPC clients, for threads and for asyncio. They only send and sleep; `attempts` decides."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Sequence
from typing import Any, Concatenate, Self

import grpc

from geminet.client import calls
from geminet.client.attempts import CallAttempts, WatchAttempts
from geminet.client.calls import Arguments, Call, Result
from geminet.client.connection import DEFAULT_ADDRESS, DEFAULT_TIMEOUT_SECONDS, Connection
from geminet.client.credentials import Tls
from geminet.client.errors import ClientError
from geminet.client.mirror import PlanUpdate


def _method(
    build: Callable[Arguments, Call[Result]],
) -> Callable[Concatenate["Client", Arguments], Result]:
    def method(self: "Client", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        attempts = CallAttempts(self._connection, build(*args, **kwargs))
        while True:
            try:
                return attempts.result(attempts.send())
            except grpc.RpcError as error:
                self._connection.closed.wait(attempts.pause_after(error))

    return calls.described_as(build, method)


class Client:
    """Talks to a daemon, or to whichever of several leads. Threads may share it.

    `timeout` is the seconds that a call may take, reconnecting included.
    """

    def __init__(
        self,
        addresses: str | Sequence[str] = DEFAULT_ADDRESS,
        *,
        token: str | None = None,
        tls: Tls | None = None,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
    ) -> None:
        self._connection = Connection(grpc, addresses, token, tls, timeout)

    put_topology = _method(calls.put_topology)
    update_links = _method(calls.update_links)
    put_demands = _method(calls.put_demands)
    add_measurement = _method(calls.add_measurement)
    put_classes = _method(calls.put_classes)
    get_classes = _method(calls.get_classes)
    get_topology = _method(calls.get_topology)
    get_plan = _method(calls.get_plan)
    call = _method(calls.call)

    def watch(self) -> Generator[PlanUpdate, None, None]:
        """The plan in force and then each new one, across any outage, until `close`."""
        attempts, closed = WatchAttempts(self._connection), self._connection.closed
        while not closed.is_set():
            stream = None
            try:
                stream = attempts.open()
                yield from filter(None, map(attempts.take, stream))
                closed.wait(attempts.pause_after(None))
            except grpc.RpcError as error:
                closed.wait(attempts.pause_after(error))
            except (ClientError, ValueError):  # Either, if another thread closes us meanwhile.
                if not closed.is_set():
                    raise
            finally:
                if stream is not None:
                    stream.cancel()

    def close(self) -> None:
        """Ends every watch, and fails the calls that are under way."""
        for channel in self._connection.release():
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _async_method(
    build: Callable[Arguments, Call[Result]],
) -> Callable[Concatenate["AsyncClient", Arguments], Coroutine[Any, Any, Result]]:
    async def method(
        self: "AsyncClient", /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        attempts = CallAttempts(self._connection, build(*args, **kwargs))
        while True:
            try:
                return attempts.result(await attempts.send())
            except grpc.RpcError as error:
                await asyncio.sleep(attempts.pause_after(error))
            except asyncio.CancelledError:
                if not _is_task_cancelled():
                    self._connection.require_open()
                raise

    return calls.described_as(build, method)


class AsyncClient:
    """`Client`, for the tasks of one event loop."""

    def __init__(
        self,
        addresses: str | Sequence[str] = DEFAULT_ADDRESS,
        *,
        token: str | None = None,
        tls: Tls | None = None,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
    ) -> None:
        self._connection = Connection(grpc.aio, addresses, token, tls, timeout)

    put_topology = _async_method(calls.put_topology)
    update_links = _async_method(calls.update_links)
    put_demands = _async_method(calls.put_demands)
    add_measurement = _async_method(calls.add_measurement)
    put_classes = _async_method(calls.put_classes)
    get_classes = _async_method(calls.get_classes)
    get_topology = _async_method(calls.get_topology)
    get_plan = _async_method(calls.get_plan)
    call = _async_method(calls.call)

    async def watch(self) -> AsyncGenerator[PlanUpdate, None]:
        """The plan in force and then each new one, across any outage, until `close`."""
        attempts, closed = WatchAttempts(self._connection), self._connection.closed
        while not closed.is_set():
            stream = attempts.open()
            try:
                async for message in stream:
                    if update := attempts.take(message):
                        yield update
                await asyncio.sleep(attempts.pause_after(None))
            except grpc.RpcError as error:
                await asyncio.sleep(attempts.pause_after(error))
            except asyncio.CancelledError:
                if _is_task_cancelled() or not closed.is_set():
                    raise
            finally:
                stream.cancel()

    async def close(self) -> None:
        """Ends every watch, and fails the calls that are under way."""
        for channel in self._connection.release():
            await channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _is_task_cancelled() -> bool:
    """Whether the task itself was cancelled: gRPC also raises that error if its channel closes."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0
