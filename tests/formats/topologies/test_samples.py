"""Other projects' files, read and solved."""

import json
from collections import Counter

import networkx as nx
import numpy as np
import pytest

from geminet import read_demands, read_topology, solve
from geminet.formats.files import examine_topology
from geminet.network.demands import Demands
from harness.requirements import data_path
from tests.formats.topologies.examples import read

OTHERS = [
    ("gml/africa_nosc.gml", "gml", 136, 328),
    ("dot/abilene.dot", "dot", 12, 30),
    ("dot/AttMpls.dot", "dot", 25, 112),
    ("dot/6s4hMultiSwitch.dot", "dot", 6, 14),
    ("onos/links.json", "onos", 6, 20),
    ("onos/topology_devices.json", "onos", 6, 0),
    ("onos/topology_links.json", "onos", 20, 64),
    ("opendaylight/flow-1.json", "opendaylight", 7, 12),
    ("opendaylight/operational-network-topology.json", "opendaylight", 7, 12),
    ("ryu/links.json", "ryu", 2, 2),
    ("rfc8345/nlink_check.json", "rfc8345", 4, 60),
    ("rfc8345/target3.json", "rfc8345", 7, 18),  # and a port channel over two of its cables
    ("repetita/Abilene.graph", "repetita", 11, 28),
    ("repetita/Ntt.graph", "repetita", 32, 432),
    ("repetita/rf1755_real_hard.graph", "repetita", 87, 322),
    ("totem/topology-anonymised.xml", "totem", 23, 74),
    ("sndlib/triangle.txt", "sndlib", 3, 6),
    ("sndlib/triangle.xml", "sndlib-xml", 3, 6),
]


def zoo(name):
    return [
        read_topology(data_path(f"formats/{end}/{name}.{end}"), "1G") for end in ("gml", "graphml")
    ]


def test_the_zoo_has_its_true_counts_and_is_the_same_in_both_formats():
    for name, counts in json.loads(data_path("formats/counts.json").read_text()).items():
        gml, graphml = zoo(name)
        assert {"nodes": len(gml.nodes), "links": len(gml.links)} == counts
        assert (gml.nodes, Counter(gml.links)) == (graphml.nodes, Counter(graphml.links))


@pytest.mark.parametrize("name", ["Geant2012", "Ntt", "DeutscheTelekom"])
def test_gml_and_graphml_solve_alike(name):
    first, second = zoo(name)
    matrix = np.random.default_rng(0).uniform(0, 1e7, (len(first.nodes),) * 2)
    one, other = (solve(each, Demands.from_matrix(each, matrix)) for each in (first, second))
    assert one.mlu == pytest.approx(other.mlu, rel=1e-6)


@pytest.mark.parametrize(("name", "format", "nodes", "links"), OTHERS)
def test_other_projects_files_are_read(name, format, nodes, links):
    reading = examine_topology(data_path(f"formats/{name}"))
    topology = reading.topology
    assert (reading.format, len(topology.nodes), len(topology.links)) == (format, nodes, links)


def test_node_link_files_agree_with_networkx():
    paths = list(data_path("formats/node-link").iterdir())
    assert paths
    for path in paths:
        document = json.loads(path.read_text())
        graph = nx.node_link_graph(document, edges="edges" if "edges" in document else "links")
        links = sum(tail != head for tail, head in graph.to_directed().edges())
        topology = read_topology(path)
        assert (len(topology.nodes), len(topology.links)) == (len(graph), links), path


def test_the_triangle_has_its_optimum_in_every_form():
    tables = data_path("formats/csv")
    cases = [
        (tables / "triangle.json", path) for path in tables.iterdir() if path.suffix != ".json"
    ]
    cases += [(path, path) for path in data_path("formats/sndlib").iterdir()]
    assert len(cases) == 6
    for network, demands in cases:
        topology = read_topology(network)
        plan = solve(topology, read_demands(demands, topology), gap=1e-4)
        assert plan.mlu == pytest.approx(0.6, rel=1e-3), demands


def test_the_faults_of_real_files_do_not_stop_a_solve():
    """Parallel edges with no flag, a repeated label, capacity 0 and a node with no way to it."""
    nodes = "".join(f'node [ id {at} label "{label}" ]' for at, label in enumerate("ABXX"))
    ends = [(0, 1, 4), (0, 1, 6), (1, 2, 0)]
    edges = "".join(f"edge [ source {a} target {b} capacity {rate} ]" for a, b, rate in ends)
    topology = read(f"graph [ {nodes} {edges} ]").topology
    plan = solve(topology, {("A", "B"): 5, ("A", 2): 1, (3, "B"): 2})
    assert (plan.mlu, plan.summary()["unroutable_demand"]) == (pytest.approx(0.5), 3)
