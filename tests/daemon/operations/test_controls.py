"""The operator's controls, through the real daemon."""

import signal
import time

import grpc
import networkx as nx
import numpy as np
import pytest

from geminet.formats.syntax.times import time_as_text
from geminet.v1 import operator_pb2 as pb
from geminet.v1 import traffic_engineering_pb2 as te
from geminet.v1.operator_pb2_grpc import OperatorServiceStub
from harness.daemon import running_daemon
from harness.examples import down, exported_splits, load_square, square, write
from harness.waiting import eventually
from tests.daemon.loop.test_failures import up

AB, AC = ({"source": "a", "target": end} for end in "bc")


def near(value):
    return pytest.approx(value, rel=0.011)


def demand(rate, source="a", target="d"):
    return {"demands": [{"source": source, "target": target, "rate": rate}]}


def splits(http):
    return exported_splits(http.get("/v1/plan/export").content)


def drained(http):
    edges = http.get("/v1/topology").json()["edges"]
    return {edge["source"] + edge["target"] for edge in edges if edge.get("drained")}


@pytest.fixture
def http(http):
    """Leaves the shared daemon as it found it."""
    yield http
    for drain in http.get("/v1/drains").json()["drains"]:
        http.delete(f"/v1/drains/{drain['id']}")
    write(http, "PUT", "mode", {"mode": "active"})


def test_a_drained_link_is_a_last_resort_and_outlives_topologies(http):
    assert write(http, "PATCH", "links", {"links": [AB | {"drained": True}]})["mlu"] == near(0.8)
    assert write(http, "PUT", "topology", square())["mlu"] == near(0.8)
    assert drained(http) == {"ab", "ba"}
    assert splits(http)["a", "b"] == [(tuple("acdb"), 1)]

    failed = write(http, "PATCH", "links", down("a", "c"))
    assert (failed["unroutable_demand"], splits(http)["a", "d"]) == (0, [(tuple("abd"), 1)])
    assert "a drained link carries 8 Gbit/s" in failed["warnings"][0]
    write(http, "PATCH", "links", up("a", "c"))
    assert splits(http)["a", "d"] == [(tuple("acd"), 1)]
    assert write(http, "PATCH", "links", {"links": [AB | {"drained": False}]})["mlu"] == near(0.4)
    assert http.get("/v1/drains").json() == {"drains": []}


def test_a_harmful_drain_is_refused_with_its_effect_unless_forced(http):
    write(http, "PUT", "demands", demand("12Gbps"))
    revision = http.get("/v1/status").json()["revision"]
    for reply in (
        http.post("/v1/drains", json={"link": AB}),
        http.patch("/v1/links", json={"links": [AB | {"drained": True}]}),
    ):
        assert (reply.status_code, reply.json()["reason"]) == (409, "unsafe_drain")
        effect = reply.json()["effect"]
        assert (effect["mlu_before"], effect["mlu_after"]) == (near(0.6), near(1.2))
    assert http.get("/v1/status").json()["revision"] == revision
    assert write(http, "POST", "drains", {"link": AB, "force": True})["mlu"] == near(1.2)

    cut = http.post("/v1/drains", json={"link": AC}).json()["effect"]
    assert (cut["cut_off_pairs"], cut["cut_off_demand"]) == (6, 12e9)
    # News of a failure goes through, whatever comes with it.
    both = {"links": [AC | {"drained": True}, *down("b", "d")["links"]]}
    assert write(http, "PATCH", "links", both)["unroutable_demand"] == 0


def test_nodes_groups_and_members_can_be_drained(http):
    topology = square()
    topology["edges"].append(AB | {"capacity": "30Gbps", "srlgs": ["duct"]})
    write(http, "PUT", "topology", topology)
    write(http, "PUT", "demands", demand("8Gbps", "a", "b"))
    assert write(http, "POST", "drains", {"srlg": "duct"})["mlu"] == near(0.4)
    write(http, "POST", "drains", {"node": "c", "reason": "new line card"})
    assert splits(http)["a", "d"] == [(tuple("abd"), 1)]
    assert splits(http)["c", "a"][0] == (tuple("ca"), pytest.approx(1, abs=0.01))
    for drain in http.get("/v1/drains").json()["drains"]:
        http.delete(f"/v1/drains/{drain['id']}")
    assert write(http, "POST", "drains", {"link": AB | {"member": 0}})["mlu"] == near(0.2)
    assert http.get("/v1/status").json()["links"] == {
        "total": 10,
        "down": 0,
        "flapping": 0,
        "drained": 2,
    }


