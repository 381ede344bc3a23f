"""Adaptive paths, limits, and a controller's own tunnels."""

import itertools
import json

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geminet
from benchmarks.link_flow import LinkFlowLp
from geminet.cli.main import main
from geminet.network.changes import LinkChange, apply_link_changes
from geminet.paths.bound import cheapest_flows
from harness.check_plan import check_plan
from tests.support.topologies import METRICS, any_topologies


def network(seed, nodes=12):
    rng, graph = (
        np.random.default_rng(seed),
        nx.connected_watts_strogatz_graph(nodes, 4, 0.3, seed=seed),
    )
    for _, _, link in graph.edges(data=True):
        link.update(capacity=rng.choice([1, 4, 10]), metric=rng.integers(1, 9))
        link["delay_ms"] = rng.integers(1, 9)
    return nx.relabel_nodes(graph, str), rng.lognormal(0, 1, (nodes, nodes))


def candidates(plan):
    pairs = itertools.permutations(plan.topology.node_ids, 2)
    return {pair: [path.nodes for path in plan.splits(*pair)] for pair in pairs}


def ladder():
    """The four shortest ways from s to t all end on one thin link; a long way round is wide."""
    graph = nx.Graph()
    for middle in "abcd":
        nx.add_path(graph, ["s", middle, "e"], capacity=10)
    graph.add_edge("e", "t", capacity=1)
    nx.add_path(graph, ["s", "v", "w", "x", "y", "z", "t"], capacity=3)
    return graph, {("s", "t"): 2.0}


@given(any_topologies(METRICS["equal"]), st.integers(0, 2**32))
def test_cheapest_flows_pay_what_networkx_finds(topology, seed):
    rng, bundles = np.random.default_rng(seed), topology.bundles
    price = rng.random(len(bundles)) * (rng.random(len(bundles)) < rng.random())
    matrix = rng.random((bundles.node_count,) * 2)
    graph = nx.empty_graph(bundles.node_count, nx.DiGraph)
    columns = (column[bundles.live].tolist() for column in (bundles.source, bundles.target, price))
    graph.add_weighted_edges_from(zip(*columns, strict=True))
    costs = nx.all_pairs_dijkstra_path_length(graph)
    paid = sum(matrix[a, b] * cost for a, by_target in costs for b, cost in by_target.items())
    assert price @ cheapest_flows(bundles, price, matrix) == pytest.approx(paid)


@settings(max_examples=15)
@given(st.integers(0, 2**20))
def test_the_bound_holds_and_adaptive_paths_reach_it(seed):
    graph, matrix = network(seed)
    fixed, plan = (geminet.solve(graph, matrix, paths=mode) for mode in ("shortest", "adaptive"))
    optimum = LinkFlowLp(plan.topology.bundles, plan.demands.matrix).optimum()
    assert max(fixed.lower_bound_any_routing, plan.lower_bound_any_routing) <= optimum * (1 + 1e-6)
    assert plan.mlu <= min(1.02 * optimum, 1.03 * plan.lower_bound_any_routing)
    assert plan.gap <= 0.01
    for pair, paths in candidates(plan).items():
        assert len(set(paths)) == len(paths) <= 4
        assert all(nx.is_simple_path(graph, path) for path in paths)
        lengths = [nx.path_weight(graph, path, "metric") for path in paths]
        assert lengths == sorted(lengths)
        assert lengths[0] == nx.shortest_path_length(graph, *pair, "metric")


def test_where_k_paths_cannot_reach_the_best_routing_the_bound_is_still_near_it():
    plan = geminet.solve(nx.complete_graph(9), {(0, 1): 8}, default_capacity=1, paths="adaptive")
    assert plan.mlu == pytest.approx(2, rel=0.01)
    assert 0.8 <= plan.lower_bound_any_routing <= 1 + 1e-9
    assert plan.gap <= 0.01


@pytest.mark.parametrize("name", ["geant2012", "ntt", "interoute", "tatanld", "gtsce", "cogentco"])
def test_real_networks_come_within_two_percent_of_any_routing(networks, tmp_path, capsys, name):
    files = networks / name / "topology.json", networks / name / "demands.npy"
    words = ["solve", *files, "--paths", "adaptive", "--json", "--out", tmp_path / "plan.npz"]
    assert main(list(map(str, words))) == 0
    summary, report = json.loads(capsys.readouterr().out), check_plan(*files, tmp_path / "plan.npz")
    for key in ("mlu", "lower_bound", "lower_bound_any_routing"):
        assert summary[key] == pytest.approx(report[key])
    assert report["mlu"] <= 1.02 * report["lower_bound_any_routing"]
    assert report["most_paths"] == 4


def test_the_user_is_told_when_other_paths_would_help():
    assert "--paths adaptive" in geminet.solve(*ladder()).summary()["hints"][0]
    assert geminet.solve(*ladder(), paths="adaptive").mlu == pytest.approx(0.5, rel=0.01)
    assert not geminet.solve(*ladder(), paths_per_pair=5).summary()["hints"]


