"""Drains, failures and explanations, against networkx and fresh solves."""

import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geminet
from geminet.analysis.bottlenecks import bottlenecks, link_traffic, stranded
from geminet.analysis.failures import (
    outcome_of,
    prospect_of,
    ranked,
    single_failures,
    sweep_failures,
)
from geminet.learning.checkpoint import load_model
from geminet.network.demands import Demands
from geminet.solver.solution import SolveOptions
from geminet.traffic.doubts import demand_doubts, topology_doubts
from tests.planning.test_paths import candidates, ladder, network


@pytest.mark.parametrize("mode", ["shortest", "adaptive"])
@settings(max_examples=12)
@given(seed=st.integers(0, 2**20))
def test_a_pair_crosses_no_more_drained_links_than_it_must(mode, seed):
    graph, matrix = network(seed, 9)
    rng, plan = np.random.default_rng(seed), None
    for _ in range(3):  # Drains and failures come and go.
        for _, _, link in graph.edges(data=True):
            link.update(drained=bool(rng.random() < 0.25), up=bool(rng.random() < 0.85))
        plan = geminet.solve(graph, matrix, paths=mode, previous=plan)
        live = nx.Graph([edge for edge in graph.edges(data=True) if edge[2]["up"]])
        fewest = dict(nx.all_pairs_dijkstra_path_length(live, weight="drained"))
        for (source, target), paths in candidates(plan).items():
            crossed = {nx.path_weight(live, path, "drained") for path in paths}
            assert crossed == {
                count for count in [fewest.get(source, {}).get(target)] if count is not None
            }
        assert stranded(plan).pairs == sum(n > 0 for row in fewest.values() for n in row.values())
        assert plan.gap <= 0.01


def test_a_drain_with_a_way_round_solves_like_a_failure():
    graph, matrix = network(3)
    link = graph.edges[next(iter(graph.edges))]
    link["drained"] = True
    drained = geminet.solve(graph, matrix, gap=1e-4)
    link["up"] = False
    assert drained.mlu == pytest.approx(geminet.solve(graph, matrix, gap=1e-4).mlu, rel=2e-4)


def test_the_sweep_agrees_with_solving_each_failure_afresh():
    graph, matrix = network(5, 8)
    graph = nx.MultiGraph(graph)
    graph.add_edge("0", "1", capacity=3, srlgs=["duct"])
    graph.add_edge("0", "spur", capacity=50, srlgs=["duct"])
    matrix = np.pad(matrix, (0, 1), constant_values=0.1)
    in_force = geminet.solve(graph, matrix)
    failures = single_failures(in_force.topology, ["link", "node", "srlg"])
    assert len(failures) == graph.number_of_edges() + len(graph) + 1

    outcomes = []
    for failure in failures:
        outcome = outcome_of(
            failure, in_force, lambda one: geminet.solve(one, matrix, previous=in_force)
        )
        links = [
            replace(one, up=n not in failure.places)
            for n, one in enumerate(in_force.topology.links)
        ]
        fresh = geminet.solve(
            replace(in_force.topology, links=tuple(links)), matrix, paths="adaptive"
        )
        assert (
            fresh.lower_bound_any_routing
            <= outcome.mlu * (1 + 1e-9)
            <= 1.0101 * outcome.lower_bound
        )
        assert outcome.mlu_after_local_repair >= outcome.lower_bound * (1 - 1e-6)
        outcomes.append(outcome)
    cutting = {(one.kind, one.name) for one in ranked(outcomes)[:3]}
    assert cutting == {("link", "0 - spur"), ("node", "0"), ("srlg", "duct")}
    assert ranked(outcomes)[3].cut_off_demand == 0
    assert ranked(outcomes)[3].mlu == max(one.mlu for one in ranked(outcomes)[3:])


def test_local_repair_keeps_the_proportions_that_survive():
    graph = nx.Graph()
    for middle, capacity in (("a", 1), ("b", 1), ("c", 2)):
        nx.add_path(graph, ["s", middle, "t"], capacity=capacity)
    nx.add_path(graph, ["u", "a"], capacity=9)
    demands = {("s", "t"): 2.0, ("a", "t"): 0.0}
    in_force = geminet.solve(graph, demands, gap=1e-4)
    (failure,) = [
        one for one in single_failures(in_force.topology, ["link"]) if one.name == "s - c"
    ]
    outcome = outcome_of(
        failure, in_force, lambda one: geminet.solve(one, demands, previous=in_force)
    )
    assert (in_force.mlu, outcome.mlu_after_local_repair) == pytest.approx((0.5, 1), rel=1e-3)


