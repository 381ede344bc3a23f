"""BGP-LS routes as plain data: RFC 9552, with segments (RFC 9085) and label depth (RFC 8814).

Only lengths that do not add up make a route or an attribute malformed. What is unknown, or has a
size that makes no sense, is passed over.
"""

import math
import struct
from collections.abc import Mapping
from contextlib import suppress
from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from geminet.formats.fields import MPLS_LABELS
from geminet.routers.bgp.messages import tlvs

NODE, LINK, IPV4_PREFIX = 1, 2, 3  # the types of route
ISIS_LEVEL_1, ISIS_LEVEL_2, OSPF = 1, 2, 3
_PROTOCOLS = {1: "isis", 2: "isis", 3: "ospf", 4: "direct", 5: "static", 6: "ospfv3"}
BASE_MPLS_DEPTH = 1  # the type of depth that counts pushed labels
_OVERLOADED, _INTRA_AREA = 0x80, b"\x01"
_ISIS_READVERTISED, _ISIS_NODE = 0x80, 0x40  # of a prefix's SID
# Of an adjacency's SID: the flags that rule it out (for IPv6, or for a set of links), and those
# that are preferred, the most first (it outlasts a restart; the IGP protects it).
_ISIS_ADJACENCY, _OSPF_ADJACENCY = (0x88, 0x04, 0x40), (0x10, 0x08, 0x80)
_MOST_SRLGS, _MOST_LAN_NEIGHBOURS = 64, 256


class Tlv(IntEnum):
    """The types of descriptor and attribute that are read."""

    LOCAL_NODE = 256
    REMOTE_NODE = 257
    LINK_IDS = 258
    IPV4_INTERFACE = 259
    IPV4_NEIGHBOUR = 260
    IPV6_INTERFACE = 261
    TOPOLOGY_ID = 263
    OSPF_ROUTE_TYPE = 264
    PREFIX = 265
    NODE_DEPTH = 266
    LINK_DEPTH = 267
    AS = 512
    AREA = 514
    IGP_ID = 515
    NODE_FLAGS = 1024
    NAME = 1026
    ROUTER_ID = 1028
    SRGB = 1034
    BANDWIDTH = 1089
    RESERVABLE_BANDWIDTH = 1090
    METRIC = 1095
    SRLGS = 1096
    ADJACENCY_SID = 1099
    LAN_ADJACENCY_SID = 1100
    DELAY = 1114
    APPLICATION_SPECIFIC = 1122
    PREFIX_SID = 1158
    LABEL = 1161


class NodeFacts(NamedTuple):
    """What a router says of itself."""

    name: str | None = None
    router_id: str | None = None
    is_overloaded: bool = False
    depth: int | None = None
    srgb: tuple[range, ...] = ()


class LinkFacts(NamedTuple):
    """What a router says of one of its links."""

    metric: int | None
    capacity: float | None  # bit/s
    srlgs: tuple[str, ...]
    delay_ms: float | None
    depth: int | None
    label: int | None
    lan_labels: Mapping[bytes, int]  # by the neighbour's id in the IGP


class NodeRoute(NamedTuple):
    """A router, or the pseudonode of a LAN. `facts` is None if its attribute was discarded."""

    scope: str
    key: str
    facts: NodeFacts | None


class LinkRoute(NamedTuple):
    """One direction of a link."""

    scope: str
    source: str  # keys
    target: str
    interface: str  # its address, or else its number, at the source
    facts: LinkFacts | None


class SidRoute(NamedTuple):
    """A host address with a SID for shortest paths."""

    scope: str
    key: str
    address: str
    is_of_node: bool
    is_index: bool
    sid: int


Route = NodeRoute | LinkRoute | SidRoute
Fields = list[tuple[int, bytes]]


def is_pseudonode(key: str) -> bool:
    return len(igp_id(key)) in (7, 8)


def igp_id(key: str) -> bytes:
    """The bytes that the IGP names a node by. Its key is PROTOCOL/INSTANCE/those in hex."""
    return bytes.fromhex(key.rpartition("/")[2])


def decode_route(kind: int, body: bytes, attribute: Fields | None) -> Route | None:
    """None for a route of no use here. Raises ValueError if it is malformed."""
    if kind not in (NODE, LINK, IPV4_PREFIX):
        return None
    if len(body) < 9:
        raise ValueError("it is cut short")
    described = dict(tlvs(body[9:]))
    local, remote = (_descriptors(described.get(end, b"")) for end in (256, 257))
    if body[0] not in _PROTOCOLS or int.from_bytes(described.get(Tlv.TOPOLOGY_ID, b"")) & 0xFFF:
        return None
    domain = f"{_PROTOCOLS[body[0]]}/{int.from_bytes(body[1:9])}"
    scope = f"{domain}/{body[0]}/{local.get(Tlv.AREA, b'')[:4].hex()}"
    if (key := _key(domain, local)) is None:
        return None
    is_isis = body[0] in (ISIS_LEVEL_1, ISIS_LEVEL_2)
    if kind == NODE:
        return NodeRoute(scope, key, None if attribute is None else _node_facts(attribute))
    if kind == IPV4_PREFIX:
        return _sid_route(scope, key, described, attribute or [], is_isis)
    if (target := _key(domain, remote)) in (None, key):
        return None
    facts = None if attribute is None else _link_facts(attribute, is_isis)
    return LinkRoute(scope, key, str(target), _interface(described), facts)


def _descriptors(packed: bytes) -> dict[int, bytes]:
    if len(found := dict(listed := tlvs(packed))) < len(listed):
        raise ValueError("a node has two descriptors of one type")
    return found


