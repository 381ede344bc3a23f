"""The topology as clients get it and put it back, and what putting one revives or drops.

A link that is down but configured up is given out with its `fault`. That mark is how a topology
that comes back is told from an order to keep the link down.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from geminet.daemon.inputs.draining import notes_on_faults
from geminet.daemon.inputs.snapshot import Inputs
from geminet.errors import first_few
from geminet.network.cables import carried_over, renamed_nodes
from geminet.network.drains import Drain, LinkName, describe_links, name_of
from geminet.network.faults import Fault
from geminet.network.topology import Topology
from geminet.network.units import format_rate


@dataclass(frozen=True, kw_only=True)
class TopologyEffect:
    """What a new topology does that its sender may not have meant."""

    revived_links: list[dict[str, Any]] = field(default_factory=list)  # as `LinkName`s
    dropped_nodes: list[str] = field(default_factory=list)
    dropped_demand: float = 0.0
    dropped_drains: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # all of the above and more, in words


def with_faults_marked(inputs: Inputs) -> Topology:
    """The topology that is planned for, with the fault of each link that is configured up."""
    planned = inputs.require_topology()
    links, reported = list(planned.links), inputs.observed.as_reported(inputs.cabled_topology)
    for place in inputs.link_faults:
        configured = inputs.cabled_topology.links[place]
        fault = configured.fault
        if configured.up > reported.links[place].up:
            fault = Fault.REPORTED.value
        elif configured.up > links[place].up:
            fault = (inputs.observed.fault_of(configured) or Fault.FLAPPING).value
        links[place] = replace(links[place], capacity=configured.capacity, fault=fault)
    return replace(planned, links=tuple(links))


def with_topology(given: Topology, inputs: Inputs, *, discovering: bool) -> Inputs:
    """Replace the topology. Drains belong to the operator, so it can neither set nor end one.

    It ends clients' reports, but for those that it marks. What sources see stays, and follows a
    renamed switch. Discovered cables with a fault are forgotten, which is how to be rid of one.
    """
    old, observed, cables = inputs.declared_topology or given, inputs.observed, None
    if discovering:
        cables = carried_over(filter(observed.works, observed.cables or ()), old, given)
    reported = frozenset(
        name_of(given, place)
        for place, link in enumerate(given.links)
        if link.fault == Fault.REPORTED and not link.up
    )
    links = (
        replace(link, up=link.up or bool(link.fault), fault=None, drained=False)
        if link.fault or link.drained
        else link
        for link in given.links
    )
    names = renamed_nodes(old, given)
    return replace(
        inputs,
        declared_topology=replace(given, links=tuple(links)),
        observed=replace(observed.renamed(names), cables=cables, reported=reported),
        down_since={_renamed(name, names): since for name, since in inputs.down_since.items()},
        renamings=inputs.renamings + bool(names),
    )


def topology_effect(before: Inputs, after: Inputs) -> TopologyEffect:
    """Compare the inputs before a new topology with those after, which are settled."""
    if (old := before.topology) is None:
        return TopologyEffect()
    new = after.require_topology()
    names = renamed_nodes(old, new)
    is_live = {name_of(new, place): link.live for place, link in enumerate(new.links)}
    was_down = [_renamed(name, names) for name in before.down_since]
    revived = [name for name in was_down if is_live.get(name)]
    gone = [name for name in was_down if name not in is_live]
    nodes = [name for name in old.node_ids if name not in new.node_numbers]
    demand = before.last_matrix.on(old).total_of(set(nodes)) if before.last_matrix else 0.0
    rules = sum(not {rule.source, rule.target}.isdisjoint(nodes) for rule in after.rules)
    covered = {one: (one.covers_any(old), one.covers_any(new)) for one in after.drains}
    dropped = [drain for drain, (was, now) in covered.items() if was > now]
    woken = [drain for drain, (was, now) in covered.items() if was < now]

    def notes() -> Iterator[str]:
        if revived:
            yield f"revived, though down until now: {describe_links(revived)}"
        if gone:
            yield (
                f"dropped, and so no longer known to be down: {describe_links(gone)}; "
                "a link that has only changed its name or its port is back in use"
            )
        if nodes:
            yield f"dropped with {format_rate(demand)} of traffic: {_listed('node', nodes)}"
        if rules:
            yield f"rules for pairs that have lost a node: {rules:,}"
        if dropped:
            yield f"dropped, until the links that were covered return: {_described(dropped)}"
        if woken:
            yield f"back in force: {_described(woken)}"
        seen = [at for at, one in after.link_faults.items() if one.fault is not Fault.REPORTED]
        yield from notes_on_faults(after, seen)

    return TopologyEffect(
        revived_links=[name._asdict() for name in revived],
        dropped_nodes=nodes,
        dropped_demand=demand,
        dropped_drains=[drain.id for drain in dropped],
        notes=list(notes()),
    )


def _renamed(link: LinkName, names: dict[str, str]) -> LinkName:
    source, target = (names.get(node, node) for node in link[:2])
    return link._replace(source=source, target=target)


def _described(drains: list[Drain]) -> str:
    return _listed("drain", [f"{drain.id} (of {drain.subject()})" for drain in drains])


def _listed(noun: str, names: list[str]) -> str:
    return f"{noun}{'s' * (len(names) > 1)} {first_few(names)}"
