"""The real daemon behind a real GoBGP."""

import json
import signal
from contextlib import ExitStack
from dataclasses import replace

import grpc
import numpy as np
import pytest

from geminet.cli.demo.command import backbone, traffic
from geminet.cli.main import main
from geminet.routers.lab.gobgp import running_reflector
from geminet.routers.lab.routers import LAB_AS, lab_routers, link_state_of, with_lab_segments
from geminet.v1 import operator_pb2, operator_pb2_grpc
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceStub
from harness.daemon import complaint, running_daemon
from harness.etcd import running_etcd
from harness.examples import load_square, write
from harness.gobgp import policies_held, require_gobgp
from harness.label_forwarding import Network
from harness.waiting import eventually
from tests.routers.rig import BGP, running_rig

REFLECTOR, ROUTERS, FIRST, SECOND = (f"127.0.0.{last}" for last in (1, 2, 3, 4))
TOPOLOGY = with_lab_segments(backbone(gateways=False), 4, adjacencies=True)
MATRIX = traffic(TOPOLOGY)


@pytest.fixture
def stack():
    require_gobgp()
    with ExitStack() as running:
        yield running


@pytest.fixture
def reflector(stack):
    return stack.enter_context(running_reflector(REFLECTOR, [ROUTERS, FIRST, SECOND]))


@pytest.fixture
def routers(stack, reflector):
    return stack.enter_context(lab_routers(TOPOLOGY, ROUTERS, reflector.bgp))


def start(stack, reflector, *flags, host=FIRST):
    own = "--bgp", f"{host}:0", "--bgp-as", LAB_AS, "--bgp-id", host, "--bgp-peer", reflector.bgp
    return stack.enter_context(running_daemon(*own, *flags))


def status(daemon):
    return daemon.http.get("/v1/status").json()


def load(daemon, matrix=MATRIX):
    eventually(lambda: status(daemon)["links"]["total"] == len(TOPOLOGY.links))
    demands = [
        {"source": source, "target": target, "rate": matrix[row, column]}
        for row, source in enumerate(TOPOLOGY.node_ids)
        for column, target in enumerate(TOPOLOGY.node_ids)
    ]
    write(daemon.http, "PUT", "demands", {"demands": demands})


def agreed(daemon, reflector, sender=FIRST):
    """The daemon's policies, once GoBGP shows the same labels and weights."""
    address = {node.id: node.router_id for node in TOPOLOGY.nodes}
    policies = daemon.http.get("/v1/policies").json()["policies"]
    expected = {
        (address[one["source"]], address[one["target"]], one["color"]): one["segment_lists"]
        for one in policies
    }
    eventually(lambda: policies_held(reflector), lambda held: held == (expected, {sender}))
    return policies


