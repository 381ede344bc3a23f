import pytest

from geminet import InputError
from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.reading import read_content
from tests.support.tabular import REPETITA_GRAPH, SNDLIB, TOPOLOGIES, TOTEM_DOMAIN


def read(text, encoding="utf-8"):
    return read_content(Content(text.encode(encoding)))


def links(text):
    return [(link.source, link.target, link.capacity) for link in read(text).topology.links]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", TOPOLOGIES)
def test_every_format_gives_the_same_network(name, encoding):
    reading = read(TOPOLOGIES[name], encoding)
    bundles, first = reading.topology.bundles, reading.topology.nodes[0]
    assert reading.format == name
    assert (bundles.capacity.tolist(), bundles.metric.tolist()) == ([1e9, 1e9], [5, 5])
    assert (first.label or first.id) == "a"
    assert (first.longitude, first.latitude) == ((None, None) if name == "csv" else (4.9, 52.37))


@pytest.mark.parametrize("text", [REPETITA_GRAPH, TOTEM_DOMAIN, "a,z,latency (us)\nx,y,1500"])
def test_delays_become_milliseconds(text):
    assert read(text).topology.links[0].delay_ms == 1.5


def test_sndlib_links_listed_both_ways_are_not_doubled():
    text = SNDLIB.replace("LINKS (", "LINKS (\n L0 ( b a ) 400 0 5 0 ( )")
    assert links(text) == [("b", "a", 4e8), ("a", "b", 1e9)]


def test_capacity_that_could_be_bought_is_not_invented():
    assert read(SNDLIB.replace("1000.00", "0.00")).topology.links_without_capacity == 2


def test_a_totem_link_may_be_down():
    text = TOTEM_DOMAIN.replace("<delay>", "<status>DOWN</status><delay>")
    assert [link.up for link in read(text).topology.links] == [False, True]


@pytest.mark.parametrize(
    "text",
    [
        "Links, May;;\n\nFrom;To;Bandwidth (Gbit/s)\n a ; b ;2,5\n;;\n",
        "Node A\tNode B\tSpeed\tUnit\na\tb\t2500\tMbps\n",
        "source,target,capacity\na,b,2.5G\nB,A,2.5G\n",
        "source,target,capacity,directed\na,b,2.5G,no\n",
    ],
)
def test_lists_of_links_as_people_save_them(text):
    assert links(text) == [("a", "b", 2.5e9), ("b", "a", 2.5e9)]


def test_a_list_keeps_ports_state_and_groups():
    text = 'src,dst,src_port,dst port,status,srlgs,one-way\na,b,2,3,down,"x, y",yes\n'
    (link,) = read(text).topology.links
    assert (link.source_port, link.target_port, link.up, link.srlgs) == (2, 3, False, ("x", "y"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SNDLIB.replace("L1 ( a b )", "L1 ( a bb )"), "line 11, target: .*did you mean 'b'"),
        (SNDLIB.replace("1000.00 0.00 ", ""), "line 11: .*must have the form"),
        (SNDLIB[: SNDLIB.index("  D2")], "line 13: .*never closed"),
        (SNDLIB.replace("MBITPERSEC", "ERLANG"), "line 3: the unit"),
        (REPETITA_GRAPH.replace("EDGES 2", "EDGES 3"), "line 6: promises 3 rows, but 2"),
        (REPETITA_GRAPH.replace("edge_1 1", "edge_1 2"), "line 9: '2' is not a node's position"),
        ("source,target,rate\na,b,5\n", "looks like demands"),
        ("source;target;capacity\na;b;1.200\n", "line 2, capacity: .*could be 1.200 or 1200"),
        ("source,target,capacity\na,,5\n", "line 2, target: is missing"),
    ],
)
def test_a_fault_is_named_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page():
    with pytest.raises(InputError, match="line 3: is not valid UTF-8"):
        read_content(Content("source,target\nZürich,Köln\n".encode() + b"a,b\xff\n"))
