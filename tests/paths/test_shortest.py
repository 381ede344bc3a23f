import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet import InputError, read_topology, topology_from_graph
from geminet.paths.shortest import shortest_paths
from tests.paths.reference import assert_shortest, paths_by_pair
from tests.support.topologies import METRICS, PATH_COUNTS, any_topologies, backbones, topology_of


@pytest.mark.parametrize("metrics", METRICS)
@given(data=st.data(), k=PATH_COUNTS)
def test_any_small_network_matches_networkx(metrics, data, k):
    assert_shortest(data.draw(any_topologies(METRICS[metrics])), k)


@given(topology=st.one_of(*map(backbones, METRICS.values())), k=PATH_COUNTS)
def test_sparse_backbones_match_networkx(topology, k):
    assert_shortest(topology, k)


@pytest.mark.parametrize("k", [1, 4, 16])
@pytest.mark.parametrize(
    "graph",
    [
        nx.complete_graph(6),
        nx.cycle_graph(7),
        nx.cycle_graph(7, nx.DiGraph),
        nx.path_graph(6),
        nx.grid_2d_graph(4, 4),
        nx.barbell_graph(4, 2),
    ],
    ids=["complete", "ring", "one-way ring", "line", "grid", "barbell"],
)
def test_regular_shapes_match_networkx(graph, k):
    assert_shortest(topology_from_graph(graph, default_capacity=1), k)


@pytest.mark.parametrize("name", ["abilene", "geant", "uscarrier", "cogentco", "rf6461", "kdl"])
def test_real_networks_match_networkx(networks, name):
    topology = read_topology(networks / name / "topology.json")
    pairs = None
    if len(topology.nodes) > 30:
        ends = np.random.default_rng(0).integers(len(topology.nodes), size=(60, 2)).tolist()
        pairs = sorted({(a, b) for a, b in ends if a != b})
    assert_shortest(topology, 4, pairs)


def test_a_tie_goes_to_the_wider_path():
    wide, thin = [(0, 1, 10.0), (1, 3, 10.0)], [(0, 2, 1.0), (2, 3, 1.0)]
    paths = shortest_paths(topology_of(4, thin + wide).bundles, 1)
    assert paths_by_pair(paths, [(0, 3)]) == {(0, 3): [(0, 1, 3)]}


def test_pairs_may_be_asked_for_in_any_order():
    paths = shortest_paths(topology_from_graph(nx.petersen_graph(), 1).bundles)
    pairs = list(itertools.product(range(10), repeat=2))
    shuffled = [pairs[place] for place in np.random.default_rng(0).permutation(len(pairs))]
    found = paths_by_pair(paths, shuffled)
    assert found == paths_by_pair(paths, pairs)
    assert found[3, 3] == []


@pytest.mark.parametrize("k", [0, -1, 17])
def test_the_number_of_paths_is_bounded(k):
    with pytest.raises(InputError, match="from 1 to 16"):
        shortest_paths(topology_of(2, [(0, 1, 1.0)]).bundles, k)


def test_ties_spread_over_the_spines_and_a_pairs_paths_share_none():
    fabric = topology_from_graph(nx.complete_bipartite_graph(24, 12), default_capacity=1)
    found = paths_by_pair(
        shortest_paths(fabric.bundles), list(itertools.permutations(range(24), 2))
    )
    assert all(len({path[1] for path in paths}) == 4 for paths in found.values())
    for target in range(24):
        last_hops = Counter(
            path[1] for source in range(24) for path in found.get((source, target), [])
        )
        assert len(last_hops) == 12
        assert max(last_hops.values()) <= 15  # of 23 sources; evenly spread, it would be 8


def test_tied_paths_through_a_torus_share_few_links():
    torus = nx.convert_node_labels_to_integers(nx.grid_2d_graph(9, 9, periodic=True))
    pairs = [(node, (node // 9 + 4) % 9 * 9 + (node + 4) % 9) for node in range(81)]
    found = paths_by_pair(shortest_paths(topology_from_graph(torus, 1).bundles, 2), pairs)
    shared = [set(itertools.pairwise(a)) & set(itertools.pairwise(b)) for a, b in found.values()]
    assert np.mean(list(map(len, shared))) < 1  # of 8
