"""The real daemon and real bridges: restarts, and traffic that it measures for itself."""

import re
import signal
import time

import numpy as np
import pytest

from geminet.formats.topologies.node_link import topology_to_document
from geminet.stages import STAGES
from geminet.switches.lab.packets import random_flows
from geminet.switches.sync.clean_up import DRAIN_SECONDS
from harness.daemon import running_daemon
from harness.examples import write
from harness.waiting import eventually
from tests.switches.rig import running_relay
from tests.switches.ring import ring_lab, until_in_sync

OPENFLOW = "--openflow", "127.0.0.1:0"


@pytest.fixture
def lab():
    with ring_lab() as running:
        yield running


def test_a_killed_daemon_returns_with_no_table_write_and_no_loss(lab, tmp_path):
    flags, topology, rng = (
        (*OPENFLOW, "--state-dir", tmp_path),
        lab.topology,
        np.random.default_rng(0),
    )
    packets = [
        one for end in topology.nodes[1:] for one in random_flows(topology.nodes[0], end, 10, rng)
    ]
    with running_daemon(*flags) as first, running_relay(first.openflow) as relay:
        lab.connect(relay.address)
        write(first.http, "PUT", "topology", topology_to_document(topology))
        for _ in range(3):  # The plan in force now depends on more than the last inputs.
            write(first.http, "PUT", "demands", {"matrix": rng.lognormal(11, 1, (5, 5)).tolist()})
        until_in_sync(first.http, 14)
        lab.set_link(topology.links[0], up=False)
        until_in_sync(first.http, 12)
        time.sleep(2 * DRAIN_SECONDS)  # Old entries are cleaned up.
        writes = relay.writes()
        assert writes

        with lab.steady_traffic(packets, per_second=300) as fates:
            first.stop(signal.SIGKILL)
            with running_daemon(*flags) as second:
                relay.lead_to(second.openflow)
                until_in_sync(second.http, 12)
                time.sleep(DRAIN_SECONDS + 0.5)
                assert relay.writes() == writes
        assert len(fates) > 300
        assert all(arrival for _, arrival in fates)

        lab.set_link(topology.links[0], up=True)  # while no daemon runs
        with running_daemon(*flags) as third:
            relay.lead_to(third.openflow)
            until_in_sync(third.http, 14)


def test_counters_close_the_loop(lab):
    source, target = lab.topology.nodes[0], lab.topology.nodes[2]
    packets = random_flows(source, target, 50, np.random.default_rng(0))
    with running_daemon(*OPENFLOW, "--measure", 1) as daemon:
        lab.connect(daemon.openflow)
        write(daemon.http, "PUT", "topology", topology_to_document(lab.topology))
        until_in_sync(daemon.http, 14)

        def divided():
            reply = daemon.http.get("/v1/plan/splits", params={"source": "a", "target": "c"})
            return reply.json()["splits"][0]["paths"][0]["ratio"] < 0.6

        assert not divided()
        with lab.steady_traffic(packets, per_second=300):
            eventually(divided)
            demands = daemon.http.get("/v1/demands").json()
    assert demands["planned_for"] == "forecast"
    assert np.argwhere(demands["matrix"]).tolist() == [[0, 2]]


def test_shadow_mode_writes_nothing_and_a_drain_empties_a_link(lab):
    topology, link = lab.topology, lab.topology.links[0]
    with (
        running_daemon(*OPENFLOW, "--mode", "shadow") as daemon,
        running_relay(daemon.openflow) as relay,
    ):
        lab.connect(relay.address)
        write(daemon.http, "PUT", "topology", topology_to_document(topology))
        eventually(lambda: daemon.http.get("/v1/status").json()["switches"] == {"shadow": 5})
        for up in (False, True):  # It still hears of failures.
            lab.set_link(link, up=up)
            eventually(
                lambda up=up: daemon.http.get("/v1/status").json()["links"]["down"] == 2 - 2 * up
            )
        assert not relay.writes()

        write(daemon.http, "PUT", "mode", {"mode": "active"})
        packets = random_flows(*topology.nodes[:2], 40, np.random.default_rng(0))
        for drained in (False, True):
            change = {"source": link.source, "target": link.target, "drained": drained}
            write(daemon.http, "PATCH", "links", {"links": [change]})
            until_in_sync(daemon.http, 14)
            before = lab.packets_carried()
            assert all(lab.send(packets))
            assert (lab.packets_carried() - before)[link] == (0 if drained else 40)


def test_every_stage_from_the_request_to_the_last_barrier_is_timed(lab):
    with running_daemon(*OPENFLOW, "--robust", 1) as daemon:
        lab.connect(daemon.openflow)
        write(daemon.http, "PUT", "topology", topology_to_document(lab.topology))
        for seed in range(3):
            matrix = np.random.default_rng(seed).lognormal(11, 1, (5, 5))
            write(daemon.http, "POST", "measurements", {"matrix": matrix.tolist()})
        until_in_sync(daemon.http, 14)
        page = daemon.http.get("/metrics").text
    sums = re.findall(r'geminet_stage_duration_seconds_sum{stage="(\w+)"} (\S+)', page)
    assert {stage for stage, seconds in sums if float(seconds) > 0} >= set(STAGES)
