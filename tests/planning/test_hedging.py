import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet.errors import InputError
from geminet.formats.files import read_series, read_topology
from geminet.learning.checkpoint import load_model
from geminet.network.demands import Demands
from geminet.planning import hedging
from geminet.planning.hedging import DEFAULT_STRENGTH, Risk, hedge, moments, outlook
from geminet.planning.planner import make_plan
from geminet.planning.policy import PathPolicy
from geminet.solver.solution import SolveOptions
from tests.support.examples import unlinked
from tests.support.topologies import METRICS, PATH_COUNTS, any_topologies, topology_of


def solved(topology, demands, **settings):
    return make_plan(topology, demands, load_model(), SolveOptions(device="cpu"), **settings)


def mesh(size):
    return topology_of(size, [(*ends, 10.0, 1.0, True) for ends in np.ndindex(size, size)])


def noisy(topology, count, seed=0):
    rng, shape = np.random.default_rng(seed), (len(topology.nodes),) * 2
    level, noise = rng.lognormal(0, 0.5, shape), rng.uniform(0.1, 0.6, shape)
    return [Demands.from_matrix(topology, level * rng.lognormal(0, noise)) for _ in range(count)]


def mean_mlu(plan, future):
    return np.mean([plan.mlu_under(demands) for demands in future])


@pytest.fixture(scope="module")
def bursty():
    """A plan on the last of 12 matrices, those 12, and 100 more of their kind."""
    series = noisy(topology := mesh(6), 112)
    return solved(topology, series[11]), series[:12], series[12:]


def test_hedging_lowers_the_mlu_of_the_traffic_that_comes(bursty):
    plan, recent, future = bursty
    before = plan.pair_ratios().copy()
    assert mean_mlu(hedge(plan, recent, DEFAULT_STRENGTH), future) < 0.9 * mean_mlu(plan, future)
    np.testing.assert_array_equal(plan.pair_ratios(), before)


def test_where_pairs_are_too_many_only_some_move_and_that_still_helps(bursty, monkeypatch):
    plan, recent, future = bursty
    monkeypatch.setattr(hedging, "_MOST_PATHS", 4 * 10)
    hedged = hedge(plan, recent, DEFAULT_STRENGTH)
    assert (hedged.pair_ratios() != plan.pair_ratios()).any(axis=2).sum() == 10
    assert mean_mlu(hedged, future) < 0.97 * mean_mlu(plan, future)


def test_with_nothing_to_hedge_the_plan_stays(bursty):
    plan, recent, _ = bursty
    assert hedge(plan, recent, 0) is plan
    assert hedge(plan, [], 1) is plan
    assert hedge(plan, recent[-1:], 1) is plan
    assert hedge(plan, recent[-1:] * 12, 1) is plan


def test_a_cancelled_hedge_stops_at_once_with_valid_ratios(bursty):
    plan, recent, _ = bursty
    asked = itertools.count()
    hedged = hedge(plan, recent, 1, lambda: next(asked) >= 3)
    assert next(asked) == 4
    np.testing.assert_allclose(hedged.pair_ratios().sum(axis=2), 1 - np.eye(6), atol=1e-6)


@pytest.mark.parametrize("strength", [-1, np.nan, np.inf])
def test_a_bad_strength_is_refused(bursty, strength):
    with pytest.raises(InputError, match="strength"):
        hedge(*bursty[:2], strength)


def test_a_bursty_pair_is_spread_and_a_calm_one_of_the_same_rate_is_not():
    # Three islands: a bottleneck that sets the MLU, and a triangle for each of the two pairs.
    triangles = [(a + o, b + o, 10.0, 1.0, True) for o in (0, 3) for a, b in np.ndindex(3, 3)]
    topology = topology_of(8, [*triangles, (6, 7, 10.0, 1.0, True)])
    recent = [
        Demands.from_entries(topology, [(0, 1, rate), (3, 4, 3), (6, 7, 6)], "")
        for rate in [1, 1, 9, 1, 2, 1, 8, 1, 1, 7, 1, 3]
    ]
    hedged = hedge(solved(topology, recent[-1]), recent, DEFAULT_STRENGTH)
    assert 0.5 < hedged.splits(0, 1)[0].ratio < 0.7  # The detour has two links to put at risk.
    assert hedged.splits(3, 4)[0].ratio > 0.99


