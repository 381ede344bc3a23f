"""Where packets come out once a plan is installed."""

from collections import Counter
from dataclasses import replace
from ipaddress import ip_network
from itertools import permutations

import numpy as np
import pytest

import geminet
from geminet.errors import InputError
from geminet.network.topology import Link, Node, Prefix, Topology
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.tables.intent import intent_of
from geminet.switches.tables.wiring import wiring_of
from tests.switches.plans import LADDER, ChosenPlan, changed, network, node, without
from tests.switches.simulator import Outcome, Simulator

ONE_SLOT = 1 / 256


def installed(plan):
    simulator = Simulator(plan.topology).connect()
    simulator.install(plan)
    assert simulator.complete() == set(plan.topology.node_ids)
    return simulator


def with_prefixes(topology, name, ports):
    prefixes = tuple(Prefix(ip_network(prefix), port) for prefix, port in ports.items())
    return changed(topology, **{name: replace(node(topology, name), prefixes=prefixes)})


def exits(simulator, ingress, address):
    return {
        (outcome.path[-1], outcome.ports[-1]) if outcome.delivered else None
        for outcome in simulator.outcomes(ingress, address)
    }


def test_every_pair_of_a_solved_plan_splits_as_planned():
    topology = network()
    plan = geminet.solve(topology, np.random.default_rng(0).random((5, 5)))
    simulator = installed(plan)
    for pair in permutations(topology.node_ids, 2):
        planned = {"".join(path.nodes): path.ratio for path in plan.splits(*pair)}
        found = dict.fromkeys(planned, 0) | simulator.split(*pair)
        assert found == pytest.approx(planned, abs=ONE_SLOT)


def test_ipv6_takes_the_same_paths_as_ipv4():
    simulator = installed(ChosenPlan(network(ipv6=True), abe=0.75, ade=0.25))
    assert simulator.split("a", "e") == {"abe": 0.75, "ade": 0.25}
    assert simulator.outcomes("a", "2001:db8:5::9") == simulator.outcomes("a", "10.0.5.9")


def test_the_longest_prefix_wins_wherever_it_is():
    topology = with_prefixes(network(), "b", {"0.0.0.0/0": 1, "10.0.5.128/25": 8})
    topology = with_prefixes(topology, "e", {"10.0.5.0/24": 1, "10.0.5.200/32": 9})
    simulator = installed(ChosenPlan(topology))
    for ingress in topology.node_ids:
        assert exits(simulator, ingress, "10.0.5.1") == {("e", 1)}
        assert exits(simulator, ingress, "10.0.5.129") == {("b", 8)}
        assert exits(simulator, ingress, "10.0.5.200") == {("e", 9)}
        assert exits(simulator, ingress, "192.0.2.1") == {("b", 1)}
        assert exits(simulator, ingress, "2001:db8::1") == {None}


def test_traffic_between_a_nodes_own_prefixes_stays_on_it():
    topology = with_prefixes(network(), "a", {"10.0.1.0/24": 1, "10.9.0.0/16": 9})
    simulator = installed(ChosenPlan(topology))
    assert simulator.outcomes("a", "10.9.0.1") == {Outcome("a", (9,), True): 1}


def test_a_prefix_out_of_reach_is_dropped_and_not_left_to_a_default_route():
    topology = with_prefixes(network("ab bc"), "b", {"0.0.0.0/0": 1})
    simulator = installed(ChosenPlan(without(topology, "bc")))
    assert simulator.outcomes("a", "10.0.3.1") == {Outcome("a", (), False): 1}


def test_a_node_without_prefixes_carries_transit():
    simulator = installed(ChosenPlan(with_prefixes(network("ab bc"), "b", {})))
    assert simulator.split("a", "c") == {"abc": 1}


def test_tunnels_that_end_alike_share_entries():
    simulator = installed(ChosenPlan(network("ah bh ch dh hz")))
    labels = [key for key in simulator.tables["h"].flows if key.label is not None]
    assert len(labels) == 6  # one toward each neighbour, and one that ends here


