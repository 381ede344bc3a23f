"""The real daemon and real bridges, with cables that lie."""

import json
import re
import signal
import time
from contextlib import contextmanager
from itertools import permutations

import grpc
import numpy as np
import pytest

from geminet.cli.main import main
from geminet.formats.files import read_topology
from geminet.formats.topologies.node_link import topology_to_document
from geminet.network.faults import LinkEnds
from geminet.switches.lab.bridges import ends_of
from geminet.switches.lab.packets import random_flows
from geminet.v1.operator_pb2 import GetStatusRequest
from geminet.v1.operator_pb2_grpc import OperatorServiceStub
from harness.daemon import complaint, running_daemon
from harness.examples import down, write
from harness.waiting import eventually
from tests.switches.plans import link
from tests.switches.rig import running_relay
from tests.switches.ring import ring_lab, until_in_sync

FLAGS = "--openflow", "127.0.0.1:0", "--probe-interval", 0.1, "--flap-hold", 0
MANY_ROUNDS_SECONDS = 1.5  # three times what it takes to call a link silent


class Network:
    def __init__(self, lab, daemon):
        self.lab, self.daemon, self.http = lab, daemon, daemon.http

    def link(self, ends):
        return link(self.lab.topology, ends)

    def status(self):
        return self.http.get("/v1/status").json()

    def until_faults(self, **expected):
        """Such as `ab="silent"`. It also waits until the switches have a plan without them."""

        def faults():
            return {
                one["source"] + one["target"]: one["fault"] for one in self.status()["link_faults"]
            }

        eventually(faults, lambda found: found == expected)
        until_in_sync(self.http, 14 - len(expected))

    def assert_all_pairs_talk(self):
        rng, pairs = np.random.default_rng(0), list(permutations(self.lab.topology.nodes, 2))
        arrivals = self.lab.send([one for pair in pairs for one in random_flows(*pair, 5, rng)])
        assert [one and one.node for one in arrivals] == [b.id for _, b in pairs for _ in range(5)]

    def command(self, capsys, *words):
        assert main([*map(str, words), "--rest", self.daemon.rest]) == 0
        return re.sub(" +", " ", capsys.readouterr().out)

    def set_interfaces(self, ends, *settings):
        for end in ends:
            self.lab.ovs.configure("set", "interface", self.lab.interface(end), *settings)


@contextmanager
def in_charge(lab, *flags, document=None):
    with running_daemon(*FLAGS, *flags) as daemon:
        lab.connect(daemon.openflow)
        if document:
            write(daemon.http, "PUT", "topology", document)
        yield Network(lab, daemon)
        assert not [line for line in daemon.lines if '"level": "error"' in line]


@pytest.fixture(scope="module")
def shared():
    with ring_lab() as lab, in_charge(lab, document=topology_to_document(lab.topology)) as network:
        yield network


@pytest.fixture
def network(shared):
    """Each test mends what it breaks."""
    shared.until_faults()
    yield shared
    shared.until_faults()


@pytest.fixture
def lab():
    with ring_lab() as running:
        yield running


def test_a_silent_link_is_named_everywhere_avoided_and_taken_back(network, capsys):
    cut = network.link("ab")
    network.lab.set_silent(cut, silent=True, both_directions=False)
    network.until_faults(ab="silent")
    network.assert_all_pairs_talk()
    network.lab.set_silent(cut, silent=True)
    network.until_faults(ab="silent", ba="silent")
    network.assert_all_pairs_talk()

    why = "probes from port 2 of a do not reach port 2 of b"
    assert re.search(f"Down a -> b since .*: silent: {why}", network.command(capsys, "status"))
    assert f"a -> b silent {why}" in network.command(capsys, "links")
    assert "port 2 of b -> port 2 of a is silent" in network.command(capsys, "history")
    assert 'geminet_link_faults{fault="silent"} 2.0' in network.http.get("/metrics").text
    with grpc.insecure_channel(network.daemon.grpc, [("grpc.enable_http_proxy", 0)]) as channel:
        status = OperatorServiceStub(channel).GetStatus(GetStatusRequest())
    assert [one.fault for one in status.link_faults] == ["silent"] * 2
    network.lab.set_silent(cut, silent=False)


def test_swapped_cables_are_named_with_where_they_really_go(network):
    one, other = network.link("ab"), network.link("cd")
    network.lab.swap(one, other)
    network.until_faults(ab="miswired", ba="miswired", cd="miswired", dc="miswired")
    network.assert_all_pairs_talk()
    fault = network.status()["link_faults"][0]
    assert fault["plugged_into"] == {"node": "d", "port": other.target_port}
    assert fault["detail"] == "port 2 of a is plugged into port 2 of d, not port 2 of b"
    network.lab.mend(one, other)


