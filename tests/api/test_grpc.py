import runpy
from contextlib import ExitStack

import grpc
import numpy as np
import pytest
from google.protobuf.json_format import MessageToDict
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from geminet.api.rpc.responses import fill_packed
from geminet.api.rpc.server import SERVICE_NAME
from geminet.daemon.operations.service import MOST_WATCHERS
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.examples import SQUARE_MLU, exported_splits, listed_splits, square, write
from harness.requirements import REPOSITORY
from tests.daemon.watcher import Watcher


def change(source, target, **values):
    link = pb.LinkChange(source=source, target=target, **values)
    return pb.UpdateLinksRequest(links=[link], wait=True)


def exported(stub):
    pieces = stub.ExportPlan(pb.ExportPlanRequest())
    return exported_splits(b"".join(piece.data for piece in pieces))


def test_generated_code_is_current(tmp_path):
    runpy.run_path(REPOSITORY / "proto" / "generate.py")["generate"](tmp_path)
    fresh = {path.name: path.read_text() for path in tmp_path.glob("geminet/v1/*")}
    committed = (REPOSITORY / "controller").glob("geminet/v1/*_pb2*")
    assert fresh == {path.name: path.read_text() for path in committed}, "run proto/generate.py"


def test_packed_fields_read_back():
    numbers, message = np.arange(2**14), pb.PairPaths()
    fill_packed(message, path_nodes=numbers.astype(np.uint16), sources=numbers, ratios=numbers / 7)
    assert message == pb.PairPaths(path_nodes=numbers, sources=numbers, ratios=numbers / 7)
    with pytest.raises(ValueError, match="two bytes"):
        fill_packed(message, sources=numbers + 1)


def test_health_and_reflection(channel):
    reply = health_pb2_grpc.HealthStub(channel).Check(
        health_pb2.HealthCheckRequest(service=SERVICE_NAME)
    )
    assert reply.status == health_pb2.HealthCheckResponse.SERVING
    reflection = ProtoReflectionDescriptorDatabase(channel)
    assert SERVICE_NAME in reflection.get_services()
    assert reflection.FindFileContainingSymbol(SERVICE_NAME).package == "geminet.v1"


def test_reads_agree_with_rest(http, stub):
    summary = http.get("/v1/plan").json()
    assert stub.GetPlan(pb.GetPlanRequest()).plan == pb.PlanSummary(**summary)
    page = stub.ListSplits(pb.ListSplitsRequest())
    page = MessageToDict(page, always_print_fields_with_no_presence=True)
    assert listed_splits([page]) == listed_splits([http.get("/v1/plan/splits").json()])
    assert listed_splits([page]) == exported(stub)
    loads = [pb.LinkLoad(**link) for link in http.get("/v1/plan/links").json()["links"]]
    assert list(stub.ListLinkLoads(pb.ListLinkLoadsRequest()).links) == loads
    assert not stub.ListSwitches(pb.ListSwitchesRequest()).switches
    assert http.get("/v1/switches").json() == {"switches": []}


def test_a_topology_keeps_every_field_through_grpc(http, stub):
    document = square()
    document["nodes"][0] |= {"dpid": 2**64 - 1, "prefixes": [{"prefix": "10.0.0.0/8", "port": 9}]}
    document["nodes"][1] |= {"dpid": 0}
    document["edges"][0] |= {"up": False, "metric": 3, "srlgs": ["duct"]}
    document["edges"][1] |= {"capacity": 0}
    write(http, "PUT", "topology", document)
    before = http.get("/v1/topology").json()
    topology = stub.GetTopology(pb.GetTopologyRequest()).topology
    reply = stub.PutTopology(pb.PutTopologyRequest(topology=topology))
    assert not reply.HasField("plan")
    assert http.get("/v1/topology").json() == before


def test_writes_and_what_if(http, stub):
    entries = pb.DemandList(demands=[pb.Demand(source="d", target="a", rate=4e9)])
    plan = stub.PutDemands(pb.PutDemandsRequest(list=entries, wait=True)).plan
    assert plan.mlu == pytest.approx(SQUARE_MLU / 2, rel=0.011)
    failure = change("a", "b", up=False)
    foreseen = stub.EvaluateWhatIf(pb.EvaluateWhatIfRequest(links=failure.links)).plan
    assert stub.GetPlan(pb.GetPlanRequest()).plan == plan
    assert stub.UpdateLinks(failure).plan.mlu == pytest.approx(foreseen.mlu) == SQUARE_MLU


