"""The switch before a cut sends traffic round it, with no controller."""

import re
from itertools import combinations, permutations

import numpy as np
import pytest

import geminet
from geminet.planning.rounding import rounded
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import random_flows
from geminet.switches.lab.wired import wired_lab
from geminet.switches.tables.entries import FAILOVER_GROUP
from geminet.switches.tables.intent import intent_of
from geminet.switches.tables.programmed import Capacity
from geminet.switches.tables.wiring import wiring_of
from harness.waiting import eventually
from tests.switches.plans import LADDER, ChosenPlan, link, network, with_links, without
from tests.switches.rig import require_hosts, require_open_vswitch, running_driver
from tests.switches.simulator import Simulator

RING = "ab bc cd de ef fa"


def plan_of(topology, base):
    nothing = np.zeros((len(topology.nodes),) * 2)
    return rounded(geminet.solve(topology, nothing, base=base), 256)


def installed(plan, **capacity):
    simulator = Simulator(plan.topology)
    simulator.capacity |= capacity
    simulator.connect().install(plan)
    assert simulator.complete() == set(plan.topology.node_ids)
    return simulator


@pytest.mark.parametrize("base", ["none", "igp"])
@pytest.mark.parametrize("cables", [RING, f"{LADDER} ef ef"])
def test_one_cut_loses_nothing_and_two_make_no_loop(cables, base):
    topology = network(cables)
    simulator = installed(plan_of(topology, base))
    for one in topology.links[::2]:
        simulator.set_cable(one, up=False)
        simulator.assert_nothing_is_lost()
        simulator.set_cable(one, up=True)
    for both in combinations(topology.links[::2], 2):
        simulator.cut = set()
        for one in both:
            simulator.set_cable(one, up=False)
        for pair in permutations(topology.node_ids, 2):  # The simulator fails on a loop.
            assert sum(simulator.split(*pair).values()) == pytest.approx(1)


def test_a_bypass_shares_no_duct_with_its_link_and_outlasts_its_failure():
    ducted = ({"b", "c"}, {"b", "x"})
    topology = with_links(
        network("ab bc bx xc by yz zc"),
        lambda one: {"srlgs": ("duct",) * ({one.source, one.target} in ducted)},
    )
    simulator = installed(ChosenPlan(topology))
    simulator.disconnect("a")  # so it goes on sending to the dead link
    for ends in "bc", "bx":
        simulator.set_cable(link(topology, ends), up=False)
    assert simulator.split("a", "c") == {"abyzc": 1}
    simulator.install(ChosenPlan(without(topology, "bc", "bx")))
    assert simulator.split("a", "c") == {"abyzc": 1}


def test_under_protection_a_pair_rescales_onto_its_other_paths_as_the_plan_expects():
    topology = network()
    plan, simulator = ChosenPlan(topology, abe=0.5, ace=0.375, ade=0.125), Simulator(topology)
    simulator.intent = intent_of(plan, wiring_of(topology), rescales=True)
    simulator.connect().settle()
    simulator.set_cable(link(topology, "ab"), up=False)
    assert simulator.split("a", "e") == {"ace": 0.75, "ade": 0.25}
    simulator.assert_nothing_is_lost()


def test_turning_it_on_and_off_moves_no_traffic():
    plan, simulator = ChosenPlan(network(RING)), Simulator(network(RING)).connect()
    simulator.repairs = False
    simulator.install(plan)
    plain, pairs = simulator.tables["b"].read().tables, list(permutations("abcdef", 2))
    splits = [simulator.split(*pair) for pair in pairs]

    def assert_same_splits():
        assert [simulator.split(*pair) for pair in pairs] == splits

    for repairs, after_the_cut in (True, {"abafedc": 1}), (False, {"lost": 1}):
        simulator.restart_controller()
        simulator.repairs = repairs
        simulator.connect().install(plan, assert_same_splits)
        simulator.set_cable(link(plan.topology, "bc"), up=False)
        assert simulator.split("a", "c") == after_the_cut
        simulator.cut = set()
    assert np.array_equal(simulator.tables["b"].read().tables, plain)


def test_a_switch_without_failover_groups_says_so_and_still_carries_others_bypasses():
    topology = network(RING)
    simulator = installed(ChosenPlan(topology), e=Capacity({}, {FAILOVER_GROUP: 0}))
    assert simulator.standing("e").left_out
    simulator.set_cable(link(topology, "bc"), up=False)
    assert simulator.split("a", "c") == {"abafedc": 1}


@pytest.mark.parametrize("base", ["none", "igp"])
def test_real_bridges_turn_packets_back_into_a_bypass_and_out_of_it(base):
    require_open_vswitch()
    topology, rng = network(RING, ipv6=True), np.random.default_rng(0)
    pairs = [*permutations(topology.nodes, 2)]
    packets = [one for two in pairs for ip in (4, 6) for one in random_flows(*two, 3, rng, ip)]
    with running_lab(topology) as lab:
        with running_driver() as driver:
            lab.connect(driver.address)
            driver.install(plan_of(topology, base))
            # Groups that stood in while other switches were slow are deleted a moment later.
            needed = installed(plan_of(topology, base)).tables
            eventually(
                lambda: {name: lab.ofctl("dump-groups", name).count("group_id") for name in needed},
                lambda held: held == {name: len(one.groups) for name, one in needed.items()},
            )
        lab.set_link(link(topology, "bc"), up=False)
        arrivals = lab.send(packets)
        assert [one and one.node for one in arrivals] == [b.id for _, b in pairs for _ in range(6)]
        with running_driver() as successor:  # It reads back what it would have written.
            lab.set_link(link(topology, "bc"), up=True)
            relay = successor.relay()
            lab.connect(relay.address)
            successor.install(plan_of(topology, base))
            assert relay.writes() == 0


def test_hosts_go_on_with_full_sized_packets_after_a_cut_beyond_the_first_hop():
    require_hosts()
    topology = network(RING, gateways=True)
    with wired_lab(topology, "ad") as lab:
        near, far = lab.hosts["a"], lab.hosts["d"].addresses[4]
        with running_driver() as driver:
            lab.connect(driver.address)
            driver.install(ChosenPlan(topology, abcd=1, dcba=1))
            near.run("ping", "-n", "-c1", "-W30", far)
        before = lab.counters(link(topology, "fe"))[0]
        lab.set_link(link(topology, "bc"), up=False)
        eventually(lambda: lab.ofctl("dump-ports-desc", "b").count("LINK_DOWN") > 1)
        said = near.run("ping", "-n", "-c20", "-i0.01", "-w30", "-s1472", "-Mdo", far)
        assert int(re.search(r"(\d+) received", said)[1]) >= 20
        assert lab.counters(link(topology, "fe"))[0] - before >= 20 * 1500