def test_each_kind_of_down_has_its_own_name(network):
    network.lab.set_link(network.link("ab"), up=False)
    write(network.http, "PATCH", "links", down("c", "d", both_directions=False))
    # The far end does not answer, so BFD declares the port dead. Its cable still passes probes.
    network.set_interfaces(ends_of(network.link("ac"))[:1], "bfd:enable=true")
    network.until_faults(
        ab="port_down", ba="port_down", ac="not_live", ca="not_live", cd="reported"
    )
    network.assert_all_pairs_talk()
    details = [one["detail"] for one in network.http.get("/v1/history").json()["events"]]
    assert [one for one in details if "not live" in one] == ["port 4 of a not live"]
    network.set_interfaces(ends_of(network.link("ac"))[:1], "bfd:enable=false")
    write(network.http, "PATCH", "links", down("c", "d", up=True))
    network.lab.set_link(network.link("ab"), up=True)


def test_a_link_that_drops_full_sized_packets_is_named_with_its_cure(network, capsys):
    ends = ends_of(network.link("ab"))
    network.set_interfaces(ends, "mtu_request=1500")
    eventually(lambda: len(network.status()["link_warnings"]) == 2)
    cure = "set the MTU of port 2 of a and port 2 of b to at least 1504"
    assert cure in network.command(capsys, "status")
    assert cure in " ".join(one["detail"] for one in network.daemon.events("small_mtu"))
    network.until_faults()
    network.set_interfaces(ends, "mtu_request=1504")
    eventually(lambda: not network.status()["link_warnings"])


def test_when_most_links_go_silent_together_the_plan_stays(network):
    cables, revision = network.lab.topology.links[:10:2], network.status()["revision"]
    for silent in True, False:
        for cable in cables:
            network.lab.set_silent(cable, silent=silent)
        expected = ["links_silent"] * silent
        eventually(lambda e=expected: [one["kind"] for one in network.status()["doubts"]] == e)
        time.sleep(MANY_ROUNDS_SECONDS)
        assert (network.status()["revision"], network.status()["link_faults"]) == (revision, [])


def test_no_pause_and_no_lost_connection_takes_a_link_down(network):
    revision = network.status()["revision"]
    for process in network.daemon.process, network.lab.ovs.processes[-1]:
        process.send_signal(signal.SIGSTOP)
        time.sleep(MANY_ROUNDS_SECONDS)
        process.send_signal(signal.SIGCONT)
    with running_relay(network.daemon.openflow) as relay:
        network.lab.connect(relay.address, "b")
        eventually(lambda: relay.seen)
        network.until_faults()
        relay.stalled = True
        time.sleep(MANY_ROUNDS_SECONDS)
        relay.stalled = False
    time.sleep(MANY_ROUNDS_SECONDS)  # with b disconnected
    network.lab.connect(network.daemon.openflow, "b")
    network.until_faults()
    network.lab.ofctl("del-flows", "c")  # It hears no probes now, and is soon found out.
    eventually(lambda: "mpls_label" in network.lab.ofctl("dump-flows", "c"))
    time.sleep(MANY_ROUNDS_SECONDS)
    assert network.status()["revision"] == revision


def test_a_filter_on_probes_is_a_warning_and_takes_no_link_down(network):
    network.lab.ofctl("add-flow", "e", "priority=5000,dl_type=0x88b5,actions=drop")
    warnings = eventually(lambda: network.status()["link_warnings"])
    assert {(one["source"], one["target"], one["warning"]) for one in warnings} == {
        ("a", "e", "not_probed"),
        ("d", "e", "not_probed"),
    }
    assert 'geminet_link_warnings{warning="not_probed"} 2.0' in network.http.get("/metrics").text
    assert network.status()["link_faults"] == []
    network.lab.ofctl("del-flows", "e", "cookie=0/-1,dl_type=0x88b5")
    eventually(lambda: not network.status()["link_warnings"])


def test_a_dead_edge_port_and_a_node_that_is_cut_off_show_without_any_traffic(network):
    def set_edge(state):
        edge = network.lab.interface(("b", 1))
        network.lab.ovs.control("netdev-dummy/set-admin-state", edge, state)

    set_edge("down")
    network.lab.set_node("e", up=False)
    expected = {
        "no path joins e to the other nodes",
        "switch b: port 1 is down, so 10.0.2.0/24 is cut off",
    }
    eventually(lambda: set(network.status()["notes"]), expected.issubset)
    set_edge("up")
    network.lab.set_node("e", up=True)
    eventually(lambda: len(network.status()["notes"]) == 1)


def test_prefixes_without_a_gateway_get_a_note(network):
    (note,) = network.status()["notes"]
    assert '10.0.1.0/24 and 4 more have no "gateway"' in note and "static neighbour" in note
    assert [one["detail"] for one in network.daemon.events("prefixes_without_gateway")] == [note]


def bare(lab, *edges):
    nodes = topology_to_document(lab.topology)["nodes"]
    return {"nodes": nodes} | ({"edges": list(edges)} if edges else {})


def cabling(topology):
    return {LinkEnds.of(one) for one in topology.links}


