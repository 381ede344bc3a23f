"""`geminet.solve`: what the command line does, for graphs and arrays in memory."""

import os
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.findings import Findings, raise_warnings
from geminet.formats.plans.classes import classes_from_document
from geminet.formats.plans.pair_rules import rules_from_document
from geminet.formats.topologies.builder import parse_default_capacity
from geminet.formats.topologies.graph import Graph, demands_from_pairs, read_graph
from geminet.formats.topologies.node_order import in_order
from geminet.learning.checkpoint import load_model
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.shortest import DEFAULT_PATHS_PER_PAIR
from geminet.planning.loading import load_kernels
from geminet.planning.objectives import check_supported, finished
from geminet.planning.plan import Plan
from geminet.planning.planner import make_plan
from geminet.planning.policy import PathPolicy
from geminet.solver.solution import DEFAULT_GAP, DEFAULT_TIME_LIMIT_SECONDS, SolveOptions

Traffic = Demands | ArrayLike | Mapping[tuple[Any, Any], float | str]


def solve(
    network: Graph | Topology,
    demands: Traffic,
    *,
    gap: float = DEFAULT_GAP,
    iterations: int | None = None,
    time_limit_seconds: float = DEFAULT_TIME_LIMIT_SECONDS,
    paths: str = "shortest",
    paths_per_pair: int = DEFAULT_PATHS_PER_PAIR,
    max_paths: int | None = None,
    base: str = "none",
    max_steered: int | None = None,
    max_stretch: float | None = None,
    pairs: Iterable[Mapping[str, Any]] = (),
    classes: Iterable[str | Mapping[str, Any]] = (),
    objective: str = "mlu",
    min_share: float = 0.0,
    protect: float | None = None,
    model: str | os.PathLike[str] | None = None,
    device: str = "auto",
    previous: Plan | None = None,
    default_capacity: float | str | None = None,
    node_order: str | None = None,
) -> Plan:
    """Split each pair's traffic over a few paths to minimise the highest utilisation.

    Args:
        network: A networkx graph whose edges have a `capacity`, or a `Topology`.
        demands: An [N, N] matrix (row = source, in the network's node order), a mapping
            `{(source, target): rate}`, or `Demands`.
        gap: Stop once the MLU is proved to be within this fraction of the optimum.
        iterations: Run at most so many updates of the learned model, and no other optimiser.
        time_limit_seconds: Stop optimising after this long, with the best plan so far.
        paths: "shortest", or "adaptive" to let link prices choose them.
        paths_per_pair: How many paths a pair may use.
        max_paths: With adaptive paths, how many a pair may use if it needs more.
        base: "igp" to leave traffic on ECMP, and steer as few pairs as reach the gap.
        max_steered: With that base, steer at most so many pairs.
        max_stretch: Use no path longer than so many times its pair's shortest.
        pairs: Rules, each with `source`, `target`, and `max_delay_ms` or `tunnels`.
        classes: Classes of traffic above the default, the highest first. Each is a name, or has
            `name` and any of `demands`, `max_stretch` and `avoid`. One without its own `demands`
            takes its traffic from `Demands` that have classes.
        objective: "mlu", or "throughput" to admit the most traffic that fits.
        min_share: With throughput, the share of each pair's demand that is admitted first.
        protect: Give up at most this share of the MLU to lower the worst MLU after a failure.
        model: A checkpoint's path, in place of the shipped one.
        device: "auto", "cpu" or "cuda".
        previous: An earlier plan, whose paths and prices are reused where they still apply.
        default_capacity: For links that give none.
        node_order: "id" if the rows of a matrix go by the nodes' ids, or "listed".

    Warns:
        InputWarning: Of a graph's attribute that looks like a capacity or a metric and is not read,
            and of numbered nodes that are out of order beside a matrix, and of traffic in a class
            that `classes` does not list.

    Raises:
        InputError: With the reason, and the `field` at fault.
    """
    counts = {"iterations": iterations, "max_paths": max_paths, "max_steered": max_steered}
    given = {name: count for name, count in counts.items() if count is not None}
    for name, count in (given | {"paths_per_pair": paths_per_pair}).items():
        if not isinstance(count, Integral):
            raise InputError(f"must be a whole number, not {quoted(count)}", name)
    options = SolveOptions(
        gap=gap,
        iterations=iterations,
        time_limit_seconds=time_limit_seconds,
        device=device,
        objective=objective,
        min_share=min_share,
        protect=protect,
    )
    if isinstance(network, Topology):
        if node_order:
            network = in_order(network, node_order, Findings(), has_node_list=True)[0]
        topology = _with_default_capacity(network, default_capacity)
        topology.require_capacities()
    else:
        reading = read_graph(network, default_capacity, node_order, ())
        topology = reading.require_capacities()
        has_names = isinstance(demands, Mapping | Demands)
        raise_warnings(reading.facts(order_matters=not has_names)["warnings"], "the graph")
    defined, traffic = _with_classes(topology, _demands(topology, demands), classes)
    loaded = load_model(None if model is None else Path(model))
    policy = PathPolicy(
        mode=paths,
        paths_per_pair=paths_per_pair,
        max_paths=max_paths,
        base=base,
        max_steered=max_steered,
        max_stretch=max_stretch,
        classes=defined,
        rules=rules_from_document({"pairs": list(pairs)}, topology),
    )
    check_supported(policy, options)
    load_kernels(device, policy)
    plan = make_plan(topology, traffic, loaded, options, policy, previous=previous)
    return finished(plan, options)


