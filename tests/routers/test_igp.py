"""From the bytes of BGP-LS to a topology, and a stated topology over it."""

import random
import struct
from dataclasses import replace

import networkx as nx
import pytest

from geminet.formats.topologies.node_link import topology_from_document, topology_to_document
from geminet.network.learned import Learned, overlay
from geminet.routers.bgp.messages import Open, SessionError, decode_update, tlvs
from geminet.routers.igp import FORGOTTEN_AFTER_SECONDS, IgpView
from geminet.routers.link_state import decode_route
from tests.routers import wire
from tests.routers.wire import ISIS_1, OSPF, cable, router, square, tlv, way


def view(routes):
    decoded = (
        decode_route(*tlvs(route)[0], None if facts is None else tlvs(facts))
        for route, facts in routes.items()
    )
    return IgpView(filter(None, decoded))


def learn(routes, earlier=None, now=0.0):
    learned = view(routes).applied_to(earlier or Learned(), now, may_withdraw=True)
    if learned.node_keys:  # It must be fit to store.
        assert topology_from_document(topology_to_document(learned.topology)) == learned.topology
    return learned


def without(routes, gone):
    return {route: facts for route, facts in routes.items() if route not in gone}


def links(learned, up=True):
    return [f"{one.source}>{one.target}" for one in learned.topology.links if one.up == up]


@pytest.mark.parametrize("scope", [{}, {"protocol": OSPF, "area": 0}])
def test_all_that_routers_say_is_read_and_the_unknown_is_passed_over(scope):
    unknown, is_ospf = tlv(65_001, b"private"), bool(scope)
    usable, for_a_set = (b"\x60", b"\x70") if is_ospf else (b"\x30", b"\x38")
    more = tlv(1099, for_a_set + bytes(3) + (24_000).to_bytes(3)) + unknown
    more += tlv(1099, usable + bytes(3) + (24_012).to_bytes(3)) + tlv(267, b"\x02\x09\x01\x05")
    more += tlv(1096, struct.pack("!II", 7, 9)) + tlv(1114, b"\x80" + (4500).to_bytes(3))
    routes = router(1, "ams", more=unknown + tlv(266, b"\x01\x0a"), **scope)
    routes |= router(2, "fra", more=tlv(266, b"\x01\x0a"), **scope) | {tlv(99, b"new"): b""}
    routes |= way(1, 2, gigabits=100, metric=70_000, more=more, **scope)
    routes |= way(2, 1, more=tlv(1095, b"\x64"), **scope)  # One byte, as FRR sends it.
    assert topology_to_document(learn(routes).topology) == {
        "directed": True,
        "multigraph": False,
        "nodes": [
            {"id": "ams", "router_id": "10.255.0.1", "sid": 16_001, "max_segments": 5},
            {"id": "fra", "router_id": "10.255.0.2", "sid": 16_002, "max_segments": 10},
        ],
        "edges": [
            {"source": "ams", "target": "fra", "capacity": 1e11, "metric": 70_000, "up": True}
            | {"srlgs": ["7", "9"], "delay_ms": 4.5, "source_sid": 24_012},
            {"source": "fra", "target": "ams", "capacity": 1e10, "metric": 100, "up": True},
        ],
    }


def test_a_name_is_an_id_only_if_it_is_unique_and_shared_segments_are_dropped():
    routes = router(1, "pe") | router(2, "pe") | router(3, "a\nb") | router(4)
    routes[list(router(4))[1]] = routes[list(router(3))[1]]
    nodes = learn(routes).topology.nodes
    assert [(one.id, one.label, one.sid) for one in nodes] == [
        ("10.255.0.1", "pe", 16_001),
        ("10.255.0.2", "pe", 16_002),
        ("10.255.0.3", None, None),
        ("r4", None, None),
    ]


