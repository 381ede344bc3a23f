"""The path search, checked against networkx."""

import itertools

import networkx as nx
import numpy as np
import pytest

from geminet.paths.expand import connected_pairs, expand
from geminet.paths.shortest import shortest_paths


def live_graph(topology):
    """Built from the links themselves, so that bundling is checked too."""
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(topology.nodes)))
    for link in topology.links:
        ends = topology.node_numbers[link.source], topology.node_numbers[link.target]
        if link.up and link.capacity > 0:
            known = graph.get_edge_data(*ends, {"weight": np.inf})["weight"]
            graph.add_edge(*ends, weight=min(known, link.metric))
    return graph


def paths_by_pair(paths, pairs):
    """For each pair, its paths as tuples of node numbers."""
    bundles = paths.bundles
    found = expand(paths, *np.array(pairs, int).reshape(-1, 2).T)
    by_pair = {pair: [] for pair in pairs}
    for path, place in enumerate(found.pair):
        links = found.links[found.offsets[path] : found.offsets[path + 1]]
        tails, heads = bundles.source[links].tolist(), bundles.target[links].tolist()
        assert tails[1:] == heads[:-1], "the links do not join up"
        assert found.rank[path] == len(by_pair[pairs[place]])
        assert found.group[path] == paths.group_of(*pairs[place])
        by_pair[pairs[place]].append((tails[0], *heads))
    return by_pair


def assert_shortest(topology, k, pairs=None, paths=None):
    """Ties may break either way, so lengths are compared, and not the paths themselves."""
    graph, paths = live_graph(topology), paths or shortest_paths(topology.bundles, k)
    if pairs is None:
        pairs = list(itertools.permutations(graph, 2))
        reachable = {
            (source, target) for source in graph for target in nx.descendants(graph, source)
        }
        assert set(zip(*connected_pairs(paths), strict=True)) == reachable
    # The search settles ties with lengths of up to 1e-11 of the longest metric on each hop.
    longest = max((weight for *_, weight in graph.edges(data="weight")), default=0)
    tolerance = 1e-11 * longest * len(graph)

    for (source, target), found in paths_by_pair(paths, pairs).items():
        assert len(set(found)) == len(found), "a path is repeated"
        for path in found:
            assert (path[0], path[-1]) == (source, target)
            assert nx.is_simple_path(graph, path)
        wanted = []
        if nx.has_path(graph, source, target):
            wanted = itertools.islice(nx.shortest_simple_paths(graph, source, target, "weight"), k)
        assert lengths(graph, found) == pytest.approx(lengths(graph, wanted), rel=0, abs=tolerance)


def lengths(graph, paths):
    return [nx.path_weight(graph, path, "weight") for path in paths]
