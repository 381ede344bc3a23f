"""Starting, stopping and restarting the real process."""

import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceStub
from harness.daemon import complaint, running_daemon
from harness.examples import SQUARE_DEMANDS, down, square, write


def test_from_empty_to_a_clean_stop():
    with running_daemon("--default-capacity", "1Gbps") as daemon:
        http = daemon.http
        assert daemon.openflow is None
        assert [http.get(route).status_code for route in ("/healthz", "/readyz")] == [200, 200]
        assert [http.get(route).status_code for route in ("/v1/plan", "/v1/topology")] == [404, 404]
        assert http.put("/v1/demands", json=SQUARE_DEMANDS).status_code == 409
        assert http.patch("/v1/links", json=down("a", "b")).status_code == 409

        edges = [{"source": source, "target": target} for source, target in ("ab", "bc", "ca")]
        assert write(http, "PUT", "topology", square() | {"edges": edges})["mlu"] == 0
        (split,) = http.get("/v1/plan/splits?source=a&target=b").json()["splits"]
        assert split["paths"][0] == {"nodes": ["a", "b"], "ratio": pytest.approx(1, abs=0.01)}

        with grpc.insecure_channel(daemon.grpc, [("grpc.enable_http_proxy", 0)]) as channel:
            stream = TrafficEngineeringServiceStub(channel).WatchPlan(pb.WatchPlanRequest())
            assert next(stream).begin.snapshot
            assert daemon.stop(signal.SIGINT) == 0
            with pytest.raises(grpc.RpcError) as ended:
                list(stream)
        assert ended.value.code() == grpc.StatusCode.UNAVAILABLE
    entries = [json.loads(line) for line in daemon.lines]
    assert [entry["event"] for entry in entries] == [
        "listening",
        "ready",
        "plan",
        "stopping",
        "stopped",
    ]


def test_switches_show_in_both_apis_and_in_the_metrics():
    nodes = [{"id": name, "dpid": dpid} for dpid, name in enumerate("abcd", 1)]
    for node in nodes:
        node["prefixes"] = [{"prefix": f"10.0.{node['dpid']}.0/24", "port": 3}]
    with running_daemon("--openflow", "127.0.0.1:0") as daemon:
        write(daemon.http, "PUT", "topology", square() | {"nodes": nodes})
        host, port = daemon.openflow.split(":")
        with socket.create_connection((host, int(port))) as switch:
            assert switch.recv(2) == b"\x04\x00"  # OpenFlow 1.3's hello
        listed = daemon.http.get("/v1/switches").json()["switches"]
        assert [(each["node"], each["dpid"], each["state"]) for each in listed] == [
            (node["id"], node["dpid"], "disconnected") for node in nodes
        ]
        assert 'geminet_switches{state="disconnected"} 4.0' in daemon.http.get("/metrics").text
        with grpc.insecure_channel(daemon.grpc, [("grpc.enable_http_proxy", 0)]) as channel:
            reply = TrafficEngineeringServiceStub(channel).ListSwitches(pb.ListSwitchesRequest())
        assert list(reply.switches) == [pb.Switch(**each) for each in listed]


def test_sigterm_while_kernels_compile(tmp_path):
    cold = {"NUMBA_CACHE_DIR": tmp_path}
    with running_daemon(environment=cold, wait_until_ready=False) as daemon:
        assert daemon.http.get("/healthz").status_code == 200
        assert daemon.http.get("/readyz").status_code == 503
        assert daemon.stop() == 0
    assert not daemon.events("ready")
    assert not daemon.events("stop_cut_short")


def test_sigterm_during_a_solve(networks):
    folder = networks / "kdl-hard"
    with running_daemon("--gap", 0, "--grpc", "off") as daemon, ThreadPoolExecutor() as pool:
        http = daemon.http
        http.put("/v1/topology", content=(folder / "topology.json").read_bytes())
        body = (folder / "demands.npy").read_bytes()
        waiting = pool.submit(http.put, "/v1/demands?wait=true", content=body)
        while "geminet_input_revision 2.0" not in http.get("/metrics").text:
            assert not waiting.done()
        assert daemon.stop() == 0
        assert (waiting.result().status_code, waiting.result().json()["revision"]) == (503, 2)


def test_acknowledged_writes_survive_a_kill(tmp_path):
    file = tmp_path / "square.json"
    file.write_text(json.dumps(square()))
    flags = "--state-dir", tmp_path / "state", "--topology", file
    with running_daemon(*flags) as daemon:
        assert daemon.http.get("/v1/plan").json()["revision"] == 1
        token = daemon.http.get("/v1/plan/splits?page_size=1").json()["next_page_token"]
        assert "another daemon" in complaint(*flags)
        daemon.http.put("/v1/demands", json=SQUARE_DEMANDS)
        assert daemon.http.patch("/v1/links", json=down("a", "b")).json() == {"revision": 3}
        topology = daemon.http.get("/v1/topology").json()
        daemon.stop(signal.SIGKILL)

    with running_daemon(*flags) as daemon:
        plan = daemon.http.get("/v1/plan").json()
        assert (plan["revision"], plan["mlu"]) == (3, pytest.approx(0.8))
        assert daemon.http.get("/v1/topology").json() == topology
        assert daemon.http.get("/v1/plan/splits", params={"page_token": token}).status_code == 410

    file.write_text(json.dumps(square()).replace("10Gbps", "20Gbps"))
    with running_daemon(*flags) as daemon:
        plan = daemon.http.get("/v1/plan").json()
        assert (plan["revision"], plan["mlu"]) == (4, pytest.approx(0.2, rel=0.011))


@pytest.mark.parametrize("setting", ["rest", "openflow"])
def test_a_taken_port_fails_at_once(setting):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"{setting}: cannot listen on '{address}'" in complaint(f"--{setting}", address)


def test_two_daemons_cannot_share_a_grpc_port(daemon):
    assert "grpc: cannot listen" in complaint("--grpc", daemon.grpc)
