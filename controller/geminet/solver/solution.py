"""What the solver is asked, and what it answers."""

import math
from dataclasses import dataclass
from enum import StrEnum

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats
from geminet.paths.pathset import PathSet

DEFAULT_GAP = 0.01
DEFAULT_TIME_LIMIT_SECONDS = 60.0
DEVICES = ("auto", "cpu", "cuda")
OBJECTIVES = ("mlu", "throughput")


@dataclass(frozen=True, kw_only=True)
class SolveOptions:
    """What a solve is for, when it stops, and where it runs."""

    gap: float = DEFAULT_GAP  # stop once mlu <= (1 + gap) * lower_bound
    iterations: int | None = None  # if set: at most so many learned updates, and nothing else
    time_limit_seconds: float = DEFAULT_TIME_LIMIT_SECONDS
    device: str = "auto"
    tolerable_gap: float = 0.0  # If wider than `gap`, it will do once the solve has been long.
    objective: str = "mlu"
    min_share: float = 0.0  # of each pair's demand, which is admitted before any pair gets more
    protect: float | None = None  # the share of the MLU that may go to lower that after a failure

    def __post_init__(self) -> None:
        if not 0 <= self.gap < math.inf:
            raise InputError(f"must be a finite number from 0 up, not {self.gap}", "gap")
        if self.iterations is not None and self.iterations < 0:
            raise InputError(f"must be 0 or more, not {self.iterations}", "iterations")
        if not self.time_limit_seconds >= 0:
            raise InputError(f"must be 0 or more, not {self.time_limit_seconds}", "time_limit")
        if self.objective not in OBJECTIVES:
            reason = f"must be mlu or throughput, not {quoted(self.objective)}"
            raise InputError(reason, "objective")
        if not 0 <= self.min_share <= 1:
            raise InputError(f"must be from 0 to 1, not {self.min_share}", "min_share")
        if self.min_share and self.objective != "throughput":
            raise InputError("needs --objective throughput", "min_share")
        if self.protect is not None and not 0 <= self.protect <= 1:
            reason = f"must be a share from 0 to 1, such as 0.05 for 5%, not {self.protect}"
            raise InputError(reason, "protect")
        if self.device not in DEVICES:
            raise InputError(f"must be auto, cpu or cuda, not {quoted(self.device)}", "device")


class StopReason(StrEnum):
    """Why a solve ended."""

    GAP_REACHED = "gap_reached"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    CANCELLED = "cancelled"
    REROUTED = "rerouted"  # traffic only left dead paths; the optimum comes next
    OVERRIDDEN = "overridden"  # the operator chose frozen or shortest paths
    STALLED = "stalled"  # the gap asked for is finer than floating point allows
    LIMITED = "limited"  # it gained no more within its limits, or left a lower class near enough


class ModelOutcome(StrEnum):
    """What became of the learned iteration."""

    SUFFICED = "sufficed"  # no other method ran
    HANDED_OVER = "handed_over"  # it helped, and the convergent method finished
    USELESS = "useless"  # it left the MLU far from the optimum
    NOT_FINITE = "not_finite"  # it gave NaN or infinity
    UNUSED = "unused"  # the plan lists its paths, and shifting traffic found the ratios with them


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """Split ratios, loads and a bound. Arrays over links cover all bundles, with 0 on dead ones."""

    paths: PathSet
    ratios: Floats  # [K, groups]; empty where the plan has ratios of its own
    flow: Floats  # the load that `ratios` put on each link
    price: Floats  # the prices behind `ratios`: the warm start for a later solve
    proof: Floats  # the prices that prove `lower_bound`
    mlu: float
    lower_bound: float
    unroutable_demand: float
    iterations: int  # price updates, learned or not
    sweeps: int  # passes over all paths, those for bounds included
    stop_reason: StopReason
    model_outcome: ModelOutcome
    full_price: Floats | None = None  # with the standing prices, if `ratios` are their softmin

    @property
    def gap(self) -> float:
        return gap_above(self.mlu, self.lower_bound)


def gap_above(mlu: float, bound: float) -> float:
    """How far an MLU is above its bound. It is finite: any traffic has a positive bound."""
    return max(0.0, mlu / bound - 1) if mlu > 0 else 0.0
