"""BGP's messages (RFC 4271), with the handling of malformed updates that RFC 7606 asks for."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from ipaddress import IPv4Address

MARKER = b"\xff" * 16
HEADER_BYTES = 19
LARGEST_MESSAGE, LARGEST_EXTENDED_MESSAGE = 4096, 65_535  # the latter by RFC 8654
AS_TRANS = 23_456  # stands for a 4-byte number where only 2 bytes fit

OPTIONAL, TRANSITIVE, _LONG = 0x80, 0x40, 0x10  # an attribute's flags
_CAPABILITIES, _LONG_PARAMETERS = 2, 255
# Graceful restart (RFC 4724): "do not wait for our routes", "notifications are graceful too"
# (RFC 8538), and for a family, "keep what we sent".
_RESTARTED, _GRACEFUL_NOTIFICATIONS, _PRESERVED = 0x8000, 0x4000, 0x80


class Kind(IntEnum):
    """The types of message."""

    OPEN = 1
    UPDATE = 2
    NOTIFICATION = 3
    KEEPALIVE = 4
    ROUTE_REFRESH = 5


class Family(Enum):
    """The address families that are spoken, by their AFI and SAFI as an update has them."""

    LINK_STATE = struct.pack("!HB", 16388, 71)
    SR_POLICY = struct.pack("!HB", 1, 73)

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")

    @classmethod
    def of(cls, code: bytes) -> "Family | None":
        return next((family for family in cls if family.value == code), None)


class _Capability(IntEnum):
    FAMILY = 1
    ROUTE_REFRESH = 2
    EXTENDED_MESSAGE = 6
    GRACEFUL_RESTART = 64
    FOUR_BYTE_AS = 65


class Attribute(IntEnum):
    """The types of path attribute."""

    ORIGIN = 1
    AS_PATH = 2
    NEXT_HOP = 3
    MED = 4
    LOCAL_PREF = 5
    ATOMIC_AGGREGATE = 6
    COMMUNITIES = 8
    ORIGINATOR_ID = 9
    CLUSTER_LIST = 10
    REACH = 14
    UNREACH = 15
    EXTENDED_COMMUNITIES = 16
    AS4_PATH = 17
    TUNNEL_ENCAPSULATION = 23
    LINK_STATE = 29


_FLAGS = {
    **dict.fromkeys((1, 2, 3, 5, 6), TRANSITIVE),
    **dict.fromkeys((4, 9, 10, 14, 15, 29), OPTIONAL),
    **dict.fromkeys((8, 16, 17, 23), OPTIONAL | TRANSITIVE),
}
_INTERNAL_ONLY = (Attribute.LOCAL_PREF, Attribute.ORIGINATOR_ID, Attribute.CLUSTER_LIST)
# An attribute holds one item of this size, or with `True`, any number of them but none.
_SIZES: dict[int, tuple[int, bool]] = {
    Attribute.ORIGIN: (1, False),
    **dict.fromkeys((Attribute.MED, Attribute.LOCAL_PREF, Attribute.ORIGINATOR_ID), (4, False)),
    **dict.fromkeys((Attribute.COMMUNITIES, Attribute.CLUSTER_LIST), (4, True)),
    Attribute.EXTENDED_COMMUNITIES: (8, True),
}


class Notice(Enum):
    """Why a session ends: a notification's code and subcode."""

    NOT_SYNCHRONISED = 1, 1
    BAD_LENGTH = 1, 2
    BAD_TYPE = 1, 3
    MALFORMED_OPEN = 2, 0
    UNSUPPORTED_VERSION = 2, 1
    BAD_PEER_AS = 2, 2
    BAD_IDENTIFIER = 2, 3
    UNSUPPORTED_PARAMETER = 2, 4
    UNACCEPTABLE_HOLD_TIME = 2, 6
    UNSUPPORTED_CAPABILITY = 2, 7
    MALFORMED_ATTRIBUTE_LIST = 3, 1
    UNRECOGNISED_ATTRIBUTE = 3, 2
    OPTIONAL_ATTRIBUTE_ERROR = 3, 9
    HOLD_TIMER_EXPIRED = 4, 0
    UNEXPECTED_MESSAGE = 5, 0
    TOO_MANY_ROUTES = 6, 1
    SHUTDOWN = 6, 2
    PEER_DECONFIGURED = 6, 3
    RESET = 6, 4
    CONNECTION_REJECTED = 6, 5
    CONNECTION_COLLISION = 6, 7
    HARD_RESET = 6, 9

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ").replace("peer as", "peer AS")


class SessionError(Exception):
    """A fault that ends the session, with what the peer is told of it."""

    def __init__(self, notice: Notice, detail: str = "", data: bytes = b"") -> None:
        super().__init__(f"{notice}: {detail}" if detail else str(notice))
        self.message = message(Kind.NOTIFICATION, bytes(notice.value) + data[:1024])


def message(kind: Kind, body: bytes = b"") -> bytes:
    return MARKER + struct.pack("!HB", HEADER_BYTES + len(body), kind) + body


