"""The driver against real bridges."""

import asyncio
import logging
import re
from dataclasses import replace
from ipaddress import ip_address, ip_network
from itertools import permutations

import numpy as np
import pytest

from geminet.daemon.interfaces import SwitchState
from geminet.network.topology import Node, Prefix, Topology
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import Packet, random_flows
from geminet.switches.sync import clean_up, switch
from geminet.switches.wire import connection
from geminet.switches.wire.messages import Kind
from harness.waiting import eventually
from tests.switches.plans import LADDER, ChosenPlan, changed, link, network, node, without
from tests.switches.rig import logged, require_open_vswitch, running_driver, running_relay


def _topology():
    """The ladder, with a bundle on to f. Node e also has a default route and a host route."""
    topology = network(f"{LADDER} ef1 ef3", ipv6=True)
    e = node(topology, "e")
    more = Prefix(ip_network("0.0.0.0/0"), 8), Prefix(ip_network("2001:db8:1::7/128"), 9)
    return changed(topology, e=replace(e, prefixes=e.prefixes + more))


TOPOLOGY = _topology()
PLAN = ChosenPlan(TOPOLOGY, np.random.default_rng(0))


@pytest.fixture
def lab():
    require_open_vswitch()
    with running_lab(TOPOLOGY) as lab:
        yield lab


@pytest.fixture
def installed(lab, driver):
    lab.connect(driver.address)
    driver.install(PLAN)


def send(lab, pairs, count, ip_version=4):
    """Every packet must arrive. Returns how many each link carried."""
    rng, before = np.random.default_rng(1), lab.packets_carried()
    ends = [(node(TOPOLOGY, source), node(TOPOLOGY, target)) for source, target in pairs]
    arrivals = lab.send(
        [each for pair in ends for each in random_flows(*pair, count, rng, ip_version)]
    )
    assert [each and each.node for each in arrivals] == [
        target.id for _, target in ends for _ in range(count)
    ]
    return lab.packets_carried() - before


def send_everywhere(lab):
    return send(lab, permutations(TOPOLOGY.node_ids, 2), 8)


def dump(lab, name):
    text = lab.ofctl("dump-flows", name, "--no-stats") + lab.ofctl("dump-groups", name)
    return sorted(line for line in text.splitlines() if "reply" not in line)


def relayed(lab, driver, name, **behaviour):
    relay = driver.relay(**behaviour)
    lab.connect(driver.address, [each for each in TOPOLOGY.node_ids if each != name])
    lab.connect(relay.address, [name])
    return relay


@pytest.mark.parametrize("ip_version", [4, 6])
def test_paths_and_members_carry_their_shares(lab, driver, ip_version):
    """Sent as they are, these weights would get 16 slots, and 0.22 would come out as 0.25."""
    lab.connect(driver.address)
    driver.install(ChosenPlan(TOPOLOGY, abef=0.56, acef=0.22, adef=0.22))
    count = 4000
    carried = send(lab, ["af"], count, ip_version)
    thin, thick = (each for each in TOPOLOGY.links if each.source + each.target == "ef")
    shares = {link(TOPOLOGY, "ab"): 0.56, link(TOPOLOGY, "ac"): 0.22, thin: 0.25, thick: 0.75}
    assert {each: carried[each] / count for each in shares} == pytest.approx(shares, abs=0.022)
    assert driver.installed == [1]


def test_a_plan_is_not_called_installed_while_one_switch_has_yet_to_confirm(lab, driver, caplog):
    def is_installed():
        async def ask():
            waiting = asyncio.create_task(driver.controller.until_installed())
            await asyncio.sleep(0)
            return not waiting.cancel()

        return driver.wait(ask())

    caplog.set_level(logging.INFO, "geminet")
    lab.connect(driver.address, "bcdef")
    lab.connect((relay := driver.relay()).address, "a")
    driver.install(ChosenPlan(TOPOLOGY))
    relay.stalled = True
    driver.set_plan(ChosenPlan(TOPOLOGY, adef=1))
    eventually(lambda: driver.statuses()["b"].revision == 2)
    assert not is_installed()
    assert "plan_installed revision=2" not in logged(caplog)
    relay.stalled = False
    eventually(is_installed)
    assert "plan_installed revision=2 switches=6" in logged(caplog)


