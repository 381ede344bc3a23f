"""Rounding, and changing few pairs."""

import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import geminet
from geminet.cli.demo.command import backbone, traffic
from geminet.formats.files import read_series
from geminet.network.changes import LinkChange, apply_link_changes
from geminet.planning.few_changes import rerouted, with_few_changes
from geminet.planning.rounding import nearest_slots, plainly_rounded, rounded, rounded_pairs


def weighted(plan):
    """By pair of names, the paths that carry traffic."""
    return {
        pair: {path.nodes: path.ratio for path in plan.splits(*pair) if path.ratio}
        for pair in itertools.permutations(plan.topology.node_ids, 2)
    }


def assert_installable(plan, slots):
    """In whole slots, on live links, and with the MLU that it reports."""
    load = {(link.source, link.target): 0.0 for link in plan.topology.links if link.live}
    number = plan.topology.node_numbers
    for (source, target), paths in weighted(plan).items():
        counts = slots * np.array(list(paths.values()))
        np.testing.assert_allclose(counts, counts.round(), atol=1e-4)
        assert counts.round().sum() == (slots if plan.splits(source, target) else 0)
        for nodes, ratio in paths.items():
            for ends in itertools.pairwise(nodes):
                load[ends] += ratio * plan.demands.matrix[number[source], number[target]]
    links = [link for link in plan.topology.links if link.live]
    assert plan.mlu == pytest.approx(
        max(load[one.source, one.target] / one.capacity for one in links)
    )


def differing(before, after):
    old, new = weighted(before), weighted(after)
    return {pair for pair in new if old.get(pair) != new[pair]}


@pytest.fixture(scope="module")
def mesh():
    graph = nx.connected_watts_strogatz_graph(14, 4, 0.3, seed=1)
    matrix = np.random.default_rng(1).lognormal(0, 1, (14, 14))
    return geminet.solve(graph, matrix, default_capacity=100, gap=0.002)


@pytest.fixture(scope="module")
def geant(networks):
    topology = geminet.read_topology(networks / "geant" / "topology.json")
    plans = [None]
    for demands in itertools.islice(read_series(networks / "geant" / "demands.hist", topology), 40):
        plans.append(geminet.solve(topology, demands, gap=0.0025, previous=plans[-1]))
    return plans[1:]


@pytest.mark.parametrize("slots", [7, 256])
def test_some_pairs_are_rounded_as_all_are_and_load_the_links_of_their_paths(mesh, slots):
    pairs = np.arange(0, 14 * 14, 3)  # Some are from a node to itself.
    whole = plainly_rounded(mesh, slots)
    for plan in mesh, whole:
        wanted = whole.pair_ratios().reshape(14 * 14, -1)[pairs]
        np.testing.assert_array_equal(rounded_pairs(plan, pairs, slots), wanted)
    targets, sources = np.divmod(pairs, 14)
    routes = whole.routes(sources, targets)
    rates = mesh.demands.matrix[sources, targets][routes.pair] * routes.ratio
    np.testing.assert_allclose(whole.flow_of(pairs), routes.flow(rates, len(whole.flow)), atol=1e-9)


@pytest.mark.parametrize("slots", [4, 7, 16, 100, 256])
def test_rounding_is_whole_and_no_worse_than_plain(mesh, slots):
    plain = mesh.with_ratios(nearest_slots(mesh.pair_ratios(), slots))
    assert np.abs(plain.pair_ratios() - mesh.pair_ratios()).max() < 1 / slots
    assert_installable(plain, slots)
    assert_installable(rounded(mesh, slots), slots)
    assert rounded(mesh, slots).mlu <= plain.mlu


def test_geant_in_16_slots_stays_within_one_percent(geant):
    assert np.mean([rounded(plan, 16).mlu / plan.lower_bound for plan in geant]) <= 1.01


