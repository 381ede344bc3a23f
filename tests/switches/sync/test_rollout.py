"""Changing from one plan to another, however the switches keep pace."""

from dataclasses import replace

import numpy as np
import pytest

import geminet
from geminet.switches.sync.clean_up import DRAIN_SECONDS
from geminet.switches.sync.routes import PrefixRoutes
from geminet.switches.sync.transit import Obstacle
from geminet.switches.tables import programmed
from geminet.switches.tables.entries import SELECT_GROUP, Flow
from geminet.switches.tables.pipeline import label_key, route_key
from tests.switches.plans import ChosenPlan, changed, link, network, node, without
from tests.switches.simulator import Simulator

TOPOLOGY = network()


@pytest.fixture
def simulator():
    simulator = Simulator(TOPOLOGY).connect()
    simulator.install(ChosenPlan(TOPOLOGY, abe=1))
    return simulator


@pytest.fixture
def few_labels(monkeypatch):
    """So few that labels collide, and are used again soon after their release."""
    monkeypatch.setattr(programmed, "LABELS", range(100, 160))


def test_new_ratios_change_one_group_and_look_at_one_pair(monkeypatch):
    plan = geminet.solve(TOPOLOGY, np.ones((5, 5)))
    ratios = plan.pair_ratios().copy()
    ratios[4, 0] = 0.75, 0.25, 0, 0
    simulator = Simulator(TOPOLOGY).connect()
    simulator.install(plan.with_ratios(ratios.copy()))
    looked_at, desire = [], PrefixRoutes.desire
    monkeypatch.setattr(
        PrefixRoutes, "desire", lambda own, *args: looked_at.extend(args[0]) or desire(own, *args)
    )
    ratios[4, 0] = 0.5, 0.5, 0, 0
    assert simulator.install(plan.with_ratios(ratios)) == 1
    assert list(simulator.split("a", "e").values()) == [0.5, 0.5]
    assert [divmod(pair, 5) for pair in looked_at] == [(0, 4)]


def test_a_backup_that_cannot_be_installed_holds_up_no_path():
    simulator = Simulator(TOPOLOGY).connect()
    simulator.install(ChosenPlan(without(TOPOLOGY, "ce", "de"), abe=1))
    simulator.disconnect("d")
    simulator.install(ChosenPlan(without(TOPOLOGY, "ce"), acbe=1, ad=1))
    assert simulator.split("a", "e") == {"acbe": 1}
    standing = simulator.standing("a")
    assert (standing.forwarding, standing.complete) == (True, False)
    assert standing.obstacles.first(9) == [Obstacle(4)]


def test_labels_keep_their_meanings_when_a_switch_and_the_controller_restart(monkeypatch):
    monkeypatch.setattr(programmed, "LABELS", range(100, 123))
    plan = ChosenPlan(TOPOLOGY)

    def meanings_kept(*, labels):
        simulator = Simulator(TOPOLOGY).connect()
        simulator.install(ChosenPlan(without(TOPOLOGY, "ab", "ce")))
        simulator.install(plan)
        before = simulator.label_meanings()
        for name in "abc":
            simulator.restart_switch(name)
        simulator.restart_controller(labels=labels)
        simulator.connect().install(plan)
        return simulator.label_meanings() == before

    assert meanings_kept(labels=True)
    assert not meanings_kept(labels=False)


def test_what_a_switch_holds_wins_over_stored_labels(simulator):
    stored = simulator.stored_labels[2]
    simulator.stored_labels[2] = dict(zip(stored, reversed(stored.values()), strict=True))
    simulator.restart_controller()
    assert simulator.connect().install(ChosenPlan(TOPOLOGY, abe=1)) == 0
    assert simulator.stored_labels[2] == stored


def test_old_tunnels_stay_for_packets_that_are_on_their_way(simulator):
    before = simulator.label_meanings().keys()
    simulator.set_plan(ChosenPlan(without(TOPOLOGY, "be")))
    simulator.settle()
    assert simulator.complete() == set("abcde")
    assert before <= simulator.label_meanings().keys()
    simulator.now += DRAIN_SECONDS
    simulator.settle()  # It finds them unused, and cannot know since when.
    assert before <= simulator.label_meanings().keys()
    simulator.now += DRAIN_SECONDS
    simulator.settle()
    assert before - simulator.label_meanings().keys()


