"""The loop under `--objective throughput` and `--protect`, judged on what it exports."""

import json

import networkx as nx
import numpy as np
import pytest

from harness.check_plan import check_plan
from harness.daemon import running_daemon
from harness.examples import down, write
from harness.waiting import eventually

GRAPH = nx.connected_watts_strogatz_graph(10, 4, 0.3, seed=2)
MATRIX = np.random.default_rng(2).exponential(size=(10, 10)) * (1 - np.eye(10))
CUT = next(iter(GRAPH.edges))


def topology(without=None):
    edges = [
        {"source": a, "target": b, "capacity": 10, "up": (a, b) != without} for a, b in GRAPH.edges
    ]
    return {"nodes": [{"id": one} for one in GRAPH], "edges": edges}


def judged(http, folder, document, matrix, *flags):
    files = folder / "topology.json", folder / "demands.npy", folder / "plan.npz"
    files[0].write_text(json.dumps(document))
    np.save(files[1], matrix)
    files[2].write_bytes(http.get("/v1/plan/export").content)
    return check_plan(*files, *flags)


def test_what_is_admitted_fits_through_overload_a_failure_and_a_freeze(tmp_path):
    def assert_true(plan, document, matrix):
        report = judged(http, tmp_path, document, matrix)
        assert report["mlu_admitted"] <= 1.001
        for key in "admitted", "upper_bound":
            assert plan[key] == pytest.approx(report[key], rel=1e-4)

    with running_daemon("--objective", "throughput") as daemon:
        http, heavy = daemon.http, 12 * MATRIX
        write(http, "PUT", "topology", topology())
        calm = write(http, "PUT", "demands", {"matrix": MATRIX.tolist()})
        assert calm["admitted"] == pytest.approx(MATRIX.sum())
        plan = write(http, "PUT", "demands", {"matrix": heavy.tolist()})
        assert 0.99 * plan["upper_bound"] <= plan["admitted"] < 0.6 * heavy.sum()
        assert_true(plan, topology(), heavy)
        assert write(http, "PUT", "demands", {"matrix": heavy.tolist()})["changed_pairs"] == 0

        plan = write(http, "PATCH", "links", down(*map(str, CUT)))
        assert plan["admitted"] >= 0.99 * plan["upper_bound"]
        assert_true(plan, topology(CUT), heavy)
        write(http, "PUT", "mode", {"mode": "frozen"})
        plan = write(http, "PUT", "demands", {"matrix": heavy.T.tolist()})
        assert plan["changed_pairs"] == 0
        assert_true(plan, topology(CUT), heavy.T)


def test_protection_follows_each_plan_and_is_not_undone_by_the_next_matrix(tmp_path):
    def protected(revision):
        return eventually(
            lambda: http.get("/v1/plan").json(),
            lambda plan: plan["revision"] == revision and "mlu_after_failure" in plan,
        )

    with running_daemon("--protect", 0.05, "--paths", "adaptive") as daemon:
        http = daemon.http
        write(http, "PUT", "topology", topology())
        first = write(http, "PUT", "demands", {"matrix": MATRIX.tolist()})
        assert "mlu_after_failure" not in first  # The write did not wait for it.
        plan = protected(first["revision"])
        report = judged(http, tmp_path, topology(), MATRIX, "--failures")
        assert plan["mlu_after_failure"] == pytest.approx(report["mlu_after_failure"], rel=1e-4)
        assert plan["mlu"] <= 1.05 * 1.02 * plan["lower_bound_any_routing"]
        assert plan["changed_pairs"] > 0

        for _ in range(3):
            again = write(http, "PUT", "demands", {"matrix": MATRIX.tolist()})
            assert again["changed_pairs"] == 0
            later = protected(again["revision"])
        assert later["mlu_after_failure"] <= plan["mlu_after_failure"] * 1.001
        assert later["mlu"] <= 1.05 * 1.02 * plan["lower_bound_any_routing"]

        cut = write(http, "PATCH", "links", down(*map(str, CUT)))
        assert "mlu_after_failure" not in cut
        plan = protected(cut["revision"])
        report = judged(http, tmp_path, topology(CUT), MATRIX, "--failures")
        assert plan["mlu_after_failure"] == pytest.approx(report["mlu_after_failure"], rel=1e-4)
