"""Packets on the wire, between a switch and the daemon."""

import struct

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
_UNKNOWN_COOKIE = 2**64 - 1
_LONGEST_FRAME = 2**16 - 128  # so that a reply of its size still fits in a message


def encode(packet: PacketOut, version: int) -> Request:
    actions = encode_actions((Action(Op.OUTPUT, packet.port),), version)
    if version == V13:
        head = struct.pack("!IIH6x", ANY, CONTROLLER, len(actions))
    else:
        head = struct.pack("!IH2x", ANY, len(actions)) + _FROM_CONTROLLER
    return Request(Kind.PACKET_OUT, head + actions + packet.frame)


def decode(body: bytes) -> PacketIn | None:
    """Decode a packet-in. None for a packet that someone else's flow sent, or that is not whole."""
    length, table, cookie = unpack("!4xHxBQ", body)
    fields, end = field_list(body, 16)
    if (port := dict(each_field(fields)).get(Field.IN_PORT)) is None:
        raise ProtocolError("it sent a packet without saying which port it came from")
    frame = body[end + 2 :]
    if cookie not in (LOCAL_COOKIE, _UNKNOWN_COOKIE) or not length <= len(frame) <= _LONGEST_FRAME:
        return None
    return PacketIn(table, int.from_bytes(port), frame)
