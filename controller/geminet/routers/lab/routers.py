"""A stand-in for a network's routers, which gives their link state and takes policies."""

import asyncio
import struct
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import count
from socket import inet_aton, inet_ntoa
from typing import TypeVar

from geminet.daemon.addresses import Address, BgpPeer
from geminet.network.topology import Link, Node, Topology
from geminet.planning.sr_policies import SegmentList
from geminet.routers import link_state, policy_routes
from geminet.routers.bgp.messages import Attribute, Family, Open, Update, tlv, tlvs
from geminet.routers.bgp.session import Routes, Session
from geminet.routers.bgp.speaker import Speaker
from geminet.routers.link_state import Tlv

Result = TypeVar("Result")

LAB_AS = 4_200_000_001
_SRGB = range(16_000, 24_000)
_FIRST_ROUTER_ID, _FIRST_INTERFACE, _FIRST_ADJACENCY = 0x0AFF_0001, 0x0A00_0000, 24_000
_POLICY_BYTES = 13


def with_lab_segments(topology: Topology, depth: int | None, *, adjacencies: bool) -> Topology:
    """Number the routers and their labels in order."""
    addresses = (inet_ntoa((_FIRST_ROUTER_ID + at).to_bytes(4)) for at in count())
    nodes = (
        replace(node, router_id=address, sid=label, max_segments=depth)
        for node, address, label in zip(topology.nodes, addresses, _SRGB[1:], strict=False)
    )
    links = (
        replace(link, source_sid=label if adjacencies else None)
        for label, link in enumerate(topology.links, _FIRST_ADJACENCY)
    )
    return Topology(tuple(nodes), tuple(links))


def link_state_of(topology: Topology) -> Routes:
    """What IS-IS would advertise of a topology that `with_lab_segments` has numbered."""

    def route(kind: int, node: str, *descriptors: bytes) -> bytes:
        head = bytes([link_state.ISIS_LEVEL_2]) + bytes(8) + described(Tlv.LOCAL_NODE, node)
        return tlv(kind, head + b"".join(descriptors))

    def described(end: int, node: str) -> bytes:
        system_id = (topology.node_numbers[node] + 1).to_bytes(6)
        return tlv(end, tlv(Tlv.AS, LAB_AS.to_bytes(4)) + tlv(Tlv.IGP_ID, system_id))

    routes = {}
    for node in topology.nodes:
        address, index = inet_aton(node.router_id or ""), _SRGB.index(node.sid or 0)
        routes[route(link_state.NODE, node.id)] = _node_attribute(node)
        prefix = route(link_state.IPV4_PREFIX, node.id, tlv(Tlv.PREFIX, bytes([32]) + address))
        routes[prefix] = tlv(Tlv.PREFIX_SID, struct.pack("!BBxxI", 0x40, 0, index))
    for place, link in enumerate(topology.links):
        own = tlv(Tlv.IPV4_INTERFACE, (_FIRST_INTERFACE + place).to_bytes(4))
        if link.live:
            far = described(Tlv.REMOTE_NODE, link.target)
            routes[route(link_state.LINK, link.source, far, own)] = _link_attribute(link)
    return {packed: {Attribute.LINK_STATE: attribute} for packed, attribute in routes.items()}


def _node_attribute(node: Node) -> bytes:
    block = b"\x80\0" + len(_SRGB).to_bytes(3) + tlv(Tlv.LABEL, _SRGB.start.to_bytes(3))
    parts = [tlv(Tlv.NAME, node.id.encode()), tlv(Tlv.ROUTER_ID, inet_aton(node.router_id or ""))]
    if node.max_segments is not None:
        parts.insert(0, tlv(Tlv.NODE_DEPTH, bytes([link_state.BASE_MPLS_DEPTH, node.max_segments])))
    return b"".join([*parts, tlv(Tlv.SRGB, block)])


