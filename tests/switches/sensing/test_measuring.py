"""The traffic matrix from flow counters."""

from dataclasses import replace
from ipaddress import ip_network

import numpy as np
import pytest

from geminet.network.demands import Demands
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import random_flows
from geminet.switches.sensing.measuring import RateEstimator
from geminet.switches.tables.pipeline import route_key
from geminet.switches.wire.statistics import Count
from harness.waiting import eventually
from tests.switches.plans import ChosenPlan, changed, network, node
from tests.switches.rig import require_open_vswitch, running_driver

TOPOLOGY = network("ab bc", ipv6=True)
B4, B6, C4 = map(route_key, map(ip_network, ["10.0.2.0/24", "2001:db8:2::/48", "10.0.3.0/24"]))


def matrix(estimator, *connected, topology=TOPOLOGY):
    demands = estimator.demands(
        topology, connected, Demands.from_matrix(topology, np.full((3, 3), 7))
    )
    return demands and demands.matrix.tolist()


def test_nothing_is_reported_until_every_connected_ingress_has_two_readings():
    estimator = RateEstimator()
    estimator.record(1, {B4: Count(5, 900), B6: Count(5, 0), C4: Count(5, 0)}, 0)
    estimator.record(2, {}, 0)
    assert matrix(estimator) is matrix(estimator, 1) is None
    estimator.record(1, {B4: Count(7, 1100), B6: Count(7, 50), C4: Count(7, 10)}, 2)
    assert matrix(estimator, 1, 2) is None
    assert matrix(estimator, 1) == [[0, 1000, 40], [7, 0, 7], [7, 7, 0]]
    transit = changed(TOPOLOGY, b=replace(node(TOPOLOGY, "b"), prefixes=()))
    assert matrix(estimator, 1, 2, topology=transit)[0] == [0, 0, 40]
    estimator.record(2, {}, 2)
    assert matrix(estimator, 2)[:2] == [[0, 1000, 40], [0, 0, 0]]  # a is away


@pytest.mark.parametrize(
    "break_",
    [{B4: Count(7, 3)}, {B4: Count(0.5, 5000)}, {B4: Count(0.5, 3)}, {}],
    ids=["counter reset", "flow rewritten", "flow added again", "flow gone"],
)
def test_a_break_in_a_counter_leaves_its_rate_as_it_was(break_):
    estimator = RateEstimator()
    for now, counts in enumerate([{B4: Count(5, 900)}, {B4: Count(6, 1000)}, break_]):
        estimator.record(1, counts, now)
    assert matrix(estimator, 1)[0][1] == 800
    age, byte_count = break_.get(B4, (0, 0))
    estimator.record(1, {B4: Count(age + 1, byte_count + 10)}, 3)
    assert matrix(estimator, 1)[0][1] == 80


def test_real_switches_measure_what_was_sent():
    require_open_vswitch()
    rng, seconds = np.random.default_rng(0), 0.4
    a, b, c = TOPOLOGY.nodes
    packets = random_flows(a, c, 300, rng) + random_flows(a, c, 100, rng, 6)
    packets += random_flows(c, b, 200, rng)
    with running_lab(TOPOLOGY) as lab, running_driver(measure=seconds) as driver:
        reports = driver.counted
        lab.connect(driver.address)
        driver.install(ChosenPlan(TOPOLOGY))
        seen = len(reports)
        eventually(lambda: len(reports) > seen + 1)
        assert all(lab.send(packets))
        lab.settle()
        seen = len(reports)
        eventually(lambda: len(reports) > seen + 1)
    bits = sum(each.matrix for each in reports) * seconds
    sent = np.zeros((3, 3))
    sent[0, 2], sent[2, 1] = 8 * (300 * 54 + 100 * 74), 8 * 200 * 54
    assert bits == pytest.approx(sent, rel=0.3)  # Readings are only about `seconds` apart.
    assert not reports[-1].matrix.any()
