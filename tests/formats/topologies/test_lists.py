"""Node-link JSON as other tools write it, and lists of links as people type them."""

import pytest

from geminet.errors import InputError
from geminet.network.topology import Node
from tests.formats.topologies.examples import NODE_LINK, assumed, links, read

NODES = [{"id": "a"}, {"id": "b"}]


def test_node_link_takes_names_and_places_under_other_keys():
    assert read(NODE_LINK).topology.nodes == (Node("0", None, (), "Zürich", 47.4, 8.5), Node("1"))


def test_keys_may_be_in_any_case_but_our_own_spelling_wins():
    edge = {"Source": "a", "Target": "b", "LinkSpeedRaw": 5, "UP": False, "metric": 2, "Metric": 9}
    reading = read({"Directed": True, "Nodes": NODES, "Edges": [edge]})
    assert links(reading, "capacity", "up", "metric") == [("a", "b", 5, False, 2)]


@pytest.mark.parametrize("key", ["id", "name"])
def test_ends_are_positions_only_where_no_id_is_a_number(key):
    document = {"directed": True, "links": [{"source": 1, "target": 0}]}
    assert links(read(document | {"nodes": [{key: "a"}, {key: "b"}]})) == [("b", "a")]
    with pytest.raises(InputError, match="unknown node '0'"):
        read(document | {"nodes": [{"id": "1"}, {"id": "b"}]})


def test_both_directions_of_an_undirected_document_are_noted():
    edges = [{"source": "a", "target": "b"}, {"source": "b", "target": "a"}]
    assert assumed(read({"nodes": NODES, "edges": edges}), "each entry is one direction")
    undirected = read({"nodes": NODES, "edges": edges, "directed": False})
    assert assumed(undirected, "whose capacities add: 1") and undirected.findings.warnings
    assert not read({"nodes": NODES, "edges": edges[:1]}).assumptions
    assert not read({"nodes": NODES, "edges": edges, "directed": True}).assumptions


@pytest.mark.parametrize(
    ("cell", "capacity"),
    [("OC-3", 155.52e6), ("2 x 10GE", 2e10), ("5", 5e6), ("n/a", None), ("-", None)],
)
def test_a_cell_may_describe_a_speed_or_give_none(cell, capacity):
    reading = read(f"source,target,capacity,unit,type\na,b,{cell},Mbps,Directed\n")
    assert links(reading, "capacity") == [("a", "b", capacity)]


def test_an_unknown_status_is_not_taken_for_working():
    with pytest.raises(InputError, match="line 2, up"):
        read("source,target,status\na,b,n/a\n")


def test_directions_that_do_not_pair_up_are_noted():
    reading = read("source,target\na,b\na,b\nb,a\n")
    assert len(links(reading)) == 6
    assert assumed(reading, "'a' to 'b' is listed more often")
