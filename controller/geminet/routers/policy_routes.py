"""SR policies as BGP routes (RFC 9830)."""

import struct
from collections.abc import Iterable, Iterator, Sequence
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
_BLOCK_STEP = 100  # So a new node seldom moves a color's binding SIDs.

Bindings = dict[tuple[int, str], int]  # labels, by color and endpoint


def policy_routes(
    policies: Iterable[SrPolicy], topology: Topology, preference: int, bindings: Bindings
) -> Routes:
    """A route for each policy whose ends have router ids.

    Its distinguisher is the head-end's, so that it is the same route from any run of the daemon.
    The color is part of its key, so a pair has one for each class.
    """
    nodes, routes = {node.id: node for node in topology.nodes}, {}
    for policy in policies:
        source, target = nodes[policy.source], nodes[policy.target]
        if not (source.router_id and target.router_id and target.sid):
            continue
        head_end, endpoint = inet_aton(source.router_id), inet_aton(target.router_id)
        parts = [_number(PREFERENCE, preference)]
        if label := bindings.get((policy.color, target.id)):
            parts.append(_number(BINDING_SID, label << LABEL_SHIFT))
        parts += (tlv(SEGMENT_LIST, b"".join(_parts(one)), "!BH") for one in policy.segment_lists)
        routes[struct.pack("!B4sI4s", _ROUTE_BITS, head_end, policy.color, endpoint)] = {
            int(Attribute.EXTENDED_COMMUNITIES): _ROUTE_TARGET_BY_ADDRESS + head_end + bytes(2),
            int(Attribute.TUNNEL_ENCAPSULATION): tlv(SR_POLICY_TUNNEL, b"".join(parts)),
        }
    return routes


def binding_sids(topology: Topology, offset: int, colors: Sequence[int]) -> Bindings:
    """Each endpoint's label plus `offset` for the first color, and a block higher for each other.

    A head-end's policies must all differ in it. One has none if it would be no label, or one that
    is known to be in use.
    """
    taken = {node.sid for node in topology.nodes}
    taken |= {label for link in topology.links for label in (link.source_sid, link.target_sid)}
    sids = {node.id: node.sid for node in topology.nodes if node.sid}
    span = max(sids.values(), default=0) - min(sids.values(), default=0)
    block = (span // _BLOCK_STEP + 1) * _BLOCK_STEP
    labels = {
        (color, name): sid + offset + place * block
        for place, color in enumerate(colors)
        for name, sid in sids.items()
    }
    return {key: one for key, one in labels.items() if one in MPLS_LABELS and one not in taken}


def _parts(segment_list: SegmentList) -> Iterator[bytes]:
    yield b"\0"  # reserved
    yield _number(WEIGHT, segment_list.weight)
    for label in segment_list.labels:
        yield _number(LABEL_SEGMENT, label << LABEL_SHIFT | _RECEIVER_CHOOSES_TTL)


def _number(kind: int, value: int) -> bytes:
    """A sub-TLV of flags, a reserved byte and a 32-bit number."""
    return struct.pack("!BBxxI", kind, 6, value)
