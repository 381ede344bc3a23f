"""Forwards one RPC to the leader, as the bytes that came and with the caller's deadline."""

from collections.abc import Awaitable, Callable, Mapping
from functools import lru_cache
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from geminet.api.forwarding import FORWARDED_KEY, NoAnswer, NotTaken, Route
from geminet.daemon.refusals import Reason

LEADER_KEY = "geminet-leader"  # in trailing metadata, as is the next
REASON_KEY = "geminet-reason"

_OPTIONS: dict[str, object] = {
    "grpc.max_receive_message_length": -1,
    "grpc.enable_http_proxy": 0,
    "grpc.enable_retries": 0,
    "grpc.service_config_disable_resolution": 1,
    # A shared connection would wait out its back-off, and queue a link-down behind an upload.
    "grpc.use_local_subchannel_pool": 1,
    # A quiet plan stream looks just like a leader that is cut off from this daemon alone.
    "grpc.keepalive_time_ms": 10_000,
    "grpc.http2.max_pings_without_data": 0,
}
# gRPC's own verdicts on a call. Any other code that comes with no reason is a broken connection.
_VERDICTS = (
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.UNIMPLEMENTED,
)


class RpcHop:
    """One RPC's way to the leader, on a channel of its own.

    A stream's messages go to `send` as they come. A write's `reply`, or the `error` of either, is
    kept for the caller.
    """

    api = "grpc"

    def __init__(
        self,
        method: str,
        request: bytes,
        metadata: Mapping[str, str],
        address: str,
        seconds_left: Callable[[], float | None],
        send: Callable[[bytes], Awaitable[None]] | None,
    ) -> None:
        self.is_write = send is None
        self.reply: bytes | None = None
        # Not the exception, whose traceback would keep the connection open until it is collected.
        self.error: tuple[Any, str, tuple[Any, ...]] | None = None  # code, details and trailers
        self._method, self._request, self._address = method, request, address
        self._metadata = [
            (key, value)
            for key, value in metadata.items()
            if key == "authorization" or key.startswith("geminet-")
        ]
        self._seconds_left, self._send = seconds_left, send
        self._channel: Any = None

    async def reach(self, route: Route) -> None:
        if route.leader.grpc is None:
            raise NotTaken("it serves no gRPC")
        try:
            self._channel = _channel(route)
            check = health_pb2_grpc.HealthStub(self._channel).Check
            health = await check(health_pb2.HealthCheckRequest())
        except grpc.aio.AioRpcError as error:
            raise NotTaken(error.details()) from None
        except OSError as error:
            raise NotTaken(str(error)) from None
        if health.status != health_pb2.HealthCheckResponse.SERVING:
            raise NotTaken("what answers there is not ready")

    async def relay(self, route: Route) -> None:
        metadata = (*self._metadata, (FORWARDED_KEY, route.forwarded_for(self._address)))
        options = {"metadata": metadata, "timeout": self._seconds_left()}
        try:
            if self._send is None:
                self.reply = await self._channel.unary_unary(self._method)(self._request, **options)
            else:
                async for reply in self._channel.unary_stream(self._method)(
                    self._request, **options
                ):
                    await self._send(reply)
        except grpc.aio.AioRpcError as error:
            reason = (error.trailing_metadata() or {}).get(REASON_KEY)
            if reason == Reason.NOT_LEADER:
                raise NotTaken("what answers there does not lead") from None
            if reason is None and error.code() not in _VERDICTS:
                raise NoAnswer(error.details() or error.code().name) from None
            self.error = error.code(), error.details(), tuple(error.trailing_metadata() or ())

    async def close(self) -> None:
        if self._channel is not None:
            channel, self._channel = self._channel, None
            await channel.close()


def _channel(route: Route) -> Any:
    target, options = f"dns:///{route.leader.grpc}", list(_OPTIONS.items())
    if route.server is None:
        return grpc.aio.insecure_channel(target, options)
    # gRPC checks a name even in a pinned certificate, which need not have the advertised one.
    options.append(("grpc.ssl_target_name_override", route.server.name))
    return grpc.aio.secure_channel(target, _credentials(route), options)


@lru_cache(maxsize=1)
def _credentials(route: Route) -> object:
    assert route.server is not None
    cert, key = route.shown.cert, route.shown.key
    pair = ((key or cert).read_bytes(), cert.read_bytes()) if cert else ()
    return grpc.ssl_channel_credentials(route.server.certificate.encode(), *pair)
