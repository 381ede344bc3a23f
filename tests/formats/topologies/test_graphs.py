"""GML, GraphML and dot."""

import io
from collections import Counter

import networkx as nx
import pytest

from geminet.errors import InputError
from geminet.formats.topologies.speeds import speed_in
from geminet.network.topology import Node
from tests.formats.topologies.examples import DOT, GML, GRAPHML, assumed, links, read


def test_gml_keeps_names_as_written_and_parallel_edges():
    reading = read(GML)
    assert reading.topology.nodes == (
        Node("0", label="Zürich [#1] & R&notes", latitude=47.4, longitude=8.5),
        Node("1", label="Köln"),
    )
    assert links(reading, "capacity", "metric") == [
        ("0", "1", 1e9, 1),
        ("1", "0", 1e9, 1),
        ("1", "0", 155.52e6, 2),
        ("0", "1", 155.52e6, 2),
    ]


def test_graphml_has_defaults_and_edges_of_both_kinds():
    reading = read(GRAPHML)
    assert reading.topology.nodes == (Node("a", label="Zürich & Co"), Node("b"))
    assert links(reading, "capacity") == [("a", "b", 1e9), ("b", "a", 1e9), ("b", "a", 5)]


def test_dot_follows_the_language():
    reading = read(DOT)
    assert reading.topology.nodes == (
        Node("s1", 10, label='Zürich "1"'),
        Node("s2"),
        Node("s3", label="Bern"),
    )
    assert links(reading, "capacity", "metric", "source_port") == [
        ("s1", "s2", 1e9, 7, 1),
        ("s2", "s1", 1e10, 1, None),
        ("s2", "s3", 1e10, 1, None),
        ("s1", "s3", 1e9, 1, None),
        ("s3", "s1", 1e9, 1, None),
    ]


@pytest.mark.parametrize("kind", [nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml])
def test_what_networkx_writes_is_read(kind, write):
    names = ["Zürich", 'a "b" <c> & d', "[x] # y", "東京"]
    graph, expected = kind(), Counter()
    for step in range(1, 12):
        tail, head, up = names[step % 4], names[(step + 1 + step % 3) % 4], step != 5
        graph.add_edge(tail, head, capacity=step * 1e20, weight=step / 4, up=up)
        expected[tail, head, step * 1e20, step / 4, up] += 1
        expected[head, tail, step * 1e20, step / 4, up] += not graph.is_directed()
    write(graph, file := io.BytesIO())
    reading = read(file.getvalue())
    name = {node.id: node.label or node.id for node in reading.topology.nodes}
    found = links(reading, "capacity", "metric", "up")
    assert Counter((name[tail], name[head], *rest) for tail, head, *rest in found) == expected


@pytest.mark.parametrize(
    ("text", "speed"),
    [
        ("OC-192c", 9953.28e6),
        ("OC48/STM16", 2488.32e6),
        ("45 Mbps DS-3", 45e6),
        ("T1", 1.544e6),
        ("2 x 10GE", 2e10),
        ("2.5G leased", 2.5e9),
        ("Gigabit Ethernet", 1e9),
        ("10 Gigabit Ethernet", 1e10),
        ("622 Mbit/s", 622e6),
    ],
)
def test_a_speed_is_read_from_text(text, speed):
    assert speed_in(text) == pytest.approx(speed)


@pytest.mark.parametrize(
    "text",
    ["< 10 Gbps", "OC3 and below/STM1", "34-45 Mbps", "1G/10G", "n x 10G", "2,5 Gbps", "100 MB",
     "Completion 2007-2008", "Dark Blue", "10 km", "100m", "10G + 10G", "10G x 2", "0 Gbps"],
)  # fmt: skip
def test_no_speed_is_invented(text):
    assert speed_in(text) is None


