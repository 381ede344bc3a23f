"""The choice of backups, against all simple paths as networkx lists them."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import geminet
from geminet.planning.backups import choose_backups, protection, risk_graph
from tests.switches.plans import network, with_links, without


def risks(topology, ends):
    links = [each for each in topology.links if each.live and (each.source, each.target) == ends]
    return {frozenset(ends), *(name for each in links for name in each.srlgs)}


def exposure(topology, path, other):
    """How many of the other's links share a risk with the first hop, and with the rest only."""
    first, *rest = (risks(topology, ends) for ends in pairwise(path))
    theirs = [risks(topology, ends) for ends in pairwise(other)]
    others = [each for each in theirs if not each & first]
    return len(theirs) - len(others), sum(bool(each & set().union(*rest)) for each in others)


@pytest.mark.parametrize("seed", range(12))
def test_a_backup_is_as_disjoint_as_any_path_and_is_a_candidate_if_one_will_do(seed):
    rng, names = np.random.default_rng(seed), "abcdefg"
    cables = [names[a] + names[b] for a, b in nx.gnm_random_graph(7, 11, seed).edges]
    fields = {
        frozenset(cable): {
            "metric": 1 + 9 * rng.random(),
            "srlgs": ("x", "y")[rng.integers(5) :][:1],
        }
        for cable in cables
    }
    topology = without(network(" ".join(cables)), cables[0])
    topology = with_links(topology, lambda link: fields[frozenset((link.source, link.target))])
    graph = nx.DiGraph((each.source, each.target) for each in topology.links if each.live)
    plan = geminet.solve(topology, np.ones((len(topology.nodes),) * 2))
    routes = plan.routes(*plan.connected_pairs())
    backups = choose_backups(risk_graph(topology), routes)

    def spelled(offsets, links):
        bundles, ids = topology.bundles, topology.node_ids
        parts = [links[start:end] for start, end in pairwise(offsets)]
        return [[ids[n] for n in (*bundles.source[p[:1]], *bundles.target[p])] for p in parts]

    paths = spelled(routes.link_offsets, routes.links)
    for place, backup in enumerate(spelled(backups.offsets, backups.links)):
        path = paths[place]
        others = [way for way in nx.all_simple_paths(graph, path[0], path[-1]) if way[1] != path[1]]
        if not others or not routes.ratio[place]:
            assert (backup, backups.disjoint[place]) == ([], False)
            continue
        least = min(exposure(topology, path, other) for other in others)
        best = [other for other in others if exposure(topology, path, other) == least]
        assert backup in ([other for other in best if other in paths] or best)
        assert backups.disjoint[place] == (least == (0, 0))


def test_protection_is_counted_by_traffic():
    demands = np.zeros((5, 5))
    demands[0, 1], demands[1, 3], demands[3, 2], demands[4, 2] = 1, 2, 3, 4
    # A triangle, with a single link on to d and a bundle on to e.
    plan = geminet.solve(network("ab bc ca cd ce ce"), demands)
    found = protection(plan)
    assert (found.first_hop, found.disjoint) == pytest.approx((0.7, 0.1))
