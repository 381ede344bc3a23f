"""The steps from a plan for the lowest MLU to one for what the options ask."""

from collections.abc import Callable
from dataclasses import replace

from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.classes.steps import each_class
from geminet.planning.few_changes import counting_changes, rerouted
from geminet.planning.plan import Plan
from geminet.planning.planner import make_plan
from geminet.planning.policy import PathPolicy
from geminet.planning.protection import protect
from geminet.planning.rounding import MOST_SLOTS, plainly_rounded, rounded
from geminet.planning.throughput import maximise
from geminet.solver.model import Model
from geminet.solver.solution import SolveOptions


def check_supported(policy: PathPolicy, options: SolveOptions) -> None:
    """Refuse an objective or a protection that the policy rules out."""
    maximise.check_supported(policy, options)
    protect.check_supported(policy, options)


def load_kernels(options: SolveOptions) -> None:
    if options.objective == "throughput":
        maximise.load_kernels()
    if options.protect is not None:
        protect.load_kernels()


def finished_plan(
    topology: Topology,
    demands: Demands,
    model: Model,
    options: SolveOptions,
    policy: PathPolicy,
    *,
    previous: Plan | None = None,
    slots: int | None = None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Plan:
    """Make a plan and finish it. One for routers is always rounded: their weights are whole."""
    arguments = topology, demands, model, options, policy
    plan = make_plan(*arguments, previous=previous, cancelled=cancelled)
    if plan.is_for_routers:
        slots = slots or MOST_SLOTS
    return finished(plan, options, slots, cancelled)


def finished(
    plan: Plan,
    options: SolveOptions,
    slots: int | None = None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Plan:
    """Apply the objective and the protection, and round to whole `slots` if they are given."""
    check_supported(plan.policy, options)
    load_kernels(options)
    if options.protect is not None:
        return protect.protected(plan, options, cancelled, slots)
    if options.objective != "throughput":
        return rounded(plan, slots, cancelled) if slots else plan
    exact = maximise.for_throughput(plan, options, cancelled)
    if not slots:
        return exact
    if plan.mlu <= 1:
        return maximise.readmitted(rounded(exact, slots, cancelled), exact, options)
    return maximise.readmitted(_nearest(exact, slots), exact, options)


def kept_within(plan: Plan, in_force: Plan, slots: int, gap: float) -> Plan | None:
    """`plan` with all the ratios in force, detours too, if every class stays within the gap."""
    if not _can_keep(in_force, plan, slots):
        return None
    kept = rerouted(plan, in_force, slots)
    levels = [(one.mlu, one.lower_bound) for one in kept.classes] or [(kept.mlu, kept.lower_bound)]
    return kept if all(mlu <= (1 + gap) * bound for mlu, bound in levels) else None


def _can_keep(in_force: Plan, plan: Plan, slots: int) -> bool:
    return in_force.slots == slots and in_force.policy == plan.policy and not plan.steering


def admitting_with_few_changes(
    exact: Plan, in_force: Plan | None, options: SolveOptions, slots: int
) -> Plan:
    """The ratios in force, if they admit each class within the gap. Else `exact`'s, rounded."""
    if in_force is not None and _can_keep(in_force, exact, slots):
        kept = maximise.readmitted(rerouted(exact, in_force, slots), exact, options)
        both = zip(kept.by_class, exact.by_class, strict=True)
        if all(
            old.admission
            and new.admission
            and (1 + options.gap) * old.admission.admitted >= new.admission.upper_bound
            for (_, old), (_, new) in both
        ) and not (kept.admission and kept.admission.notes):
            return kept
    new = counting_changes(_nearest(exact, slots), in_force)
    return maximise.readmitted(new, exact, options)


def _nearest(plan: Plan, slots: int) -> Plan:
    """Round with no mending, which would be for the MLU and not for what is admitted."""

    def nearest(_: str, own: Plan) -> Plan:
        if own.steering:
            return replace(own, steering=own.steering.in_slots(slots))
        return plainly_rounded(own, slots)

    return each_class(plan, nearest)
