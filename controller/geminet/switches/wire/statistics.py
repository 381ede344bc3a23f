"""What a switch says of itself: its counters, its meters, and what its tables can hold.

All of our meters are alike: each limits one kind of packet for the daemon.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from geminet.switches.tables.entries import (
    ANY,
    ETH_IPV4,
    ETH_IPV6,
    FAILOVER_GROUP,
    SELECT_GROUP,
    FlowKey,
)
from geminet.switches.tables.pipeline import (
    COOKIE_MARK,
    COOKIE_MASK,
    METER_IDS,
    METERED_PACKETS_PER_SECOND,
    ROUTE_TABLE,
    prefix_routed_by,
)
from geminet.switches.wire.entries import each_field, encode_match, flow_records
from geminet.switches.wire.messages import V13, Kind, Request, records, unpack

_NOT_COUNTED = 2**64 - 1
_WEIGHTS, _LIVENESS_AND_CHAINING = 0b1, 0b110  # among a switch's capabilities for groups
_DURATION, _BYTE_COUNT = (0x8002 << 16 | field << 9 | 8 for field in (0, 5))  # OXS headers

# Our routes alone: the labels are far more, and say nothing of where traffic came in.
READ_ROUTE_COUNTERS = [
    Request(
        Kind.MULTIPART_REQUEST,
        struct.pack("!H6xB3xII4xQQ", 1, ROUTE_TABLE, ANY, ANY, COOKIE_MARK, COOKIE_MASK)
        + encode_match(FlowKey(ROUTE_TABLE, 0, eth_type)),
    )
    for eth_type in (ETH_IPV4, ETH_IPV6)
]
_ADD, _MODIFY = 0, 1
_DROP = 1  # a type of band
_PACKETS_WITH_BURST = 0b110
_BAND = struct.pack("!HHII4x", _DROP, 16, METERED_PACKETS_PER_SECOND, METERED_PACKETS_PER_SECOND)


class Count(NamedTuple):
    """One reading of a flow's byte counter."""

    age_seconds: float  # of the flow, by the switch's clock
    byte_count: int


def decode_counters(body: bytes, version: int = V13) -> Iterator[tuple[FlowKey, Count]]:
    """Each route's key and counter, from one part of a switch's list of flows."""
    for record in flow_records(body, version):
        key, statistics = record.key, record.statistics
        if version == V13:
            seconds, nanoseconds, byte_count = unpack("!4xII28xQ", statistics)
        else:
            found = {header: int.from_bytes(value) for header, value in each_field(statistics)}
            seconds, nanoseconds = divmod(found.get(_DURATION, 0), 2**32)
            byte_count = found.get(_BYTE_COUNT, _NOT_COUNTED)
        if prefix_routed_by(key) and byte_count != _NOT_COUNTED:
            yield key, Count(seconds + nanoseconds / 1e9, byte_count)


def decode_table_sizes(body: bytes) -> Iterator[tuple[int, int]]:
    """Each table's number and the most flows that it holds, from one part of a features reply."""
    for record in records(body, length_at=0, shortest=64):
        table, size = unpack("!2xB57xI", record)
        yield table, size


def decode_group_limits(body: bytes) -> dict[int, int]:
    """The most groups of each type. Failover groups count only if select groups can use them."""
    types, capabilities, *most = unpack("!6I", body)
    if capabilities & _LIVENESS_AND_CHAINING != _LIVENESS_AND_CHAINING:
        most[FAILOVER_GROUP] = 0
    return {kind: most[kind] if types >> kind & 1 else 0 for kind in (SELECT_GROUP, FAILOVER_GROUP)}


def weights_buckets(group_features: bytes) -> bool:
    types, capabilities = unpack("!II", group_features)
    return bool(types >> SELECT_GROUP & 1 and capabilities & _WEIGHTS)


def is_open_vswitch(description: bytes) -> bool:
    maker, hardware = unpack("!256s256s", description)
    return bool(maker.startswith(b"Nicira") or hardware.startswith(b"Open vSwitch"))


@dataclass
class Meters:
    """The meters that one switch has, and those that we may use."""

    usable: range = range(0)  # the ids that Geminet may take, in the order that it takes them
    present: dict[int, bool] = field(default_factory=dict)  # by id: whether it is set as ours are


def decode_meters(features: bytes, parts: list[bytes]) -> Meters:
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
