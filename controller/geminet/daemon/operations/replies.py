"""The service's replies, whose fields have the same names in REST and in gRPC.

Docstrings and descriptions here appear in the OpenAPI document.
"""

import time
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

from geminet.analysis.bottlenecks import Bottleneck, PairLoad
from geminet.analysis.comparison import LinkShift, MovedPair
from geminet.daemon.inputs.journal import Event
from geminet.daemon.inputs.screening import HeldUpdate
from geminet.daemon.inputs.snapshot import Mode, PlannedFor
from geminet.daemon.interfaces import PeerStatus
from geminet.daemon.loop.published import PlanEntry
from geminet.daemon.refusals import DrainEffect
from geminet.formats.syntax.times import time_as_text
from geminet.learning.trial import Trial
from geminet.network.drains import Drain, LinkName
from geminet.network.faults import LinkFault, LinkWarning
from geminet.network.topology import Topology
from geminet.planning.limits import UnmetLimit
from geminet.planning.plan import LinkLoad
from geminet.solver.solution import ModelOutcome, StopReason
from geminet.traffic.doubts import Doubt

_IF_ACTIVE = (
    "In the modes frozen and shortest, the MLU that going active would give. "
    "Null in the others, and while it is being worked out."
)


class _Sparse(BaseModel):
    """A reply that leaves out the fields that it was not given."""

    # With a return type, OpenAPI would describe that in place of the fields.
    @model_serializer(mode="wrap")
    def _without_unset(self, serialize: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        unset = type(self).model_fields.keys() - self.model_fields_set
        return {key: value for key, value in serialize(self).items() if key not in unset}


class StarvedPair(_Sparse):
    """A pair that is admitted next to nothing. Rates are in bit/s."""

    model_config = ConfigDict(extra="allow")  # `class`, which is no name for a field

    source: str
    target: str
    demand: float
    admitted: float


class _Admitting(_Sparse):
    """What the objective throughput adds to a summary."""

    model_config = ConfigDict(extra="allow")

    admitted: float | None = Field(
        default=None, description="With the objective throughput: the traffic that fits, in bit/s."
    )
    upper_bound: float | None = Field(
        default=None, description="No split over the same paths admits more."
    )
    starved_pairs: int | None = Field(
        default=None, description="How many pairs get next to nothing of their demand."
    )
    starved: list[StarvedPair] = Field(
        default=[],
        description="Those with the most demand, each with its `class` if there are any.",
    )


class ClassSummary(_Admitting):
    """One class's figures."""

    name: str
    mlu: float = Field(description="Under this class's traffic and that of the classes above it.")
    lower_bound: float


class PlanSummary(_Admitting):
    """A plan's figures, and how it was made."""

    model_config = ConfigDict(extra="allow", protected_namespaces=())

    revision: int = Field(description="The newest write that the plan includes.")
    plan_number: int | None = Field(
        default=None, description="Counts plans since the daemon started. Null in a what-if."
    )
    changed_pairs: int | None = Field(
        default=None,
        description="Pairs whose split differs from the plan before. Null in a what-if.",
    )
    planned_for: PlannedFor
    mode: Mode = Field(description="In shadow mode, a plan is not to be installed.")
    mlu: float = Field(description="The highest load / capacity over links.")
    lower_bound: float = Field(description="No split over the same paths has a lower MLU.")
    gap: float = Field(description="mlu / lower_bound - 1.")
    lower_bound_any_routing: float | None = Field(
        description="No routing over any paths has a lower MLU. Null in a stopgap."
    )
    gap_any_routing: float | None = Field(description="mlu / lower_bound_any_routing - 1.")
    mlu_ecmp: float | None = Field(description="The MLU under plain ECMP. Null in a stopgap.")
    paths: str = Field(description="shortest or adaptive.")
    base: str = Field(description="none, or igp: what a pair's paths do not carry follows ECMP.")
    steered_pairs: int | None = Field(description="Pairs taken off ECMP. Null unless base is igp.")
    unmet_limits: list[UnmetLimit] = Field(description="Up to 100 pairs whose rule cannot be met.")
    iterations: int
    sweeps: int
    stop_reason: StopReason
    unroutable_demand: float = Field(description="Traffic between unconnected nodes, in bit/s.")
    model: str = Field(description="The checkpoint that made the plan.")
    model_outcome: ModelOutcome
    seconds: dict[str, float] = Field(description="Time by stage.")
    warnings: list[str]
    hints: list[str]
    classes: list[ClassSummary] = Field(
        default=[], description="If any is defined: the highest first, and `default` last."
    )
    mlu_after_failure: float | None = Field(
        default=None, description="With `--protect`: the worst MLU just after any one failure."
    )
    worst_failure: str | None = Field(default=None, description="That bundle, as `A - B`.")
    mlu_after_srlg_failure: float | None = Field(
        default=None, description="The same for shared-risk groups, if there are any."
    )
    worst_srlg: str | None = None


class WriteReply(BaseModel):
    """The acknowledgement of a write."""

    revision: int
    plan: PlanSummary | None = Field(default=None, description="Present with `wait=true`.")


class NotedReply(WriteReply):
    """The acknowledgement of a write that may have done more, or less, than it seems to."""

    notes: list[str] = Field(default=[], description="What was revived, dropped or left, if any.")


class LinksReply(NotedReply):
    """The acknowledgement of link changes."""

    not_stored: bool = Field(
        default=False,
        description="Present for a report of a failure that is in force but could not be stored.",
    )


class FileReply(WriteReply):
    """The answer to a file, with its reader's account. Lists that would be empty are left out."""

    assumptions: list[str] = Field(default=[], description="What the file left unsaid.")
    unused: list[str] = Field(default=[], description="Its columns and keys that were not read.")
    warnings: list[str] = Field(default=[], description="What may well have been misread.")


class TopologyReply(NotedReply, FileReply):
    """The answer to a new topology. Fields that would be empty are left out."""

    revived_links: list[dict[str, Any]] = Field(default=[], description="Down before, and up now.")
    dropped_nodes: list[str] = []
    dropped_demand: float = Field(default=0, description="Their traffic, in bit/s.")
    dropped_drains: list[int] = Field(default=[], description="Those left with no link to cover.")
    dry_run: bool = Field(default=False, description="Nothing changed, and `plan` is predicted.")
    doubts: list[str] = Field(default=[], description="In a dry run: what looks wrong.")


class RollbackReply(WriteReply):
    """The answer to a rollback. Both MLUs are on today's traffic."""

    rolled_back_to: int = Field(description="The plan whose splits are restored.")
    mlu_before: float
    mlu_after: float
    moved_pairs: int
    moved_demand: float = Field(description="The traffic that changes its path, in bit/s.")
    needs_force: bool = Field(description="Whether it raises the MLU.")
    dry_run: bool = Field(description="Nothing changed, and `plan` is predicted.")


class ActivationReply(BaseModel):
    """The outcome of activating a model, or of rolling one back."""

    active: str
    replaced: str | None = Field(description="Null if the model was active already.")
    trial: Trial | None
    plan: PlanSummary | None = Field(description="With `wait=true`, if there is a topology.")


@dataclass(frozen=True)
class DrainView:
    """A drain as clients see it, with its times in RFC 3339."""

    id: int
    subject: str
    links: list[dict[str, Any]]
    node: str | None
    srlg: str | None
    start: str | None
    end: str | None
    active: bool
    reason: str
    by: str
    dormant: bool  # The topology has none of the links that it names.

    @classmethod
    def of(cls, drain: Drain, topology: Topology) -> "DrainView":
        start, end = (None if at is None else time_as_text(at) for at in (drain.start, drain.end))
        links, active = list(map(LinkName._asdict, drain.links)), drain.is_active(time.time())
        named = drain.id, drain.subject(), links, drain.node, drain.srlg
        dormant = not drain.covers_any(topology)
        return cls(*named, start, end, active, drain.reason, drain.by, dormant)


class Drains(BaseModel):
    """The drains in force and to come."""

    drains: list[DrainView]


class DrainReply(WriteReply):
    """The answer to a new drain, with its predicted effect."""

    drain: DrainView
    effect: DrainEffect


@dataclass(frozen=True)
class LinkCounts:
    """Counts of directed links, with each member of a bundle counted singly."""

    total: int
    down: int  # those damped for flapping included
    flapping: int
    drained: int


class StatusReply(BaseModel):
    """The state of the daemon, its network and its plan."""

    instance_id: str = Field(description="Changes when the daemon restarts.")
    ready: bool
    leading: bool = Field(description="False on a standby.")
    leader: str | None = Field(description="On a standby, the leader's REST address.")
    storage_failing: bool
    mode: Mode
    revision: int
    plan: PlanSummary | None
    mlu_if_active: float | None = Field(description=_IF_ACTIVE)
    nodes: int
    links: LinkCounts
    switches: dict[str, int] = Field(description="How many are in each state.")
    peers: list[PeerStatus] = Field(description="Each BGP peer.")
    demands_age_seconds: float | None
    doubts: list[Doubt]
    held_updates: list[HeldUpdate]
    last_event_id: int
    link_faults: list[LinkFault] = Field(description="Each directed link that is out of use.")
    link_warnings: list[LinkWarning] = Field(description="Links in use that need attention.")
    notes: list[str] = Field(description="A failed solve, and limits of the present set-up.")


class Bottlenecks(BaseModel):
    """The links that limit the MLU of the plan in force."""

    plan_number: int
    mlu: float
    lower_bound: float
    links: list[Bottleneck] = Field(description="By their share in the proof of the bound.")
    mode: Mode
    mlu_if_active: float | None = Field(description=_IF_ACTIVE)
    busiest_links: list[LinkLoad] = Field(description="Under the plan in force.")


class PlanComparison(BaseModel):
    """How one plan differs from another. Loads are each under its own plan's traffic."""

    before: int = Field(description="The number of the plan that is compared against.")
    after: int
    mlu_before: float
    mlu_after: float
    moved_pairs: int
    moved_demand: float = Field(description="Of the traffic of `after`, what is on other paths.")
    total_demand: float
    pairs: list[MovedPair] = Field(description="Those that moved the most traffic first.")
    hotter_links: int
    links: list[LinkShift] = Field(description="Those that got hotter, by their rise.")


class LinkTrafficReply(BaseModel):
    """The load on one direction of a bundle, and the pairs that cause it."""

    plan_number: int
    capacity: float
    load: float
    pair_count: int
    pairs: list[PairLoad] = Field(description="The largest first.")


class PlanList(BaseModel):
    """Recent plans."""

    plans: list[PlanEntry] = Field(description="The newest first.")
    oldest_kept: int = Field(description="Plans from this number on can be rolled back to.")


class Protection(BaseModel):
    """The shares of the routed traffic that are protected against a failure."""

    revision: int
    plan_number: int
    first_hop: float = Field(description="Its ingress can route around its first link.")
    disjoint: float = Field(description="Its path and backup path share no link or risk group.")


class LinkLoads(BaseModel):
    """The load that a plan puts on each bundle."""

    revision: int
    plan_number: int
    links: list[LinkLoad] = Field(description="Live bundles, busiest first.")


class WhatIfReply(BaseModel):
    """What would follow from the changes of a what-if."""

    plan: PlanSummary = Field(description="Once the daemon has reacted, in its mode.")
    busiest_links: list[LinkLoad]
    mlu_before: float | None
    mlu_after_local_repair: float | None = Field(description="Before any new plan.")
    demand_on_drained_links: float = Field(description="Of pairs that have no other way.")
    notes: list[str] = Field(description="Links that would stay down or drained, and why.")


class Events(BaseModel):
    """A page of the history."""

    events: list[Event] = Field(description="The newest first.")
