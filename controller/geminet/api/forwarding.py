"""How a standby gets a request to the leader: when it waits, when it gives up, and over what TLS.

A request is sent only to a leader that has just answered on the same connection, and is sent again
only if that leader turned it away. So none is applied twice, and a leader that is dead or paused
leaves in doubt only those that it already had.
"""

import asyncio
import logging
import math
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, Protocol

from geminet.daemon.operations.service import Service
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.settings import Settings
from geminet.logs import log_event
from geminet.storage.election import Leader
from geminet.tls import ServerIdentity, TlsFiles

# A header, or a key of metadata: the leader's secret, a space, and the caller's address.
FORWARDED_KEY = "geminet-forwarded"

_TAKEOVER_SECONDS = 5.0  # allowed for an election, after the lease has run out
_LEAST_REACH_SECONDS = 2.0
_RETRY_SECONDS = 0.1
_CATCH_UP_SECONDS = 2.0
_DEADLINE_SHARE = 0.9  # so that a caller hears that nothing was done, before its time is up


class NotTaken(Exception):
    """The leader has certainly not carried out the request."""


class NoAnswer(Exception):
    """The leader was sent the request, and the connection broke before it had answered."""


class Route(NamedTuple):
    """A leader, and the TLS to reach it with."""

    leader: Leader
    server: ServerIdentity | None  # None without TLS
    shown: TlsFiles  # the client certificate, if any

    def forwarded_for(self, address: str) -> str:
        return f"{self.leader.secret or '-'} {address}"


class Hop(Protocol):
    """One request's way to the leader, over REST or gRPC."""

    api: str
    is_write: bool  # or else a plan stream

    async def reach(self, route: Route) -> None:
        """Connect, and see that the leader answers. It raises `NotTaken` if not."""

    async def relay(self, route: Route) -> None:
        """Send the request and take the answer. It raises `NotTaken` or `NoAnswer`."""

    async def close(self) -> None:
        """Drop the connection, if there is one."""


