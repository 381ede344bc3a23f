"""The published architecture and its primal variant, against plain matrices."""

import numpy as np
import pytest
import torch

from geminet.learning.checkpoint import ARCHITECTURES
from geminet.learning.objective import Batch, unroll, unroll_primal
from geminet.learning.scenarios import Scenario
from geminet.solver import links
from geminet.solver.links import Links
from geminet.solver.model import Model
from geminet.solver.problem import Problem
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve, solve_batch
from tests.solver.reference import Spelled, assert_valid, backbone

DUAL = ["published", "published-normalised"]


def random_model(architecture, convert=np.asarray):
    kind, rng = ARCHITECTURES[architecture], np.random.default_rng(1)
    shapes = kind.shapes(kind.width).items()
    weights = {name: convert(np.float32(rng.normal(0, 0.2, shape))) for name, shape in shapes}
    return (kind.model or Model)(architecture, weights)


@pytest.mark.parametrize("pairs_per_chunk", [50, 10**6])
def test_the_first_prices_sum_a_network_over_the_paths(monkeypatch, pairs_per_chunk):
    monkeypatch.setattr(links, "_PAIRS_PER_CHUNK", pairs_per_chunk)
    paths, capacity, matrix = backbone(0)
    spelled, model = Spelled(paths, capacity, np.ones_like(matrix)), random_model("published")
    dense, widest = spelled.incidence.toarray(), capacity.max()
    demand = spelled.demand / (spelled.flows(spelled.found.rank == 0) / capacity).max()
    bottleneck = np.where(dense, capacity, np.inf).min(axis=1)
    output = model.run("start", np.stack([demand, bottleneck]) / widest)[0]
    price = model.start(Links(Problem(paths, capacity, 1 - np.eye(len(matrix))))).price
    np.testing.assert_allclose(price, dense.T @ (demand / bottleneck * (1 + output)), 1e-4)


def test_chunks_that_are_spelled_out_again_give_the_same_gradient(monkeypatch):
    gradients = []
    for pairs_per_chunk in (50, 10**6):
        monkeypatch.setattr(links, "_PAIRS_PER_CHUNK", pairs_per_chunk)
        model = random_model("published", lambda one: torch.tensor(one, requires_grad=True))
        unroll(model, Batch([Problem(*backbone(seed)) for seed in (0, 1)]), 2).loss.sum().backward()
        gradients.append(model.weights["start.0.weight"].grad)
    assert gradients[0].abs().max() > 0
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("architecture", DUAL)
def test_any_weights_give_a_proved_answer_on_both_backends(architecture):
    (paths, capacity, matrix), model = backbone(2), random_model(architecture)
    options = SolveOptions(iterations=4, device="cpu")
    brief = solve(paths, capacity, matrix, model, options)
    optimum = assert_valid(brief, capacity, matrix).optimum()
    assert 0 < brief.lower_bound <= optimum * (1 + 1e-9)
    in_torch = solve_batch(paths, capacity, [matrix], model, options, "cpu")[0]
    assert in_torch.mlu == pytest.approx(brief.mlu, rel=1e-4)
    assert solve(paths, capacity, matrix, model, SolveOptions(device="cpu")).mlu <= 1.01 * optimum


def test_the_primal_variant_follows_its_definition():
    cases = [backbone(0), backbone(1)]
    scenarios, model = [Scenario(*case) for case in cases], random_model("primal")
    found = unroll_primal(random_model("primal", torch.tensor), scenarios, 1).loss
    for case, mlu in zip(cases, found, strict=True):
        plain = Spelled(*case)
        scale = (plain.flows(plain.found.rank == 0) / plain.capacity).max()
        load = plain.flows(1 / np.bincount(plain.pair)[plain.pair]) / plain.capacity / scale
        busiest, widest = (plain.incidence.toarray() * load).argmax(1), plain.capacity.max()
        seen = load[busiest], plain.capacity[busiest] / widest, 0 * busiest + load.max()
        weight = np.exp(
            3 * model.run("update", np.stack([*seen, plain.demand / scale / widest]))[0]
        )
        flow = plain.flows(weight / np.bincount(plain.pair, weight)[plain.pair])
        assert float(mlu) == pytest.approx((flow / plain.capacity).max() / scale, rel=1e-4)
