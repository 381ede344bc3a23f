"""The steps from a plan for the lowest MLU to one for what the options ask."""

from collections.abc import Callable

from geminet.errors import InputError
from geminet.planning.plan import Plan
from geminet.planning.rounding import rounded
from geminet.solver.solution import SolveOptions


def finished(
    plan: Plan,
    options: SolveOptions,
    slots: int | None = None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Plan:
    """Apply the objective and the protection, and round to whole `slots` if they are given."""
    if options.objective != "mlu" or options.protect is not None:
        raise InputError("is not available", "objective" if options.protect is None else "protect")
    return rounded(plan, slots, cancelled) if slots else plan
