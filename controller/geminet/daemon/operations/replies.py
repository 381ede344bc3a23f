"""The shapes of a plan's summary and of a write's answer."""

from pydantic import BaseModel, ConfigDict, Field

from geminet.daemon.inputs.snapshot import Mode, PlannedFor
from geminet.planning.limits import UnmetLimit
from geminet.solver.solution import ModelOutcome, StopReason


class PlanSummary(BaseModel):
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
    paths: str = Field(description="shortest or adaptive.")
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


class WriteReply(BaseModel):
    revision: int
    plan: PlanSummary | None = Field(default=None, description="Present with `wait=true`.")


class LinksReply(WriteReply):
    not_stored: bool = Field(
        default=False,
        description="Present for a report of a failure that is in force but could not be stored.",
    )


class TopologyReply(WriteReply):
    assumptions: list[str] = Field(default=[], description="What the file left unsaid, if any.")