def _with_classes(
    topology: Topology, demands: Demands, given: Iterable[str | Mapping[str, Any]]
) -> tuple[tuple[TrafficClass, ...], Demands]:
    """The classes' definitions, and all the traffic."""
    listed = list(given)
    if isinstance(given, str | Mapping | Set) or not all(
        isinstance(one, str | Mapping) for one in listed
    ):
        example = '[{"name": "voice", "demands": matrix}]'
        raise InputError(f"must be a list, the highest first, such as {example}", "classes")
    entries = [{"name": one} if isinstance(one, str) else dict(one) for one in listed]
    traffic = [entry.pop("demands", None) for entry in entries]
    classes, own = classes_from_document({"classes": entries}, topology), {}
    for place, (one, rates) in enumerate(zip(classes, traffic, strict=True)):
        if rates is not None:
            with located(f"classes[{place}]"):
                if demands.of_class(one.name).matrix.any():
                    raise InputError(f"the other demands have traffic of {quoted(one.name)} too")
                own[one.name] = replace(_demands(topology, rates).on(topology), classes={})
    if unknown := demands.classes.keys() - {DEFAULT_CLASS, *(one.name for one in classes)}:
        names = ", ".join(map(quoted, sorted(unknown)))
        advice = "list them in `classes`, the highest first"
        raise_warnings([f"the classes {names} are routed as {DEFAULT_CLASS}; {advice}"], "demands")
    if own:
        demands = demands.on(topology)
        demands = Demands.from_classes({**(demands.classes or {DEFAULT_CLASS: demands}), **own})
    return classes, demands


def _with_default_capacity(network: Topology, default_capacity: float | str | None) -> Topology:
    if (capacity := parse_default_capacity(default_capacity)) is None:
        return network
    links = (
        replace(link, capacity=capacity) if link.capacity is None else link
        for link in network.links
    )
    return Topology(network.nodes, tuple(links))


def _demands(topology: Topology, given: Traffic) -> Demands:
    if isinstance(given, Mapping):
        return demands_from_pairs(topology, given)
    if not isinstance(given, Demands):
        return Demands.from_matrix(topology, given, "demands")
    for name in given.node_ids:
        if name not in topology.node_numbers:
            raise InputError(
                f"the network has no node {quoted(name)}; "
                "to drop its traffic, pass demands.on(topology)",
                "demands",
            )
    return given