def test_real_intervals_change_few_pairs_and_stay_proved(geant):
    in_force, changes = with_few_changes(geant[0], None, 256, 0.01), []
    for plan in geant[1:]:
        before, in_force = in_force, with_few_changes(plan, in_force, 256, 0.01)
        assert in_force.gap <= 0.01
        assert (before.pair_ratios() != in_force.pair_ratios()).any(
            axis=2
        ).sum() == in_force.changed_pairs
        changes.append(in_force.changed_pairs)
    assert 0 < np.mean(changes) <= 0.03 * 22 * 21
    assert_installable(in_force, 256)


def test_the_same_traffic_changes_nothing(mesh):
    in_force = with_few_changes(mesh, None, 16, 0.01)
    again = geminet.solve(mesh.topology, mesh.demands, gap=0.002, previous=in_force)
    assert not differing(in_force, with_few_changes(again, in_force, 16, 0.01))


def test_rerouting_moves_just_the_pairs_that_lost_traffic(mesh):
    in_force, link = with_few_changes(mesh, None, 16, 0.01), mesh.busiest_links(1)[0]
    ends = {link.source, link.target}
    failure = LinkChange(source=link.source, target=link.target, up=False)
    after = geminet.solve(
        apply_link_changes(mesh.topology, [failure]), mesh.demands, previous=in_force
    )
    lost = {
        pair
        for pair, paths in weighted(in_force).items()
        if any(set(hop) == ends for nodes in paths for hop in itertools.pairwise(nodes))
    }
    quick = rerouted(after, in_force, 16)
    assert_installable(quick, 16)
    assert differing(in_force, quick) == lost
    assert quick.changed_pairs == len(lost)


def test_ratios_follow_their_paths_when_nodes_come_and_go(mesh):
    in_force, topology = with_few_changes(mesh, None, 256, 0.01), mesh.topology
    spur = [replace(topology.links[0], source=a, target=b) for a, b in [("0", "new"), ("new", "0")]]
    nodes = (replace(topology.nodes[0], id="new"), *reversed(topology.nodes))
    grown = replace(topology, nodes=nodes, links=(*spur, *topology.links))
    plan = geminet.solve(grown, mesh.demands, previous=in_force, paths_per_pair=16)
    quick = rerouted(plan, in_force, 256)
    assert_installable(quick, 256)
    assert differing(in_force, quick) == {pair for pair in weighted(quick) if "new" in pair}


def test_a_new_resolution_is_taken_up(mesh):
    assert_installable(with_few_changes(mesh, with_few_changes(mesh, None, 256, 0.5), 6, 0.5), 6)


def test_traffic_returns_to_short_paths_once_congestion_has_passed():
    graph = nx.wheel_graph(7)
    graph.add_edge(0, "leaf", capacity=1)
    calm, in_force, direct = {(0, "leaf"): 0.5, (1, 2): 1.0}, None, []
    for demands in (calm, calm | {(1, 2): 200.0}, calm):
        plan = geminet.solve(graph, demands, default_capacity=100, previous=in_force)
        in_force = with_few_changes(plan, in_force, 256, 0.01)
        direct.append(in_force.splits(1, 2)[0].ratio)
    assert direct[1] < 0.6
    assert min(direct[0], direct[2]) > 0.97


def test_with_many_paths_the_pairs_that_stay_keep_within_the_gap_of_the_best_routing():
    """A bound on the plan's own paths is higher, and would leave them more room."""
    whole, rng = backbone(gateways=False), np.random.default_rng(0)
    options = {"paths": "adaptive", "max_paths": 8, "gap": 0.0025}
    in_force = None
    for turn in range(40):
        topology = whole.with_links_down(rng.choice(len(whole.links), turn % 2 * 2).tolist())
        exact = geminet.solve(topology, traffic(whole), previous=in_force, **options)
        in_force = with_few_changes(exact, in_force, 256, 0.01)
        assert in_force.gap_any_routing <= 0.01
