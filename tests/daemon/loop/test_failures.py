"""Failures, recoveries and restarts through the real daemon."""

import json
import signal
from contextlib import closing

import networkx as nx
import numpy as np
import pytest

from geminet.daemon.loop.plan_store import Kept, kept_from
from geminet.errors import InputError
from geminet.storage.folder import FileRecordStore
from harness.check_plan import check_plan
from harness.daemon import running_daemon
from harness.examples import down, exported_splits, load_square, npy_bytes, write
from harness.waiting import eventually


def settled_plan(http):
    read = lambda: http.get("/v1/plan").json()  # noqa: E731
    return eventually(read, lambda plan: plan["stop_reason"] != "rerouted")


def up(source, target):
    return {"links": [{"source": source, "target": target, "up": True}]}


@pytest.fixture
def large(tmp_path):
    """Enough nodes that a failure gets a stopgap first, and many equally short paths."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(9, 8))
    nx.set_edge_attributes(graph, 1000, "capacity")
    np.save(tmp_path / "demands.npy", np.random.default_rng(0).lognormal(0, 1, (72, 72)))
    return nx.node_link_data(graph, edges="edges")


def load(http, topology, folder):
    write(http, "PUT", "topology", topology)
    headers = {"content-type": "application/x-npy"}
    body = npy_bytes(np.load(folder / "demands.npy"))
    return http.put("/v1/demands?wait=true", content=body, headers=headers).json()["plan"]


def judged(http, folder):
    (folder / "topology.json").write_text(json.dumps(http.get("/v1/topology").json()))
    (folder / "plan.npz").write_bytes(http.get("/v1/plan/export").content)
    files = (folder / name for name in ("topology.json", "demands.npy", "plan.npz"))
    return check_plan(*files, "--shortest", "4")


def test_a_failure_gets_a_stopgap_and_then_the_optimum(daemon, large, tmp_path):
    http = daemon.http
    load(http, large, tmp_path)
    node = [{"source": 35, "target": other, "up": False} for other in (27, 34, 36, 43)]
    for change in (down(12, 20), {"links": node}):
        stopgap, final = write(http, "PATCH", "links", change), settled_plan(http)
        assert (stopgap["stop_reason"], final["stop_reason"]) == ("rerouted", "gap_reached")
        assert (final["revision"], final["plan_number"] - 1) == (
            stopgap["revision"],
            stopgap["plan_number"],
        )
        assert 0 < stopgap["changed_pairs"] < 72 * 71 / 2
        report = judged(http, tmp_path)
        assert report["mlu"] == pytest.approx(final["mlu"])
        assert report["mlu"] <= 1.01 * report["lower_bound"]
    assert final["unroutable_demand"] == pytest.approx(report["unroutable_demand"])
    assert final["unroutable_demand"] > 0

    # A recovery beside a failure: the answer must have the link that returned.
    mixed = write(http, "PATCH", "links", {"links": up(35, 36)["links"] + down(0, 1)["links"]})
    assert (mixed["stop_reason"], mixed["unroutable_demand"]) == ("gap_reached", 0)
    assert judged(http, tmp_path)["unroutable_demand"] == 0


def test_a_flapping_link_waits_and_then_returns_by_itself():
    with running_daemon("--flap-hold", 2, "--slots", 5) as daemon:
        http = daemon.http
        assert load_square(http)["mlu"] == pytest.approx(0.8 * 3 / 5)
        returns = []
        for _ in range(3):
            assert write(http, "PATCH", "links", down("a", "b"))["mlu"] == pytest.approx(0.8)
            returns.append(write(http, "PATCH", "links", up("a", "b")))
        assert [round(plan["mlu"], 2) for plan in returns] == [0.48, 0.48, 0.8]
        assert "held down for flapping: 2, such as 'a' to 'b'" in returns[-1]["warnings"][0]
        released = eventually(lambda: http.get("/v1/plan").json(), lambda plan: plan["mlu"] < 0.5)
        assert (released["revision"], released["warnings"]) == (returns[-1]["revision"] + 1, [])


def stored_revision(folder):
    """Read from a copy, since the daemon keeps the file locked."""
    (folder / "copy").write_bytes((folder / "state" / "plan.sqlite3").read_bytes())
    try:
        with closing(FileRecordStore(folder / "copy")) as record_store:
            stored = kept_from(record_store.read(), Kept(None, {})).plan
    except InputError:  # The copy caught a write halfway.
        return None
    return stored and (stored.revision, stored.plan.solution.stop_reason)


def test_a_restart_resumes_the_very_same_plan(large, tmp_path):
    flags = "--state-dir", tmp_path / "state"
    with running_daemon(*flags) as daemon:
        load(daemon.http, large, tmp_path)
        write(daemon.http, "PATCH", "links", down(12, 20))
        before, splits = settled_plan(daemon.http), daemon.http.get("/v1/plan/export").content
        stored = before["revision"], "gap_reached"
        eventually(lambda: stored_revision(tmp_path), lambda found: found == stored)
        daemon.stop(signal.SIGKILL)
    with running_daemon(*flags) as daemon:
        assert daemon.http.get("/v1/plan").json() == before | {"plan_number": 1, "changed_pairs": 0}
        assert exported_splits(daemon.http.get("/v1/plan/export").content) == exported_splits(
            splits
        )
        write(daemon.http, "PATCH", "links", down(40, 41))
    with running_daemon(*flags, "--slots", 8) as daemon:
        judged(daemon.http, tmp_path)
        assert not (np.load(tmp_path / "plan.npz")["path_ratio"] * 8 % 1).any()
