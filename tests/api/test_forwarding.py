"""Writes and plan streams sent to a standby: real daemons, a real etcd, and stock clients."""

import asyncio
import signal
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import chain, count, product
from pathlib import Path
from types import SimpleNamespace

import grpc
import httpx
import numpy as np
import pytest

from geminet.api.forwarding import Forwarding
from geminet.daemon.inputs.state import Leadership
from geminet.daemon.refusals import Refusal
from geminet.daemon.settings import Settings
from geminet.storage.election import Election, Leader
from geminet.tls import TlsFiles
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceStub
from harness.daemon import clean_environment, running_daemon
from harness.etcd import running_etcd
from harness.examples import SQUARE_DEMANDS, load_square, npy_bytes, square
from harness.waiting import PATIENCE_SECONDS, eventually
from tests.api.test_security import READER, TOKENS, WRITER, bearing
from tests.releases.releases import RELEASES, unpack
from tests.support.certificates import Authority

SERVICE_NAME = "geminet.example"  # the only name in the daemons' certificates
AS_WRITER = tuple(bearing(WRITER).items())


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """The flags for an etcd and for tokens."""
    folder = tmp_path_factory.mktemp("forwarding")
    (folder / "tokens.toml").write_text(TOKENS)
    with running_etcd(folder) as etcd:
        yield SimpleNamespace(
            etcd=etcd, flags=("--etcd", etcd.url, "--tokens", folder / "tokens.toml")
        )


@contextmanager
def serving(place, prefix, *flags, tls=None, **options):
    """A daemon whose `http` and `stub` are stock clients. `tls` is a caller's files."""
    with ExitStack() as stack:
        flags = *place.flags, "--etcd-prefix", prefix, *flags
        daemon = stack.enter_context(running_daemon(*flags, **options))
        settings = [("grpc.enable_http_proxy", 0), ("grpc.ssl_target_name_override", SERVICE_NAME)]
        if tls is None:
            channel = grpc.insecure_channel(daemon.grpc, settings[:1])
        else:
            pems = (file.read_bytes() for file in (tls.ca, tls.key, tls.cert))
            channel = grpc.secure_channel(
                daemon.grpc, grpc.ssl_channel_credentials(*pems), settings
            )
            trust = tls.client_context()
            trust.check_hostname = False
            # From an address of its own, so that the history can tell it from the standby.
            transport = httpx.HTTPTransport(verify=trust, local_address="127.0.0.9")
            url = f"https://{daemon.rest}"
            daemon.http = stack.enter_context(
                httpx.Client(base_url=url, transport=transport, timeout=PATIENCE_SECONDS)
            )
        daemon.http.headers.update(bearing(WRITER))
        daemon.http.follow_redirects = True
        daemon.stub = TrafficEngineeringServiceStub(stack.enter_context(channel))
        yield daemon


@pytest.fixture(scope="module")
def pair(place, tmp_path_factory):
    """A leader and a standby with mutual TLS, each with its own certificate, and with tokens."""
    servers = Authority(tmp_path_factory.mktemp("servers"), intermediate=True)
    clients = Authority(tmp_path_factory.mktemp("clients"))
    caller, peer = clients.issue("caller"), clients.issue("peer")
    caller = TlsFiles(caller.cert, caller.key, servers.file)
    with ExitStack() as stack:

        def start(name, *flags):
            own = servers.issue(name, [SERVICE_NAME])
            flags += "--tls-cert", own.cert, "--tls-key", own.key, "--tls-client-ca", clients.file
            flags += "--tls-client-cert", peer.cert, "--tls-client-key", peer.key, "--lease", 30
            return stack.enter_context(serving(place, "/pair", *flags, tls=caller))

        leader, standby = start("first"), start("second", "--allowed-hosts", SERVICE_NAME)
        load_square(standby.http)
        yield leader, standby


def capacity_change(source, target, capacity):
    return {"source": source, "target": target, "capacity": capacity, "both_directions": False}


def update_links(daemon, change, *, metadata=AS_WRITER, wait=False, **options):
    request = pb.UpdateLinksRequest(links=[change], wait=wait)
    return daemon.stub.UpdateLinks(request, metadata=metadata, **options)


