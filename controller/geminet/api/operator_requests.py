"""Operators' requests as documents, which REST and gRPC both validate here."""

from typing import Annotated, Literal

from pydantic import Field, PlainValidator, WithJsonSchema

from geminet.analysis.what_if import Scenario
from geminet.api.link_changes import KnownKeysOnly, LinkChangeEntry, LinkSelection
from geminet.daemon.inputs.draining import DrainRequest
from geminet.daemon.inputs.snapshot import Mode
from geminet.formats.fields import GroupName, NodeId
from geminet.formats.syntax.times import parse_time
from geminet.network.changes import LinkChange

Time = Annotated[
    float, PlainValidator(parse_time), WithJsonSchema({"type": "string", "format": "date-time"})
]
FailureKind = Literal["link", "node", "srlg"]


class NewDrain(KnownKeysOnly):
    """Give exactly one of `link`, `node` and `srlg`."""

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
    """A body of `PATCH /v1/links`, and more. All of it is tried together."""

    links: list[LinkChangeEntry] = Field([], fail_fast=True)
    failed_nodes: list[NodeId] = Field([], fail_fast=True)
    failed_srlgs: list[GroupName] = Field([], fail_fast=True)
    drained_nodes: list[NodeId] = Field([], fail_fast=True)
    drained_srlgs: list[GroupName] = Field([], fail_fast=True)
    demand_scale: float = Field(1.0, description="Multiplies all traffic.")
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


class ModeChoice(KnownKeysOnly):
    mode: Mode = Field(strict=False)


class RollbackChoice(KnownKeysOnly):
    plan_number: int | None = Field(None, description="By default, the last with other splits.")


class SweepChoice(KnownKeysOnly):
    kinds: list[FailureKind] = Field(["link", "node", "srlg"], min_length=1)
