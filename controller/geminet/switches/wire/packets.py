"""Packets on the wire, between a switch and the daemon."""

import struct
from functools import lru_cache

from geminet.switches.tables.entries import (
    ANY,
    CONTROLLER,
    Action,
    Field,
    FlowKey,
    Op,
    PacketIn,
    PacketOut,
)
from geminet.switches.tables.pipeline import LOCAL_COOKIE
from geminet.switches.wire.entries import each_field, encode_actions, encode_match, field_list
from geminet.switches.wire.messages import V13, Kind, ProtocolError, Request, unpack

_FROM_CONTROLLER = encode_match(FlowKey(0, 0, other_fields=Field.IN_PORT.equals(CONTROLLER)))
_PORTS_REMEMBERED = 1024
_UNKNOWN_COOKIE = 2**64 - 1
_LONGEST_FRAME = 2**16 - 128  # so that a reply of its size still fits in a message


def encode(packet: PacketOut, version: int) -> Request:
    return Request(Kind.PACKET_OUT, _head(packet.port, version) + packet.frame)


@lru_cache(maxsize=_PORTS_REMEMBERED)
def _head(port: int, version: int) -> bytes:
    actions = encode_actions((Action(Op.OUTPUT, port),), version)
    if version == V13:
        head = struct.pack("!IIH6x", ANY, CONTROLLER, len(actions))
    else:
        head = struct.pack("!IH2x", ANY, len(actions)) + _FROM_CONTROLLER
    return head + actions


def decode(body: bytes) -> PacketIn | None:
    """Decode a packet-in. None for a packet that someone else's flow sent, or that is not whole."""
    length, table, cookie = unpack("!4xHxBQ", body)
    fields, end = field_list(body, 16)
    if (port := _in_port(fields)) is None:
        raise ProtocolError("it sent a packet without saying which port it came from")
    frame = body[end + 2 :]
    if cookie not in (LOCAL_COOKIE, _UNKNOWN_COOKIE) or not length <= len(frame) <= _LONGEST_FRAME:
        return None
    return PacketIn(table, int.from_bytes(port), frame)


def _in_port(fields: bytes) -> bytes | None:
    return next((value for header, value in each_field(fields) if header == Field.IN_PORT), None)
