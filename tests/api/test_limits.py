"""Floods, stalled clients and oversized requests cost only themselves."""

import asyncio
import re
import socket
from contextlib import ExitStack

import grpc
import numpy as np
import pytest

from geminet.api.admission import BUDGET_BYTES, Cargo
from geminet.api.rest.parameters import LARGEST_DEMANDS_BYTES
from geminet.daemon.inputs.journal import Note
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.workers import Budget
from geminet.formats.syntax.json_text import MAX_CONTAINERS, MAX_VALUES
from geminet.storage.record_store import RecordStore
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceStub
from harness.daemon import PATIENCE_SECONDS, running_daemon
from harness.examples import SQUARE_DEMANDS, down, exported_splits, load_square, write
from harness.waiting import eventually
from tests.daemon.loop.test_control_loop import SQUARE_FILE, Rig
from tests.daemon.watcher import Watcher

SERVICE = "/geminet.v1.TrafficEngineeringService"


@pytest.fixture(scope="module")
def impatient():
    with running_daemon("--stall-limit", 1) as daemon:
        yield daemon


def begin_request(daemon, head):
    host, port = daemon.rest.split(":")
    stream = socket.create_connection((host, int(port)), PATIENCE_SECONDS)
    stream.sendall(f"{head}\r\nHost: localhost\r\n\r\n".encode())
    return stream


def begin_largest_upload(daemon):
    head = f"PUT /v1/demands HTTP/1.1\r\nContent-Length: {LARGEST_DEMANDS_BYTES}"
    stream = begin_request(daemon, head + "\r\nExpect: 100-continue")
    assert stream.recv(1024).startswith(b"HTTP/1.1 100")  # It has been given room.
    return stream


class NotingStore(RecordStore):
    def __init__(self):
        super().__init__("memory")
        self.written = []

    def read(self):
        return {}

    def rewind(self):
        pass

    def _write(self, changes):
        self.written.append(set(changes) - {"head"})

    def close(self):
        pass


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.anyio
async def test_a_link_down_overtakes_waiting_matrices_and_they_share_a_write():
    rig = Rig(record_store := NotingStore())
    owner = asyncio.create_task(rig.state.run())
    await rig.writes.put_topology(SQUARE_FILE.read)
    owner.cancel()
    waiting = [asyncio.create_task(rig.put_demands()) for _ in range(10)]
    while len(rig.state._routine) < 10:  # noqa: ASYNC110
        await asyncio.sleep(0.001)
    failure = asyncio.create_task(rig.change("ab", up=False))
    while not rig.state._urgent:  # noqa: ASYNC110
        await asyncio.sleep(0.001)
    owner = asyncio.create_task(rig.state.run())
    assert await asyncio.gather(failure, *waiting) == list(range(2, 13))
    assert record_store.written == [{"topology"}, {"topology"}, {"demands"}]
    assert (await rig.state.write(lambda same: same, Note("", ""))).revision == 12
    owner.cancel()


@pytest.mark.anyio
async def test_requests_wait_for_room_and_give_up_in_the_end():
    budget, order = Budget("uploads", 10, most_requests=3, patience_seconds=0.2), []

    async def take(size):
        async with budget.take(size):
            order.append(size)

    async with budget.take(8) as lower:
        large, medium = map(asyncio.ensure_future, (take(9), take(5)))
        await asyncio.sleep(0)
        with pytest.raises(Refusal, match="limit of 3 uploads"):
            await take(1)
        assert order == []
        lower(5)
        await medium
        with pytest.raises(Refusal) as refused:
            await large
    await take(10)
    assert (order, refused.value.reason) == ([5, 10], Reason.BUSY)


