"""Packets follow the split of the class that their DSCP names."""

from dataclasses import replace

import numpy as np
import pytest

from geminet.network.classes import TrafficClass
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import random_flows
from harness.waiting import eventually
from tests.switches.plans import ChosenPlan, link, network, node, with_classes, without
from tests.switches.rig import require_open_vswitch, running_driver
from tests.switches.tables.test_forwarding import installed, with_prefixes

TOPOLOGY = network(ipv6=True)
VOICE, BULK = TrafficClass("voice", (46, 44)), TrafficClass("bulk", (8,))
PLAN = with_classes(
    ChosenPlan(TOPOLOGY, abe=1),
    {VOICE: ChosenPlan(TOPOLOGY, ace=0.75, ade=0.25), BULK: ChosenPlan(TOPOLOGY, ade=1)},
)


def test_each_class_has_its_split_and_one_that_goes_falls_to_the_default():
    simulator = installed(PLAN)
    found = {dscp: simulator.split("a", "e", dscp) for dscp in (0, 8, 10, 44, 46)}
    voice = {"ace": 0.75, "ade": 0.25}
    assert found == {0: {"abe": 1}, 8: {"ade": 1}, 10: {"abe": 1}, 44: voice, 46: voice}
    simulator.install(plain := ChosenPlan(TOPOLOGY, abe=1))
    assert simulator.split("a", "e", 46) == {"abe": 1}
    assert simulator.tables == installed(plain).tables


def test_the_longest_prefix_still_wins_for_marked_packets():
    topology = with_prefixes(network(), "b", {"0.0.0.0/0": 1, "10.0.5.128/25": 8, "10.0.4.0/24": 9})
    topology = with_prefixes(topology, "d", {"10.0.4.0/23": 1})
    topology = with_prefixes(topology, "e", {"10.0.5.0/24": 1, "10.0.5.200/32": 9})
    simulator = installed(with_classes(ChosenPlan(topology), {VOICE: ChosenPlan(topology)}))
    for ingress in topology.node_ids:
        for address in "10.0.5.1", "10.0.5.129", "10.0.5.200", "10.0.4.1", "192.0.2.1":
            assert simulator.outcomes(ingress, address, 46) == simulator.outcomes(ingress, address)


def test_no_backup_and_no_bypass_takes_a_class_over_a_link_that_it_avoids():
    wary = replace(VOICE, avoid=(("e", "c"),))
    plan = with_classes(ChosenPlan(TOPOLOGY, abe=1), {wary: ChosenPlan(TOPOLOGY, abe=1)})
    simulator = installed(plan)
    for cut, marked in ("ab", {"ade": 1}), ("be", {"abade": 1}):
        simulator.cut = {(cut[0], link(TOPOLOGY, cut).source_port)}
        assert simulator.split("a", "e", 46) == marked

    narrow = without(TOPOLOGY, "de")  # Now the only way round b-e is by c-e.
    simulator.cut = set()
    plan = with_classes(
        ChosenPlan(narrow, abe=1), {wary: ChosenPlan(without(TOPOLOGY, "de", "ce"), abe=1)}
    )
    simulator.install(plan)
    simulator.cut = {("b", link(TOPOLOGY, "be").source_port)}
    assert (simulator.split("a", "e"), simulator.split("a", "e", 46)) == ({"abce": 1}, {"lost": 1})


def test_a_marked_packet_is_delivered_all_through_a_move_of_its_prefix():
    def plan_for(topology):
        return with_classes(ChosenPlan(topology), {VOICE: ChosenPlan(topology)})

    def assert_delivered():
        for ingress in "abcde":
            assert all(one.delivered for one in simulator.outcomes(ingress, "10.0.5.1", 46))

    simulator = installed(plan_for(network()))
    moved = with_prefixes(with_prefixes(network(), "e", {}), "d", {"10.0.5.0/24": 1})
    simulator.install(plan_for(moved), assert_delivered)
    assert {one.path[-1] for one in simulator.outcomes("a", "10.0.5.1", 46)} == {"d"}


def test_real_bridges_split_and_count_by_dscp():
    require_open_vswitch()
    rng, count = np.random.default_rng(0), 400

    def shares(dscp, ip_version):
        before, ends = lab.packets_carried(), (node(TOPOLOGY, "a"), node(TOPOLOGY, "e"))
        packets = [replace(one, dscp=dscp) for one in random_flows(*ends, count, rng, ip_version)]
        assert {one and one.node for one in lab.send(packets)} == {"e"}
        carried = lab.packets_carried() - before
        return {one.target: carried[one] / count for one in carried if one.source == "a"}

    def counted(name):
        return any(one.of_class(name).matrix[0, 4] for one in driver.counted)

    with running_lab(TOPOLOGY) as lab, running_driver(measure=0.5) as driver:
        lab.connect(driver.address)
        driver.install(PLAN)
        eventually(lambda: driver.counted)
        for ip_version in 4, 6:
            assert shares(46, ip_version) == pytest.approx({"c": 0.75, "d": 0.25}, abs=0.07)
        eventually(lambda: counted("voice"))
        assert not counted("default") and not counted("bulk")
        assert (shares(8, 4), shares(0, 6)) == ({"d": 1}, {"b": 1})
