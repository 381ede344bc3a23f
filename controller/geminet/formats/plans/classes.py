"""Classes of traffic, as JSON: their order of priority, their marks and their limits."""

from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictStr, ValidationError

from geminet.errors import InputError, quoted
from geminet.formats.fields import Color, Dscp, NodeId, input_error
from geminet.network.classes import TrafficClass, check_classes
from geminet.network.topology import Topology


class AvoidEntry(BaseModel):
    """The links between two nodes, in both directions."""

    model_config = ConfigDict(extra="forbid")

    source: NodeId
    target: NodeId


class ClassEntry(BaseModel):
    """One class of traffic."""

    model_config = ConfigDict(extra="forbid")

    name: StrictStr
    dscp: Annotated[list[Dscp], Field(fail_fast=True)] | None = Field(
        None, description="The values by which switches know its packets."
    )
    color: Color | None = Field(None, description="The color of its SR policies, on routers.")
    max_stretch: StrictFloat | None = Field(
        None, description="Its limit on stretch, in place of that for all traffic."
    )
    avoid: Annotated[list[AvoidEntry], Field(fail_fast=True)] | None = None


class ClassesDocument(BaseModel):
    """The highest priority first. All other traffic is the class `default`, below them all."""

    model_config = ConfigDict(extra="forbid")

    classes: list[ClassEntry] = Field(fail_fast=True)


def classes_from_document(document: object, topology: Topology | None) -> tuple[TrafficClass, ...]:
    """Read classes from parsed JSON. Links to avoid, up or down, must be in any `topology`."""
    if not isinstance(document, dict):
        raise InputError('classes must be a JSON object with "classes"')
    try:
        entries = ClassesDocument.model_validate(document).classes
    except ValidationError as error:
        raise input_error(error) from None
    classes = tuple(
        TrafficClass(
            entry.name,
            tuple(dict.fromkeys(entry.dscp or ())),
            entry.color,
            entry.max_stretch,
            _avoided(entry.avoid or [], topology, f"classes[{place}].avoid"),
        )
        for place, entry in enumerate(entries)
    )
    check_classes(classes)
    return classes


def classes_to_document(classes: Iterable[TrafficClass]) -> dict[str, Any]:
    return {"classes": [_entry(one) for one in classes]}


def _entry(one: TrafficClass) -> dict[str, Any]:
    avoid = [{"source": source, "target": target} for source, target in one.avoid]
    values = vars(one) | {"dscp": list(one.dscp) or None, "avoid": avoid or None}
    return {key: value for key, value in values.items() if value is not None}


def _avoided(
    entries: list[AvoidEntry], topology: Topology | None, field: str
) -> tuple[tuple[str, str], ...]:
    """The bundles' ends, once each, by ids and not labels, since they outlast this topology."""
    bundles: dict[frozenset[str], tuple[str, str]] = {}
    for place, entry in enumerate(entries):
        source, target, where = entry.source, entry.target, f"{field}[{place}]"
        if topology is not None:
            source = topology.id_of(source, f"{where}.source")
            target = topology.id_of(target, f"{where}.target")
            ends = topology.node_numbers[source], topology.node_numbers[target]
            if ends not in topology.members and ends[::-1] not in topology.members:
                raise InputError(f"no link joins {quoted(source)} and {quoted(target)}", where)
        bundles.setdefault(frozenset((source, target)), (source, target))
    return tuple(bundles.values())