def test_bottlenecks_say_where_capacity_helps():
    graph, demands = ladder()
    plan = geminet.solve(graph, demands, paths="adaptive", gap=1e-4)
    shares = {(link.source, link.target): link.share for link in bottlenecks(plan)}
    assert shares["e", "t"] == pytest.approx(0.25, abs=0.01)
    graph.edges["e", "t"]["capacity"] *= 1.04
    wider = geminet.solve(graph, demands, paths="adaptive", gap=1e-4)
    assert wider.mlu / plan.mlu == pytest.approx(1 - 0.04 * 0.25, abs=1e-3)


def test_a_links_pairs_add_up_to_its_load():
    plan = geminet.solve(*network(1))
    link = plan.busiest_links(1)[0]
    found = link_traffic(plan, link.source, link.target, 1000)
    assert sum(pair.load for pair in found.pairs) == pytest.approx(link.load, rel=1e-5)
    first = found.pairs[0]
    paths = plan.splits(first.source, first.target)
    share = sum(p.ratio for p in paths if (link.source, link.target) in itertools.pairwise(p.nodes))
    assert first.load == pytest.approx(share * first.demand, rel=1e-5)
    assert first.load == max(pair.load for pair in found.pairs)


@pytest.mark.parametrize(
    ("change", "counted", "kinds"),
    [
        (lambda matrix: 1.4 * matrix, 1, []),
        (lambda matrix: 0.3 * matrix, None, ["demands_shrank"]),
        (lambda matrix: 5 * np.triu(matrix, 4), None, ["demands_shrank"]),
        (lambda matrix: 1e9 * matrix, None, ["unit_mismatch"]),
        (lambda matrix: matrix, 4, ["counters_disagree"]),
    ],
)
def test_doubts_about_a_matrix(change, counted, kinds):
    topology, matrix = geminet.topology_from_graph(network(0)[0]), np.ones((12, 12))
    old, new = (Demands.from_matrix(topology, one) for one in (matrix, change(matrix)))
    seen = counted and Demands.from_matrix(topology, counted * matrix)
    assert [doubt.kind for doubt in demand_doubts(new, old, topology, seen)] == kinds


@pytest.mark.parametrize(("kept", "doubted"), [(40, False), (20, True)])
def test_doubts_about_a_topology(kept, doubted):
    old = geminet.topology_from_graph(network(0)[0])
    assert bool(topology_doubts(replace(old, links=old.links[:kept]), old, None)) == doubted


@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_for_the_worst_few_finds_them_and_solves_fewer(seed):
    plan, options = geminet.solve(*network(seed, 16), gap=1e-4), SolveOptions(gap=1e-4)
    every, few = (
        sweep_failures(plan, ["link", "node"], load_model(), options, worst=worst)
        for worst in (None, 3)
    )
    assert len(few) < len(every)
    for found, wanted in zip(few[:3], every, strict=False):
        assert found.cut_off_demand == wanted.cut_off_demand
        assert found.mlu == pytest.approx(wanted.mlu, rel=3e-4)


@pytest.mark.parametrize("goal", ["mlu", "throughput", "classes"])
def test_no_failure_does_more_harm_than_the_bound_that_would_skip_it(goal):
    graph, matrix = network(1, 7)
    options = SolveOptions(objective="throughput" if goal == "throughput" else "mlu")
    avoid = [{"source": "0", "target": other} for other in list(graph["0"])[1:]]
    classes = [{"name": "voice", "demands": matrix.T / 5, "avoid": avoid}] * (goal == "classes")
    plan = geminet.solve(graph, matrix / 2, objective=options.objective, classes=classes)
    outcomes = {one.name: one for one in sweep_failures(plan, ["link"], load_model(), options)}
    for failure in single_failures(plan.topology, ["link"]):
        outcome, prospect = outcomes[failure.name], prospect_of(failure, plan)
        assert outcome.cut_off_demand <= prospect.cut_off_demand
        assert outcome.mlu <= (1 + options.gap) * prospect.highest_mlu
