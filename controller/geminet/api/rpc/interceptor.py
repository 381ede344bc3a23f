"""The interceptor that admits every RPC before its request is read, so none is left open."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, aclosing
from typing import Any
from urllib.parse import unquote

import grpc
from google.protobuf.message import DecodeError

from geminet.api.admission import Admission, Cargo, Need, refusal_for
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import InputError
from geminet.logs import log_event

Context = Any  # grpc.aio.ServicerContext, which has no type information
Handler = Any  # grpc.RpcMethodHandler

LEADER_KEY = "geminet-leader"  # in trailing metadata, as is the next
REASON_KEY = "geminet-reason"

_MIB = 2**20
LARGEST_REQUEST_BYTES = 256 * _MIB
_LARGEST_BYTES = {Cargo.UPLOAD: LARGEST_REQUEST_BYTES, Cargo.LINKS: 8 * _MIB, Cargo.OTHER: 8 * _MIB}
_UPLOADS = ("PutTopology", "PutDemands", "AddMeasurement", "PutPairs", "AddModel")
_READING = (
    "Get",
    "List",
    "Compare",
    "Export",
    "EvaluateWhatIf",
    "StartFailureSweep",
    "CancelFailureSweep",
)
# The message travels in a header, and clients drop a reply whose headers pass 8 KiB.
_LONGEST_MESSAGE = 500

CODES = {
    Reason.INVALID_INPUT: grpc.StatusCode.INVALID_ARGUMENT,
    Reason.TOO_LARGE: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Reason.UNAUTHENTICATED: grpc.StatusCode.UNAUTHENTICATED,
    Reason.FORBIDDEN: grpc.StatusCode.PERMISSION_DENIED,
    Reason.NOT_FOUND: grpc.StatusCode.NOT_FOUND,
    Reason.NO_TOPOLOGY: grpc.StatusCode.FAILED_PRECONDITION,
    Reason.NO_TRAFFIC: grpc.StatusCode.FAILED_PRECONDITION,
    Reason.TRIAL_FAILED: grpc.StatusCode.FAILED_PRECONDITION,
    Reason.UNSAFE_DRAIN: grpc.StatusCode.FAILED_PRECONDITION,
    Reason.UNSAFE_ROLLBACK: grpc.StatusCode.FAILED_PRECONDITION,
    Reason.HELD: grpc.StatusCode.FAILED_PRECONDITION,
    Reason.CONFLICT: grpc.StatusCode.ABORTED,
    Reason.STALE_REVISION: grpc.StatusCode.ABORTED,
    Reason.PAGE_EXPIRED: grpc.StatusCode.ABORTED,
    Reason.BUSY: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Reason.TOO_SLOW: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Reason.NOT_STORED: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Reason.NOT_LEADER: grpc.StatusCode.UNAVAILABLE,
    Reason.UNAVAILABLE: grpc.StatusCode.UNAVAILABLE,
    Reason.SOLVE_FAILED: grpc.StatusCode.INTERNAL,
    Reason.INTERNAL: grpc.StatusCode.INTERNAL,
}


def need_of(method: str) -> Need:
    """The access that a method needs, given as /package.Service/Name."""
    name = method.rpartition("/")[2]
    if method.startswith("/grpc.health."):
        return Need.NOTHING
    if method.startswith("/grpc.reflection.") or name.startswith(_READING):
        return Need.READ
    return Need.WATCH if name == "WatchPlan" else Need.WRITE


class Interceptor(grpc.aio.ServerInterceptor):  # type: ignore[misc]
    """Admits each RPC, reads its request within limits, and turns errors into status codes."""

    def __init__(self, admission: Admission) -> None:
        self._admission = admission

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Handler]], details: Any
    ) -> Handler:
        handler, need = await continuation(details), need_of(details.method)
        if handler is None or need is Need.NOTHING:
            return handler

        async def serve(requests: AsyncIterator[bytes], context: Context) -> None:
            try:
                self._admission.admit(need, dict(details.invocation_metadata), _host_of(context))
                await self._answer(details.method, handler, requests, context)
            except Exception as error:
                refusal = refusal_for(error, "grpc", self._admission.service.metrics)
                trailers = [(REASON_KEY, refusal.reason.value)]
                if refusal.leader is not None and refusal.leader.grpc:
                    trailers.append((LEADER_KEY, refusal.leader.grpc))
                detail = str(refusal)[:_LONGEST_MESSAGE]
                await context.abort(CODES[refusal.reason], detail, tuple(trailers))

        # On the wire every RPC is two streams. As such, gRPC leaves reading the request to us.
        return grpc.stream_stream_rpc_method_handler(serve, None, handler.response_serializer)

    async def _answer(
        self, method: str, handler: Handler, requests: AsyncIterator[bytes], context: Context
    ) -> None:
        async with AsyncExitStack() as stack:
            if handler.request_streaming:  # reflection
                parsed = (handler.request_deserializer(data) async for data in requests)
                replies = handler.stream_stream(parsed, context)
            else:
                request = await self._read(_cargo_of(method), handler, context, stack)
                if not handler.response_streaming:
                    await self._send(await handler.unary_unary(request, context), context)
                    return
                replies = handler.unary_stream(request, context)
            async for reply in await stack.enter_async_context(aclosing(replies)):
                try:
                    await self._send(reply, context)
                except Refusal:
                    self._admission.service.metrics.dropped_watchers.inc(
                        need_of(method) is Need.WATCH
                    )
                    raise

    async def _read(
        self, cargo: Cargo, handler: Handler, context: Context, stack: AsyncExitStack
    ) -> Any:
        """Read the request. Its size is unknown until then, so an upload first waits for room."""
        limit, seconds = _LARGEST_BYTES[cargo], self._admission.stall_seconds
        if cargo is Cargo.UPLOAD:
            lower = await stack.enter_async_context(self._admission.room_for(limit, cargo))
        try:
            async with asyncio.timeout(seconds):
                data = await context.read()
        except TimeoutError:
            raise Refusal(Reason.TOO_SLOW, f"the request did not come in {seconds:g} s") from None
        if data is grpc.aio.EOF:
            raise InputError("the call held no request")
        if len(data) > limit:
            raise Refusal(Reason.TOO_LARGE, f"the request is over its limit of {limit // _MIB} MiB")
        if cargo is Cargo.UPLOAD:
            lower(len(data))
        else:
            await stack.enter_async_context(self._admission.room_for(len(data), cargo))
        try:
            return handler.request_deserializer(data)
        except DecodeError:
            raise InputError("the request is not a valid message") from None

    async def _send(self, reply: Any, context: Context) -> None:
        seconds = self._admission.stall_seconds
        try:
            async with asyncio.timeout(seconds):
                await context.write(reply)
        except TimeoutError:
            log_event("client_dropped", logging.WARNING, api="grpc", address=_host_of(context))
            detail = f"the client read nothing for {seconds:g} s; a watcher can resume"
            raise Refusal(Reason.TOO_SLOW, detail) from None


def _cargo_of(method: str) -> Cargo:
    name = method.rpartition("/")[2]
    if name in _UPLOADS:
        return Cargo.UPLOAD
    return Cargo.LINKS if name == "UpdateLinks" else Cargo.OTHER


def _host_of(context: Context) -> str:
    """The caller's host, from a peer such as ipv4:HOST:PORT."""
    return unquote(context.peer()).partition(":")[2].rpartition(":")[0].strip("[]")