@pytest.mark.usefixtures("installed")
def test_a_packet_comes_out_unchanged_but_for_its_ttl(lab):
    v4, v6 = ip_address("10.0.1.1"), ip_address("2001:db8:1::1")
    cases = [
        (Packet("a", 1, v4, ip_address("10.0.6.1")), ("f", 1), 62),
        (Packet("a", 1, v6, ip_address("2001:db8:6::1")), ("f", 1), 62),
        (Packet("a", 1, v4, ip_address("192.0.2.1")), ("e", 8), 62),
        (Packet("a", 1, v6, ip_address("2001:db8:1::7")), ("e", 9), 62),
        (Packet("e", 8, v4, ip_address("10.0.5.1")), ("e", 1), 63),
    ]
    expiring = Packet("a", 1, v4, ip_address("10.0.6.1"), ttl=2)
    arrivals = lab.send([packet for packet, _, _ in cases])
    for serial, (arrival, (packet, place, ttl)) in enumerate(zip(arrivals, cases, strict=True)):
        assert (arrival.node, arrival.port) == place
        assert arrival.frame == replace(packet, ttl=ttl).frame(serial)
    assert lab.send([expiring], patience_seconds=0.3) == [None]


@pytest.mark.usefixtures("installed")
def test_no_packet_is_lost_while_plans_change(lab, driver, monkeypatch):
    monkeypatch.setattr(clean_up, "DRAIN_SECONDS", 1.0)
    rng = np.random.default_rng(2)
    pairs = permutations(TOPOLOGY.nodes, 2)
    packets = [each for pair in pairs for each in random_flows(*pair, 4, rng)]
    with lab.steady_traffic(list(rng.permutation(packets))) as fates:
        for cable in ["ab", "ce", "de", "bc"] * 3:
            driver.install(ChosenPlan(without(TOPOLOGY, cable), rng))
            enough = len(fates) + 150
            eventually(lambda enough=enough: len(fates) > enough)
    assert [packet for packet, arrival in fates if arrival is None] == []
    assert driver.installed == list(range(1, driver.revision + 1))


@pytest.mark.usefixtures("installed")
def test_entries_that_are_no_longer_needed_go(lab, driver):
    before = dump(lab, "b")
    driver.install(ChosenPlan(without(TOPOLOGY, "ac", "ad")))
    assert dump(lab, "b") != before
    driver.install(PLAN)
    eventually(lambda: dump(lab, "b") == before)


@pytest.mark.usefixtures("installed")
def test_a_cut_cable_is_reported_once_and_avoided(lab, driver):
    cut = link(TOPOLOGY, "be")
    ends = [("b", cut.source_port), ("e", cut.target_port)]
    lab.set_link(cut, up=False)
    eventually(lambda: len(driver.port_changes) >= 2)
    assert "is down" in driver.until("b", SwitchState.WAITING).error
    driver.install(ChosenPlan(without(TOPOLOGY, "be")))
    assert send_everywhere(lab)[cut] == 0
    lab.set_link(cut, up=True)
    driver.install(PLAN)
    assert send_everywhere(lab)[cut] > 0
    assert sorted(driver.port_changes) == [(*end, up) for end in ends for up in (False, True)]


@pytest.mark.usefixtures("installed")
def test_a_port_that_is_shut_at_one_end_is_avoided_both_ways_before_any_new_plan(lab, driver):
    shut = link(TOPOLOGY, "be")
    lab.ofctl("mod-port", "b", str(shut.source_port), "down")
    far_end = f"the link on port {shut.target_port} of 'e' is down"
    eventually(lambda: far_end in (driver.statuses()["e"].error or ""))
    assert driver.port_changes == [("b", shut.source_port, False)]
    lab.ofctl("mod-port", "b", str(shut.source_port), "up")
    driver.until_in_sync()


