"""Nothing that was acknowledged is lost: kills, full disks, rival writers and backups."""

import os
import resource
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import grpc
import httpx
import pytest

from geminet.cli.main import main
from geminet.v1 import operator_pb2
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.operator_pb2_grpc import OperatorServiceStub
from harness.daemon import complaint, running_daemon
from harness.examples import SQUARE_DEMANDS, down, load_square, square, write
from harness.requirements import require
from harness.waiting import eventually
from tests.daemon.rich_state import everything, fill, kinds_of_events


def metric_of(http, source, target):
    edges = http.get("/v1/topology").json()["edges"]
    return next(
        one["metric"] for one in edges if (one["source"], one["target"]) == (source, target)
    )


def test_a_kill_among_concurrent_writes_loses_none_that_was_acknowledged(tmp_path):
    acknowledged, enough = {}, threading.Event()

    def keep_writing(http, ends):
        with suppress(httpx.TransportError):
            for metric in count(2):
                change = {"source": ends[0], "target": ends[1], "metric": metric}
                revision = http.patch("/v1/links", json={"links": [change]}).json()["revision"]
                acknowledged[ends] = metric, revision
                if revision > 100:
                    enough.set()

    with running_daemon("--state-dir", tmp_path) as daemon, ThreadPoolExecutor(4) as pool:
        load_square(daemon.http)
        writers = [
            pool.submit(keep_writing, daemon.http, ends) for ends in ("ab", "bd", "ac", "cd")
        ]
        eventually(enough.is_set)
        daemon.stop(signal.SIGKILL)
        assert [writer.result() for writer in writers] == [None] * 4
    with running_daemon("--state-dir", tmp_path) as daemon:
        for ends, (metric, revision) in acknowledged.items():
            assert metric_of(daemon.http, *ends) in (metric, metric + 1)  # One was on its way.
            assert daemon.http.get("/v1/plan").json()["revision"] >= revision


def test_a_rollback_survives_a_kill_even_unawaited(tmp_path):
    with running_daemon("--state-dir", tmp_path) as daemon:
        write(daemon.http, "PUT", "topology", square())
        idle = everything(daemon.http)["splits"]
        write(daemon.http, "PUT", "demands", SQUARE_DEMANDS)
        assert everything(daemon.http)["splits"] != idle
        assert daemon.http.post("/v1/plan/rollback?force=true").json()["revision"] == 3
        daemon.stop(signal.SIGKILL)
    with running_daemon("--state-dir", tmp_path) as daemon:
        assert everything(daemon.http)["splits"] == idle


def test_a_kill_before_the_plan_is_stored_leads_to_the_same_plan(tmp_path):
    with running_daemon("--state-dir", tmp_path) as daemon:
        write(daemon.http, "PUT", "topology", square())
    earlier = (tmp_path / "plan.sqlite3").read_bytes()
    with running_daemon("--state-dir", tmp_path) as daemon:
        write(daemon.http, "PUT", "demands", SQUARE_DEMANDS)
        state = everything(daemon.http)
    (tmp_path / "plan.sqlite3").write_bytes(earlier)
    with running_daemon("--state-dir", tmp_path) as daemon:
        resumed = everything(daemon.http)
    state["plan"]["lower_bound"] = pytest.approx(0.4, rel=0.01)  # It is proved anew.
    assert resumed == state
    assert not daemon.events("solve_failed")


def limit_files(daemon, size):
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_with_no_room_to_write_it_refuses_yet_routes_around_a_failure(tmp_path):
    with running_daemon("--state-dir", tmp_path) as daemon:
        http = daemon.http
        load_square(http)
        limit_files(daemon, 0)
        refused = http.put("/v1/demands", json={"demands": []})
        assert (refused.status_code, refused.json()["reason"]) == (507, "not_stored")
        assert "state.sqlite3" in refused.json()["detail"]
        assert http.get("/v1/status").json()["revision"] == 2

        reply = http.patch("/v1/links?wait=true", json=down("a", "b")).json()
        assert (reply["not_stored"], reply["plan"]["mlu"]) == (True, pytest.approx(0.8))
        assert "geminet_storage_failing 1.0" in http.get("/metrics").text
        assert http.get("/v1/backup").headers["Geminet-Revision"] == "3"

        daemon.wait_for("history_not_stored")
        limit_files(daemon, resource.RLIM_INFINITY)
        eventually(lambda: not http.get("/v1/status").json()["storage_failing"])
        daemon.stop(signal.SIGKILL)
    with running_daemon("--state-dir", tmp_path) as daemon:
        plan = daemon.http.get("/v1/plan").json()
        assert (plan["revision"], plan["mlu"]) == (3, pytest.approx(0.8))
        assert daemon.http.get("/v1/history").json()["events"][0]["kind"] == "links"


