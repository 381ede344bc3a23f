"""Each control does what its reply says, on a network large enough to get stopgaps."""

import asyncio
import threading
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

from geminet.daemon.operations import what_ifs
from geminet.daemon.operations.service import Service
from geminet.daemon.refusals import Refusal
from harness.daemon import running_daemon
from harness.examples import down, exported_splits, write
from harness.waiting import eventually
from tests.daemon.fake_driver import FakeDriver
from tests.daemon.loop.test_failures import up
from tests.daemon.test_interfaces import SQUARE, leading

NODES = 72


def network():
    graph = nx.connected_watts_strogatz_graph(NODES, 4, 0.3, seed=1)
    nx.set_edge_attributes(graph, 1000, "capacity")
    return nx.node_link_data(graph, edges="edges")


def matrix(seed):
    return {"matrix": np.random.default_rng(seed).lognormal(0, 1.2, (NODES, NODES)).tolist()}


def same(mlu):
    """Equal within --gap: the solver's last digits differ by thread, and rounding grows that."""
    return pytest.approx(mlu, rel=0.01)


def in_use(http):
    splits = exported_splits(http.get("/v1/plan/export").content)
    return {pair: {path: share for path, share in one if share} for pair, one in splits.items()}


def fail(http, source, target):
    """Fail a link, and return the plan that follows its stopgap."""
    stopgap = write(http, "PATCH", "links", down(source, target))
    assert stopgap["stop_reason"] == "rerouted"
    later = lambda plan: plan["plan_number"] > stopgap["plan_number"]  # noqa: E731
    return eventually(lambda: http.get("/v1/plan").json(), later)


def busiest(http):
    link = http.get("/v1/plan/links?limit=1").json()["links"][0]
    return link["source"], link["target"]


@pytest.fixture(scope="module", params=[(), ("--slots", 8, "--max-stretch", 1.5)], ids=str)
def daemon(request):
    with running_daemon("--flap-hold", 0, *request.param) as running:
        yield running


@pytest.fixture
def http(daemon):
    http = daemon.http
    for drain in http.get("/v1/drains").json()["drains"]:
        http.delete(f"/v1/drains/{drain['id']}")
    write(http, "PUT", "topology", network())
    write(http, "PUT", "mode", {"mode": "active"})
    write(http, "PUT", "demands", matrix(0))
    return http


def test_the_same_plan_can_be_rolled_back_to_twice(http):
    number, splits = http.get("/v1/plan").json()["plan_number"], in_use(http)
    write(http, "PUT", "demands", matrix(1))
    for _ in range(2):
        assert in_use(http) != splits
        write(http, "POST", "plan/rollback", {"plan_number": number, "force": True})
        assert in_use(http) == splits
        write(http, "PUT", "mode", {"mode": "active"})


def test_a_stopgap_is_no_default_and_a_worse_plan_needs_force(http):
    solved = fail(http, *busiest(http))
    stopgap = http.get("/v1/plans?limit=2").json()["plans"][1]
    assert stopgap["stopgap"] and stopgap["mlu"] > solved["mlu"]
    by_default = http.post("/v1/plan/rollback", json={"force": True}).json()
    assert f"plan {stopgap['plan_number'] - 1} is no longer valid" in by_default["detail"]

    body = {"plan_number": stopgap["plan_number"]}
    refused = http.post("/v1/plan/rollback", json=body).json()
    predicted = http.post("/v1/plan/rollback?dry_run=true", json=body).json()
    # The idle daemon goes on raising the bound for any routing, on the same plan.
    rising = dict.fromkeys(("lower_bound_any_routing", "gap_any_routing", "hints"))
    assert http.get("/v1/plan").json() | rising == solved | rising
    assert (refused["reason"], predicted["needs_force"]) == ("unsafe_rollback", True)
    forced = http.post("/v1/plan/rollback?force=true", json=body).json()
    for reply in refused["effect"], predicted, forced:
        figures = reply["mlu_before"], reply["mlu_after"]
        assert figures == pytest.approx((solved["mlu"], stopgap["mlu"]))
    assert http.get("/v1/plan").json()["mlu"] == forced["mlu_after"]


@pytest.mark.parametrize("mode", ["active", "shadow", "frozen", "shortest"])
def test_predictions_are_made_in_the_mode_in_force(http, mode):
    predicted = http.post("/v1/what-if", json={"mode": mode}).json()["plan"]["mlu"]
    assert write(http, "PUT", "mode", {"mode": mode})["mlu"] == same(predicted)
    link = dict(zip(("source", "target"), busiest(http), strict=True))
    tried = http.post("/v1/what-if", json={"links": [link | {"drained": True}]}).json()
    drain = http.post("/v1/drains?wait=true", json={"link": link, "force": True}).json()
    assert [drain["effect"]["mlu_after"], tried["plan"]["mlu"]] == [same(drain["plan"]["mlu"])] * 2

    tried = http.post("/v1/what-if", json=down(*busiest(http))).json()
    assert tried["plan"]["mlu"] == same(fail(http, *busiest(http))["mlu"])


