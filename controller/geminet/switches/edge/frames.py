"""The frames that a gateway reads and writes: ARP, IPv6 neighbour discovery and ICMP echo.

They follow RFC 826, RFC 4861, RFC 792 and RFC 4443. Anyone may have sent what is read here, so a
frame that is malformed is ignored.
"""

import struct
from hashlib import blake2b
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from geminet.switches.tables.entries import ETH_ARP, ETH_IPV4, ETH_IPV6

Address = IPv4Address | IPv6Address

ARP_REQUEST, ARP_REPLY = 1, 2
ICMP, ICMPV6 = 1, 58
SOLICITATION, ADVERTISEMENT = 135, 136
SOURCE_MAC_OPTION, TARGET_MAC_OPTION = 1, 2
ROUTER, SOLICITED, OVERRIDE = 1 << 31, 1 << 30, 1 << 29  # an advertisement's flags

_ARP = struct.Struct("!6sH6s4s6s4s")
_ETHERNET_AND_IPV4 = struct.pack("!HHBB", 1, ETH_IPV4, 6, 4)
_BROADCAST = b"\xff" * 6
_ALL_NODES = IPv6Address("ff02::1")
_SOLICITED_NODES = int(IPv6Address("ff02::1:ff00:0"))
_ECHO_REQUEST, _ECHO_REPLY = {4: 8, 6: 128}, {4: 0, 6: 129}
_NEVER_ROUTED = 255  # the hop limit of neighbour discovery
_TTL = 64
_SHORTEST_FRAME = 60


class Announcement(NamedTuple):
    """An ARP or neighbour discovery message: what its sender says it is, and what it asks."""

    address: Address  # unspecified while the sender has none
    mac: bytes
    asks_for: Address | None = None
    is_answer: bool = False  # to a question of ours


class Datagram(NamedTuple):
    """An IPv4 or IPv6 packet."""

    source: Address
    destination: Address
    protocol: int
    ttl: int
    payload: bytes  # empty for a fragment


def gateway_mac(dpid: int, port: int) -> bytes:
    """A locally administered address that is the same in every run and on every standby."""
    return b"\x02" + blake2b(struct.pack("!QI", dpid, port), digest_size=5).digest()


def link_local_address(mac: bytes) -> IPv6Address:
    return IPv6Address(
        b"\xfe\x80" + bytes(6) + bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:]
    )


def read_announcement(frame: bytes, own_mac: bytes) -> Announcement | None:
    """Read ARP or neighbour discovery. A copy of the switch's own answer tells who had asked."""
    found = _read_arp(frame, own_mac) if _type_of(frame) == ETH_ARP else _read_nd(frame, own_mac)
    if found is None or found.mac[0] & 1 or found.mac in (bytes(6), own_mac):
        return None
    return found


def _read_arp(frame: bytes, own_mac: bytes) -> Announcement | None:
    if len(frame) < 14 + _ARP.size:
        return None
    kinds, operation, sender_mac, sender, target_mac, target = _ARP.unpack_from(frame, 14)
    if kinds != _ETHERNET_AND_IPV4 or operation not in (ARP_REQUEST, ARP_REPLY):
        return None
    if sender_mac == own_mac:
        return Announcement(IPv4Address(target), target_mac)
    if operation == ARP_REQUEST:
        return Announcement(IPv4Address(sender), sender_mac, asks_for=IPv4Address(target))
    return Announcement(IPv4Address(sender), sender_mac, is_answer=frame[:6] == own_mac)


def _read_nd(frame: bytes, own_mac: bytes) -> Announcement | None:
    datagram = read_datagram(frame)
    if datagram is None or (datagram.protocol, datagram.ttl) != (ICMPV6, _NEVER_ROUTED):
        return None
    message = datagram.payload
    if len(message) < 24 or message[1] or datagram.source.version != 6 or not _is_intact(datagram):
        return None
    target, sender_mac = IPv6Address(message[8:24]), frame[6:12]
    if message[0] == SOLICITATION:
        mac = _option(message, SOURCE_MAC_OPTION) or sender_mac
        return Announcement(datagram.source, mac, asks_for=target)
    if message[0] != ADVERTISEMENT:
        return None
    if sender_mac == own_mac:
        return Announcement(datagram.destination, frame[:6])
    mac = _option(message, TARGET_MAC_OPTION) or sender_mac
    return Announcement(target, mac, is_answer=frame[:6] == own_mac)


def _option(message: bytes, kind: int) -> bytes | None:
    """The MAC address in one of a neighbour discovery message's options."""
    start = 24
    while start + 8 <= len(message) and (length := 8 * message[start + 1]):
        if message[start] == kind:
            return message[start + 2 : start + 8]
        start += length
    return None


