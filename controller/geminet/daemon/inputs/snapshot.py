"""Everything that the daemon has been told, as one snapshot."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property

from geminet.daemon.refusals import Reason, Refusal
from geminet.formats.syntax.times import time_as_text
from geminet.learning.store import ModelStore
from geminet.network.cables import with_cables
from geminet.network.changes import weakened_bundles
from geminet.network.classes import TrafficClass
from geminet.network.damping import Flaps
from geminet.network.demands import Demands
from geminet.network.drains import Drain, LinkName, name_of, with_drains
from geminet.network.faults import (
    LinkFault,
    LinkWarning,
    Observed,
    link_faults,
    link_warnings,
    overlay_warnings,
)
from geminet.network.learned import Overlay, overlay, stands_alone
from geminet.network.topology import Topology
from geminet.network.units import format_rate
from geminet.planning.plan import Plan
from geminet.planning.policy import PairRule
from geminet.traffic.doubts import Doubt, DoubtKind
from geminet.traffic.forecast import Measurements


class PlannedFor(StrEnum):
    """Which traffic a plan is made for."""

    NO_TRAFFIC = "no_traffic"
    PREDICTED = "predicted"  # a client's matrix
    FORECAST = "forecast"  # the daemon's own, from measurements


class Mode(StrEnum):
    """How much an operator lets the daemon do."""

    ACTIVE = "active"
    SHADOW = "shadow"  # plans are made and reported, and none is installed
    FROZEN = "frozen"  # traffic stays on its path, unless that is dead or drained
    SHORTEST = "shortest"  # the off switch

    @property
    def overrides_solver(self) -> bool:
        return self in (Mode.FROZEN, Mode.SHORTEST)


@dataclass(frozen=True, eq=False, kw_only=True)
class Inputs:
    """A snapshot of all that plans are made from. A write makes a new one."""

    revision: int = 0  # counts writes; from the first topology on, each gets a plan
    topology: Topology | None = None  # what plans are made for; `settled` derives it
    declared_topology: Topology | None = None  # as configured
    observed: Observed = field(default_factory=Observed)
    flaps: Flaps = field(default_factory=Flaps)  # not stored
    down_since: Mapping[LinkName, str | None] = field(default_factory=dict)  # in RFC 3339
    renamings: int = 0  # topologies that have renamed a switch's node; not stored
    settled_at: float = 0.0
    drains: tuple[Drain, ...] = ()
    last_drain_id: int = 0
    mode: Mode = Mode.ACTIVE
    # Each rollback makes a new object, even for the same splits. Unfreezing clears it. Not stored.
    rolled_back_to: Plan | None = None
    doubts: Mapping[str, list[Doubt]] = field(default_factory=dict)  # by subject; not stored
    demands_at: float | None = None  # Unix time of the last matrix
    counted: Demands | None = None  # what the switches' counters last showed; not stored
    # In the node order that they came in, so a node that leaves and returns has its traffic back.
    # A measurement clears them, so the plan is for whichever came last.
    demands: Demands | None = None
    rules: tuple[PairRule, ...] = ()
    # Above the default, the highest first. `demands` and `measurements` have no other class.
    classes: tuple[TrafficClass, ...] = ()
    measurements: Measurements = field(default_factory=Measurements)
    models: ModelStore = field(default_factory=ModelStore)
    model_swaps: int = 0  # since the daemon started; they get a new plan but no new revision
    # Of the topology file last loaded: an unchanged file must not undo later writes at a restart.
    topology_file_digest: str = ""
    classes_file_digest: str = ""  # likewise

    @property
    def version(self) -> tuple[int, int]:
        """A number that grows with every change that calls for a new plan."""
        return self.revision, self.model_swaps

    @property
    def planned_for(self) -> PlannedFor:
        if self.demands is not None:
            return PlannedFor.PREDICTED
        return PlannedFor.FORECAST if self.measurements.matrices else PlannedFor.NO_TRAFFIC

    @property
    def last_matrix(self) -> Demands | None:
        return self.demands or next(reversed(self.measurements.matrices), None)

    @cached_property
    def demand_left_out(self) -> float:
        """The last matrix's traffic from or to nodes that have left the topology."""
        if (last := self.last_matrix) is None or self.topology is None:
            return 0.0
        return last.total_of(set(last.node_ids).difference(self.topology.node_ids))

    def brings_only_traffic(self, earlier: "Inputs") -> bool:
        """Whether it has new traffic, for the same network under the same orders and model."""
        others = "topology", "mode", "rolled_back_to", "models", "rules", "classes"
        are_same = all(getattr(self, one) is getattr(earlier, one) for one in others)
        return are_same and self.last_matrix is not earlier.last_matrix

    def require_topology(self) -> Topology:
        if self.topology is None:
            raise Refusal(Reason.NO_TOPOLOGY, "there is no topology yet; send one first")
        return self.topology

    @cached_property
    def _overlay(self) -> Overlay | None:
        learned = self.observed.learned
        return None if learned is None else overlay(learned, self.declared_topology)

    @property
    def _awaits_topology(self) -> bool:
        """Whether neither clients nor routers have yet given enough to plan for."""
        declared, learned = self.declared_topology, self.observed.learned
        if self.topology is not None or (learned and learned.topology.nodes):
            return False
        return not declared or bool(
            learned and not stands_alone(declared, learned.default_capacity)
        )

    @cached_property
    def cabled_topology(self) -> Topology:
        """What clients declared, completed by what was discovered or learned."""
        if self._overlay and not self._awaits_topology:
            return self._overlay.topology
        declared = self.declared_topology or self.require_topology()
        return with_cables(declared, self.observed.cables or ())

    @cached_property
    def link_faults(self) -> dict[int, LinkFault]:
        """The links that are out of use, by their place in `topology.links`."""
        if self.topology is None:
            return {}
        return dict(link_faults(self.cabled_topology, self.observed, self.flaps, self.down_since))

    @cached_property
    def link_warnings(self) -> list[LinkWarning]:
        if self._overlay:
            return list(overlay_warnings(self._overlay, self.observed)) if self.topology else []
        if self.declared_topology is None:
            return []
        return list(link_warnings(self.declared_topology, self.cabled_topology, self.observed))

    def settled(self, now: float, hold_seconds: float) -> "Inputs":
        """Derive the topology to plan for from what is configured, observed and ordered.

        A link is up if it is configured up, nobody sees a fault, and it is not damped.
        """
        if self._awaits_topology:
            return self
        reported = self.observed.applied_to(self.cabled_topology)
        # Routers use a link as soon as their IGP does, so plans for them must too.
        is_damped = not (reported.has_segments or self.observed.learned)
        flaps = self.flaps.after(reported, now, hold_seconds) if is_damped else Flaps()
        drains = tuple(drain for drain in self.drains if not drain.has_ended(now))
        active = [drain for drain in drains if drain.is_active(now)]
        topology = with_drains(flaps.applied_to(reported), active)
        down = (name_of(topology, at) for at, link in enumerate(topology.links) if not link.live)
        since = {name: self.down_since.get(name, time_as_text(now)) for name in down}
        return replace(
            self, topology=topology, flaps=flaps, drains=drains, down_since=since, settled_at=now
        )

    def next_unsettling(self) -> float | None:
        """When a drain next begins or ends, or a damped link is let go."""
        edges = [at for drain in self.drains for at in (drain.start, drain.end) if at]
        times = [*edges, *self.flaps.damped_until.values()]
        return min((at for at in times if at > self.settled_at), default=None)

    def present_doubts(self, now: float, stale_seconds: float) -> list[Doubt]:
        doubts = [doubt for flagged in self.doubts.values() for doubt in flagged]
        if self.demands_at is not None and 0 < stale_seconds < now - self.demands_at:
            detail = f"the last matrix came {now - self.demands_at:,.0f} s ago"
            doubts.append(Doubt(DoubtKind.STALE_DEMANDS, detail))
        if self.demand_left_out:
            rate = format_rate(self.demand_left_out)
            detail = f"{rate} of the last matrix is for nodes that the topology no longer has"
            doubts.append(Doubt(DoubtKind.DEMANDS_LEFT_OUT, detail))
        if self.observed.findings.mass_silence:
            detail = "most links stopped passing probes at once; they are all kept in use"
            doubts.append(Doubt(DoubtKind.LINKS_SILENT, detail))
        return doubts

    def failures_since(self, earlier: "Inputs") -> set[tuple[str, str]]:
        """The bundles that have fewer live members now than they had then."""
        if earlier.topology is None or self.topology is earlier.topology:
            return set()
        return weakened_bundles(earlier.topology, self.topology or Topology((), ()))