def test_storage_counts_as_failing_until_the_refused_write_would_fit(tmp_path):
    def failing():
        return daemon.http.get("/v1/status").json()["storage_failing"]

    with running_daemon("--state-dir", tmp_path) as daemon:
        load_square(daemon.http)
        limit_files(daemon, 100_000)
        larger = square() | {"nodes": [{"id": name} for name in "abcd"]}
        larger["nodes"][0]["label"] = "a" * 200_000
        assert daemon.http.put("/v1/topology", json=larger).status_code == 507
        time.sleep(2.5)  # for two tries
        assert failing()
        limit_files(daemon, resource.RLIM_INFINITY)
        eventually(lambda: not failing())  # though no client writes again
    with running_daemon("--state-dir", tmp_path) as daemon:
        assert daemon.http.get("/v1/status").json()["revision"] == 2


@pytest.fixture
def small_disk(tmp_path):
    require(os.geteuid() == 0, "mounting a small file system needs root")
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", tmp_path], check=True)
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


def test_it_starts_on_a_full_disk_and_names_the_cause(small_disk):
    with running_daemon("--state-dir", small_disk) as daemon:
        load_square(daemon.http)
    with suppress(OSError):
        (small_disk / "filler").write_bytes(bytes(2**20))
    with running_daemon("--state-dir", small_disk) as daemon:
        larger = square() | {"nodes": [{"id": name} for name in [*"abcd", *range(2000)]]}
        assert "disk is full" in daemon.http.put("/v1/topology", json=larger).json()["detail"]
        assert write(daemon.http, "PATCH", "links", down("a", "b"))["mlu"] == pytest.approx(0.8)


def test_of_two_writers_that_expect_one_revision_only_one_wins(http, stub):
    revision = http.get("/v1/status").json()["revision"]

    def put(expected):
        headers = {"Geminet-Expected-Revision": str(expected)}
        return http.put("/v1/demands", json=SQUARE_DEMANDS, headers=headers)

    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(put, [revision] * 8))
    assert sorted(reply.status_code for reply in replies) == [200] + [409] * 7
    assert put(revision).json()["reason"] == "stale_revision"
    assert put("-1").status_code == 400

    request = pb.PutDemandsRequest(list=pb.DemandList())
    with pytest.raises(grpc.RpcError) as refused:
        stub.PutDemands(request, metadata=[("geminet-expected-revision", str(revision))])
    assert refused.value.code() == grpc.StatusCode.ABORTED
    expecting = [("geminet-expected-revision", str(revision + 1))]
    assert stub.PutDemands(request, metadata=expecting).revision == revision + 2
    assert http.put("/v1/demands", json=SQUARE_DEMANDS).json() == {"revision": revision + 3}


def test_backups_by_every_way_restore_everything(tmp_path, capsys):
    def geminet(*words):
        capsys.readouterr()
        return main(list(map(str, words))), capsys.readouterr().err

    first = tmp_path / "first"
    with running_daemon("--state-dir", first) as daemon:
        fill(daemon.http)
        state, events = everything(daemon.http), kinds_of_events(daemon.http)
        assert geminet("backup", tmp_path / "rest.zip", "--rest", daemon.rest) == (0, "")
        with grpc.insecure_channel(daemon.grpc, [("grpc.enable_http_proxy", 0)]) as channel:
            pieces = OperatorServiceStub(channel).ExportBackup(operator_pb2.ExportBackupRequest())
            (tmp_path / "grpc.zip").write_bytes(b"".join(piece.data for piece in pieces))
        assert "another daemon" in geminet("backup", tmp_path / "no.zip", "--state-dir", first)[1]
    assert geminet("backup", tmp_path / "folder.zip", "--state-dir", first) == (0, "")
    assert "holds state" in geminet("restore", tmp_path / "rest.zip", "--state-dir", first)[1]

    for way in ("rest", "grpc", "folder"):
        assert geminet("restore", tmp_path / f"{way}.zip", "--state-dir", tmp_path / way) == (0, "")
        with running_daemon("--state-dir", tmp_path / way) as daemon:
            assert (everything(daemon.http), kinds_of_events(daemon.http)) == (state, events)

    data = (tmp_path / "rest.zip").read_bytes()
    (tmp_path / "cut.zip").write_bytes(data[:200] + data[210:])
    status, message = geminet("restore", tmp_path / "cut.zip", "--state-dir", tmp_path / "new")
    assert (status, "cut.zip: it is damaged" in message) == (2, True)
    assert not (tmp_path / "new").exists()

    damaged = (first / "plan.sqlite3").read_bytes().replace(b"made_from", b"made_frum")
    (first / "plan.sqlite3").write_bytes(damaged)
    assert "plan.sqlite3: it is damaged" in complaint("--state-dir", first)
    assert (first / "plan.sqlite3").read_bytes() == damaged
