"""RFC 8345 and RFC 8795: layers, states and risk groups."""

import pytest

from geminet.errors import InputError
from tests.formats.topologies.examples import assumed, links, read, yang_link


def te(rate=None, **values):
    bandwidth = (
        {"max-link-bandwidth": {"te-bandwidth": {"generic": str(rate // 8)}}} if rate else {}
    )
    status = {key: values.pop(key) for key in ["oper-status"] if key in values}
    return {"ietf-te-topology:te": {"te-link-attributes": bandwidth | values} | status}


def network(*listed, name="net", nodes=(), **rest):
    return {"network-id": name, "node": list(nodes), "ietf-network-topology:link": listed} | rest


def networks(*listed):
    return read({"ietf-network:networks": {"network": listed}})


def over(*names, net="net"):
    return {"supporting-link": [{"network-ref": net, "link-ref": name} for name in names]}


def link(name, a="a", b="b", **rest):
    return yang_link(a, f"{name}-out", b, f"{name}-in", **rest) | {"link-id": name}


def test_a_cable_in_three_layers_counts_once_with_the_values_of_all():
    reading = networks(
        network(
            link("ip") | over("ethernet") | te(**{"te-default-metric": 7}),
            link("ethernet") | over("fibre") | te(800),
            link("fibre"),
        )
    )
    assert links(reading, "capacity", "metric") == [("a", "b", 800, 7)]
    assert assumed(reading, "add no capacity: 2")


def test_layers_between_the_same_points_are_one_link_but_parallel_cables_are_two():
    again = link("one") | {"link-id": "one, layer 3"}
    reading = networks(network(link("one") | te(800), again | te(800), link("two") | te(80)))
    assert links(reading, "capacity") == [("a", "b", 800), ("a", "b", 80)]


def test_an_aggregate_adds_nothing_to_its_members():
    lag = link("lag") | over("one", "two") | te(1600)
    assert (
        links(networks(network(lag, link("one"), link("two"))), "capacity") == [("a", "b", 800)] * 2
    )


def test_a_tunnel_over_two_hops_is_no_shortcut():
    tunnel = link("tunnel", "a", "c") | over("ab", "bc") | te(80)
    reading = networks(network(tunnel, link("ab") | te(800), link("bc", "b", "c") | te(800)))
    assert links(reading) == [("a", "b"), ("b", "c")]


def test_of_layered_networks_the_lowest_with_capacities_is_read():
    upper = network(link("ip") | over("x", net="fibre") | te(800), name="ip")
    reading = networks(upper, network(link("x", "c", "d"), name="fibre"))
    assert links(reading, "capacity") == [("a", "b", 800)]
    assert reading.findings.unused == ["the network fibre"]


@pytest.mark.parametrize("key", ["oper-status", "admin-status"])
@pytest.mark.parametrize(
    ("state", "up", "drained"),
    [
        ("up", True, False),
        ("down", False, False),
        ("testing", False, False),
        ("maintenance", False, False),
        ("preparing-maintenance", True, True),
    ],
)
def test_states(key, state, up, drained):
    reading = networks(network(link("x") | te(800, **{key: state})))
    assert links(reading, "up", "drained") == [("a", "b", up, drained)]


def test_an_unknown_state_is_refused():
    with pytest.raises(InputError, match=r"not 'wobbly'; --column ignore=oper-status"):
        networks(network(link("x") | te(800, **{"oper-status": "wobbly"})))


def test_a_node_or_a_point_that_is_down_takes_its_links():
    down = {"ietf-te-topology:te": {"oper-status": "down"}}
    point = {"ietf-network-topology:termination-point": [{"tp-id": "y-out"} | down]}
    nodes = [{"node-id": "c"} | down, {"node-id": "a"} | point]
    reading = networks(network(link("x"), link("y"), link("z", "b", "c"), nodes=nodes))
    assert [one[2] for one in links(reading, "up")] == [True, False, False]


def test_risk_groups():
    reading = networks(network(link("x") | te(800, **{"te-srlgs": {"value": [7, 9]}})))
    assert links(reading, "srlgs") == [("a", "b", ("7", "9"))]


def test_a_link_that_leaves_the_domain_is_left_out_with_a_warning():
    reading = networks(network(link("x"), link("out") | {"destination": {}}))
    assert links(reading) == [("a", "b")]
    assert "left out: 'out'" in reading.findings.warnings[0]
