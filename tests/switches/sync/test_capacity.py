"""Switches with little room. The simulator fails on any write that would overflow one."""

import numpy as np
import pytest

import geminet
from geminet.switches.tables.entries import FAILOVER_GROUP, SELECT_GROUP
from geminet.switches.tables.programmed import Capacity
from tests.switches.plans import ChosenPlan, link, network, without
from tests.switches.simulator import Simulator

TOPOLOGY = network()


def installed(name, capacity, plan):
    simulator = Simulator(TOPOLOGY)
    simulator.capacity[name] = capacity
    simulator.connect().install(plan)
    return simulator


def unprotected(simulator):
    """How many pairs lose traffic with one of their ingress's links."""
    count = 0
    for cable in TOPOLOGY.links:
        simulator.set_cable(cable, up=False)
        count += sum("lost" in simulator.split(cable.source, target) for target in "abcde")
        simulator.set_cable(cable, up=True)
    return count


def test_spares_give_way_first_and_then_backups():
    outcomes, plan = [], geminet.solve(TOPOLOGY, np.zeros((5, 5)))
    for room in range(30, 8, -1):
        simulator = installed("b", Capacity({0: room}), plan)
        assert simulator.complete() == set("abcde")
        simulator.assert_nothing_is_lost()
        outcomes.append((simulator.standing("b").left_out > 0, unprotected(simulator) > 0))
    assert list(dict.fromkeys(outcomes)) == [(False, False), (True, False), (True, True)]


def test_a_full_table_makes_room_for_new_paths_without_a_loss():
    simulator = installed("b", Capacity({0: 12}), ChosenPlan(TOPOLOGY))
    plan = ChosenPlan(without(TOPOLOGY, "ac", "ce"), cbad=1, abed=1)
    simulator.install(plan, simulator.assert_nothing_is_lost)
    assert simulator.complete() == set("abcde")
    assert simulator.split("a", "d") == {"abed": 1}


@pytest.mark.parametrize(
    ("capacity", "message"),
    [
        (Capacity({0: 4}), "table 0 has room for 4 entries"),
        (Capacity({1: 0}), "table 1 has room for 0 entries"),
        (Capacity({}, {SELECT_GROUP: 3}), "room for 3 select groups, and the plan needs 4"),
    ],
)
def test_a_switch_that_is_too_small_says_so_and_swallows_no_transit(capacity, message):
    simulator = installed("b", capacity, ChosenPlan(TOPOLOGY, abe=1))
    assert message in simulator.standing("b").shortage
    assert not simulator.standing("b").forwarding
    assert "lost" not in simulator.split("a", "e")


def test_a_switch_without_failover_groups_still_skips_a_dead_first_hop():
    plan = ChosenPlan(TOPOLOGY, abe=0.5, ace=0.5)
    simulator = installed("a", Capacity({}, {FAILOVER_GROUP: 0}), plan)
    assert simulator.complete() == set("abcde")
    simulator.set_cable(link(TOPOLOGY, "ab"), up=False)
    assert simulator.split("a", "e") == {"ace": 1}
