"""The mirror of the splits, against a real daemon's exports and against scripted streams."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
from grpc import StatusCode

from geminet.client import AsyncClient, Client, Denied, LinkChange
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.daemon import running_daemon
from harness.examples import exported_splits, load_square
from harness.waiting import eventually
from tests.client.stand_in import Abort, dead_address, standby, standing_in
from tests.switches.rig import PATIENCE_SECONDS


class Follower:
    """Checks that `changed` and `removed` are exactly what each update alters."""

    def __init__(self, client):
        self.updates, self.splits, self.last = client.watch(), {}, None

    def advance(self):
        update = next(self.updates)
        splits = dict(update.splits)
        assert update.changed == {pair for pair in splits if splits[pair] != self.splits.get(pair)}
        assert update.removed == self.splits.keys() - splits.keys()
        assert self.last is None or dict(self.last.splits) == self.splits
        self.splits, self.last = splits, update
        return update

    def catch_up(self, daemon):
        export = daemon.http.get("/v1/plan/export")
        while self.advance().plan.plan_number < int(export.headers["Geminet-Plan-Number"]):
            pass
        listed = {pair: list(paths) for pair, paths in self.splits.items()}
        assert listed == exported_splits(export.content)


def network(names):
    graph = nx.relabel_nodes(nx.petersen_graph(), str)
    edges = [
        {"source": a, "target": b, "capacity": 10} for a, b in graph.edges if {a, b} <= {*names}
    ]
    return {"nodes": [{"id": name} for name in names], "edges": edges}


def test_the_mirror_equals_the_export_after_each_kind_of_change(connect, daemon):
    client, rng = connect(daemon.grpc), np.random.default_rng(0)
    follower = Follower(client)
    cut = [LinkChange(source="0", target=end, up=False) for end in "145"]
    for write, argument in [
        (client.put_topology, network("0123456789")),
        (client.put_demands, rng.random((10, 10))),
        (client.put_demands, rng.random((10, 10))),
        (client.update_links, cut[:1]),
        (client.update_links, cut[1:]),
        (client.put_topology, network("9876543210")),
        (client.put_topology, network("012345")),
    ]:
        write(argument, wait=True)
        follower.catch_up(daemon)


def test_a_watch_outlasts_a_crash_of_the_daemon(connect, tmp_path):
    with running_daemon("--state-dir", tmp_path) as first:
        load_square(first.http)
        client = connect(first.grpc)
        follower = Follower(client)
        follower.catch_up(first)
        first.stop(signal.SIGKILL)
    with running_daemon("--state-dir", tmp_path, "--grpc", first.grpc) as second:
        client.update_links([LinkChange(source="a", target="b", up=False)], wait=True)
        follower.catch_up(second)
        assert follower.splits["a", "d"] == ((("a", "c", "d"), 1),)


def snapshot(instance, number=1, nodes="abc"):
    """a to c, half directly and half by b."""
    a, b, c = map(nodes.index, "abc")
    paths = pb.PairPaths(
        sources=[a],
        targets=[c],
        path_counts=[2],
        ratios=[0.5, 0.5],
        path_lengths=[2, 3],
        path_nodes=[a, c, a, b, c],
    )
    begin = pb.UpdateBegin(snapshot=True, nodes=list(nodes))
    return [{"begin": begin}, {"paths": paths}, end(instance, number)]


def reweighting(direct):
    ratios = pb.PairRatios(sources=[0], targets=[2], path_counts=[2], ratios=[direct, 1 - direct])
    return [{"begin": pb.UpdateBegin()}, {"ratios": ratios}]


def end(instance, number):
    return {"end": pb.UpdateEnd(instance_id=instance, revision=number + 10, plan_number=number)}


@pytest.mark.parametrize(
    "cut", [[Abort(StatusCode.RESOURCE_EXHAUSTED)], [Abort(StatusCode.UNAVAILABLE)], []]
)
def test_a_cut_stream_resumes_from_the_last_whole_update(connect, cut):
    unchanged = [{"begin": pb.UpdateBegin()}, end("x", 1)]
    streams = [
        [*snapshot("x"), *reweighting(0.125), *cut],
        [*unchanged, {"begin": pb.UpdateBegin()}, end("x", 2), *reweighting(0.25), end("x", 3)],
    ]
    with standing_in(*streams) as server:
        follower = Follower(connect(server.address))
        shares = [follower.advance().splits["a", "c"][0].ratio for _ in range(3)]
    assert shares == [0.5, 0.5, 0.25]
    scope = {"with_classes": True, "with_admitted": True}
    resumed = pb.WatchPlanRequest(instance_id="x", revision=11, plan_number=1, **scope)
    assert server.requests == [pb.WatchPlanRequest(**scope), resumed]


def test_a_watch_follows_the_leader_and_an_equal_snapshot_changes_nothing(connect):
    with (
        standing_in(snapshot("y", nodes="cab")) as new,
        standing_in([standby()]) as bystander,
        standing_in([*snapshot("x"), standby(new.address)]) as old,
    ):
        follower = Follower(connect([old.address, bystander.address, new.address], token="secret"))
        assert follower.advance().changed
        assert not follower.advance().changed
    assert not bystander.requests
    assert new.metadata[0]["authorization"] == "Bearer secret"


def test_a_watch_that_is_denied_ends(connect):
    with standing_in([Abort(StatusCode.UNAUTHENTICATED)]) as server, pytest.raises(Denied):
        next(connect(server.address).watch())


def watchers(daemon):
    lines = daemon.http.get("/metrics").text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith("geminet_watchers "))


def test_closing_ends_a_watch_that_waits_for_a_plan_or_for_a_daemon(connect, daemon, caplog):
    load_square(daemon.http)
    with dead_address() as nobody, ThreadPoolExecutor(2) as pool:
        clients = connect(daemon.grpc), connect(nobody)
        served, unserved = (client.watch() for client in clients)
        next(served)
        rests = [pool.submit(list, updates) for updates in (served, unserved)]
        try:
            eventually(lambda: nobody in caplog.text)
        finally:
            for client in clients:
                client.close()
        assert [rest.result(PATIENCE_SECONDS) for rest in rests] == [[], []]


def test_leaving_a_watch_frees_its_seat(daemon, loop):
    load_square(daemon.http)
    with Client(daemon.grpc) as client:
        for _ in client.watch():
            assert watchers(daemon)
            break
        eventually(lambda: not watchers(daemon))

    async def cancelled():
        async with AsyncClient(daemon.grpc) as client:
            updates = client.watch()
            await anext(updates)
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(updates), 0.05)
            await asyncio.to_thread(eventually, lambda: not watchers(daemon))

    asyncio.run_coroutine_threadsafe(cancelled(), loop).result()
