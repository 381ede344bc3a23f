"""A random network and matrix give one MLU, in whatever format and order they are written."""

import random
from functools import cache

import networkx as nx
import pytest

import geminet
from geminet.formats.findings import Findings
from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.reading import read_content
from geminet.formats.topologies.registry import FORMATS
from geminet.formats.traffic.detection import series_from_bytes
from geminet.formats.traffic.options import FORMAT_NAMES, DemandOptions
from tests.formats.writers import DEMANDS, MEGA, TOPOLOGIES, Case

GAP = 1e-4


def each(formats):
    return [(name, write) for name, writers in formats.items() for write in writers]


def as_bytes(written):
    return written.encode() if isinstance(written, str) else written


@cache
def mlu_without_any_file(seed):
    case, graph = Case.random(seed), nx.Graph()
    for a, b, rate, metric in case.cables:
        graph.add_edge(a, b, capacity=rate, metric=metric)
    return geminet.solve(graph, {row[:2]: row[2] for row in case.demands}, gap=GAP).mlu


def test_every_format_has_a_writer():
    assert {*TOPOLOGIES, "roadef"} == {one.name for one in FORMATS}  # ROADEF's is node-link.
    assert {*DEMANDS, "grid-transposed"} == set(FORMAT_NAMES)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("format", "write"), each(TOPOLOGIES))
def test_all_give_the_same_mlu(format, write, seed):
    original, rng = Case.random(seed), random.Random(f"{seed} {write.__name__}")
    case = original.shuffled(rng)
    written, name_of = write(case)
    reading = read_content(Content(as_bytes(written), None))
    topology = reading.require_capacities()
    assert (reading.format, reading.findings.warnings) == (format, [])
    ids = {one: topology.node_ids[topology.node_number(name_of(one))] for one in case.nodes}
    assert sorted((x.source, x.target, x.capacity, x.metric) for x in topology.links) == sorted(
        (ids[a], ids[b], rate * MEGA, metric) for a, b, rate, metric in case.links
    )

    rows = [(ids[a], ids[b], rate) for a, b, rate in case.demands]
    expected, mlus = pytest.approx(mlu_without_any_file(seed), rel=2 * GAP), {}
    for demand_format, write_demands in rng.sample(each(DEMANDS), 6) if seed else each(DEMANDS):
        data = as_bytes(write_demands(rows, list(topology.node_ids)))
        findings = Findings()
        demands = series_from_bytes(topology, data, DemandOptions(findings=findings))[0]
        if (matrix := demands.matrix.tobytes()) not in mlus:  # Most formats give the very same.
            mlus[matrix] = geminet.solve(topology, demands, gap=GAP).mlu
        assert (findings.formats, mlus[matrix]) == ([demand_format], expected)
