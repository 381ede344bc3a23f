"""A switch's flows and groups as plain data, and changes to them."""

from enum import IntEnum, auto
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

Network = IPv4Network | IPv6Network

ETH_IPV4 = 0x0800
ETH_ARP = 0x0806
ETH_IPV6 = 0x86DD
ETH_MPLS = 0x8847
SELECT_GROUP = 1
FAILOVER_GROUP = 3
FORK_TTL = 254  # of the labels that a fork pushes, by which its group is known when it is read back
ANY = 0xFFFFFFFF  # as a port, a group or a buffer
# Reserved ports: back where it came from, through the flow tables, and to the daemon.
IN_PORT, TABLE, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFF9, 0xFFFFFFFD


def _oxm(number: int, size: int, kind: int = 0x8000) -> int:
    return kind << 16 | number << 9 | size


class Field(IntEnum):
    """A packet's fields, by their OXM headers: class, number and size in bytes."""

    IN_PORT = _oxm(0, 4)
    ETH_DST = _oxm(3, 6)
    ETH_SRC = _oxm(4, 6)
    IP_DSCP = _oxm(8, 1)
    IP_PROTO = _oxm(10, 1)
    IPV4_SRC = _oxm(11, 4)
    ARP_OP = _oxm(21, 2)
    ARP_SPA = _oxm(22, 4)
    ARP_TPA = _oxm(23, 4)
    ARP_SHA = _oxm(24, 6)
    ARP_THA = _oxm(25, 6)
    IPV6_SRC = _oxm(26, 16)
    IPV6_DST = _oxm(27, 16)
    ICMPV6_TYPE = _oxm(29, 1)
    ND_TARGET = _oxm(31, 16)
    ND_TLL = _oxm(33, 6)
    NX_IN_PORT = _oxm(0, 2, 0)  # Open vSwitch's own, which unlike the standard one may be set
    # Open vSwitch's own, which only its userspace datapath can set.
    ND_FLAGS = _oxm(1, 4, 0x1000)
    ND_OPTION_TYPE = _oxm(2, 1, 0x1000)

    @property
    def size(self) -> int:
        return self & 0xFF

    def equals(self, value: int) -> bytes:
        """Encode the field with a value, for a match or for an action that sets it."""
        return self.to_bytes(4) + value.to_bytes(self.size)

    def within(self, prefix: Network) -> bytes:
        """Encode a match on a prefix, in the form that a switch reads it back in."""
        if prefix.prefixlen == prefix.max_prefixlen:
            return self.equals(int(prefix.network_address))
        address, mask = int(prefix.network_address), int(prefix.netmask)
        return self.masked(address, mask) if mask else b""

    def masked(self, value: int, mask: int) -> bytes:
        header = self + 0x100 + self.size  # the mask flag, and twice the size
        return header.to_bytes(4) + value.to_bytes(self.size) + mask.to_bytes(self.size)


class Op(IntEnum):
    """The kinds of action, and of instruction."""

    OUTPUT = auto()
    GROUP = auto()
    PUSH_MPLS = auto()
    POP_MPLS = auto()
    SET_LABEL = auto()
    SET_MPLS_TTL = auto()
    DEC_MPLS_TTL = auto()
    DEC_IP_TTL = auto()
    SET_FIELD = auto()
    COPY_FIELD = auto()  # its value is the field to copy from
    METER = auto()  # only ever first
    GOTO_TABLE = auto()  # only ever last
    OTHER = auto()  # read from a switch; never written, so it equals nothing that is wanted


class Action(NamedTuple):
    """One thing that a flow or a bucket does to a packet."""

    op: Op
    value: int = 0
    field: int = 0  # the `Field` that is written


Actions = tuple[Action, ...]
SET_FORK_TTL = Action(Op.SET_MPLS_TTL, FORK_TTL)


def value_of(op: Op, actions: Actions) -> int | None:
    for action in actions:
        if action.op is op:
            return action.value
    return None


_GROUP, _OUTPUT, _SET_LABEL = Op.GROUP, Op.OUTPUT, Op.SET_LABEL


def ways_out(actions: Actions) -> tuple[int | None, int, int | None]:
    """The group that they lead to, the port (or 0) and the label that they send."""
    group, port, label = None, 0, None
    for op, value, _ in actions:
        if op is _SET_LABEL:
            label = value
        elif op is _OUTPUT:
            port = value
        elif op is _GROUP:
            group = value
    return group, port, label


class FlowKey(NamedTuple):
    """What identifies a flow. Writing a flow replaces any other with the same key."""

    table: int
    priority: int
    eth_type: int | None = None
    label: int | None = None
    destination: Network | None = None
    other_fields: bytes = b""  # in OXM, in rising order of their headers

    def __str__(self) -> str:
        subject = self.destination or ("a flow" if self.label is None else f"label {self.label}")
        return f"{subject} in table {self.table}"


class Flow(NamedTuple):
    """A flow entry, without its key."""

    cookie: int
    actions: Actions


class Bucket(NamedTuple):
    """One of a group's choices, usable while the port or group that it watches is live."""

    weight: int
    watch_port: int
    actions: Actions
    watch_group: int = ANY


class Group(NamedTuple):
    """A select or fast-failover group, without its id."""

    buckets: tuple[Bucket, ...]
    type: int = SELECT_GROUP
    # Read from a switch that could hash it better. Never wanted, so the group is written again.
    poorly_hashed: bool = False

    @property
    def is_fork(self) -> bool:
        """Whether ECMP forks here. Such a group must hash as no other switch on the way does."""
        return bool(self.buckets) and SET_FORK_TTL in self.buckets[0].actions


class PacketIn(NamedTuple):
    """A frame that one of our flows sent to the daemon."""

    table: int
    port: int  # where it entered the switch
    frame: bytes


class PacketOut(NamedTuple):
    """A frame for a switch to send out of a port."""

    port: int
    frame: bytes


class FlowChange(NamedTuple):
    """One flow to write or delete."""

    key: FlowKey
    flow: Flow
    deletes: bool = False

    def __str__(self) -> str:
        return f"{'delete' if self.deletes else 'write'} {self.key}"
