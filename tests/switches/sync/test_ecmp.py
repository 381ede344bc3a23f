"""ECMP as the base: what the switches hold for it, and where its packets go."""

from collections import Counter
from itertools import pairwise, permutations

import numpy as np
import pytest

import geminet
from geminet.planning.backups import protection
from geminet.planning.rounding import rounded
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import random_flows
from geminet.switches.lab.wired import wired_lab
from geminet.switches.tables.entries import SELECT_GROUP
from harness.openflow import UDP_FLOWS
from tests.switches.plans import link, network, node, with_links, without
from tests.switches.rig import require_hosts, require_open_vswitch
from tests.switches.simulator import Simulator

# From a to h, ECMP forks at a, again at b and c, and again at d and e.
STAGE_CABLES = "ab ac bd be cd ce df dg ef eg fh gh"
STAGES = network(STAGE_CABLES, ipv6=True)
HALVES, QUARTERS = ("ab", "ac", "fh", "gh"), STAGE_CABLES.split()[2:-2]


def on_ecmp(topology, **rates):
    """With rates such as `ah=1`."""
    return rounded(
        geminet.solve(topology, {tuple(k): v for k, v in rates.items()}, base="igp"), 256
    )


def installed(plan):
    simulator = Simulator(plan.topology).connect()
    simulator.install(plan)
    assert simulator.complete() == set(plan.topology.node_ids)
    return simulator


def grid(side):
    names = np.array(list(map(chr, range(0x3B1, 0x3B1 + side * side)))).reshape(side, side)
    return network(" ".join(a + b for row in (*names, *names.T) for a, b in pairwise(row)))


def test_the_tables_give_each_link_the_load_that_the_plan_says():
    topology = network("ab ac bd cd de1 de3 ef af bf2 cg gh he")
    matrix = np.random.default_rng(0).exponential(size=(8, 8)) ** 2
    plan = rounded(geminet.solve(topology, matrix, base="igp"), 256)
    simulator, names, load = installed(plan), topology.node_ids, Counter()
    for source, target in permutations(range(8), 2):
        for path, share in simulator.split(names[source], names[target]).items():
            load.update(dict.fromkeys(pairwise(path), share * matrix[source, target]))
    assert 0 < plan.steered_pairs < 20
    planned = {(one.source, one.target): one.load for one in plan.busiest_links(None)}
    assert {ends: load[ends] for ends in planned} == pytest.approx(planned, rel=0.01, abs=0.01)


def test_a_switch_holds_one_select_group_for_each_destination_and_few_labels():
    topology = grid(5)
    simulator = Simulator(topology).connect()
    simulator.repairs = False  # Bypasses add a few labels for each link.
    simulator.install(on_ecmp(topology))
    for tables in simulator.tables.values():
        assert sum(group.type == SELECT_GROUP for group in tables.groups.values()) == 24
        assert sum(key.label is not None for key in tables.flows) < 2 * 25  # Some are for backups.


@pytest.mark.parametrize("cables", ["ab bc cd de ea", STAGE_CABLES])
def test_an_ingress_gets_round_its_dead_port_alone(cables):
    topology = network(cables)
    plan = on_ecmp(topology, ae=1e-3)
    simulator = installed(plan)
    for cable in topology.links:
        simulator.cut = {(cable.source, cable.source_port)}
        for target in set(topology.node_ids) - {cable.source}:
            assert "lost" not in simulator.split(cable.source, target)
    assert protection(plan).first_hop == 1


def test_nothing_loops_or_is_lost_while_metrics_turn_ecmp_around():
    """Changed in place, b and c would for a while send each other the traffic for d."""
    ring = network("ab bc cd da")
    plans = [
        on_ecmp(
            with_links(
                ring,
                lambda one, long=long: {"metric": 1 + 9 * ({one.source, one.target} == set(long))},
            )
        )
        for long in ("da", "cd", "xy", "da")
    ]
    simulator = installed(plans[0])
    for plan in plans[1:]:
        assert simulator.install(plan, simulator.assert_nothing_is_lost)
    assert simulator.split("a", "d") == {"abcd": 1}
    assert simulator.label_meanings() == installed(plans[0]).label_meanings()


@pytest.mark.parametrize("cable", ["αβ", "ζη", "λο"])
def test_after_a_failure_only_the_pairs_whose_traffic_moves_are_remade_at_first(cable):
    topology = grid(4)
    before, after = on_ecmp(topology), on_ecmp(without(topology, cable))
    simulator, afresh = installed(before), installed(after)
    pairs = list(permutations(topology.node_ids, 2))
    moved = [pair for pair in pairs if simulator.split(*pair) != afresh.split(*pair)]
    simulator.set_cable(link(topology, cable), up=False)
    simulator.set_plan(after, hurried=True)
    assert simulator.remade_pairs == len(moved) < len(pairs) / 2
    simulator.settle()
    assert all(simulator.split(*pair) == afresh.split(*pair) for pair in pairs)
    simulator.install(after)
    assert simulator.label_meanings() == afresh.label_meanings()


def test_a_restarted_controller_writes_nothing():
    plan = on_ecmp(STAGES, ah=1, bh=3, de=2)
    simulator = installed(plan)
    simulator.restart_controller(labels=False)
    assert simulator.connect().install(plan) == 0


@pytest.mark.parametrize("ip_version", [4, 6])
def test_real_bridges_split_evenly_at_every_stage_and_after_a_failure(driver, ip_version):
    """If each stage hashed as the one before, half of the later links would carry nothing."""
    require_open_vswitch()
    rng, count = np.random.default_rng(0), 1200

    def shares(lab):
        before = lab.packets_carried()
        arrivals = lab.send(
            random_flows(node(STAGES, "a"), node(STAGES, "h"), count, rng, ip_version)
        )
        assert {each and each.node for each in arrivals} == {"h"}
        carried = lab.packets_carried() - before
        return {one.source + one.target: packets / count for one, packets in carried.items()}

    with running_lab(STAGES) as lab:
        lab.connect(driver.address)
        driver.install(on_ecmp(STAGES))
        even = dict.fromkeys(HALVES, 0.5) | dict.fromkeys(QUARTERS, 0.25)
        assert shares(lab) == pytest.approx(even, abs=0.05)

        lab.set_link(link(STAGES, "df"), up=False)
        driver.install(on_ecmp(without(STAGES, "df")))
        del even["df"]
        assert shares(lab) == pytest.approx(even | {"dg": 0.5, "fh": 0.25, "gh": 0.75}, abs=0.05)


def test_udp_between_two_hosts_spreads_over_every_stage(driver):
    require_hosts()
    topology = network(STAGE_CABLES, gateways=True)
    with wired_lab(topology) as lab:
        lab.connect(driver.address)
        driver.install(on_ecmp(topology))
        near, far = lab.hosts["a"], lab.hosts["h"].addresses[4]
        near.run("ping", "-n", "-c1", "-W30", far)
        near.python(UDP_FLOWS, far)
        carried = {ends: lab.counters(link(topology, ends))[0] // 1050 for ends in QUARTERS}
    assert carried == pytest.approx(dict.fromkeys(QUARTERS, 250), abs=60)
