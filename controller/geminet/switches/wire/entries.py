"""Flows and groups on the wire. What we cannot express is read as unequal to all that we can."""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from geminet.switches.tables.entries import (
    ANY,
    CONTROLLER,
    ETH_IPV4,
    ETH_IPV6,
    ETH_MPLS,
    SELECT_GROUP,
    Action,
    Actions,
    Bucket,
    Field,
    Flow,
    FlowChange,
    FlowKey,
    Group,
    Network,
    Op,
)
from geminet.switches.tables.pipeline import PRIORITY, ROUTE_TABLE
from geminet.switches.wire.messages import (
    ONF,
    V13,
    V15,
    Kind,
    ProtocolError,
    Request,
    records,
    unpack,
)

# The heads of match fields: class, field and mask flag.
_ETH_TYPE, _IPV4_DST, _IPV6_DST, _MPLS_LABEL = (0x800000 | field << 1 for field in (5, 12, 27, 34))
_MASKED = 1
_OXM_MATCH = 1
_GOTO_TABLE, _APPLY_ACTIONS, _METER_INSTRUCTION = 1, 4, 6
_SET_FIELD, _COPY_FIELD, _EXPERIMENTER = 25, 28, 0xFFFF
_ONF_COPY_FIELD = struct.pack("!IH2x", ONF, 3200)  # how OpenFlow 1.3 has it
_LABEL_FIELD = _MPLS_LABEL << 8 | 4
_WHOLE_PACKET = 0xFFFF  # how much of it the controller gets
_WEIGHT, _WATCH_PORT, _WATCH_GROUP = range(3)  # a bucket's properties, in OpenFlow 1.5
# Open vSwitch's group property `selection_method=dp_hash`. Its default hash leaves out UDP ports.
_DP_HASH = struct.pack("!HHII4x16s", _EXPERIMENTER, 40, 0x154D, 1, b"dp_hash")

# Each action's type, and the layout of what follows its type and length.
_ACTIONS = {
    Op.OUTPUT: (0, struct.Struct("!I8x")),
    Op.SET_MPLS_TTL: (15, struct.Struct("!B3x")),
    Op.DEC_MPLS_TTL: (16, struct.Struct("!I")),
    Op.PUSH_MPLS: (19, struct.Struct("!H2x")),
    Op.POP_MPLS: (20, struct.Struct("!H2x")),
    Op.GROUP: (22, struct.Struct("!I")),
    Op.DEC_IP_TTL: (24, struct.Struct("!I")),
    Op.METER: (29, struct.Struct("!I")),  # an instruction, in OpenFlow 1.3
}
_OPS = {kind: (op, layout) for op, (kind, layout) in _ACTIONS.items()}
_OTHER = Action(Op.OTHER)
FORGET_PORT = Action(Op.SET_FIELD, 0, Field.NX_IN_PORT)

_ADD_FLOW, _DELETE_FLOW = 0, 4  # Adding over a flow replaces it in one step, with its counters.
_WHOLE_COOKIE = 2**64 - 1

_FLOW_HEAD, _NO_FILTER = struct.Struct("!QQBB4xH12s4x"), ANY.to_bytes(4) * 3
_GROUP_HEAD, _BUCKETS_HEAD = struct.Struct("!HBxI"), struct.Struct("!H2xI")
_BUCKET_13, _TAGGED_NUMBER = struct.Struct("!HHII4x"), struct.Struct("!HHI")
_LABEL_MATCH = struct.Struct("!HHIHII6x")
_LABEL_FIELDS = _LABEL_MATCH.pack(0, 0, _ETH_TYPE << 8 | 2, ETH_MPLS, _LABEL_FIELD, 0)[4:14]


class Dialect(NamedTuple):
    """How one switch has its entries written."""

    version: int = V13
    dp_hash: bool = False  # It takes Open vSwitch's choice of hash, which needs OpenFlow 1.5.
    seed: int = 0  # of the hash where ECMP forks; each switch has its own
    turns_back: bool = False  # It can forget a packet's port, as Open vSwitch can.

    def spelled(self, actions: Actions) -> Actions:
        """A flow's actions as they are written.

        Into a bypass or out of one, a packet may have to leave by the port that it came in by.
        OpenFlow would drop it, so a label that leads to a group first forgets that port.
        """
        is_label = bool(actions) and actions[0].op in (Op.DEC_MPLS_TTL, Op.POP_MPLS)
        if self.turns_back and is_label and actions[-1].op is Op.GROUP:
            return *actions[:-1], FORGET_PORT, actions[-1]
        return actions

    def hash_property(self, kind: int, is_fork: bool) -> bytes:
        if not self.dp_hash or kind != SELECT_GROUP:
            return b""
        return _DP_HASH + (self.seed if is_fork else 0).to_bytes(8)


