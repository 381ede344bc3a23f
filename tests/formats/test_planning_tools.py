"""Cisco WAE, pyNTM and ROADEF, whose files hold both a network and its traffic."""

import json

import numpy as np
import pytest

import geminet
from geminet.errors import InputError
from geminet.formats.findings import Findings
from geminet.formats.traffic.detection import series_from_bytes
from geminet.formats.traffic.options import DemandOptions
from harness.requirements import data_path
from tests.formats.topologies.examples import links, read
from tests.formats.writers import titled

ENDS = ["NodeA", "InterfaceA", "NodeB", "InterfaceB"]
KEY = ["Name", "Source", "Destination", "ServiceClass"]
PLAN = {
    "<Nodes>": (["Name"], [["a"], ["b"]]),
    "<Interfaces>": (["Node", "Interface", "IGPMetric"], [("a", "ae0", 5), ("b", "ae0", 9)]),
    "<Circuits>": ([*ENDS, "Capacity"], [("a", "ae0", "b", "ae0", 100)]),
}


def wae(**tables):
    return titled(PLAN | {f"<{title}>": table for title, table in tables.items()})


def traffic(text):
    findings = Findings()
    series = series_from_bytes(read(text).topology, text.encode(), DemandOptions(findings=findings))
    return [(one.matrix[0, 1], one.matrix[1, 0]) for one in series], findings


def test_a_circuit_has_each_interface_s_metric_and_its_groups():
    reading = read(wae(SRLGCircuits=(["SRLG", *ENDS], [("duct", "b", "ae0", "a", "ae0")])))
    assert links(reading, "capacity", "metric", "srlgs") == [
        ("a", "b", 1e8, 5, ("duct",)),
        ("b", "a", 1e8, 9, ("duct",)),
    ]


@pytest.mark.parametrize(
    "tables",
    [
        {"Circuits": ([*ENDS, "Capacity", "Active"], [("a", "ae0", "b", "ae0", 100, "F")])},
        {"Circuits": ([*ENDS, "Capacity", "Failed"], [("a", "ae0", "b", "ae0", 100, "T")])},
        {"Nodes": (["Name", "Active"], [("a", "T"), ("b", "F")])},
    ],
)
def test_what_is_inactive_or_failed_is_down(tables):
    assert links(read(wae(**tables)), "up") == [("a", "b", False), ("b", "a", False)]


def test_a_bundle_has_the_capacity_of_its_working_ports():
    ports = [("a", f"xe-{n}", "ae0", 10_000, active) for n, active in enumerate("TTF")]
    reading = read(
        wae(
            Circuits=([*ENDS, "Capacity"], [("a", "ae0", "b", "ae0", "na")]),
            Ports=(["Node", "Port", "Interface", "Capacity", "Active"], ports),
        )
    )
    assert links(reading, "capacity")[0] == ("a", "b", 2e10)


def test_classes_add_levels_do_not_and_inactive_demands_are_left_out():
    gold, plain, off = ("x", "a", "b", "Gold"), ("x", "a", "b", "Default"), ("y", "b", "a", "Gold")
    rates = [(*gold, "Day", 1), (*plain, "Day", 2), (*off, "Day", 7), (*gold, "Peak", 5)]
    found, findings = traffic(
        wae(
            Demands=([*KEY, "Active"], [(*gold, "T"), (*plain, "T"), (*off, "F")]),
            DemandTraffic=([*KEY, "TrafficLevel", "Traffic"], rates),
        )
    )
    assert found == [(3e6, 0), (5e6, 0)]
    assert "'Day' (0), 'Peak' (1) are a series" in findings.warnings[0]


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"Nodes": (["Name"], [["a"]])}, "'b' is not in <Nodes>"),
        ({"Nodes": (["Name", "Active"], [("a", "maybe"), ("b", "T")])}, "must be T or F"),
        ({"DemandTraffic": ([*KEY, "Traffic"], [("x", "a", "AS{7}", "", 1)])}, "one node"),
        ({}, "no traffic"),
    ],
)
def test_a_bad_plan_is_refused(tables, cause):
    with pytest.raises(InputError, match=cause):
        traffic(wae(**tables))


MODEL = """INTERFACES_TABLE
node_object_name\tremote_node_object_name\tname\tcost\tcapacity\tcircuit_id\trsvp_enabled
a\tb\tone\t4\t100\t1
b\ta\tone\t6\t100\t1\tFalse
a\tb\ttwo\t4\t40\t2

NODES_TABLE
name\tlon\tlat
a\t50\t0
b\t0\t50

DEMANDS_TABLE
source\tdest\ttraffic\tname
a\tb\t30\tfirst
a\tb\t20\tsecond

RSVP_LSP_TABLE
source\tdest\tname
a\tb\tlsp
"""


def test_a_pyntm_model():
    reading = read(MODEL)
    expected = [("a", "b", 100, 4), ("b", "a", 100, 6), ("a", "b", 40, 4)]
    assert links(reading, "capacity", "metric") == expected
    assert "circuit ids that do not pair" in reading.findings.warnings[0]
    assert "RSVP_LSP_TABLE" in reading.findings.unused
    assert traffic(MODEL)[0] == [(50, 0)]


def test_a_roadef_instance():
    net, matrix, scenario = (
        data_path(f"formats/roadef/setA-01-{part}.json") for part in ("net", "tm", "scenario")
    )
    topology, document = geminet.read_topology(net), json.loads(matrix.read_text())
    assert [(x.source, x.target, x.capacity, x.metric) for x in topology.links] == [
        (str(x["from"]), str(x["to"]), x["capacity"], x["metric"])
        for x in json.loads(net.read_text())["links"]
    ]
    expected = np.zeros((document["num_time_slots"], *[len(topology.nodes)] * 2))
    for one in document["demands"]:
        expected[:, topology.node_number(one["s"]), topology.node_number(one["t"])] += one["v"]
    assert np.array_equal([one.matrix for one in geminet.read_series(matrix, topology)], expected)
    with pytest.raises(InputError, match=r"give the instance's -net\.json"):
        geminet.read_topology(scenario)
    with pytest.raises(InputError, match=r"give the instance's -tm\.json"):
        geminet.read_demands(scenario, topology)
