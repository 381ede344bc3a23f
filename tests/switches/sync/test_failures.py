"""Links and nodes failing under real bridges."""

from itertools import permutations

import numpy as np
import pytest

from geminet.daemon.interfaces import SwitchState
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import random_flows
from harness.waiting import eventually
from tests.switches.plans import LADDER, ChosenPlan, link, network, node, with_links
from tests.switches.rig import require_open_vswitch

TOPOLOGY = network(f"{LADDER} ef1 ef3")
PLAN = ChosenPlan(TOPOLOGY, abe=1)
THIN, THICK = (each for each in TOPOLOGY.links if each.source + each.target == "ef")


@pytest.fixture
def lab():
    require_open_vswitch()
    with running_lab(TOPOLOGY) as lab:
        yield lab


def all_arrive(lab, pairs, patience_seconds=10):
    rng = np.random.default_rng(0)
    ends = [(node(TOPOLOGY, source), node(TOPOLOGY, target)) for source, target in pairs]
    packets = [each for pair in ends for each in random_flows(*pair, 6, rng)]
    arrivals = lab.send(packets, patience_seconds)
    return [each and each.node for each in arrivals] == [b.id for _, b in ends for _ in range(6)]


def ports_of(cables):
    near = {(each.source, each.source_port) for each in cables}
    return near | {(each.target, each.target_port) for each in cables}


def ports_down(driver):
    states = {(name, port): up for name, port, up in driver.port_changes}
    return {port for port, up in states.items() if not up}


def replan(driver, cables):
    """As the daemon does, once the switches have reported just these cables."""
    ports = ports_of(cables)
    eventually(lambda: ports_down(driver) == ports, describe=lambda: driver.port_changes)
    up = with_links(TOPOLOGY, lambda each: {"up": (each.source, each.source_port) not in ports})
    driver.install(ChosenPlan(up))


def test_every_switch_repairs_its_own_links_with_the_controller_gone(lab, driver):
    lab.connect(driver.address)
    driver.install(PLAN)
    driver.wait(driver.controller.stop())
    for cable in TOPOLOGY.links[::2]:
        lab.set_link(cable, up=False)
        assert all_arrive(lab, permutations("abcdef", 2)), cable
        lab.set_link(cable, up=True)


def test_a_node_a_member_and_several_at_once_fail_and_recover(lab, driver):
    lab.connect(driver.address)
    driver.install(PLAN)
    of_b = [each for each in TOPOLOGY.links if each.source == "b"]
    lab.set_node("b", up=False)
    eventually(lambda: all_arrive(lab, permutations("acdef", 2), 1))  # before any new plan
    replan(driver, of_b)
    assert all_arrive(lab, permutations("acdef", 2))
    lab.set_node("b", up=True)

    for cables in [THICK], [THIN, link(TOPOLOGY, "ab"), link(TOPOLOGY, "ce")], []:
        for cable in cables:
            lab.set_link(cable, up=False)
        replan(driver, cables)
        before = lab.packets_carried()
        assert all_arrive(lab, permutations("abcdef", 2))
        idle = set(TOPOLOGY.links[::2]) - set(lab.packets_carried() - before)
        assert idle == set(cables)
        for cable in cables:
            lab.set_link(cable, up=True)


def test_a_lost_control_connection_is_not_a_dead_switch(lab, driver):
    relay = driver.relay()
    lab.connect(driver.address, "acdef")
    lab.connect(relay.address, "b")
    driver.install(ChosenPlan(TOPOLOGY, abe=0.5, ade=0.5))
    relay.refusing = True
    driver.wait(relay.hang_up())
    driver.until("b", SwitchState.DISCONNECTED)
    driver.set_plan(ChosenPlan(TOPOLOGY, abe=1, ade=0))
    eventually(lambda: driver.installed == [1, 2])
    before = lab.packets_carried()
    assert all_arrive(lab, ["ae"])
    assert (lab.packets_carried() - before)[link(TOPOLOGY, "be")] == 6
    assert all_arrive(lab, permutations("abcdef", 2))
    assert driver.port_changes == []
