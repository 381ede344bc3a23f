"""What the daemon tells Prometheus. No label's series grow without limit."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, TypeVar

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.interfaces import PeerState, PeerStatus, SwitchState, SwitchStatus
from geminet.daemon.loop.published import PublishedPlan
from geminet.daemon.refusals import Reason
from geminet.learning.store import StoredModel
from geminet.network.classes import DEFAULT_CLASS
from geminet.network.faults import Caution, Fault
from geminet.planning.plan import Plan
from geminet.solver.device import device_fault
from geminet.solver.solution import ModelOutcome, StopReason
from geminet.stages import STAGES
from geminet.traffic.doubts import DoubtKind

Metric = TypeVar("Metric", Counter, Gauge, Histogram)

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_MOST_WRITES_TIMED = 10_000


@dataclass(frozen=True)
class Description:
    """What the manual says of one metric."""

    name: str
    kind: str
    meaning: str
    labels: dict[str, list[str]]


class _WriteTimer:
    """Times each write until a plan that includes it reaches some stage."""

    def __init__(self, histogram: Histogram) -> None:
        self._histogram = histogram
        self._waiting: deque[tuple[int, float]] = deque(maxlen=_MOST_WRITES_TIMED)

    def start(self, revision: int, at: float) -> None:
        self._waiting.append((revision, at))

    def stop(self, revision: int) -> None:
        while self._waiting and self._waiting[0][0] <= revision:
            self._histogram.observe(time.monotonic() - self._waiting.popleft()[1])


class Metrics:
    """All of the daemon's metrics, in a registry of their own."""

    def __init__(self) -> None:
        self.descriptions: list[Description] = []
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._in_force: PublishedPlan | None = None
        self._add_solves()
        self._add_plan()
        self._add_inputs()
        self._add_models()
        self._add_latencies()
        self._add_service()

    def _add_solves(self) -> None:
        self._solve_seconds = self._add(
            Histogram, "solve_duration_seconds", "Time to make a plan, finding paths included."
        )
        self.stage_seconds = self._add(
            Histogram,
            "stage_duration_seconds",
            "Time in each stage between a request and the switches' confirmation. "
            "`steady` is `round` and `choose` together, so leave it out of sums.",
            stage=[*STAGES, "steady"],
        )
        self._solves = self._add(
            Counter, "solves_total", "Solves, by why they stopped.", stop_reason=StopReason
        )
        self._model_outcomes = self._add(
            Counter,
            "model_outcomes_total",
            "Solves, by what became of the learned iteration.",
            model_outcome=ModelOutcome,
        )
        failing = "1 while the CPU stands in for a GPU that has failed."
        self._add(Gauge, "device_failing", failing).set_function(lambda: bool(device_fault()))
        self.solve_failures = self._add(
            Counter,
            "solve_failures_total",
            "Solves that raised an error and left the plan as it was.",
        )

    def _add_plan(self) -> None:
        def of_plan(name: str, meaning: str, read: Callable[[PublishedPlan], float]) -> None:
            gauge = self._add(Gauge, name, meaning)
            gauge.set_function(lambda: read(self._in_force) if self._in_force else math.nan)

        def of_summary(name: str, meaning: str, key: str) -> None:
            def read(now: PublishedPlan) -> float:
                return _figure(now.plan.summary(), key)

            of_plan(name, meaning, read)

        of_summary("mlu_ecmp", "The MLU that plain ECMP would give. NaN in a stopgap.", "mlu_ecmp")
        of_plan("mlu", "Highest load / capacity under the plan.", lambda now: now.plan.mlu)
        of_summary(
            "mlu_lower_bound_any_routing",
            "Proved bound on the MLU of any routing at all. NaN in a stopgap.",
            "lower_bound_any_routing",
        )
        of_summary("gap_any_routing", "MLU / that bound - 1.", "gap_any_routing")
        of_summary(
            "steered_pairs", "Pairs taken off ECMP. NaN unless the base is igp.", "steered_pairs"
        )
        of_plan(
            "mlu_lower_bound",
            "Proved bound on the best MLU over the plan's paths.",
            lambda now: now.plan.lower_bound,
        )
        of_plan(
            "unmet_limits",
            "Pairs whose delay limit or tunnels cannot be kept to.",
            lambda now: len(now.plan.unmet_limits),
        )
        of_plan("gap", "MLU / lower bound - 1.", lambda now: now.plan.gap)
        of_plan(
            "unroutable_demand",
            "Traffic between nodes that no path connects, in bit/s.",
            lambda now: now.plan.unroutable_demand,
        )
        of_summary(
            "admitted_demand",
            "Traffic that fits, in bit/s. NaN unless the objective is throughput.",
            "admitted",
        )
        of_summary("admitted_demand_upper_bound", "Proved bound on that.", "upper_bound")
        of_summary("starved_pairs", "Pairs that get next to nothing of it.", "starved_pairs")
        of_summary(
            "mlu_after_failure",
            "The worst MLU just after any one failure. NaN until `--protect` has given a plan.",
            "mlu_after_failure",
        )
        self._by_class = {
            key: self._add(Gauge, f"class_{name}", meaning, **{"class": ()})
            for key, name, meaning in (
                ("mlu", "mlu", "The MLU under the label `class`'s traffic and that above it."),
                ("lower_bound", "mlu_lower_bound", "Proved bound on that."),
                ("admitted", "admitted_demand", "That class's traffic that fits, or NaN."),
            )
        }
        of_plan(
            "plan_age_seconds",
            "Time since the plan was published.",
            lambda now: time.monotonic() - now.published_at,
        )
        of_plan("plan_revision", "The revision that the plan answers.", lambda now: now.revision)
        of_plan("plan_number", "Plans published since the start.", lambda now: now.number)
        self._changed_pairs = self._add(
            Counter, "changed_pairs_total", "Pairs whose split a new plan changed."
        )

    def _add_inputs(self) -> None:
        self._held_links = self._add(Gauge, "held_links", "Links held down for flapping.")
        self._drained_links = self._add(Gauge, "drained_links", "Links that are drained now.")
        self._link_faults = self._add(
            Gauge, "link_faults", "Directed links that are out of use.", fault=Fault
        )
        self._link_warnings = self._add(
            Gauge, "link_warnings", "Directed links in use that need attention.", warning=Caution
        )
        self._input_revision = self._add(Gauge, "input_revision", "The newest write's revision.")
        self._demands_age = self._add(
            Gauge, "demands_age_seconds", "Time since the last matrix came."
        )
        self._mode = self._add(Gauge, "mode", "1 for the present mode.", mode=Mode)
        self._doubts = self._add(Gauge, "doubts", "Doubts about the inputs.", kind=DoubtKind)
        self.held_updates = self._add(Gauge, "held_updates", "Uploads that await confirmation.")

    def watch_inputs(self, read: Callable[[], Inputs], stale_seconds: float) -> None:
        def doubts(kind: DoubtKind) -> float:
            return sum(
                one.kind is kind for one in read().present_doubts(time.time(), stale_seconds)
            )

        def drained() -> float:
            topology = read().topology
            return 0 if topology is None else sum(link.drained for link in topology.links)

        def faults(kind: Fault) -> float:
            return sum(one.fault is kind for one in read().link_faults.values())

        def warnings(kind: Caution) -> float:
            return sum(one.warning is kind for one in read().link_warnings)

        for fault in Fault:
            self._link_faults.labels(fault).set_function(partial(faults, fault))
        for caution in Caution:
            self._link_warnings.labels(caution).set_function(partial(warnings, caution))
        self._held_links.set_function(lambda: len(read().flaps.damped_until))
        self._drained_links.set_function(drained)
        self._input_revision.set_function(lambda: read().revision)
        self._demands_age.set_function(lambda: time.time() - (read().demands_at or math.nan))
        for mode in Mode:
            self._mode.labels(mode).set_function(partial(lambda one: read().mode is one, mode))
        for kind in DoubtKind:
            self._doubts.labels(kind).set_function(partial(doubts, kind))

    def _add_models(self) -> None:
        self._model = self._add(
            Gauge,
            "model_info",
            "Always 1. The labels `model` and `architecture` name the active model.",
            model=(),
            architecture=(),
        )
        self.trials = self._add(
            Counter, "model_trials_total", "Trials of models.", result=["passed", "failed"]
        )

    def _add_latencies(self) -> None:
        def timer(name: str, meaning: str) -> _WriteTimer:
            return _WriteTimer(self._add(Histogram, name, meaning))

        self._until_published = timer(
            "event_to_plan_seconds", "From a write or port event to a plan that includes it."
        )
        self._until_installed = timer(
            "event_to_installed_seconds",
            "From a write or port event until every connected switch has confirmed it.",
        )

    def _add_service(self) -> None:
        self._switches = self._add(Gauge, "switches", "Switches, by state.", state=SwitchState)
        self._hosts = self._add(Gauge, "hosts", "Hosts and routers whose MAC address is known.")
        self._peers = self._add(Gauge, "bgp_peers", "BGP peers, by state.", state=PeerState)
        self._advertised = self._add(
            Gauge, "advertised_policies", "The most SR policies that any BGP peer has been sent."
        )
        self.refused = self._add(
            Counter,
            "refused_requests_total",
            "Requests answered with an error.",
            api=["rest", "grpc"],
            reason=Reason,
        )
        self.forwarded = self._add(
            Counter,
            "forwarded_requests_total",
            "Writes and plan streams that this daemon, as a standby, sent on to the leader.",
            api=["rest", "grpc"],
        )
        self.watchers = self._add(Gauge, "watchers", "Open plan streams.")
        self.ready = self._add(Gauge, "ready", "1 while /readyz says ready, and otherwise 0.")
        self.leader = self._add(
            Gauge, "leader", "1 while this daemon takes writes; 0 on a standby."
        )
        self.storage_failing = self._add(
            Gauge, "storage_failing", "1 while writes cannot be stored. It is tried every second."
        )
        self.tokens_failing = self._add(
            Gauge, "tokens_failing", "1 while the tokens file is unusable, so none can be revoked."
        )
        self.dropped_watchers = self._add(
            Counter, "dropped_watchers_total", "Plan streams ended because nothing read them."
        )
        self.refused_switches = self._add(
            Counter, "refused_switches_total", "Connections of switches that no node names."
        )
        self.dropped_log_lines = self._add(
            Counter, "dropped_log_lines_total", "Log lines lost because nothing was reading them."
        )

    def _add(
        self, kind: type[Metric], name: str, meaning: str, /, **labels: Iterable[str]
    ) -> Metric:
        name = f"geminet_{name}"
        values = {label: [str(value) for value in given] for label, given in labels.items()}
        self.descriptions.append(Description(name, kind.__name__.lower(), meaning, values))
        options: dict[str, Any] = {"buckets": _SECONDS} if kind is Histogram else {}
        metric = kind(name, meaning, list(values), registry=self._registry, **options)
        if values:
            # A series that starts at 0 lets `increase()` see its first step.
            for combination in product(*values.values()):
                metric.labels(*combination)
        return metric

    def write_accepted(self, revision: int, arrived_at: float) -> None:
        self._until_published.start(revision, arrived_at)
        self._until_installed.start(revision, arrived_at)

    def model_active(self, model: StoredModel) -> None:
        self._model.clear()
        self._model.labels(model.id, model.checkpoint.card.architecture).set(1)

    def note_stage(self, stage: str, seconds: float) -> None:
        self.stage_seconds.labels(stage).observe(seconds)

    def solved(self, plan: Plan, seconds: float) -> None:
        summary = plan.summary()
        self._solve_seconds.observe(seconds)
        for stage, stage_seconds in plan.seconds.items():
            self.note_stage(stage, stage_seconds)
        self._solves.labels(summary["stop_reason"]).inc()
        self._model_outcomes.labels(summary["model_outcome"]).inc()

    def published(self, published: PublishedPlan) -> None:
        self._in_force = published
        self._changed_pairs.inc(published.plan.changed_pairs or 0)
        self._until_published.stop(published.revision)

    def installed(self, revision: int) -> None:
        self._until_installed.stop(revision)

    def render(self, switches: Sequence[SwitchStatus], peers: Sequence[PeerStatus] = ()) -> bytes:
        summary = self._in_force.plan.summary() if self._in_force else {}
        for key, gauge in self._by_class.items():
            gauge.clear()
            for one in summary.get("classes") or [summary | {"name": DEFAULT_CLASS}]:
                gauge.labels(one["name"]).set(_figure(one, key))
        for stage in PeerState:
            self._peers.labels(stage).set(sum(peer.state is stage for peer in peers))
        self._advertised.set(max((peer.advertised_policies for peer in peers), default=0))
        for state in SwitchState:
            self._switches.labels(state).set(sum(switch.state is state for switch in switches))
        self._hosts.set(sum(switch.hosts for switch in switches))
        return generate_latest(self._registry)


def _figure(summary: dict[str, Any], key: str) -> float:
    return math.nan if (value := summary.get(key)) is None else float(value)
