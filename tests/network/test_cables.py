"""Discovered cables, merged with what an operator stated."""

import networkx as nx
from hypothesis import given
from hypothesis import strategies as st

from geminet.formats.topologies.node_link import topology_from_document, topology_to_document
from geminet.network.cables import Cable, carried_over, restated, with_cables, with_news
from geminet.network.changes import LinkChange, apply_link_changes
from geminet.network.faults import Observed, cut_off_nodes

NODES = [
    {"id": name, "prefixes": [{"prefix": f"10.0.{n}.0/24", "port": 1}]}
    for n, name in enumerate("abc")
]
PORTS = [(name, port) for name in "abc" for port in range(1, 6)]


@st.composite
def cablings(draw, lowest_port=1):
    ports = draw(st.permutations([one for one in PORTS if one[1] >= lowest_port]))
    pairs = zip(ports[::2], ports[1::2], strict=False)
    return [Cable(*sorted(pair), 1e10) for pair in pairs if pair[0][0] != pair[1][0]]


@st.composite
def statements(draw, cables):
    """Edges for some of the cables, each with some of its facts."""
    edges = []
    for (source, source_port), (target, target_port), _ in cables:
        facts = {"source_port": source_port, "target_port": target_port, "capacity": 5, "metric": 7}
        chosen = draw(st.sets(st.sampled_from(sorted(facts))))
        if draw(st.booleans()):
            edges.append({"source": source, "target": target} | {key: facts[key] for key in chosen})
    return topology_from_document({"nodes": NODES, "edges": edges})


@given(cablings(lowest_port=2), st.data())
def test_true_statements_and_the_cables_give_the_real_network(cables, data):
    merged = with_cables(data.draw(statements(cables)), cables)
    ends = [((one.source, one.source_port), (one.target, one.target_port)) for one in merged.links]
    assert sorted(ends) == sorted(way for one in cables for way in (one[:2], one[1::-1]))


@given(cablings(lowest_port=2), cablings(), st.data())
def test_what_is_stated_wins_and_the_result_is_always_a_valid_topology(believed, cables, data):
    stated = data.draw(statements(believed))
    merged = with_cables(stated, cables)
    for said, link in zip(stated.links, merged.links, strict=False):
        assert all(value in (None, getattr(link, key)) for key, value in vars(said).items())
    usable = Observed(cables=tuple(cables)).applied_to(merged)
    assert topology_from_document(topology_to_document(usable)) == usable
    usable.require_capacities()


def test_a_cable_replaces_those_that_shared_a_port_with_it():
    kept, moved = Cable(("a", 2), ("b", 2), None), Cable(("a", 3), ("c", 2), None)
    new = Cable(("b", 3), ("c", 2), 1e9)
    assert with_news([kept, moved], [new]) == (kept, new)


def switches(**dpids):
    nodes = [{"id": name, "dpid": dpid} for name, dpid in dpids.items()]
    return topology_from_document({"nodes": nodes, "edges": []})


def test_cables_follow_a_renamed_switch_and_go_with_a_removed_one():
    cables = [Cable(("a", 2), ("b", 3), 1.0), Cable(("b", 4), ("c", 5), 1.0)]
    old = switches(a=1, b=2, c=3)
    assert carried_over(cables, old, switches(z=1, b=2)) == (Cable(("b", 3), ("z", 2), 1.0),)
    assert carried_over(cables, old, switches(a=9, b=2, c=3)) == tuple(cables)
    assert carried_over(cables, old, switches(a=3, b=2)) == (Cable(("a", 5), ("b", 4), 1.0),)


def test_a_new_metric_does_not_make_an_assumed_speed_a_stated_one():
    stated = switches(a=1, b=2)
    cabled = with_cables(stated, [Cable(("a", 2), ("b", 3), None)])
    changed = apply_link_changes(cabled, [LinkChange(source="a", target="b", metric=4)])
    links = restated(stated, cabled, changed).links
    assert [(one.metric, one.capacity) for one in links] == [(4, None)] * 2


@given(st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5))))
def test_the_nodes_that_are_cut_off_are_those_outside_a_largest_component(pairs):
    nodes = [{"id": n, "prefixes": [{"prefix": f"10.0.{n}.0/24", "port": 1}]} for n in range(6)]
    edges = [{"source": a, "target": b, "capacity": 1} for a, b in pairs]
    topology = topology_from_document({"directed": True, "nodes": nodes, "edges": edges})
    graph = nx.DiGraph(list(pairs))
    graph.add_nodes_from(range(6))
    components = list(nx.strongly_connected_components(graph))
    joined = set(range(6)) - set(map(int, cut_off_nodes(topology)))
    assert joined in components and len(joined) == max(map(len, components))


def test_of_two_sites_the_one_that_has_lost_its_links_is_called_cut_off():
    nodes = [{"id": n, "prefixes": [{"prefix": f"10.0.{n}.0/24", "port": 1}]} for n in range(2)]
    edges = [{"source": 1, "target": 2, "capacity": 1}]
    topology = topology_from_document({"nodes": [*nodes, {"id": 2}], "edges": edges})
    assert cut_off_nodes(topology) == ["0"]
