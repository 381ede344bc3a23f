"""The flows and groups that carry a plan, as rows of whole numbers.

A flow is one row, and a group is a run of rows, one for each bucket. A row's **form** says which of
the pipeline's shapes it has, and its other columns fill that in.
"""

import threading
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Ints
from geminet.switches.tables import pipeline
from geminet.switches.tables.entries import (
    FAILOVER_GROUP,
    SELECT_GROUP,
    Bucket,
    Flow,
    FlowKey,
    Group,
    ways_out,
)
from geminet.switches.tables.runs import heads, run_digests

Rows = Ints  # int64 [rows, columns]
Row = Sequence[int]
KEY, FORM, COOKIE, WEIGHT, PORT, LABEL, GROUP = COLUMNS = range(7)
_COLUMN_FACTORS = np.random.default_rng(0).integers(2**63, size=len(COLUMNS) - FORM) | 1
UNUSUAL = 1  # as a group's cookie: it was read from a switch, and is not as we would write it

# A key is a kind and a number: a label, a group id, or the number of any other flow's key.
KIND_SHIFT, NUMBER_MASK = 48, 2**32 - 1
GROUP_KIND, LABEL_KIND, ROUTE_KIND, DELIVERY_KIND, STRAY_KIND = range(1, 6)


class Form(IntEnum):
    """The shapes of flows, and from `PASS` on, those of buckets."""

    UNKNOWN = 0  # read from a switch, and never written
    DROP = 1
    DELIVER = 2
    TO_NEIGHBOURS = 3
    ENTER = 4
    SWAP = 5
    POP_IPV4 = 6
    POP_IPV6 = 7
    FORK_IPV4 = 8
    FORK_IPV6 = 9
    GUARDED_SWAP = 10  # Its port is that of its group's first bucket.
    END_BYPASS = 11
    PASS = 12  # of a failover group, like the next
    FAILOVER = 13
    PUSH = 14  # of a select group, like all after it
    CHAIN = 15  # to a failover group
    BRANCH = 16  # of a fork


def is_failover(form: Ints) -> Flags:
    return np.asarray((form == Form.PASS) | (form == Form.FAILOVER))


FLOW_FORMS = [form for form in Form if Form.UNKNOWN < form < Form.PASS]
BUCKET_FORMS = {
    FAILOVER_GROUP: [Form.FAILOVER, Form.PASS],
    SELECT_GROUP: [Form.PUSH, Form.CHAIN, Form.BRANCH],
}


def flow_of(row: Row) -> Flow:
    _, form, cookie, _, port, label, group = row
    match Form(form):
        case Form.DROP:
            flow = pipeline.DROP
        case Form.DELIVER:
            flow = pipeline.deliver(port)
        case Form.TO_NEIGHBOURS:
            flow = pipeline.TO_NEIGHBOUR_TABLE
        case Form.ENTER:
            flow = pipeline.enter_group(cookie, group)
        case Form.SWAP:
            flow = pipeline.swap_label(cookie, port, label)
        case Form.GUARDED_SWAP:
            flow = pipeline.guarded_swap(cookie, group, label)
        case Form.END_BYPASS:
            flow = pipeline.end_bypass(cookie, port)
        case Form.POP_IPV4 | Form.POP_IPV6:
            flow = pipeline.pop_label(cookie, 4 if form == Form.POP_IPV4 else 6)
        case Form.FORK_IPV4 | Form.FORK_IPV6:
            flow = pipeline.fork_label(cookie, 4 if form == Form.FORK_IPV4 else 6, group)
        case _:
            return Flow(cookie, ())
    return Flow(cookie, flow.actions)


def bucket_of(row: Row) -> Bucket:
    _, form, _, weight, port, label, group = row
    if form == Form.PASS:
        return pipeline.pass_bucket(port)
    if form == Form.CHAIN:
        return pipeline.failover_bucket(weight, group)
    if form == Form.BRANCH:
        return pipeline.fork_bucket(weight, port, label)
    return pipeline.push_bucket(weight if form == Form.PUSH else 0, port, label)


def flow_row(key: int, flow: Flow) -> Row:
    group, port, label = ways_out(flow.actions)
    rest = flow.cookie, 0, port, label or 0, group or 0
    forms = (form for form in FLOW_FORMS if flow_of((key, form, *rest)) == flow)
    return key, next(forms, Form.UNKNOWN), *rest


