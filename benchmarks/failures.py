"""The real daemon: how soon a failure has a plan, and how little a new matrix changes."""

import json
import time

import httpx
import numpy as np

import geminet
from benchmarks.cases import case, files, seconds
from benchmarks.report import duration, table
from geminet.formats.files import read_series
from geminet.network.topology import Link
from geminet.planning.rounding import nearest_slots
from harness.daemon import running_daemon
from harness.examples import npy_bytes

_FAILURES = 40


def put_demands(http: httpx.Client, matrix: np.ndarray) -> dict:
    headers = {"content-type": "application/x-npy"}
    reply = http.put("/v1/demands?wait=true", content=npy_bytes(matrix), headers=headers)
    return reply.json()["plan"]


def _set_link(http: httpx.Client, link: Link, up: bool) -> None:
    change = {"links": [{"source": link.source, "target": link.target, "up": up}]}
    http.patch("/v1/links?wait=true", content=json.dumps(change)).raise_for_status()


def reaction() -> str:
    kdl, stopgap, optimum = case("kdl"), [], []
    cold = seconds(lambda: geminet.solve(kdl.topology, kdl.matrix, device="cpu"))
    with running_daemon("--topology", files("kdl")[0], "--device", "cpu") as daemon:
        put_demands(daemon.http, kdl.matrix)
        for place in np.random.default_rng(0).choice(len(kdl.topology.links), _FAILURES, False):
            started = time.perf_counter()
            _set_link(daemon.http, kdl.topology.links[place], up=False)
            stopgap.append(time.perf_counter() - started)
            while daemon.http.get("/v1/plan").json()["stop_reason"] == "rerouted":
                time.sleep(0.02)
            optimum.append(time.perf_counter() - started)
            _set_link(daemon.http, kdl.topology.links[place], up=True)
    rows = [["Cold paths plus solve", duration(cold), "", ""]]
    for label, times in (("Link down to a valid plan", stopgap), ("to a proved 1%", optimum)):
        median, tail = np.quantile(times, [0.5, 0.99])
        rows.append([label, duration(median), duration(tail), f"{cold / median:.1f}"])
    return table([f"kdl, {_FAILURES} failures", "Median", "p99", "Times faster than cold"], rows)


def churn() -> str:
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


def measure() -> str:
    return f"{reaction()}\n\n{churn()}"