def test_uploads_that_hold_all_their_memory_do_not_keep_a_link_down_out(daemon, http):
    with ExitStack() as uploads:
        for _ in range(BUDGET_BYTES[Cargo.UPLOAD] // LARGEST_DEMANDS_BYTES):
            uploads.enter_context(begin_largest_upload(daemon))
        body = b'{"demands": []}'
        head = f"PUT /v1/demands HTTP/1.1\r\nContent-Length: {len(body)}"
        with begin_request(daemon, head) as waiting:
            waiting.sendall(body)
            assert write(http, "PATCH", "links", down("a", "b"))["mlu"] == pytest.approx(0.8)
            uploads.close()
            assert waiting.recv(1024).startswith(b"HTTP/1.1 200")


def test_an_upload_that_stalls_gives_its_room_back(impatient):
    load_square(impatient.http)
    for _ in range(3):
        with begin_largest_upload(impatient) as stream:
            assert stream.recv(1024).startswith(b"HTTP/1.1 408")
    assert impatient.http.put("/v1/demands", json=SQUARE_DEMANDS).status_code == 200


@pytest.mark.parametrize("earlier", [b"", b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"])
def test_a_client_that_trickles_its_headers_is_dropped(impatient, earlier):
    def is_dropped():
        try:
            stream.sendall(b"a")
        except ConnectionError:
            return True

    address = impatient.http.base_url.host, impatient.http.base_url.port
    with socket.create_connection(address) as stream:
        stream.sendall(earlier + b"GET /healthz HTTP/1.1\r\nX-Slow: ")
        eventually(is_dropped)


def test_a_stalled_watcher_and_download_are_dropped_and_the_watcher_resumes(impatient):
    http, watcher, count = impatient.http, Watcher(), 150
    ends = [(node, (node + step) % count) for node in range(count) for step in (1, 2)]
    edges = [{"source": source, "target": target, "capacity": 1e9} for source, target in ends]
    nodes = [{"id": node} for node in range(count)]
    write(http, "PUT", "topology", {"nodes": nodes, "edges": edges})
    narrow = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]
    # This window takes a whole plan, so the daemon does not wait however slowly the test reads.
    wide = [*narrow, ("grpc.http2.lookahead_bytes", 2**26)]
    with (
        grpc.insecure_channel(impatient.grpc, wide) as channel,
        grpc.insecure_channel(impatient.grpc, narrow) as stalling,
    ):
        watch = TrafficEngineeringServiceStub(channel).WatchPlan
        watcher.apply_update(stream := watch(pb.WatchPlanRequest()))
        stream.cancel()
        stream = TrafficEngineeringServiceStub(stalling).WatchPlan(
            pb.WatchPlanRequest(**watcher.position)
        )
        plan = write(http, "PUT", "topology", {"nodes": nodes[::-1], "edges": edges})
        with begin_request(impatient, "GET /v1/plan/export HTTP/1.1"):
            apis = lambda: sorted(one["api"] for one in impatient.events("client_dropped"))  # noqa: E731
            eventually(apis, lambda dropped: dropped == ["grpc", "rest"])
        metrics = http.get("/metrics").text
        assert "geminet_dropped_watchers_total 1.0" in metrics
        assert "geminet_watchers 0.0" in metrics
        with pytest.raises(grpc.RpcError) as ended:
            list(stream)
        assert ended.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        watcher.catch_up(watch(pb.WatchPlanRequest(**watcher.position)), plan["revision"])
    assert watcher.splits == exported_splits(http.get("/v1/plan/export").content)
    assert not impatient.events("request_failed")


@pytest.mark.parametrize(
    ("route", "start", "item", "count", "words"),
    [
        ("demands", b'{"matrix": [', b"[],", MAX_CONTAINERS, "lists and objects"),
        ("demands", b'{"matrix": [', b"1,", MAX_VALUES + 1, "values"),
        ("demands", b"", b"1 ", MAX_VALUES + 1, "separators"),
        ("demands", b"", b"1\n", MAX_CONTAINERS + 1, "lines"),
        ("topology", b'{"edges": [], "nodes": [', b'{"id": 1},', 4_000, "limit of 4,000"),
    ],
    ids=["containers", "values", "cells", "lines", "nodes"],
)
def test_a_body_beyond_a_limit_is_refused_by_name(http, route, start, item, count, words):
    reply = http.put(f"/v1/{route}", content=start + item * count + b'{"id": 0}]}' * bool(start))
    assert (reply.status_code, words in reply.json()["detail"]) == (400, True)


@pytest.mark.parametrize(
    ("messages", "code"),
    [
        ([], "INVALID_ARGUMENT"),
        ([b"\xff"], "INVALID_ARGUMENT"),
        ([bytes(2**23 + 1)], "RESOURCE_EX"),
    ],
    ids=["none", "garbled", "large"],
)
def test_an_rpc_with_no_usable_request_is_refused(channel, messages, code):
    with pytest.raises(grpc.RpcError) as refused:
        channel.stream_unary(f"{SERVICE}/UpdateLinks")(iter(messages))
    assert refused.value.code().name.startswith(code)


def test_no_request_adds_a_series(http):
    def series():
        return set(re.findall(r"^[^#\s]\S*", http.get("/metrics").text, re.MULTILINE))

    before = series()
    for name in map(str, np.random.default_rng(0).integers(10**9, size=5)):
        http.get(f"/v1/{name}", headers={"Geminet-Actor": name})
        http.patch("/v1/links", json=down(name, name))
        write(http, "PUT", "topology", {"nodes": [{"id": name}], "edges": []})
    assert series() == before
