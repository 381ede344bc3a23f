"""Plans that list their paths: on ECMP, and with many paths for a pair."""

import itertools
import json
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geminet
from benchmarks.link_flow import LinkFlowLp
from geminet.cli.main import main
from geminet.formats.plans.stored import (
    paths_from_bytes,
    paths_to_bytes,
    plan_from_bytes,
    plan_to_bytes,
)
from geminet.network.changes import LinkChange, apply_link_changes
from geminet.planning.carry import moved_shares
from geminet.planning.rounding import rounded
from harness.check_plan import check_plan
from harness.requirements import outside_script
from tests.planning.test_paths import candidates, ladder, network
from tests.support.topologies import METRICS, any_topologies

IGP, WIDE = {"base": "igp"}, {"paths": "adaptive", "max_paths": 32}
BOTH = pytest.mark.parametrize("kind", [IGP, WIDE], ids=["igp", "wide"])
# The pairs that an LP steered to come within 2% of the best routing.
NEEDED = {"geant": 5, "abilene": 7, "geant2012": 74, "tatanld": 1338, "orange13": 406}


def loads_by_networkx(plan):
    """Follow each pair's listed paths, and ECMP hop by hop with the rest of its traffic."""
    bundles, names, load = plan.topology.bundles, plan.topology.node_ids, Counter()
    graph = nx.empty_graph(names, nx.DiGraph)
    for link in np.flatnonzero(bundles.live):
        graph.add_edge(
            names[bundles.source[link]], names[bundles.target[link]], m=bundles.metric[link]
        )

    def forward(node, left, rate):
        ahead = [n for n in graph[node] if left.get(n, np.inf) + graph[node][n]["m"] == left[node]]
        for peer in ahead:
            load[node, peer] += rate / len(ahead)
            forward(peer, left, rate / len(ahead))

    for column, target in enumerate(names):
        left = nx.shortest_path_length(graph, target=target, weight="m")
        for source in set(left) - {target}:
            rate, paths = (
                plan.demands.matrix[names.index(source), column],
                plan.splits(source, target),
            )
            for path in paths:
                assert nx.is_simple_path(graph, path.nodes)
                load.update(dict.fromkeys(itertools.pairwise(path.nodes), rate * path.ratio))
            rest = 1 - sum(path.ratio for path in paths)
            assert rest > -1e-9
            assert plan.policy.is_igp or rest < 1e-9
            forward(source, left, rate * rest)
    return load


def solved_and_checked(folder, tmp_path, capsys, *flags):
    files = folder / "topology.json", next(folder.glob("demands.*"))
    words = [
        "solve",
        *files,
        "--node-order",
        "listed",
        *flags,
        "--json",
        "--out",
        tmp_path / "p.npz",
    ]
    assert main(list(map(str, words))) == 0
    summary = json.loads(capsys.readouterr().out)
    report = check_plan(*files, tmp_path / "p.npz", "--ecmp", *["--igp"] * ("igp" in flags))
    for key in ("mlu", "mlu_ecmp", "lower_bound", "lower_bound_any_routing"):
        assert summary[key] == pytest.approx(report[key], rel=1e-5)
    assert summary["gap_any_routing"] == pytest.approx(
        report["mlu"] / report["lower_bound_any_routing"] - 1, abs=1e-5
    )
    return summary, report


def made(tmp_path, *shape):
    subprocess.run([sys.executable, outside_script("make-network"), *shape, tmp_path], check=True)
    return tmp_path


@BOTH
@settings(max_examples=40)
@given(topology=any_topologies(METRICS["often tied"]), seed=st.integers(0, 2**32))
def test_any_network_gets_the_loads_that_its_splits_give(kind, topology, seed):
    rng, size = np.random.default_rng(seed), len(topology.nodes)
    matrix = rng.lognormal(0, 2, (size, size)) * (rng.random((size, size)) < 0.6)
    plan = geminet.solve(topology, matrix, **kind)
    for each in plan, rounded(plan, 16):
        load = loads_by_networkx(each)
        for link in each.busiest_links(None):
            assert link.load == pytest.approx(
                load[link.source, link.target], abs=1e-9 * matrix.sum()
            )
        json.dumps(each.summary(), allow_nan=False)
    assert not plan.policy.is_igp or plan.mlu <= plan.mlu_ecmp * (1 + 1e-9)


