"""Requests as documents, which REST and gRPC both validate here.

Unknown keys are refused: a misspelt `up` must not leave a dead link in use.
"""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from geminet.analysis.what_if import Scenario
from geminet.daemon.inputs.draining import DrainRequest
from geminet.daemon.inputs.snapshot import Mode
from geminet.daemon.operations.controls import RollbackOrder
from geminet.daemon.operations.what_ifs import WhatIfQuestion
from geminet.errors import InputError, quoted
from geminet.formats.fields import Capacity, GroupName, Metric, NodeId, Port, input_error
from geminet.formats.syntax.times import parse_time
from geminet.network.changes import LinkChange

Request = TypeVar("Request", bound=BaseModel)
Time = Annotated[
    float, PlainValidator(parse_time), WithJsonSchema({"type": "string", "format": "date-time"})
]
FailureKind = Literal["link", "node", "srlg"]


class KnownKeysOnly(BaseModel):
    """A request in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", strict=True)

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_key(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                field = key if key.isidentifier() and len(key) < 60 else quoted(key)
                reason = f"is not supported; the keys are {', '.join(cls.model_fields)}"
                raise InputError(reason, field)
        return given


class LinkSelection(KnownKeysOnly):
    """Names every member of a bundle, unless `source_port` or `member` picks one."""

    source: NodeId
    target: NodeId
    both_directions: bool = True
    source_port: Port | None = Field(None, description="The member that leaves by this port.")
    member: int | None = Field(None, description="A member by its order in the topology, from 0.")


class LinkChangeEntry(LinkSelection):
    """Changes every member of the bundle, unless `source_port` or `member` picks one."""

    up: bool | None = None
    capacity: Capacity | None = Field(None, description="Of one member.")
    metric: Metric | None = None
    drained: bool | None = Field(None, description="False ends link drains, and no other kind.")


class LinkChanges(KnownKeysOnly):
    """Changes to links. All entries apply, in order, or none does."""

    links: list[LinkChangeEntry] = Field(
        fail_fast=True, examples=[[{"source": "ams", "target": "fra", "up": False}]]
    )
    force: bool = Field(False, description="Drain even if it cuts traffic off or overloads a link.")


def validated(model: type[Request], document: object) -> Request:
    """Read a document as `model`, or raise an `InputError` that names the faulty field."""
    if not isinstance(document, dict):
        keys = ", ".join(model.model_fields)
        raise InputError(f"the body must be a JSON object; its keys are {keys}")
    try:
        return model.model_validate(document)
    except ValidationError as error:
        raise input_error(error) from None


def link_changes_from_document(
    document: object, force: bool = False
) -> tuple[list[LinkChange], bool]:
    """Return a request's link changes, and whether their drains are forced."""
    request = validated(LinkChanges, document)
    return [LinkChange(**dict(entry)) for entry in request.links], force or request.force


class NewDrain(KnownKeysOnly):
    """A drain to add. Give exactly one of `link`, `node` and `srlg`."""

    link: LinkSelection | None = None
    node: NodeId | None = Field(None, description="Its own traffic stays; transit leaves.")
    srlg: GroupName | None = None
    start: Time | None = Field(None, description="At once, if left out.")
    end: Time | None = Field(None, description="Until it is removed, if left out.")
    reason: str = Field("", max_length=200)
    force: bool = Field(False, description="Drain even if it cuts traffic off or overloads a link.")

    def request(self) -> DrainRequest:
        link = None if self.link is None else LinkChange(**dict(self.link))
        return DrainRequest(**{**dict(self), "link": link})


class WhatIfChanges(KnownKeysOnly):
    """Changes to try together: a body of `PATCH /v1/links`, and more."""

    links: list[LinkChangeEntry] = Field([], fail_fast=True)
    failed_nodes: list[NodeId] = Field([], fail_fast=True)
    failed_srlgs: list[GroupName] = Field([], fail_fast=True)
    drained_nodes: list[NodeId] = Field([], fail_fast=True)
    drained_srlgs: list[GroupName] = Field([], fail_fast=True)
    demand_scale: float = Field(1.0, description="Multiplies all traffic.")
    class_scales: dict[str, float] = Field({}, description="Multiplies these classes' traffic.")
    mode: Mode | None = Field(None, strict=False, description="By default, the one in force.")
    force: bool = Field(False, description="Has no effect here.")

    def scenario(self) -> Scenario:
        return Scenario(
            links=tuple(LinkChange(**dict(entry)) for entry in self.links),
            failed_nodes=tuple(self.failed_nodes),
            failed_srlgs=tuple(self.failed_srlgs),
            drained_nodes=tuple(self.drained_nodes),
            drained_srlgs=tuple(self.drained_srlgs),
            demand_scale=self.demand_scale,
        )


def what_if_from_document(document: object) -> WhatIfQuestion:
    request = validated(WhatIfChanges, document)
    return WhatIfQuestion(request.scenario(), request.mode, request.class_scales)


class ModeChoice(KnownKeysOnly):
    """The mode to change to."""

    mode: Mode = Field(strict=False)


class RollbackChoice(KnownKeysOnly):
    """The plan to roll back to."""

    plan_number: int | None = Field(None, description="By default, the last with other splits.")
    force: bool = Field(False, description="Even if it raises the MLU.")
    dry_run: bool = Field(False, description="Only say what it would do.")

    def order(self, *, force: bool = False, dry_run: bool = False) -> RollbackOrder:
        return RollbackOrder(self.plan_number, self.force or force, self.dry_run or dry_run)


class SweepChoice(KnownKeysOnly):
    """The kinds of failure that a failure sweep tries."""

    kinds: list[FailureKind] = Field(["link", "node", "srlg"], min_length=1)
