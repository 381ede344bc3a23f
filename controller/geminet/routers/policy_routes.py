"""SR policies as BGP routes (RFC 9830)."""

import struct
from collections.abc import Iterable, Iterator
from socket import inet_aton

from geminet.formats.fields import MPLS_LABELS
from geminet.network.topology import Topology
from geminet.planning.sr_policies import SegmentList, SrPolicy
from geminet.routers.bgp.messages import Attribute, tlv
from geminet.routers.bgp.session import Routes

SR_POLICY_TUNNEL = 15
PREFERENCE, BINDING_SID, SEGMENT_LIST = 12, 13, 128  # in the tunnel
WEIGHT, LABEL_SEGMENT = 9, 1  # in a list
LABEL_SHIFT = 12  # A label is followed by a traffic class, a bottom-of-stack bit and a TTL.
_RECEIVER_CHOOSES_TTL = 255
_ROUTE_BITS = 96
_ROUTE_TARGET_BY_ADDRESS = b"\x01\x02"


def policy_routes(
    policies: Iterable[SrPolicy], topology: Topology, preference: int, binding_offset: int | None
) -> Routes:
    """A route for each policy whose ends have router ids.

    Its distinguisher is the head-end's, so that it is the same route from any run of the daemon.
    """
    nodes, routes = {node.id: node for node in topology.nodes}, {}
    bindings = binding_sids(topology, binding_offset) if binding_offset else {}
    for policy in policies:
        source, target = nodes[policy.source], nodes[policy.target]
        if not (source.router_id and target.router_id and target.sid):
            continue
        head_end, endpoint = inet_aton(source.router_id), inet_aton(target.router_id)
        parts = [_number(PREFERENCE, preference)]
        if target.id in bindings:
            parts.append(_number(BINDING_SID, bindings[target.id] << LABEL_SHIFT))
        parts += (tlv(SEGMENT_LIST, b"".join(_parts(one)), "!BH") for one in policy.segment_lists)
        routes[struct.pack("!B4sI4s", _ROUTE_BITS, head_end, policy.color, endpoint)] = {
            int(Attribute.EXTENDED_COMMUNITIES): _ROUTE_TARGET_BY_ADDRESS + head_end + bytes(2),
            int(Attribute.TUNNEL_ENCAPSULATION): tlv(SR_POLICY_TUNNEL, b"".join(parts)),
        }
    return routes


def binding_sids(topology: Topology, offset: int) -> dict[str, int]:
    """By endpoint. One has none if it would be no label, or one that is known to be in use."""
    taken = {node.sid for node in topology.nodes}
    taken |= {label for link in topology.links for label in (link.source_sid, link.target_sid)}
    labels = {node.id: node.sid + offset for node in topology.nodes if node.sid}
    return {name: one for name, one in labels.items() if one in MPLS_LABELS and one not in taken}


def _parts(segment_list: SegmentList) -> Iterator[bytes]:
    yield b"\0"  # reserved
    yield _number(WEIGHT, segment_list.weight)
    for label in segment_list.labels:
        yield _number(LABEL_SEGMENT, label << LABEL_SHIFT | _RECEIVER_CHOOSES_TTL)


def _number(kind: int, value: int) -> bytes:
    """A sub-TLV of flags, a reserved byte and a 32-bit number."""
    return struct.pack("!BBxxI", kind, 6, value)