def test_an_anycast_segment_is_no_node_segment_and_blocks_may_differ():
    anycast = tlv(265, bytes([32, 1, 1, 1, 1]))
    routes = router(1) | router(2, block=800_000)
    routes |= {
        wire.route(3, one, anycast): tlv(1158, b"\x40" + bytes(6) + b"\x63") for one in (1, 2)
    }
    nodes = learn(routes).topology.nodes
    assert [(one.sid, one.srgb) for one in nodes] == [(16_001, 16_000), (800_002, 800_000)]
    assert learn(without(routes, list(router(1))[1:])).topology.nodes[0].sid is None


def test_a_link_counts_once_whatever_levels_protocols_and_ip_versions_have_it():
    twin = wire.route(2, 1, tlv(257, tlv(515, (2).to_bytes(6))) + tlv(261, b"\x20" + bytes(15)))
    routes = square() | square(protocol=ISIS_1) | square(protocol=OSPF) | {twin: tlv(1095, b"\x01")}
    assert learn(routes).topology == learn(square()).topology


def test_parallel_links_keep_their_places_as_one_goes_and_returns():
    first = cable(1, 2, gigabits=1)
    routes = router(1) | router(2) | first | cable(1, 2, member=1, gigabits=40)
    whole = learn(routes)
    cut = learn(without(routes, first), whole)
    assert [(one.capacity, one.up) for one in cut.topology.links] == [
        (1e9, False),
        (4e10, True),
    ] * 2
    assert learn(routes, cut) == whole
    renumbered = learn(without(routes, first) | cable(1, 2, member=5, gigabits=1), cut)
    assert renumbered.topology == whole.topology


def test_one_direction_or_one_router_withdrawn_takes_links_down_and_they_are_forgotten_later():
    whole = learn(square())
    assert links(learn(without(square(), way(1, 2)), whole), up=False) == ["r1>r2", "r2>r1"]
    left = without(square(), router(2))
    cut = learn(left, whole)
    assert cut.topology.nodes == whole.topology.nodes
    assert links(cut, up=False) == ["r1>r2", "r2>r1", "r2>r4", "r4>r2"]
    later = learn(left, cut, now=FORGOTTEN_AFTER_SECONDS + 1)
    assert (later.topology.node_ids, links(later, up=False)) == (("r1", "r3", "r4"), [])


def test_an_area_that_nobody_describes_any_more_stays_as_it_was():
    core, edge = ({"protocol": OSPF, "area": area} for area in (0, 1))
    outer = router(4, **edge) | router(5, **edge) | cable(4, 5, **edge)
    whole = learn(square(**core) | outer)
    assert learn(square(**core), whole) == learn({}, whole) == whole


def test_a_discarded_attribute_leaves_what_was_known():
    whole = learn(square())
    assert learn(square() | dict.fromkeys([*way(1, 2), next(iter(router(1)))]), whole) == whole


@pytest.mark.parametrize("protocol", [wire.ISIS_2, OSPF])
def test_a_lan_keeps_the_igp_s_distances_and_one_of_two_routers_is_a_link(protocol):
    def lan(*members):
        routes = {wire.route(1, (1, 7), protocol=protocol): b""}
        for one in members:
            flags = b"\x60" if protocol == OSPF else b"\x30"
            labels = (
                tlv(1100, flags + bytes(3) + wire.igp_id(far, protocol) + (900 + far).to_bytes(3))
                for far in members
                if far != one
            )
            routes |= router(one, protocol=protocol)
            routes |= way(one, (1, 7), metric=one, more=b"".join(labels), protocol=protocol)
            routes |= way((1, 7), one, metric=0, gigabits=0, protocol=protocol)
        return learn(routes).topology

    assert [(one.target, one.metric, one.source_sid) for one in lan(1, 2).links] == [
        ("r2", 1, 902),
        ("r1", 2, 901),
    ]
    shared = lan(1, 2, 3)
    graph = nx.DiGraph([(one.source, one.target, {"weight": one.metric}) for one in shared.links])
    assert [nx.dijkstra_path_length(graph, *ends) for ends in [("r1", "r3"), ("r3", "r2")]] == [
        1,
        3,
    ]
    assert (len(shared.nodes), {one.capacity for one in shared.links}) == (4, {1e10})


