"""Plans that are ready for the moment just after a failure, before any controller can help."""

from collections.abc import Callable

from geminet.errors import InputError
from geminet.planning.exposure import failures_of, mlus_after
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.rounding import rounded
from geminet.solver.solution import SolveOptions


def check_supported(policy: PathPolicy, options: SolveOptions) -> None:
    """Refuse the options that protection cannot be combined with."""
    if options.protect is None:
        return
    if options.objective != "mlu":
        raise InputError(f"cannot be used with --objective {options.objective}", "protect")
    if policy.is_igp:
        raise InputError("cannot be used with --base igp", "protect")


def with_worst_failure(plan: Plan, cancelled: Callable[[], bool] = lambda: False) -> Plan:
    """The same plan with `after_failure` worked out, or set to None if that was cancelled."""
    failures = failures_of(plan.topology)
    mlus = mlus_after(plan, failures.outages, cancelled)
    return plan.with_notes(after_failure=None if mlus is None else failures.worst(mlus))


def protected(
    plan: Plan,
    options: SolveOptions,
    cancelled: Callable[[], bool] = lambda: False,
    slots: int | None = None,
) -> Plan:
    """The plan, in whole `slots` if they are given, with `after_failure` set."""
    check_supported(plan.policy, options)
    start = rounded(plan, slots, cancelled) if slots and plan.slots != slots else plan
    return with_worst_failure(start, cancelled)


def load_kernels() -> None:
    """Load or compile the kernels that protection needs."""