@pytest.mark.parametrize("strength", [1, 10, 1000])
def test_a_pair_whose_bursts_dwarf_all_other_traffic_is_spread(strength):
    topology = mesh(3)
    recent = [Demands.from_entries(topology, [(0, 1, rate)], "") for rate in [9] + [0.1] * 11]
    hedged = hedge(solved(topology, recent[-1]), recent, strength)
    assert 0.5 < hedged.splits(0, 1)[0].ratio < 0.8


def test_nearly_steady_traffic_keeps_its_mlu():
    topology, rng = mesh(6), np.random.default_rng(1)
    level = noisy(topology, 1)[0].matrix
    recent = [Demands.from_matrix(topology, level * rng.normal(1, 1e-3, (6, 6))) for _ in range(12)]
    plan = solved(topology, recent[-1])
    assert hedge(plan, recent, DEFAULT_STRENGTH).mlu < 1.01 * plan.mlu


@given(
    st.one_of(map(any_topologies, METRICS.values())),
    PATH_COUNTS,
    st.sampled_from([1e-9, 1, 1e300]),
    st.sampled_from([0, 0.3, 1]),
    st.sampled_from([1e-6, 1e12]),
)
def test_ratios_stay_valid_on_any_network(topology, count, strength, density, unit):
    rng, shape = np.random.default_rng(0), (len(topology.nodes),) * 2
    recent = [
        Demands.from_matrix(
            topology, unit * rng.lognormal(0, 3, shape) * (rng.random(shape) < fill)
        )
        for fill in (0.3, 0.3, density)
    ]
    plan = solved(topology, recent[-1], policy=PathPolicy(paths_per_pair=count))
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        hedged = hedge(plan, recent, strength)
    routes = hedged.routes(*plan.connected_pairs())
    assert (routes.ratio >= 0).all()
    np.testing.assert_allclose(np.bincount(routes.pair, routes.ratio), 1, rtol=1e-5)
    assert hedged.mlu >= plan.lower_bound * (1 - 1e-5)


def test_the_gradient_matches_finite_differences(bursty):
    plan, recent, _ = bursty
    ahead = outlook(plan.demands, recent, ~np.eye(6, dtype=bool), 1)
    sources, targets = (ends[::2] for ends in plan.connected_pairs())
    risk, rng = (
        Risk(plan.paths, plan.pair_ratios(), ahead, sources, targets),
        np.random.default_rng(0),
    )
    ratios = rng.dirichlet(np.ones(4), len(sources)).T
    for nudge in rng.normal(0, 1e-6, (5, *ratios.shape)):
        change = (risk(ratios + nudge, 1.5)[0] - risk(ratios - nudge, 1.5)[0]) / 2
        assert change == pytest.approx(np.vdot(risk(ratios, 1.5)[1], nudge), rel=1e-5)


def test_a_node_that_was_absent_does_not_look_bursty(monkeypatch):
    monkeypatch.setattr(hedging, "_PAIRS_PER_BLOCK", 4)
    recent = [
        Demands.from_entries(unlinked(*names), [("a", "b", rate), ("a", names[0], 5)], "")
        for names, rate in [("cab", 1), ("ab", 3), ("cba", 8)]
    ]
    mean, variance, jitter = moments(tuple("abcd"), recent)[:, 0]
    np.testing.assert_allclose(mean, [0, 4, 5, 0])
    np.testing.assert_allclose(variance, [0, np.var([1, 3, 8], ddof=1), 0, 0])
    np.testing.assert_allclose(jitter, [0, (2**2 + 5**2) / 4, 0, 0])


def test_hedging_helps_on_real_bursty_traffic(networks):
    topology = read_topology(networks / "meta-pod-b" / "topology.json")
    series = list(read_series(networks / "meta-pod-b" / "demands.hist", topology)[1000:1042])
    gains = []
    for now in range(12, len(series)):
        plan = solved(topology, series[now - 1])
        hedged = hedge(plan, series[now - 12 : now], DEFAULT_STRENGTH)
        gains.append(hedged.mlu_under(series[now]) / plan.mlu_under(series[now]))
    assert np.mean(gains) < 0.85


def test_a_plan_put_under_other_traffic_has_the_loads_of_that(bursty):
    plan, _, (other, *_) = bursty
    assert plan.with_demands(other).mlu == pytest.approx(plan.mlu_under(other))
    assert plan.mlu != pytest.approx(plan.mlu_under(other))