def test_adapted_paths_outlast_a_failure_a_recovery_and_a_new_node():
    graph, demands = ladder()
    plan = geminet.solve(graph, demands, paths="adaptive")
    failed = apply_link_changes(plan.topology, [LinkChange(source="s", target="a", up=False)])
    for changed in (failed, plan.topology, nx.compose(nx.empty_graph(["new"]), graph)):
        plan = geminet.solve(
            changed, demands, paths="adaptive", previous=plan, time_limit_seconds=0
        )
        assert tuple("svwxyzt") in candidates(plan)["s", "t"]


@pytest.mark.parametrize("mode", ["shortest", "adaptive"])
@settings(max_examples=12)
@given(seed=st.integers(0, 2**20), stretch=st.sampled_from([None, 1, 1.3, 2]))
def test_limits_hold_or_are_reported_exactly_when_no_path_keeps_them(mode, seed, stretch):
    graph, matrix = network(seed, 8)
    rng, plan = np.random.default_rng(seed), None
    limit = {
        pair: rng.integers(3, 14) for pair in itertools.permutations(graph, 2) if rng.random() < 0.4
    }
    rules = [{"source": a, "target": b, "max_delay_ms": int(ms)} for (a, b), ms in limit.items()]
    for failure in (None, next(iter(graph.edges))):
        if failure:
            graph.edges[failure]["up"] = False
        plan = geminet.solve(
            graph, matrix, paths=mode, max_stretch=stretch, pairs=rules, previous=plan
        )
        live = nx.restricted_view(graph, [], [failure] if failure else [])
        unmet = {(each.source, each.target) for each in plan.unmet_limits}
        for pair, paths in candidates(plan).items():
            longest = (stretch or np.inf) * nx.shortest_path_length(live, *pair, "metric") + 1e-9
            assert paths
            assert all(nx.path_weight(live, path, "metric") <= longest for path in paths)
            if pair in limit:
                quick = {
                    tuple(path)
                    for path in nx.all_simple_paths(live, *pair)
                    if nx.path_weight(live, path, "metric") <= longest
                    and nx.path_weight(live, path, "delay_ms") <= limit[pair]
                }
                assert (pair in unmet) == (not quick)
                assert not quick or quick.issuperset(paths)


def test_a_stretch_limit_takes_a_dearer_path_that_keeps_it():
    graph, demands = ladder()
    nx.add_path(graph, ["d", "m", "n", "t"], capacity=1)
    nx.set_edge_attributes(graph, {("s", "v"): 20}, "metric")
    plan = geminet.solve(graph, demands, paths="adaptive", max_stretch=1.5)
    assert plan.mlu == pytest.approx(1, rel=0.01)
    assert max(map(len, candidates(plan)["s", "t"])) == 5


def test_a_limit_on_delay_needs_delays():
    plan = geminet.solve(*ladder(), pairs=[{"source": "s", "target": "t", "max_delay_ms": 50}])
    assert "no delay_ms" in plan.summary()["warnings"][0]
    assert plan.mlu == pytest.approx(2)


@pytest.mark.parametrize("mode", ["shortest", "adaptive"])
def test_a_pair_with_tunnels_gets_exactly_those(mode):
    graph, demands = ladder()
    tunnels = [tuple("svwxyzt"), tuple("scet")]
    options = {"paths": mode, "pairs": [{"source": "s", "target": "t", "tunnels": tunnels}]}
    plan = geminet.solve(graph, demands, **options)
    assert candidates(plan)["s", "t"] == tunnels[::-1]
    assert len(candidates(plan)["t", "s"]) == 4
    assert plan.mlu == pytest.approx(0.5, rel=0.01)

    for failure, left in [("xy", tunnels[1:]), ("ce", [])]:
        graph.edges[tuple(failure)]["up"] = False
        plan = geminet.solve(graph, demands, previous=plan, **options)
        assert candidates(plan)["s", "t"] == left
    assert plan.unroutable_demand == 2
    assert "none of its tunnels" in plan.unmet_limits[0].reason
    assert len(geminet.solve(graph, demands, previous=plan).splits("s", "t")) == 3


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [
        ({"tunnels": [list("sat")]}, r"tunnels\[0\]: no link leads from 'a' to 't'"),
        ({"tunnels": [list("sae")]}, "must begin at the source and end at the target"),
        ({"tunnels": [[]]}, "must begin at the source"),
        ({"tunnels": [list("sasbet")]}, "visits a node twice"),
        ({"tunnels": [["s", middle, "e", "t"] for middle in "abc"]}, "raise --paths-per-pair"),
        ({"max_delay_ms": -1}, "max_delay_ms: must be from 0"),
        ({"max_delay": 5}, "unknown key 'max_delay'"),
        ({"target": "T", "max_delay_ms": 5}, "did you mean 't'"),
        ({}, "sets nothing"),
    ],
)
def test_a_bad_rule_is_named(rule, complaint):
    with pytest.raises(geminet.InputError, match=rf"^pairs\[0\].*{complaint}"):
        geminet.solve(*ladder(), paths_per_pair=2, pairs=[{"source": "s", "target": "t"} | rule])
