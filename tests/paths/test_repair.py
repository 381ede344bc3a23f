"""Repaired paths are as short as fresh ones, and other pairs keep theirs."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet import read_topology
from geminet.paths.repair import improved_links, repaired, rerouted_paths
from geminet.paths.shortest import shortest_paths
from geminet.solver.pairwise import path_sums
from tests.paths.reference import assert_shortest, paths_by_pair
from tests.support.topologies import METRICS, PATH_COUNTS, any_topologies, backbones, topology_of

TOPOLOGIES = st.one_of(
    [kind(one) for kind in (any_topologies, backbones) for one in METRICS.values()]
)


def with_links(topology, change):
    return replace(topology, links=tuple(itertools.starmap(change, enumerate(topology.links))))


def worsened(topology, rng):
    """Some links fail, a few grow longer, and perhaps a whole node goes."""
    node = rng.choice(topology.node_ids) if rng.random() < 0.2 else None

    def change(_, link):
        up = link.up and rng.random() > 0.1 and node not in (link.source, link.target)
        return replace(link, up=up, metric=link.metric * rng.choice([1, 3], p=[0.95, 0.05]))

    return with_links(topology, change)


@given(TOPOLOGIES, PATH_COUNTS, st.integers(0, 2**32))
def test_after_any_failures_paths_match_networkx_and_others_stay(topology, k, seed):
    rng, paths = np.random.default_rng(seed), shortest_paths(topology.bundles, k)
    pairs = list(itertools.permutations(range(len(topology.nodes)), 2))
    for _ in range(3):
        before, old, topology = (
            paths_by_pair(paths, pairs),
            topology.bundles,
            worsened(topology, rng),
        )
        paths, new = repaired(paths, topology.bundles), topology.bundles
        assert_shortest(topology, k, paths=paths)
        worse = ~new.live | (new.metric > old.metric)
        hit = set(zip(new.source[worse].tolist(), new.target[worse].tolist(), strict=True))
        for pair, found in paths_by_pair(paths, pairs).items():
            if not any(hit.intersection(itertools.pairwise(path)) for path in before[pair]):
                assert found == before[pair]


def test_a_link_that_returns_is_left_out_and_that_shows():
    ends = [(0, 1), (1, 2), (0, 2)]
    first = topology_of(3, [(a, b, 1.0, 1.0, (a, b) != (0, 2)) for a, b in ends]).bundles
    second = topology_of(3, [(a, b, 1.0, 1.0, (a, b) != (1, 2)) for a, b in ends]).bundles
    paths = rerouted_paths(shortest_paths(first), second)
    assert len(improved_links(first, second))
    assert not paths.bundles.same_routes(second)
    assert paths_by_pair(paths, [(0, 1), (0, 2)]) == {(0, 1): [(0, 1)], (0, 2): []}


@pytest.mark.parametrize("name", ["geant", "cogentco", "rf6461"])
def test_real_networks_keep_the_lengths_of_a_fresh_search(networks, name):
    bundles, rng = (
        read_topology(networks / name / "topology.json").bundles,
        np.random.default_rng(0),
    )
    paths = shortest_paths(bundles)
    for _ in range(5):
        bundles = replace(bundles, capacity=bundles.capacity * (rng.random(len(bundles)) > 0.02))
        paths = repaired(paths, bundles)
        lengths = [path_sums(one, bundles.metric, -1.0) for one in (paths, shortest_paths(bundles))]
        np.testing.assert_allclose(*lengths)


def varied(topology, rng):
    """Some links fail or return, and a few grow longer or shorter."""

    def change(_, link):
        factor = rng.choice([1, 3, 0.5], p=[0.9, 0.05, 0.05])
        return replace(link, up=link.up != (rng.random() < 0.12), metric=link.metric * factor)

    return with_links(topology, change)


@given(TOPOLOGIES, PATH_COUNTS, st.integers(0, 2**32))
def test_links_that_come_and_go_in_any_order_leave_the_shortest_paths(topology, k, seed):
    rng, paths = np.random.default_rng(seed), shortest_paths(topology.bundles, k)
    pairs, nodes = list(itertools.permutations(range(len(topology.nodes)), 2)), len(topology.nodes)
    seen = [topology]
    for _ in range(5):
        seen.append(topology := varied(topology, rng) if rng.random() < 0.7 else seen[-2:][0])
        earlier, before = paths, paths_by_pair(paths, pairs)
        if rng.random() < 0.5:
            paths = rerouted_paths(paths, topology.bundles)
        paths = repaired(paths, topology.bundles)
        assert_shortest(topology, k, paths=paths)
        if (edited := paths.edited_since(earlier)) is not None:
            after = paths_by_pair(paths, pairs)
            assert {t * nodes + s for s, t in pairs if after[s, t] != before[s, t]} <= set(edited)


@given(TOPOLOGIES, PATH_COUNTS, st.integers(0, 2**32))
def test_rerouting_keeps_the_sound_paths_and_gives_a_pair_without_any_its_shortest(
    topology, k, seed
):
    paths, failed = (
        shortest_paths(topology.bundles, k),
        worsened(topology, np.random.default_rng(seed)),
    )
    pairs, new = list(itertools.permutations(range(len(topology.nodes)), 2)), failed.bundles
    worse = ~new.live | (new.metric > topology.bundles.metric)
    hit = set(zip(new.source[worse].tolist(), new.target[worse].tolist(), strict=True))
    rerouted = rerouted_paths(paths, new)
    before, after = paths_by_pair(paths, pairs), paths_by_pair(rerouted, pairs)
    lengths = [path_sums(one, new.metric, -1.0) for one in (rerouted, shortest_paths(new, 1))]
    for source, target in pairs:
        sound = [one for one in before[source, target] if hit.isdisjoint(itertools.pairwise(one))]
        if sound:
            assert after[source, target] == sound
        else:
            assert len(after[source, target]) <= 1
            assert lengths[0][target, source, 0] == pytest.approx(lengths[1][target, source, 0])


@given(TOPOLOGIES, PATH_COUNTS, st.integers(0, 2**32))
def test_links_that_return_out_of_turn_leave_paths_as_short_as_fresh_ones(topology, k, seed):
    rng, paths = np.random.default_rng(seed), shortest_paths(topology.bundles, k)
    pairs, nodes = list(itertools.permutations(range(len(topology.nodes)), 2)), len(topology.nodes)
    places, down = rng.permutation(len(topology.links))[:4].tolist(), set()
    after = paths_by_pair(paths, pairs)
    for place in [*places, *rng.choice(places, 6).tolist()] if places else ():
        failed = topology.with_links_down(down := down ^ {place})
        earlier, before, fresh = paths, after, shortest_paths(failed.bundles, k)
        paths = repaired(rerouted_paths(paths, failed.bundles), failed.bundles)
        after = paths_by_pair(paths, pairs)
        lengths = (path_sums(one, failed.bundles.metric, -1.0) for one in (paths, fresh))
        np.testing.assert_allclose(*lengths, atol=1e-9 * failed.bundles.metric.sum())
        assert len(paths.intact_sets) <= 2
        if (edited := paths.edited_since(earlier)) is not None:
            assert {t * nodes + s for s, t in pairs if after[s, t] != before[s, t]} <= set(edited)


def test_once_all_links_are_back_so_are_the_very_same_paths(networks):
    topology = read_topology(networks / "cogentco" / "topology.json")
    paths = first = shortest_paths(topology.bundles)
    for down in [5], [5, 90], [5, 90, 200], [90, 200], [200], []:
        bundles = topology.with_links_down(down).bundles
        paths = repaired(rerouted_paths(paths, bundles), bundles)
        lengths = [path_sums(one, bundles.metric, -1.0) for one in (paths, shortest_paths(bundles))]
        np.testing.assert_allclose(*lengths)
    assert paths.tables is first.tables
    assert not paths.intact_sets


def test_the_link_that_failed_last_gets_the_very_same_paths_back(networks):
    topology = read_topology(networks / "cogentco" / "topology.json")
    paths, failed = shortest_paths(topology.bundles), topology.with_links_down([5]).bundles
    without = repaired(rerouted_paths(paths, failed), failed)
    assert len(without.edited_since(without.intact)) > 100
    assert repaired(without, topology.bundles).tables is paths.tables