def group_rows(number: int, group: Group) -> list[Row]:
    key, forms = GROUP_KIND << KIND_SHIFT | number, BUCKET_FORMS.get(group.type, [Form.PUSH])
    is_usual, rows = group.type in BUCKET_FORMS and not group.poorly_hashed, []
    for bucket in group.buckets or [Bucket(0, 0, ())]:
        chained, port, label = ways_out(bucket.actions)
        rest = bucket.weight, port, label or 0, chained or 0
        fitting = [form for form in forms if bucket_of((key, form, 0, *rest)) == bucket]
        is_usual &= bool(fitting)
        rows.append(((fitting or forms)[0], rest))
    return [(key, form, 0 if is_usual else UNUSUAL, *rest) for form, rest in rows]


def table_of(rows: Iterable[Row]) -> Rows:
    """One switch's rows in the order of their keys. A guarded swap takes its group's port."""
    table = np.array(list(rows), np.int64).reshape(-1, len(COLUMNS))
    table = table.take(table[:, KEY].argsort(kind="stable"), axis=0)
    guarded = np.flatnonzero(table[:, FORM] == Form.GUARDED_SWAP)
    group = GROUP_KIND << KIND_SHIFT | table[guarded, GROUP]
    first = table[np.searchsorted(table[:, KEY], group)]  # A label's key is above any group's.
    is_known = (first[:, KEY] == group) & (first[:, FORM] == Form.PASS)
    table[guarded[is_known], PORT] = first[is_known, PORT]
    return table


def new_rows(count: int, columns: Mapping[int, Ints | int]) -> Rows:
    rows = np.zeros((count, len(COLUMNS)), np.int64)
    for column, values in columns.items():
        rows[:, column] = values
    return rows


def entry_digests(entry: Ints, rows: Rows, count: int) -> Ints:
    """A digest of what each entry does. `entry` says whose each row is."""
    return run_digests(entry, rows[:, FORM:] @ _COLUMN_FACTORS, count)


def digests_by_key(rows: Rows) -> dict[int, int]:
    is_first = heads(rows[:, KEY])
    digests = entry_digests(is_first.cumsum() - 1, rows, int(is_first.sum()))
    return dict(zip(rows[is_first, KEY].tolist(), digests.tolist(), strict=True))


class _FlowKeys:
    """Numbers the keys of flows that match more than a label, for as long as the process lasts."""

    def __init__(self) -> None:
        self.known: dict[FlowKey, int] = {}
        self._keys: list[FlowKey] = []
        self._lock = threading.Lock()

    def key_of(self, key: FlowKey) -> int:
        if key.label is not None and key == pipeline.label_key(key.label):
            return LABEL_KIND << KIND_SHIFT | key.label
        kind = STRAY_KIND
        if pipeline.is_route(key):
            kind = ROUTE_KIND
        elif key.destination is not None and key.table == pipeline.DELIVERY_TABLE:
            kind = DELIVERY_KIND
        with self._lock:
            if key not in self.known:
                self.known[key] = kind << KIND_SHIFT | len(self._keys)
                self._keys.append(key)
            return self.known[key]

    def flow_key(self, key: int) -> FlowKey:
        number = key & NUMBER_MASK
        return pipeline.label_key(number) if key >> KIND_SHIFT == LABEL_KIND else self._keys[number]


FLOW_KEYS = _FlowKeys()

ADD, REPLACE, DELETE = range(3)


class Patch(NamedTuple):
    """Changes to one switch, by stage. A deletion has the first row of what it deletes."""

    rows: Rows
    verbs: Ints  # by row

    def stages(self) -> list["Patch"]:
        """The parts that must be applied one after another."""
        starts = np.flatnonzero(heads(stage_of(self.rows[:, FORM], self.verbs)))[1:]
        return list(map(Patch, np.split(self.rows, starts), np.split(self.verbs, starts)))


def patched(tables: Rows, patches: Sequence[Patch]) -> Rows:
    """The tables after each of the patches in turn."""
    parts = [Patch(tables, np.full(len(tables), ADD)), *patches][::-1]
    rows, verbs = map(np.concatenate, zip(*parts, strict=True))
    order = rows[:, KEY].argsort(kind="stable")
    age = np.arange(len(parts)).repeat([len(part.verbs) for part in parts])[order]
    is_first = heads(rows[order, KEY])
    is_newest = age == age[is_first][is_first.cumsum() - 1]
    return np.asarray(rows.take(order[is_newest & (verbs[order] != DELETE)], axis=0))


def stage_of(form: Ints, verb: Ints) -> Ints:
    """Failover groups, select groups, flows, deletions: a group is there before what uses it."""
    return np.where(verb == DELETE, 3, np.where(form < Form.PASS, 2, form > Form.FAILOVER))
