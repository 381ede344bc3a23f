import pytest

from geminet.errors import InputError
from geminet.network.changes import LinkChange, apply_link_changes
from geminet.network.faults import Fault, Observed
from geminet.network.topology import Link, Node, Topology


def network(*links):
    return Topology(tuple(map(Node, "abc")), links)


def ported(source, target, source_port, target_port):
    return Link(source, target, 10.0, source_port=source_port, target_port=target_port)


# The way back lists its members in the other order.
BUNDLE = network(
    ported("a", "b", 1, 5), ported("a", "b", 2, 6), ported("b", "a", 6, 2), ported("b", "a", 5, 1)
)


def ups(topology, **change):
    changed = apply_link_changes(topology, [LinkChange(source="a", target="b", **change)])
    return [link.up for link in changed.links]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, [False, False, False, False]),
        ({"both_directions": False}, [False, False, True, True]),
        ({"source_port": 1}, [False, True, True, False]),
        ({"member": 1}, [True, False, False, True]),
        ({"member": 1, "both_directions": False}, [True, False, True, True]),
    ],
)
def test_a_change_picks_members_and_their_way_back(change, expected):
    assert ups(BUNDLE, up=False, **change) == expected


def test_members_without_ports_pair_up_by_order():
    there, back = Link("a", "b", 10.0), Link("b", "a", 10.0)
    assert ups(network(there, back, there, back), up=False, member=1) == [True, True, False, False]


def test_a_one_way_link_goes_down_whichever_way_it_is_named():
    assert ups(network(Link("a", "b", 1.0)), up=False) == [False]
    assert ups(network(Link("b", "a", 1.0)), up=False) == [False]


def test_a_member_capacity_adds_into_its_bundle():
    change = LinkChange(source="a", target="b", capacity=30.0, metric=2.0, member=0)
    assert apply_link_changes(BUNDLE, [change]).bundles.capacity.tolist() == [40, 40]


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({}, "links[1]"),
        ({"up": False, "target": "c"}, "links[1]"),
        ({"up": False, "target": "x"}, "links[1].target"),
        ({"up": False, "member": 2}, "links[1].member"),
        ({"up": False, "member": -1}, "links[1].member"),
        ({"up": False, "member": 0, "source_port": 1}, "links[1].member"),
        ({"up": False, "source_port": 5}, "links[1].source_port"),
        ({"capacity": 5.0}, "links[1].capacity"),
    ],
)
def test_a_faulty_change_is_named(change, field):
    good = {"source": "a", "target": "b"}
    with pytest.raises(InputError) as refused:
        apply_link_changes(BUNDLE, [LinkChange(**good, up=True), LinkChange(**good | change)])
    assert refused.value.field == field


@pytest.mark.parametrize("port", [("a", 1), ("b", 5)])
def test_a_port_at_either_end_takes_down_both_directions(port):
    observed = Observed({port: Fault.PORT_DOWN}).applied_to(BUNDLE)
    assert [link.up for link in observed.links] == [False, True, True, False]
