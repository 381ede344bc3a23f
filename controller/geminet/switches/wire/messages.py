"""Framing, and the messages that hold no flows or groups."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

from geminet.switches.tables.entries import ANY

V13, V15 = 4, 6  # OpenFlow 1.3 and 1.5, as the wire numbers them
VERSION_NAMES = {V13: "1.3", V15: "1.5"}
HEADER = struct.Struct("!BBHI")  # version, kind, length, xid


class ProtocolError(Exception):
    """The peer broke the protocol, and its connection is of no further use."""


class Kind(IntEnum):
    """OpenFlow's message types."""

    HELLO = 0
    ERROR = 1
    ECHO_REQUEST = 2
    ECHO_REPLY = 3
    EXPERIMENTER = 4
    FEATURES_REQUEST = 5
    FEATURES_REPLY = 6
    PACKET_IN = 10
    PORT_STATUS = 12
    PACKET_OUT = 13
    FLOW_MOD = 14
    GROUP_MOD = 15
    MULTIPART_REQUEST = 18
    MULTIPART_REPLY = 19
    BARRIER_REQUEST = 20
    BARRIER_REPLY = 21
    ROLE_REQUEST = 24
    ROLE_REPLY = 25
    METER_MOD = 29
    BUNDLE_CONTROL = 33
    BUNDLE_ADD = 34


class Role(IntEnum):
    """A controller's role at a switch."""

    MASTER = 2
    SLAVE = 3


class Request(NamedTuple):
    """A message to a switch, before it is framed."""

    kind: Kind
    body: bytes = b""


class Reply(NamedTuple):
    """A message from a switch, without its header."""

    kind: int
    body: bytes


class PortState(NamedTuple):
    """What a switch reports of one port."""

    up: bool  # it is neither shut down nor without a carrier
    live: bool  # OFPPS_LIVE, which some switches never set
    speed: float | None  # in bit/s


class BundleControl(IntEnum):
    """The commands for an OpenFlow bundle, which is an atomic batch of changes."""

    OPEN = 0
    COMMIT = 4
    DISCARD = 6


# OpenFlow 1.3 has bundles as the ONF's extension 230.
ONF = 0x4F4E4600
_BUNDLE_CONTROL, _BUNDLE_ADD = 2300, 2301
_ATOMIC_AND_ORDERED = 3
# The header of the addition, the bundle and its flags, and the header of the request.
_ADD_15, _IN_BUNDLE_15 = Kind.BUNDLE_ADD, struct.Struct("!BBHI I2xH BBHI")
_ADD_13, _IN_BUNDLE_13 = Kind.EXPERIMENTER, struct.Struct("!BBHI II I2xH BBHI")

_VERSION_BITMAP = 1
_ALL_TABLES = 0xFF
_EMPTY_MATCH = struct.pack("!HH4x", 1, 4)
_PORT_13 = struct.Struct("!I28xII16xI4x")  # number, configuration, state, kbit/s
_PORT_15 = struct.Struct("!I28xII")  # Properties follow.
_ETHERNET_PROPERTY = 0
_UNKNOWN_SPEEDS = 0, 2**32 - 1
_LIVE = 4
_ALL_GROUPS = 0xFFFFFFFC
_PORT_DELETED = 1
_DOWN = 1  # the same bit of the configuration (shut down) and of the state (no link)

# It is framed as 1.3, so that a switch which ignores the bitmap cannot settle on 1.4.
HELLO = Request(Kind.HELLO, struct.pack("!HHI", _VERSION_BITMAP, 8, 1 << V13 | 1 << V15))
INCOMPATIBLE = Request(Kind.ERROR, bytes(4) + b"only OpenFlow 1.3 and 1.5 are spoken here")
READ_FLOWS = Request(
    Kind.MULTIPART_REQUEST, struct.pack("!H6xB3xII20x", 1, _ALL_TABLES, ANY, ANY) + _EMPTY_MATCH
)
READ_DESCRIPTION = Request(Kind.MULTIPART_REQUEST, struct.pack("!H6x", 0))
READ_GROUPS = {
    V13: Request(Kind.MULTIPART_REQUEST, struct.pack("!H6x", 7)),
    V15: Request(Kind.MULTIPART_REQUEST, struct.pack("!H6xI4x", 7, _ALL_GROUPS)),
}
READ_GROUP_FEATURES = Request(Kind.MULTIPART_REQUEST, struct.pack("!H6x", 8))
READ_TABLE_FEATURES = Request(Kind.MULTIPART_REQUEST, struct.pack("!H6x", 12))
READ_METERS = Request(Kind.MULTIPART_REQUEST, struct.pack("!H6xI4x", 10, ANY))
READ_METER_FEATURES = Request(Kind.MULTIPART_REQUEST, struct.pack("!H6x", 11))
READ_PORTS = {
    V13: Request(Kind.MULTIPART_REQUEST, struct.pack("!H6x", 13)),
    V15: Request(Kind.MULTIPART_REQUEST, struct.pack("!H6xI4x", 13, ANY)),
}

