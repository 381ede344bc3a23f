"""Measured traffic, forecasts and the robust setting."""

import signal
from dataclasses import replace

import grpc
import numpy as np
import pytest

from geminet.daemon.inputs.store import Store
from geminet.formats.topologies.node_link import topology_from_document
from geminet.network.demands import Demands
from geminet.storage.folder import open_folder
from geminet.traffic.forecast import Measurements
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.daemon import running_daemon
from harness.examples import SQUARE_DEMANDS, npy_bytes, square, write


def from_a_to_d(gigabits):
    matrix = np.zeros((4, 4))
    matrix[0, 3] = gigabits * 1e9
    return matrix


def measure(http, gigabits):
    return write(http, "POST", "measurements", {"matrix": from_a_to_d(gigabits).tolist()})


def test_every_form_of_matrix_can_be_a_measurement(http, stub):
    def planned_gigabits():
        rest, rpc = http.get("/v1/demands").json(), stub.GetDemands(pb.GetDemandsRequest())
        assert (rest["planned_for"], rest["nodes"]) == (rpc.planned_for, rpc.nodes)
        assert np.ravel(rest["matrix"]).tolist() == rpc.matrix.rates
        return rest["planned_for"], rest["matrix"][0][3] / 1e9

    assert planned_gigabits() == ("predicted", 8)
    http.post("/v1/measurements", json={"demands": [{"source": "a", "target": "d", "rate": 1e9}]})
    assert planned_gigabits() == ("forecast", 1)
    http.post("/v1/measurements", content=npy_bytes(from_a_to_d(2)))
    assert planned_gigabits() == ("forecast", 2)
    stub.AddMeasurement(pb.AddMeasurementRequest(matrix={"rates": from_a_to_d(3).ravel()}))
    assert planned_gigabits() == ("forecast", 3)
    listed = {"demands": [{"source": "a", "target": "d", "rate": 4e9}]}
    plan = stub.AddMeasurement(pb.AddMeasurementRequest(list=listed, wait=True)).plan
    assert (plan.planned_for, plan.mlu) == ("forecast", pytest.approx(0.2, rel=0.011))

    before = http.get("/v1/demands").json()
    assert http.post("/v1/measurements", json={"matrix": [[0]]}).json()["field"] == "matrix"
    with pytest.raises(grpc.RpcError, match=r"matrix\.rates"):
        stub.AddMeasurement(pb.AddMeasurementRequest(matrix={"rates": [1]}))
    assert http.get("/v1/demands").json() == before
    assert write(http, "PUT", "demands", SQUARE_DEMANDS)["planned_for"] == "predicted"


def test_the_history_survives_a_kill_and_a_node_that_leaves(tmp_path):
    flags = "--state-dir", tmp_path, "--forecast", "regression", "--robust"
    without_d = {"nodes": square()["nodes"][:3], "edges": square()["edges"][::2]}
    with running_daemon(*flags) as daemon:
        http = daemon.http
        assert http.post("/v1/measurements", json=SQUARE_DEMANDS).status_code == 409
        assert write(http, "PUT", "topology", square())["planned_for"] == "no_traffic"
        measure(http, 1)
        write(http, "PUT", "demands", SQUARE_DEMANDS)
        measure(http, 2)
        assert measure(http, 3)["lower_bound"] == pytest.approx(4 / 20, rel=0.011)
        assert write(http, "PUT", "topology", without_d)["mlu"] == 0
        daemon.stop(signal.SIGKILL)

    with running_daemon(*flags) as daemon:
        reordered = square() | {"nodes": square()["nodes"][::-1]}
        assert "hedge" in write(daemon.http, "PUT", "topology", reordered)["seconds"]
        demands = daemon.http.get("/v1/demands").json()
        assert (demands["planned_for"], demands["measurements"]) == ("forecast", 3)
        np.testing.assert_allclose(demands["matrix"], from_a_to_d(4)[::-1, ::-1])


def test_a_measurement_stores_one_matrix_and_drops_the_oldest(tmp_path):
    topology, written = topology_from_document(square()), []
    with open_folder(tmp_path) as record_stores:
        store, write = Store(record_stores.state), record_stores.state.write
        record_stores.state.write = lambda changes: (written.append(changes), write(changes))
        for gigabits in range(Measurements.LENGTH + 3):
            measured = Demands.from_matrix(topology, from_a_to_d(gigabits))
            measurements = store.saved.measurements.with_measurement(measured)
            store.save(replace(store.saved, measurements=measurements, revision=gigabits + 1))
    assert {sum(map(bool, changes.values())) for changes in written} == {2}  # with the head
    with open_folder(tmp_path) as record_stores:
        loaded = Store(record_stores.state).load().measurements.matrices
    assert [each.matrix[0, 3] / 1e9 for each in loaded] == list(range(3, Measurements.LENGTH + 3))