PLAIN = Dialect()


def encode_flow(change: FlowChange, version: int = V13) -> Request:
    key, (cookie, actions), deletes = change
    instructions = b"" if deletes else encode_instructions(actions, version)
    return Request(
        Kind.FLOW_MOD, flow_head(key, cookie, deletes) + encode_match(key) + instructions
    )


def flow_head(key: FlowKey, cookie: int, deletes: bool) -> bytes:
    mask, command = (_WHOLE_COOKIE, _DELETE_FLOW) if deletes else (0, _ADD_FLOW)
    return _FLOW_HEAD.pack(cookie, mask, key.table, command, key.priority, _NO_FILTER)


def encode_group(
    verb: int, number: int, kind: int, buckets: bytes, is_fork: bool, dialect: Dialect
) -> bytes:
    """The verbs of rows are numbered as OpenFlow's commands for groups are."""
    head = _GROUP_HEAD.pack(verb, kind, number)
    if dialect.version == V13:
        return head + buckets
    method = buckets and dialect.hash_property(kind, is_fork)
    return head + _BUCKETS_HEAD.pack(len(buckets), ANY) + buckets + method


def encode_bucket(number: int, bucket: Bucket, kind: int, version: int) -> bytes:
    if version == V13:
        return _encode_bucket_13(bucket)
    return _encode_bucket_15(number, bucket, kind == SELECT_GROUP)


def _encode_bucket_13(bucket: Bucket) -> bytes:
    actions, watched = encode_actions(bucket.actions, V13), (bucket.watch_port, bucket.watch_group)
    return _BUCKET_13.pack(16 + len(actions), bucket.weight, *watched) + actions


def _encode_bucket_15(number: int, bucket: Bucket, weighted: bool) -> bytes:
    weight, port, actions, group = bucket
    encoded = encode_actions(actions, V15)
    properties = _TAGGED_NUMBER.pack(_WEIGHT, 8, weight << 16) if weighted else b""
    if port != ANY:
        properties += _TAGGED_NUMBER.pack(_WATCH_PORT, 8, port)
    if group != ANY:
        properties += _TAGGED_NUMBER.pack(_WATCH_GROUP, 8, group)
    size = len(encoded)
    return _TAGGED_NUMBER.pack(8 + size + len(properties), size, number) + encoded + properties


def label_match(label: int) -> bytes:
    return _LABEL_MATCH.pack(_OXM_MATCH, 18, _ETH_TYPE << 8 | 2, ETH_MPLS, _LABEL_FIELD, label)


def encode_match(key: FlowKey) -> bytes:
    fields = b""
    if key.eth_type is not None:
        fields += _field(_ETH_TYPE, key.eth_type.to_bytes(2))
    if key.label is not None:
        fields += _field(_MPLS_LABEL, key.label.to_bytes(4))
    if (prefix := key.destination) is not None and prefix.prefixlen:
        head = _IPV4_DST if prefix.version == 4 else _IPV6_DST
        if prefix.prefixlen == prefix.max_prefixlen:
            fields += _field(head, prefix.network_address.packed)
        else:
            fields += _field(head | _MASKED, prefix.network_address.packed + prefix.netmask.packed)
    match = _tagged(_OXM_MATCH, fields + key.other_fields)
    return match + bytes(-len(match) % 8)


def _field(head: int, value: bytes) -> bytes:
    return (head << 8 | len(value)).to_bytes(4) + value


def _tagged(kind: int, body: bytes) -> bytes:
    return struct.pack("!HH", kind, 4 + len(body)) + body


def _padded(kind: int, body: bytes) -> bytes:
    return _tagged(kind, body + bytes(-(4 + len(body)) % 8))


def encode_instructions(actions: Actions, version: int) -> bytes:
    meter = goto = b""
    if actions and actions[0].op is Op.METER and version == V13:
        meter, actions = _tagged(_METER_INSTRUCTION, actions[0].value.to_bytes(4)), actions[1:]
    if actions and actions[-1].op is Op.GOTO_TABLE:
        actions, goto = actions[:-1], _tagged(_GOTO_TABLE, struct.pack("!B3x", actions[-1].value))
    applied = encode_actions(actions, version)
    return (
        meter
        + (applied and _TAGGED_NUMBER.pack(_APPLY_ACTIONS, 8 + len(applied), 0) + applied)
        + goto
    )


