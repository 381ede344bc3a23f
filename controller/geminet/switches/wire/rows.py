"""Rows on the wire, in bulk. Each form is encoded once, and after that only filled in."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache, partial
from operator import itemgetter

from geminet.switches.tables.entries import FAILOVER_GROUP, SELECT_GROUP, Flow, FlowKey
from geminet.switches.tables.pipeline import GROUP_IDS, LOCAL_COOKIE, Flows, is_ours, label_key
from geminet.switches.tables.programmed import Contents
from geminet.switches.tables.rows import (
    BUCKET_FORMS,
    COOKIE,
    DELETE,
    FLOW_FORMS,
    FLOW_KEYS,
    FORM,
    GROUP,
    GROUP_KIND,
    KEY,
    KIND_SHIFT,
    LABEL,
    LABEL_KIND,
    NUMBER_MASK,
    PORT,
    WEIGHT,
    Form,
    Patch,
    Row,
    bucket_of,
    flow_of,
    flow_row,
    group_rows,
    table_of,
)
from geminet.switches.wire import entries
from geminet.switches.wire.entries import Dialect, FlowRecord, GroupRecord
from geminet.switches.wire.messages import Kind, Request

# Values that no encoding has by itself. In a bucket, the key's column stands for its number.
_TRACERS = {KEY: b"\xa1\xa2\xa3\xa4", WEIGHT: b"\xb1\xb2", PORT: b"\xc1\xc2\xc3\xc4"}
_TRACERS |= {LABEL: b"\xd1\xd2\xd3\xd4", GROUP: b"\xe1\xe2\xe3\xe4"}
_VERBS = "add", "replace", "delete"
_FIRST_LABEL_KEY, _FIRST_GROUP_KEY = LABEL_KIND << KIND_SHIFT, GROUP_KIND << KIND_SHIFT
# Looking up an enum's member takes as long as filling in a template.
_FLOW_MOD, _GROUP_MOD = Kind.FLOW_MOD, Kind.GROUP_MOD
_FAILOVER, _BRANCH = int(Form.FAILOVER), int(Form.BRANCH)


class _Template:
    """The encoding of one form, with gaps for a row's columns."""

    def __init__(self, form: Form, encode: Callable[[Row], bytes]) -> None:
        tracing = [int.from_bytes(_TRACERS.get(column, b"")) for column in range(GROUP + 1)]
        tracing[FORM] = self.form = int(form)
        example, layout, constants, columns = encode(tracing), "!", [], []
        self.size = len(example)
        while gaps := [(example.find(t), c) for c, t in _TRACERS.items() if t in example]:
            at, column = min(gaps)
            layout += f"{at}s{'H' if column == WEIGHT else 'I'}"
            constants.append(example[:at])
            columns.append(column)
            example = example[at + len(_TRACERS[column]) :]
        self._layout, self._constants = (
            struct.Struct(f"{layout}{len(example)}s"),
            (*constants, example),
        )
        # The layout's fields among a row and the constants, and a row's columns among the fields.
        fields = [one for at, column in enumerate(columns) for one in (len(tracing) + at, column)]
        self._fields = itemgetter(*fields, -1) if fields else lambda values: values[-1:]
        self._columns = itemgetter(
            *(2 * columns.index(one) + 1 if one in columns else -1 for one in _TRACERS)
        )

    def fill(self, row: Row) -> bytes:
        return self._layout.pack(*self._fields((*row, *self._constants)))

    def read(self, data: bytes, key: int, cookie: int) -> Row | None:
        """The row that is encoded just so, if there is one."""
        if len(data) != self.size:
            return None
        number, *rest = self._columns((*self._layout.unpack(data), 0))
        return (key, self.form, cookie, *rest) if self.fill((number, 0, 0, *rest)) == data else None


@cache
def _templates(version: int, turns_back: bool) -> dict[int, _Template]:
    """By form: a flow's instructions, or a bucket."""

    def instructions(row: Row) -> bytes:
        actions = Dialect(turns_back=turns_back).spelled(flow_of(row).actions)
        return entries.encode_instructions(actions, version)

    def bucket(kind: int, row: Row) -> bytes:
        return entries.encode_bucket(row[KEY], bucket_of(row), kind, version)

    templates = [_Template(form, instructions) for form in FLOW_FORMS]
    for kind, forms in BUCKET_FORMS.items():
        templates += [_Template(form, partial(bucket, kind)) for form in forms]
    return {template.form: template for template in templates}