def test_discovery_completes_what_is_stated_and_follows_recabling(lab, tmp_path, capsys):
    stated = (
        {"source": "a", "target": "b", "metric": 7},
        {"source": "d", "target": "c", "capacity": 5},
    )
    flags = "--discover", "--state-dir", tmp_path / "state"

    def saved():
        network.command(capsys, "topology", "--out", tmp_path / "saved.json")
        return read_topology(tmp_path / "saved.json")

    with in_charge(lab, *flags, document=bare(lab, *stated)) as network:
        network.until_faults()
        network.assert_all_pairs_talk()
        lab.set_silent(network.link("ea"), silent=True)
        network.until_faults(ea="silent", ae="silent")
        found = saved()
        assert cabling(found) == cabling(lab.topology)
        assert all(one.up for one in found.links)
        assert (link(found, "ba").metric, link(found, "cd").capacity) == (7, 5)
        assert [one["warning"] for one in network.status()["link_warnings"]] == [
            "unknown_speed"
        ] * 12

        change = {"source": "b", "target": "d", "capacity": "3Gbps"}
        write(network.http, "PATCH", "links", {"links": [change]})
        assert link(saved(), "db").capacity == 3e9
        network.daemon.stop(signal.SIGKILL)

    with in_charge(lab, *flags) as network:
        assert len(network.status()["link_faults"]) == 2  # It remembers, before any probe.
        network.until_faults(ea="silent", ae="silent")
        lab.set_silent(network.link("ea"), silent=False)
        lab.swap(network.link("bc"), network.link("ea"))
        moved = {("b", 3, "a", 3), ("a", 3, "b", 3), ("e", 3, "c", 2), ("c", 2, "e", 3)}
        eventually(lambda: cabling(saved()) - cabling(lab.topology), lambda new: new == moved)
        eventually(lambda: not network.status()["link_faults"])
        until_in_sync(network.http, 12)  # a - b is now a bundle.
        network.assert_all_pairs_talk()

        lab.set_link(network.link("de"), up=False)
        eventually(lambda: len(network.status()["link_faults"]) == 2)
        write(network.http, "PUT", "topology", bare(lab))  # It forgets the cable that has gone.
        assert (network.status()["links"]["total"], network.status()["link_faults"]) == (12, [])


def test_a_cable_forgotten_just_after_its_ports_went_down_stays_forgotten(lab):
    seconds = 0.5  # so long that its last probes are still recent at the next round
    with in_charge(lab, "--discover", "--probe-interval", seconds, document=bare(lab)) as network:
        eventually(lambda: network.status()["links"]["total"] == 14)
        network.until_faults()
        lab.set_link(network.link("de"), up=False)
        eventually(lambda: len(network.status()["link_faults"]) == 2)
        write(network.http, "PUT", "topology", bare(lab))
        time.sleep(3 * seconds)
        assert (network.status()["links"]["total"], network.status()["link_faults"]) == (12, [])


def test_a_daemon_with_no_state_discovers_before_it_writes(lab, tmp_path):
    (tmp_path / "nodes.json").write_text(json.dumps(bare(lab)))
    flags = "--discover", "--topology", tmp_path / "nodes.json", "--default-capacity", "2Gbps"
    with running_daemon(*FLAGS, *flags) as first, running_relay(first.openflow) as relay:
        lab.connect(relay.address)
        until_in_sync(first.http, 14)
        assert {one["capacity"] for one in first.http.get("/v1/topology").json()["edges"]} == {2e9}
        packets = random_flows(*lab.topology.nodes[:2], 10, np.random.default_rng(0))
        with lab.steady_traffic(packets, per_second=200) as fates:
            first.stop(signal.SIGKILL)
            with running_daemon(*FLAGS, *flags) as second:
                relay.lead_to(second.openflow)
                until_in_sync(second.http, 14)
    assert fates and all(arrival for _, arrival in fates)


def test_stated_links_that_do_not_exist_are_faults_and_stop_nothing_else(lab):
    edges = [
        {"source": "b", "target": "e"},
        {"source": "a", "target": "d", "source_port": 2, "target_port": 9},
    ]
    with in_charge(lab, "--discover", document=bare(lab, *edges)) as network:
        expected = [
            "no probe has found its cable",
            "no probe has found its cable",
            "port 2 of a is plugged into port 2 of b, not port 9 of d",
            "port 9 of d is down",
        ]
        eventually(
            lambda: [one["detail"] for one in network.status()["link_faults"]], expected.__eq__
        )
        until_in_sync(network.http, 12)
        network.assert_all_pairs_talk()


def test_discovery_says_why_it_finds_nothing_in_shadow_mode_or_on_a_port_with_a_prefix(lab):
    document = bare(lab)
    document["nodes"][0]["prefixes"][0]["port"] = 2
    with in_charge(lab, "--discover", "--mode", "shadow", document=document) as network:
        eventually(lambda: "shadow mode writes none" in " ".join(network.status()["notes"]))
        write(network.http, "PUT", "mode", {"mode": "active"})
        note = "switch a: port 2 has a prefix, but is cabled to port 2 of b"
        eventually(lambda: note in network.status()["notes"])
        until_in_sync(network.http, 12)


def test_discovery_needs_probes():
    assert "--openflow" in complaint("--discover")
    assert "at least 0.1" in complaint("--probe-interval", 0.01)
