import json
import math
from functools import reduce
from ipaddress import ip_network
from operator import getitem

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet import InputError
from geminet.formats.files import read_topology
from geminet.formats.topologies.node_link import (
    NodeLinkDocument,
    topology_from_document,
    topology_to_document,
)
from geminet.network.topology import MAX_LINKS, MAX_NODES, Link, Node, Prefix
from tests.support.examples import triangle_document


def wired(*place_and_value):
    """A document that uses every key, with one value changed if a place is given."""
    document = {
        "directed": False,
        "nodes": [
            {"id": "ams", "dpid": 1, "prefixes": [{"prefix": "10.0.1.0/24", "port": 1}]},
            {"id": "fra", "dpid": 2, "prefixes": [{"prefix": "2001:db8::/32", "port": 1}]},
        ],
        "edges": [
            {"source": "ams", "target": "fra", "capacity": "100Gbps", "metric": 10, "up": True}
            | {"source_port": 2, "target_port": 3, "srlgs": ["rhine-duct", 7]},
            {"source": "ams", "target": "fra", "source_port": 4, "target_port": 4},
        ],
    }
    if place_and_value:
        *parents, key, value = place_and_value
        reduce(getitem, parents, document)[key] = value
    return document


def refusal(document):
    with pytest.raises(InputError) as caught:
        topology_from_document(document)
    return caught.value


def test_an_undirected_entry_gives_both_directions():
    topology = topology_from_document(wired())
    assert topology.nodes[0] == Node("ams", 1, (Prefix(ip_network("10.0.1.0/24"), 1),))
    assert topology.links[:2] == (
        Link("ams", "fra", 1e11, 10, True, 2, 3, ("rhine-duct", "7")),
        Link("fra", "ams", 1e11, 10, True, 3, 2, ("rhine-duct", "7")),
    )


def test_a_written_document_reads_back_equal_here_and_in_networkx():
    topology = topology_from_document(wired("edges", 0, "up", False))
    document = json.loads(json.dumps(topology_to_document(topology)))
    assert topology_from_document(document) == topology
    assert nx.node_link_graph(document, edges="edges").number_of_edges() == 4


def test_other_spellings_give_the_same_network():
    clean = {"nodes": [{"id": "0"}, {"id": "1"}], "edges": [{"source": "0", "target": "1"}]}
    other = {
        "graph": {"name": "ignored"},
        "nodes": [{"id": 0.0, "pos": [1, 2]}, {"id": 1, "dpid": None}],
        "links": [{"source": 0, "target": 1.0, "capacity": "9.92"}, {"source": 1, "target": 1}],
    }
    assert topology_from_document(other) == topology_from_document(clean, default_capacity=9.92)


@pytest.mark.parametrize(
    ("keys", "metric"),
    [
        ({}, 1),
        ({"weight": 3}, 3),
        ({"metric": None, "weight": 3}, 3),
        ({"metric": 2, "weight": 0}, 2),
    ],
)
def test_the_metric_falls_back_to_the_weight(keys, metric):
    document = triangle_document()
    document["edges"][0].update(keys)
    assert topology_from_document(document).links[0].metric == metric


def test_the_default_capacity_does_not_revive_a_link_of_capacity_zero():
    topology = topology_from_document(wired("edges", 0, "capacity", 0), "1Gbps")
    assert [link.capacity for link in topology.links] == [0, 0, 1e9, 1e9]