@lru_cache(maxsize=2**16)
def _prefix_match(key: int) -> tuple[FlowKey, bytes]:
    return FLOW_KEYS.flow_key(key), entries.encode_match(FLOW_KEYS.flow_key(key))


def encode_patch(patch: Patch, dialect: Dialect) -> list[Request]:
    """One request for each entry, in the patch's order."""
    templates, requests, buckets = (
        _templates(dialect.version, dialect.turns_back),
        [],
        list[bytes](),
    )
    rows, any_label = patch.rows.tolist(), label_key(0)
    following = [*patch.rows[1:, KEY].tolist(), 0]
    for row, verb, next_key in zip(rows, patch.verbs.tolist(), following, strict=False):
        key, form = row[KEY], row[FORM]
        body = b""
        if key >> KIND_SHIFT != GROUP_KIND:
            if key >> KIND_SHIFT == LABEL_KIND:
                flow_key, match = any_label, entries.label_match(key & NUMBER_MASK)
            else:
                flow_key, match = _prefix_match(key)
            if verb != DELETE:
                body = templates[form].fill(row)
            head = entries.flow_head(flow_key, row[COOKIE], verb == DELETE)
            requests.append(Request(_FLOW_MOD, head + match + body))
            continue
        if verb != DELETE:
            row[KEY] = len(buckets)
            buckets.append(templates[form].fill(row))
        if key != next_key:
            kind = FAILOVER_GROUP if form <= _FAILOVER else SELECT_GROUP
            group = key & NUMBER_MASK, kind, b"".join(buckets), form == _BRANCH
            requests.append(Request(_GROUP_MOD, entries.encode_group(verb, *group, dialect)))
            buckets = []
    return requests


def describe_change(key: int, verb: int) -> str:
    is_group = key >> KIND_SHIFT == GROUP_KIND
    return f"{_VERBS[verb]} {f'group {key & NUMBER_MASK}' if is_group else FLOW_KEYS.flow_key(key)}"


def decode_contents(
    flow_parts: Iterable[bytes], group_parts: Iterable[bytes], dialect: Dialect
) -> Contents:
    """Sort a switch's lists of flows and groups into ours and others'.

    A switch need not give an entry back byte for byte. One that fits no template is parsed.
    """
    templates, rows, foreign = _templates(dialect.version, dialect.turns_back), [], set()
    local: Flows = {}
    of_flows = [templates[form] for form in (Form.GUARDED_SWAP, Form.ENTER, *FLOW_FORMS)]
    for part in flow_parts:
        for flow in entries.flow_records(part, dialect.version):
            if not is_ours(flow.cookie):
                foreign.add(flow.key)
            elif flow.cookie == LOCAL_COOKIE:
                local[flow.key] = flow.decoded()
            else:
                rows.append(_flow_row(flow, of_flows, dialect))
    foreign_groups: Counter[int] = Counter()
    of_buckets = {kind: [templates[one] for one in forms] for kind, forms in BUCKET_FORMS.items()}
    for part in group_parts:
        for group in entries.group_records(part, dialect.version):
            if group.number in GROUP_IDS:
                rows += _group_rows(group, of_buckets.get(group.type, ()), dialect)
            else:
                foreign_groups[group.type] += 1
    return Contents(table_of(rows), local, frozenset(foreign), foreign_groups)


def _flow_row(record: FlowRecord, templates: Sequence[_Template], dialect: Dialect) -> Row:
    label = record.plain_label
    key = FLOW_KEYS.key_of(record.key) if label is None else _FIRST_LABEL_KEY | label
    if row := _first_fit(templates, record.instructions, key, record.cookie):
        return row
    cookie, actions = record.decoded()
    plain = tuple(action for action in actions if action != entries.FORGET_PORT)
    row = flow_row(key, Flow(cookie, plain))
    return row if dialect.spelled(plain) == actions else (key, Form.UNKNOWN, *row[COOKIE:])


def _group_rows(record: GroupRecord, templates: Sequence[_Template], dialect: Dialect) -> list[Row]:
    key = _FIRST_GROUP_KEY | record.number
    rows = [row for one in record.buckets if (row := _first_fit(templates, one, key, 0))]
    if rows and len(rows) == len(record.buckets):
        wanted = dialect.hash_property(record.type, rows[0][FORM] == _BRANCH)
        if not wanted or record.properties == wanted:
            return rows
    return group_rows(record.number, record.decoded(dialect))


def _first_fit(templates: Sequence[_Template], data: bytes, key: int, cookie: int) -> Row | None:
    for template in templates:
        if row := template.read(data, key, cookie):
            return row
    return None
