import itertools
from collections import Counter
from dataclasses import replace
from functools import cache
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.link_flow import LinkFlowLp
from geminet.errors import InputError
from geminet.formats.files import read_demands, read_topology
from geminet.formats.plans.export import write_plan
from geminet.learning.checkpoint import load_model
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.planner import make_plan
from geminet.planning.policy import PairRule, PathPolicy
from geminet.planning.protection import failures, protect
from geminet.planning.protection.protect import check_supported, protected, with_worst_failure
from geminet.solver.protecting import search
from geminet.solver.solution import SolveOptions
from harness.check_plan import check_plan
from tests.support.topologies import METRICS, any_topologies, backbones, topology_of

OPTIONS = SolveOptions(device="cpu", protect=0.05)
ADAPTIVE = PathPolicy(mode="adaptive")


def solved(topology, demands, policy=ADAPTIVE):
    if not isinstance(demands, Demands):
        demands = Demands.from_matrix(topology, demands)
    return make_plan(topology, demands, load_model(), OPTIONS, policy)


def grid(seed=0):
    """Three rows of four nodes with unequal links, and traffic between all."""
    rng, links = np.random.default_rng(seed), []
    for a, b in nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4)).edges:
        rest = rng.choice([40.0, 100.0]), float(rng.integers(1, 4)), True
        links += [(a, b, *rest), (b, a, *rest)]
    return topology_of(12, links), rng.lognormal(0, 0.7, (12, 12))


def changing(topology, ends, **fields):
    """With other values on the links between these pairs of nodes, both ways."""
    chosen = {frozenset(map(str, one)) for one in ends}
    links = (
        replace(link, **fields) if {link.source, link.target} in chosen else link
        for link in topology.links
    )
    return Topology(topology.nodes, tuple(links))


@cache
def splits(plan):
    pairs = itertools.permutations(plan.topology.node_ids, 2)
    return {pair: plan.splits(*pair) for pair in pairs}


def mlu_without(plan, has_failed):
    """The reference: rescale each pair, or else walk ECMP with networkx."""
    graph, load = nx.DiGraph(), Counter()
    graph.add_nodes_from(plan.topology.node_ids)
    for link in plan.topology.links:
        if link.live and not has_failed(link):
            known = graph.get_edge_data(link.source, link.target, {"room": 0, "weight": np.inf})
            room, weight = known["room"] + link.capacity, min(known["weight"], link.metric)
            graph.add_edge(link.source, link.target, room=room, weight=weight)
    far = dict(nx.all_pairs_dijkstra_path_length(graph))

    def follow_ecmp(node, target, rate):
        ahead = [
            other
            for other, link in graph[node].items()
            if np.isclose(
                link["weight"] + far[other].get(target, np.inf), far[node][target], 1e-9, 0
            )
        ]
        for other in ahead:
            load[node, other] += rate / len(ahead)
            follow_ecmp(other, target, rate / len(ahead))

    for _, own in plan.by_class:
        for (source, target), paths in splits(own).items():
            rate = own.demands.matrix[int(source), int(target)]
            left = [path for path in paths if path.ratio > 0 and nx.is_path(graph, path.nodes)]
            for path in left:
                for hop in itertools.pairwise(path.nodes):
                    load[hop] += rate * path.ratio / sum(one.ratio for one in left)
            if paths and not left and target in far[source]:
                follow_ecmp(source, target, rate)
    return max((rate / graph.edges[hop]["room"] for hop, rate in load.items()), default=0.0)


def check_judged_truly(plan):
    live = [link for link in plan.topology.links if link.live]
    after = {
        " - ".join(ends): mlu_without(plan, lambda at, ends=ends: {at.source, at.target} == {*ends})
        for ends in {tuple(sorted((link.source, link.target), key=int)) for link in live}
    }
    groups = {
        name: mlu_without(plan, lambda link, name=name: name in link.srlgs)
        for name in {name for link in live for name in link.srlgs}
    }
    summary, noise = plan.after_failure.summary(), 1e-9 * plan.mlu
    for mlus, key, name in (
        (after, "mlu_after_failure", "worst_failure"),
        (groups, "mlu_after_srlg_failure", "worst_srlg"),
    ):
        worst = pytest.approx(max(mlus.values(), default=0), rel=1e-6, abs=noise)
        assert summary.get(key, 0) == worst
        assert mlus.get(summary.get(name), 0) == worst


def ratios_of(plan):
    return np.array([path.ratio for paths in splits(plan).values() for path in paths])


