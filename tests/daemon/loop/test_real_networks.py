import json

import numpy as np
import pytest

from geminet.v1 import traffic_engineering_pb2 as pb
from harness.check_plan import check_plan
from harness.examples import down, exported_splits, listed_splits, npy_bytes, write
from tests.daemon.watcher import Watcher


class Rest:
    def __init__(self, daemon, stub):
        self._http = daemon.http

    def load(self, document, matrix):
        write(self._http, "PUT", "topology", document)
        return write(self._http, "PUT", "demands", {"matrix": matrix.tolist()})["mlu"]

    def fail(self, source, target):
        return write(self._http, "PATCH", "links", down(source, target))["mlu"]

    def export(self):
        return self._http.get("/v1/plan/export").content


class Grpc:
    def __init__(self, daemon, stub):
        self._stub = stub

    def load(self, document, matrix):
        nodes = [pb.Node(id=str(node["id"])) for node in document["nodes"]]
        links = [
            pb.Link(
                source=str(link["source"]), target=str(link["target"]), capacity=link["capacity"]
            )
            for link in document["links"]
        ]
        topology = pb.Topology(directed=document["directed"], nodes=nodes, links=links)
        self._stub.PutTopology(pb.PutTopologyRequest(topology=topology))
        request = pb.PutDemandsRequest(matrix={"rates": matrix.ravel().tolist()}, wait=True)
        return self._stub.PutDemands(request).plan.mlu

    def fail(self, source, target):
        change = pb.LinkChange(source=source, target=target, up=False)
        return self._stub.UpdateLinks(pb.UpdateLinksRequest(links=[change], wait=True)).plan.mlu

    def export(self):
        return b"".join(piece.data for piece in self._stub.ExportPlan(pb.ExportPlanRequest()))


@pytest.fixture(scope="module")
def geant(networks):
    document = json.loads((networks / "geant" / "topology.json").read_text())
    return document, np.loadtxt(networks / "geant" / "demands.hist", max_rows=4).reshape(-1, 22, 22)


@pytest.mark.parametrize("api", [Rest, Grpc])
def test_geant_is_near_optimal_before_and_after_a_failure(
    api, daemon, stub, geant, networks, tmp_path
):
    client, (document, matrices) = api(daemon, stub), geant
    files = tmp_path / "topology.json", networks / "geant" / "demands.hist", tmp_path / "plan.npz"

    def judge(topology, mlu):
        files[0].write_text(json.dumps(topology))
        files[2].write_bytes(client.export())
        report = check_plan(*files, "--lp", "--shortest", 4)
        assert report["mlu"] == pytest.approx(mlu)
        assert report["mlu"] <= 1.02 * report["optimum"]

    judge(document, client.load(document, matrices[0]))
    busiest = daemon.http.get("/v1/plan/links").json()["links"][0]
    ends = busiest["source"], busiest["target"]
    left = [
        link
        for link in document["links"]
        if {str(link["source"]), str(link["target"])} != set(ends)
    ]
    judge(document | {"links": left}, client.fail(*ends))


def test_a_watcher_of_geant_holds_the_exported_plan(daemon, stub, geant):
    http, (document, matrices) = daemon.http, geant
    write(http, "PUT", "topology", document)
    watcher, stream = Watcher(), stub.WatchPlan(pb.WatchPlanRequest())
    for matrix, link in zip(matrices, document["links"][::17], strict=False):
        http.put("/v1/demands", content=npy_bytes(matrix))
        plan = write(http, "PATCH", "links", down(link["source"], link["target"]))
        watcher.catch_up(stream, plan["revision"])
        assert watcher.splits == exported_splits(http.get("/v1/plan/export").content)
    stream.cancel()


def test_kdl_goes_through_both_apis_past_a_stalled_watcher(daemon, stub, networks):
    http = daemon.http
    document = json.loads((networks / "kdl" / "topology.json").read_text())
    size = len(document["nodes"])
    matrix = np.load(networks / "kdl" / "demands.npy")[0]
    write(http, "PUT", "topology", document)
    stream = stub.WatchPlan(pb.WatchPlanRequest())
    watcher = Watcher()
    watcher.nodes = list(next(stream).begin.nodes)  # and then it reads nothing for three solves

    as_npy = http.put("/v1/demands?wait=true", content=npy_bytes(matrix)).json()["plan"]
    as_json = write(http, "PUT", "demands", {"matrix": (2 * matrix).tolist()})
    request = pb.PutDemandsRequest(matrix={"rates": (3 * matrix).ravel().tolist()}, wait=True)
    assert request.ByteSize() > 4 * 2**20
    packed = stub.PutDemands(request).plan
    assert as_npy["mlu"] > 0
    assert as_json["mlu"] == pytest.approx(2 * as_npy["mlu"], rel=0.02)
    assert packed.mlu == pytest.approx(3 * as_npy["mlu"], rel=0.02)

    # All of the snapshot is received, but only one target's pairs are worth unpacking in Python.
    first, pairs = next(stream), 0
    watcher.apply_chunk(first)
    while not (message := next(stream)).HasField("end"):
        pairs += len(message.paths.sources)
    assert len(first.paths.sources) + pairs == size * (size - 1)
    assert next(stream).begin.plan.revision == packed.revision
    while not (message := next(stream)).HasField("end"):
        if message.ratios.targets[0] == 0:
            kept = np.count_nonzero(np.asarray(message.ratios.targets) == 0)
            for field in (
                message.ratios.sources,
                message.ratios.targets,
                message.ratios.path_counts,
            ):
                del field[kept:]
            watcher.apply_chunk(message)
    stream.cancel()
    query = {"target": watcher.nodes[0]}
    listed = listed_splits([http.get("/v1/plan/splits", params=query).json()])
    assert len(listed) == size - 1
    assert listed == {pair: watcher.splits[pair] for pair in listed}
    assert stub.ListSplits(pb.ListSplitsRequest(page_size=10_000)).next_page_token
