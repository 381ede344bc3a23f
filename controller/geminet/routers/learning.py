"""Holds each peer's link state, and reports the topology once it is complete and as it changes."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from geminet.daemon.interfaces import Observer
from geminet.errors import InputError
from geminet.logs import log_event
from geminet.network.learned import Learned
from geminet.routers.bgp.messages import Attribute, Family, Notice, SessionError, Update, tlv, tlvs
from geminet.routers.bgp.session import Session
from geminet.routers.igp import IgpView
from geminet.routers.link_state import Route, decode_route

# What one peer can make us hold. A route counts as its bytes, and as no less than a usual one.
MOST_BYTES_OF_ROUTES, _LEAST_BYTES_OF_ROUTE = 2**25, 256
# How long a peer must be quiet before its news is reported, and the longest that news waits.
_WITHDRAWAL_WAIT, _ADVERTISEMENT_WAIT = (0.002, 0.1), (0.05, 2.0)
# A peer without graceful restart need not send End-of-RIB, so its silence has to stand for that.
QUIET_SECONDS, _QUIET_SECONDS_IF_PROMISED = 15.0, 120.0
_BURST_SECONDS = 5.0  # Withdrawals that are closer than this have one cause.
_FAULTS_LOGGED_EVERY_SECONDS = 10.0


@dataclass
class _Rib:
    """What one session has advertised."""

    quiet_seconds: float
    routes: dict[bytes, tuple[Route, int]] = field(default_factory=dict)  # with their sizes
    size: int = 0
    is_complete: bool = False
    heard_at: float | None = None
    next_complaint: float = 0.0

    def put(self, packed: bytes, route: Route | None, size: int = 0) -> bool:
        """Hold a route, or with None, drop it. Whether that changed anything."""
        before, before_size = self.routes.pop(packed, (None, 0))
        self.size -= before_size
        if route is not None:
            self.routes[packed] = route, max(size, _LEAST_BYTES_OF_ROUTE)
            self.size += self.routes[packed][1]
        if self.size > MOST_BYTES_OF_ROUTES:
            raise SessionError(Notice.TOO_MANY_ROUTES, f"over {MOST_BYTES_OF_ROUTES >> 20} MiB")
        return route != before


class LinkStateLearning:
    """Turns the link state of all peers into one topology. The first listed wins a dispute."""

    def __init__(self, hosts: Sequence[str], on_change: Callable[[], None]) -> None:
        self.learned = Learned()
        self.revision = 0  # that has all that was reported
        self.notes: list[str] = []
        self._hosts, self._on_change = hosts, on_change
        self._ribs: dict[str, _Rib] = {}
        self._observer: Observer | None = None
        self._fault: str | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = self._withdrawn_at = 0.0
        self._may_withdraw = False
        self._before_withdrawals = self.learned
        self._writes: set[asyncio.Future[int]] = set()

    def start(self, observer: Observer, learned: Learned) -> None:
        self._observer, self.learned, self._before_withdrawals = observer, learned, learned

    def stop(self) -> None:
        self._observer, self.revision = None, 0

    def route_count(self, host: str) -> int:
        return len(self._ribs[host].routes) if host in self._ribs else 0

    def is_learning(self, host: str) -> bool:
        """Whether a peer has yet to finish its link state, and some is to be expected."""
        rib = self._ribs.get(host)
        return bool(rib and not rib.is_complete and (rib.routes or self.learned.node_keys))

    @property
    def is_reporting(self) -> bool:
        return bool(self._timer or self._writes)

    def trouble(self) -> str | None:
        """Why the topology may be out of date."""
        if self._fault or not self.learned.node_keys:
            return self._fault
        if any(rib.is_complete and rib.routes for rib in self._ribs.values()):
            return None
        return "no peer gives the link state, so the last topology stays, and failures go unseen"

    def session_up(self, session: Session) -> None:
        if session.theirs and Family.LINK_STATE in session.families:
            has_promised = session.theirs.restart_seconds is not None
            quiet = _QUIET_SECONDS_IF_PROMISED if has_promised else QUIET_SECONDS
            self._ribs[session.peer.host] = _Rib(quiet)

    def session_down(self, session: Session) -> None:
        rib = self._ribs.pop(session.peer.host, None)
        if rib and rib.is_complete and any(one.routes for one in self._complete()):
            self._report_soon(withdrawal=True)  # Others may have withdrawn what it still had.

    def take(self, session: Session, update: Update) -> None:
        if (rib := self._ribs.get(session.peer.host)) is None:
            return
        faults, withdrawn, reached = [update.fault] if update.fault else [], False, False
        for kind, body in _routes_in(update.withdrawn):
            withdrawn |= rib.put(tlv(kind, body), None)
        packed, attribute = update.attributes.get(Attribute.LINK_STATE), None
        try:
            attribute = None if packed is None else tlvs(packed)
        except ValueError as error:
            faults.append(f"the link-state attribute is discarded: {error}")
        for kind, body in _routes_in(update.reached):
            try:
                route = None if update.fault else decode_route(kind, body, attribute)
            except ValueError as error:
                route, faults = None, [f"a route is discarded: {error}"]
            if rib.put(tlv(kind, body), route, len(body) + len(packed or b"")):
                withdrawn, reached = withdrawn or route is None, True
        now = time.monotonic()
        rib.heard_at = now if rib.routes else None
        if faults and now >= rib.next_complaint:
            rib.next_complaint = now + _FAULTS_LOGGED_EVERY_SECONDS
            log_event(
                "bgp_update_malformed", logging.WARNING, peer=session.peer.host, detail=faults[0]
            )
        if not rib.is_complete and update.ends_rib(Family.LINK_STATE):
            self._complete_rib(rib)
        elif rib.is_complete and (withdrawn or reached):
            self._report_soon(withdrawal=withdrawn)

    def tick(self) -> None:
        for host, rib in self._ribs.items():
            is_quiet = rib.heard_at and time.monotonic() > rib.heard_at + rib.quiet_seconds
            if is_quiet and not rib.is_complete:
                log_event("bgp_end_of_rib_assumed", logging.WARNING, peer=host)
                self._complete_rib(rib)

    def _complete_rib(self, rib: _Rib) -> None:
        rib.is_complete = True
        self._report_soon(withdrawal=bool(rib.routes))

    def _complete(self) -> list[_Rib]:
        ribs = (self._ribs.get(host) for host in reversed(self._hosts))
        return [rib for rib in ribs if rib and rib.is_complete]

    def _report_soon(self, *, withdrawal: bool) -> None:
        loop = asyncio.get_running_loop()
        self._may_withdraw |= withdrawal
        quiet, longest = _WITHDRAWAL_WAIT if self._may_withdraw else _ADVERTISEMENT_WAIT
        deadline = loop.time() + longest
        if self._timer:
            self._timer.cancel()
            deadline = min(deadline, self._deadline)
        self._deadline = deadline
        self._timer = loop.call_at(min(loop.time() + quiet, deadline), self._report)

    def _report(self) -> None:
        self._timer, may_withdraw, self._may_withdraw = None, self._may_withdraw, False
        now = time.monotonic()
        routes = [one for rib in self._complete() for one, _ in rib.routes.values()]
        is_same_burst = now < self._withdrawn_at + _BURST_SECONDS
        if may_withdraw and not is_same_burst:
            self._before_withdrawals = self.learned
        try:
            view = IgpView(routes)
            learned = view.applied_to(self.learned, time.time(), may_withdraw=may_withdraw)
            self.notes, self._fault = view.notes, None
        except InputError as error:
            learned, self._fault = self.learned, f"the last topology stays, as the new has {error}"
        if not routes:  # A reflector that loses its own source withdraws all, piece by piece.
            is_emptied = may_withdraw and self._complete()
            learned = self._before_withdrawals if is_emptied else self.learned
        if _live_links(learned) < _live_links(self.learned):
            self._withdrawn_at = now
        if self._observer and learned != self.learned:
            self.learned, written = learned, asyncio.ensure_future(self._observer.learn(learned))
            self._writes.add(written)
            written.add_done_callback(self._note_revision)
        self._on_change()

    def _note_revision(self, written: asyncio.Future[int]) -> None:
        self._writes.discard(written)
        if self._observer and not written.cancelled():
            self.revision = max(self.revision, written.result())
            self._on_change()


def _live_links(learned: Learned) -> int:
    return sum(link.up for link in learned.topology.links)


def _routes_in(packed: dict[Family, bytes]) -> list[tuple[int, bytes]]:
    try:
        return tlvs(packed.get(Family.LINK_STATE, b""))
    except ValueError as error:  # There is no telling which routes are meant.
        raise SessionError(Notice.OPTIONAL_ATTRIBUTE_ERROR, f"in its routes, {error}") from None