def test_a_port_that_the_switch_lacks_is_reported_and_not_used(lab, driver):
    wrong = link(TOPOLOGY, "ab")
    links = tuple(
        replace(each, source_port=77) if each is wrong else each for each in TOPOLOGY.links
    )
    lab.connect(driver.address)
    driver.set_plan(ChosenPlan(Topology(TOPOLOGY.nodes, links)))
    eventually(lambda: driver.statuses()["a"].error == "the link on port 77 of 'a' is down")
    assert driver.port_changes == [("a", 77, False)]
    driver.install(ChosenPlan(without(Topology(TOPOLOGY.nodes, links), "ab")))
    assert driver.statuses()["a"].error == "the switch has no port 77"
    send_everywhere(lab)


def test_foreign_entries_stay_and_drift_is_repaired(lab, driver, monkeypatch):
    monkeypatch.setattr(switch, "AUDIT_SECONDS", 0.2)
    lab.connect(driver.address)
    eventually(lambda: len(driver.statuses()) == 6)
    assert dump(lab, "a") == []
    lab.ofctl("add-group", "a", "group_id=5,type=all,bucket=output:1")
    lab.ofctl("add-flow", "a", "cookie=0x99,priority=2000,udp,tp_dst=53,actions=group:5")
    lab.ofctl("add-flow", "a", "table=1,priority=0,actions=learn(table=3),controller")
    foreign = dump(lab, "a")
    driver.install(PLAN)
    whole = dump(lab, "a")
    assert set(foreign) < set(whole)

    lab.ofctl("del-flows", "a", "ip,nw_dst=10.0.2.0/24")
    lab.ofctl("mod-flows", "a", "mpls,actions=drop")
    lab.ofctl("add-flow", "a", "cookie=0x474e000000000001,tcp,tp_dst=22,actions=drop")
    lab.ofctl("add-group", "a", f"group_id={0x47000001},type=select,bucket=output:1")
    eventually(lambda: dump(lab, "a") == whole)


@pytest.mark.usefixtures("installed")
def test_restarted_switches_are_restored(lab, driver):
    before = dump(lab, "b")
    lab.restart_switches()
    eventually(lambda: dump(lab, "b") == before)
    driver.until_in_sync()
    send_everywhere(lab)
    assert driver.port_changes == []


def test_neither_a_reconnection_nor_a_new_controller_writes_anything(lab, driver):
    relay = relayed(lab, driver, "b")
    driver.install(PLAN)
    assert Kind.FLOW_MOD not in relay.seen  # All went in bundles.
    relay.seen.clear()
    driver.wait(relay.hang_up())
    eventually(lambda: Kind.MULTIPART_REQUEST in relay.seen)
    driver.until_in_sync()
    assert relay.writes() == 0

    driver.wait(driver.controller.stop())
    send_everywhere(lab)
    with running_driver() as successor, running_relay(successor.address) as relay:
        successor.set_plan(PLAN)
        lab.connect(relay.address)
        successor.until_in_sync()
        assert relay.writes() == 0


def test_labels_are_handed_from_one_controller_to_the_next(lab):
    with running_driver() as first:
        lab.connect(first.address)
        first.install(PLAN)
    moved = {label ^ 1: meaning for label, meaning in first.records["2"]}  # as none would choose
    lab.restart_switches()
    with running_driver(records=first.records | {"2": list(moved.items())}) as second:
        lab.connect(second.address)
        second.install(PLAN)
        send_everywhere(lab)
    held = re.findall(r"cookie=(\w+),.*mpls,mpls_label=(\d+) ", "\n".join(dump(lab, "b")))
    assert {int(label): int(cookie, 16) for cookie, label in held} == moved


