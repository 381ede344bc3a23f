"""The daemon reads the same topology files as the command line."""

import gzip
import json

import grpc
import pytest

from geminet.formats.topologies.reading import MAX_UPLOAD_BYTES
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.daemon import running_daemon
from harness.examples import SQUARE_MLU

SQUARE = b"graph { a -- b -- d; a -- c -- d }"


def test_rest_takes_any_format_and_tells_what_it_assumed(http):
    options = {"wait": True, "default_capacity": "20Gbps"}
    reply = http.put("/v1/topology", content=gzip.compress(SQUARE), params=options).json()
    assert reply["plan"]["mlu"] == pytest.approx(SQUARE_MLU / 2, rel=0.01)
    assert "Links that give no capacity get 20 Gbit/s: 8." in reply["assumptions"]


@pytest.mark.parametrize(
    ("query", "body", "message"),
    [
        ("", SQUARE, "(in a request: default_capacity)"),
        ("format=gml", SQUARE, "line 1: not valid GML"),
        ("format=xls", SQUARE, "format: must be one of"),
        ("default_capacity=fast", SQUARE, "default_capacity: 'fast' is not a rate"),
        ("", b'{"links": []}', "this onos reply is empty"),
        ("", gzip.compress(bytes(MAX_UPLOAD_BYTES + 1), 1), "more than the limit of 32 MiB"),
    ],
    ids=range(6),
)
def test_a_refused_file_changes_nothing(http, query, body, message):
    before = http.get("/v1/topology").json()
    reply = http.put(f"/v1/topology?{query}", content=body)
    assert reply.status_code == 400
    assert message in reply.json()["detail"]
    assert http.get("/v1/topology").json() == before


def test_grpc_takes_a_file_in_place_of_a_topology(http, stub):
    file = pb.TopologyFile(data=SQUARE, format="dot", default_capacity="20Gbps")
    reply = stub.PutTopology(pb.PutTopologyRequest(file=file, wait=True))
    assert reply.plan.mlu == pytest.approx(SQUARE_MLU / 2, rel=0.01)
    assert "Links that give no capacity get 20 Gbit/s: 8." in reply.assumptions
    with pytest.raises(grpc.RpcError, match="give either this or a file"):
        stub.PutTopology(pb.PutTopologyRequest(file=file, topology=pb.Topology()))


BOTH_WAYS = {
    "nodes": [{"id": one} for one in (0, 2, 1)],
    "edges": [
        {"source": a, "target": b, "bandwidth": 10, "spare_bw": 1}
        for a, b in ((0, 1), (1, 0), (1, 2), (2, 1))
    ],
}


def test_replies_and_the_log_give_the_reader_s_account(tmp_path):
    (file := tmp_path / "net.json").write_text(json.dumps(BOTH_WAYS))
    with running_daemon("--topology", file, "--node-order", "id") as daemon:
        http, logged = daemon.http, daemon.wait_for("topology_read")
        reply = http.put("/v1/topology", json=BOTH_WAYS).json()
        for account in logged, reply:
            assert (account["unused"], len(account["warnings"])) == (["spare_bw"], 1)
            assert "lists every link both ways" in " ".join(account["assumptions"])
        topology = http.get("/v1/topology").json()
        assert ([node["id"] for node in topology["nodes"]], len(topology["edges"])) == (
            list("012"),
            4,
        )

        query = "node_order=listed&column=capacity%3Dspare_bw&column=ignore%3Dbandwidth"
        assert "warnings" not in http.put(f"/v1/topology?{query}", json=BOTH_WAYS).json()
        table = "from,to,p95,site\n0,1,0.5,x"
        assert "(in a request: column)" in http.put("/v1/demands", content=table).json()["detail"]
        reply = http.put("/v1/demands?wait=true&column=rate%3Dp95", content=table).json()
        assert (reply["plan"]["mlu"], reply["unused"]) == (0.5, ["site"])
