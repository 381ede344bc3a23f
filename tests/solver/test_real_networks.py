"""The shipped model on networks that it never saw, judged by the outside checker."""

import pytest

import geminet
from harness.check_plan import check_plan


def files(networks, name):
    return networks / name / "topology.json", next((networks / name).glob("demands.*"))


def solved(networks, name, **options):
    topology_file, demands_file = files(networks, name)
    topology = geminet.read_topology(topology_file)
    return geminet.solve(topology, geminet.read_demands(demands_file, topology), **options)


@pytest.mark.parametrize("name", ["geant", "abilene", "meta-pod-b", "geant2012", "ntt"])
def test_small_networks_are_near_the_optimum_without_needless_detours(networks, tmp_path, name):
    geminet.write_plan(solved(networks, name), tmp_path / "plan.npz")
    report = check_plan(*files(networks, name), tmp_path / "plan.npz", "--lp")
    assert report["mlu"] <= 1.01 * report["optimum"]
    assert report["mean_stretch"] <= 1.06 * report["least_stretch"]


@pytest.mark.parametrize("name", ["uscarrier", "cogentco", "rf6461", "synth100", "kdl"])
def test_large_networks_carry_a_proof_that_the_checker_confirms(networks, tmp_path, name):
    plan = solved(networks, name)
    geminet.write_plan(plan, tmp_path / "plan.npz")
    report = check_plan(*files(networks, name), tmp_path / "plan.npz")
    (tmp_path / "plan.npz").unlink()
    assert report["mlu"] == pytest.approx(plan.mlu, rel=1e-5)
    assert report["lower_bound"] == pytest.approx(plan.lower_bound, rel=1e-6)
    assert report["mlu"] <= 1.01 * report["lower_bound"]


@pytest.mark.parametrize(
    "name", ["geant", "abilene", "uscarrier", "cogentco", "rf6461", "synth100"]
)
def test_ten_learned_iterations_come_within_five_percent(networks, name):
    bound = solved(networks, name, gap=0.001).lower_bound
    assert solved(networks, name, iterations=10).mlu <= 1.05 * bound
