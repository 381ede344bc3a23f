"""BGP and BGP-LS written out with `struct` alone, and a peer that sends just those bytes."""

import asyncio
import struct
from socket import inet_aton

OPEN, UPDATE, NOTIFICATION, KEEPALIVE, REFRESH = 1, 2, 3, 4, 5
LINK_STATE, SR_POLICY = b"\x40\x04\x47", b"\x00\x01\x49"
ISIS_1, ISIS_2, OSPF = 1, 2, 3
ASN = 4_200_000_001


def message(kind, body=b""):
    return b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body


def opening(router_id="10.9.9.9", asn=ASN, hold=90, families=(LINK_STATE, SR_POLICY), **more):
    listed = b"".join(b"\x01\x04" + one[:2] + b"\0" + one[2:] for one in families)
    listed += (b"\x41\x04" + asn.to_bytes(4)) * more.get("long_asns", True)
    listed += b"\x40\x02\x00\x78" * more.get("graceful", True)
    head = more.get("version", 4), asn if asn < 65536 else 23456, hold, inet_aton(router_id)
    return message(OPEN, struct.pack("!BHH4sBBB", *head, len(listed) + 2, 2, len(listed)) + listed)


def attribute(flags, kind, value):
    return struct.pack("!BBH", flags | 0x10, kind, len(value)) + value


USUAL = attribute(0x40, 1, b"\0") + attribute(0x40, 2, b"") + attribute(0x40, 5, bytes(4))


def update(attributes):
    return message(UPDATE, struct.pack("!HH", 0, len(attributes)) + attributes)


def reach(route):
    return attribute(0x80, 14, LINK_STATE + b"\x04\x7f\0\0\x01\0" + route)


def advertise(route, facts, usual=USUAL):
    return update(reach(route) + usual + attribute(0x80, 29, facts))


def withdraw(*routes):
    return update(attribute(0x80, 15, LINK_STATE + b"".join(routes)))


END_OF_RIB = withdraw()


def tlv(kind, value):
    return struct.pack("!HH", kind, len(value)) + value


def igp_id(node, protocol):
    """A router is a number. A pseudonode is its designated router's, and a number of its own."""
    if isinstance(node, tuple):
        return igp_id(node[0], protocol) + node[1].to_bytes(4 if protocol == OSPF else 1)
    return bytes([10, 255, 0, node]) if protocol == OSPF else node.to_bytes(6)


def route(kind, node, descriptors=b"", protocol=ISIS_2, area=None):
    own = (b"" if area is None else tlv(514, area.to_bytes(4))) + tlv(515, igp_id(node, protocol))
    return tlv(kind, bytes([protocol]) + bytes(8) + tlv(256, own) + descriptors)


def router(number, name=None, block=16_000, more=b"", **scope):
    """{route: attribute} for a router and its node segment."""
    address = bytes([10, 255, 0, number])
    facts = tlv(1026, (name or f"r{number}").encode()) + tlv(1028, address)
    facts += tlv(1034, b"\x80\0" + (8000).to_bytes(3) + tlv(1161, block.to_bytes(3)))
    return {
        route(1, number, **scope): more + facts,
        route(3, number, tlv(265, b"\x20" + address), **scope): tlv(
            1158, b"\x40\0\0\0" + number.to_bytes(4)
        ),
    }


def way(source, target, member=0, metric=10, gigabits=10, more=b"", **scope):
    """{route: attribute} for one direction of a link."""
    far = tlv(257, tlv(515, igp_id(target, scope.get("protocol", ISIS_2))))
    numbers = (one if isinstance(one, int) else 200 for one in (source, target))
    own = b"" if isinstance(source, tuple) else tlv(259, bytes([10, *numbers, member + 1]))
    facts = tlv(1089, struct.pack("!f", gigabits * 1.25e8)) * bool(gigabits)
    return {route(2, source, far + own, **scope): more + facts + tlv(1095, metric.to_bytes(3))}


def cable(one, other, **values):
    return way(one, other, **values) | way(other, one, **values)


def square(**scope):
    """r1 - r2 - r4 and r1 - r3 - r4, of which the second is longer."""
    routes = cable(1, 2, **scope) | cable(2, 4, **scope) | cable(1, 3, **scope)
    routes |= cable(3, 4, metric=20, **scope)
    for number in 1, 2, 3, 4:
        routes |= router(number, **scope)
    return routes


def advertising(routes):
    return b"".join(advertise(*entry) for entry in routes.items())


def attributes_of(body):
    found, at = {}, 4
    while at < len(body):
        first = at + (4 if body[at] & 0x10 else 3)
        end = first + int.from_bytes(body[at + 2 : first])
        found[body[at + 1]], at = body[first:end], end
    return found


class Peer:
    """One connection with the daemon."""

    def __init__(self, reader, writer):
        self.reader, self.writer, self.received = reader, writer, b""

    def send(self, *messages):
        self.writer.write(b"".join(messages))

    async def next(self):
        """The next message's type and body, or None at the end of the connection."""
        try:
            header = await self.reader.readexactly(19)
            body = await self.reader.readexactly(int.from_bytes(header[16:18]) - 19)
        except (asyncio.IncompleteReadError, ConnectionError):
            return None
        self.received += header + body
        return header[18], body

    async def greet(self, **values):
        self.send(opening(**values), message(KEEPALIVE))
        assert [(await self.next())[0] for _ in range(2)] == [OPEN, KEEPALIVE]
        return self

    async def notification(self):
        """The code and subcode that the connection ends with, or None."""
        while found := await self.next():
            if found[0] == NOTIFICATION:
                return tuple(found[1][:2])
        return None

    async def policy_update(self):
        """The attributes of the next update of SR policies."""
        while True:
            kind, body = await self.next()
            found = attributes_of(body) if kind == UPDATE else {}
            if (found.get(14) or found.get(15, b"")).startswith(SR_POLICY):
                return found
