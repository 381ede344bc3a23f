"""The packets that the lab's hosts send."""

import struct
from dataclasses import dataclass

import numpy as np

from geminet.network.topology import Node, Prefix
from geminet.switches.edge.frames import Address, with_checksum
from geminet.switches.tables.entries import ETH_IPV4, ETH_IPV6

_MACS = bytes.fromhex("020000000002 020000000001")
_TCP = 6
_SYN = 2
_TCP_BYTES = 20


@dataclass(frozen=True)
class Packet:
    """A TCP segment that enters `node` at `port`."""

    node: str
    port: int
    source: Address
    destination: Address
    source_port: int = 49152
    ttl: int = 64
    dscp: int = 0

    def frame(self, serial: int) -> bytes:
        """The Ethernet frame, with `serial` as sequence number: no switch hashes or changes it."""
        addresses = self.source.packed + self.destination.packed
        tcp = struct.pack("!HHI4xBBH4x", self.source_port, 80, serial, 5 << 4, _SYN, 65535)
        tcp = with_checksum(tcp, 16, addresses + struct.pack("!HH", _TCP, _TCP_BYTES))
        if self.source.version == 4:
            head = struct.pack("!BBH4xBB2x", 0x45, self.dscp << 2, 20 + _TCP_BYTES, self.ttl, _TCP)
            return _MACS + ETH_IPV4.to_bytes(2) + with_checksum(head + addresses, 10) + tcp
        head = struct.pack("!IHBB", 6 << 28 | self.dscp << 22, _TCP_BYTES, _TCP, self.ttl)
        return _MACS + ETH_IPV6.to_bytes(2) + head + addresses + tcp


def serial_of(frame: bytes) -> int:
    return int.from_bytes(frame[-_TCP_BYTES:][4:8])


def random_flows(
    source: Node, target: Node, count: int, rng: np.random.Generator, ip_version: int = 4
) -> list[Packet]:
    """One packet each of `count` flows between the nodes' first prefixes of that IP version."""
    near, far = (
        next(each for each in node.prefixes if each.prefix.version == ip_version)
        for node in (source, target)
    )

    def address(within: Prefix) -> Address:
        return within.prefix[int(rng.integers(min(within.prefix.num_addresses, 2**32)))]

    return [
        Packet(source.id, near.port, address(near), address(far), int(port))
        for port in rng.integers(1024, 2**16, count)
    ]
