from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet.planning.ecmp import Ecmp
from tests.support.topologies import METRICS, any_topologies, backbones, topology_of


def both_ways(size, *links):
    ends = [(a, b, metric) for *pair, metric in links for a, b in (pair, pair[::-1])]
    return topology_of(size, [(a, b, 1.0, metric, True) for a, b, metric in ends]).bundles


def loads(bundles, source, target):
    matrix = np.zeros((bundles.node_count,) * 2)
    matrix[source, target] = 1
    flow = Ecmp(bundles).flow(matrix)
    return {(bundles.source[link], bundles.target[link]): flow[link] for link in flow.nonzero()[0]}


def by_networkx(bundles, matrix):
    graph, flow = nx.DiGraph(), Counter()
    ends = list(zip(bundles.source.tolist(), bundles.target.tolist(), strict=True))
    graph.add_weighted_edges_from(
        (*ends[link], bundles.metric[link]) for link in np.flatnonzero(bundles.live)
    )
    for target in graph:
        next_hops, distance = nx.dijkstra_predecessor_and_distance(graph.reverse(), target)
        at_node = matrix[:, target].copy()
        for node in sorted(distance, key=distance.get, reverse=True):
            for ahead in next_hops[node]:
                flow[node, ahead] += at_node[node] / len(next_hops[node])
                at_node[ahead] += at_node[node] / len(next_hops[node])
    return [flow[link] for link in ends]


whole_metrics = [METRICS["equal"], METRICS["often tied"]]


@given(st.one_of(kind(one) for kind in (any_topologies, backbones) for one in whole_metrics))
def test_flows_match_networkx(topology):
    matrix = np.random.default_rng(0).random((len(topology.nodes),) * 2)
    bundles = topology.bundles
    np.testing.assert_allclose(Ecmp(bundles).flow(matrix), by_networkx(bundles, matrix))


def test_traffic_splits_by_next_hop_and_not_by_path():
    links = [(0, 1, 1), (1, 5, 2), (0, 2, 1), (2, 3, 1), (2, 4, 1), (3, 5, 1), (4, 5, 1)]
    found = loads(both_ways(6, *links), 0, 5)
    assert (found[0, 1], found[0, 2], found[2, 3]) == (0.5, 0.5, 0.25)


def test_a_tie_survives_rounding():
    found = loads(both_ways(3, (0, 1, 0.1), (1, 2, 0.2), (0, 2, 0.3)), 0, 2)
    assert found == {(0, 1): 0.5, (1, 2): 0.5, (0, 2): 0.5}


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (1, 0, 2, 3)])
def test_a_vanishing_metric_loses_no_traffic(order):
    a, b, c, d = order
    found = loads(both_ways(4, (a, b, 1e-20), (b, c, 1e-20), (c, d, 1)), a, d)
    assert found == {(a, b): 1, (b, c): 1, (c, d): 1}