def _key(domain: str, node: dict[int, bytes]) -> str | None:
    """Producers differ in whether they give the AS, so that is no part of it."""
    name = node.get(Tlv.IGP_ID, b"")
    name = name[:6] if len(name) == 7 and not name[6] else name
    return f"{domain}/{name.hex()}" if len(name) in (4, 6, 7, 8, 16) else None


def _interface(described: dict[int, bytes]) -> str:
    if address := _address(described.get(Tlv.IPV4_INTERFACE)):
        return address
    if number := int.from_bytes(described.get(Tlv.LINK_IDS, b"")[:4]):
        return f"#{number}"
    return f":{described[Tlv.IPV6_INTERFACE][:16].hex()}" if Tlv.IPV6_INTERFACE in described else ""


def _address(value: bytes | None) -> str | None:
    return str(IPv4Address(value)) if value and len(value) == 4 and any(value) else None


def _node_facts(attribute: Fields) -> NodeFacts:
    first = dict(reversed(attribute))
    name = first.get(Tlv.NAME, b"")[:255].decode(errors="replace").strip("\0").strip()
    return NodeFacts(
        name if name and name.isprintable() else None,
        _address(first.get(Tlv.ROUTER_ID)),
        bool(int.from_bytes(first.get(Tlv.NODE_FLAGS, b"")[:1]) & _OVERLOADED),
        _depth(first.get(Tlv.NODE_DEPTH, b"")),
        _blocks(first.get(Tlv.SRGB, b"")),
    )


def _depth(value: bytes) -> int | None:
    return dict(zip(value[::2], value[1::2], strict=False)).get(BASE_MPLS_DEPTH)


def _blocks(value: bytes) -> tuple[range, ...]:
    """After two bytes of flags, each range is its size and a sub-TLV with its first label."""
    blocks, at = list[range](), 2
    while at + 10 <= len(value) and len(blocks) < 16:
        kind, size = struct.unpack_from("!HH", value, at + 3)
        if kind != Tlv.LABEL or size not in (3, 4):
            return ()
        first = _label(value[at + 7 : at + 7 + size])
        blocks.append(range(first, first + int.from_bytes(value[at : at + 3])))
        at += 7 + size
    return tuple(blocks)


def _label(value: bytes) -> int:
    return int.from_bytes(value) & 0xFFFFF


def _link_facts(attribute: Fields, is_isis: bool) -> LinkFacts:
    first: dict[int, bytes] = {}
    for kind, value in attribute:  # RFC 9294: two lengths, two spare bytes, two masks, and TLVs
        if kind == Tlv.APPLICATION_SPECIFIC and len(value) >= 4:
            with suppress(ValueError):
                first = dict(tlvs(value[4 + value[0] + value[1] :])) | first
    first |= dict(reversed(attribute))
    metric, delay, groups = (first.get(kind, b"") for kind in (Tlv.METRIC, Tlv.DELAY, Tlv.SRLGS))
    srlgs = (groups[at : at + 4] for at in range(0, min(len(groups) - 3, 4 * _MOST_SRLGS), 4))
    labels = _adjacency_labels(attribute, is_isis)
    return LinkFacts(
        # A metric of one byte should have only 6 bits, but FRR uses all 8.
        int.from_bytes(metric) if 1 <= len(metric) <= 4 else None,
        _rate(first.get(Tlv.BANDWIDTH, b"")) or _rate(first.get(Tlv.RESERVABLE_BANDWIDTH, b"")),
        tuple(str(int.from_bytes(group)) for group in srlgs),
        int.from_bytes(delay[1:]) / 1000 if len(delay) == 4 else None,
        _depth(first.get(Tlv.LINK_DEPTH, b"")),
        labels.pop(b"", None),
        labels,
    )


def _rate(value: bytes) -> float | None:
    """Bytes a second in 32 bits, which hold 7 digits, as bit/s."""
    rate = 8 * struct.unpack("!f", value)[0] if len(value) == 4 else math.nan
    return float(f"{rate:.7g}") if 1 <= rate <= 1e18 else None


def _adjacency_labels(attribute: Fields, is_isis: bool) -> dict[bytes, int]:
    """The best label to each neighbour on a LAN, and under no name, that of the link itself."""
    unfit, *preferred = _ISIS_ADJACENCY if is_isis else _OSPF_ADJACENCY
    sizes: dict[int, int] = {Tlv.ADJACENCY_SID: 7, Tlv.LAN_ADJACENCY_SID: 13 if is_isis else 11}
    found = sorted(
        ([value[0] & flag for flag in preferred], -_label(value[-3:]), value[4:-3])
        for kind, value in attribute
        if len(value) == sizes.get(kind) and not value[0] & unfit
    )
    best = found[-_MOST_LAN_NEIGHBOURS:]
    return {neighbour: -label for _, label, neighbour in best if -label in MPLS_LABELS}


def _sid_route(
    scope: str, key: str, described: dict[int, bytes], attribute: Fields, is_isis: bool
) -> SidRoute | None:
    prefix = described.get(Tlv.PREFIX, b"")
    address = _address(prefix[1:]) if prefix[:1] == bytes([32]) else None
    if not address or described.get(Tlv.OSPF_ROUTE_TYPE, _INTRA_AREA) != _INTRA_AREA:
        return None
    for kind, value in attribute:  # flags, algorithm, two spare bytes, and a label or an index
        if kind == Tlv.PREFIX_SID and len(value) in (7, 8) and value[1] == 0:
            flags, is_index = value[0] if is_isis else _ISIS_NODE, len(value) == 8
            sid = int.from_bytes(value[4:]) if is_index else _label(value[4:])
            if not flags & _ISIS_READVERTISED:
                return SidRoute(scope, key, address, bool(flags & _ISIS_NODE), is_index, sid)
    return None
