"""The real daemon: how little a new matrix changes."""

import numpy as np

import geminet
from benchmarks.cases import files
from benchmarks.loop import put_demands
from benchmarks.report import table
from geminet.formats.files import read_series
from geminet.planning.rounding import nearest_slots
from harness.daemon import running_daemon


def measure() -> str:
    topology_file, demands_file = files("geant")
    topology, best = geminet.read_topology(topology_file), [None]
    for demands in read_series(demands_file, topology):
        best.append(geminet.solve(topology, demands, gap=2e-4, previous=best[-1]))
    best, rows = best[1:], []
    optimum, pairs = (
        np.array([plan.lower_bound for plan in best]),
        len(best[0].connected_pairs()[0]),
    )
    for slots in (256, 16, 4):
        with running_daemon("--topology", topology_file, "--slots", slots) as daemon:
            plans = [put_demands(daemon.http, plan.demands.matrix) for plan in best]
        changed = np.array([plan["changed_pairs"] for plan in plans[1:]]) / pairs
        ratio = np.array([plan["mlu"] for plan in plans]) / optimum
        plain = [plan.with_ratios(nearest_slots(plan.pair_ratios(), slots)).mlu for plan in best]
        changes = f"{changed.mean():.2%}", f"{changed.max():.1%}"
        ratios = ratio.mean(), ratio.max(), (plain / optimum).mean()
        rows.append([slots, *changes, *(f"{one:.4f}" for one in ratios)])
    header = ["Pairs changed: mean", "most", "MLU / optimum: mean", "worst", "Plain rounding: mean"]
    return table(["geant, slots", *header], rows)