@pytest.mark.parametrize("mode", ["frozen", "shortest"])
def test_the_sweep_and_the_status_say_what_then_happens(http, mode):
    write(http, "PUT", "mode", {"mode": mode})
    http.post("/v1/failure-sweep", json={"kinds": ["link"]})
    eventually(lambda: http.get("/v1/failure-sweep").json()["done"] > 5)
    worst = http.delete("/v1/failure-sweep").json()["failures"][0]
    failed = fail(http, *worst["name"].split(" - "))["mlu"]
    assert failed == same(worst["mlu"])

    why, status = (http.get(f"/v1/{route}").json() for route in ("plan/bottlenecks", "status"))
    assert why["busiest_links"][0]["utilisation"] == failed
    active = write(http, "PUT", "mode", {"mode": "active"})["mlu"]
    assert why["mlu_if_active"] == status["mlu_if_active"] == same(active)
    assert active < 0.95 * failed
    assert http.get("/v1/status").json()["mlu_if_active"] is None


def test_frozen_moves_only_traffic_whose_path_is_dead(http):
    ends = busiest(http)
    spur = [edge for edge in network()["edges"] if 0 in (edge["source"], edge["target"])]
    isolating = [{"source": one["source"], "target": one["target"]} for one in spur]
    write(http, "PATCH", "links", {"links": [one | {"up": False} for one in isolating]})
    fail(http, *ends)
    write(http, "PUT", "mode", {"mode": "frozen"})
    frozen = in_use(http)
    assert write(http, "PATCH", "links", up(*ends))["changed_pairs"] == 0
    write(http, "PATCH", "links", {"links": [up(*ends)["links"][0] | {"metric": 0.1}]})
    write(http, "PATCH", "links", {"links": [one | {"up": True} for one in isolating]})
    whole = in_use(http)
    assert len(frozen) < len(whole) == NODES * (NODES - 1)
    assert {pair: whole[pair] for pair in frozen} == frozen

    cut = set(busiest(http))
    fail(http, *cut)
    after, partly_hit = in_use(http), 0
    for pair, paths in whole.items():
        alive = [path for path in paths if cut not in map(set, pairwise(path))]
        assert all(after[pair][path] >= paths[path] for path in alive)
        partly_hit += 0 < len(alive) < len(paths)
    assert partly_hit


def test_a_comparison_agrees_with_the_exports(http):
    def loads():
        links = http.get("/v1/plan/links").json()["links"]
        return {(one["source"], one["target"]): one["utilisation"] for one in links}

    number, old, old_loads = http.get("/v1/plan").json()["plan_number"], in_use(http), loads()
    fail(http, *busiest(http))
    new, rates = in_use(http), matrix(0)["matrix"]
    moved = {
        pair: rates[int(pair[0])][int(pair[1])]
        * (1 - sum(min(share, new[pair].get(path, 0)) for path, share in paths.items()))
        for pair, paths in old.items()
        if paths != new[pair]
    }
    hotter = {link: now - old_loads[link] for link, now in loads().items()}
    found = http.get("/v1/plans/compare?limit=3").json()
    assert (found["before"], found["after"]) == (number, number + 2)  # The stopgap is skipped.
    assert found["moved_pairs"] == len(moved)
    assert found["moved_demand"] == pytest.approx(sum(moved.values()))
    first = found["pairs"][0]
    assert (pair := (first["source"], first["target"])) == max(moved, key=moved.get)
    assert {tuple(one["nodes"]): one["ratio"] for one in first["after"]} == new[pair]
    least = 1e-6 * max(loads().values())  # A rise counts from a millionth of the MLU.
    assert found["hotter_links"] == sum(rise > least for rise in hotter.values())
    assert (found["links"][0]["source"], found["links"][0]["target"]) == max(hotter, key=hotter.get)
    assert http.get("/v1/plans/compare?before=1000000").status_code == 404


def test_a_route_with_no_dry_run_refuses_one(http):
    revision = http.get("/v1/status").json()["revision"]
    for method, route, body in (
        ("PATCH", "links?dry_run=true", down(*busiest(http))),
        ("PUT", "topology?dryRun=true", network()),
    ):
        assert http.request(method, f"/v1/{route}", json=body).status_code == 400
    assert http.get("/v1/status").json()["revision"] == revision


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.anyio
async def test_a_caller_who_leaves_as_a_sweep_starts_leaves_none_running(tmp_path, monkeypatch):
    listing, go, list_failures = threading.Event(), threading.Event(), what_ifs.single_failures

    def slowly(*arguments):
        listing.set()
        go.wait()
        return list_failures(*arguments)

    monkeypatch.setattr(what_ifs, "single_failures", slowly)
    async with leading(tmp_path, FakeDriver()) as replica:
        service = Service(replica, ())
        await service.put_topology(SQUARE.read, wait=True, dry_run=False)
        caller = asyncio.create_task(service.start_failure_sweep(["link"]))
        await asyncio.to_thread(listing.wait)
        caller.cancel()
        go.set()
        assert (await service.start_failure_sweep(["link"])).total == 4


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_the_status_tells_of_a_failed_solve_until_one_succeeds(tmp_path, monkeypatch):
    async with leading(tmp_path, FakeDriver()) as replica:
        service = Service(replica, ())
        with monkeypatch.context() as broken, pytest.raises(Refusal, match="solving failed"):
            broken.setattr(type(replica.planner), "next_plan", lambda *_: 1 / 0)
            await service.put_topology(SQUARE.read, wait=True, dry_run=False)
        (note,) = (await service.status()).notes
        assert "solving revision 1 failed" in note and "ZeroDivisionError" in note
        await service.put_topology(SQUARE.read, wait=True, dry_run=False)
        assert (await service.status()).notes == []
