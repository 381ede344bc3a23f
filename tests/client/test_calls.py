"""Calls to a real daemon."""

import inspect
import subprocess
import sys

import numpy as np
import pytest

from geminet.client import Client, ClientError, InvalidInput, LinkChange, NotFound, Refused
from geminet.formats.topologies.node_link import topology_from_document
from geminet.v1 import operator_pb2
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.examples import SQUARE_MLU, square


@pytest.fixture
def client(connect, daemon):
    client = connect(daemon.grpc)
    client.put_topology(square())
    return client


def test_each_write_reaches_the_plan(client, daemon):
    assert client.put_demands({}).plan is None
    written = client.put_demands({("a", "d"): "8Gbps"}, wait=True)
    assert written.plan.mlu == pytest.approx(SQUARE_MLU, rel=0.02)
    assert written.revision == daemon.http.get("/v1/plan").json()["revision"]

    failed = client.update_links([LinkChange(source="a", target="b", up=False)], wait=True)
    assert failed.plan.mlu == client.get_plan().mlu == pytest.approx(0.8)

    matrix = np.zeros((4, 4), int)
    matrix[3, 0] = 10**9
    assert client.add_measurement(matrix, wait=True).plan.planned_for == "forecast"
    client.put_demands(matrix)
    assert daemon.http.get("/v1/demands").json()["matrix"] == matrix.tolist()


def test_each_form_of_a_topology_arrives_as_it_does_over_rest(client, daemon):
    network = square()
    prefixes = [{"prefix": "10.0.1.0/24", "port": 9}]
    network["nodes"][0] |= {"dpid": 2**63 + 1, "prefixes": prefixes, "label": "A", "latitude": 0}
    network["edges"][0] |= {"metric": 3, "up": False, "srlgs": ["duct"], "delay_ms": 2}
    daemon.http.put("/v1/topology", json=network).raise_for_status()
    expected = daemon.http.get("/v1/topology").json()
    for form in network, topology_from_document(network), client.get_topology().topology:
        client.put_topology(square())
        client.put_topology(form)
        assert daemon.http.get("/v1/topology").json() == expected


def test_any_rpc_can_be_called_and_its_refusal_has_a_type(client):
    revision = client.put_demands({("a", "d"): 8e9}, wait=True).revision
    assert client.call(operator_pb2.GetStatusRequest()).revision == revision
    with pytest.raises(InvalidInput, match=r"links\[0\].target: unknown node 'z'"):
        client.update_links([LinkChange(source="a", target="z", up=False)])
    with pytest.raises(Refused):
        client.update_links([LinkChange(source="a", target=end, drained=True) for end in "bc"])
    with pytest.raises(NotFound):
        client.call(pb.GetModelRequest(model="absent"))


def test_messages_over_4_mb_pass_both_ways(client):
    matrix = np.random.default_rng(0).random((750, 750))
    np.fill_diagonal(matrix, 0)
    edges = [{"source": 0, "target": 1, "capacity": 1}]
    client.put_topology({"nodes": [{"id": node} for node in range(750)], "edges": edges})
    client.put_demands(matrix)
    response = client.call(pb.GetDemandsRequest())
    assert response.ByteSize() > 4 * 2**20
    assert np.array_equal(response.matrix.rates, matrix.ravel())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda client: client.put_demands([[1, 2], [3]]), "rows differ"),
        (lambda client: client.put_demands(np.ones((2, 8))), r"shape \(2, 8\)"),
        (lambda client: client.put_demands([["1"]]), "matrix of numbers"),
        (lambda client: client.put_demands({"ad": 1}), "each key must be"),
        (lambda client: client.put_demands({("a", "d"): "fast"}), "is not a rate"),
        (lambda client: client.put_demands({}, expected_revision=-1), "whole number"),
        (lambda client: client.put_topology({"nodes": [{}], "edges": []}), r"nodes\[0\]"),
        (lambda client: client.call(pb.WatchPlanRequest()), "no RPC with a single response"),
    ],
)
def test_a_mistake_is_named(daemon, mistake, message):
    with Client(daemon.grpc) as client, pytest.raises(InvalidInput, match=message):
        mistake(client)


def test_a_closed_client_says_so(client):
    client.close()
    with pytest.raises(ClientError, match="closed"):
        client.get_plan()


def test_help_shows_a_methods_parameters():
    names = ["self", "traffic", "classes", "wait", "expected_revision"]
    assert list(inspect.signature(Client.put_demands).parameters) == names


def test_it_loads_neither_the_solver_nor_the_servers(daemon):
    program = f"""
import sys
from geminet.client import Client
assert not {{"numpy", "pydantic"}} & set(sys.modules)
Client({daemon.grpc!r}).put_topology({square()!r})
assert not {{"numba", "torch", "fastapi"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