@BOTH
@settings(max_examples=10)
@given(seed=st.integers(0, 2**20))
def test_the_plan_and_its_bound_bracket_the_best_routing(kind, seed):
    plan = geminet.solve(*network(seed), **kind)
    optimum = LinkFlowLp(plan.topology.bundles, plan.demands.matrix).optimum()
    assert plan.lower_bound_any_routing <= optimum * (1 + 1e-6) <= plan.mlu * (1 + 2e-6)
    assert plan.gap_any_routing <= 0.01
    assert plan.summary()["stop_reason"] == "gap_reached"


@pytest.mark.parametrize("name", NEEDED)
def test_real_networks_need_few_steered_pairs(networks, tmp_path, capsys, name):
    summary, report = solved_and_checked(networks / name, tmp_path, capsys, "--base", "igp")
    assert report["mlu"] <= 1.01 * report["lower_bound"]
    assert summary["steered_pairs"] == report["pairs_with_paths"] <= 1.25 * NEEDED[name]


@pytest.mark.usefixtures("networks")
@pytest.mark.parametrize("shape", ["clos 32", "mesh 64"])
def test_only_the_pairs_that_need_many_paths_get_them(tmp_path, capsys, shape):
    flags = "--paths", "adaptive", "--max-paths", "256", "--slots", "256"
    _, report = solved_and_checked(made(tmp_path, *shape.split()), tmp_path, capsys, *flags)
    assert report["mlu"] <= 1.03 * report["lower_bound_any_routing"]
    assert report["most_paths"] > 4
    assert report["paths"] < 2 * report["pairs_with_paths"]
    slots = np.load(tmp_path / "p.npz")["path_ratio"] * 256
    assert (slots == slots.round()).all()


@pytest.mark.usefixtures("networks")
def test_a_plan_far_from_the_best_says_so_and_names_the_remedy(tmp_path, capsys):
    folder = made(tmp_path, "clos", "32")
    summary, _ = solved_and_checked(folder, tmp_path, capsys)
    assert summary["gap"] < 0.01 < 0.5 < summary["gap_any_routing"]
    assert "ECMP does better" in summary["hints"][0]
    assert "--paths adaptive" in summary["hints"][1]
    summary, _ = solved_and_checked(folder, tmp_path, capsys, "--paths", "adaptive")
    assert "--max-paths" in summary["hints"][1]
    summary, _ = solved_and_checked(folder, tmp_path, capsys, "--base", "igp")
    assert (summary["hints"], summary["steered_pairs"]) == ([], 0)


def test_the_bound_for_any_routing_is_tight_even_on_shortest_paths():
    plan = geminet.solve(*ladder())
    assert (plan.mlu, plan.mlu_ecmp) == pytest.approx((2, 2))
    assert plan.lower_bound_any_routing == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("most", [4, 6])
def test_a_pair_gets_no_more_paths_than_it_may(most):
    graph, demands = nx.complete_graph(9), {(0, 1): 8}
    plan = geminet.solve(
        graph, demands, default_capacity=1, paths="adaptive", paths_per_pair=2, max_paths=most
    )
    assert len(plan.splits(0, 1)) == most
    assert plan.mlu == pytest.approx(8 / most, rel=0.02)
    assert "a higher --max-paths" in plan.summary()["hints"][0]


def test_a_limit_on_steered_pairs_takes_the_best_of_them():
    """Three pairs each overload a link of their own, by 4, 3 and 2, and have a way round."""
    graph, demands = nx.Graph(), {}
    for rate in 2, 3, 4:
        graph.add_edge(f"s{rate}", f"t{rate}", capacity=1)
        nx.add_path(graph, [f"s{rate}", f"via{rate}", f"t{rate}"], capacity=7)
        demands[f"s{rate}", f"t{rate}"] = rate
    plans = [geminet.solve(graph, demands, base="igp", max_steered=most) for most in range(5)]
    assert [plan.mlu for plan in plans] == pytest.approx([4, 3, 2, 0.5, 0.5], rel=0.011)
    assert [plan.steered_pairs for plan in plans] == [0, 1, 2, 3, 3]
    assert "--max-steered" in plans[2].summary()["hints"][0]


