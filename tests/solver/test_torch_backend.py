"""The GPU's code: on CPU tensors everywhere, and on CUDA where there is a GPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import geminet
from geminet.daemon.loop.planner import Planner
from geminet.daemon.metrics import Metrics
from geminet.daemon.settings import Settings
from geminet.learning.checkpoint import load_model, read_checkpoint
from geminet.learning.graphs import fibre_map
from geminet.learning.objective import Batch, unroll
from geminet.learning.scenarios import GeneratedSampler, random_paths, random_scenario
from geminet.learning.training import Trainer, TrainingOptions
from geminet.paths.repair import repaired, rerouted_paths
from geminet.paths.shortest import shortest_paths
from geminet.solver import device as device_module
from geminet.solver import kernels
from geminet.solver.model import Model
from geminet.solver.problem import Problem
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve, solve_batch
from geminet.solver.torch_iteration import DeviceIteration
from geminet.solver.torch_problem import TorchProblem
from geminet.solver.torch_sweep import TorchSweep
from tests.solver.reference import assert_valid, backbone, problems
from tests.support.examples import triangle

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA GPU")
on_each_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_gpu)])


@on_each_device
@given(case=problems())
def test_the_tensor_sweep_matches_the_kernels(device, case):
    problem, _, _, rng = case
    sweep, prices = TorchSweep(problem.paths.tables, device), 4 * rng.random((2, len(problem.live)))
    full = np.array([problem.on_all_bundles(price + problem.standing_price) for price in prices])
    demand = torch.tensor(np.array([problem.group_demand] * 2), device=device)
    diverted = sweep.diverted_flows(demand, torch.tensor(full, device=device)).cpu().numpy()
    saving = sweep.cheapest_saving(demand, torch.tensor(full, device=device)).cpu().numpy()
    for row, price in enumerate(prices):
        flow = (problem.tree_flow + diverted[row])[problem.live]
        np.testing.assert_allclose(flow, problem.flows(price), atol=1e-8)
        proof = full[row, problem.live]
        bound = (full[row] @ problem.tree_flow + saving[row]) / (proof @ problem.capacity)
        assert bound == pytest.approx(problem.lower_bound(proof))


@on_each_device
def test_a_batch_iterates_as_each_matrix_does_alone(device):
    paths, capacity, matrix = backbone(0)
    matrices, options = [matrix, 0 * matrix, 7 * matrix.T.copy()], SolveOptions(iterations=5)
    batch = solve_batch(paths, capacity, matrices, load_model(), options, device)
    for together, one in zip(batch, matrices, strict=True):
        alone = solve(paths, capacity, one, load_model(), options)
        assert together.mlu == pytest.approx(alone.mlu, rel=1e-4)
        assert together.lower_bound >= alone.lower_bound * (1 - 1e-4)
        np.testing.assert_allclose(together.ratios, alone.ratios, atol=1e-3)


@on_each_device
@pytest.mark.parametrize("spoil", [1, np.nan])
def test_a_batch_is_proved_whatever_the_model(device, spoil):
    paths, capacity, matrix = backbone(1)
    model = Model("any", {name: spoil * one for name, one in load_model().weights.items()})
    matrices, warm = [matrix, matrix.T.copy()], np.ones(len(capacity))
    batch = solve_batch(paths, capacity, matrices, model, SolveOptions(gap=1e-3), device, warm)
    for solution, one in zip(batch, matrices, strict=True):
        assert_valid(solution, capacity, one)
        assert solution.gap <= 1e-3
        assert (solution.model_outcome == "not_finite") == np.isnan(spoil)


class DevicesSeen(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        result = operation(*arguments, **(keywords or {}))
        values = tree_leaves([arguments, keywords, result])
        self.devices |= {value.device.type for value in values if torch.is_tensor(value)}
        return result


def test_an_iteration_never_touches_the_host():
    """Meta tensors hold no values, so reading one back raises."""
    run = DeviceIteration([TorchProblem(*backbone(0), "meta")] * 2, load_model(), None)
    with DevicesSeen() as seen:
        run.advance()
        assert run.status().shape == (3, 2)
    assert seen.devices == {"meta"}


def test_asking_for_cuda_without_a_gpu_is_a_clear_error(monkeypatch):
    if torch.cuda.is_available():
        monkeypatch.setattr(device_module, "_cuda_obstacle", lambda: "hidden for this test")
    with pytest.raises(geminet.InputError, match=r"device: cuda cannot be used: .+; use cpu"):
        geminet.solve(triangle(), np.ones((3, 3)), device="cuda")


def test_auto_takes_a_gpu_for_large_networks_only(monkeypatch):
    monkeypatch.setattr(device_module, "_cuda_obstacle", lambda: None)
    assert device_module.torch_device("auto", 2_000_000) == "cuda"
    assert device_module.torch_device("auto", 400) is None
    assert device_module.torch_device("cpu", 2_000_000) is None


@needs_gpu
def test_the_library_solves_on_cuda():
    plan = geminet.solve(triangle(), {("Zürich", "Paris"): 1.2e9}, device="cuda")
    assert plan.mlu == pytest.approx(0.6, rel=0.01)


@on_each_device
@given(case=problems())
def test_the_bound_and_the_curvature_on_a_device_match_the_kernels(device, case):
    problem, _, matrix, rng = case
    there = TorchProblem(problem.paths, problem.on_all_bundles(problem.capacity), matrix, device)
    price, change = 4 * rng.random((2, len(problem.live)))
    links = (
        np.flatnonzero(rng.random(len(price)) < 0.5) if len(price) > 4 else np.arange(len(price))
    )
    assert there.lower_bound(price) == pytest.approx(problem.lower_bound(price))
    found, wanted = (one.flow_response(price, change) for one in (there, problem))
    np.testing.assert_allclose(found, wanted, atol=1e-8)
    if len(links):
        found, wanted = (one.curvature(price, links, 0.0) for one in (there, problem))
        np.testing.assert_allclose(found, wanted, atol=1e-8)


@pytest.fixture
def transfers(monkeypatch):
    """How many values each copy to a device takes, and each copy back."""
    sent, received = [], []
    as_tensor, cpu = torch.as_tensor, torch.Tensor.cpu

    def counted(copy, sizes):
        def counting(*arguments, **keywords):
            sizes.append((result := copy(*arguments, **keywords)).numel())
            return result

        return counting

    monkeypatch.setattr(torch, "as_tensor", counted(as_tensor, sent))
    monkeypatch.setattr(torch.Tensor, "cpu", counted(cpu, received))
    return sent, received


def test_newtons_steps_make_one_small_round_trip_for_each_pass(transfers, monkeypatch):
    paths, capacity, matrix = backbone(1)
    for name in "diverted_flows", "cheapest_saving":
        monkeypatch.delattr(kernels, name)
    monkeypatch.delattr("geminet.solver.problem.flow_curvature")
    (solution,) = solve_batch(paths, capacity, [matrix], None, SolveOptions(gap=1e-3), "cpu")
    assert solution.gap <= 1e-3
    assert len(transfers[1]) == solution.sweeps - 1  # The last gives the ratios, on the host.
    assert max(transfers[1]) <= len(capacity) ** 2


def test_a_change_of_links_uploads_only_the_paths_that_changed(networks, transfers):
    topology = geminet.read_topology(networks / "rf6461" / "topology.json")
    paths, matrix = shortest_paths(topology.bundles), np.ones((len(topology.nodes),) * 2)
    TorchProblem(paths, topology.bundles.capacity, matrix, "cpu")
    whole, kept = sum(transfers[0][:-1]), []
    for down in [3], [3, 200], [3]:
        transfers[0].clear()
        bundles = topology.with_links_down(down).bundles
        kept.append(paths)
        paths = repaired(rerouted_paths(paths, bundles), bundles)
        there = TorchProblem(paths, bundles.capacity, matrix, "cpu")
        assert 0 < sum(transfers[0][:-1]) < whole / 10  # The last is the demands.
        here, price = Problem(paths, bundles.capacity, matrix), np.arange(len(there.live)) % 3.0
        np.testing.assert_allclose(there.flows(price), here.flows(price), atol=1e-7)
        assert there.lower_bound(price) == pytest.approx(here.lower_bound(price))


def test_under_auto_the_cpu_stands_in_for_a_failing_gpu_which_is_tried_again(monkeypatch):
    """Meta tensors play the GPU that fails: reading one raises, as after an error of CUDA."""
    gpu, (paths, capacity, matrix) = ["meta"], backbone(1)
    monkeypatch.setattr(device_module, "torch_device", lambda wanted, groups: gpu[0])
    monkeypatch.setattr(device_module, "_fault", None)
    metrics = Metrics()

    def solve_and_scrape():
        solution = solve(paths, capacity, matrix, load_model(), SolveOptions())
        assert_valid(solution, capacity, matrix)
        assert solution.gap <= 0.01
        return b"geminet_device_failing 1.0" in metrics.render([])

    assert solve_and_scrape()
    assert "meta" in device_module.device_fault()
    gpu[0] = "cpu"
    assert solve_and_scrape()
    monkeypatch.setattr(device_module, "_fault", device_module._fault._replace(retry_at=0))
    assert not solve_and_scrape()


def test_a_daemon_tries_its_gpu_before_it_is_ready(monkeypatch):
    large = device_module.FEWEST_GROUPS_FOR_GPU
    monkeypatch.setattr(device_module, "torch_device", lambda _, n: "meta" if n >= large else None)
    monkeypatch.setattr(device_module, "_fault", None)
    Planner(Settings()).warm_up()
    assert "meta" in device_module.device_fault()


@on_each_device
def test_training_on_a_device_takes_the_steps_that_the_kernels_do(device):
    sampler = GeneratedSampler(lambda rng: fibre_map(12, rng), 0)
    options, weights = TrainingOptions(steps=2, batch_size=2, seed=0), read_checkpoint().weights
    here, there = (Trainer(sampler, replace(options, device=on), weights) for on in (None, device))
    for _ in range(2):
        assert there.advance() == pytest.approx(here.advance(), rel=1e-3)
    there.restore(2, there.state())
    for name, start in weights.items():
        moved = here.weights()[name] - start
        assert np.abs(there.weights()[name] - start - moved).mean() < 0.1 * np.abs(moved).mean()


def test_a_training_step_never_reads_the_device():
    rng, shipped = np.random.default_rng(0), load_model().weights
    scenarios = [random_scenario(random_paths(fibre_map(12, rng), rng), rng) for _ in range(2)]
    weights = {
        key: torch.tensor(one, device="meta").requires_grad_() for key, one in shipped.items()
    }
    outcome = unroll(Model("", weights), Batch.of(scenarios, "meta"), 3, for_proof=True)
    outcome.loss.mean().backward()
    assert {one.grad.device.type for one in weights.values()} == {"meta"}
