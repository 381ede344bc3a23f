"""What controllers' replies have in common: nested objects, and links that name their switches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from geminet.errors import InputError, quoted
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.formats.topologies.draft import Draft, check_entries
from geminet.network.topology import Node

Value = TypeVar("Value")


@dataclass(frozen=True)
class Entry:
    """A part of a reply, which may be absent, and its place for error messages."""

    value: object
    field: str = ""

    def __getitem__(self, key: str) -> "Entry":
        """Keys match with or without the prefix that names their YANG module."""
        field = f"{self.field}.{key}".removeprefix(".")
        if self.value is None:
            return Entry(None, field)
        if not isinstance(self.value, dict):
            raise InputError(f"must be an object, not {quoted(self.value)}", self.field)
        if key in self.value:
            return Entry(self.value[key], field)
        prefixed = (value for name, value in self.value.items() if name.endswith(f":{key}"))
        return Entry(next(prefixed, None), field)

    def has(self, key: str) -> bool:
        return isinstance(self.value, dict) and any(
            name.rpartition(":")[2] == key for name in self.value
        )

    def items(self) -> Iterator["Entry"]:
        """An absent list is empty, and a lone object is a list of one, as XML has it."""
        if isinstance(self.value, dict):
            yield self
        elif isinstance(self.value, list):
            check_entries(len(self.value), self.field)
            for place, item in enumerate(self.value):
                yield Entry(item, f"{self.field}[{place}]")
        elif self.value is not None:
            raise InputError(f"must be a list, not {quoted(self.value)}", self.field)

    def required(self, parse: Callable[[object], Value]) -> Value:
        if self.value is None:
            raise InputError("is missing", self.field)
        try:
            return parse(self.value)
        except InputError as error:
            raise InputError(error.reason, self.field) from None

    def optional(self, parse: Callable[[object], Value]) -> Value | None:
        return None if self.value is None else self.required(parse)


def add_reply(draft: Draft, node_named: Callable[[str], Node], builder: TopologyBuilder) -> None:
    """Adds the nodes that only links name. Each link is one direction, and stays so."""
    known = {node.id for node, _ in draft.nodes}
    for link, where, _ in draft.links:
        for name in (link.source, link.target):
            if name not in known:
                known.add(name)
                draft.nodes.append((node_named(name), where))
    if draft.nodes and all(node.dpid is not None for node, _ in draft.nodes):
        # Controllers list switches in an order that changes from one reply to the next.
        draft.nodes.sort(key=lambda entry: entry[0].dpid or 0)
        builder.assume("The switches, and so a matrix's rows, are in the order of their dpids.")
    builder.may_be_empty = True
    draft.add_to(builder)
