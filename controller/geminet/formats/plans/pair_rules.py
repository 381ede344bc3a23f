"""Rules for single pairs, as JSON: a limit on delay, or a controller's own tunnels."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from geminet.errors import InputError, quoted
from geminet.formats.fields import Delay, NodeId, input_error
from geminet.network.topology import Topology
from geminet.planning.policy import PairRule


class PairEntry(BaseModel):
    """One direction between two nodes."""

    model_config = ConfigDict(extra="forbid")

    source: NodeId
    target: NodeId
    max_delay_ms: Delay | None = None
    tunnels: list[Annotated[list[NodeId], Field(fail_fast=True)]] | None = Field(
        None, description="Each as its nodes, from source to target. The pair gets no other path."
    )


class PairsDocument(BaseModel):
    """Pairs that are left out have no rule."""

    model_config = ConfigDict(extra="forbid")

    pairs: list[PairEntry] = Field(fail_fast=True)


def rules_from_document(document: object, topology: Topology | None) -> tuple[PairRule, ...]:
    """Read rules from parsed JSON. Their nodes and links, up or down, must be in any `topology`."""
    if not isinstance(document, dict):
        raise InputError('rules for pairs must be a JSON object with "pairs"')
    try:
        entries = PairsDocument.model_validate(document).pairs
    except ValidationError as error:
        raise input_error(error) from None
    rules: dict[tuple[str, str], PairRule] = {}
    for place, entry in enumerate(entries):
        tunnels = tuple(dict.fromkeys(map(tuple, entry.tunnels or ())))
        rule = PairRule(entry.source, entry.target, entry.max_delay_ms, tunnels)
        if topology is not None:
            rule = _by_ids(rule, topology, f"pairs[{place}]")
        if rules.setdefault((rule.source, rule.target), rule) is not rule:
            raise InputError("repeats the pair of an earlier entry", f"pairs[{place}]")
        if topology is not None:
            _check(rule, topology, f"pairs[{place}]")
    return tuple(rules.values())


def rules_to_document(rules: Iterable[PairRule]) -> dict[str, Any]:
    return {"pairs": [_entry(rule) for rule in rules]}


def _entry(rule: PairRule) -> dict[str, Any]:
    values = vars(rule) | {"tunnels": list(map(list, rule.tunnels)) or None}
    return {key: value for key, value in values.items() if value is not None}


def _by_ids(rule: PairRule, topology: Topology, field: str) -> PairRule:
    """The rule with node ids in place of labels, since it outlasts this topology."""
    source = topology.id_of(rule.source, f"{field}.source")
    target = topology.id_of(rule.target, f"{field}.target")
    tunnels = (
        tuple(topology.id_of(name, f"{field}.tunnels[{place}]") for name in names)
        for place, names in enumerate(rule.tunnels)
    )
    return PairRule(source, target, rule.max_delay_ms, tuple(dict.fromkeys(tunnels)))


def _check(rule: PairRule, topology: Topology, field: str) -> None:
    source = topology.node_number(rule.source, f"{field}.source")
    if source == topology.node_number(rule.target, f"{field}.target"):
        raise InputError("must differ from the source", f"{field}.target")
    if rule.max_delay_ms is None and not rule.tunnels:
        raise InputError("sets nothing; give max_delay_ms or tunnels", field)
    for place, names in enumerate(rule.tunnels):
        where = f"{field}.tunnels[{place}]"
        nodes = [topology.node_number(name, where) for name in names]
        if names[:1] + names[-1:] != (rule.source, rule.target):
            raise InputError("must begin at the source and end at the target", where)
        if len(set(nodes)) < len(nodes):
            raise InputError("visits a node twice", where)
        for hop in pairwise(nodes):
            if hop not in topology.members:
                ends = " to ".join(quoted(topology.node_ids[node]) for node in hop)
                raise InputError(f"no link leads from {ends}", where)
