"""The loop, its samplers of scenarios, and the loss on traffic that was only forecast."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from geminet.learning.augmentation import AugmentedSampler
from geminet.learning.checkpoint import ARCHITECTURES, load_model
from geminet.learning.objective import Batch, unroll
from geminet.learning.scenarios import PairGroupSampler, Scenario, SeriesSampler
from geminet.learning.training import Trainer, TrainingOptions
from geminet.network.demands import Demands
from geminet.paths.shortest import shortest_paths
from geminet.solver.model import Model
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve
from tests.solver.reference import Spelled
from tests.support.topologies import topology_of

EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 3), (1, 4)]
RING = topology_of(6, [(*ends, 1e9, 1.0, True) for a, b in EDGES for ends in ((a, b), (b, a))])


def series_sampler(matrices, method=None):
    return SeriesSampler(RING, [Demands.from_matrix(RING, one) for one in matrices], method)


def rising(count, method=None):
    """Every rate of interval t is t + 1."""
    return series_sampler([np.full((6, 6), at + 1) for at in range(count)], method)


def noisy():
    return series_sampler(np.random.default_rng(0).lognormal(0, 1.5, (16, 6, 6)))


def draws(sampler, count=100):
    return [sampler.draw(np.random.default_rng(seed)) for seed in range(count)]


def test_validation_comes_after_everything_that_trains():
    sampler = rising(12)
    assert {one.matrix[0, 1] for one in draws(sampler)} == set(range(1, 10))
    assert [one.matrix[0, 1] for one in sampler.validation()] == [10, 11, 12]


def test_a_forecast_uses_only_the_twelve_matrices_before():
    for scenario in draws(rising(30, "average"), 20):
        assert scenario.matrix[0, 1] == pytest.approx(scenario.actual[0, 1] - 6.5)


def test_groups_share_out_the_pairs_and_validation_keeps_them_all():
    groups = [PairGroupSampler(rising(1), 4, group, 0) for group in range(4)]
    matrices = [draws(group, 1)[0].matrix for group in groups]
    np.testing.assert_equal(sum(matrices), 1 - np.eye(6))
    assert {matrix.sum() for matrix in matrices} == {7, 8}
    assert next(iter(groups[0].validation())).matrix.sum() == 30


def test_augmentation_changes_links_nodes_and_capacities():
    scenarios, seen = draws(AugmentedSampler(rising(30, "last"), 0)), set()
    original = set(map(tuple, np.sort(EDGES)))
    for scenario in scenarios:
        bundles = scenario.paths.bundles
        ends = {(a, b) for a, b in zip(bundles.source, bundles.target, strict=True) if a < b}
        linked = set(bundles.source)
        happened = {
            "failure": linked >= set(range(6)) and original - ends,
            "new link": any(b < 6 for _, b in ends - original),
            "node left": not linked >= set(range(6)),
            "node came": 6 in linked and scenario.matrix[6].any() and scenario.actual[6].any(),
            "capacity": (scenario.capacity != 1e9).any(),
        }
        seen |= {kind for kind, did in happened.items() if did}
        assert scenario.problem().routable_demand > 0
    assert seen == set(happened)


def test_the_loss_is_taken_on_the_traffic_that_came():
    paths, capacity = shortest_paths(RING.bundles), RING.bundles.capacity
    told, came = np.random.default_rng(0).lognormal(0, 1.5, (2, 6, 6)) * (1 - np.eye(6))
    model = load_model()
    in_torch = Model("torch", {name: torch.tensor(one) for name, one in model.weights.items()})
    scenario = Scenario(paths, capacity, told, came)
    outcome = unroll(in_torch, Batch.of([scenario]), 3)

    served = solve(paths, capacity, told, model, SolveOptions(iterations=3, device="cpu"))
    real = Spelled(paths, capacity, came)
    mlu, shortest = (
        (real.flows(ratio) / real.capacity).max()
        for ratio in (real.per_path(served.ratios), real.found.rank == 0)
    )
    assert float(outcome.mlu) == pytest.approx(mlu / shortest, rel=2e-3)
    exact, foreseen = (
        unroll(in_torch, Batch.of([replace(scenario, actual=one)]), 3).loss for one in (None, told)
    )
    assert float(foreseen) == pytest.approx(float(exact), abs=0.01)
    assert abs(outcome.loss - exact) > 0.02


def test_a_batch_in_parts_has_the_gradient_of_the_whole():
    states = []
    for at_once in (5, 2):
        sampler = noisy()
        sampler.most_at_once = at_once
        trainer = Trainer(sampler, TrainingOptions(steps=1, batch_size=5, seed=0))
        states.append((trainer.advance(), trainer.state()["update.1.weight/momentum_buffer"]))
    (loss, gradient), (summed_loss, summed) = states
    assert summed_loss == pytest.approx(loss, rel=1e-4)
    np.testing.assert_allclose(summed, gradient, atol=1e-3 * np.abs(gradient).max())


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_architecture_learns(architecture):
    options = TrainingOptions(steps=25, batch_size=4, seed=0, architecture=architecture)
    trainer = Trainer(noisy(), options)
    before = trainer.validate()
    for _ in range(options.steps):
        trainer.advance()
    assert trainer.validate().loss < before.loss - 0.01