def test_link_state_comes_in_and_policies_go_out_and_outlast_restarts(
    stack, reflector, routers, tmp_path, capsys
):
    daemon = start(stack, reflector, "--state-dir", tmp_path)
    load(daemon)
    agreed(daemon, reflector)
    cut = TOPOLOGY.with_links(
        replace(one, up={one.source, one.target} != {"Denver", "Chicago"}) for one in TOPOLOGY.links
    )
    routers.advertise(link_state_of(cut))
    revision = eventually(lambda: status(daemon), lambda now: now["links"]["down"])["revision"]
    plan = eventually(lambda: status(daemon)["plan"], lambda plan: plan["revision"] == revision)
    policies = agreed(daemon, reflector)
    document, demands = (daemon.http.get(f"/v1/{one}").json() for one in ("topology", "demands"))
    matrix = np.array(demands["matrix"])
    assert Network(document).mlu(policies, matrix) == pytest.approx(plan["mlu"])
    assert sum(not edge["up"] for edge in document["edges"]) == 2

    with grpc.insecure_channel(daemon.grpc) as channel:
        stub, listed, token = TrafficEngineeringServiceStub(channel), [], ""
        while token or not listed:
            page = stub.ListPolicies(pb.ListPoliciesRequest(page_size=3, page_token=token))
            listed, token = [*listed, *page.policies], page.next_page_token
        assert listed == [pb.SrPolicy(**one) for one in policies]
        assert stub.GetTopology(pb.GetTopologyRequest()).topology.links[0].source_sid >= 24_000
        operator = operator_pb2_grpc.OperatorServiceStub(channel)
        (peer,) = operator.GetStatus(operator_pb2.GetStatusRequest()).peers
        assert (peer.asn, peer.advertised_policies) == (LAB_AS, len(policies))
    head_end = policies[0]["source"]
    assert main(["policies", head_end, "--json", "--rest", daemon.rest]) == 0
    shown = json.loads(capsys.readouterr().out)["policies"]
    assert shown == [one for one in policies if one["source"] == head_end]
    assert main(["status", "--rest", daemon.rest]) == 0
    assert f"policies advertised: {len(policies)}" in capsys.readouterr().out

    def weights_heard():
        heard = routers.policies.values()
        return sorted(
            [(each.weight, [*each.labels]) for each in one.segment_lists] for one in heard
        )

    planned = (
        [(each["weight"], each["labels"]) for each in one["segment_lists"]] for one in policies
    )
    eventually(weights_heard, sorted(planned).__eq__)
    for how in signal.SIGTERM, signal.SIGKILL:
        before = routers.policies
        daemon.stop(how)
        assert len(policies_held(reflector)[0]) == len(policies)
        daemon = start(stack, reflector, "--state-dir", tmp_path)
        eventually(lambda: status(daemon)["peers"][0]["advertised_revision"])  # noqa: B023
        assert agreed(daemon, reflector) == policies
        assert (routers.policies, status(daemon)["revision"]) == (before, plan["revision"])

    reflector.process.kill()
    lost = eventually(lambda: status(daemon), lambda now: now["doubts"])
    assert (lost["links"]["down"], lost["peers"][0]["state"]) == (2, "down")
    assert daemon.http.get("/v1/policies").json()["policies"] == policies


def test_a_standby_takes_over_and_its_policies_win_over_the_stale_ones(
    stack, reflector, routers, tmp_path
):
    etcd = stack.enter_context(running_etcd(tmp_path))
    first = start(stack, reflector, "--etcd", etcd.url, "--lease", 2)
    second = start(stack, reflector, "--etcd", etcd.url, "--lease", 2, host=SECOND)
    load(first)
    policies = agreed(first, reflector)
    eventually(lambda: second.http.get("/v1/policies").json().get("policies") == policies)
    assert status(second)["peers"][0]["state"] == "standby"
    first.stop(signal.SIGKILL)
    assert len(policies_held(reflector)[0]) == len(policies)
    assert agreed(second, reflector, SECOND) == policies


@pytest.mark.anyio
@pytest.mark.parametrize(("password", "state"), [("s3cret", "established"), ("wrong", "down")])
async def test_sessions_are_signed(stack, tmp_path, password, state):
    reflector = stack.enter_context(running_reflector(ROUTERS, [REFLECTOR], password="s3cret"))
    (tmp_path / "key").write_text(f"{password}\n")
    flags = BGP | {"bgp_peer": reflector.bgp, "bgp_password": tmp_path / "key"}
    async with running_rig(**flags) as rig:
        found = await rig.until(lambda now: now.peers[0].error or now.peers[0].state != "down")
        assert found.peers[0].state == state


def test_without_bgp_no_port_opens_and_policies_say_what_they_need():
    with running_daemon() as daemon:
        assert "bgp" not in daemon.wait_for("listening")
        load_square(daemon.http)
        reply = daemon.http.get("/v1/policies")
        assert (reply.status_code, "have a sid" in reply.json()["detail"]) == (409, True)
    assert "needs --bgp-id and --bgp-peer" in complaint("--bgp", "127.0.0.1:0", "--bgp-as", 1)
    assert "--bgp-peer: must be an IP address" in complaint("--bgp-peer", "reflector")


def test_the_demo_shows_it(stack, capfd):
    assert main(["demo", "--routers"]) == 0
    assert "the routers have the same ones still" in capfd.readouterr().out