@pytest.mark.parametrize("name", ["abilene", "geant", "geant2012"])
def test_real_networks_come_close_to_the_best_routing_after_their_worst_failure(
    name, networks, tmp_path
):
    files = networks / name / "topology.json", next((networks / name).glob("demands.*"))
    topology = read_topology(files[0], node_order="listed")
    matrix = read_demands(files[1], topology).matrix
    plain = solved(topology, matrix)
    plan = protected(plain, OPTIONS)
    write_plan(plan, tmp_path / "plan.npz")
    report, summary = check_plan(*files, tmp_path / "plan.npz", "--failures"), plan.summary()
    for key in ("mlu", "mlu_after_failure", "lower_bound"):
        assert summary[key] == pytest.approx(report[key], rel=1e-6)
    assert report["mlu"] <= 1.05 * plain.mlu
    assert report["most_paths"] <= 4

    tried, floor = failures.failures_of(topology), 0.0
    mlus = failures.mlus_after(plan, tried.outages, lambda: False)
    for failure in np.argsort(-mlus):
        ends = set(tried.names[failure].split(" - "))
        places = [
            at for at, link in enumerate(topology.links) if {link.source, link.target} == ends
        ]
        after = topology.with_links_down(places)
        routable = solved(after, matrix, PathPolicy(paths_per_pair=1)).routed_matrix()
        floor = max(floor, LinkFlowLp(after.bundles, routable, plan.mlu).optimum())
        if report["mlu_after_failure"] <= 1.02 * floor:
            break
    assert floor * (1 - 1e-6) <= report["mlu_after_failure"] <= 1.02 * floor


