"""Every single failure of a network, on all threads."""

from collections.abc import Callable, Collection

from geminet.analysis.failures import Failure, FailureOutcome, outcome_of, ranked, single_failures
from geminet.compiled import parallel_map
from geminet.network.topology import Topology
from geminet.planning.plan import Plan
from geminet.planning.planner import make_plan
from geminet.solver.model import Model
from geminet.solver.solution import SolveOptions


def sweep_failures(
    held: Plan,
    kinds: Collection[str],
    model: Model,
    options: SolveOptions,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> list[FailureOutcome]:
    """The worst first. Once cancelled, it returns those that were finished."""
    failures, outcomes = single_failures(held.topology, kinds), []

    def replan(topology: Topology) -> Plan:
        arguments = topology, held.demands, model, options, held.policy
        return make_plan(*arguments, previous=held, cancelled=cancelled)

    def evaluate(failure: Failure) -> None:
        if not cancelled():
            outcome = outcome_of(failure, held, replan)
            if not cancelled():
                outcomes.append(outcome)
                on_progress(len(outcomes), len(failures))

    parallel_map(evaluate, failures)
    return ranked(outcomes)