def _link_attribute(link: Link) -> bytes:
    parts = [tlv(Tlv.BANDWIDTH, struct.pack("!f", (link.capacity or 0) / 8))]
    parts.append(tlv(Tlv.METRIC, round(link.metric).to_bytes(3)))
    if link.source_sid:
        parts.append(tlv(Tlv.ADJACENCY_SID, b"\x30\0\0\0" + link.source_sid.to_bytes(3)))
    return b"".join(parts)


@dataclass(frozen=True)
class Received:
    """A policy as its head-end hears of it."""

    head_end: str  # router ids
    endpoint: str
    color: int
    segment_lists: tuple[SegmentList, ...]


def _received(route: bytes, update: Update) -> Received:
    (_, tunnel), lists = tlvs(update.attributes[Attribute.TUNNEL_ENCAPSULATION])[0], []
    while tunnel:
        first = 3 if tunnel[0] >= policy_routes.SEGMENT_LIST else 2
        end = first + int.from_bytes(tunnel[1:first])
        if tunnel[0] == policy_routes.SEGMENT_LIST:
            weight, *entries = (int.from_bytes(v[2:]) for _, v in tlvs(tunnel[4:end], "!BB"))
            lists.append(
                SegmentList(weight, tuple(one >> policy_routes.LABEL_SHIFT for one in entries))
            )
        tunnel = tunnel[end:]
    head_end = inet_ntoa(update.attributes[Attribute.EXTENDED_COMMUNITIES][2:6])
    return Received(head_end, inet_ntoa(route[9:]), int.from_bytes(route[5:9]), tuple(lists))


class LabRouters:
    """The stand-in, on a thread of its own. It dials one peer, the daemon or a reflector."""

    def __init__(self, topology: Topology, loop: asyncio.AbstractEventLoop) -> None:
        self.policies: dict[bytes, Received] = {}
        self.changed_at: list[float] = []  # by `time.perf_counter`, for each update of policies
        self._routes, self._loop = link_state_of(topology), loop
        self._speaker: Speaker

    def advertise(self, routes: Routes) -> None:
        def send() -> None:
            self._routes = routes
            for session in self._speaker.sessions.values():
                session.advertise(Family.LINK_STATE, routes)

        self.on_loop(send)

    def on_loop(self, work: Callable[[], Result]) -> Result:
        async def run() -> Result:
            return work()

        done: Future[Result] = asyncio.run_coroutine_threadsafe(run(), self._loop)
        return done.result()

    def connect(self, host: str, peer: Address) -> None:
        own = Open(LAB_AS, host, 90, frozenset(Family), restart_seconds=0, has_restarted=False)
        self._speaker = Speaker(own, [BgpPeer(peer.host, peer.port)], self)
        self._speaker.listen(Address(host, 0))
        self._speaker.resume()

    def disconnect(self) -> None:
        self._speaker.stop()

    def session_up(self, session: Session) -> None:
        session.advertise(Family.LINK_STATE, self._routes)
        session.advertise(Family.SR_POLICY, {})

    def updated(self, session: Session, update: Update) -> None:
        policies = dict(self.policies)  # Other threads read them.
        for routes in update.withdrawn, update.reached:
            packed = routes.get(Family.SR_POLICY, b"")
            for route in (
                packed[at : at + _POLICY_BYTES] for at in range(0, len(packed), _POLICY_BYTES)
            ):
                policies.pop(route, None)
                if routes is update.reached:
                    policies[route] = _received(route, update)
                self.changed_at.append(time.perf_counter())
        self.policies = policies

    def session_down(self, session: Session) -> None:
        self.policies = {}


@contextmanager
def lab_routers(topology: Topology, host: str, peer: Address) -> Iterator[LabRouters]:
    """Speak from the loopback address `host` for a topology's routers."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="geminet-lab-routers", daemon=True)
    thread.start()
    routers = LabRouters(topology, loop)
    with ExitStack() as undo:
        undo.callback(loop.close)
        undo.callback(thread.join)
        undo.callback(loop.call_soon_threadsafe, loop.stop)
        undo.callback(routers.on_loop, lambda: None)  # Tasks and sockets end in the next turn.
        routers.on_loop(lambda: routers.connect(host, peer))
        undo.callback(routers.on_loop, routers.disconnect)
        yield routers