def refusal_of(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as refused:
        call(*arguments, **options)
    return refused.value.code().name, dict(refused.value.trailing_metadata()).get("geminet-reason")


def newest_event(daemon):
    return daemon.http.get("/v1/history?limit=1").json()["events"][0]


def forwarded(daemon, api):
    lines = daemon.http.get("/metrics").text.splitlines()
    (line,) = (
        one for one in lines if one.startswith(f'geminet_forwarded_requests_total{{api="{api}"')
    )
    return float(line.split()[1])


def test_a_rest_write_is_the_callers_own_and_can_be_read_back_at_once(pair):
    leader, standby = pair
    # The leader does not answer to this name, and the page's own writes carry an origin.
    headers = {"Host": SERVICE_NAME, "Origin": f"https://{SERVICE_NAME}", "Geminet-Actor": "ann"}
    reply = standby.http.put("/v1/demands?wait=true", json=SQUARE_DEMANDS, headers=headers)
    assert (reply.status_code, reply.history) == (200, [])
    revision = reply.json()["plan"]["revision"]
    assert standby.http.get("/v1/demands").json()["revision"] == revision
    assert newest_event(leader)["by"] == "controller (ann) at 127.0.0.9 via 127.0.0.1"

    body = npy_bytes(np.full((4, 4), 1e8))
    pieces = (body[at : at + 50] for at in range(0, len(body), 50))
    expecting = {"Geminet-Expected-Revision": str(revision)}
    assert standby.http.put("/v1/demands", content=pieces, headers=expecting).is_success
    assert leader.http.get("/v1/demands").json()["matrix"][0] == [0, 1e8, 1e8, 1e8]
    stale = standby.http.put("/v1/demands", content=body, headers=expecting)
    assert (stale.status_code, stale.json()["reason"]) == (409, "stale_revision")


@pytest.mark.parametrize(
    ("method", "route", "body", "status"),
    [
        ("PUT", "demands?dry_run=true", b"{}", 400),
        ("PATCH", "links", b"{", 400),
        ("DELETE", "drains/7", b"", 404),
        ("DELETE", "models/no%20such%2Fmodel", b"", 404),
        ("POST", "topology", b"", 405),
        pytest.param("PUT", "mode", bytes(2**23), 413, id="too large"),
    ],
)
def test_a_refusal_comes_back_as_the_leader_gave_it(pair, method, route, body, status):
    direct, relayed = (one.http.request(method, f"/v1/{route}", content=body) for one in pair)
    assert (relayed.status_code, relayed.content) == (status, direct.content)
    assert {**relayed.headers, "date": ""} == {**direct.headers, "date": ""}


def test_an_rpc_and_the_plan_stream_go_through(pair):
    leader, standby = pair
    stream = standby.stub.WatchPlan(pb.WatchPlanRequest(), metadata=tuple(bearing(READER).items()))
    ends = (message.end for message in stream if message.HasField("end"))
    first = next(ends)
    reply = update_links(standby, capacity_change("a", "b", 5e9), wait=True)
    assert reply.plan.revision == reply.revision > first.revision
    eventually(lambda: next(ends).revision == reply.revision)
    assert newest_event(leader)["by"] == "controller at 127.0.0.1 via 127.0.0.1"
    assert "geminet_watchers 1.0" in leader.http.get("/metrics").text
    stream.cancel()
    eventually(lambda: "geminet_watchers 0.0" in leader.http.get("/metrics").text)

    change, stale = capacity_change("a", "b", 1e9), (*AS_WRITER, ("geminet-expected-revision", "1"))
    assert refusal_of(update_links, standby, change, metadata=stale) == (
        "ABORTED",
        "stale_revision",
    )
    unknown = capacity_change("a", "z", 1e9)
    assert refusal_of(update_links, standby, unknown) == ("INVALID_ARGUMENT", "invalid_input")


def test_no_connection_outlives_its_request(pair):
    _, standby = pair
    files = Path(f"/proc/{standby.process.pid}/fd")
    before = len(list(files.iterdir()))
    for _ in range(20):
        refusal_of(update_links, standby, capacity_change("a", "z", 1e9))
        standby.http.patch("/v1/links", content=b"{")
    eventually(lambda: len(list(files.iterdir())), lambda now: now < before + 5)


def test_a_plans_number_means_the_same_on_a_standby_that_missed_some(pair):
    leader, standby = pair
    standby.process.send_signal(signal.SIGSTOP)
    try:
        for capacity in 2e9, 4e9, 8e9:
            plan = update_links(leader, capacity_change("a", "b", capacity), wait=True).plan
    finally:
        standby.process.send_signal(signal.SIGCONT)
    seen = eventually(
        lambda: standby.http.get("/v1/plan").json(), lambda now: now["revision"] == plan.revision
    )
    assert seen["plan_number"] == plan.plan_number


def test_a_standby_says_how_many_pairs_the_leaders_plan_changed(pair):
    leader, standby = pair
    plan = update_links(leader, capacity_change("a", "b", 1e6), wait=True).plan
    seen = eventually(
        lambda: standby.http.get("/v1/plan").json(), lambda now: now["revision"] == plan.revision
    )
    update_links(leader, capacity_change("a", "b", 8e9), wait=True)
    assert seen["changed_pairs"] == plan.changed_pairs > 0


def test_the_standby_lends_no_rights_and_only_it_can_name_a_caller(pair):
    leader, standby = pair
    before, change = newest_event(leader)["id"], capacity_change("a", "b", 1e9)
    for token, status, reason in ("unknown", 401, "unauthenticated"), (READER, 403, "forbidden"):
        headers = bearing(token)
        assert standby.http.put("/v1/demands", json={}, headers=headers).status_code == status
        assert refusal_of(update_links, standby, change, metadata=(*headers.items(),))[1] == reason
    sent, claim = forwarded(standby, "rest"), {"geminet-forwarded": "guess 10.0.0.1"}
    for daemon in pair:
        refused = daemon.http.put("/v1/demands", json=SQUARE_DEMANDS, headers=claim)
        assert (refused.status_code, refused.json()["reason"]) == (503, "not_leader")
        metadata = *AS_WRITER, *claim.items()
        assert refusal_of(update_links, daemon, change, metadata=metadata)[1] == "not_leader"
    assert (newest_event(leader)["id"], forwarded(standby, "rest")) == (before, sent)


def test_a_write_waits_for_a_paused_leader_and_is_dropped_with_its_caller(pair):
    leader, standby = pair
    before = newest_event(leader)["revision"]
    with ThreadPoolExecutor(1) as pool:
        leader.process.send_signal(signal.SIGSTOP)
        try:
            patient = pool.submit(update_links, standby, capacity_change("a", "b", 3e9))
            with pytest.raises(httpx.ReadTimeout):
                standby.http.put(
                    "/v1/mode", json={"mode": "frozen"}, timeout=httpx.Timeout(60, read=1)
                )
            with pytest.raises(grpc.RpcError):
                update_links(standby, capacity_change("a", "c", 4e9), timeout=0.5)
        finally:
            leader.process.send_signal(signal.SIGCONT)
    assert patient.result().revision == before + 1
    assert update_links(standby, capacity_change("a", "b", 6e9)).revision == before + 2


@pytest.mark.parametrize(
    ("own", "leaders", "words"),
    [
        ("tls", "none", "it has no TLS"),
        ("none", "mutual", "admits fewer callers"),
        ("tls", "mutual", "admits fewer callers"),
        ("other callers", "mutual", "admits fewer callers"),
        ("other callers", "other callers", "give --tls-client-cert"),
        ("mutual", "older", "older version"),
    ],
)
def test_a_standby_does_not_forward_past_the_leaders_tls(tmp_path, own, leaders, words):
    files, other = Authority(tmp_path / "ours").issue("daemon"), Authority(tmp_path / "other")
    tls = {"tls_cert": files.cert, "tls_key": files.key}
    settings = {
        "none": Settings(),
        "tls": Settings(**tls),
        "mutual": Settings(**tls, tls_client_ca=files.ca),
        "other callers": Settings(**tls, tls_client_ca=other.file),
    }
    identity = None if leaders == "older" else settings[leaders].api_tls.identity()
    url = f"{'http' if leaders == 'none' else 'https'}://127.0.0.1:1"
    leadership = Leadership(alone=False, other=Leader(1, url, None, "", identity))
    forwarding = Forwarding(SimpleNamespace(leadership=leadership), settings[own])
    with pytest.raises(Refusal, match=words) as refused:
        asyncio.run(forwarding.forward(hop=None))
    assert refused.value.leader.rest == url


def test_a_standby_that_cannot_verify_the_leader_sends_nothing_and_names_it(place, tmp_path):
    authority = Authority(tmp_path)
    real, published = (authority.issue(name, [SERVICE_NAME]) for name in ("real", "published"))
    flags = "--tls-cert", real.cert, "--tls-key", real.key, "--stall-limit", 2
    with serving(place, "/elsewhere", *flags, tls=real) as other:
        election = Election(place.etcd.client(), "/unverified", 600)
        identity = TlsFiles(published.cert, published.key).identity()
        election.campaign(f"https://{other.rest}", other.grpc, identity)
        with serving(place, "/unverified", *flags, tls=real) as standby:
            reply = standby.http.put("/v1/mode?wait=true", json={}, follow_redirects=False)
            assert (reply.status_code, reply.json()["reason"]) == (307, "not_leader")
            assert reply.headers["Location"] == f"https://{other.rest}/v1/mode?wait=true"
            assert "certificate verify failed" in reply.json()["detail"]
            with pytest.raises(grpc.RpcError, match="CERTIFICATE_VERIFY_FAILED") as refused:
                update_links(standby, capacity_change("a", "b", 1e9))
            assert dict(refused.value.trailing_metadata())["geminet-leader"] == other.grpc
            assert forwarded(standby, "rest") == forwarded(standby, "grpc") == 0


_RELEASED_CLIENT = """
import sys
from geminet.cli.main import main
from geminet.client import Client
with Client(sys.argv[1], token=sys.argv[3]) as client:
    updates, revision = client.watch(), client.put_demands({("a", "d"): 1e9}).revision
    assert any(update.plan.revision == revision for update in updates)
sys.exit(main(["mode", "active", "--rest", sys.argv[2]]))
"""


def test_an_upgrade_with_the_releases_daemon_and_clients(place, tmp_path):
    released = unpack(RELEASES[0].read("commit").strip(), tmp_path)
    with (
        serving(place, "/upgrade", "--lease", 10, environment=released) as old,
        serving(place, "/upgrade", "--lease", 10) as new,
    ):
        load_square(new.http)
        command = [sys.executable, "-c", _RELEASED_CLIENT, new.grpc, new.rest, WRITER]
        environment = clean_environment(**released, GEMINET_TOKEN=WRITER)
        subprocess.run(command, env=environment, check=True, timeout=PATIENCE_SECONDS)
        assert (forwarded(new, "rest"), forwarded(new, "grpc")) == (3, 2)
        assert newest_event(old)["by"].startswith("controller")
        old.stop()
        assert update_links(new, capacity_change("a", "b", 1e9), wait=True).revision == 4
        with serving(place, "/upgrade", environment=released) as old_standby:
            eventually(lambda: old_standby.http.get("/v1/plan").json().get("revision") == 4)
            pointed = old_standby.http.put("/v1/mode", json={}, follow_redirects=False)
            assert pointed.json()["leader"] == f"http://{new.rest}"


def test_without_a_leader_a_request_is_held_and_then_refused_as_safe_to_repeat(place):
    election = Election(place.etcd.client(), "/leaderless", 600)
    term = election.campaign("geminet restore", None)
    with serving(place, "/leaderless") as daemon, ThreadPoolExecutor(1) as pool:
        # The key names nothing that answers, so the write waits until this daemon takes over.
        held = pool.submit(daemon.http.put, "/v1/topology", json=square())
        with pytest.raises(TimeoutError):
            held.result(timeout=0.5)
        election.resign(term)
        assert held.result().json() == {"revision": 1}
    flags = "--lease", 2, "--stall-limit", 2
    with serving(place, "/leaderless", *flags) as daemon, place.etcd.paused():
        eventually(lambda: not daemon.http.get("/leaderz").is_success)
        refused = daemon.http.put("/v1/demands", json=SQUARE_DEMANDS)
        assert (refused.status_code, refused.json()["reason"]) == (503, "not_leader")
        assert refused.headers["Retry-After"] == "1"
        eventually(lambda: "etcd" in str(daemon.http.get("/v1/status").json()["notes"]))
        change = capacity_change("a", "b", 1e9)
        assert refusal_of(update_links, daemon, change) == ("UNAVAILABLE", "not_leader")


def test_a_write_that_a_hung_leader_has_is_not_sent_again(place):
    with serving(place, "/hung") as leader, serving(place, "/hung") as standby:
        load_square(leader.http)
        stream = standby.stub.WatchPlan(pb.WatchPlanRequest(), metadata=AS_WRITER)
        next(stream)

        def body():
            yield b'{"mode":'
            eventually(lambda: forwarded(standby, "rest"))
            leader.process.send_signal(signal.SIGSTOP)
            yield b'"frozen"}'

        try:
            doubt = standby.http.put("/v1/mode", content=body())
            assert (doubt.status_code, doubt.json()["reason"]) == (503, "unavailable")
            assert "may or may not have been applied" in doubt.json()["detail"]
            assert refusal_of(list, stream) == ("UNAVAILABLE", "unavailable")
        finally:
            leader.process.send_signal(signal.SIGCONT)
        # The woken leader has the whole request, but no lease, and now forwards in its turn.
        assert update_links(leader, capacity_change("a", "b", 1e9)).revision == 3
        assert standby.http.get("/v1/status").json()["mode"] == "active"
        eventually(
            lambda: [one.http.get("/v1/plans").json()["plans"][0] for one in (leader, standby)],
            lambda plans: len({(one["plan_number"], one["revision"]) for one in plans}) == 1,
        )


def test_of_a_thousand_writes_through_a_kill_none_acknowledged_is_lost(place):
    writes, writers = 1000, 16
    # Each write has a field of its own, so the final topology shows every one. No path has two
    # links, which leaves little to plan.
    links = list(product((f"from{n}" for n in range(20)), (f"to{n}" for n in range(25))))
    fields = list(product(links, ("capacity", "metric")))
    nodes = [{"id": one} for one in sorted({*chain(*links)})]
    edges = [{"source": source, "target": target, "capacity": 1} for source, target in links]
    topology = {"directed": True, "nodes": nodes, "edges": edges}
    # The lease must outlast a stall of a busy machine, or the roles swap before the kill.
    flags = "/thousand", "--paths-per-pair", 1, "--lease", 10
    killed, answered = threading.Event(), count(1)

    def write(number):
        """As a load balancer would: to each daemon in turn, and then to the one that is left."""
        daemon = standby if killed.is_set() or number % 2 else leader
        ((source, target), field), api = fields[number], ("rest", "grpc")[number // 2 % 2]
        change = {"source": source, "target": target, field: 2 + number, "both_directions": False}
        try:
            if api == "grpc":
                outcome = update_links(daemon, change).revision
            else:
                reply = daemon.http.patch("/v1/links", json={"links": [change]}).json()
                outcome = reply.get("reason") or reply["revision"]
        except grpc.RpcError as error:
            outcome = dict(error.trailing_metadata()).get("geminet-reason", "cut off")
        except httpx.TransportError:
            outcome = "cut off"
        if next(answered) == writes // 2:
            killed.set()
            leader.stop(signal.SIGKILL)
        return api, "leader" if daemon is leader else "standby", outcome

    with serving(place, *flags) as leader, serving(place, *flags) as standby:
        assert standby.http.put("/v1/topology", json=topology).is_success
        with ThreadPoolExecutor(writers) as pool:
            results = list(pool.map(write, range(writes)))
        final = standby.http.get("/v1/topology").json()["edges"]
        assert not leader.events("stepped_down")
        assert min(forwarded(standby, api) for api in ("rest", "grpc")) > 100

    stored = {((one["source"], one["target"]), key): one[key] for one in final for key in one}
    revisions = {n: outcome for n, (*_, outcome) in enumerate(results) if isinstance(outcome, int)}
    lost = [n for n in revisions if stored[fields[n]] != 2 + n]
    counts = Counter((*way, "ok" if isinstance(end, int) else end) for *way, end in results)
    print(f"{len(revisions)} acknowledged, {len(lost)} lost:", sorted(counts.items()))
    assert lost == []
    assert len(set(revisions.values())) == len(revisions)
    # Only those that the leader had as it died are in doubt. The rest were held, and got no 401.
    assert {key[1:] for key in counts if key[2] != "ok"} <= {
        ("leader", "cut off"),
        ("standby", "unavailable"),
    }
    assert len(revisions) >= writes - writers
