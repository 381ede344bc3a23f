"""Probes: signed frames that say which port they left, and the flows that catch them."""

import hmac
import secrets
import struct
from hashlib import blake2s
from typing import NamedTuple

from geminet.network.faults import NEEDED_MTU
from geminet.switches.tables.entries import CONTROLLER, Field, FlowKey
from geminet.switches.tables.pipeline import (
    PRIORITY,
    PUNT_TABLE,
    ROUTE_TABLE,
    TO_PUNT_TABLE,
    Flows,
    Punt,
    edge_meter,
    meter_of,
    punt,
)
from geminet.switches.tables.wiring import PortRoles

# IEEE 802's type for local use. A bridge in the middle of a link would pass traffic, but not LLDP.
ETH_PROBE = 0x88B5
# It ranks no higher than traffic: a flow that swallows a link's traffic must swallow its probes.
CATCH_PROBES = FlowKey(ROUTE_TABLE, PRIORITY, ETH_PROBE)
_HEAD = bytes.fromhex("02474e000001 02474e000002") + ETH_PROBE.to_bytes(2)
_BODY = struct.Struct("!QIQd?")
_SIGNED_BYTES = len(_HEAD) + _BODY.size
_SIGNATURE_BYTES = 16
_SMALL_BYTES, _LARGE_BYTES = 60, len(_HEAD) + NEEDED_MTU


class Probe(NamedTuple):
    """What a probe says of itself."""

    dpid: int
    port: int  # `TABLE` for one that a switch sends to itself, to show that it is listening
    round: int
    sent_at: float
    large: bool = False  # as long as a full-sized packet with its label


class Signer:
    """Makes and checks probes. Its key never leaves the process, so nobody can forge one."""

    def __init__(self) -> None:
        self._mac = blake2s(key=secrets.token_bytes(32), digest_size=_SIGNATURE_BYTES)

    def frame(self, probe: Probe) -> bytes:
        signed = _HEAD + _BODY.pack(*probe)
        size = _LARGE_BYTES if probe.large else _SMALL_BYTES
        return (signed + self._signature(signed)).ljust(size, b"\0")

    def read(self, frame: bytes) -> Probe | None:
        signed, rest = frame[:_SIGNED_BYTES], frame[_SIGNED_BYTES:]
        if not hmac.compare_digest(rest[:_SIGNATURE_BYTES], self._signature(signed)):
            return None
        dpid, port, round, sent_at, large = _BODY.unpack_from(signed, len(_HEAD))
        return Probe(dpid, port, round, sent_at, large and len(frame) >= _LARGE_BYTES)

    def _signature(self, signed: bytes) -> bytes:
        mac = self._mac.copy()  # Unlike HMAC, it does not hand the interpreter to another thread.
        mac.update(signed)
        return mac.digest()


def is_probe(frame: bytes) -> bool:
    return frame[12:14] == _HEAD[12:]


def probe_flows(roles: PortRoles, meters: range) -> Flows:
    """Make the flows that send probes to the daemon.

    A link's probes share no meter with another port, so that no flood can hide them. The switch's
    probes to itself have a meter too, and so stop with the others if meters are wiped.
    """

    def from_port(port: int) -> FlowKey:
        return FlowKey(PUNT_TABLE, PRIORITY + 3, ETH_PROBE, other_fields=Field.IN_PORT.equals(port))

    edges = {prefix.port for prefix in roles.prefixes}
    return {
        CATCH_PROBES: TO_PUNT_TABLE,
        FlowKey(PUNT_TABLE, PRIORITY + 2, ETH_PROBE): punt(meter_of(meters, Punt.PROBE)),
        from_port(CONTROLLER): punt(meter_of(meters, Punt.OWN_PROBE)),
        **{from_port(port): punt(meter_of(meters, Punt.PROBE, port)) for port in roles.links},
        **{from_port(port): punt(edge_meter(meters, Punt.PROBE, port)) for port in edges},
    }