@pytest.mark.parametrize(
    ("given", "capacity"),
    [
        ("label=E1", None),
        ("LinkLabel=Red LinkType=E1", 2.048e6),
        ('LinkLabel="below OC-3" LinkType="OC-3"', None),
        ("LinkSpeed=2.5 LinkSpeedUnits=G", 2.5e9),
        ("capacity=0 label=10G", 0),
    ],
)
def test_descriptions_are_the_last_resort(given, capacity):
    assert links(read(f"digraph {{ a -> b [{given}] }}"), "capacity") == [("a", "b", capacity)]


def test_a_label_selects_a_node_only_where_it_is_unique():
    reading = read("graph { a [label=Ulm] b [label=None] c [label=None] d [label=a] }")
    topology = reading.topology
    assert [topology.id_of(name) for name in ("Ulm", "a", "c")] == ["a", "a", "c"]
    assert assumed(reading, "'a' is one node's label and another's id")
    with pytest.raises(InputError, match="label of 2 nodes; use an id, such as 'b', 'c'"):
        topology.node_number("None")
    with pytest.raises(InputError, match="did you mean 'Ulm'"):
        topology.node_number("Ulmm")


def test_a_pasted_space_separates_words():
    assert read("graph {\u00a0a\u00a0--\u00a0b }").topology.node_ids == ("a", "b")


def test_a_hyphen_is_part_of_a_name_in_dot():
    reading = read("graph { new-york--core-1 [capacity=1e+9, weight=1e-2] }")
    assert links(reading, "capacity", "metric")[0] == ("new-york", "core-1", 1e9, 0.01)


def test_nan_stands_for_a_missing_number():
    reading = read("digraph { a -> b [capacity=NaN, weight=nan]; b -> a [weight=3] }")
    assert links(reading, "capacity", "metric") == [("a", "b", None, 1), ("b", "a", None, 3)]
    assert assumed(reading, "no metric get 1")


def test_a_group_in_graphml_is_no_node():
    group = "<node id='g'><graph><node id='a'/></graph></node>"
    text = f"<graphml><graph>{group}<node id='b'/><edge source='a' target='b'/></graph></graphml>"
    assert read(text).topology.node_ids == ("a", "b")
    assert read(text.replace("source='a'", "source='g'")).topology.node_ids == ("g", "a", "b")


def test_details_that_clash_are_dropped_and_the_network_kept():
    reading = read(
        """digraph { a [dpid=4] b [dpid=4] c [dpid=5]
        a -> b [src_port=1]; a -> c [src_port=1]; b -> c [src_port=1] }"""
    )
    assert [node.dpid for node in reading.topology.nodes] == [None, None, 5]
    assert links(reading, "source_port") == [("a", "b", None), ("a", "c", None), ("b", "c", 1)]
    assert assumed(reading, "same port")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("graph [\nnode [ id 0 ]\n", "line 3: not valid GML: .* to close line 1, found the end"),
        ('graph [\nnode [ label "a ] ]', "line 2: .* a quote that is never closed"),
        ("graph [\nnode [ label 1 ] ]", 'line 2: this entry has no "id"'),
        ("graph [ node [ id 1 ]\nnode [ id 1 ] ]", "line 2, id: '1' is already the id of line 1"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 2, target: unknown node"),
        ("graph [ edge [ capacity 1 capacity 2 ] ]", '"capacity" is given twice'),
        ("graph {\na -> b }", 'line 2: not valid dot: expected "--"'),
        ("graph {\na -- b [capacity=fast] }", "line 2, capacity: 'fast' is not a rate"),
        ("graph {\na -- b [capacity=10 Gbps] }", "line 2: .*needs quotes"),
        ("graph { a } graph { b }", "expected the end of the file"),
        ("<graphml>\n<graph></graphml>", "line 2, column 10: not valid XML"),
        ("<graphml><graph>\n<hyperedge/></graph></graphml>", "line 2: a hyperedge"),
        ("<graphml><graph id='a'/><graph id='b'/></graphml>", "with --format graphml:NAME"),
    ],
)
def test_a_fault_is_named_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