@settings(max_examples=settings.default.max_examples // 3)
@given(
    st.one_of(any_topologies(METRICS["often tied"]), backbones(METRICS["real"])),
    st.sampled_from([PathPolicy(), ADAPTIVE, replace(ADAPTIVE, paths_per_pair=2, max_paths=3)]),
    st.sampled_from([None, 4, 100]),
    st.sampled_from([0.0, 0.05, 1.0]),
    st.integers(0, 1000),
)
def test_any_network_is_judged_truly_and_ends_no_worse(topology, policy, slots, share, seed):
    rng, size = np.random.default_rng(seed), len(topology.nodes)
    links = (replace(link, srlgs=("a", "b")[: rng.choice([0, 0, 1, 2])]) for link in topology.links)
    topology = Topology(topology.nodes, tuple(links)) if seed % 2 else topology
    plain = solved(
        topology, 1e8 * rng.random((size, size)) * (rng.random((size, size)) < 0.3), policy
    )
    start = protected(plain, replace(OPTIONS, time_limit_seconds=0), slots=slots)
    plan = protected(plain, replace(OPTIONS, protect=share), slots=slots)
    check_judged_truly(plan)
    assert plan.mlu <= max((1 + share) * plain.mlu, start.mlu) * (1 + 1e-6)
    assert plan.lower_bound <= plan.mlu * (1 + 1e-6)
    assert plan.after_failure.mlu <= start.after_failure.mlu * (1 + 1e-6)
    assert (plan.after_failure.srlg_mlu or 0) <= (start.after_failure.srlg_mlu or 0) * (1 + 1e-6)
    for pair, paths in splits(plan).items():
        assert len({path.nodes for path in paths}) == len(paths) <= policy.most_paths
        assert all(len(set(path.nodes)) == len(path.nodes) for path in paths)
        assert sum(path.ratio for path in paths) == pytest.approx(min(len(plain.splits(*pair)), 1))
    if slots:
        ratios = ratios_of(plan) * slots
        np.testing.assert_allclose(ratios, ratios.round(), atol=1e-4)


@pytest.fixture(scope="module")
def plain():
    return with_worst_failure(solved(*grid()))


def test_shortest_paths_stay_as_they_are_and_only_ratios_change():
    plain = with_worst_failure(solved(*grid(), PathPolicy()))
    plan = protected(plain, OPTIONS)
    assert plan.paths is plain.paths
    assert plan.after_failure.mlu < 0.95 * plain.after_failure.mlu


def test_few_pairs_change_and_traffic_travels_little_further(plain):
    plan, metric = protected(plain, OPTIONS), plain.topology.bundles.metric
    assert plan.after_failure.mlu < 0.9 * plain.after_failure.mlu
    assert (plan.pair_ratios() != plain.pair_ratios()).any(axis=2).mean() < 0.4
    assert plan.flow @ metric < 1.1 * plain.flow @ metric


def test_protecting_again_changes_nothing_and_gives_up_no_more(plain):
    plan = protected(plain, OPTIONS, slots=256)
    again = protected(plan, OPTIONS, slots=256)
    assert again.pair_ratios() is plan.pair_ratios()
    assert again.after_failure == plan.after_failure
    assert again.solution.mlu == plain.mlu


def test_a_shared_risk_group_is_protected_against_too():
    topology, matrix = grid()
    grouped = changing(topology, [(0, 1), (5, 6)], srlgs=("duct",))
    unaware = protected(solved(topology, matrix), OPTIONS)
    plan = protected(solved(grouped, matrix), OPTIONS)
    check_judged_truly(plan)
    assert "worst_srlg" not in unaware.summary()
    exposed = with_worst_failure(replace(unaware, topology=grouped))
    assert plan.after_failure.srlg_mlu < 0.95 * exposed.after_failure.srlg_mlu
    assert plan.after_failure.mlu < 1.05 * unaware.after_failure.mlu


@pytest.mark.parametrize("max_paths", [None, 6])
def test_new_paths_keep_the_limits_on_stretch_delay_tunnels_and_drains(max_paths):
    topology, matrix = grid()
    topology = Topology(topology.nodes, tuple(replace(one, delay_ms=1.0) for one in topology.links))
    topology, tunnel = changing(topology, [(6, 10)], drained=True), ("0", "4", "5", "1", "2")
    quick = [PairRule(str(a), str(a + 3), max_delay_ms=3) for a in (0, 4)]
    rules = PairRule("0", "2", tunnels=(tunnel,)), *quick
    policy = replace(ADAPTIVE, paths_per_pair=2, max_stretch=1.6, rules=rules, max_paths=max_paths)
    plain = with_worst_failure(solved(topology, matrix, policy))
    plan = protected(plain, OPTIONS)
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(
        (link.source, link.target, link.metric) for link in topology.links if not link.drained
    )
    before, new = splits(plain), 0
    for pair, paths in splits(plan).items():
        for nodes in {path.nodes for path in paths} - {path.nodes for path in before[pair]}:
            shortest, new = nx.shortest_path_length(graph, *pair, "weight"), new + 1
            assert nx.path_weight(graph, nodes, "weight") <= 1.6 * shortest + 1e-9
    assert new
    assert [path.nodes for path in plan.splits("0", "2")] == [tunnel]
    assert all(
        len(path.nodes) == 4 for one in quick for path in plan.splits(one.source, one.target)
    )
    assert plan.after_failure.mlu < plain.after_failure.mlu


@pytest.mark.parametrize("avoid", [(), (("5", "6"),)])
def test_every_class_counts_after_a_failure_and_none_gives_up_more_than_its_share(avoid):
    topology, matrix = grid()
    parts = {"voice": grid(1)[1] / 2, "default": matrix}
    policy = replace(ADAPTIVE, classes=(TrafficClass("voice", avoid=avoid),))
    demands = Demands.from_classes(
        {name: Demands.from_matrix(topology, one) for name, one in parts.items()}
    )
    plain = with_worst_failure(solved(topology, demands, policy))
    plan = protected(plain, OPTIONS, slots=256)
    check_judged_truly(plan)
    assert plan.after_failure.mlu < 0.9 * plain.after_failure.mlu
    for one, before in zip(plan.classes, plain.classes, strict=True):
        assert one.lower_bound <= one.mlu <= 1.05 * before.mlu
    for ends in avoid:
        for way in ends, ends[::-1]:
            assert plan.for_class("voice").flow[topology.bundle_numbers[tuple(map(int, way))]] == 0


@pytest.mark.filterwarnings("error")
def test_a_class_with_no_traffic_is_no_hindrance(plain):
    policy = replace(ADAPTIVE, classes=(TrafficClass("idle"),))
    plan = protected(solved(*grid(), policy), OPTIONS)
    assert plan.after_failure.mlu < 0.9 * plain.after_failure.mlu


@pytest.mark.parametrize("checks", [0, 3, 6, 10])
def test_once_cancelled_it_does_no_more_and_returns_the_plans_own_ratios(plain, checks):
    asked = itertools.count()
    plan = protected(plain, OPTIONS, lambda: next(asked) >= checks)
    assert checks < next(asked) < checks + 6
    np.testing.assert_array_equal(plan.pair_ratios(), plain.pair_ratios())
    assert plan.after_failure == (plain.after_failure if checks else None)


def test_with_too_many_failures_to_hold_the_answer_is_still_true_and_no_worse(plain, monkeypatch):
    for module in failures, protect:
        monkeypatch.setattr(module, "MOST_LOADS", 12 * len(plain.topology.bundles))
    plan = protected(plain, OPTIONS)
    check_judged_truly(plan)
    assert plan.after_failure.mlu <= plain.after_failure.mlu


def test_the_warm_up_reaches_the_last_kernel_that_a_search_needs(monkeypatch):
    restore = Mock(wraps=search.restore_pairs)
    monkeypatch.setattr(search, "restore_pairs", restore)
    protect.load_kernels.__wrapped__()
    assert restore.called


def test_what_cannot_be_protected_is_refused():
    with pytest.raises(InputError, match="--objective throughput"):
        check_supported(ADAPTIVE, replace(OPTIONS, objective="throughput"))
    with pytest.raises(InputError, match="--base igp"):
        check_supported(PathPolicy(base="igp"), OPTIONS)
    check_supported(PathPolicy(base="igp"), SolveOptions())