def with_unknown_field():
    request = change("a", "b", up=False)
    request.links[0].MergeFromString(b"\x78\x01")
    return request


NAN = float("nan")
LOOSE_LINK = pb.Topology(nodes=[pb.Node(id="a")], links=[pb.Link(source="a", target="x")])


@pytest.mark.parametrize(
    ("method", "message", "field"),
    [
        ("PutTopology", pb.PutTopologyRequest(), "topology"),
        ("PutTopology", pb.PutTopologyRequest(topology=LOOSE_LINK), "links[0].target"),
        ("UpdateLinks", change("a", "b", capacity=NAN), "links[0].capacity"),
        ("UpdateLinks", change("", "b", up=False), "links[0].source"),
        ("UpdateLinks", change("é\n" * 9000, "b", up=False), "links[0].source"),
        ("UpdateLinks", with_unknown_field(), "links[0]"),
        ("PutDemands", pb.PutDemandsRequest(), "demands"),
        ("PutDemands", pb.PutDemandsRequest(matrix={"rates": [1.0] * 15}), "matrix.rates"),
        ("PutDemands", pb.PutDemandsRequest(matrix={"rates": [NAN] * 16}), "matrix.rates[0][1]"),
        ("ListSplits", pb.ListSplitsRequest(target="x"), "target"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(http, stub, method, message, field):
    before = stub.GetTopology(pb.GetTopologyRequest())
    with pytest.raises(grpc.RpcError) as refused:
        getattr(stub, method)(message)
    assert refused.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert refused.value.details().startswith(f"{field}: ")
    assert stub.GetTopology(pb.GetTopologyRequest()) == before


def test_a_watcher_gets_just_the_pairs_that_change(http, stub):
    watcher, stream = Watcher(), stub.WatchPlan(pb.WatchPlanRequest())
    assert watcher.apply_update(stream)[0].snapshot
    assert watcher.splits == exported(stub)
    for request in [
        change("a", "b", capacity=2e9),
        change("a", "b", metric=5),
        change("a", "b", up=False),
        change("a", "c", up=False, both_directions=False),
        change("a", "b", up=True),
    ]:
        before, plan = dict(watcher.splits), stub.UpdateLinks(request).plan
        begin, named = watcher.apply_update(stream)
        now = exported(stub)
        assert (begin.snapshot, begin.plan) == (False, plan)
        assert watcher.splits == now
        assert (
            named == {pair for pair in before | now if before.get(pair) != now.get(pair)} != set()
        )

    write(http, "PUT", "topology", square() | {"nodes": [{"id": name} for name in "dcba"]})
    assert watcher.apply_update(stream)[0].snapshot
    assert watcher.splits == exported(stub)
    stream.cancel()


def test_a_watcher_resumes_from_a_plan_that_the_daemon_knows(http, stub):
    watcher = Watcher()

    def reconnect(**position):
        stream = stub.WatchPlan(pb.WatchPlanRequest(**watcher.position | position))
        begin, named = watcher.apply_update(stream)
        stream.cancel()
        assert watcher.splits == exported(stub)
        return begin.snapshot, bool(named)

    assert reconnect() == (True, True)
    assert reconnect() == (False, False)
    stub.UpdateLinks(change("a", "b", up=False))
    stub.UpdateLinks(change("c", "d", metric=2))
    assert reconnect() == (False, True)
    assert reconnect(instance_id="0123456789abcdef") == (True, True)
    assert reconnect(revision=10**9) == (True, True)


def test_watchers_are_limited_and_give_their_seats_back(http, stub):
    with ExitStack() as streams, pytest.raises(grpc.RpcError) as refused:
        for _ in range(MOST_WATCHERS + 1):
            stream = stub.WatchPlan(pb.WatchPlanRequest())
            streams.callback(stream.cancel)
            next(stream)
    assert refused.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert any("geminet_watchers 0.0" in http.get("/metrics").text for _ in range(1000))
