"""Kernels compile once, wherever the install lies."""

import os
import subprocess
import sys

import pytest

from geminet.compiled import cpu_quota

# The kernel that compiles soonest.
PROGRAM = """
import numpy as np
from geminet.compiled import cache_folder
from geminet.formats.syntax.long_tables import _count_lines
assert _count_lines(np.array([65, 10, 66, 10], np.uint8)) == 2
print("cached" if _count_lines.stats.cache_hits else "compiled", cache_folder())
"""


def run(program, **environment):
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    settings = inherited | {name: str(value) for name, value in environment.items()}
    command = [sys.executable, "-c", program]
    return subprocess.run(command, env=settings, capture_output=True, text=True, check=True).stdout


def test_without_a_writable_home_the_second_run_is_cached_and_damage_heals(tmp_path):
    homeless = {"HOME": "/dev/null", "TMPDIR": tmp_path}
    folder = tmp_path / f"geminet-kernels-{os.getuid()}"
    assert run(PROGRAM, **homeless) == f"compiled {folder}\n"
    assert run(PROGRAM, **homeless) == f"cached {folder}\n"
    for file in folder.iterdir():
        file.write_bytes(file.read_bytes()[:50])
    assert run(PROGRAM, **homeless) == f"compiled {folder}\n"
    assert run(PROGRAM, **homeless) == f"cached {folder}\n"


def test_a_folder_that_others_can_write_to_is_not_trusted(tmp_path):
    folder = tmp_path / f"geminet-kernels-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    program = "from geminet.compiled import cache_folder; print(cache_folder())"
    assert run(program, HOME="/dev/null", TMPDIR=tmp_path) == "None\n"


def test_the_warm_up_leaves_nothing_to_compile():
    program = """
import networkx as nx, numpy as np, numba, geminet
from geminet.planning.loading import load_kernels
load_kernels("cpu")
with numba.core.event.install_recorder("numba:compiler_lock") as seen:
    plan = geminet.solve(nx.petersen_graph(), np.eye(10)[::-1], default_capacity=1, gap=1e-6)
    plan.splits(0, 1)
print(len(seen.buffer), plan.summary()["model_outcome"])
"""
    command = [sys.executable, "-c", program]
    assert subprocess.check_output(command, text=True) == "0 handed_over\n"


@pytest.mark.parametrize(
    ("files", "cpus"),
    [
        ({"cpu.max": "150000 100000\n"}, 1.5),
        ({"cpu.max": "max 100000\n"}, float("inf")),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, float("inf")),
    ],
)
def test_a_containers_cpu_quota_is_read(tmp_path, files, cpus):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cpus


def test_a_daemon_that_has_warmed_up_compiles_nothing_for_a_failure():
    program = """
import numba, geminet
from dataclasses import replace
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.loop.planner import Planner
from geminet.daemon.settings import Settings
from geminet.planning.carry import moved_shares
from geminet.planning.policy import PairRule
from tests.planning.test_paths import network
graph, matrix = network(0)
topology, never = geminet.topology_from_graph(graph), lambda: False
for chosen in {}, {"paths": "adaptive"}, {"base": "igp"}, {"paths": "adaptive", "max_paths": 9}:
    planner = Planner(Settings(max_stretch=2.0, **chosen))
    planner.warm_up()
    inputs = Inputs(topology=topology, demands=geminet.Demands.from_matrix(topology, matrix))
    rules = (PairRule("0", "5", 30),)
    failed = replace(inputs, topology=topology.with_links_down([0]), rules=rules)
    with numba.core.event.install_recorder("numba:compiler_lock") as seen:
        plan = planner.next_plan(inputs, None, None, never)
        plan = planner.while_idle(inputs, plan, never) or plan
        stopgap = planner.rerouted(failed, plan, plan)
        moved_shares(plan, repaired := planner.next_plan(failed, stopgap, stopgap, never))
        other = replace(inputs, topology=topology.with_links_down([2]))
        planner.next_plan(inputs, planner.next_plan(other, plan, plan, never), repaired, never)
    print(len(seen.buffer), end=" ")
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "0 0 0 0 "


def test_a_command_says_that_it_compiles_and_only_when_it_does(tmp_path):
    program = (
        "import sys; from geminet.cli import main; sys.stderr = sys.stdout\n"
        f"main._run = lambda words: exec({PROGRAM!r}, {{}}); main.main([])"
    )
    said = "geminet: compiling kernels, once for this version\n"
    assert run(program, NUMBA_CACHE_DIR=tmp_path) == f"{said}compiled {tmp_path}\n"
    assert run(program, NUMBA_CACHE_DIR=tmp_path) == f"cached {tmp_path}\n"
