"""Fits entries into the room that switches have. Spares give way first, and then backup paths."""

from collections import Counter
from collections.abc import Mapping, Set
from typing import NamedTuple

from geminet.switches.tables.entries import FAILOVER_GROUP, SELECT_GROUP, Group, Patch, groups_used
from geminet.switches.tables.intent import Intent, Splits
from geminet.switches.tables.pipeline import DELIVERY_TABLE, ROUTE_TABLE, first_choice
from geminet.switches.tables.programmed import Capacity, Programmed
from geminet.switches.tables.tunnels import Hop, Tunnel
from geminet.switches.weights import SLOTS

# Spares and backup paths leave the rest of a table free, so new paths need not wait for old to go.
_FILL = 7 / 8


class Needs(NamedTuple):
    """What a switch must hold whichever paths are used."""

    routes: int
    deliveries: int
    select_groups: int


def needs_of(intent: Intent) -> dict[int, Needs]:
    own: Counter[int] = Counter()
    for egress, prefixes in intent.prefixes.items():
        own[egress.dpid] += len(prefixes)
    routes = own.total()
    return {dpid: Needs(routes, own[dpid], len(each)) for dpid, each in intent.splits.items()}


def fit(
    intent: Intent, rooms: Mapping[int, Capacity], crowded: Set[int]
) -> tuple[Splits, Counter[int]]:
    """Drop the backup paths and spares that do not fit, and count those that each switch kept out.

    A crowded switch takes none: the old and the new paths of the traffic need all its room.
    """
    routes = sum(map(len, intent.prefixes.values()))
    labels, failovers = {}, {}
    for dpid in intent.splits:
        room = rooms.get(dpid, Capacity())
        labels[dpid] = 0 if dpid in crowded else int(room.of_table(ROUTE_TABLE) * _FILL) - routes
        failovers[dpid] = room.of_groups(FAILOVER_GROUP)
    if all(
        intent.tunnels.at_most(dpid) <= labels[dpid] and SLOTS * len(splits) <= failovers[dpid]
        for dpid, splits in intent.splits.items()
    ):
        return intent.splits, Counter()

    budget = _Budget(labels)
    pairs = [(dpid, *item) for dpid, each in intent.splits.items() for item in sorted(each.items())]
    for _, _, split in pairs:
        for share in split.shares:
            budget.take(share.hop, at_any_rate=True)
    fitted: Splits = {dpid: {} for dpid in intent.splits}
    for dpid, egress, split in pairs:
        shares = []
        for share in split.shares:
            if share.backups and not failovers[dpid]:
                budget.left_out[dpid] += 1
            backups = tuple(filter(budget.take, share.backups)) if failovers[dpid] else ()
            failovers[dpid] -= bool(backups)
            shares.append(share._replace(backups=backups))
        fitted[dpid][egress] = split._replace(shares=tuple(shares))
    for dpid, egress, split in pairs:
        spares = tuple(filter(budget.take, split.spares))
        fitted[dpid][egress] = fitted[dpid][egress]._replace(spares=spares)
    return fitted, budget.left_out


class _Budget:
    def __init__(self, labels: dict[int, int]) -> None:
        self.left_out: Counter[int] = Counter()
        self._free = labels
        self._taken: set[Tunnel] = set()

    def take(self, hop: Hop, *, at_any_rate: bool = False) -> bool:
        new, waiting = set(), [hop.tunnel]
        while waiting:
            if (tunnel := waiting.pop()) not in self._taken and tunnel not in new:
                new.add(tunnel)
                waiting += [each.tunnel for each in tunnel.onward]
        if not at_any_rate and (full := [each.dpid for each in new if self._free[each.dpid] <= 0]):
            self.left_out.update(full)
            return False
        self._taken.update(new)
        for tunnel in new:
            self._free[tunnel.dpid] -= 1
        return True


