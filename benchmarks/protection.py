"""What protection gains just after the worst failure, what it gives up, and what it takes."""

from functools import partial

import numpy as np

import geminet
from benchmarks.cases import case, seconds
from benchmarks.report import duration, table
from geminet.learning.graphs import zoo_graphs
from geminet.network.arrays import Floats
from geminet.network.topology import Link, Node, Topology
from geminet.planning.protection.failures import failures_of, mlus_after
from geminet.planning.protection.protect import load_kernels, with_worst_failure
from geminet.traffic.gravity import gravity_matrix

SHARE = 0.05
_PUBLIC = ("abilene", "geant", "geant2012", "ntt", "cogentco")
_ZOO = ("Palmetto", "Surfnet", "SwitchL3", "Uunet", "Xspedius")


def zoo(name: str) -> tuple[Topology, Floats]:
    """A Topology Zoo graph with equal links, and gravity traffic."""
    graph = zoo_graphs()[name]
    ends = [(str(a), str(b)) for a, b in graph.edges]
    nodes = tuple(Node(str(number)) for number in range(np.max(graph.edges) + 1))
    links = tuple(Link(*way, 100.0) for one in ends for way in (one, one[::-1]))
    topology = Topology(nodes, links)
    return topology, gravity_matrix(topology, np.random.default_rng(0))


def floor_of(*plans: geminet.Plan) -> float:
    """A proved bound on the best possible routing after the worst failure of a bundle.

    A failure is skipped if one of the plans already does better after it than the bound so far.
    """
    topology, outages = plans[0].topology, failures_of(plans[0].topology).outages
    known = np.min([mlus_after(plan, outages, lambda: False) for plan in plans], axis=0)
    members, floor = list(topology.members.values()), 0.0
    for failure in np.argsort(-known):
        if known[failure] <= floor:
            break
        places = [at for link in outages.link[outages.failure == failure] for at in members[link]]
        after = topology.with_links_down(places)
        best = geminet.solve(after, plans[0].demands.matrix, paths="adaptive", gap=0.002)
        floor = max(floor, best.lower_bound_any_routing)
    return floor


def row(name: str, topology: Topology, matrix: Floats) -> list[object]:
    solve = partial(geminet.solve, topology, matrix, paths="adaptive", device="cpu")
    plain, plans = with_worst_failure(solve()), list[geminet.Plan]()
    took = seconds(lambda: plans.append(solve(protect=SHARE)), fewest=1)
    fixed, floor = solve(paths="shortest", protect=SHARE), floor_of(plain, plans[0])
    return [
        name,
        len(topology.nodes),
        *(f"{one.after_failure.mlu / floor:.3f}" for one in (plain, fixed, plans[0])),
        f"{plans[0].mlu / plain.mlu:.3f}",
        f"{plans[0].flow @ topology.bundles.metric / (plain.flow @ topology.bundles.metric):.3f}",
        duration(took),
        f"{took / seconds(solve):.0f}",
    ]


def measure() -> str:
    load_kernels()
    rows = [row(name, case(name).topology, case(name).matrix) for name in _PUBLIC]
    rows += [row(name, *zoo(name)) for name in _ZOO]
    header = [
        *("Network", "Nodes", "After the worst failure / floor: adaptive, unprotected"),
        *("shortest, protected", "adaptive, protected", "Usual MLU / unprotected"),
        *("Distance / unprotected", "Time", "Over unprotected"),
    ]
    return table(header, rows)
