"""Routers as a source and a driver: link state comes in, and SR policies go out."""

import asyncio
import logging
import time
from pathlib import Path

from geminet.daemon.addresses import Address
from geminet.daemon.interfaces import DriverTerm, Observer, PeerState, PeerStatus, SwitchStatus
from geminet.daemon.settings import Settings
from geminet.errors import InputError, first_few
from geminet.formats.contents import secret_in
from geminet.logs import log_event
from geminet.network.faults import Observed
from geminet.network.learned import Learned
from geminet.planning.plan import Plan
from geminet.planning.sr_policies import class_colors, require_colors, require_segments, sr_policies
from geminet.routers.bgp.messages import Family, Open, Update
from geminet.routers.bgp.session import Routes, Session
from geminet.routers.bgp.speaker import LONGEST_PASSWORD, Speaker
from geminet.routers.learning import LinkStateLearning
from geminet.routers.link_state import is_pseudonode
from geminet.routers.policy_routes import Bindings, binding_sids, policy_routes
from geminet.traffic.doubts import Doubt, DoubtKind

_TICK_SECONDS = 0.5
_MOST_PAIRS_WITHOUT_A_THREAD = 100


class RouterDriver:
    """Speaks BGP while this daemon leads."""

    name = "bgp"
    sees_ports = False

    def __init__(self, settings: Settings) -> None:
        assert settings.bgp_as and settings.bgp_id and settings.bgp_peer
        timers = settings.bgp_hold, frozenset(Family), settings.bgp_restart
        own = Open(settings.bgp_as, settings.bgp_id, *timers)
        self._settings = settings
        self._speaker = Speaker(own, settings.bgp_peer, self, _password(settings.bgp_password))
        self._learning = LinkStateLearning([*self._speaker.peers], self._advertise)
        self._observer: Observer | None = None
        self._term: DriverTerm | None = None
        self._led_since = 0.0
        self._plan: Plan | None = None
        self._waiting: tuple[Plan, int] | None = None  # to be turned into routes
        self._plan_came = asyncio.Event()
        self._routes: Routes | None = None
        self._revision, self._has_traffic = 0, False  # of the plan behind the routes
        self._fault: str | None = None
        self._handed: dict[Session, Routes] = {}
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> Address:
        assert self._settings.bgp is not None
        address = self._speaker.listen(self._settings.bgp.resolved("bgp"))
        self._tasks = [asyncio.create_task(self._encode_plans()), asyncio.create_task(self._tick())]
        return address

    def stop(self) -> None:
        self.stand_by(None)
        self._speaker.stop()
        for task in self._tasks:
            task.cancel()

    # As a source and a driver

    def observe(self, observer: Observer, earlier: Observed) -> None:
        if self._term is None:  # Within a term, what has been learned is at least as new.
            self._observer = observer
            self._learning.start(observer, earlier.learned or Learned())

    def lead(self, term: DriverTerm) -> None:
        self._term, self._led_since = term, time.monotonic()
        self._speaker.resume()

    def stand_by(self, leaders_generation: int | None) -> None:
        self._term = self._routes = self._waiting = None
        self._learning.stop()
        self._speaker.suspend()

    def set_plan(self, plan: Plan, revision: int, *, install: bool) -> None:
        self._plan, self._waiting = plan, (plan, revision) if install else None
        self._plan_came.set()

    async def until_installed(self) -> None:
        """BGP confirms nothing."""

    def statuses(self) -> list[SwitchStatus]:
        return []

    def peers(self) -> list[PeerStatus]:
        return [self._status(host) for host in self._speaker.peers]

    def notes(self) -> list[str]:
        notes = [*self._learning.notes, *filter(None, [self._fault])]
        if (plan := self._plan) is None:
            return notes + ["no plan until a peer has sent all its link state"] * bool(self._term)
        try:
            require_segments(plan.topology, plan.policy)
        except InputError as error:
            return [*notes, f"nothing is advertised: {error}"]
        learned = self._learning.learned
        nodes = zip(learned.node_keys, learned.topology.node_ids, strict=True)
        lans = {name for key, name in nodes if is_pseudonode(key)}
        lacking = [one.id for one in plan.topology.nodes if not (one.sid and one.router_id)]
        if lacking := [name for name in lacking if name not in lans]:
            notes.append(
                f"nodes that lack a sid or a router_id get no policy: {first_few(lacking)}"
            )
        try:
            require_colors(plan.policy.classes, self._settings.color)
        except InputError as error:
            notes.append(f"routers do not follow the plan: {error}")
        if self._settings.binding_offset:
            bound, colors = self._bindings(plan), self._colors(plan)
            if unbound := [
                one.id
                for one in plan.topology.nodes
                if one.sid and any((color, one.id) not in bound for color in colors)
            ]:
                notes.append(f"--binding-offset gives no free label for {first_few(unbound)}")
        sessions = self._speaker.sessions.values()
        if plan.steered_pairs and sessions and not any(map(_takes_policies, sessions)):
            notes.append("no peer takes SR policies, so routers do not follow the plan")
        return notes

    def _status(self, host: str) -> PeerStatus:
        session = self._speaker.sessions.get(host)
        if self._term is None:
            return PeerStatus(host, PeerState.STANDBY)
        if session is None or session.theirs is None:
            return PeerStatus(host, PeerState.DOWN, self._speaker.errors.get(host))
        is_sent = self._routes is not None and self._handed.get(session) is self._routes
        return PeerStatus(
            host,
            PeerState.LEARNING if self._learning.is_learning(host) else PeerState.ESTABLISHED,
            "it is slow to read" if session.is_behind else None,
            session.theirs.asn,
            session.theirs.router_id,
            tuple(sorted(map(str, session.families))),
            session.theirs.restart_seconds is not None,
            self._learning.route_count(host),
            len(session.advertised.get(Family.SR_POLICY, ())),
            self._revision if is_sent and not session.is_behind else None,
        )

    # What the speaker reports

    def session_up(self, session: Session) -> None:
        self._learning.session_up(session)
        if Family.LINK_STATE in session.families:
            session.advertise(Family.LINK_STATE, {})
        self._advertise()

    def updated(self, session: Session, update: Update) -> None:
        self._learning.take(session, update)

    def session_down(self, session: Session) -> None:
        self._handed.pop(session, None)
        self._learning.session_down(session)
        self._advertise()

    # Policies

    async def _encode_plans(self) -> None:
        while await self._plan_came.wait():
            self._plan_came.clear()
            if (waiting := self._waiting) is None:
                continue
            (plan, revision), term = waiting, self._term
            try:
                if (plan.steered_pairs or 0) <= _MOST_PAIRS_WITHOUT_A_THREAD:
                    routes = self._routes_of(plan)
                else:
                    routes = await asyncio.to_thread(self._routes_of, plan)
            except Exception as error:
                self._fault = (
                    f"revision {revision} is not advertised, for an error that the log has"
                )
                log_event("policies_failed", logging.ERROR, error=error, revision=revision)
                continue
            if self._waiting and self._term is term:
                self._routes, self._revision, self._fault = routes, revision, None
                self._has_traffic = plan.mlu > 0
                self._advertise()

    def _routes_of(self, plan: Plan) -> Routes:
        settings = self._settings
        policies = sr_policies(plan, settings.color) if plan.is_for_routers else []
        return policy_routes(policies, plan.topology, settings.preference, self._bindings(plan))

    def _colors(self, plan: Plan) -> list[int]:
        """The default's, and then the others by number, which a change of priorities leaves be."""
        default = self._settings.color
        return [
            default,
            *sorted({*class_colors(plan.policy.classes, default).values()} - {default}),
        ]

    def _bindings(self, plan: Plan) -> Bindings:
        offset = self._settings.binding_offset
        return binding_sids(plan.topology, offset, self._colors(plan)) if offset else {}

    def _advertise(self) -> None:
        if self._term is None or self._observer is None:
            return
        self._observer.doubt("bgp", self._doubts())
        for session in filter(_takes_policies, list(self._speaker.sessions.values())):
            routes, handed = self._routes, self._handed.get(session)
            if routes is None or routes is handed or (handed is None and self._must_wait()):
                continue
            self._handed[session] = routes
            session.advertise(Family.SR_POLICY, routes, self._term.generation or 0)
            if routes != handed:
                peer, count = session.peer.host, len(routes)
                log_event("policies_advertised", peer=peer, policies=count, revision=self._revision)

    def _must_wait(self) -> bool:
        """Whether it is too soon for a session's first policies, which replace all that it kept.

        They wait for the link state and for traffic, but not until the peer gives up on them.
        """
        if time.monotonic() > self._led_since + max(self._settings.bgp_restart / 2, _TICK_SECONDS):
            return False
        learning = self._learning
        # A peer that has restarted holds back its routes until it has ours.
        expected = (
            host
            for host, session in self._speaker.sessions.items()
            if session.theirs and not session.theirs.has_restarted
        )
        is_stale = learning.is_reporting or self._revision < learning.revision
        return is_stale or any(map(learning.is_learning, expected)) or not self._has_traffic

    def _doubts(self) -> list[Doubt]:
        trouble = self._learning.trouble()
        return [Doubt(DoubtKind.LINK_STATE_LOST, trouble)] if trouble else []

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._learning.tick()
            self._advertise()


def _takes_policies(session: Session) -> bool:
    return Family.SR_POLICY in session.families


def _password(path: Path | None) -> bytes:
    password = b"" if path is None else secret_in(path, "bgp_password")
    if len(password) > LONGEST_PASSWORD:
        raise InputError(f"must have at most {LONGEST_PASSWORD} bytes", "bgp_password")
    return password
