"""How near the best routing a plan comes with many paths for a pair, and with few steered pairs."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import geminet
from benchmarks.cases import case, files
from benchmarks.failures import put_demands
from benchmarks.link_flow import LinkFlowLp
from benchmarks.report import duration, table
from geminet.planning.rounding import rounded
from harness.check_plan import check_plan
from harness.daemon import running_daemon
from harness.requirements import outside_script

_SHAPES = ("clos 32", "fat-tree 12", "mesh 64", "mesh 155", "constellation 18", "constellation 72")
# The pairs that an LP, which minimised the steered shares, needed to come within 2%.
LP_PAIRS = {
    "geant": 5, "abilene": 7, "geant2012": 74, "interoute": 969, "tatanld": 1338, "gtsce": 2747,
    "rf6461": 879, "orange06": 84, "orange13": 406, "orange16": 1384,
}  # fmt: skip
_LIMITS = (1, 10, 100)


def _judged(plan: geminet.Plan, inputs: tuple[Path, Path], *flags: str) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        geminet.write_plan(plan, Path(folder) / "plan.npz")
        report = check_plan(*inputs, Path(folder) / "plan.npz", *flags)
    return report | {"ratio": report["mlu"] / report["lower_bound_any_routing"]}


def many_paths() -> str:
    rows = []
    for shape in _SHAPES:
        with tempfile.TemporaryDirectory() as folder:
            maker = outside_script("make-network")
            subprocess.run([sys.executable, maker, *shape.split(), folder], check=True)
            inputs = Path(folder) / "topology.json", Path(folder) / "demands.npy"
            topology, matrix = geminet.read_topology(inputs[0]), np.load(inputs[1])
            plan = geminet.solve(
                topology, matrix, paths="adaptive", max_paths=256, time_limit_seconds=30
            )
            report = _judged(plan, inputs)
        bound, pairs = report["lower_bound_any_routing"], report["pairs_with_paths"]
        mlus = (
            plan.mlu_ecmp,
            geminet.solve(topology, matrix).mlu,
            report["mlu"],
            rounded(plan, 256).mlu,
        )
        paths = f"{report['paths'] / pairs:.2f}, {report['most_paths']}"
        ratios = (f"{mlu / bound:.3f}" for mlu in mlus)
        rows.append([shape, *ratios, paths, duration(sum(plan.seconds.values()))])
    header = ["MLU / bound: ECMP", "4 shortest", "`--max-paths 256`", "in 256 slots"]
    return table(["Network", *header, "Paths a pair: mean, most", "Time"], rows)


def few_pairs() -> str:
    rows = []
    for name, needed in LP_PAIRS.items():
        network = case(name).topology, case(name).matrix
        plan, loose = (geminet.solve(*network, base="igp", gap=gap) for gap in (0.01, 0.02))
        reports = [_judged(one, files(name), "--igp") for one in (plan, loose)]
        limited = (geminet.solve(*network, base="igp", max_steered=most).mlu for most in _LIMITS)
        ratios = (f"{mlu / plan.lower_bound:.2f}" for mlu in (plan.mlu_ecmp, *limited))
        steered = (f"{one['pairs_with_paths']:,} ({one['ratio']:.3f})" for one in reports)
        rows.append([name, *ratios, *steered, f"{needed:,}", duration(sum(plan.seconds.values()))])
    header = ["MLU / bound: ECMP", *(f"{most} steered" for most in _LIMITS)]
    return table(["Network", *header, "Pairs: gap 1%", "gap 2%", "LP, at 2%", "Time"], rows)


def real_traffic() -> str:
    topology_file, demands_file = files("geant")
    topology = geminet.read_topology(topology_file, node_order="listed")
    matrices = [demands.matrix for demands in geminet.read_series(demands_file, topology)]
    with running_daemon("--topology", topology_file, "--base", "igp") as daemon:
        started = time.perf_counter()
        plans = [put_demands(daemon.http, matrix) for matrix in matrices]
        each = (time.perf_counter() - started) / len(plans)
    ratios = [
        plan["mlu"] / LinkFlowLp(topology.bundles, matrix, plan["mlu"]).optimum()
        for plan, matrix in zip(plans, matrices, strict=True)
    ]
    steered, changed = (
        [plan[key] for plan in plans[1:]] for key in ("steered_pairs", "changed_pairs")
    )
    rows = [
        ["MLU / optimum", f"{np.mean(ratios):.4f}", f"{max(ratios):.4f}"],
        ["Steered pairs", f"{np.mean(steered):.1f}", max(steered)],
        ["Policies changed", f"{np.mean(changed):.2f}", max(changed)],
        ["From a matrix to its plan", duration(each), ""],
    ]
    return table([f"geant, {len(plans)} intervals through the daemon", "Mean", "Most"], rows)


def measure() -> str:
    geminet.solve(case("geant").topology, case("geant").matrix, base="igp")  # Loads the kernels.
    return "\n\n".join([many_paths(), few_pairs(), real_traffic()])
