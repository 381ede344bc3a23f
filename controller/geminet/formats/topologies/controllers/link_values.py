"""A link's values in a reply: first those whose name and unit its model defines, then any other."""

import base64
import re
import struct
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from geminet.errors import InputError, quoted
from geminet.formats import fields
from geminet.formats.contents import located
from geminet.formats.findings import column_option, role_of
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.formats.topologies.draft import Draft
from geminet.formats.topologies.link_fields import LinkFields, plain_name
from geminet.network.topology import node_id

_BASE64_FLOAT = re.compile(r"[A-Za-z0-9+/]{6}==")
# These only wrap a value, which goes by the name of what holds them.
_WRAPPERS = frozenset(("te-bandwidth", "generic", "value"))


class Leaf(NamedTuple):
    """A value that a model defines."""

    field: str  # `Link`'s
    parse: Callable[[object], object]  # It gives None for a value that means "not set".
    unit: str = ""
    only_if_named: bool = False  # by --column


class LinkValues:
    """Reads the links of one reply. Of a model's leaves for one field, the first counts."""

    def __init__(
        self, builder: TopologyBuilder, model: Mapping[str, Leaf], structure: Collection[str] = ()
    ) -> None:
        self._builder, self._model = builder, model
        self._others = LinkFields(builder, frozenset(map(plain_name, structure)))

    def read(self, given: Mapping[str, object], where: str) -> dict[str, Any]:
        """A link's values, as `Link`'s fields."""
        columns, values = self._builder.columns, dict[str, Any]()
        others = self._others.choose({key: given[key] for key in given if key not in self._model})
        # Each field goes to what the user named, else to the model, else to the table of names.
        with located(where):
            for is_named in (True, False):
                for key in self._model:
                    if given.get(key) is not None and bool(role_of(key, columns)) == is_named:
                        self._read_leaf(key, given[key], values)
                for field, (key, unit) in others.items():
                    if bool(role_of(key, columns)) != is_named:
                        continue
                    if field in values:
                        self._builder.findings.leave_unused(key)
                    elif (value := self._others.parse(field, key, given[key], unit)) is not None:
                        values[field] = value
        self._builder.note_metric("metric" in values)
        return values

    def _read_leaf(self, key: str, written: object, values: dict[str, Any]) -> None:
        leaf, findings = self._model[key], self._builder.findings
        if named := role_of(key, self._builder.columns):
            findings.found_columns.add(named)
            if named[0] == "metric":
                leaf = METRIC
            elif named[0] not in ("ignore", leaf.field.removesuffix("_ms")):
                raise InputError(f"cannot be read as the {named[0]}", key)
        if leaf.field in values or (named[0] == "ignore" if named else leaf.only_if_named):
            findings.leave_unused(key)
            if not named and leaf.field == "capacity" and "capacity" not in values:
                findings.warn(
                    f'"{key}" is left unused, though its link states no capacity; give '
                    f"{column_option('capacity', key)} to read it, or "
                    f"{column_option('ignore', key)}"
                )
            return
        with located(key):
            value = leaf.parse(written)
        if value is not None:
            values[leaf.field] = value
        if leaf.unit:
            findings.assume(f'A link\'s "{key}" is in {leaf.unit}.')
        elif leaf.field == "metric" and value is None:
            findings.assume("A metric of 0 means that none is set. A link without one gets 1.")
        elif leaf.field == "metric" and key != "metric":
            findings.assume(f'Metrics come from "{key}".')


def leaves(value: object, skipped: Collection[str], name: str = "") -> Iterator[tuple[str, object]]:
    """The values in nested objects, each under its own key without a YANG module's prefix."""
    if not isinstance(value, dict):
        if value not in (None, ""):
            yield name, value
        return
    for prefixed, part in value.items():
        if (key := prefixed.rpartition(":")[2]) not in skipped:
            yield from leaves(part, skipped, name if key in _WRAPPERS else key)


def size_lan_exits(draft: Draft, pseudonodes: Collection[str], builder: TopologyBuilder) -> None:
    """Give a link out of a LAN's pseudonode, which advertises no bandwidth, that of its way in."""
    if not pseudonodes:
        return
    builder.assume(
        f"Pseudonodes stay, each as the switch of its LAN: {len(pseudonodes):,}. "
        "A link out of one has the capacity of the way in, unless it states its own."
    )
    entering = {(link.target, link.source): link.capacity for link, _, _ in draft.links}
    for place, entry in enumerate(draft.links):
        if (link := entry.link).source in pseudonodes and link.capacity is None:
            sized = replace(link, capacity=entering.get((link.source, link.target)))
            draft.links[place] = entry._replace(link=sized)


def rate_in(unit: float) -> Callable[[object], float]:
    """A parser of rates whose bare numbers are in a unit of so many bit/s."""

    def parse(value: object) -> float:
        rate = fields.parse_capacity(value)
        has_unit = isinstance(value, str) and value.strip()[-1].isalpha()
        return rate if has_unit else fields.parse_capacity(rate * unit)

    return parse


def _bytes_a_second(value: object) -> float:
    """Bit/s from a decimal, RFC 8776's hexadecimal, or a 32-bit IEEE float in base64."""
    if isinstance(value, str):
        if "," in value:
            raise InputError(
                f"{quoted(value)} lists optical slots, not a rate; "
                "pass over it with --column ignore=NAME"
            )
        if _BASE64_FLOAT.fullmatch(value):
            (value,) = struct.unpack(">f", base64.b64decode(value))
        elif value.lower().startswith("0x"):
            with suppress(ValueError, OverflowError):
                value = float.fromhex(value)
    return rate_in(8)(value)


def _metric(value: object) -> float | None:
    return None if str(value) in ("0", "0.0") else fields.parse_metric(value)


def _groups(value: object) -> tuple[str, ...]:
    """Shared-risk groups, each listed as a number or as an object that holds one."""
    listed = value if isinstance(value, list) else [value]
    return tuple(node_id(group) for entry in listed for _, group in leaves(entry, ()))


def delay_in(unit: str) -> Callable[[object], float]:
    return lambda value: fields.delay_ms(str(value), unit)


BYTES_A_SECOND = Leaf("capacity", _bytes_a_second, "bytes a second")
METRIC = Leaf("metric", _metric)
MICROSECONDS = Leaf("delay_ms", delay_in("us"), "microseconds")
GROUPS = Leaf("srlgs", _groups)
# Shares of a link's bandwidth, as OSPF and IS-IS advertise them.
OTHER_BANDWIDTHS = dict.fromkeys(
    (
        *("max-resv-link-bandwidth", "available-bandwidth", "residual-bandwidth"),
        "utilized-bandwidth",
    ),
    BYTES_A_SECOND._replace(only_if_named=True),
)