def read_header(header: bytes) -> tuple[Kind, int]:
    """A message's type and whole length."""
    size, kind = struct.unpack_from("!HB", header, len(MARKER))
    if not header.startswith(MARKER):
        raise SessionError(Notice.NOT_SYNCHRONISED)
    if not Kind.OPEN <= kind <= Kind.ROUTE_REFRESH:
        raise SessionError(Notice.BAD_TYPE, str(kind), bytes([kind]))
    least = HEADER_BYTES + (10, 4, 2, 0, 4)[kind - 1]
    most = {Kind.OPEN: LARGEST_MESSAGE, Kind.KEEPALIVE: least}.get(kind, LARGEST_EXTENDED_MESSAGE)
    if not least <= size <= most:
        raise SessionError(Notice.BAD_LENGTH, str(size), size.to_bytes(2))
    return Kind(kind), size


def describe_notification(body: bytes) -> str:
    known = (str(notice) for notice in Notice if notice.value == (body[0], body[1]))
    return next(known, f"error {body[0]}/{body[1]}")


def tlv(kind: int, value: bytes, layout: str = "!HH") -> bytes:
    return struct.pack(layout, kind, len(value)) + value


def tlvs(data: bytes, layout: str = "!HH") -> list[tuple[int, bytes]]:
    """Cut bytes into types and values. Raises ValueError unless their lengths add up."""
    found, at, head = [], 0, struct.calcsize(layout)
    while at + head <= len(data):
        kind, size = struct.unpack_from(layout, data, at)
        at += head + size
        found.append((kind, data[at - size : at]))
    if at != len(data):
        raise ValueError("the lengths do not add up")
    return found


@dataclass(frozen=True)
class Open:
    """What a speaker says of itself."""

    asn: int
    router_id: str
    hold_seconds: int
    families: frozenset[Family]
    restart_seconds: int | None  # None without graceful restart
    has_restarted: bool = True  # so its peer must not wait for its routes
    has_long_asns: bool = True

    def encoded(self) -> bytes:
        codes = sorted(family.value for family in self.families)
        listed = [(_Capability.FAMILY, code[:2] + b"\0" + code[2:]) for code in codes]
        listed += [(_Capability.ROUTE_REFRESH, b""), (_Capability.EXTENDED_MESSAGE, b"")]
        listed.append((_Capability.FOUR_BYTE_AS, self.asn.to_bytes(4)))
        if self.restart_seconds is not None:
            head = self.has_restarted * _RESTARTED | _GRACEFUL_NOTIFICATIONS | self.restart_seconds
            kept = b"".join(code + bytes([_PRESERVED]) for code in codes)
            listed.append((_Capability.GRACEFUL_RESTART, head.to_bytes(2) + kept))
        parameters = tlv(_CAPABILITIES, b"".join(tlv(*one, "!BB") for one in listed), "!BB")
        own = short_asn(self.asn), self.hold_seconds, int(IPv4Address(self.router_id))
        return message(Kind.OPEN, struct.pack("!BHHIB", 4, *own, len(parameters)) + parameters)

    @classmethod
    def decode(cls, body: bytes) -> "Open":
        version, asn, hold, identifier, size = struct.unpack_from("!BHHIB", body)
        if version != 4:
            raise SessionError(Notice.UNSUPPORTED_VERSION, str(version), (4).to_bytes(2))
        if hold in (1, 2):
            raise SessionError(Notice.UNACCEPTABLE_HOLD_TIME, f"{hold} s")
        if not identifier:
            raise SessionError(Notice.BAD_IDENTIFIER, "0.0.0.0")
        try:
            listed = list(_capabilities(body[10:], size))
        except ValueError as error:
            raise SessionError(Notice.MALFORMED_OPEN, str(error)) from None
        families = (Family.of(v[:2] + v[3:]) for code, v in listed if code == _Capability.FAMILY)
        long_asn = dict(listed).get(_Capability.FOUR_BYTE_AS, b"")
        restart = dict(listed).get(_Capability.GRACEFUL_RESTART)
        restart_head = int.from_bytes((restart or b"")[:2])
        return cls(
            int.from_bytes(long_asn) if len(long_asn) == 4 else asn,
            str(IPv4Address(identifier)),
            hold,
            frozenset(filter(None, families)),
            None if restart is None else restart_head & 0xFFF,
            has_restarted=bool(restart_head & _RESTARTED),
            has_long_asns=len(long_asn) == 4,
        )


def short_asn(asn: int) -> int:
    return asn if asn < 2**16 else AS_TRANS


