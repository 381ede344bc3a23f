"""The bodies that only REST has, as the OpenAPI document describes them."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from geminet.api.requests import KnownKeysOnly
from geminet.daemon.inputs.snapshot import PlannedFor
from geminet.daemon.interfaces import SwitchState
from geminet.daemon.refusals import DrainEffect, Reason
from geminet.formats.fields import NodeId, Rate
from geminet.learning.trial import Trial
from geminet.network.classes import DEFAULT_CLASS


class DemandEntry(BaseModel):
    """One pair's traffic."""

    source: NodeId
    target: NodeId
    rate: Rate
    traffic_class: str = Field(DEFAULT_CLASS, alias="class")


class DemandList(BaseModel):
    """Traffic as a list. Pairs that are left out have none, and repeated pairs add."""

    demands: list[DemandEntry]


class DemandMatrix(BaseModel):
    """Traffic from row to column, in the topology's node order. The diagonal is ignored."""

    matrix: list[list[float]]


class ClassMatrix(DemandMatrix):
    """One class's traffic."""

    name: str


class ClassMatrices(BaseModel):
    """Traffic by class. A class that is left out has none, even `default`."""

    classes: list[ClassMatrix] = Field([], description="A `matrix` beside them must be their sum.")


class PlannedDemands(DemandMatrix):
    """The traffic that the newest revision is planned for."""

    revision: int
    planned_for: PlannedFor
    measurements: int = Field(description="How many measurements are kept.")
    nodes: list[str]
    classes: list[ClassMatrix] = Field([], description="If any has traffic. `matrix` is their sum.")


class Switch(BaseModel):
    """How one switch stands."""

    model_config = ConfigDict(from_attributes=True)

    node: str | None = Field(description="Null for a switch that the topology does not name.")
    dpid: int | None
    state: SwitchState
    revision: int | None = Field(description="Of the plan that the switch last confirmed.")
    error: str | None
    protocol: str | None = Field(description="Such as OpenFlow 1.5, while it is connected.")
    hosts: int = Field(description="How many hosts and routers behind it have been resolved.")
    notes: list[str] = Field(description="What it cannot do, though it forwards.")


class Switches(BaseModel):
    """Every switch that the topology names, or that has called."""

    switches: list[Switch]


class Model(BaseModel):
    """One checkpoint in the model store."""

    id: str = Field(description="NAME@DIGEST, as plans give it.")
    architecture: str
    weights: int = Field(description="How many there are.")
    active: bool
    shipped: bool
    added_at: str | None = Field(description="RFC 3339. Null for the shipped model.")
    card: dict[str, Any]


class Models(BaseModel):
    """The model store."""

    active: str
    previous: str | None = Field(description="What a rollback would activate.")
    models: list[Model]


class ModelChoice(KnownKeysOnly):
    """The model to activate."""

    model: str = Field(description="An id, either half of one, or `shipped`.")
    force: bool = Field(False, description="Skip the trial.")


class Health(BaseModel):
    """The answer to a health check."""

    status: str


class Problem(BaseModel):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int
    detail: str
    reason: Reason
    field: str | None = Field(None, description="The part of the request that is at fault.")
    revision: int | None = Field(None, description="Present if the write was accepted even so.")
    trial: Trial | None = Field(None, description="The figures of a trial that failed.")
    effect: DrainEffect | None = Field(None, description="What a refused order would have done.")
    leader: str | None = Field(
        None, description="From a standby that cannot forward: the leader's REST address."
    )