def test_the_members_of_every_bundle_on_a_path_share_by_capacity():
    topology = network("ab1 ab3 bc1 bc1 bc2 cd cd")
    outcomes = installed(ChosenPlan(topology)).outcomes("a", "10.0.4.1")
    assert all(outcome.delivered for outcome in outcomes)
    assert len(outcomes) <= 5  # not 2 x 3 x 2
    for hop, expected in enumerate([[0.25, 0.75], [0.25, 0.25, 0.5], [0.5, 0.5]]):
        by_port = Counter()
        for outcome, share in outcomes.items():
            by_port[outcome.ports[hop]] += share
        assert [by_port[port] for port in sorted(by_port)] == expected


def test_a_dead_member_carries_nothing():
    topology = network("ab bc bc")
    dead = topology.links[2]
    links = tuple(replace(link, up=link is not dead) for link in topology.links)
    outcomes = installed(ChosenPlan(Topology(topology.nodes, links))).outcomes("a", "10.0.3.1")
    assert [outcome.ports[1] for outcome in outcomes] == [topology.links[4].source_port]


def test_every_ingress_survives_the_loss_of_any_of_its_links_by_itself():
    topology = network(f"{LADDER} ef ef")
    simulator = installed(ChosenPlan(topology, abe=1))  # its only candidate
    for cable in topology.links:
        simulator.set_cable(cable, up=False)
        for target in set(topology.node_ids) - {cable.source}:
            assert "lost" not in simulator.split(cable.source, target)
        simulator.set_cable(cable, up=True)


def test_a_bundles_other_members_stand_in_before_another_path():
    topology = network("ab ab ac cb")
    simulator = installed(ChosenPlan(topology, ab=1))
    for member, path in (0, "ab"), (2, "acb"):
        simulator.set_cable(topology.links[member], up=False)
        assert simulator.split("a", "b") == {path: 1}


@pytest.mark.parametrize("resolution", [4, 10, 64, 256])
def test_rounded_ratios_are_installed_as_they_are_even_over_bundles(resolution):
    ratios = {"abe": 1 / resolution, "ace": 2 / resolution, "ade": 1 - 3 / resolution}
    simulator = installed(ChosenPlan(network(f"{LADDER} ab2 ce5 ce7"), **ratios))
    error = ONE_SLOT if 256 % resolution else 0
    assert simulator.split("a", "e") == pytest.approx(ratios, abs=error, rel=0)


def test_a_topology_that_lacks_something_is_refused_whole():
    topology = network("ab bc")
    portless = (replace(topology.links[0], source_port=None), *topology.links[1:])
    bare = tuple(replace(each, prefixes=()) for each in topology.nodes)
    for faulty, message in [
        (changed(topology, b=Node("b")), "dpid: missing on 1 of 3 nodes, such as 'b'"),
        (Topology(topology.nodes, portless), "port: missing on 1 of 4 .* 'a' to 'b'"),
        (Topology(bare, topology.links), "prefixes: no node has any"),
    ]:
        with pytest.raises(InputError, match=message):
            wiring_of(faulty)


def test_a_site_that_is_not_yet_live_needs_no_dpid():
    topology = network("ab")
    planned = Link("b", "c", 1.0, up=False)
    plan = ChosenPlan(Topology((*topology.nodes, Node("c")), (*topology.links, planned)))
    assert intent_of(plan, wiring_of(plan.topology)).splits.pair.tolist() == [1, 2]  # a-b, b-a


def test_a_path_too_long_for_the_ttl_is_refused():
    names = [str(number) for number in range(260)]
    links = tuple(Link(near, far, 1.0) for near, far in zip(names[1:], names, strict=False))
    topology = with_lab_addresses(Topology(tuple(map(Node, names)), links))
    plan = geminet.solve(topology, np.zeros((260, 260)))
    with pytest.raises(InputError, match="outlasts a label's TTL"):
        intent_of(plan, wiring_of(topology))
