"""Whether a model is fit to replace the current one, judged on the network that it would serve."""

import math
from dataclasses import dataclass

from geminet.planning.plan import Plan
from geminet.solver.model import Model
from geminet.solver.solution import ModelOutcome, Solution, SolveOptions
from geminet.solver.solve import solve

ITERATIONS = 10
MOST_ITERATIONS = 100
TOLERANCE = 0.02  # how much higher than the current model's MLU a candidate's may be


@dataclass(frozen=True, kw_only=True)
class Trial:
    """How a model did beside the active one."""

    passed: bool
    candidate: str
    candidate_mlu: float | None  # None if the model gave NaN or infinity
    current: str
    current_mlu: float | None
    lower_bound: float
    iterations: int

    def verdict(self) -> str:
        return (
            f"{self.candidate} {'passed' if self.passed else 'failed'} its trial: "
            f"in {self.iterations} iterations it {self._result(self.candidate_mlu)}, "
            f"where {self.current} {self._result(self.current_mlu)}"
        )

    def _result(self, mlu: float | None) -> str:
        if mlu is None:
            return "gave NaN or infinity"
        return f"reached an MLU of {mlu:.5g} ({mlu / self.lower_bound:.3f} x the lower bound)"


def try_model(candidate: Model, current: Model, live: Plan, options: SolveOptions) -> Trial:
    """Compare the two models on the paths and traffic of `live`, which must carry some.

    Neither gets earlier prices or the convergent method, since either would hide a poor model.
    """
    asked = ITERATIONS if options.iterations is None else options.iterations
    iterations = min(asked, MOST_ITERATIONS)
    alone = SolveOptions(iterations=iterations, time_limit_seconds=math.inf, device=options.device)
    new, old = (
        solve(live.paths, live.topology.bundles.capacity, live.demands.matrix, model, alone)
        for model in (candidate, current)
    )
    lower_bound = max(live.lower_bound, new.lower_bound, old.lower_bound)
    highest_mlu = max((1 + TOLERANCE) * old.mlu, (1 + options.gap) * lower_bound)
    return Trial(
        passed=_mlu(new) is not None and new.mlu <= highest_mlu,
        candidate=candidate.name,
        candidate_mlu=_mlu(new),
        current=current.name,
        current_mlu=_mlu(old),
        lower_bound=lower_bound,
        iterations=iterations,
    )


def _mlu(solution: Solution) -> float | None:
    return None if solution.model_outcome is ModelOutcome.NOT_FINITE else solution.mlu
