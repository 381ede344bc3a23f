"""Probes that are forged, replayed, late or lost, and switches that lack a feature."""

import struct
import time
from dataclasses import replace
from ipaddress import ip_network

import numpy as np
import pytest

from geminet.daemon.interfaces import SwitchState
from geminet.network.faults import Findings, LinkEnds
from geminet.network.topology import Prefix
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.wired import wired_lab
from geminet.switches.sensing.cabling import Cabling
from geminet.switches.sensing.probes import Probe, Signer
from geminet.switches.wire.messages import Kind
from harness.waiting import eventually
from tests.switches.plans import ChosenPlan, changed, link, network, node
from tests.switches.rig import require_hosts, require_open_vswitch, running_driver

AB = LinkEnds("a", 2, "b", 2)
TOPOLOGY = network("ab bc ac", gateways=True)


def rounds(count, delivers):
    """`delivers(round)` gives the rounds whose probes arrive during it."""
    cabling, seen = Cabling(Findings()), []
    cabling.expect([AB])
    for number in range(1, count + 1):
        cabling.begin_round({AB}, {AB})
        cabling.caught_up("b", number - 0.25)
        probes = cabling.probes_for(AB.near, number)
        cabling.sent(AB.near, number, number, large=any(probes))
        for large in probes:
            for arrived in delivers(number):
                cabling.heard(AB.near, AB.far, arrived, large=large)
        seen.append(AB in cabling.findings().silent)
    return seen


def test_four_misses_make_a_link_silent_and_two_arrivals_mend_it():
    silent = rounds(14, lambda number: [] if 3 <= number <= 9 else [number])
    assert [number for number, was in enumerate(silent, 1) if was] == [7, 8, 9, 10]


def test_a_replayed_probe_keeps_no_link_alive():
    assert rounds(12, lambda number: [1, 2, min(number, 3)])[-1]


def test_neither_a_slow_link_nor_one_that_loses_a_third_is_silent():
    assert not any(rounds(100, lambda number: [number - 2] * (number > 2)))
    rng = np.random.default_rng(0)
    assert not any(rounds(20_000, lambda number: [number] * (rng.random() > 1 / 3)))


def test_only_its_own_signer_accepts_a_probe_and_only_unchanged():
    signer, probe = Signer(), Probe(7, 2, 5, 1.5, large=True)
    frame = signer.frame(probe)
    assert (len(frame), signer.read(frame), Signer().read(frame)) == (1518, probe, None)
    assert not signer.read(frame[:1514]).large
    for place in range(59):
        assert signer.read(frame[:place] + bytes([frame[place] ^ 1]) + frame[place + 1 :]) is None
        assert signer.read(frame[:place]) is None


# It copies every probe on a cable, and prints it.
TAP = """
import socket, sys
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
wire.bind((sys.argv[1], 0))
while True:
    if (frame := wire.recv(2000))[12:14] == b"\\x88\\xb5":
        print(frame.hex())
"""
REPLAY = """
import socket, sys, time
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind(("eth0", 0))
with open(sys.argv[1]) as captured:
    while True:
        line = captured.readline()
        while not line.endswith("\\n"):  # The tap may be halfway through a line.
            time.sleep(0.001)
            line += captured.readline()
        if len(line) < 200:
            wire.send(bytes.fromhex(line))
            print()
        time.sleep(0.001)
"""


def test_a_host_that_replays_live_probes_makes_no_link_and_spoils_none():
    require_hosts()
    with (
        running_driver(probe_interval=0.1, discover=True) as driver,
        wired_lab(TOPOLOGY, "c") as lab,
    ):
        lab.connect(driver.address)
        driver.install(ChosenPlan(TOPOLOGY))
        findings, cables = driver.findings, driver.cables
        tapped, replayed = lab.ovs.folder / "tapped", lab.ovs.folder / "replayed"
        with (
            lab.panel.running_python(TAP, lab.interface(("a", 2)), log=tapped),
            lab.hosts["c"].running_python(REPLAY, tapped, log=replayed) as replayer,
        ):
            eventually(lambda: replayed.read_text().count("\n") > 40)
            assert findings == []
            lab.set_silent(link(TOPOLOGY, "ab"), silent=True)
            eventually(
                lambda: findings and len({*findings[-1].silent, *findings[-1].miswired}) == 2
            )
            assert replayer.poll() is None, replayed.read_text()
    assert {port for cable in cables for _, port in cable[:2]} == {2, 3}


@pytest.fixture
def lab():
    require_open_vswitch()
    with running_lab(TOPOLOGY) as running:
        yield running