class Forwarding:
    """Takes a standby's writes and plan streams to the leader, and holds them in a takeover."""

    def __init__(self, service: Service, settings: Settings) -> None:
        self._service, self._leadership = service, service.leadership
        self._patience = min(settings.lease + _TAKEOVER_SECONDS, settings.stall_limit)
        self._shown = settings.api_tls.as_client(settings.tls_client_cert, settings.tls_client_key)
        self.identity = None if self._leadership.alone else settings.api_tls.identity()
        self._own_fault = ""
        if self.identity and settings.tls_client_ca and not settings.api_tls.admits(self._shown):
            self._own_fault = (
                f"--tls-client-ca does not admit {self._shown.cert} as a client's certificate; "
                "give --tls-client-cert"
            )
            log_event("cannot_forward", logging.WARNING, detail=self._own_fault)
        self._first_miss = self._last_miss = self._written_at = -math.inf
        self._logged = ""
        self._stopping = False

    def stop(self) -> None:
        """End plan streams and held requests. Writes that the leader has may finish."""
        self._stopping = True
        self._leadership.announce()

    def caller_of(self, forwarded: str) -> str:
        """The caller's address, if a standby vouches for it to the present leader."""
        secret, _, address = forwarded.partition(" ")
        self._leadership.require()
        term = self._leadership.term
        if not (term and secret.isascii() and secrets.compare_digest(secret, term.secret)):
            raise Refusal(Reason.NOT_LEADER, "the request was forwarded to another leader")
        return address

    async def before_read(self) -> None:
        """Wait briefly for the writes that went through here, so that their callers read them."""
        ends = self._written_at + _CATCH_UP_SECONDS
        if _now() < ends:
            with suppress(TimeoutError):
                async with asyncio.timeout_at(ends):
                    await self._service.catch_up(self._written_at)

    async def forward(self, hop: Hop, seconds_left: float | None = None) -> bool:
        """Have the leader answer. It returns False, with nothing sent, once that is this daemon."""
        arrived = _now()
        latest = math.inf if seconds_left is None else arrived + _DEADLINE_SHARE * seconds_left
        # An outage that has outlasted a takeover is none, so holding more requests would not help.
        began = self._first_miss if arrived - self._last_miss < self._patience else arrived
        ends = min(began + self._patience, latest)
        while not self._leadership.leading:
            leader, why = self._leadership.other, ""
            if leader is not None:
                try:
                    reach_by = min(max(ends, _now() + _LEAST_REACH_SECONDS), latest)
                    await self._attempt(hop, self._route_to(leader), reach_by)
                    return True
                except NotTaken as error:
                    why = str(error)
            if _now() - self._last_miss >= self._patience:
                self._first_miss = began
            self._last_miss = _now()
            if leader == self._leadership.other or _now() >= ends:
                await self._hold(leader, why, ends)
        self._last_miss = -math.inf
        return False

    async def _hold(self, leader: Leader | None, why: str, ends: float) -> None:
        if self._stopping:
            raise Refusal(Reason.NOT_LEADER, "this daemon stands by, and is stopping")
        if _now() >= ends:
            raise self._refusal(leader if leader == self._leadership.other else None, why)
        with suppress(TimeoutError):
            async with asyncio.timeout(min(_RETRY_SECONDS, ends - _now())):
                await self._leadership.news()

    async def _attempt(self, hop: Hop, route: Route, reach_by: float) -> None:
        try:
            try:
                async with self._while_leading(route.leader, reach_by, ends_at_stop=True):
                    await hop.reach(route)
            except TimeoutError:
                raise NotTaken("it does not answer") from None
            try:
                async with self._while_leading(route.leader, None, ends_at_stop=not hop.is_write):
                    self._service.metrics.forwarded.labels(hop.api).inc()
                    await hop.relay(route)
            except (NoAnswer, TimeoutError) as error:
                why = str(error) or ("this daemon stops" if self._stopping else "it lost its lease")
                what = "the write may or may not have been applied"
                what = what if hop.is_write else "the plan stream ended"
                detail = f"{what}: no answer from the leader at {route.leader.rest}: {why}"
                raise Refusal(Reason.UNAVAILABLE, detail) from None
            self._last_miss, self._logged = -math.inf, ""
            if hop.is_write:
                self._written_at = _now()
        finally:
            await hop.close()

    @asynccontextmanager
    async def _while_leading(
        self, leader: Leader, deadline: float | None, *, ends_at_stop: bool
    ) -> AsyncIterator[None]:
        """Raise `TimeoutError` in the block at the deadline, or once `leader` has been replaced."""
        leadership = self._leadership

        async def expire_when_replaced() -> None:
            # To know of no leader may only mean that etcd is slow to answer this daemon.
            with suppress(TimeoutError):
                while leadership.other in (leader, None) and not leadership.leading:
                    if self._stopping and ends_at_stop:
                        break
                    async with asyncio.timeout(None if leadership.other else self._patience):
                        await leadership.news()
            if not limit.expired():
                limit.reschedule(_now())

        async with asyncio.timeout_at(deadline) as limit:
            watching = asyncio.create_task(expire_when_replaced())
            try:
                yield
            finally:
                watching.cancel()

    def _route_to(self, leader: Leader) -> Route:
        """Choose the TLS, such that no caller gets more, or less privacy, than from the leader."""
        own = self.identity
        if not leader.rest.startswith("https://"):
            if own is not None:
                raise self._refusal(leader, "it has no TLS, which the caller has relied on")
            return Route(leader, None, TlsFiles())
        if leader.identity is None:  # Version 0.1 publishes none, but may share this certificate.
            if own is None or own.client_authorities:
                raise self._refusal(leader, "it is of an older version, which tells no certificate")
            return Route(leader, own, TlsFiles())
        admitted = set(leader.identity.client_authorities)
        if not admitted:
            return Route(leader, leader.identity, TlsFiles())
        if not (own and own.client_authorities and admitted.issuperset(own.client_authorities)):
            raise self._refusal(leader, "its --tls-client-ca admits fewer callers than this one's")
        if self._own_fault:
            raise self._refusal(leader, self._own_fault)
        return Route(leader, leader.identity, self._shown)

    def _refusal(self, leader: Leader | None, why: str) -> Refusal:
        """Turn a request away, and name the leader if the caller may have better luck with it."""
        if leader is None:
            detail, fault = (
                "this daemon stands by, and knows of no leader",
                self._leadership.etcd_fault,
            )
            return Refusal(Reason.NOT_LEADER, f"{detail}; etcd at {fault}" if fault else detail)
        detail = f"this daemon stands by, and cannot forward to the leader at {leader.rest}: {why}"
        if detail != self._logged:
            log_event("cannot_forward", logging.WARNING, detail=detail)
        self._logged = detail
        return Refusal(Reason.NOT_LEADER, detail, leader=leader)


def _now() -> float:
    return asyncio.get_running_loop().time()