def read_datagram(frame: bytes) -> Datagram | None:
    packet = frame[14:]
    if _type_of(frame) == ETH_IPV4 and len(packet) >= 20:
        length, fragment, ttl, protocol = struct.unpack_from("!2xH2xHBB", packet)
        payload = b"" if fragment & 0x3FFF else packet[4 * (packet[0] & 15) : length]
        return Datagram(
            IPv4Address(packet[12:16]), IPv4Address(packet[16:20]), protocol, ttl, payload
        )
    if _type_of(frame) == ETH_IPV6 and len(packet) >= 40:
        length, protocol, ttl = struct.unpack_from("!4xHBB", packet)
        addresses = IPv6Address(packet[8:24]), IPv6Address(packet[24:40])
        return Datagram(*addresses, protocol, ttl, packet[40 : 40 + length])
    return None


def question(own_mac: bytes, own: Address, address: Address, mac: bytes | None) -> bytes:
    """Asks who has the address: of the one at `mac`, or without that, of everyone."""
    if isinstance(address, IPv4Address):
        return _arp(mac or _BROADCAST, ARP_REQUEST, own_mac, own, bytes(6), address)
    group = IPv6Address(_SOLICITED_NODES | int(address) & 0xFFFFFF)
    message = _nd(SOLICITATION, 0, address, SOURCE_MAC_OPTION, own_mac)
    to = (mac, address) if mac else (_multicast_mac(group), group)
    return to[0] + own_mac + _icmp_packet(own, to[1], _NEVER_ROUTED, message)


def answer(own_mac: bytes, own: Address, asker: Announcement) -> bytes:
    if isinstance(own, IPv4Address):
        return _arp(asker.mac, ARP_REPLY, own_mac, own, asker.mac, asker.address)
    # One that has no address yet is checking whether ours is free.
    checking = asker.address.is_unspecified
    flags = ROUTER | OVERRIDE | (0 if checking else SOLICITED)
    message = _nd(ADVERTISEMENT, flags, own, TARGET_MAC_OPTION, own_mac)
    to = (_multicast_mac(_ALL_NODES), _ALL_NODES) if checking else (asker.mac, asker.address)
    return to[0] + own_mac + _icmp_packet(own, to[1], _NEVER_ROUTED, message)


def echo_reply(frame: bytes, datagram: Datagram) -> bytes | None:
    """The reply to a ping, or None if the frame is no ping."""
    source, destination, protocol, _, message = datagram
    version = source.version
    is_ping = len(message) >= 8 and message[:2] == bytes([_ECHO_REQUEST[version], 0])
    if not is_ping or protocol != (ICMP if version == 4 else ICMPV6) or not _is_intact(datagram):
        return None
    if source.is_multicast or source.is_unspecified:
        return None
    reply = bytes([_ECHO_REPLY[version], 0, 0, 0]) + message[4:]
    return frame[6:12] + frame[:6] + _icmp_packet(destination, source, _TTL, reply)


def with_checksum(header: bytes, place: int, pseudo_header: bytes = b"") -> bytes:
    """Fill in the Internet checksum, whose two bytes at `place` are zero."""
    checksum = -_remainder(pseudo_header + header) % 0xFFFF
    return header[:place] + checksum.to_bytes(2) + header[place + 2 :]


def _remainder(data: bytes) -> int:
    # The one's complement sum of 16-bit words is the whole number's remainder by 0xFFFF.
    return int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def _is_intact(datagram: Datagram) -> bool:
    pseudo_header = _pseudo_header(datagram.source, datagram.destination, datagram.payload)
    return not _remainder(pseudo_header + datagram.payload)


def _pseudo_header(source: Address, destination: Address, message: bytes) -> bytes:
    if source.version == 4:
        return b""
    return source.packed + destination.packed + struct.pack("!II", len(message), ICMPV6)


def _icmp_packet(source: Address, destination: Address, ttl: int, message: bytes) -> bytes:
    """A frame from its Ethernet type on."""
    message = with_checksum(message, 2, _pseudo_header(source, destination, message))
    addresses = source.packed + destination.packed
    if source.version == 4:
        head = struct.pack("!BxH4xBB2x", 0x45, 20 + len(message), ttl, ICMP)
        return ETH_IPV4.to_bytes(2) + with_checksum(head + addresses, 10) + message
    return struct.pack("!HIHBB", ETH_IPV6, 6 << 28, len(message), ICMPV6, ttl) + addresses + message


def _nd(kind: int, flags: int, target: Address, option: int, mac: bytes) -> bytes:
    return struct.pack("!B3xI16sBB6s", kind, flags, target.packed, option, 1, mac)


def _arp(
    to: bytes, operation: int, own_mac: bytes, own: Address, target_mac: bytes, target: Address
) -> bytes:
    message = _ARP.pack(
        _ETHERNET_AND_IPV4, operation, own_mac, own.packed, target_mac, target.packed
    )
    return (to + own_mac + ETH_ARP.to_bytes(2) + message).ljust(_SHORTEST_FRAME, b"\0")


def _multicast_mac(group: IPv6Address) -> bytes:
    return b"\x33\x33" + group.packed[-4:]


def _type_of(frame: bytes) -> int:
    return int.from_bytes(frame[12:14])
