"""FRR, Floodlight, containerlab and NetBox: what is a link, and what only looks like one."""

import pytest

from geminet.errors import InputError
from tests.formats.topologies.examples import assumed, links, read
from tests.formats.writers import netbox_end


def cables(reading):
    return sorted(one for one in links(reading) if one[0] < one[1])


def frr(*edges):
    vertices = [{"vertex-id": n, "name": f"r{n}", "router-id": f"10.0.0.{n}"} for n in (1, 2)]
    return read({"ted": {"vertices": vertices, "edges": edges}})


def edge(address, rate=1.25e9, **rest):
    key = "local-address-v6" if ":" in address else "local-address"
    ends = {"edge-id": address, "local-vertex-id": 1, "remote-vertex-id": 2, "metric": 10}
    return ends | {"edge-attributes": {key: address, "max-link-bandwidth": rate}} | rest


def test_frr_counts_a_dual_stack_interface_once():
    reading = frr(edge("10.1.0.1"), edge("2001:db8::1"), edge("10.2.0.1"))
    assert links(reading, "capacity", "metric") == [("10.0.0.1", "10.0.0.2", 1e10, 10)] * 2
    assert reading.topology.nodes[0].label == "r1"


def test_frr_s_doubtful_edges():
    reading = frr(
        edge("10.1.0.1", status="Delete"),
        edge("10.2.0.1", 1.25e6),
        edge("10.3.0.1", **{"remote-vertex-id": None}),
    )
    assert [one[2] for one in links(reading, "up")] == [False, True]
    loose, default = reading.findings.warnings
    assert "10.3.0.1" in loose and "FRR's default" in default


@pytest.mark.parametrize(("direction", "count"), [("bidirectional", 2), ("unidirectional", 1)])
def test_floodlight_s_directions(direction, count):
    one, two = (f"00:00:00:00:00:00:00:{dpid}" for dpid in ("01", "1a"))
    entry = {"src-switch": one, "src-port": 2, "dst-switch": two, "dst-port": 3, "latency": 4}
    reading = read([entry | {"direction": direction}] * 2)
    expected = [(one, two, 2, 3, 4), (two, one, 3, 2, 4)][:count]
    assert links(reading, "source_port", "target_port", "delay_ms") == expected
    assert [node.dpid for node in reading.topology.nodes] == [1, 26]


LAB = """name: lab
topology:
  defaults: {kind: linux}
  nodes:
    no: &router {image: frr}
    se: *router
    dk:
      <<: *router
    oob: {kind: bridge}
  links:
    - endpoints: ["no:eth1", "se:eth1"]
    - type: veth
      endpoints:
        - {node: se, interface: eth2}
        - {node: dk, interface: eth1}
    - endpoints: ["dk:eth2", "host:dk-eth2"]
    - endpoints: ["dk:eth3", "oob:eth1"]
    - {type: dummy, endpoint: {node: se, interface: eth9}}
"""


def test_a_lab_has_only_the_links_between_its_nodes():
    reading = read(LAB)
    assert reading.topology.node_ids == ("no", "se", "dk")
    assert cables(reading) == [("dk", "se"), ("no", "se")]
    with pytest.raises(InputError, match="--default-capacity"):
        reading.require_capacities()


def test_a_deployed_lab():
    ends = {"a": {"node": "b", "interface": "e1"}, "z": {"node": "a", "interface": "e1"}}
    for link in ends, {"endpoints": ends}:
        reading = read({"type": "clab", "nodes": {"a": {}, "b": {}}, "links": [link]})
        assert cables(reading) == [("a", "b")]


def alias_bomb():
    levels = (f"x{n + 1}: &x{n + 1} [{', '.join([f'*x{n}'] * 9)}]\n" for n in range(12))
    return f"x0: &x0 [a]\n{''.join(levels)}{LAB}"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAB.replace('"se:eth1"', '"fi:eth1"'), "unknown node 'fi'"),
        (LAB.replace("interface: eth2", "interface: eth1"), "'se:eth1' is already used"),
        (LAB.replace("se: *router", "no: *router"), "the key 'no' twice"),
        (LAB.replace("  links:", "{{- range $i := .x }}\n  links:"), "is a template"),
        (alias_bomb(), "limit of 1,000,000 YAML values"),
    ],
    ids=range(5),
)
def test_a_bad_lab_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_yaml_tag_constructs_nothing(tmp_path):
    tag = f"x: !!python/object/apply:os.mkdir ['{tmp_path}/made']\n"
    assert cables(read(tag + LAB)) == cables(read(LAB))
    assert not list(tmp_path.iterdir())


NETBOX = [
    (("a", "eth1"), ("b", "eth1"), "connected"),
    (("a", "eth2"), ("panel1", "Front 2", "frontport"), "connected"),
    (("panel1", "Rear 2", "rearport"), ("panel2", "Rear 2", "rearport"), "planned"),
    (("panel2", "Front 2", "frontport"), ("c", "eth1"), "connected"),
    (("b", "eth2"), ("panel3", "Front 9", "frontport"), "connected"),
    (("a", "mgmt0"), ("oob", "eth1"), "connected"),
    (("a", "Console", "consoleport"), ("server", "ttyS1", "consoleserverport"), "connected"),
    (("a", "PSU1", "powerport"), ("pdu", "Outlet 1", "poweroutlet"), "connected"),
]


def netbox_reply(**page):
    listed = [
        {"id": n, "a_terminations": netbox_end(*a), "b_terminations": netbox_end(*b), "status": s}
        for n, (a, b, s) in enumerate(NETBOX, 1)
    ]
    return {"results": listed} | page


def netbox_export():
    rows = (",".join([*a[:2], *b[:2], status.title()]) for a, b, status in NETBOX)
    return "\n".join(["Device A,Termination A,Device B,Termination B,Status", *rows])


def netbox_import():
    def side(device, name, kind="interface"):
        return f"{device},dcim.{kind},{name}"

    header = ",".join(f"side_{x}_{part}" for x in "ab" for part in ("device", "type", "name"))
    return "\n".join([f"{header},status", *(f"{side(*a)},{side(*b)},{s}" for a, b, s in NETBOX)])


@pytest.mark.parametrize("write", [netbox_reply, netbox_export, netbox_import])
def test_netbox_s_links_run_through_panels_from_interface_to_interface(write):
    reading = read(write())
    assert reading.format == "netbox"
    assert sorted(links(reading, "up"))[:2] == [("a", "b", True), ("a", "c", False)]
    assert reading.topology.node_ids == ("a", "b", "c")
    assert all(assumed(reading, kind) for kind in ("Power", "Console", "management"))
    assert any("'b eth2'" in warning for warning in reading.findings.warnings)


def test_one_page_of_many_is_said_to_be_so():
    assert "only 8 of 120 cables" in read(netbox_reply(count=120)).findings.warnings[0]
