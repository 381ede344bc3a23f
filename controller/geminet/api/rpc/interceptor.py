"""The interceptor that admits every RPC before its request is read, so none is left open."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import Any
from urllib.parse import unquote

import grpc
from google.protobuf.message import DecodeError

from geminet.api.admission import Admission, Cargo, Need, refusal_for
from geminet.api.rpc.hop import LEADER_KEY, REASON_KEY, RpcHop
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import InputError
from geminet.logs import log_event

Context = Any  # grpc.aio.ServicerContext, which has no type information
Handler = Any  # grpc.RpcMethodHandler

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
            method, metadata = details.method, dict(details.invocation_metadata)
            try:
                forwards = await self._admission.admit(need, metadata, _host_of(context))
                hop = None
                request: Any
                async with AsyncExitStack() as stack:
                    if handler.request_streaming:  # reflection
                        request = (handler.request_deserializer(data) async for data in requests)
                    else:
                        data = await self._read(_cargo_of(method), context, stack)
                        if forwards:
                            hop = await self._forwarded(method, data, metadata, context)
                        request = _parsed(handler, data) if hop is None else None
                        del data  # An upload's budget counts one copy.
                    if hop is None:
                        await self._answer(method, handler, request, context)
            except Exception as error:
                refusal = refusal_for(error, "grpc", self._admission.service.metrics)
                trailers = [(REASON_KEY, refusal.reason.value)]
                if refusal.leader is not None and refusal.leader.grpc:
                    trailers.append((LEADER_KEY, refusal.leader.grpc))
                detail = str(refusal)[:_LONGEST_MESSAGE]
                await context.abort(CODES[refusal.reason], detail, tuple(trailers))
            else:
                if hop is not None and hop.error is not None:
                    await context.abort(*hop.error)

        # On the wire every RPC is two streams. As such, gRPC leaves reading the request to us.
        return grpc.stream_stream_rpc_method_handler(serve)

    async def _forwarded(
        self, method: str, data: bytes, metadata: dict[str, str], context: Context
    ) -> RpcHop | None:
        """Have the leader answer, or return None if this daemon takes over first."""
        stream = partial(self._send_of_stream, method, context)
        send = stream if need_of(method) is Need.WATCH else None
        hop = RpcHop(method, data, metadata, _host_of(context), context.time_remaining, send)
        if not await self._admission.forwarding.forward(hop, context.time_remaining()):
            return None
        if hop.reply is not None:
            await self._send(hop.reply, context)
        return hop

    async def _answer(self, method: str, handler: Handler, request: Any, context: Context) -> None:
        encode = handler.response_serializer
        if not handler.response_streaming:
            await self._send(encode(await handler.unary_unary(request, context)), context)
            return
        streaming = handler.stream_stream or handler.unary_stream
        async with aclosing(streaming(request, context)) as replies:
            async for reply in replies:
                await self._send_of_stream(method, context, encode(reply))

    async def _read(self, cargo: Cargo, context: Context, stack: AsyncExitStack) -> bytes:
        """Read the request. Its size is unknown until then, so an upload first waits for room."""
        limit, seconds = _LARGEST_BYTES[cargo], self._admission.stall_seconds
        if cargo is Cargo.UPLOAD:
            lower = await stack.enter_async_context(self._admission.room_for(limit, cargo))
        try:
            async with asyncio.timeout(seconds):
                data: bytes = await context.read()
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
        return data

    async def _send_of_stream(self, method: str, context: Context, reply: bytes) -> None:
        try:
            await self._send(reply, context)
        except Refusal:
            self._admission.service.metrics.dropped_watchers.inc(need_of(method) is Need.WATCH)
            raise

    async def _send(self, reply: bytes, context: Context) -> None:
        seconds = self._admission.stall_seconds
        try:
            async with asyncio.timeout(seconds):
                await context.write(reply)
        except TimeoutError:
            log_event("client_dropped", logging.WARNING, api="grpc", address=_host_of(context))
            detail = f"the client read nothing for {seconds:g} s; a watcher can resume"
            raise Refusal(Reason.TOO_SLOW, detail) from None


def _parsed(handler: Handler, data: bytes) -> Any:
    try:
        return handler.request_deserializer(data)
    except DecodeError:
        raise InputError("the request is not a valid message") from None


def _cargo_of(method: str) -> Cargo:
    name = method.rpartition("/")[2]
    if name in _UPLOADS:
        return Cargo.UPLOAD
    return Cargo.LINKS if name == "UpdateLinks" else Cargo.OTHER


def _host_of(context: Context) -> str:
    """The caller's host, from a peer such as ipv4:HOST:PORT."""
    return unquote(context.peer()).partition(":")[2].rpartition(":")[0].strip("[]")