def test_a_window_opens_and_closes_by_itself(http):
    now = time.time()
    window = {"start": time_as_text(now + 2), "end": time_as_text(now + 3)}
    reply = http.post("/v1/drains", json={"link": AB, **window}).json()
    assert reply["effect"]["mlu_after"] == near(0.8)
    # It may not overlap another that together with it would cut a node off.
    assert http.post("/v1/drains", json={"link": AC, **window}).status_code == 409
    later = {"start": time_as_text(now + 3600)}
    assert http.post("/v1/drains", json={"link": AC, **later}).status_code == 200

    def timed():
        events = http.get("/v1/history?limit=5").json()["events"]
        return [event for event in events if event["kind"] == "timer" and event["mlu_after"]]

    ended, begun = eventually(timed, lambda events: len(events) == 2)
    assert (begun["detail"], begun["mlu_after"]) == ("the drain of link a - b begins", near(0.8))
    assert (ended["detail"], ended["mlu_after"]) == ("the drain of link a - b ends", near(0.4))
    assert [drain["active"] for drain in http.get("/v1/drains").json()["drains"]] == [False]


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"node": "x"}, "node"),
        ({"srlg": "none"}, "srlg"),
        ({"link": {"source": "a", "target": "d"}}, "link"),
        ({"node": "a", "start": "2040-01-01T00:00:00"}, "start"),
        ({"node": "a", "end": "2001-01-01T00:00:00Z"}, "end"),
        ({"node": "a", "link": AB}, None),
    ],
)
def test_a_bad_drain_is_named(http, body, field):
    reply = http.post("/v1/drains", json=body)
    assert (reply.status_code, reply.json().get("field")) == (400, field)


def test_frozen_keeps_the_splits_but_leaves_dead_links(http):
    before = splits(http)
    write(http, "PUT", "mode", {"mode": "frozen"})
    frozen = write(http, "PUT", "demands", demand("8Gbps", "a", "b"))
    assert (frozen["mlu"], frozen["lower_bound"]) == (near(0.8), near(0.4))
    assert (frozen["stop_reason"], splits(http)) == ("overridden", before)
    write(http, "PATCH", "links", down("b", "d"))
    after = splits(http)
    assert after["a", "d"] == [(tuple("acd"), 1)]
    write(http, "PATCH", "links", up("b", "d"))
    assert dict(splits(http)["a", "d"])[tuple("acd")] == 1
    assert write(http, "PUT", "mode", {"mode": "active"})["mlu"] == near(0.4)


def test_shortest_is_the_off_switch(http):
    assert write(http, "PUT", "demands", demand("8Gbps", "a", "b"))["mlu"] == near(0.4)
    assert write(http, "PUT", "mode", {"mode": "shortest"})["mlu"] == pytest.approx(0.8)
    assert [ratio for _, ratio in splits(http)["a", "d"]] == [0.5, 0.5]


def test_a_rollback_restores_an_earlier_plan_where_it_is_valid(http):
    first, before = http.get("/v1/plan").json()["plan_number"], splits(http)
    assert write(http, "PUT", "demands", demand("8Gbps", "a", "b"))["changed_pairs"]
    back = write(http, "POST", "plan/rollback", {"force": True})
    assert (back["mode"], back["mlu"], splits(http)) == ("frozen", near(0.8), before)
    assert back["changed_pairs"]

    write(http, "PATCH", "links", down("a", "b"))
    refused = http.post("/v1/plan/rollback", json={"plan_number": first})
    assert (refused.status_code, "which is down" in refused.json()["detail"]) == (409, True)
    assert http.post("/v1/plan/rollback", json={"plan_number": 10**9}).status_code == 404
    assert http.get("/v1/plans?limit=1").json()["plans"][0]["mlu"] == pytest.approx(0.8)


