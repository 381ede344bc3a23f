"""Always an answer, always a proof."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import geminet
from geminet.learning.checkpoint import load_model
from geminet.solver import solve as solve_module
from geminet.solver.model import Model
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve
from tests.solver.reference import Spelled, assert_valid, backbone, problems


@pytest.fixture(scope="module")
def model():
    return load_model()


def assert_proved(paths, capacity, matrix, model, gap=0.01, **arguments):
    solution = solve(paths, capacity, matrix, model, SolveOptions(gap=gap), **arguments)
    optimum = assert_valid(solution, capacity, matrix).optimum()
    assert solution.stop_reason == "gap_reached"
    assert solution.lower_bound <= optimum * (1 + 1e-6)
    assert solution.mlu <= (1 + gap) * solution.lower_bound
    return solution


@given(problems())
def test_any_small_network_is_solved_with_a_proof(model, case):
    problem, _, matrix, _ = case
    assert_proved(problem.paths, problem.paths.bundles.capacity, matrix, model)


@pytest.mark.parametrize("gap", [0.01, 1e-5])
@pytest.mark.parametrize("seed", range(6))
def test_backbones_are_solved_to_the_gap_asked_for(model, seed, gap):
    assert_proved(*backbone(seed), model, gap)


@pytest.mark.parametrize("seed", range(3))
def test_the_convergent_method_needs_no_model(seed):
    assert_proved(*backbone(seed), None)


@pytest.mark.parametrize("seed", range(6))
def test_capacities_may_span_six_orders_of_magnitude(model, seed):
    paths, capacity, matrix = backbone(seed)
    capacity = 10 ** np.random.default_rng(seed).uniform(6, 12, len(capacity))
    assert_proved(paths, capacity, matrix, model)


@pytest.mark.parametrize("thin", [1, 1e4, 1e6])
def test_a_thin_link_beside_wide_ones_keeps_its_price_in_the_proof(thin):
    graph = nx.Graph()
    graph.add_weighted_edges_from([(0, 1, thin), (0, 2, 3e10), (2, 1, 4e10)], "capacity")
    plan = geminet.solve(graph, [[0, 2e10, 0], [0, 0, 0], [0, 0, 0]])
    assert plan.lower_bound <= 2e10 / (3e10 + thin) * (1 + 1e-9)
    assert plan.mlu <= 1.01 * plan.lower_bound


@pytest.mark.parametrize("rest", [0, 1e-9, 1e-3])
def test_one_huge_demand(model, rest):
    paths, capacity, matrix = backbone(1)
    matrix = matrix * rest
    matrix[3, 9] = 1e3
    assert_proved(paths, capacity, matrix, model)


def test_a_sparse_matrix(model):
    paths, capacity, matrix = backbone(2)
    kept = np.random.default_rng(0).random(matrix.shape) < 0.03
    assert_proved(paths, capacity, matrix * kept, model)


def test_no_traffic_takes_shortest_paths(model):
    paths, capacity, matrix = backbone(0)
    solution = solve(paths, capacity, 0 * matrix, model, SolveOptions())
    assert (solution.mlu, solution.lower_bound, solution.gap) == (0, 0, 0)
    assert (solution.ratios[0] == 1).all()
    assert not solution.ratios[1:].any()


def test_a_gap_of_zero_ends_by_itself(model):
    paths, capacity, matrix = backbone(3)
    solution = solve(paths, capacity, matrix, model, SolveOptions(gap=0))
    assert_valid(solution, capacity, matrix)
    assert solution.stop_reason in ("stalled", "gap_reached")
    assert solution.gap < 1e-5


def test_no_time_at_all_still_gives_a_plan_and_a_bound(model):
    paths, capacity, matrix = backbone(0)
    solution = solve(paths, capacity, matrix, model, SolveOptions(gap=0, time_limit_seconds=0))
    assert_valid(solution, capacity, matrix)
    assert solution.stop_reason == "time_limit"
    assert solution.lower_bound > 0


def test_cancelling_at_any_moment_gives_a_valid_plan(model):
    paths, capacity, matrix = backbone(0)
    reasons = set()
    for patience in range(0, 40, 3):
        polls = itertools.count()
        cancelled = lambda polls=polls, patience=patience: next(polls) >= patience  # noqa: E731
        solution = solve(paths, capacity, matrix, model, SolveOptions(gap=1e-9), None, cancelled)
        assert_valid(solution, capacity, matrix)
        reasons.add((solution.stop_reason, solution.model_outcome))
    assert {("cancelled", "sufficed"), ("cancelled", "handed_over")} <= reasons


@pytest.mark.parametrize("count", [0, 1, 10])
def test_an_iteration_limit_runs_no_other_optimiser(model, monkeypatch, count):
    monkeypatch.delattr(solve_module, "Newton")
    paths, capacity, matrix = backbone(0)
    solution = solve(paths, capacity, matrix, model, SolveOptions(iterations=count))
    assert_valid(solution, capacity, matrix)
    assert (solution.iterations, solution.stop_reason) == (count, "iteration_limit")


def spoiled(model, kind):
    rng = np.random.default_rng(0)
    spoil = {
        "nan": lambda weight: weight * np.nan,
        "infinite": lambda weight: weight * 1e30,
        "noise": lambda weight: rng.normal(0, 3, weight.shape),
        "inert": lambda weight: np.full(weight.shape, -50.0 * (weight.ndim == 1)),
    }[kind]
    return Model(kind, {name: np.float32(spoil(one)) for name, one in model.weights.items()})


@pytest.mark.parametrize(
    ("kind", "outcome"),
    [("nan", "not_finite"), ("infinite", "not_finite"), ("noise", "useless"), ("inert", "useless")],
)
def test_a_bad_model_costs_only_time_and_is_named(model, kind, outcome):
    solutions = [assert_proved(*backbone(seed), spoiled(model, kind)) for seed in range(6)]
    assert outcome in {solution.model_outcome for solution in solutions}
    outcomes = {solve(*backbone(seed), model, SolveOptions()).model_outcome for seed in range(6)}
    assert outcome not in outcomes


def test_a_bad_model_with_an_iteration_limit_still_answers(model):
    paths, capacity, matrix = backbone(0)
    solution = solve(paths, capacity, matrix, spoiled(model, "nan"), SolveOptions(iterations=5))
    assert_valid(solution, capacity, matrix)
    assert solution.model_outcome == "not_finite"


def test_warm_starts_save_sweeps(model):
    cold = warm = 0
    for seed in range(8):
        paths, capacity, matrix = backbone(seed)
        earlier = solve(paths, capacity, matrix, model, SolveOptions())
        matrix = matrix * np.random.default_rng(seed).lognormal(0, 0.02, matrix.shape)
        cold += solve(paths, capacity, matrix, model, SolveOptions()).sweeps
        warm += assert_proved(paths, capacity, matrix, model, warm_start=earlier.price).sweeps
    assert warm < cold


@pytest.mark.parametrize("junk", [np.nan, np.inf, -1, 1e300])
def test_a_senseless_warm_start_does_no_harm(model, junk):
    paths, capacity, matrix = backbone(0)
    start = np.where(np.arange(len(capacity)) % 3 == 0, junk, 0.0)
    assert_proved(paths, capacity, matrix, model, warm_start=start)


def weighted_network():
    """Random real metrics, so that no two paths tie."""
    rng = np.random.default_rng(4)
    graph = nx.connected_watts_strogatz_graph(24, 4, 0.3, seed=4)
    for _, _, link in graph.edges(data=True):
        link.update(capacity=rng.uniform(1, 3), metric=rng.uniform(1, 3))
    return graph, rng.lognormal(0, 1, (24, 24))


def ratios(plan):
    pairs = itertools.permutations(range(24), 2)
    return [path.ratio for pair in pairs for path in plan.splits(*pair)]


@pytest.mark.parametrize("stop", [{"iterations": 10}, {"gap": 0.001}])
def test_units_and_order_change_nothing(stop):
    graph, matrix = weighted_network()
    order = np.random.default_rng(0).permutation(24)
    other = nx.Graph()
    other.add_nodes_from(order.tolist())
    for a, b, link in reversed(list(graph.edges(data=True))):
        other.add_edge(b, a, capacity=link["capacity"] * 1e9, metric=link["metric"] * 1e-4)
    plan = geminet.solve(graph, matrix, **stop)
    same = geminet.solve(other, matrix[order][:, order] * 1e6, **stop)
    assert same.mlu == pytest.approx(plan.mlu * 1e-3, rel=1e-4)
    assert same.lower_bound == pytest.approx(plan.lower_bound * 1e-3, rel=1e-4)
    np.testing.assert_allclose(ratios(same), ratios(plan), atol=2e-3)


@pytest.mark.parametrize("warm", [False, True])
def test_traffic_that_a_bottleneck_does_not_concern_stays_short(model, warm):
    graph = nx.wheel_graph(9)
    nx.set_edge_attributes(graph, 100.0, "capacity")
    graph.add_edge(0, "leaf", capacity=1.0)
    matrix = np.ones((10, 10))
    previous = None
    if warm:
        surge = matrix.copy()
        surge[1, 2] = surge[4, 0] = 1e4
        previous = geminet.solve(graph, surge)
    solution = geminet.solve(graph, matrix, previous=previous).solution
    spelled = Spelled(solution.paths, solution.paths.bundles.capacity, matrix)
    travelled = spelled.demand * spelled.per_path(solution.ratios) @ spelled.length
    assert travelled <= 1.02 * (spelled.demand * (spelled.found.rank == 0)) @ spelled.length
