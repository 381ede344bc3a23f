"""Probes: signed frames that say which port they left, and the flows that catch them."""

import hmac
import secrets
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from geminet.network.faults import NEEDED_MTU
from geminet.switches.tables.entries import CONTROLLER, Field, FlowKey
from geminet.switches.tables.pipeline import (
    PRIORITY,
    PUNT_TABLE,
    ROUTE_TABLE,
    TO_PUNT_TABLE,
    Flows,
    punt,
)

DEFAULT_PROBE_SECONDS = 0.5
# More often, and the probes of a link in doubt would not all pass its meter.
LEAST_PROBE_SECONDS = 0.1

# IEEE 802's type for local use. A bridge in the middle of a link would pass traffic, but not LLDP.
ETH_PROBE = 0x88B5
_HEAD = bytes.fromhex("02474e000001 02474e000002") + ETH_PROBE.to_bytes(2)
_BODY = struct.Struct("!QIQd?")
_SIGNED_BYTES = len(_HEAD) + _BODY.size
_SIGNATURE_BYTES = 16
_SMALL_BYTES, _LARGE_BYTES = 60, len(_HEAD) + NEEDED_MTU


class Probe(NamedTuple):
    dpid: int
    port: int  # `TABLE` for one that a switch sends to itself, to show that it is listening
    round: int
    sent_at: float
    large: bool = False  # as long as a full-sized packet with its label


class Signer:
    """Its key never leaves the process, so nobody else can make a probe that it accepts."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)

    def frame(self, probe: Probe) -> bytes:
        signed = _HEAD + _BODY.pack(*probe)
        size = _LARGE_BYTES if probe.large else _SMALL_BYTES
        return (signed + self._signature(signed)).ljust(size, b"\0")

    def read(self, frame: bytes) -> Probe | None:
        signed, rest = frame[:_SIGNED_BYTES], frame[_SIGNED_BYTES:]
        if not hmac.compare_digest(rest[:_SIGNATURE_BYTES], self._signature(signed)):
            return None
        probe = Probe(*_BODY.unpack_from(signed, len(_HEAD)))
        return probe._replace(large=probe.large and len(frame) >= _LARGE_BYTES)

    def _signature(self, signed: bytes) -> bytes:
        return hmac.digest(self._key, signed, "sha256")[:_SIGNATURE_BYTES]


def is_probe(frame: bytes) -> bool:
    return frame[12:14] == _HEAD[12:]


def probe_flows(ports: Iterable[int], meters: Iterator[int | None]) -> Flows:
    """Each port that the topology names has its own meter, so no flood hides another's probes.

    In table 0 they rank no higher than traffic: a flow that swallows a link's traffic must swallow
    its probes too.
    """

    def from_port(port: int) -> FlowKey:
        return FlowKey(PUNT_TABLE, PRIORITY + 3, ETH_PROBE, other_fields=Field.IN_PORT.equals(port))

    return {
        FlowKey(ROUTE_TABLE, PRIORITY, ETH_PROBE): TO_PUNT_TABLE,
        FlowKey(PUNT_TABLE, PRIORITY + 2, ETH_PROBE): punt(next(meters)),
        from_port(CONTROLLER): punt(None),
        **{from_port(port): punt(next(meters)) for port in sorted(ports)},
    }
