"""A what-if: changes to try, and what would come of them."""

from dataclasses import dataclass, field, replace
from typing import Any

from geminet.analysis.bottlenecks import stranded
from geminet.analysis.failures import mlu_after_local_repair, places_of
from geminet.errors import InputError
from geminet.network.changes import LinkChange, apply_link_changes
from geminet.network.demands import Demands
from geminet.network.drains import check_srlg
from geminet.network.topology import Topology
from geminet.planning.plan import LinkLoad, Plan


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The changes that a what-if tries."""

    links: tuple[LinkChange, ...] = ()
    failed_nodes: tuple[str, ...] = ()
    failed_srlgs: tuple[str, ...] = ()
    drained_nodes: tuple[str, ...] = ()
    drained_srlgs: tuple[str, ...] = ()
    demand_scale: float = 1.0

    def applied_to(self, topology: Topology, demands: Demands) -> tuple[Topology, Demands]:
        failed, drained = (
            [topology.id_of(name, f"{key}[{at}]") for at, name in enumerate(getattr(self, key))]
            for key in ("failed_nodes", "drained_nodes")
        )
        for key in ("failed_srlgs", "drained_srlgs"):
            for place, name in enumerate(getattr(self, key)):
                check_srlg(topology, name, f"{key}[{place}]")
        if not 0 <= self.demand_scale <= 1e6:
            raise InputError("must be from 0 to 1,000,000", "demand_scale")
        links = list(apply_link_changes(topology, self.links).links)
        for place in places_of(topology, failed, self.failed_srlgs):
            links[place] = replace(links[place], up=False)
        for place in places_of(topology, drained, self.drained_srlgs):
            links[place] = replace(links[place], drained=True)
        if self.demand_scale != 1:
            demands = demands.on(topology).scaled(topology, self.demand_scale, "demand_scale")
        return topology.with_links(links), demands


@dataclass(frozen=True)
class WhatIf:
    """What a set of changes would lead to."""

    plan: dict[str, Any]  # the summary after solving again
    busiest_links: list[LinkLoad]
    mlu_before: float | None  # None, like the next, where there was no plan to compare with
    mlu_after_local_repair: float | None
    demand_on_drained_links: float  # of pairs that have no other way
    notes: list[str] = field(default_factory=list)


def what_if(in_force: Plan | None, plan: Plan) -> WhatIf:
    """Compare `plan`, which was solved for a scenario, with the plan in force."""
    repaired = None if in_force is None else mlu_after_local_repair(in_force, plan)
    before = None if in_force is None else in_force.mlu
    return WhatIf(plan.summary(), plan.busiest_links(), before, repaired, stranded(plan).demand)
