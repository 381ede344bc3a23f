"""Loads or compiles kernels ahead of a plan, by making tiny ones, so that no solve waits."""

import itertools
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache

import numpy as np

from geminet.compiled import cache_folder, thread_count
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.paths.bound import any_routing_bound
from geminet.paths.edits import Edits, with_edits
from geminet.paths.expand import connected_pairs, expand
from geminet.paths.pathset import PathSet
from geminet.paths.shortest import shortest_paths
from geminet.planning.ecmp import Ecmp
from geminet.planning.limits import base_steering
from geminet.planning.policy import PathPolicy
from geminet.planning.steered import steered_plan
from geminet.solver.device import FEWEST_GROUPS_FOR_GPU, check_device, on_best_device
from geminet.solver.model import Model
from geminet.solver.pairwise import pair_flows, path_sums, ratios_by_pair, savings
from geminet.solver.shifting.search import fewer_pairs
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve_batch
from geminet.stages import compile_listeners


def load_kernels(device: str, policy: PathPolicy | None = None) -> None:
    """Load or compile the kernels that a first plan by this policy needs, and no others."""
    check_device(device)
    policy = policy or PathPolicy()
    if policy.lists_paths:
        _load_for_summaries()
        _load_for_shifting()
        if policy.rules:
            _load_for_editing()
        return
    with shifting_loaded_after() if policy.is_adaptive else nullcontext():
        _load_for_summaries()
        _load_for_solving()
        if policy.is_adaptive or policy.rules or policy.max_stretch:
            _load_for_editing()
    if device == "cuda":
        warm_up_device(device)


@contextmanager
def shifting_loaded_after() -> Iterator[None]:
    """Load the kernels that shift traffic. If the block compiles, a second process does them."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start_helper(_kernel: str) -> None:
        folder = cache_folder()
        if not helpers and thread_count() > 1 and folder and os.access(folder, os.W_OK):
            program = f"import {__name__} as loading; loading._load_for_shifting()"
            with suppress(OSError):  # Without it, they are only compiled later.
                command, nothing = [sys.executable, "-P", "-c", program], subprocess.DEVNULL
                helpers.append(
                    subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
                )

    compile_listeners.append(start_helper)
    try:
        yield
        for helper in helpers:
            helper.wait()
    finally:
        compile_listeners.remove(start_helper)
        for helper in helpers:
            helper.kill()
            helper.wait()
    _load_for_shifting()


def warm_up_device(wanted: str) -> None:
    """Run every pass on the GPU, if a large network would use one, so that no solve starts it."""
    on_best_device(wanted, FEWEST_GROUPS_FOR_GPU, _load_for_solving)


@cache
def _tiny_network() -> tuple[Topology, Demands, PathSet]:
    names = "abcd"
    pairs = enumerate(itertools.permutations(names, 2), 1)
    mesh = Topology(tuple(map(Node, names)), tuple(Link(*ends, rate) for rate, ends in pairs))
    return mesh, Demands.from_matrix(mesh, np.ones((4, 4))), shortest_paths(mesh.bundles)


@cache
def _load_for_summaries() -> None:
    mesh, demands, paths = _tiny_network()
    expand(paths, *connected_pairs(paths))
    Ecmp(mesh.bundles).flow(demands.matrix)
    any_routing_bound(mesh.bundles, mesh.bundles.metric, demands.matrix)


@cache
def _load_for_solving(device: str | None = None) -> None:
    mesh, demands, paths = _tiny_network()
    blank = Model(
        "", {name: np.zeros(shape, np.float32) for name, shape in Model.shapes(2).items()}
    )
    for model in None, blank:  # With no model, the convergent method runs, and it uses every pass.
        options = SolveOptions(gap=0.2, device="cpu", iterations=1 if model else None)
        solve_batch(paths, mesh.bundles.capacity, [demands.matrix], model, options, device)


@cache
def _load_for_editing() -> None:
    mesh, demands, paths = _tiny_network()
    nothing = Edits(np.zeros((0, 3), int), np.zeros(1, int), np.zeros(0, int))
    path_sums(with_edits(paths, nothing), mesh.bundles.metric, 0.0)
    ratios = ratios_by_pair(paths, np.ones(paths.tables.group_detour.shape))
    pair_flows(paths, demands.matrix, ratios)


@cache
def load_for_large_changes() -> None:
    """Load the kernels that a change of plan needs, though on a tiny network it may not."""
    mesh, demands, paths = _tiny_network()
    ratios = ratios_by_pair(paths, np.ones(paths.tables.group_detour.shape))
    savings(paths, mesh.bundles.metric, ratios, ratios)
    pair_flows(paths, demands.matrix, ratios, np.arange(1))


@cache
def _load_for_shifting() -> None:
    mesh, demands, _ = _tiny_network()
    policy, options = PathPolicy(mode="adaptive", max_paths=8), SolveOptions(gap=0.2)
    plan = steered_plan(mesh, demands, "", options, policy, None, False, lambda: False)
    fewer_pairs(plan.steering or base_steering(mesh, policy), demands.matrix, plan.mlu)
