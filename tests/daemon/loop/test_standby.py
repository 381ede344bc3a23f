"""Two real daemons, a real etcd and real bridges. How long a takeover takes is a benchmark's."""

import signal
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from geminet.cli.main import main
from geminet.client import Client
from geminet.formats.topologies.node_link import topology_to_document
from geminet.switches.lab.packets import random_flows
from harness.daemon import complaint, running_daemon
from harness.etcd import running_etcd
from harness.examples import npy_bytes, write
from harness.waiting import eventually
from tests.daemon.rich_state import everything, fill, kinds_of_events
from tests.switches.rig import running_relay
from tests.switches.ring import ring_lab, until_in_sync


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd")) as running:
        yield running


@pytest.fixture
def start(etcd, request):
    """Starts a daemon. The first leads."""
    place = "--etcd", etcd.url, "--etcd-prefix", request.node.name
    with ExitStack() as daemons:
        yield lambda *flags: daemons.enter_context(running_daemon(*place, *flags))


def leads(daemon):
    return daemon.http.get("/leaderz").status_code == 200


def revision_of(daemon):
    return daemon.http.get("/v1/plan").json().get("revision")


@contextmanager
def paused(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_a_standby_mirrors_the_leader_and_takes_over(start, etcd, tmp_path, capsys):
    first, second = start(), start()
    fill(first.http)
    state = everything(first.http)
    eventually(lambda: revision_of(second) == state["plan"]["revision"])
    assert everything(second.http) == state
    assert (leads(first), leads(second)) == (True, False)
    assert "geminet_leader 0.0" in second.http.get("/metrics").text

    assert main(["mode", "active", "--rest", second.rest]) == 0

    with Client([second.grpc, first.grpc]) as client:
        updates, revision = client.watch(), client.add_measurement({("a", "d"): 1e9}).revision
        eventually(lambda: next(updates).plan.revision == revision)
        state, events = everything(first.http), kinds_of_events(first.http)
        assert first.stop() == 0
        eventually(lambda: leads(second))
        assert everything(second.http) == state
        assert kinds_of_events(second.http) == [*events, "leader"]
        assert client.put_demands({("a", "d"): 2e9}).revision == revision + 1
        eventually(lambda: next(updates).plan.revision == revision + 1)

    backup, place = str(tmp_path / "backup.zip"), ["--etcd", etcd.url, "--etcd-prefix", "/restored"]
    assert main(["backup", backup, "--rest", second.rest]) == main(["restore", backup, *place]) == 0
    assert everything(start(*place).http) == everything(second.http)
    assert main(["restore", backup, *place]) == 2
    assert "stop every daemon first" in capsys.readouterr().err


def test_a_matrix_larger_than_a_request_of_etcd_survives_a_kill(start):
    first, second = start(), start()
    edges = [{"source": 0, "target": 1, "capacity": 1e9}]
    write(first.http, "PUT", "topology", {"nodes": [{"id": n} for n in range(600)], "edges": edges})
    matrix = np.random.default_rng(0).random((600, 600)) * (1 - np.eye(600))
    assert first.http.put("/v1/demands", content=npy_bytes(matrix)).json() == {"revision": 2}
    first.stop(signal.SIGKILL)
    eventually(lambda: leads(second))
    assert second.http.get("/v1/demands").json()["matrix"] == matrix.tolist()


def test_a_standbys_older_topology_file_does_not_undo_a_newer_one(start, tmp_path):
    def start_with(node):
        (tmp_path / node).write_text(f'{{"nodes": [{{"id": "{node}"}}], "edges": []}}')
        return start("--topology", tmp_path / node)

    first, new = start_with("old"), start_with("new")
    old = start_with("old")
    with paused(old.process):
        first.stop()
        eventually(lambda: revision_of(new) == 2)
    new.stop()
    eventually(lambda: leads(old))
    assert old.http.get("/v1/topology").json()["nodes"] == [{"id": "new"}]


def test_a_pause_a_kill_and_no_etcd_lose_no_packet_and_no_write(start, etcd):
    rng, openflow = np.random.default_rng(0), ("--openflow", "127.0.0.1:0")
    first, second = start(*openflow), start(*openflow)

    def change_traffic(daemon):
        matrix = rng.lognormal(11, 1, (5, 5)) * (1 - np.eye(5))
        write(daemon.http, "PUT", "demands", {"matrix": matrix.tolist()})
        return matrix.tolist()

    def take_over(daemon, acknowledged):
        eventually(lambda: leads(daemon))
        assert daemon.http.get("/v1/demands").json()["matrix"] == acknowledged
        until_in_sync(daemon.http, 14)

    with ring_lab() as lab, running_relay(first.openflow) as relay:
        lab.connect(f"{relay.address},{second.openflow}")
        nodes = lab.topology.nodes
        packets = [one for end in nodes[1:] for one in random_flows(nodes[0], end, 10, rng)]
        write(first.http, "PUT", "topology", topology_to_document(lab.topology))
        change_traffic(first)
        until_in_sync(first.http, 14)
        eventually(lambda: second.http.get("/v1/status").json()["switches"] == {"standby": 5})

        with lab.steady_traffic(packets, per_second=200) as fates:
            acknowledged = change_traffic(first)  # perhaps halfway onto the switches
            with paused(first.process):
                take_over(second, acknowledged)
                change_traffic(second)
                until_in_sync(second.http, 14)
            woken = first.http.put("/v1/mode?wait=true", json={"mode": "active"}).json()
            assert 'forwarded_requests_total{api="rest"} 1.0' in first.http.get("/metrics").text
            assert revision_of(second) == woken["revision"]
            eventually(lambda: revision_of(first) == revision_of(second))

            writes, acknowledged = relay.writes(), change_traffic(second)
            second.stop(signal.SIGKILL)
            take_over(first, acknowledged)
            acknowledged = change_traffic(first)
            until_in_sync(first.http, 14)
            assert relay.writes() > writes

            with paused(etcd.process):
                eventually(lambda: not leads(first))
                refused = first.http.put("/v1/demands", json={"demands": []})
                assert (refused.status_code, refused.json()["reason"]) == (503, "not_leader")
                assert first.http.get("/readyz").status_code == 200
            take_over(first, acknowledged)
    assert len(fates) > 1000
    assert all(arrival for _, arrival in fates)


def test_etcd_and_a_folder_do_not_go_together(tmp_path):
    assert "--state-dir" in complaint("--etcd", "127.0.0.1:1", "--state-dir", tmp_path)