@BOTH
@settings(max_examples=8)
@given(seed=st.integers(0, 2**20), stretch=st.sampled_from([1, 1.3, 2]))
def test_limits_drains_and_tunnels_hold_from_plan_to_plan(kind, seed, stretch):
    graph, matrix = network(seed, 8)
    tunnels = list(map(tuple, itertools.islice(nx.shortest_simple_paths(graph, "0", "4"), 2, 4)))
    quickest = nx.shortest_path_length(graph, "1", "5", "delay_ms")
    rules = [
        {"source": "0", "target": "4", "tunnels": tunnels},
        {"source": "1", "target": "5", "max_delay_ms": int(quickest) + 3},
    ]
    plan = geminet.solve(graph, matrix, pairs=rules, **kind)
    assert sorted(candidates(plan)["0", "4"]) == sorted(tunnels)
    assert sum(path.ratio for path in plan.splits(1, 5)) == pytest.approx(1)
    assert all(
        nx.path_weight(graph, path, "delay_ms") <= quickest + 3
        for path in candidates(plan)["1", "5"]
    )

    busiest = plan.busiest_links(1)[0]
    ends = busiest.source, busiest.target
    drained = apply_link_changes(
        plan.topology, [LinkChange(source=ends[0], target=ends[1], drained=True)]
    )
    plan = geminet.solve(drained, matrix, max_stretch=stretch, previous=plan, **kind)
    usable = nx.restricted_view(graph, [], [ends])
    assert not plan.flow[drained.bundles.drained].any()
    for pair, paths in candidates(plan).items():
        longest = stretch * nx.shortest_path_length(usable, *pair, "metric") + 1e-9
        assert all(nx.path_weight(usable, path, "metric") <= longest for path in paths)


@BOTH
def test_a_stored_plan_is_restored_exactly(kind):
    rules = [{"source": "1", "target": "5", "max_delay_ms": 20}]
    plan = rounded(geminet.solve(*network(3), pairs=rules, **kind), 64)
    restored = plan_from_bytes(
        plan_to_bytes(plan, 64), paths_from_bytes(paths_to_bytes(plan.paths))
    )
    restored = replace(restored, demands=plan.demands)
    assert candidates(restored) == candidates(plan)
    assert restored.summary() == plan.summary()


def test_moved_shares_match_the_splits_between_any_two_kinds_of_plan():
    graph, matrix = network(1)
    kinds = {}, IGP, WIDE
    plans = [geminet.solve(graph, matrix, **kind) for kind in kinds]
    graph = nx.compose(nx.empty_graph(["new"]), graph)
    graph.remove_edge(*next(iter(graph.edges)))
    plans += [geminet.solve(graph, np.pad(matrix.T, (1, 0)), **kind) for kind in kinds]

    def shares(plan, pair):
        own = {path.nodes: path.ratio for path in plan.splits(*pair)}
        return own | {"ecmp": 1 - sum(own.values())}

    for before, after in itertools.product(plans, repeat=2):
        moved, number = moved_shares(before, after), after.topology.node_numbers
        for pair in itertools.permutations(map(str, range(12)), 2):
            old, new = shares(before, pair), shares(after, pair)
            kept = sum(min(ratio, new.get(path, 0)) for path, ratio in old.items())
            assert moved[number[pair[0]], number[pair[1]]] == pytest.approx(1 - kept, abs=2e-5)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"max_paths": 8}, "max_paths: needs adaptive paths"),
        (
            {"paths": "adaptive", "max_paths": 3},
            "max_paths: must be from the paths per pair, 4, to",
        ),
        ({"paths": "adaptive", "max_paths": 8.5}, "max_paths: must be a whole number"),
        ({"base": "ospf"}, "base: must be none or igp"),
        ({"max_steered": 3}, "max_steered: needs ECMP"),
        ({"base": "igp", "max_steered": -1}, "max_steered: must be 0 or more"),
        ({"base": "igp", "iterations": 5}, "iterations: cannot be used with --base igp"),
    ],
)
def test_options_that_do_not_go_together_are_named(options, complaint):
    with pytest.raises(geminet.InputError, match=f"^{complaint}"):
        geminet.solve(*ladder(), **options)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (WIDE | {"time_limit_seconds": 0}, "so a longer --time-limit may"),
        (IGP | {"time_limit_seconds": 0}, "so a longer --time-limit may"),
        (IGP | {"max_stretch": 1}, "so a higher --max-stretch may"),
    ],
)
def test_a_hint_names_only_the_limit_that_binds(options, remedy):
    assert remedy in geminet.solve(*ladder(), **options).summary()["hints"][-1]