def test_a_what_if_gives_both_stages_and_changes_nothing(http):
    status = http.get("/v1/status").json()
    for body, repaired, solved in [
        (down("a", "b"), 0.8, 0.8),
        ({"failed_nodes": ["b"], "demand_scale": 0.5}, 0.4, 0.4),
        ({"drained_nodes": ["c"]}, 0.8, 0.8),
        ({"links": [AB | {"capacity": "2Gbps"}]}, 2, 8 / 12),
    ]:
        reply = http.post("/v1/what-if", json=body).json()
        figures = reply["mlu_before"], reply["mlu_after_local_repair"], reply["plan"]["mlu"]
        assert figures == (near(0.4), near(repaired), near(solved))
    assert http.get("/v1/status").json() | {"demands_age_seconds": 0} == status | {
        "demands_age_seconds": 0
    }


def test_a_sweep_ranks_failures_and_can_be_cancelled(http):
    def report():
        return http.get("/v1/failure-sweep").json()

    assert http.post("/v1/failure-sweep").json()["total"] == 8
    done = eventually(report, lambda sweep: sweep["state"] == "finished")
    assert [round(one["mlu"], 2) for one in done["failures"]] == [0.8] * 6 + [0, 0]

    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(14, 14))
    nx.set_edge_attributes(grid, 1000, "capacity")
    write(http, "PUT", "topology", nx.node_link_data(grid, edges="edges"))
    write(http, "PUT", "demands", {"matrix": np.ones((196, 196)).tolist()})
    http.post("/v1/failure-sweep", json={"kinds": ["link"]})
    assert http.post("/v1/failure-sweep").status_code == 409
    eventually(report, lambda sweep: sweep["done"] > 0)
    assert write(http, "PATCH", "links", down(0, 1))["unroutable_demand"] == 0
    stopped = http.delete("/v1/failure-sweep").json()
    assert (stopped["state"], stopped["total"]) == ("cancelled", 364)
    assert 0 < stopped["done"] < 364


def test_a_doubtful_matrix_is_flagged_until_the_next(http):
    load_square(http)  # The topology before the first may have been larger.
    write(http, "PUT", "demands", demand("1Gbps"))
    assert [one["kind"] for one in http.get("/v1/status").json()["doubts"]] == ["demands_shrank"]
    assert 'geminet_doubts{kind="demands_shrank"} 1.0' in http.get("/metrics").text
    write(http, "PUT", "demands", demand("1Gbps"))
    assert http.get("/v1/status").json()["doubts"] == []


def test_doubtful_updates_can_be_held_but_a_failure_never_is():
    with running_daemon("--hold-doubtful", "--stale-after", 0.01) as daemon:
        http = daemon.http
        load_square(http)
        shrunk = square() | {"edges": square()["edges"][:2]}
        for route, body in (("topology", shrunk), ("demands", demand("1Gbps"))):
            assert http.put(f"/v1/{route}", json=body).json()["reason"] == "held_for_confirmation"
        status = eventually(lambda: http.get("/v1/status").json(), lambda one: one["doubts"])
        assert (status["revision"], status["doubts"][0]["kind"]) == (2, "stale_demands")
        topology, demands = (update["id"] for update in status["held_updates"])
        assert http.delete(f"/v1/held-updates/{topology}").json()["links"]["total"] == 8
        assert write(http, "POST", f"held-updates/{demands}/confirm", None)["mlu"] == near(0.05)
        assert http.post(f"/v1/held-updates/{topology}/confirm").status_code == 404
        everything = {"links": [edge | {"up": False} for edge in (AB, AC)]}
        assert write(http, "PATCH", "links", everything)["unroutable_demand"] == 1e9


