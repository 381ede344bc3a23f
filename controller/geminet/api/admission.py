"""Admits requests on REST and gRPC alike, by sender and by room, and turns errors into refusals."""

import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from enum import Enum, auto
from urllib.parse import unquote

from geminet.api.forwarding import FORWARDED_KEY, Forwarding
from geminet.daemon.caller import actor, expected_revision
from geminet.daemon.metrics import Metrics
from geminet.daemon.operations.service import Service
from geminet.daemon.operations.tokens import Holder, Role, Tokens
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.workers import Budget
from geminet.errors import InputError
from geminet.learning.store import UnknownModel
from geminet.logs import log_event

# Headers, or keys of metadata.
ACTOR_KEY = "geminet-actor"
EXPECTED_REVISION_KEY = "geminet-expected-revision"

_MIB = 2**20
MOST_REQUESTS = 512  # with a body, of each kind of cargo


def refusal_for(error: Exception, api: str, metrics: Metrics) -> Refusal:
    """Turn an error into a refusal, and count and log it. An unexpected one stays in the log."""
    if isinstance(error, Refusal):
        refusal = error
    elif isinstance(error, InputError):
        reason = Reason.NOT_FOUND if isinstance(error, UnknownModel) else Reason.INVALID_INPUT
        refusal = Refusal(reason, str(error), field=error.field)
    else:
        log_event("request_failed", logging.ERROR, error=error, api=api)
        refusal = Refusal(Reason.INTERNAL, "the daemon failed to answer; its log has the cause")
    metrics.refused.labels(api, refusal.reason).inc()
    log_event("refused", logging.DEBUG, api=api, reason=refusal.reason, detail=str(refusal))
    return refusal


class Need(Enum):
    """The access that a request needs."""

    NOTHING = auto()
    READ = auto()
    WATCH = auto()  # to read from the leader
    WRITE = auto()


class Cargo(Enum):
    """A kind of request body. Each has its own memory, so no flood keeps a link-down out."""

    UPLOAD = "uploads"
    LINKS = "link changes"
    OTHER = "requests"


BUDGET_BYTES = {Cargo.UPLOAD: 512 * _MIB, Cargo.LINKS: 64 * _MIB, Cargo.OTHER: 64 * _MIB}


class Admission:
    """Decides who may make a request, and when there is memory for its body."""

    def __init__(
        self, service: Service, forwarding: Forwarding, tokens: Tokens | None, stall_seconds: float
    ) -> None:
        self.service, self.forwarding, self.stall_seconds = service, forwarding, stall_seconds
        self._tokens = tokens
        self._budgets = {
            cargo: Budget(cargo.value, limit, MOST_REQUESTS, stall_seconds)
            for cargo, limit in BUDGET_BYTES.items()
        }

    async def admit(self, need: Need, headers: Mapping[str, str], address: str) -> bool:
        """Refuse a request, or note its caller and say whether it must be forwarded.

        Call it in the task that will serve the request.
        """
        if need is Need.NOTHING:
            return False
        holder = self._holder(headers.get("authorization", ""))
        if need is Need.WRITE and holder is not None and holder.role is not Role.WRITE:
            raise Refusal(Reason.FORBIDDEN, "this token may only read")
        if need is Need.READ:
            await self.forwarding.before_read()
        elif FORWARDED_KEY in headers:  # Only the leader takes it, so it cannot go round in a loop.
            address = f"{self.forwarding.caller_of(headers[FORWARDED_KEY])} via {address}"
        actor.set(_actor(holder, headers.get(ACTOR_KEY, ""), address))
        expected_revision.set(_revision(headers.get(EXPECTED_REVISION_KEY)))
        return not (need is Need.READ or FORWARDED_KEY in headers or self.service.leading)

    @asynccontextmanager
    async def room_for(self, size: int, cargo: Cargo) -> AsyncIterator[Callable[[int], None]]:
        """Reserve memory for a body, and yield a function that lowers `size` to the true one."""
        # The shortest upload can stand for a whole matrix, and one more for each class.
        _, classes = self.service.classes()
        matrices = len(classes) + 2 if classes else 1
        whole = min(8 * matrices * self.service.node_count**2, BUDGET_BYTES[cargo])
        least = whole if cargo is Cargo.UPLOAD else 0
        async with self._budgets[cargo].take(max(size, least)) as lower:
            yield lambda true_size: lower(max(true_size, least))

    def _holder(self, authorization: str) -> Holder | None:
        if self._tokens is None:
            return None
        scheme, _, token = authorization.partition(" ")
        if scheme.lower() != "bearer":
            raise Refusal(Reason.UNAUTHENTICATED, "send a token, as Authorization: Bearer TOKEN")
        if (holder := self._tokens.holder_of(token.strip())) is None:
            raise Refusal(Reason.UNAUTHENTICATED, "the token is not known")
        return holder


def _actor(holder: Holder | None, claimed: str, address: str) -> str:
    """Name the caller for the history. `claimed` is its own, unverified, percent-encoded word."""
    name = unquote(claimed.encode("ascii", "replace").decode())[:100]
    if holder is not None:
        name = f"{holder.name} ({name})" if name else holder.name
    return f"{name} at {address}" if name else address


def _revision(text: str | None) -> int | None:
    if text is not None and not (text.isascii() and text.isdecimal() and len(text) <= 20):
        raise InputError("must be a whole number from 0 up", EXPECTED_REVISION_KEY)
    return None if text is None else int(text)
