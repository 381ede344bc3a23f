import networkx as nx
import numpy as np
import pytest

from geminet.learning.graphs import random_graph, zoo_graphs


def as_networkx(graph):
    result = nx.empty_graph(len(graph.position))
    result.add_edges_from(graph.edges.tolist())
    return result


@pytest.fixture(scope="module")
def zoo():
    return zoo_graphs()


def test_generated_graphs_are_connected_and_simple():
    rng = np.random.default_rng(0)
    for graph in (random_graph(rng) for _ in range(40)):
        assert nx.is_connected(as_networkx(graph))
        assert as_networkx(graph).number_of_edges() == len(graph.edges)
        assert (graph.edges[:, 0] < graph.edges[:, 1]).all()


def test_zoo_graphs_are_connected(zoo):
    assert len(zoo) > 100
    assert all(nx.is_connected(as_networkx(graph)) for graph in zoo.values())


def test_no_version_of_an_evaluated_network_is_in_the_zoo_set(networks, zoo):
    in_the_zoo_as = {"rf6461": "abvt", "rf1239": "sprint", "gtsce": "gts", "interoute": "intero"}
    for folder in networks.iterdir():
        stem = in_the_zoo_as.get(folder.name, folder.name[:5])
        assert not [name for name in zoo if name.lower().startswith(stem)]