def encode_actions(actions: Actions, version: int) -> bytes:
    return b"".join(_encode_action(action, version) for action in actions)


def _encode_action(action: Action, version: int) -> bytes:
    op, value, field = action
    if op is Op.SET_LABEL:
        op, field = Op.SET_FIELD, _LABEL_FIELD
    if op is Op.SET_FIELD:
        return _padded(_SET_FIELD, field.to_bytes(4) + value.to_bytes(field & 0xFF))
    if op is Op.COPY_FIELD:
        copy = struct.pack("!H6xII", 8 * (field & 0xFF), value, field)
        if version == V15:
            return _padded(_COPY_FIELD, copy)
        return _padded(_EXPERIMENTER, _ONF_COPY_FIELD + copy)
    kind, layout = _ACTIONS[op]
    if op is Op.OUTPUT and value == CONTROLLER:
        return _padded(kind, struct.pack("!IH", value, _WHOLE_PACKET))
    return _tagged(kind, layout.pack(value))


class FlowRecord(NamedTuple):
    """One flow of a switch's list, cut into its parts."""

    table: int
    priority: int
    cookie: int
    fields: bytes  # of its match
    statistics: bytes  # OpenFlow 1.3's fixed head, or 1.5's OXS fields
    instructions: bytes

    @property
    def key(self) -> FlowKey:
        return _decode_match(self.table, self.priority, self.fields)

    @property
    def plain_label(self) -> int | None:
        """Its label, if its key is just that of one of our tunnels."""
        is_plain = self[:2] == (ROUTE_TABLE, PRIORITY) and self.fields[:-4] == _LABEL_FIELDS
        return int.from_bytes(self.fields[-4:]) if is_plain else None

    def decoded(self) -> Flow:
        return Flow(self.cookie, _decode_instructions(self.instructions))


def flow_records(body: bytes, version: int) -> Iterator[FlowRecord]:
    """Cut one part of a switch's list of flows into its records."""
    layout, head = ("!2xB9xH10xQ", 48) if version == V13 else ("!4xBxH8xQ", 24)
    for record in records(body, length_at=0, shortest=head + 8):
        table, priority, cookie = unpack(layout, record)
        fields, end = field_list(record, head)
        statistics, end = (record[:head], end) if version == V13 else field_list(record, end)
        yield FlowRecord(table, priority, cookie, fields, statistics, record[end:])


def flows_digest(parts: Iterable[bytes], version: int) -> bytes:
    """A digest of a switch's list of flows without their counters, far quicker than decoding it."""
    digest = hashlib.blake2b()
    for body in parts:
        for record in records(body, length_at=0, shortest=56 if version == V13 else 32):
            if version == V13:
                digest.update(record[:4] + record[12:32] + record[48:])
            else:
                match_end = 24 + (int.from_bytes(record[26:28]) + 7) // 8 * 8
                digest.update(record[2:match_end] + record[field_list(record, match_end)[1] :])
    return digest.digest()


def field_list(data: bytes, start: int) -> tuple[bytes, int]:
    """The fields of the match or the statistics that begin at `start`, and where that ends."""
    (length,) = unpack("!2xH", data, start)
    end = start + length + -length % 8
    if length < 4 or end > len(data):
        raise ProtocolError("a match does not fit its message")
    return data[start + 4 : start + length], end


def each_field(fields: bytes) -> Iterator[tuple[int, bytes]]:
    """Each OXM or OXS field's header and value."""
    while fields:
        (header,) = unpack("!I", fields)
        if (end := 4 + (header & 0xFF)) > len(fields):
            raise ProtocolError("a field does not fit its match")
        yield header, fields[4:end]
        fields = fields[end:]


class GroupRecord(NamedTuple):
    """One group of a switch's list, cut into its parts."""

    number: int
    type: int
    buckets: list[bytes]
    properties: bytes

    def decoded(self, dialect: Dialect = PLAIN) -> Group:
        decode = _decode_bucket_13 if dialect.version == V13 else _decode_bucket_15
        group = Group(tuple(map(decode, self.buckets)), self.type)
        wanted = dialect.hash_property(self.type, group.is_fork)
        return group._replace(poorly_hashed=bool(wanted) and self.properties != wanted)