def test_no_path_goes_through_an_overloaded_router():
    topology = learn(square() | router(2, more=tlv(1024, b"\x80"))).topology
    graph = nx.DiGraph([(one.source, one.target, {"weight": one.metric}) for one in topology.links])
    assert nx.dijkstra_path(graph, "r1", "r4") == ["r1", "r3", "r4"]


def test_a_stated_topology_adds_and_overrides_but_revives_nothing():
    whole = learn(square() | cable(1, 3, gigabits=0) | cable(2, 4, gigabits=0))
    learned = learn(without(square() | cable(1, 3, gigabits=0), cable(2, 4)), whole)
    nodes = [
        {"id": "ams", "router_id": "10.255.0.1", "max_segments": 9},
        {"id": "r3", "sid": 16_002},
    ]
    nodes += [{"id": name} for name in ("r2", "r4", "host")]
    edges = [
        {"source": "ams", "target": "r2", "capacity": 5, "metric": 3},
        {"source": "r2", "target": "r4", "capacity": 6},
        {"source": "r2", "target": "r3", "capacity": 7},
        {"source": "r4", "target": "host", "capacity": 8},
    ]
    found = overlay(learned, topology_from_document({"nodes": nodes, "edges": edges}))
    assert [(one.id, one.sid, one.max_segments) for one in found.topology.nodes] == [
        ("ams", 16_001, 9),
        ("r3", 16_002, None),
        ("r2", None, None),
        ("r4", 16_004, None),
        ("host", None, None),
    ]
    by_ends = {(one.source, one.target): one for one in found.topology.links}
    facts = [by_ends[one["source"], one["target"]] for one in edges]
    assert [(one.capacity, one.metric, one.up) for one in facts] == [
        (5, 3, True),
        (6, 10, False),
        (7, 1, False),
        (8, 1, True),
    ]
    assert [found.topology.links[at].capacity for at in found.unsized] == [1e9] * 2
    assert list(found.misstated.values()) == [10, 10]
    assert not overlay(replace(learned, default_capacity=2.0), None).unsized


def test_damaged_messages_are_refused_or_read_and_never_raise_anything_else():
    rng, peer = random.Random(18), Open.decode(wire.opening()[19:])
    labels = tlv(1099, b"\x30" + bytes(3) + (24_000).to_bytes(3)) + tlv(
        1122, bytes(4) + tlv(1096, bytes(4))
    )
    sound = (
        square() | way(1, 2, more=labels) | way(1, (1, 7)) | way((1, 7), 1) | router(5, block=900)
    )
    bodies = [wire.advertise(*entry)[19:] for entry in sound.items()]
    learned, refused, read = learn(sound), 0, 0

    def damaged(body):
        body = bytearray(body)
        for _ in range(rng.choice([1, 1, 2, 6])):
            at = rng.randrange(len(body))
            body[at : at + rng.choice([1, 1, 1, 1, 0, 3])] = [
                rng.choice([0, 1, 255, rng.randrange(256)])
            ]
        return bytes(body)

    for _ in range(1500):
        routes = dict(sound)
        for body in rng.sample(bodies, 8):
            try:
                Open.decode(damaged(wire.opening()[19:]).ljust(10, b"\0"))
            except SessionError:
                refused += 1
            try:
                update = decode_update(damaged(body), peer, is_internal=True)
                facts = update.attributes.get(29, b"")
                for kind, packed in tlvs(b"".join(update.reached.values())):
                    decode_route(kind, packed, tlvs(facts))
                    routes[tlv(kind, packed)], read = facts, read + 1
            except (SessionError, ValueError):
                refused += 1
        learned = learn(routes, learned if rng.random() < 0.9 else None)
    assert min(refused, read) > 2000
