"""The entries that Geminet writes, and how it knows them again.

Table 0 has a **route** for every prefix and an entry for every label. The end of a tunnel pops the
label and goes on to table 1, which only has **deliveries** to the switch's own prefixes. A packet
that has left a tunnel can therefore never enter another, and cannot loop.

A route leads to its pair's select group. Each bucket of that pushes a label, either itself or, if
it has backups, through a **failover** group whose first bucket does so.

A class has routes of its own, which match its DSCP values too. In transit, a label leaves through
its port's failover group, which may push a second: see `bypasses.py`.

Where ECMP forks, the label is popped, so that the switch can hash what lies beneath, and a select
group pushes the next. Routes that follow ECMP from there lead to the same group.

Tables 2 to 4 have only **local** flows, and so has a part of table 0: see `sync/local.py`.
"""

from collections.abc import Container, Iterable
from enum import IntEnum
from hashlib import blake2b

import numpy as np

from geminet.network.arrays import Ints
from geminet.switches.tables.entries import (
    ANY,
    CONTROLLER,
    ETH_IPV4,
    ETH_IPV6,
    ETH_MPLS,
    SET_FORK_TTL,
    Action,
    Actions,
    Bucket,
    Field,
    Flow,
    FlowKey,
    Network,
    Op,
)

ROUTE_TABLE = 0
DELIVERY_TABLE = 1
NEIGHBOUR_TABLE = 2
ADVERTISEMENT_TABLE = 3
PUNT_TABLE = 4  # meters what goes to the daemon
PRIORITY = 1000  # plus the prefix's length
TUNNEL_TTL = 255

LABELS = range(0x10000, 0x100000)
GROUP_IDS = range(0x47000000, 0x48000000)
# A cookie is this mark and a 48-bit fingerprint of what the entry means.
COOKIE_MARK = 0x474E << 48
COOKIE_MASK = 0xFFFF << 48
LOCAL_COOKIE = COOKIE_MARK | 2**48 - 1
METER_IDS = range(0xFFFF, 0x7FFF, -1)
METERED_PACKETS_PER_SECOND = 100

Flows = dict[FlowKey, Flow]

ETH_TYPES = {4: ETH_IPV4, 6: ETH_IPV6}
_DEC_IP_TTL = Action(Op.DEC_IP_TTL)
_DEC_MPLS_TTL = Action(Op.DEC_MPLS_TTL)
_PUSH = Action(Op.PUSH_MPLS, ETH_MPLS), Action(Op.SET_MPLS_TTL, TUNNEL_TTL)

DROP = Flow(COOKIE_MARK, ())
TO_NEIGHBOUR_TABLE = Flow(COOKIE_MARK, (_DEC_IP_TTL, Action(Op.GOTO_TABLE, NEIGHBOUR_TABLE)))
TO_PUNT_TABLE = Flow(LOCAL_COOKIE, (Action(Op.GOTO_TABLE, PUNT_TABLE),))


def cookie_for(*meaning: int) -> int:
    """Make an entry's cookie. It is the same in every run, so a later process can read it."""
    digest = blake2b((b"%d," * len(meaning) % meaning)[:-1], digest_size=6).digest()
    return COOKIE_MARK | int.from_bytes(digest)


def is_ours(cookie: int) -> bool:
    return cookie & COOKIE_MASK == COOKIE_MARK


def is_route(key: FlowKey) -> bool:
    return key.table == ROUTE_TABLE and key.destination is not None


def route_key(prefix: Network) -> FlowKey:
    return _prefix_key(ROUTE_TABLE, prefix)


def class_route_keys(
    prefix: Network, dscp: Iterable[int], prefixes: Container[Network]
) -> list[FlowKey]:
    """A class's routes to a prefix. They outrank its plain route, and no longer prefix's.

    So they have the priority of its halves, and leave out a half that is one of the `prefixes`.
    """
    halves: list[Network] = [*prefix.subnets()] if prefix.num_addresses > 1 else []
    free = [half for half in halves if half not in prefixes]
    key = route_key(prefix)._replace(priority=PRIORITY + prefix.prefixlen + 1)
    return [
        key._replace(destination=matched, other_fields=Field.IP_DSCP.equals(value))
        for matched in ([prefix] if free == halves else free)
        for value in dscp
    ]