@pytest.mark.parametrize("dpid", [26, 26.0, "26", "0x1A", "00:00:00:00:00:00:00:1a"])
def test_a_dpid_is_hexadecimal_only_where_it_says_so(dpid):
    assert topology_from_document(wired("nodes", 0, "dpid", dpid)).nodes[0].dpid == 26


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (("directed", "yes"), "true or false"),
        (("nodes", {}), "must be a list"),
        (("nodes", 1, "fra"), "must be an object"),
        (("nodes", 1, "id", "ams"), "already the id of nodes[0]"),
        (("nodes", 1, "id", True), "text or a number"),
        (("nodes", 1, "dpid", "0x1"), "already the dpid of nodes[0]"),
        (("nodes", 1, "dpid", 2**64), "64 bits"),
        (("nodes", 1, "dpid", "0000000000000010"), "0x1a"),
        (("nodes", 1, "prefixes", 0, "prefix", "10.0.1.0/24"), "prefix of nodes[0].prefixes[0]"),
        (("nodes", 1, "prefixes", 0, "prefix", "10.0.2.1/24"), "did you mean 10.0.2.0/24"),
        (("nodes", 1, "prefixes", 0, "prefix", 167772160), "IP prefix"),
        (("edges", 1, "target", "Fra"), "did you mean 'fra'"),
        (("edges", 0, "capacity", math.nan), "finite"),
        (("edges", 0, "capacity", -1), "from 0"),
        (("edges", 0, "capacity", True), "must be a number"),
        (("edges", 0, "capacity", 1e-40), "at least"),
        (("edges", 0, "metric", 0), "positive"),
        (("edges", 0, "metric", True), "positive"),
        (("edges", 0, "metric", 10**400), "positive"),
        (("edges", 1, "weight", math.inf), "positive"),
        (("edges", 0, "up", "false"), "true or false"),
        (("edges", 0, "srlgs", "duct"), "must be a list"),
        (("edges", 0, "source_port", 0), "port number"),
        (("edges", 0, "source_port", 0xFFFFFFFD), "port number"),
        (("edges", 0, "source_port", 1), "already used by nodes[0].prefixes[0]"),
        (("edges", 1, "target_port", 3), "already used by edges[0].target_port"),
        (("links", [{"source": "ams", "target": "fra"}]), "only one"),
        (("edges", None), "is missing"),
    ],
)
def test_a_fault_names_its_field(change, reason):
    error = refusal(wired(*change))
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in change[:-1])
    assert error.field == "".join(steps).removeprefix(".")
    assert reason in error.reason


def test_only_the_two_directions_of_one_cable_share_a_port():
    document = topology_to_document(topology_from_document(wired()))
    document["edges"] = document["edges"][:2]
    document["edges"][1]["target_port"] = 9
    assert refusal(document).field == "edges[1].source_port"


def test_a_network_needs_a_node_but_no_link():
    assert refusal({"nodes": [], "edges": []}).field == "nodes"
    assert topology_from_document({"nodes": [{"id": 1}], "edges": []}).links == ()


@pytest.mark.parametrize(("key", "count"), [("nodes", MAX_NODES), ("edges", MAX_LINKS // 2)])
def test_the_size_is_checked_before_any_entry(key, count):
    error = refusal(wired(key, [None] * (count + 1)))
    assert error.field == key
    assert "limit" in error.reason


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=4,
)
PLACES = [(key,) for key in wired()] + [
    (part, 0, key) for part in ("nodes", "edges") for key in wired()[part][0]
]


@given(st.sampled_from(PLACES), JSON_VALUES)
def test_any_value_anywhere_is_refused_by_field_or_survives_a_round_trip(place, value):
    try:
        topology = topology_from_document(wired(*place, value))
    except InputError as error:
        assert error.field
    else:
        assert topology_from_document(topology_to_document(topology)) == topology


def test_the_schema_describes_an_edge():
    edge = NodeLinkDocument.model_json_schema()["$defs"]["EdgeEntry"]
    assert edge["required"] == ["source", "target"]
    assert "bit/s" in json.dumps(edge["properties"]["capacity"])


@pytest.mark.parametrize(
    ("given", "field", "reason"),
    [
        ({"gateway": "10.0.2.1"}, "gateway", "not a host address in 10.0.1.0/24"),
        ({"gateway": "10.0.1.255"}, "gateway", "not a host address"),
        ({"gateway": "10.0.1.1/24"}, "gateway", "must be a unicast IP address"),
        ({"gateway": "fe80::1"}, "gateway", "not an IPv4 address"),
        ({"next_hop": "224.0.0.1"}, "next_hop", "must be a unicast IP address"),
        ({"next_hop": 7}, "next_hop", "must be a unicast IP address"),
        ({"gateway": "10.9.0.1", "next_hop": "10.9.0.1"}, "next_hop", "own gateway address"),
    ],
)
def test_a_gateway_or_next_hop_that_no_host_could_use_is_refused(given, field, reason):
    node = {"id": "a", "prefixes": [{"prefix": "10.0.1.0/24", "port": 1, **given}]}
    with pytest.raises(InputError, match=reason) as refused:
        topology_from_document({"nodes": [node], "edges": []})
    assert refused.value.field == f"nodes[0].prefixes[0].{field}"


def test_a_prefixs_keys_ignore_case_and_dashes_too(tmp_path):
    node = {"id": "a", "prefixes": [{"Prefix": "::/0", "port": 1, "next-hop": "fe80::2"}]}
    (tmp_path / "t.json").write_text(json.dumps({"nodes": [node], "edges": []}))
    assert str(read_topology(tmp_path / "t.json").nodes[0].prefixes[0].next_hop) == "fe80::2"
