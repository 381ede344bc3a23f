"""The other tests on GEANT's last quarter: shuffled, with a link down, and on forecasts."""

from dataclasses import replace

import numpy as np

from benchmarks.baselines import Baseline
from benchmarks.paper.changing import Trial, first_test_interval, series, unchanged
from geminet.learning.scenarios import Scenario
from geminet.network.arrays import Flags, Floats
from geminet.network.bundles import Bundles
from geminet.paths.pathset import PathSet
from geminet.paths.shortest import shortest_paths
from geminet.solver.pairwise import pair_flows, path_sums
from geminet.traffic.forecast import WINDOW, forecast

_MATRICES_PER_FAILURE = 6


def window_before(interval: int) -> Floats:
    return np.stack([one.matrix for one in series()[interval - WINDOW : interval]])


def forecast_scenario(interval: int, method: str) -> Scenario:
    real = unchanged(interval)
    return replace(real, matrix=forecast(window_before(interval), method), actual=real.matrix)


def shuffled(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """The same candidate paths, with nodes, links and each pair's other paths in another order.

    A pair's first path stays first, since that is how the tables say which is the shortest.
    """
    bundles, tables = scenario.paths.bundles, scenario.paths.tables
    old_node = rng.permutation(bundles.node_count)
    new_node = np.argsort(old_node).astype(np.uint16)
    source, target = new_node[bundles.source], new_node[bundles.target]
    old_link = np.lexsort((target, source))
    new_link = np.argsort(old_link).astype(np.uint16)

    def by_destination(kind: str, values: np.ndarray) -> np.ndarray:
        parts = np.split(values, getattr(tables, f"{kind}_start")[1:-1], axis=-1)
        return np.concatenate([parts[node] for node in old_node], axis=-1)

    def starts(old: np.ndarray) -> np.ndarray:
        return np.r_[0, np.diff(old)[old_node].cumsum()]

    by_rank = by_destination("group", tables.group_detour)
    moved = tables._replace(
        link_source=source[old_link],
        link_target=target[old_link],
        tree_start=starts(tables.tree_start),
        tree_link=new_link[by_destination("tree", tables.tree_link)],
        detour_start=starts(tables.detour_start),
        detour_link=new_link[by_destination("detour", tables.detour_link)],
        detour_rest=by_destination("detour", tables.detour_rest),
        group_start=starts(tables.group_start),
        group_detour=np.vstack([by_rank[:1], rng.permuted(by_rank[1:], axis=0)]).copy(),
        pair_group=tables.pair_group[np.ix_(old_node, old_node)],
    )
    capacity, metric = scenario.capacity[old_link], bundles.metric[old_link]
    renamed = Bundles(bundles.node_count, moved.link_source, moved.link_target, capacity, metric)
    return Scenario(PathSet(renamed, moved), capacity, scenario.matrix[np.ix_(old_node, old_node)])


def single_failures() -> list[tuple[Flags, int, Trial]]:
    """Each link down in both directions, with new paths. A model is told the last matrix."""
    bundles, found = unchanged(0).paths.bundles, []
    ends = np.sort([bundles.source, bundles.target], axis=0).T
    intervals = np.linspace(first_test_interval(), len(series()) - 1, _MATRICES_PER_FAILURE)
    for link in np.unique(ends, axis=0):
        dead = (ends == link).all(axis=1)
        capacity = np.where(dead, 0, bundles.capacity)
        paths = shortest_paths(replace(bundles, capacity=capacity))
        for interval in intervals.astype(int):
            scenario = replace(forecast_scenario(interval, "last"), paths=paths, capacity=capacity)
            found.append((dead, interval, Trial.of(scenario)))
    return found


def rescaled_mlu(baseline: Baseline, dead: Flags, interval: int) -> float:
    """The MLU once sources spread a dead path's share over the rest in proportion, or drop it."""
    scenario = unchanged(interval)
    alive = path_sums(scenario.paths, dead.astype(float), 1.0) < 0.5
    ratios = (baseline.ratios(window_before(interval)) + 1e-12) * alive
    ratios /= np.maximum(ratios.sum(axis=2, keepdims=True), 1e-30)
    flow = pair_flows(scenario.paths, scenario.matrix, ratios.astype(np.float32))
    return scenario.paths.bundles.mlu(flow)