def admit(urgent: Patch, leisurely: Patch, programmed: Programmed, needs: Needs) -> str | None:
    """Take out of the patches what does not fit beside what the switch holds now.

    Returns what the traffic is short of. Routes go in all together or not at all, since a missing
    one would leave its traffic to a shorter prefix.
    """
    room, tables = programmed.room, programmed.tables
    flows = len(tables.flows) + len(urgent.flows) + len(leisurely.flows) + needs.routes
    groups = len(tables.groups) + len(urgent.groups) + needs.select_groups
    if flows <= min(room.of_table(ROUTE_TABLE), room.of_table(DELIVERY_TABLE)) and groups <= min(
        room.of_groups(SELECT_GROUP), room.of_groups(FAILOVER_GROUP)
    ):
        return None
    _admit_failovers(urgent, programmed)
    shortages = [_admit_selects(urgent, leisurely, programmed, needs.select_groups)]
    shortages += [
        _admit_flows(urgent, leisurely, programmed, table, count)
        for table, count in ((ROUTE_TABLE, needs.routes), (DELIVERY_TABLE, needs.deliveries))
    ]
    return "; ".join(filter(None, shortages)) or None


def _admit_failovers(patch: Patch, programmed: Programmed) -> None:
    """Postpone failover groups that do not fit yet. Traffic takes its new path without them."""
    new = _new_groups(patch, programmed, FAILOVER_GROUP)
    free = max(
        0, programmed.room.of_groups(FAILOVER_GROUP) - _group_count(programmed, FAILOVER_GROUP)
    )
    postponed = dict(list(new.items())[free:])
    for number, group in list(patch.groups.items()):
        if group is not None and number not in postponed:
            buckets = tuple(first_choice(bucket, postponed) for bucket in group.buckets)
            patch.groups[number] = group._replace(buckets=buckets)
        if number in postponed or patch.groups[number] == programmed.tables.groups.get(number):
            del patch.groups[number]


def _admit_selects(
    patch: Patch, leisurely: Patch, programmed: Programmed, needed: int
) -> str | None:
    new, room = (
        _new_groups(patch, programmed, SELECT_GROUP),
        programmed.room.of_groups(SELECT_GROUP),
    )
    needed = max(needed, _group_count(programmed, SELECT_GROUP) + len(new))
    if needed <= room or not new:
        return None
    for number in new:
        del patch.groups[number]
    for flows in patch.flows, leisurely.flows:
        for key, flow in list(flows.items()):
            if flow is not None and new.keys() & groups_used(flow):
                del flows[key]
    return f"it has room for {room:,} select groups, and the plan needs {needed:,}"


def _admit_flows(
    urgent: Patch, leisurely: Patch, programmed: Programmed, table: int, prefixes: int
) -> str | None:
    present = [key for key in programmed.tables.flows if key.table == table]
    new_urgent, new_leisurely = (
        [key for key in patch.flows if key.table == table and key not in programmed.tables.flows]
        for patch in (urgent, leisurely)
    )
    new_labels = [key for key in new_urgent if key.label is not None]
    missing = prefixes - sum(key.destination is not None for key in present)
    room = programmed.room.of_table(table)
    free = room - len(present) - max(missing, len(new_urgent) - len(new_labels))
    for key in new_leisurely[max(0, free - len(new_labels)) :]:
        del leisurely.flows[key]
    for key in new_urgent if free < 0 else new_labels[free:]:
        del urgent.flows[key]
    if len(new_labels) <= free:
        return None
    needed = room - free + len(new_labels)
    return f"table {table} has room for {room:,} entries, and the plan needs at least {needed:,}"


def _new_groups(patch: Patch, programmed: Programmed, kind: int) -> dict[int, Group]:
    return {
        number: group
        for number, group in patch.groups.items()
        if group is not None and group.type == kind and number not in programmed.tables.groups
    }


def _group_count(programmed: Programmed, kind: int) -> int:
    return sum(group.type == kind for group in programmed.tables.groups.values())
