"""What a new topology keeps, revives and drops, and what a refusal leaves alone."""

import pytest

from geminet.formats.topologies.node_link import topology_to_document
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.daemon import running_daemon
from harness.examples import down, load_square, square, write
from harness.waiting import eventually
from tests.daemon.loop.test_failures import up
from tests.switches.ring import ring_lab, until_in_sync


def faults(http):
    return http.get("/v1/status").json()["link_faults"]


def renamed(document, old, new):
    def name(value):
        return new if value == old else value

    nodes = [node | {"id": name(node["id"])} for node in document["nodes"]]
    edges = [
        edge | {end: name(edge[end]) for end in ("source", "target")} for edge in document["edges"]
    ]
    return document | {"nodes": nodes, "edges": edges}


def test_a_damped_link_returns_after_the_round_trip():
    with running_daemon("--flap-hold", 2) as daemon:
        load_square(http := daemon.http)
        for _ in range(3):
            http.patch("/v1/links", json=down("a", "b"))
            reply = http.patch("/v1/links", json=up("a", "b")).json()
        assert "still down (flapping): a - b" in reply["notes"][0]
        damped = http.get("/v1/topology").json()
        assert {edge.get("fault") for edge in damped["edges"]} == {None, "flapping"}
        write(http, "PUT", "topology", damped)
        eventually(lambda: not faults(http))


def test_a_report_outlasts_the_round_trip_over_either_api(http, stub):
    write(http, "PATCH", "links", down("a", "b"))
    before, saved = faults(http), http.get("/v1/topology?without_faults=true").json()
    assert list(http.put("/v1/topology", json=http.get("/v1/topology").json()).json()) == [
        "revision"
    ]
    given = stub.GetTopology(pb.GetTopologyRequest()).topology
    assert not stub.PutTopology(pb.PutTopologyRequest(topology=given)).notes
    assert before[0]["since"] and faults(http) == before
    assert http.get("/v1/topology?without_faults=true").json() == saved


def test_what_switches_see_outlasts_topologies_and_ends_with_the_fault():
    with ring_lab() as lab, running_daemon("--openflow", "127.0.0.1:0") as daemon:
        lab.connect(daemon.openflow)
        document, http = topology_to_document(lab.topology), daemon.http
        write(http, "PUT", "topology", document)
        until_in_sync(http, 14)
        lab.set_link(lab.topology.links[0], up=False)
        until_in_sync(http, 12)
        since = faults(http)[0]["since"]
        assert (
            "still down (port_down)" in http.post("/v1/what-if", json=up(*"ab")).json()["notes"][0]
        )

        both_renamed = renamed(renamed(http.get("/v1/topology").json(), "a", "x"), "b", "y")
        for again in http.get("/v1/topology").json(), document, both_renamed:
            reply = http.put("/v1/topology?wait=true", json=again).json()
            assert "revived_links" not in reply and "still down (port_down)" in reply["notes"][-1]
            assert len(http.get("/v1/plan/links").json()["links"]) == 12
        assert [(one["source"], one["since"]) for one in faults(http)] == [
            ("x", since),
            ("y", since),
        ]
        lab.set_link(lab.topology.links[0], up=True)
        until_in_sync(http, 14)


def test_what_is_revived_or_dropped_is_named_and_a_dry_run_foretells_it():
    with running_daemon() as daemon:
        load_square(http := daemon.http)
        write(http, "PATCH", "links", down("a", "b"))
        write(http, "POST", "drains", {"node": "d", "force": True})
        before, changed = http.get("/v1/plan").json(), renamed(square(), "d", "dd")
        dry = http.put("/v1/topology?dry_run=true", json=changed).json()
        assert (dry.pop("dry_run"), http.get("/v1/plan").json()) == (True, before)
        done = http.put("/v1/topology?wait=true", json=changed).json()
        assert dry.pop("plan")["mlu"] == done.pop("plan")["mlu"]
        assert dry | {"revision": dry["revision"] + 1} == done
        assert [one["source"] + one["target"] for one in done["revived_links"]] == ["ab", "ba"]
        dropped = done["dropped_nodes"], done["dropped_demand"], done["dropped_drains"]
        assert dropped == (["d"], 8e9, [1])

        logged = eventually(lambda: daemon.events("topology_replaced"), lambda all: len(all) == 3)
        assert [one["detail"] for one in logged] == done["notes"]
        assert done["notes"][0] in http.get("/v1/history").json()["events"][0]["detail"]
        assert http.get("/v1/drains").json()["drains"][0]["dormant"]
        assert http.get("/v1/status").json()["doubts"][0]["kind"] == "demands_left_out"
        assert "back in force: drain 1" in http.put("/v1/topology", json=square()).text


@pytest.mark.parametrize(
    ("method", "route", "rate"),
    [
        ("POST", "held-updates/1/confirm", 0),
        ("DELETE", "held-updates/1", 0),
        ("PUT", "demands", 8e9),
        ("PUT", "demands", 2e9),
    ],
)
def test_a_stale_revision_leaves_a_held_upload_alone(holding, method, route, rate):
    body = {"demands": [{"source": "a", "target": "d", "rate": rate}]}
    stale = {"Geminet-Expected-Revision": "1"}
    reply = holding.request(method, f"/v1/{route}", json=body, headers=stale)
    assert reply.json()["reason"] == "stale_revision"
    assert [one["id"] for one in holding.get("/v1/status").json()["held_updates"]] == [1]


@pytest.fixture(scope="module")
def holding():
    with running_daemon("--hold-doubtful") as daemon:
        load_square(daemon.http)
        daemon.http.put("/v1/demands", json={"demands": []})
        yield daemon.http
        assert write(daemon.http, "POST", "held-updates/1/confirm", None)["mlu"] == 0


def test_traffic_that_is_all_unroutable_is_warned_of(http):
    write(http, "PATCH", "links", {"links": down("a", "b")["links"] + down("a", "c")["links"]})
    plan = write(http, "PUT", "demands", {"demands": [{"source": "a", "target": "d", "rate": 5e9}]})
    assert (plan["mlu"], plan["unroutable_demand"]) == (0, 5e9)
    assert "5 Gbit/s (100% of the traffic)" in plan["warnings"][0]
    assert "geminet_unroutable_demand 5e+09" in http.get("/metrics").text