def test_a_silent_switch_delays_only_the_pairs_that_need_something_new_of_it(simulator):
    simulator.disconnect("c")
    simulator.install(ChosenPlan(TOPOLOGY, acbed=1, bade=1))
    assert simulator.split("b", "e") == {"bade": 1}
    assert simulator.split("a", "d") == {"ad": 1}
    assert simulator.standing("a").obstacles.first(9) == [Obstacle(3)]
    simulator.connect("c").settle()
    assert simulator.split("a", "d") == {"acbed": 1}


def test_the_tunnels_of_a_disconnected_ingress_stay(simulator):
    simulator.disconnect("a")
    simulator.install(ChosenPlan(without(TOPOLOGY, "be")))
    assert simulator.split("a", "e") == {"abe": 1}


def test_traffic_goes_round_a_switch_that_never_connects():
    simulator = Simulator(TOPOLOGY).connect(*"acde")
    simulator.install(ChosenPlan(TOPOLOGY, abe=1, ace=0, ade=0))
    assert simulator.split("a", "e") == {"ace": 1}
    assert "a" not in simulator.complete()


def test_a_dead_port_is_avoided_before_any_new_plan(simulator):
    simulator.install(ChosenPlan(TOPOLOGY, abe=1, ace=0))
    simulator.cut.add(("b", link(TOPOLOGY, "be").source_port))
    assert simulator.split("a", "e") == {"abce": 1}  # by a bypass
    simulator.settle()
    assert simulator.split("a", "e") == {"ace": 1}


@pytest.mark.usefixtures("few_labels")
def test_a_restarted_controller_writes_nothing():
    simulator = Simulator(TOPOLOGY).connect()
    simulator.install(ChosenPlan(without(TOPOLOGY, "ab", "ce")))  # so that labels have a history
    simulator.install(plan := ChosenPlan(TOPOLOGY, np.random.default_rng(1)))
    simulator.restart_controller()
    for name in "ceadb":
        assert simulator.connect(name).install(plan) == 0
    assert simulator.complete() == set("abcde")


def test_a_restarted_switch_gets_its_tables_back(simulator):
    before = simulator.tables["b"]
    simulator.restart_switch("b")
    simulator.connect("b").settle()
    assert simulator.tables["b"] == before
    assert simulator.split("a", "e") == {"abe": 1}


def test_a_prefix_is_delivered_somewhere_all_through_a_move(simulator):
    d, e = node(TOPOLOGY, "d"), node(TOPOLOGY, "e")
    moved = changed(
        TOPOLOGY, d=replace(d, prefixes=d.prefixes + e.prefixes), e=replace(e, prefixes=())
    )

    def assert_delivered():
        for ingress in "abcde":
            assert all(each.delivered for each in simulator.outcomes(ingress, "10.0.5.1"))

    simulator.install(ChosenPlan(moved), assert_delivered)
    assert {outcome.path[-1] for outcome in simulator.outcomes("e", "10.0.5.1")} == {"d"}
    assert sum(each.type == SELECT_GROUP for each in simulator.tables["a"].groups.values()) == 3
    assert not any(key.table == 1 for key in simulator.tables["e"].flows)


def test_foreign_entries_keep_their_places(simulator):
    label = next(key for key in simulator.tables["b"].flows if key.label is not None).label
    route = route_key(node(TOPOLOGY, "e").prefixes[0].prefix)
    fresh, theirs = Simulator(TOPOLOGY), dict.fromkeys([label_key(label), route], Flow(0x99, ()))
    fresh.tables["b"].flows.update(theirs)
    fresh.connect().install(ChosenPlan(TOPOLOGY, abe=1))
    assert theirs.items() <= fresh.tables["b"].flows.items()
    assert fresh.split("a", "e") == {"abe": 1}
    (obstacle,) = fresh.standing("b").obstacles.first(9)
    assert "10.0.5.0/24 in table 0" in obstacle.describe("b")