_ERROR_TYPES = {
    1: "bad request",
    2: "bad action",
    3: "bad instruction",
    4: "bad match",
    5: "flow refused",
    6: "group refused",
    11: "role refused",
    12: "meter refused",
    17: "bundle refused",
    0xFFFF: "extension error",
}
_ERRORS = {
    (1, 10): "another controller is its master",
    (5, 1): "table full",
    (6, 3): "out of groups",
    (6, 4): "out of buckets",
    (11, 0): "it has seen a newer leader",
}


def unpack(layout: str, data: bytes, offset: int = 0) -> tuple[Any, ...]:
    try:
        return struct.unpack_from(layout, data, offset)
    except struct.error:
        raise ProtocolError("a message is cut short") from None


def records(data: bytes, length_at: int, shortest: int, *, padded: bool = False) -> Iterator[bytes]:
    """Cut data into records that give their own lengths. `padded` ones start at multiples of 8."""
    start = 0
    while start < len(data):
        (length,) = unpack("!H", data, start + length_at)
        if length < shortest or start + length > len(data):
            raise ProtocolError(f"a record claims an impossible length of {length}")
        yield data[start : start + length]
        start += length + -length % 8 if padded else length


def frame(request: Request, xid: int, version: int = V13, bundle: int | None = None) -> bytes:
    """With a `bundle`, the request is added to that, in place of being applied at once."""
    kind, body = request
    size = HEADER.size + len(body)
    if bundle is None:
        return HEADER.pack(version, kind, size, xid) + body
    own = bundle, _ATOMIC_AND_ORDERED, version, kind, size, xid
    if version == V15:
        return _IN_BUNDLE_15.pack(version, _ADD_15, size + 16, xid, *own) + body
    return _IN_BUNDLE_13.pack(version, _ADD_13, size + 24, xid, ONF, _BUNDLE_ADD, *own) + body


def bundle_control(bundle: int, control: BundleControl, version: int = V13) -> Request:
    body = struct.pack("!IHH", bundle, control, _ATOMIC_AND_ORDERED)
    if version == V15:
        return Request(Kind.BUNDLE_CONTROL, body)
    return Request(Kind.EXPERIMENTER, struct.pack("!II", ONF, _BUNDLE_CONTROL) + body)


def role_request(role: Role, generation: int) -> Request:
    return Request(Kind.ROLE_REQUEST, struct.pack("!I4xQ", role, generation))


def common_version(version: int, hello: bytes) -> int | None:
    """The newest version that both ends speak, given the switch's hello."""
    start = 0
    while start + 4 <= len(hello):
        element, length = unpack("!HH", hello, start)
        if element == _VERSION_BITMAP:
            (offered,) = unpack("!I", hello, start + 4)
            return next((each for each in (V15, V13) if offered >> each & 1), None)
        start += max(8, length + -length % 8)
    return V13 if version >= V13 else None


def decode_dpid(features: bytes) -> int:
    dpid, auxiliary_id = unpack("!Q5xB10x", features)
    if auxiliary_id:
        raise ProtocolError("auxiliary connections are not used")
    return int(dpid)


def decode_ports(data: bytes, version: int = V13) -> Iterator[tuple[int, PortState]]:
    """Each port's number and state."""
    if version == V15:
        described = list(map(_port_15, records(data, length_at=4, shortest=_PORT_15.size)))
    elif len(data) % _PORT_13.size:
        raise ProtocolError("a port description is cut short")
    else:
        described = list(_PORT_13.iter_unpack(data))
    for number, configuration, state, kilobits in described:
        speed = None if kilobits in _UNKNOWN_SPEEDS else 1e3 * kilobits
        yield number, PortState(not (configuration | state) & _DOWN, bool(state & _LIVE), speed)


def _port_15(record: bytes) -> tuple[int, ...]:
    kilobits = 0
    for each in records(record[_PORT_15.size :], length_at=2, shortest=4, padded=True):
        if int.from_bytes(each[:2]) == _ETHERNET_PROPERTY:
            (kilobits,) = unpack("!24xI", each)
    return *_PORT_15.unpack_from(record), kilobits


def decode_port_status(body: bytes, version: int = V13) -> tuple[int, PortState]:
    """The port and the state that an event announces. A deleted port counts as down."""
    reason, _ = unpack("!B7xI", body)
    number, state = next(decode_ports(body[8:], version))
    return number, PortState(False, False, None) if reason == _PORT_DELETED else state


def describe_error(body: bytes) -> str:
    kind, code = unpack("!HH", body)
    name = _ERRORS.get((kind, code)) or _ERROR_TYPES.get(kind, "error")
    return f"{name} (type {kind}, code {code})"