def _capabilities(parameters: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    layout = "!BB"
    if size and parameters[:1] == bytes([_LONG_PARAMETERS]):  # RFC 9072
        layout, size, parameters = "!BH", int.from_bytes(parameters[1:3]), parameters[3:]
    if size != len(parameters):
        raise ValueError("its parameters are not as long as it says")
    for kind, value in tlvs(parameters, layout):
        if kind != _CAPABILITIES:
            raise SessionError(Notice.UNSUPPORTED_PARAMETER, str(kind))
        yield from tlvs(value, "!BB")


@dataclass
class Update:
    """An update's routes by family, still packed, and the attributes of those that are reached."""

    reached: dict[Family, bytes] = field(default_factory=dict)
    withdrawn: dict[Family, bytes] = field(default_factory=dict)
    attributes: dict[int, bytes] = field(default_factory=dict)
    fault: str | None = None  # If there is one, the routes that it reaches count as withdrawn.

    def ends_rib(self, family: Family) -> bool:
        """Whether it says that the peer has sent all that it has."""
        return self.withdrawn.get(family) == b"" and Attribute.REACH not in self.attributes


def decode_update(body: bytes, peer: Open, is_internal: bool) -> Update:
    start = 4 + int.from_bytes(body[:2])
    end = start + int.from_bytes(body[start - 2 : start])
    if end > len(body):
        raise SessionError(Notice.MALFORMED_ATTRIBUTE_LIST, "its lengths exceed the message")
    update, at = Update(), start
    while at < end:
        first = at + 3 + bool(body[at] & _LONG)
        last = first + int.from_bytes(body[at + 2 : first])
        if last > end:
            update.fault = "an attribute runs past the end of the list"
            if not update.attributes.keys() & {Attribute.REACH, Attribute.UNREACH}:
                # There is no telling which routes it was about.
                raise SessionError(Notice.MALFORMED_ATTRIBUTE_LIST, update.fault)
            break
        kind = body[at + 1]
        if kind in (Attribute.REACH, Attribute.UNREACH):
            _take_routes(update, body[at], kind, body[first:last])
        elif kind not in _FLAGS and not body[at] & OPTIONAL:
            raise SessionError(Notice.UNRECOGNISED_ATTRIBUTE, str(kind), body[at:last])
        elif kind not in update.attributes and (is_internal or kind not in _INTERNAL_ONLY):
            update.attributes[kind] = value = body[first:last]
            if not _is_well_formed(body[at], kind, value, peer):
                update.fault = f"the attribute {Attribute(kind).name} is malformed"
        at = last
    for kind in (Attribute.ORIGIN, Attribute.AS_PATH) if update.reached else ():
        if kind not in update.attributes:
            update.fault = update.fault or f"the attribute {kind.name} is missing"
    return update


def _take_routes(update: Update, flags: int, kind: int, value: bytes) -> None:
    if kind in update.attributes:
        raise SessionError(Notice.MALFORMED_ATTRIBUTE_LIST, f"{Attribute(kind).name} comes twice")
    update.attributes[kind] = b""
    # Routes follow the family, and if they are reached, a next hop and a reserved byte.
    first = 5 + int.from_bytes(value[3:4]) if kind == Attribute.REACH else 3
    if first > len(value) or flags & (OPTIONAL | TRANSITIVE) != OPTIONAL:
        raise SessionError(Notice.OPTIONAL_ATTRIBUTE_ERROR, f"{Attribute(kind).name} is malformed")
    if family := Family.of(value[:3]):
        (update.reached if kind == Attribute.REACH else update.withdrawn)[family] = value[first:]


def _is_well_formed(flags: int, kind: int, value: bytes, peer: Open) -> bool:
    # The others are of no use here, or are only discarded if they are malformed.
    if kind not in (*_SIZES, Attribute.AS_PATH):
        return True
    if flags & (OPTIONAL | TRANSITIVE) != _FLAGS[kind]:
        return False
    if kind == Attribute.AS_PATH:
        at, width = 0, 4 if peer.has_long_asns else 2
        while at + 2 <= len(value) and 1 <= value[at] <= 4 and value[at + 1]:
            at += 2 + width * value[at + 1]
        return at == len(value)
    size, repeats = _SIZES[kind]
    fits = len(value) == size or (repeats and len(value) > 0 and len(value) % size == 0)
    return fits and not (kind == Attribute.ORIGIN and value[0] > 2)


def attribute(kind: int, value: bytes) -> bytes:
    if len(value) < 256:
        return struct.pack("!BBB", _FLAGS[kind], kind, len(value)) + value
    return struct.pack("!BBH", _FLAGS[kind] | _LONG, kind, len(value)) + value


def reaching(family: Family, next_hop: bytes, route: bytes, others: Mapping[int, bytes]) -> bytes:
    """An update for one route. That comes first, so that it is found whatever else is malformed."""
    reach = family.value + bytes([len(next_hop)]) + next_hop + b"\0" + route
    rest = (attribute(kind, others[kind]) for kind in sorted(others))
    return _update(attribute(Attribute.REACH, reach) + b"".join(rest))


def withdrawing(family: Family, route: bytes) -> bytes:
    """An update for one route. Of several SR policies, GoBGP 3.10 withdraws only the last."""
    return _update(attribute(Attribute.UNREACH, family.value + route))


def end_of_rib(family: Family) -> bytes:
    return withdrawing(family, b"")


def _update(attributes: bytes) -> bytes:
    return message(Kind.UPDATE, struct.pack("!HH", 0, len(attributes)) + attributes)
