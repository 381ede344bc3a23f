"""The solver as the daemon calls it: one set of options for every solve."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import permutations

import numpy as np

from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.loop.published import PublishedPlan
from geminet.daemon.settings import SETTINGS, Settings
from geminet.network.changes import LinkChange, apply_link_changes
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.paths.ecmp import knows_ecmp
from geminet.planning import objectives
from geminet.planning.backups import protection
from geminet.planning.carry import carried_proof_for_any_routing
from geminet.planning.few_changes import (
    counting_changes,
    on_shortest_paths,
    rerouted,
    with_few_changes,
)
from geminet.planning.hedging import hedge
from geminet.planning.loading import (
    load_for_large_changes,
    load_kernels,
    shifting_loaded_after,
    warm_up_device,
)
from geminet.planning.plan import Plan
from geminet.planning.planner import make_plan
from geminet.planning.policy import PathPolicy
from geminet.planning.protection.protect import protected, with_worst_failure
from geminet.planning.rounding import FEWEST_SLOTS
from geminet.planning.sr_policies import DEFAULT_COLOR, sr_policies
from geminet.planning.throughput.maximise import for_throughput, readmitted
from geminet.solver.solution import StopReason
from geminet.stages import recording, report
from geminet.traffic.forecast import Measurements

# The rest of the gap is spent on rounding, and on leaving most pairs as they are.
_SOLVED_SHARE_OF_GAP, _STEERED_SHARE_OF_GAP = 0.25, 0.5
_TOLERABLE_SHARE_OF_GAP = 0.6
# Up to here a solve takes milliseconds, less than switches need to install a stopgap.
MOST_NODES_SOLVED_AT_ONCE, _MOST_NODES_STEERED_AT_ONCE = 64, 32
# When the operator overrides the solver, it runs for little more than the bound.
_OVERRIDDEN_SECONDS = 0.5
# Nodes x links. Beyond it, ECMP on new links takes over some milliseconds, and waits for idle time.
_MOST_WORK_FOR_ECMP = 150_000
_PLANNING_SETTINGS = (
    "gap",
    "iterations",
    "paths",
    "paths_per_pair",
    "max_stretch",
    "slots",
    "forecast",
    "robust",
)
# These count only where they are set, so that a plan stored before they existed still stands.
_LATER_SETTINGS = (
    "max_paths",
    "base",
    "max_steered",
    "max_segments",
    "max_lists",
    "max_policies",
    "objective",
    "min_share",
    "protect",
)


@dataclass(frozen=True)
class Planner:
    """Makes plans from inputs, by the daemon's settings. It keeps no state."""

    settings: Settings
    tolerable_gap: float = 0.0  # see `SolveOptions`

    def demands(self, inputs: Inputs) -> Demands:
        """The traffic that a plan for these inputs is made for."""
        topology = inputs.require_topology()
        if inputs.demands is not None:
            return inputs.demands.on(topology)
        return _forecast(inputs.measurements, topology.node_ids, self.settings.forecast)

    def plan(self, inputs: Inputs, previous: Plan | None, cancelled: Callable[[], bool]) -> Plan:
        """The plan with the lowest MLU, with no regard for what the switches hold."""
        return self._hedged(self._solved(inputs, previous, cancelled, True), inputs, cancelled)

    def predict(
        self,
        inputs: Inputs,
        in_force: PublishedPlan | None,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> Plan:
        """The plan that the loop would settle on for these inputs, by taking the loop's steps."""
        plan = None if in_force is None else in_force.plan
        if in_force is not None and needs_stopgap(inputs, in_force):
            plan = self.rerouted(inputs, plan, in_force.plan)
        plan = self.next_plan(inputs, plan, plan, cancelled)
        better = seeks_paths(inputs, plan) and self.with_better_paths(inputs, plan, cancelled)
        plan = better or plan
        return (self._protected(inputs, plan, cancelled) or plan).with_notes(defers_ecmp=False)

    def next_plan(
        self,
        inputs: Inputs,
        previous: Plan | None,
        in_force: Plan | None,
        cancelled: Callable[[], bool],
    ) -> Plan:
        """Make the plan to follow `in_force`. `previous` lends its paths and prices."""
        settings, shortest = self.settings, inputs.mode is Mode.SHORTEST
        frozen = in_force if inputs.mode is Mode.FROZEN else None

        # Repair the paths, and solve on them.
        brief = Planner(replace(settings, time_limit=min(settings.time_limit, _OVERRIDDEN_SECONDS)))
        if shortest:
            plan = _overridden(brief._solved(inputs, previous, lambda: False))
        elif frozen is not None:
            plan = _overridden(brief._solved(inputs, frozen, cancelled, keep_paths=True))
        else:
            share = _STEERED_SHARE_OF_GAP if settings.base == "igp" else _SOLVED_SHARE_OF_GAP
            tolerable = _TOLERABLE_SHARE_OF_GAP * settings.gap
            exact = Planner(replace(settings, gap=share * settings.gap), tolerable)
            plan = self._hedged(exact._solved(inputs, previous, cancelled), inputs, cancelled)
            if settings.objective == "throughput" and plan.mlu > 1:
                plan = for_throughput(plan, exact.settings.solve_options, cancelled)

        # Choose which pairs change, and round their ratios.
        started, rounding = time.perf_counter(), list[float]()
        if shortest:
            plan = on_shortest_paths(plan, in_force, settings.slots)
        elif frozen is not None:
            plan = rerouted(plan, frozen, settings.slots)
        elif plan.admission:
            options = settings.solve_options
            plan = objectives.admitting_with_few_changes(plan, in_force, options, settings.slots)
        else:
            with recording(lambda _, seconds: rounding.append(seconds)):
                plan = self._with_few_changes(plan, in_force, cancelled)
        plan = plan if plan.admission else self._admitted(plan, in_force)
        return _timed(plan, started, sum(rounding))

    def _with_few_changes(
        self, plan: Plan, in_force: Plan | None, cancelled: Callable[[], bool]
    ) -> Plan:
        """While the links stay the same, protection keeps its detours and its share of the MLU."""
        slots, gap, share = self.settings.slots, self.settings.gap, self.settings.protect
        if share is not None and in_force is not None and in_force.topology == plan.topology:
            gap = (1 + gap) * (1 + share) - 1
            if kept := objectives.kept_within(plan, in_force, slots, gap):
                return kept
        if self.settings.objective == "throughput" and plan.lower_bound > 0:
            gap = min(gap, 1 / plan.lower_bound - 1)  # All traffic fits, so none is to be refused.
        return with_few_changes(plan, in_force, slots, gap, cancelled)

    def while_idle(
        self, inputs: Inputs, in_force: Plan, cancelled: Callable[[], bool]
    ) -> Plan | None:
        """Seek better paths if they are adaptive, and then protection. Returns a plan with either.

        Otherwise it finds only how much better the paths could be.
        """
        _ = in_force.mlu_ecmp
        is_adaptive = seeks_paths(inputs, in_force)
        may_gain = is_adaptive and in_force.after_failure is None
        if may_gain and (better := self.with_better_paths(inputs, in_force, cancelled)):
            return better
        if safer := self._protected(inputs, in_force, cancelled):
            return safer
        if not (is_adaptive or in_force.steering):
            in_force.raise_bound_any_routing(cancelled)
        return None

    def _protected(self, inputs: Inputs, plan: Plan, cancelled: Callable[[], bool]) -> Plan | None:
        """The plan to follow one that lacks its protection. An operator's is only measured."""
        settings, started = self.settings, time.perf_counter()
        if settings.protect is None or plan.after_failure or plan.is_stopgap or cancelled():
            return None
        if inputs.mode.overrides_solver:
            found = with_worst_failure(plan, cancelled)
        else:
            found = protected(plan, settings.solve_options, cancelled, settings.slots)
        if cancelled() or found.after_failure is None:
            return None
        changed = counting_changes(found, plan).changed_pairs
        found = found.with_notes(
            changed_pairs=changed, seconds={"solve": time.perf_counter() - started, "paths": 0.0}
        )
        found.summary()  # As in `_timed`.
        return found

    def _admitted(self, plan: Plan, prices_from: Plan | None) -> Plan:
        """The plan with what its ratios admit, if that is the objective."""
        if self.settings.objective != "throughput":
            return plan
        return readmitted(plan, prices_from, self.settings.solve_options)

    def with_better_paths(
        self, inputs: Inputs, in_force: Plan, cancelled: Callable[[], bool]
    ) -> Plan | None:
        """The plan to follow `in_force`, if new paths gain enough to be worth installing."""
        worthwhile = in_force.solution.mlu / (1 + self.settings.path_gain)
        if worthwhile <= in_force.lower_bound_any_routing:
            return None
        found = self._solved(inputs, in_force, cancelled, True)
        if cancelled():
            return None
        if found.mlu >= worthwhile:
            in_force.note_proof(found.proof_for_any_routing)
            return None
        plan = self.next_plan(inputs, found, in_force, cancelled).with_notes(awaits_paths=False)
        plan.seconds["paths"] = sum(found.seconds.values())
        plan.summary()  # As in `_timed`.
        return plan

    def rerouted(self, inputs: Inputs, previous: Plan | None, in_force: Plan) -> Plan:
        """Make a stopgap: `in_force`, changed no more than it takes to avoid the dead links."""
        frozen = inputs.mode is Mode.FROZEN
        start = in_force if frozen else previous or in_force
        plan = self._solved(inputs, start, lambda: True, keep_paths=frozen, in_haste=True)
        started = time.perf_counter()
        plan = _overridden(plan, StopReason.REROUTED)
        plan = rerouted(plan, in_force, self.settings.slots)
        return _timed(self._admitted(plan, in_force), started)

    def rolled_back(self, inputs: Inputs, earlier: Plan, in_force: Plan | None) -> Plan:
        """Put `earlier`'s splits on the present network, which is frozen."""
        plan = self.next_plan(inputs, None, earlier, lambda: False)
        changed = counting_changes(plan, in_force).changed_pairs
        return _timed(plan.with_notes(changed_pairs=changed), time.perf_counter())

    def revived(self, stored: Plan, made_from: str, inputs: Inputs) -> Plan:
        """A stored plan with the inputs' demands. Its bound holds only for those that it had."""
        then = replace(inputs, topology=stored.topology)
        if made_from != self.fingerprint(inputs):
            return self.next_plan(replace(then, mode=Mode.FROZEN), None, stored, lambda: True)
        plan = replace(stored.with_demands(self.demands(then)), changed_pairs=0)
        plan = self._admitted(plan, stored)
        plan.summary()  # As in `_timed`.
        return plan

    def fingerprint(self, inputs: Inputs) -> str:
        """Sum up what a plan is made from. If two are equal, the later need not be made."""
        chosen = {name: getattr(self.settings, name) for name in _PLANNING_SETTINGS}
        for name in _LATER_SETTINGS:
            if (value := getattr(self.settings, name)) != SETTINGS[name].default:
                chosen[name] = value
        return json.dumps({"revision": inputs.revision, "model": inputs.models.active.id} | chosen)

    def warm_up(self) -> None:
        """Load every kernel now, so that the first real failure does not wait for one."""
        with shifting_loaded_after():  # Whatever the paths, the bound for any routing needs it.
            load_kernels(self.settings.device, PathPolicy(max_stretch=2.0))
            load_for_large_changes()
            Planner(
                replace(self.settings, base="none", max_paths=None, max_steered=None)
            )._rehearse()
        if self.settings.path_policy(()).lists_paths:
            self._rehearse()
        objectives.load_kernels(self.settings.solve_options)
        warm_up_device(self.settings.device)

    def _rehearse(self) -> None:
        """Take a tiny network through a matrix, two failures and the first link's return."""
        coarse, inputs = Planner(replace(self.settings, slots=FEWEST_SLOTS)), _bursty_triangle()
        in_force = coarse.next_plan(inputs, None, None, lambda: False)
        if in_force.is_for_routers:
            sr_policies(in_force, DEFAULT_COLOR)
        if self.settings.programs_devices:
            protection(in_force)  # Finds backups, as the switches will need.
        plan = in_force
        for target, up in ("b", False), ("c", False), ("b", True):
            change = LinkChange(source="a", target=target, up=up)
            inputs = replace(inputs, topology=apply_link_changes(plan.topology, [change]))
            plan = plan if up else coarse.rerouted(inputs, plan, plan)
            plan = coarse.next_plan(inputs, plan, plan, lambda: False)
        coarse.next_plan(inputs, None, plan, lambda: False)  # on paths that are found afresh

    def _hedged(self, plan: Plan, inputs: Inputs, cancelled: Callable[[], bool]) -> Plan:
        return hedge(plan, inputs.measurements.matrices, self.settings.robust or 0.0, cancelled)

    def _solved(
        self,
        inputs: Inputs,
        previous: Plan | None,
        cancelled: Callable[[], bool],
        seek_paths: bool = False,
        keep_paths: bool = False,
        in_haste: bool = False,
    ) -> Plan:
        model = inputs.models.active.model
        if previous is not None and previous.model != model.name:
            previous = _without_prices(previous)
        policy = replace(self.settings.path_policy(inputs.rules), classes=inputs.classes)
        if inputs.mode is Mode.SHORTEST:  # Adaptive paths may have displaced some of the shortest.
            policy = replace(policy, mode="shortest", max_paths=None)
        plan = make_plan(
            inputs.require_topology(),
            self.demands(inputs),
            model,
            replace(self.settings.solve_options, tolerable_gap=self.tolerable_gap),
            policy,
            previous=previous,
            seek_paths=seek_paths,
            keep_paths=keep_paths,
            in_haste=in_haste,
            cancelled=cancelled,
        )
        if plan.any_routing_proof is not None:
            return plan
        # No plan waits for a search for the bound: the last one's prices serve until it is idle.
        return plan.with_proof(carried_proof_for_any_routing(previous, plan.topology))


def needs_stopgap(inputs: Inputs, in_force: PublishedPlan) -> bool:
    """Whether traffic should leave dead links before the solve begins."""
    most = _MOST_NODES_STEERED_AT_ONCE if in_force.plan.steering else MOST_NODES_SOLVED_AT_ONCE
    large = len(inputs.require_topology().nodes) > most
    return large and bool(inputs.failures_since(in_force.inputs))


def seeks_paths(inputs: Inputs, plan: Plan) -> bool:
    """Whether a search for better paths follows this plan."""
    return plan.policy.is_adaptive and not plan.steering and not inputs.mode.overrides_solver


def _overridden(plan: Plan, reason: StopReason = StopReason.OVERRIDDEN) -> Plan:
    return replace(plan, solution=replace(plan.solution, stop_reason=reason))


def _timed(plan: Plan, started: float, rounding_seconds: float = 0.0) -> Plan:
    """Note the time since `started`, and compute the loads, to spare the event loop that."""
    bundles = plan.topology.bundles
    slow = bundles.node_count * len(bundles) > _MOST_WORK_FOR_ECMP and not knows_ecmp(bundles)
    plan = plan.with_notes(seconds=dict(plan.seconds), defers_ecmp=slow)
    plan.summary()
    plan.seconds["steady"] = time.perf_counter() - started
    report("round", rounding_seconds)
    report("choose", plan.seconds["steady"] - rounding_seconds)
    return plan


@lru_cache(maxsize=1)
def _forecast(measurements: Measurements, node_ids: tuple[str, ...], method: str) -> Demands:
    """Forecast traffic. It is cached by the nodes, so a link failure does not wait for it."""
    return measurements.forecast(Topology(tuple(map(Node, node_ids)), ()), method)


def _bursty_triangle() -> Inputs:
    """The least that makes hedging, rounding and segments load their kernels."""
    links = tuple(Link(source, target, 1.0) for source, target in permutations("abc", 2))
    topology = Topology(tuple(Node(name, sid=ord(name)) for name in "abc"), links)
    matrices = np.random.default_rng(0).exponential(size=(Measurements.LENGTH, 3, 3))
    measurements = Measurements(tuple(Demands.from_matrix(topology, matrix) for matrix in matrices))
    return Inputs(topology=topology, measurements=measurements)


def _without_prices(plan: Plan) -> Plan:
    """Drop a plan's prices, so that a model that was replaced leaves no mark on the next."""
    return replace(plan, solution=replace(plan.solution, price=np.zeros_like(plan.solution.price)))