def prefix_routed_by(key: FlowKey) -> Network | None:
    """The prefix that a plain route or a class's is for. None for any other flow."""
    if key.table != ROUTE_TABLE or key.destination is None:
        return None
    length, marks = key.priority - PRIORITY, key.other_fields
    if not marks:
        return key.destination
    if (
        marks[:-1] != Field.IP_DSCP.to_bytes(4)
        or not 0 <= key.destination.prefixlen - length + 1 <= 1
    ):
        return None
    return key.destination.supernet(new_prefix=length - 1) if length else None


def delivery_key(prefix: Network) -> FlowKey:
    return _prefix_key(DELIVERY_TABLE, prefix)


def _prefix_key(table: int, prefix: Network) -> FlowKey:
    return FlowKey(table, PRIORITY + prefix.prefixlen, ETH_TYPES[prefix.version], None, prefix)


def label_key(label: int) -> FlowKey:
    return FlowKey(ROUTE_TABLE, PRIORITY, ETH_MPLS, label)


def deliver(port: int) -> Flow:
    return Flow(COOKIE_MARK, (_DEC_IP_TTL, Action(Op.OUTPUT, port)))


class Punt(IntEnum):
    """The kinds of packet that a switch sends to the daemon. Each port has a meter for each."""

    ANNOUNCEMENT = 0
    ANSWER = 1
    UNRESOLVED = 2
    PING = 3
    PROBE = 4
    OWN_PROBE = 5


def meter_of(usable: range, kind: Punt, port: int = 0) -> int | None:
    """The port's own meter, if the switch has enough. Port 0's are those that ports can share.

    It depends on no other port, so a change of the topology renumbers nothing.
    """
    place = port * len(Punt) + kind
    return usable[place] if place < len(usable) else None


def edge_meter(usable: range, kind: Punt, port: int) -> int | None:
    """The port's own meter, or else the shared one."""
    return meter_of(usable, kind, port) or meter_of(usable, kind)


def local_flow(*actions: Action) -> Flow:
    return Flow(LOCAL_COOKIE, actions)


def punt(meter: int | None) -> Flow:
    """Send the packet to the daemon."""
    limit = () if meter is None else (Action(Op.METER, meter),)
    return local_flow(*limit, Action(Op.OUTPUT, CONTROLLER))


def enter_group(cookie: int, group_id: int) -> Flow:
    return Flow(cookie, (_DEC_IP_TTL, Action(Op.GROUP, group_id)))


def swap_label(cookie: int, port: int, label: int) -> Flow:
    return Flow(cookie, (_DEC_MPLS_TTL, *_send(port, label)))


def guarded_swap(cookie: int, group_id: int, label: int) -> Flow:
    return Flow(cookie, (_DEC_MPLS_TTL, Action(Op.SET_LABEL, label), Action(Op.GROUP, group_id)))


def end_bypass(cookie: int, port: int) -> Flow:
    return Flow(cookie, (Action(Op.POP_MPLS, ETH_MPLS), Action(Op.OUTPUT, port)))


def pop_label(cookie: int, ip_version: int) -> Flow:
    pop = Action(Op.POP_MPLS, ETH_TYPES[ip_version])
    return Flow(cookie, (pop, Action(Op.GOTO_TABLE, DELIVERY_TABLE)))


def fork_label(cookie: int, ip_version: int, group_id: int) -> Flow:
    return Flow(cookie, (Action(Op.POP_MPLS, ETH_TYPES[ip_version]), Action(Op.GROUP, group_id)))


def fork_bucket(weight: int, port: int, label: int) -> Bucket:
    return Bucket(weight, port, (Action(Op.PUSH_MPLS, ETH_MPLS), SET_FORK_TTL, *_send(port, label)))


def push_bucket(weight: int, port: int, label: int) -> Bucket:
    return Bucket(weight, port, _PUSH + _send(port, label))


def pass_bucket(port: int) -> Bucket:
    return Bucket(0, port, (Action(Op.OUTPUT, port),))


def failover_bucket(weight: int, group_id: int) -> Bucket:
    return Bucket(weight, ANY, (Action(Op.GROUP, group_id),), group_id)


def failover_meaning(port: Ints, label: Ints | int) -> Ints:
    """Name failover groups by what their first buckets do, since they have no cookies."""
    return np.asarray(port << 20 | label)


def _send(port: int, label: int) -> Actions:
    return Action(Op.SET_LABEL, label), Action(Op.OUTPUT, port)