def test_a_switch_that_cannot_weight_buckets_is_refused(lab, driver):
    def without_weights(kind, body):
        if kind != Kind.MULTIPART_REPLY or body[:2] != (8).to_bytes(2):
            return body
        return body[:15] + bytes([body[15] & ~1]) + body[16:]

    relay = driver.relay(alters=without_weights)
    lab.connect(relay.address)
    driver.set_plan(ChosenPlan(TOPOLOGY))
    assert "cannot weight the buckets" in driver.until("a", SwitchState.FAILED).error
    assert relay.writes() == 0


def test_ports_count_as_live_on_a_switch_that_never_says_so(lab, driver):
    def never_live(kind, body):
        if kind != Kind.MULTIPART_REPLY or body[:2] != (13).to_bytes(2):
            return body
        ports = struct.iter_unpack("!36sI24s", body[8:])
        return body[:8] + b"".join(
            struct.pack("!36sI24s", a, state & ~4, b) for a, state, b in ports
        )

    lab.ovs.configure("set", "bridge", lab.bridge("a"), "protocols=OpenFlow13")
    lab.connect(driver.address, "bc")
    lab.connect(driver.relay(alters=never_live).address, "a")
    driver.install(ChosenPlan(TOPOLOGY))
    assert driver.port_changes == []


@pytest.fixture
def quick():
    with running_driver(probe_interval=0.1) as driver:
        yield driver


def test_a_mass_silence_ends_only_when_links_answer_even_across_a_restart():
    links = {LinkEnds(a, 2, b, 3) for a, b in ("ab", "bc", "cd", "de", "ea")}
    cabling = Cabling(Findings(mass_silence=True))
    cabling.expect(links)
    for number in range(1, 20):  # Only a and b have connected, and nothing arrives.
        cabling.begin_round({LinkEnds("a", 2, "b", 3)}, links)
        cabling.sent(("a", 2), number, number, large=False)
        cabling.caught_up("b", number)
    assert cabling.findings() == Findings(mass_silence=True)
    for one in links:
        cabling.heard(one.near, one.far, 20, large=False)
    cabling.begin_round(links, links)
    assert cabling.findings() == Findings()


def test_neither_long_stalls_nor_wiped_meters_condemn_a_link(lab, quick):
    relay = quick.relay()
    lab.connect(quick.address, "ac")
    lab.connect(relay.address, "b")
    quick.install(ChosenPlan(TOPOLOGY))
    for _ in range(6):
        relay.stalled = True
        time.sleep(1.1)
        relay.stalled = False
        time.sleep(0.05)
    lab.ofctl("del-meters", "c")
    eventually(lambda: "meter=" in lab.ofctl("dump-meters", "c"))
    assert not [one for one in quick.findings if one.silent or one.miswired]


def test_a_switch_that_sends_no_probes_says_so(lab, quick):
    lab.connect(quick.address, "ac")
    lab.connect(quick.relay(refuses=lambda request: request.kind == Kind.PACKET_OUT).address, "b")
    quick.install(ChosenPlan(TOPOLOGY))
    eventually(lambda: quick.statuses()["b"].notes == ("its links are not probed",))
    eventually(lambda: quick.findings == [Findings(deaf=frozenset("b"))])
    assert quick.statuses()["a"].notes == ()


def test_with_few_meters_no_link_shares_one(lab, quick):
    def few_meters(kind, body):
        is_features = kind == Kind.MULTIPART_REPLY and body[:2] == (11).to_bytes(2)
        return body[:8] + (12).to_bytes(4) + body[12:] if is_features else body

    lab.connect(quick.relay(alters=few_meters).address)
    quick.install(ChosenPlan(TOPOLOGY))
    flows = lab.ofctl("dump-flows", "a", "table=4,dl_type=0x88b5").splitlines()[1:]
    assert [line for line in flows if "meter" not in line] == [
        line for line in flows if "in_port=2," in line or "in_port=3," in line
    ]
    assert "few meters" in quick.statuses()["a"].notes[0]


def test_shadow_mode_goes_on_probing_after_the_topology_has_changed(lab, quick):
    lab.connect(quick.address)
    quick.install(ChosenPlan(TOPOLOGY))
    b = node(TOPOLOGY, "b")
    more = replace(b, prefixes=(*b.prefixes, Prefix(ip_network("10.9.0.0/24"), 9)))
    quick.set_plan(ChosenPlan(changed(TOPOLOGY, b=more)), install=False)
    quick.until("b", SwitchState.SHADOW)
    lab.set_silent(link(TOPOLOGY, "ab"), silent=True)
    eventually(lambda: quick.findings and len(quick.findings[-1].silent) == 2)