def test_drains_the_mode_and_the_history_outlast_a_restart(tmp_path):
    with running_daemon("--state-dir", tmp_path, "--mode", "shadow") as daemon:
        assert load_square(daemon.http)["mode"] == "shadow"
        daemon.http.headers["Geminet-Actor"] = "Zo%C3%AB"
        write(daemon.http, "POST", "drains", {"link": AB, "reason": "fibre work"})
        write(daemon.http, "PUT", "mode", {"mode": "frozen"})
        events = daemon.http.get("/v1/history?skip_traffic=true").json()["events"]
    assert [event["kind"] for event in events] == ["mode", "drain", "topology"]
    assert (events[1]["by"], events[1]["detail"]) == (
        "Zoë at 127.0.0.1",
        "link a - b for: fibre work",
    )
    assert (events[1]["mlu_before"], events[1]["mlu_after"]) == (near(0.4), near(0.8))
    with running_daemon("--state-dir", tmp_path, "--mode", "shadow") as daemon:
        assert daemon.http.get("/v1/history?skip_traffic=true").json()["events"] == events
        assert daemon.http.get("/v1/plan").json()["mode"] == "frozen"
        daemon.http.post("/v1/drains", json={"node": "b"}).raise_for_status()
        daemon.stop(signal.SIGKILL)
    with running_daemon("--state-dir", tmp_path) as daemon:
        assert drained(daemon.http) == {"ab", "ba", "bd", "db"}


def test_a_page_of_another_site_is_turned_away(daemon, http):
    body = {"mode": "shortest"}
    assert (
        http.put("/v1/mode", json=body, headers={"Origin": "http://x.example"}).status_code == 403
    )
    assert http.put("/v1/mode", json=body, headers={"Origin": f"http://{daemon.rest}"}).is_success


def test_grpc_has_every_control(http, channel, stub):
    controls, link = OperatorServiceStub(channel), pb.LinkSelection(**AB)
    assert controls.GetStatus(pb.GetStatusRequest()).plan.mlu == near(0.4)
    assert sum(
        one.share for one in controls.ListBottlenecks(pb.ListBottlenecksRequest()).links
    ) == near(1)
    assert controls.GetLinkTraffic(pb.GetLinkTrafficRequest(**AB)).pairs[0].load == near(4e9)
    what_if = stub.EvaluateWhatIf(te.EvaluateWhatIfRequest(failed_nodes=["b"], demand_scale=2))
    assert what_if.mlu_after_local_repair == near(1.6)

    named = [("geminet-actor", "night%20shift")]
    added = controls.AddDrain(pb.AddDrainRequest(link=link, wait=True), metadata=named)
    assert (added.plan.mlu, added.drain.by) == (near(0.8), "night shift at 127.0.0.1")
    assert list(controls.ListDrains(pb.ListDrainsRequest()).drains) == [added.drain]
    with pytest.raises(grpc.RpcError, match="no other way") as refused:
        stub.UpdateLinks(te.UpdateLinksRequest(links=[te.LinkChange(**AC, drained=True)]))
    assert refused.value.code() is grpc.StatusCode.FAILED_PRECONDITION
    assert controls.RemoveDrain(pb.RemoveDrainRequest(id=added.drain.id, wait=True)).plan.mlu < 0.5
    assert controls.ListEvents(pb.ListEventsRequest(limit=1)).events[0].kind == "undrain"

    with pytest.raises(grpc.RpcError, match="would raise the MLU"):
        controls.RollBackPlan(pb.RollBackPlanRequest())
    back = controls.RollBackPlan(pb.RollBackPlanRequest(wait=True, force=True))
    assert (back.mlu_before, back.mlu_after, back.plan.mlu) == (near(0.4), near(0.8), near(0.8))
    assert controls.ComparePlans(pb.ComparePlansRequest()).moved_demand == near(4e9)
    assert controls.SetMode(pb.SetModeRequest(mode="active", wait=True)).plan.mlu == near(0.4)
    assert controls.ListPlans(pb.ListPlansRequest(limit=2)).plans[1].mlu == near(0.8)
    assert controls.StartFailureSweep(pb.StartFailureSweepRequest(kinds=["node"])).sweep.total == 4
    read = lambda: controls.GetFailureSweep(pb.GetFailureSweepRequest()).sweep  # noqa: E731
    assert eventually(read, lambda sweep: sweep.state == "finished").failures[0].mlu == near(0.8)
    assert controls.CancelFailureSweep(pb.CancelFailureSweepRequest()).sweep.done == 4
    for call, request in (
        (controls.ConfirmUpdate, pb.ConfirmUpdateRequest(id=9)),
        (controls.DiscardUpdate, pb.DiscardUpdateRequest(id=9)),
    ):
        with pytest.raises(grpc.RpcError, match="no update 9 is held"):
            call(request)
