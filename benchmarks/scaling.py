"""Time and memory against size, on generated fibre maps with gravity traffic."""

from functools import partial

import networkx as nx
import numpy as np

from benchmarks.cases import Case, seconds
from benchmarks.report import duration, plot, table
from geminet import topology_from_graph
from geminet.learning.graphs import fibre_map
from geminet.paths.pathset import FIRST_DETOUR
from geminet.paths.shortest import shortest_paths
from geminet.planning.loading import load_kernels
from geminet.traffic.gravity import gravity_matrix

_NODES = (170, 300, 550, 1000, 1700)


def generated(nodes: int) -> Case:
    rng = np.random.default_rng(2**40)
    topology = topology_from_graph(nx.Graph(fibre_map(nodes, rng).edges.tolist()), 1.0)
    return Case(topology, shortest_paths(topology.bundles), gravity_matrix(topology, rng))


def sidetracks(one: Case) -> int:
    """Count the sidetracks of all paths of all pairs, as if none were shared."""
    tables, total = one.paths.tables, 0
    for root, groups in enumerate(tables.pair_group):
        rest = tables.detour_rest[tables.detour_start[root] : tables.detour_start[root + 1]]
        detours = tables.group_detour[:, tables.group_start[root] + groups[groups >= 0]].ravel()
        while len(detours := detours[detours >= FIRST_DETOUR]):
            total, detours = total + len(detours), rest[detours]
    return total


def measure() -> str:
    load_kernels("cpu")
    rows, curves = [], []
    for nodes in _NODES:
        one = generated(nodes)
        problem, size = one.problem(), nodes * (nodes - 1) + sidetracks(one)
        table_bytes = sum(array.nbytes for array in one.paths.tables) + problem.group_demand.nbytes
        sweep = seconds(partial(problem.flows, np.zeros(len(problem.live))))
        paths = seconds(partial(shortest_paths, one.topology.bundles), fewest=1)
        solve = seconds(one.solve, fewest=1)
        curves.append((size, paths, solve, sweep))
        per_unit = f"{sweep / size * 1e9:.2f}", f"{table_bytes / size:.1f}"
        rows.append([f"{nodes:,}", f"{size:,}", *map(duration, (paths, solve, sweep)), *per_unit])

    size, *times = np.array(curves).T
    labels = ["All paths", "Proved 1%", "One sweep"]
    with plot("time-against-size") as (axes,):
        for label, marker, time in zip(labels, "s^o", times, strict=True):
            axes.loglog(size, time, marker=marker, label=label)
        axes.loglog(size, size * times[2][0] / size[0], ":", color="grey", label="Linear growth")
        axes.set(xlabel="Pairs plus sidetracks (170 to 1,700 nodes)", ylabel="Seconds")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    header = ["Nodes", "Pairs + sidetracks", *labels, "Sweep: ns each", "Bytes each"]
    return table(header, rows) + "\n\n![Time against size](images/time-against-size.png)"
