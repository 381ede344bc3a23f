"""Adaptive paths and rules for pairs, through the real daemon."""

import networkx as nx
import pytest

from geminet.v1 import traffic_engineering_pb2 as pb
from harness.daemon import running_daemon
from harness.examples import down, write
from harness.waiting import eventually
from tests.planning.test_paths import ladder

DEMANDS = {"demands": [{"source": "s", "target": "t", "rate": 2}]}


def load_ladder(http):
    write(http, "PUT", "topology", nx.node_link_data(ladder()[0], edges="edges"))
    return write(http, "PUT", "demands", DEMANDS)


def test_better_paths_follow_when_idle_and_stay(tmp_path):
    flags = "--paths", "adaptive", "--state-dir", tmp_path
    with running_daemon(*flags) as daemon:
        first = load_ladder(daemon.http)
        assert first["mlu"] == pytest.approx(2)
        better = eventually(
            lambda: daemon.http.get("/v1/plan").json(), lambda plan: plan["mlu"] < 1
        )
        assert (better["revision"], better["changed_pairs"]) == (first["revision"], 1)
        assert better["mlu"] <= 1.02 * better["lower_bound_any_routing"] <= 1.02 * 0.5 + 1e-9
        assert write(daemon.http, "PATCH", "links", down("s", "a"))["mlu"] < 0.51
    with running_daemon(*flags) as daemon:
        assert write(daemon.http, "PUT", "demands", DEMANDS)["mlu"] < 0.51


def test_rules_go_in_by_either_api_and_outlast_a_restart(tmp_path):
    rules = {"pairs": [{"source": "s", "target": "t", "tunnels": [list("svwxyzt")]}]}
    with running_daemon("--state-dir", tmp_path) as daemon:
        assert load_ladder(daemon.http)["hints"]
        refused = daemon.http.put("/v1/pairs", json={"pairs": [{"source": "s", "target": "q"}]})
        assert (refused.status_code, refused.json()["field"]) == (400, "pairs[0].target")
        assert write(daemon.http, "PUT", "pairs", rules)["mlu"] == pytest.approx(2 / 3)
    with running_daemon("--state-dir", tmp_path) as daemon:
        assert daemon.http.get("/v1/pairs").json() == rules
        broken = write(daemon.http, "PATCH", "links", down("w", "x"))
        assert (broken["unroutable_demand"], broken["unmet_limits"][0]["target"]) == (2, "t")


def test_grpc_has_rules_delays_and_protection(http, stub):
    topology = stub.GetTopology(pb.GetTopologyRequest()).topology
    for link in topology.links:
        link.delay_ms = 9 if "b" in (link.source, link.target) else 1
        link.srlgs.append("one duct")
    stub.PutTopology(pb.PutTopologyRequest(topology=topology))
    rules = [
        pb.PairRule(source="a", target="d", max_delay_ms=5),
        pb.PairRule(source="d", target="a", max_delay_ms=5, tunnels=[pb.Tunnel(nodes=list("dba"))]),
    ]
    try:
        plan = stub.PutPairs(pb.PutPairsRequest(pairs=rules, wait=True)).plan
        assert list(stub.GetPairs(pb.GetPairsRequest()).pairs) == rules
        assert (plan.mlu, plan.unmet_limits[0].source) == (pytest.approx(0.8), "d")
    finally:
        stub.PutPairs(pb.PutPairsRequest(wait=True))
    shares = stub.GetProtection(pb.GetProtectionRequest())
    assert (shares.first_hop, shares.disjoint) == (1, 0)
    assert http.get("/v1/plan/protection").json()["first_hop"] == 1
