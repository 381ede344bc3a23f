"""The daemon reads the same topology files as the command line."""

import gzip

import grpc
import pytest

from geminet.formats.topologies.reading import MAX_UPLOAD_BYTES
from geminet.v1 import traffic_engineering_pb2 as pb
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
