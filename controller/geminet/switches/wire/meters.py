"""Meters on the wire. All of ours are alike: each limits one kind of packet for the daemon."""

import struct
from dataclasses import dataclass, field

from geminet.switches.tables.pipeline import METER_IDS, METERED_PACKETS_PER_SECOND
from geminet.switches.wire.messages import Kind, Request, records, unpack

_ADD, _MODIFY = 0, 1
_DROP = 1  # a type of band
_PACKETS_WITH_BURST = 0b110
_BAND = struct.pack("!HHII4x", _DROP, 16, METERED_PACKETS_PER_SECOND, METERED_PACKETS_PER_SECOND)


@dataclass
class Meters:
    """The meters that one switch has, and those that we may use."""

    usable: range = range(0)  # the ids that Geminet may take, in the order that it takes them
    present: dict[int, bool] = field(default_factory=dict)  # by id: whether it is set as ours are


def decode(features: bytes, parts: list[bytes]) -> Meters:
    most, bands, capabilities = unpack("!III", features)
    if not bands >> _DROP & 1 or capabilities & _PACKETS_WITH_BURST != _PACKETS_WITH_BURST:
        return Meters()
    present = {}
    for record in (one for part in parts for one in records(part, length_at=0, shortest=8)):
        flags, number = unpack("!2xHI", record)
        counts_packets = flags & _PACKETS_WITH_BURST == _PACKETS_WITH_BURST
        present[number] = counts_packets and record[8:] == _BAND
    # A switch with few meters gives us the upper half of them.
    return Meters(METER_IDS if most >= METER_IDS[0] else range(most, most // 2, -1), present)


def meter_mod(programmed: Meters, number: int) -> Request:
    command = _MODIFY if number in programmed.present else _ADD
    return Request(
        Kind.METER_MOD, struct.pack("!HHI", command, _PACKETS_WITH_BURST, number) + _BAND
    )