def group_records(body: bytes, version: int) -> Iterator[GroupRecord]:
    """Cut one part of a switch's list of groups into its records."""
    for record in records(body, length_at=0, shortest=8):
        kind, number = unpack("!2xBxI", record)
        start, end = (8, len(record)) if version == V13 else (16, 16 + unpack("!8xH", record)[0])
        buckets = records(record[start:end], length_at=0, shortest=16 if version == V13 else 8)
        yield GroupRecord(number, kind, list(buckets), record[end:])


def _decode_bucket_13(record: bytes) -> Bucket:
    weight, watch_port, watch_group = unpack("!2xHII", record)
    return Bucket(weight, watch_port, _decode_actions(record[16:]), watch_group)


def _decode_bucket_15(record: bytes) -> Bucket:
    end = 8 + unpack("!2xH", record)[0]
    found = {_WEIGHT: 0, _WATCH_PORT: ANY, _WATCH_GROUP: ANY}
    for each in records(record[end:], length_at=2, shortest=8, padded=True):
        kind, value = unpack("!H2xI", each)
        found[kind] = value >> 16 if kind == _WEIGHT else value
    actions = _decode_actions(record[8:end])
    return Bucket(found[_WEIGHT], found[_WATCH_PORT], actions, found[_WATCH_GROUP])


@lru_cache(maxsize=2**14)
def _decode_match(table: int, priority: int, fields: bytes) -> FlowKey:
    eth_type, label, destination, others = None, None, None, []
    for header, value in each_field(fields):
        if (head := header >> 8) == _ETH_TYPE:
            eth_type = int.from_bytes(value)
        elif head == _MPLS_LABEL:
            label = int.from_bytes(value)
        elif prefix := _decode_prefix(head, value):
            destination = prefix
        else:
            others.append(header.to_bytes(4) + value)
    if destination is None and eth_type in (ETH_IPV4, ETH_IPV6):  # A default route has no field.
        destination = IPv4Network((0, 0)) if eth_type == ETH_IPV4 else IPv6Network((0, 0))
    return FlowKey(table, priority, eth_type, label, destination, b"".join(sorted(others)))


def _decode_prefix(head: int, value: bytes) -> Network | None:
    """The prefix in a destination field. None for other fields, and for masks of no prefix."""
    size = {_IPV4_DST: 4, _IPV6_DST: 16}.get(head & ~_MASKED)
    if size is None or len(value) != (2 * size if head & _MASKED else size):
        return None
    mask = value[size:] or b"\xff" * size
    address = int.from_bytes(value[:size]), int.from_bytes(mask).bit_count()
    prefix = IPv4Network(address, strict=False) if size == 4 else IPv6Network(address, strict=False)
    return prefix if prefix.netmask.packed == mask else None


def _decode_instructions(data: bytes) -> Actions:
    applied: Actions = ()
    goto: Actions = ()
    for record in records(data, length_at=2, shortest=8):
        kind = int.from_bytes(record[:2])
        if kind == _GOTO_TABLE:
            goto = (Action(Op.GOTO_TABLE, record[4]),)
        elif kind == _METER_INSTRUCTION:
            applied = (Action(Op.METER, *unpack("!4xI", record)), *applied)
        else:
            applied += _decode_actions(record[8:]) if kind == _APPLY_ACTIONS else (_OTHER,)
    return applied + goto


def _decode_actions(data: bytes) -> Actions:
    return tuple(map(_decode_action, records(data, length_at=2, shortest=8)))


@lru_cache(maxsize=2**12)
def _decode_action(record: bytes) -> Action:
    kind = int.from_bytes(record[:2])
    if kind == _SET_FIELD:
        (field,) = unpack("!4xI", record)
        value = int.from_bytes(record[8 : 8 + (field & 0xFF)])
        if field == _LABEL_FIELD:
            return Action(Op.SET_LABEL, value)
        return Action(Op.SET_FIELD, value, field)
    if kind == _COPY_FIELD or (kind == _EXPERIMENTER and record[4:12] == _ONF_COPY_FIELD):
        bits, offsets, source, field = unpack("!HI2xII", record, 4 if kind == _COPY_FIELD else 12)
        whole = bits == 8 * (field & 0xFF) and not offsets
        return Action(Op.COPY_FIELD, source, field) if whole else _OTHER
    if kind not in _OPS:
        return _OTHER
    op, layout = _OPS[kind]
    if op in (Op.DEC_IP_TTL, Op.DEC_MPLS_TTL):  # The rest is padding, which may hold anything.
        return Action(op)
    return Action(op, *unpack(layout.format, record, 4))
