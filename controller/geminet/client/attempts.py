"""Retries over gRPC: where to try next, when, and when to give up."""

import logging
import random
import time
from typing import Any, Generic

import grpc

from geminet.client import errors
from geminet.client.calls import Call, Result
from geminet.client.connection import Connection
from geminet.client.mirror import Mirror, PlanUpdate
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceStub

RpcError = Any  # what either kind of channel raises; grpc has no type information

_FIRST_PAUSE_SECONDS = 0.05
_LONGEST_PAUSE_SECONDS = 1.0
# Only its words tell that gRPC sent nothing. Should they change, fewer writes are sent again.
_NEVER_CONNECTED = ("failed to connect to all addresses", "errors resolving", "DNS resolution")
# A stream that is cut can end with any of these, depending on when and by whom.
_INTERRUPTIONS = {
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
}
# For a refusal with no reason that we know, as from gRPC itself or from a newer daemon.
_KINDS_BY_CODE: dict[object, type[errors.ClientError]] = {
    grpc.StatusCode.INVALID_ARGUMENT: errors.InvalidInput,
    grpc.StatusCode.NOT_FOUND: errors.NotFound,
    grpc.StatusCode.FAILED_PRECONDITION: errors.Refused,
    grpc.StatusCode.ABORTED: errors.Conflict,
    grpc.StatusCode.RESOURCE_EXHAUSTED: errors.Busy,
    grpc.StatusCode.UNAUTHENTICATED: errors.Denied,
    grpc.StatusCode.PERMISSION_DENIED: errors.Denied,
}

_log = logging.getLogger("geminet.client")


class Rounds:
    """Tries each address once a round, a named leader first, with a growing pause in between."""

    def __init__(self, connection: Connection) -> None:
        self.address = connection.preferred
        self._addresses = connection.addresses
        self.failures: dict[str, str] = {}  # the latest of each address
        self._tried: set[str] = set()
        self._pause = _FIRST_PAUSE_SECONDS

    def succeeded(self) -> None:
        self.failures.clear()
        self._tried.clear()
        self._pause = _FIRST_PAUSE_SECONDS

    def move_on(self, why: str, leader: str = "") -> float:
        """Note a failure, pick the next `address`, and return the seconds to pause before it."""
        if self.address not in self.failures:
            _log.log(logging.INFO if leader else logging.WARNING, "%s: %s", self.address, why)
        self.failures[self.address] = why
        self._tried.add(self.address)
        pause = 0.0
        if len(self._tried) == len(self._addresses):
            self._tried.clear()
            pause = self._pause * random.uniform(0.5, 1)  # Clients should not all return at once.
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        after = self._addresses.index(self.address) + 1
        in_turn = self._addresses[after:] + self._addresses[:after]
        untried = [address for address in in_turn if address not in self._tried]
        # A token goes only to addresses that the user gave, whatever a server says.
        self.address = leader if leader in untried else untried[0]
        return pause


class CallAttempts(Generic[Result]):
    """The attempts at one call, until it is answered, refused or out of time."""

    def __init__(self, connection: Connection, call: Call[Result]) -> None:
        self._connection, self._call = connection, call
        self._deadline = time.monotonic() + connection.timeout
        self._rounds = Rounds(connection)

    def send(self) -> Any:
        """Make one attempt, and return the response or an awaitable of it."""
        return self._call.on(self._connection.channel(self._rounds.address))(
            self._call.request,
            metadata=self._connection.metadata + self._call.metadata,
            timeout=self._deadline - time.monotonic(),
        )

    def result(self, response: object) -> Result:
        self._connection.preferred = self._rounds.address
        return self._call.read(response)

    def pause_after(self, error: RpcError) -> float:
        """The seconds until the next attempt. It raises if there is to be none."""
        self._connection.require_open()
        if error.code() not in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
            raise _refusal(error) from None
        address, why, leader = self._rounds.address, error.details() or "", _leader_of(error)
        timed_out = error.code() is grpc.StatusCode.DEADLINE_EXCEEDED
        if timed_out:  # An earlier failure says more than an attempt with no time left.
            why = self._rounds.failures.get(address, why)
        pause = self._rounds.move_on(why, leader)
        self._connection.preferred = self._rounds.address
        if timed_out or time.monotonic() + pause >= self._deadline:
            causes = "; ".join(map(": ".join, self._rounds.failures.items()))
            raise errors.Unavailable(
                f"no answer within {self._connection.timeout:g} s. {causes}"
            ) from None
        turned_away = _trailer(error, "geminet-reason") == "not_leader" or why.startswith(
            _NEVER_CONNECTED
        )
        if not (self._call.is_repeatable or turned_away):
            doubt = "the write may have been applied, so it was not sent again"
            raise errors.Unavailable(f"{doubt}. {address}: {why}") from None
        return pause


class WatchAttempts:
    """The successive streams of one watch, which all feed one mirror of the splits."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._rounds = Rounds(connection)
        self._mirror = Mirror()

    def open(self) -> Any:
        """A stream that goes on from the last whole update."""
        stub: Any = TrafficEngineeringServiceStub(self._connection.channel(self._rounds.address))
        return stub.WatchPlan(self._mirror.resumption(), metadata=self._connection.metadata)

    def take(self, message: pb.WatchPlanResponse) -> PlanUpdate | None:
        if message.HasField("end"):
            self._rounds.succeeded()
        return self._mirror.take(message)

    def pause_after(self, error: RpcError | None) -> float:
        """The seconds until the stream is opened again. It raises if that cannot help."""
        if self._connection.closed.is_set():
            return 0.0
        if error is None:
            return self._rounds.move_on("the plan stream ended")
        if error.code() not in _INTERRUPTIONS:
            raise _refusal(error) from None
        return self._rounds.move_on(error.details() or error.code().name, _leader_of(error))


def _refusal(error: RpcError) -> errors.ClientError:
    reason = _trailer(error, "geminet-reason")
    if kind := errors.KINDS.get(reason) or _KINDS_BY_CODE.get(error.code()):
        return kind(error.details(), reason)
    return errors.ClientError(f"{error.code().name}: {error.details()}", reason)


def _leader_of(error: RpcError) -> str:
    """The address that a standby gave, or empty."""
    return _trailer(error, "geminet-leader").lower()


def _trailer(error: RpcError, name: str) -> str:
    return next((value for key, value in error.trailing_metadata() or () if key == name), "")