def test_a_switch_without_bundles_is_written_message_by_message(lab, driver):
    relay = relayed(lab, driver, "b", bundles=False)
    driver.install(PLAN)
    assert {Kind.FLOW_MOD, Kind.GROUP_MOD} <= set(relay.seen)
    send_everywhere(lab)


def test_a_stalled_switch_does_not_hold_up_the_others(lab, driver, monkeypatch):
    for limit in "DEAD_AFTER_SECONDS", "ANSWER_WITHIN_SECONDS":
        monkeypatch.setattr(connection, limit, 600)
    relay = relayed(lab, driver, "c")
    driver.install(ChosenPlan(TOPOLOGY, abe=1, ade=0))
    relay.stalled = True
    driver.set_plan(ChosenPlan(TOPOLOGY, abe=0, ade=1, cbe=1))
    eventually(lambda: driver.statuses()["a"].revision == 2)
    assert send(lab, ["ae"], 20)[link(TOPOLOGY, "ad")] == 20
    send_everywhere(lab)
    assert (driver.statuses()["c"].revision, driver.installed) == (1, [1])
    relay.stalled = False
    driver.until_in_sync()
    assert driver.installed == [1, 2]


def limit_table(lab, name, entries):
    table = ["--id=@t", "create", "Flow_Table", f"flow_limit={entries}", "overflow_policy=refuse"]
    bridge = f"s{TOPOLOGY.node_numbers[name]}"
    lab.ovs.configure("--", *table, "--", "set", "bridge", bridge, "flow_tables:0=@t")


def test_a_small_table_is_found_out_before_anything_is_refused(lab, driver, monkeypatch, caplog):
    monkeypatch.setattr(switch, "AUDIT_SECONDS", 0.3)
    limit_table(lab, "d", 10)
    lab.connect(driver.address)
    driver.set_plan(ChosenPlan(TOPOLOGY))
    # One entry catches probes, and one drops labels from the edge port.
    assert "table 0 has room for 8 entries" in driver.until("d", SwitchState.FAILED).error
    assert not re.search("table=0.*(_dst|mpls_label)=", lab.ofctl("dump-flows", "d"))
    assert driver.installed == []
    limit_table(lab, "d", 32)
    driver.until_in_sync()
    assert "no room for" in driver.statuses()["d"].error
    send_everywhere(lab)
    assert "refused" not in logged(caplog)


def test_a_refused_entry_is_named_and_retried(lab, driver):
    limit_table(lab, "d", 10)
    relayed(lab, driver, "d", features=False)
    driver.set_plan(PLAN)
    eventually(lambda: "in table 0: table full" in (driver.until("d", SwitchState.FAILED).error))
    assert driver.installed == []
    lab.ovs.configure("clear", "bridge", "s3", "flow_tables")
    driver.until_in_sync()
    send_everywhere(lab)


@pytest.mark.usefixtures("installed")
def test_each_plan_of_one_revision_is_installed_and_announced(lab, driver):
    driver.revision -= 1
    driver.install(ChosenPlan(TOPOLOGY, ade=1))
    assert send(lab, ["ae"], 20)[link(TOPOLOGY, "ad")] == 20
    assert driver.installed == [1, 1]


@pytest.mark.usefixtures("installed")
def test_switches_keep_the_last_good_plan(lab, driver):
    before = dump(lab, "a")
    driver.set_plan(ChosenPlan(changed(TOPOLOGY, d=Node("d"))))
    assert driver.until("a", SwitchState.UNPROGRAMMABLE).revision == 1
    assert dump(lab, "a") == before
    send_everywhere(lab)
    driver.install(PLAN)
    assert driver.installed == [1, 3]


def test_a_lab_leaves_nothing_behind():
    require_open_vswitch()
    with pytest.raises(KeyboardInterrupt), running_lab(TOPOLOGY) as lab:
        processes = list(lab.ovs.processes)
        raise KeyboardInterrupt
    assert [process.poll() is not None for process in processes] == [True, True]
    assert not lab.ovs.folder.exists()
