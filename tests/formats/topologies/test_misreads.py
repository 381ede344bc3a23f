"""Each kind of silent misread, in every reader of free-form links."""

import json
import warnings

import networkx as nx
import pytest

import geminet
from geminet.errors import InputError
from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.node_link import topology_from_document
from geminet.formats.topologies.reading import read_content


def node_link(edges):
    ids = sorted({end for edge in edges for end in edge[:2]})
    entries = [{"source": a, "target": b, **values} for a, b, values in edges]
    return json.dumps({"nodes": [{"id": one} for one in ids], "links": entries})


def json_lines(edges):
    return "\n".join(json.dumps({"src": a, "dst": b, **values}) for a, b, values in edges)


def csv(edges):
    rows = [["source", "target", *edges[0][2]], *([a, b, *one.values()] for a, b, one in edges)]
    return "\n".join(",".join(map(str, row)) for row in rows)


def gml(edges):
    ids = sorted({end for edge in edges for end in edge[:2]})
    parts = [f'node [ id "{one}" ]' for one in ids]
    for a, b, values in edges:
        given = " ".join(f"{key} {json.dumps(value)}" for key, value in values.items())
        parts.append(f'edge [ source "{a}" target "{b}" {given} ]')
    return f"graph [ {' '.join(parts)} ]"


def graphml(edges):
    parts = [f'<node id="{one}"/>' for one in sorted({end for edge in edges for end in edge[:2]})]
    for a, b, values in edges:
        given = "".join(f'<data key="{key}">{value}</data>' for key, value in values.items())
        parts.append(f'<edge source="{a}" target="{b}">{given}</edge>')
    return f"<graphml><graph>{''.join(parts)}</graph></graphml>"


def dot(edges):
    given = [", ".join(f'"{key}"="{value}"' for key, value in one.items()) for *_, one in edges]
    lines = (f"{a} -- {b} [{values}]" for (a, b, _), values in zip(edges, given, strict=True))
    return "graph { " + "; ".join(lines) + " }"


WRITERS = [node_link, json_lines, csv, gml, graphml, dot]
PATH = ("a", "b"), ("b", "c")


def read(text, columns=(), **options):
    return read_content(Content(text.encode(), None, tuple(columns)), **options)


def path_with(**values):
    return [(*ends, values) for ends in PATH]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("key", "value", "field", "expected"),
    [
        ("bandwidth", 5e9, "capacity", 5e9),
        ("Link_Speed", "10G", "capacity", 1e10),
        ("capacity_gbps", 40, "capacity", 4e10),
        ("max-link-bandwidth", 125, "capacity", 1000),
        ("ifHighSpeed", 1000, "capacity", 1e9),
        ("cost", 7, "metric", 7),
        ("OSPF", 8, "metric", 8),
        ("Weights", 9, "metric", 9),
        ("igpMetric", 10, "metric", 10),
        ("status", "down", "up", False),
        ("status", "Planned", "up", False),
        ("link_state", "In Service", "up", True),
        ("InService", "no", "up", False),
        ("src_port", "Gi0/0/1", "source_port", None),
    ],
)
def test_a_stated_value_is_read_under_any_of_its_names(write, key, value, field, expected):
    reading = read(write(path_with(**{key: value})), default_capacity="100G")
    assert [getattr(link, field) for link in reading.topology.links] == [expected] * 4
    assert not reading.findings.unused


@pytest.mark.parametrize("write", WRITERS)
def test_a_link_is_down_if_any_of_its_states_says_so(write):
    text = write(path_with(capacity=1, oper_status="up", admin_status="down", enabled="true"))
    assert not any(link.up for link in read(text).topology.links)
    assert not read(text).findings.unused
    assert all(link.up for link in read(text, [("up", "enabled")]).topology.links)


def test_a_count_of_links_is_doubted_and_the_advice_can_be_pasted():
    found = read(csv(path_with(**{"speed": "10G", "Link Count": 3}))).findings
    (warning,) = found.warnings
    assert "parallel links" in warning and warning.endswith("--column ignore='Link Count'")
    assert not any("without a unit" in sentence for sentence in found.assumptions)


@pytest.mark.parametrize("write", WRITERS)
def test_a_lookalike_is_named_with_the_option_that_reads_it(write):
    text = write(path_with(capacity=1, usable_bw=5, year=2030))
    found = read(text).findings
    assert found.unused == ["usable_bw", "year"]
    assert ["--column capacity=usable_bw" in warning for warning in found.warnings] == [True]
    assert read(text, [("capacity", "USABLE_BW")]).topology.links[0].capacity == 5
    assert not read(text, [("ignore", "usable_bw")]).findings.warnings
    with pytest.raises(InputError, match="--column capacity=NAME for one of 'size'"):
        read(write(path_with(size=5))).require_capacities()


@pytest.mark.parametrize("write", [node_link, json_lines, csv, gml, graphml])
def test_links_that_are_all_listed_both_ways_count_once(write):
    edges = [(*ends[::way], {"capacity": 5 + way}) for ends in PATH for way in (1, -1)]
    reading = read(write(edges))
    assert reading.topology.bundles.capacity.tolist() == [6, 4, 6, 4]
    assert "each entry is one direction" in " ".join(reading.assumptions)


@pytest.mark.parametrize("write", [node_link, csv, gml])
def test_ports_tell_two_cables_from_the_two_ways_of_one(write):
    def listed(back):
        ports = [
            dict(zip(("source_port", "target_port"), two, strict=True)) for two in ((1, 2), back)
        ]
        return [("a", "b", {"capacity": 5, **ports[0]}), ("b", "a", {"capacity": 5, **ports[1]})]

    assert read(write(listed((2, 1)))).topology.bundles.capacity.tolist() == [5, 5]
    assert read(write(listed((3, 4)))).topology.bundles.capacity.tolist() == [10, 10]


def test_stored_documents_are_not_reinterpreted():
    edges = [(*ends[::way], {"capacity": 5, "cost": 9}) for ends in PATH for way in (1, -1)]
    bundles = topology_from_document(json.loads(node_link(edges))).bundles
    assert (set(bundles.capacity), set(bundles.metric)) == ({10}, {1})


@pytest.mark.parametrize("write", [json_lines, csv, dot])
@pytest.mark.parametrize("prefix", ["", "r"])
def test_numbered_nodes_with_no_list_are_in_numeric_order(write, prefix):
    nine, ten, two = (f"{prefix}{number}" for number in (9, 10, 2))
    text = write([(ten, two, {"capacity": 1}), (two, nine, {"capacity": 1})])
    assert (read(text).topology.node_ids, read(text).order_warning) == ((two, nine, ten), None)
    assert read(text, node_order="listed").topology.node_ids == (ten, two, nine)


def test_an_order_that_is_in_doubt_is_kept_and_warned_of():
    listed = json.dumps({"nodes": [{"id": one} for one in (0, 2, 1)], "edges": []})
    for text, ids in (listed, "021"), ("source,target\nc,a\na,b", "cab"):
        assert read(text).topology.node_ids == tuple(ids)
        assert "--node-order id" in read(text).order_warning
        assert read(text, node_order="listed").order_warning is None
        assert read(text, node_order="id").topology.node_ids == tuple(sorted(ids))


def test_graphml_s_own_ports_are_read():
    text = graphml([("a", "b", {})]).replace("<edge ", '<edge sourceport="3" targetport="4" ')
    assert [link.source_port for link in read(text).topology.links] == [3, 4]


def test_a_misspelt_key_of_a_node_is_warned_of():
    document = {"nodes": [{"id": "a", "prefix": "10.0.0.0/24", "country": "NL"}], "edges": []}
    found = read(json.dumps(document)).findings
    assert found.unused == ["prefix", "country"]
    assert found.warnings == ["the key 'prefix' is left unused; is prefixes meant?"]


def test_unknown_columns_are_refused_with_the_option_that_names_them():
    text = "left,right,gig\na,b,5\n"
    with pytest.raises(InputError, match="'gig'; name them, as in --column source=left --column t"):
        read(text)
    named = [("source", "left"), ("target", "right"), ("capacity", "gig")]
    assert read(text, named).topology.bundles.capacity.tolist() == [5, 5]


@pytest.mark.parametrize(
    "text",
    [
        "source\ttarget\tcapacity\na b\t5\nb\t\tc \t 5\n",
        "source\ttarget capacity\na\tb\t5\nb c 5\n",
        "source target capacity remarks\na b 5 new fibre, 2030\nb c 5\n",
        "source target capacity\na b 5  # leased\n# none to d yet\nb c 5\n",
    ],
)
def test_hand_typed_spacing(text):
    topology = read(text).topology
    assert (topology.node_ids, set(topology.bundles.capacity)) == (tuple("abc"), {5})


def test_the_library_reads_graphs_alike_and_warns_as_the_command_does():
    graph = nx.Graph()
    graph.add_edge(0, 2, bandwidth=5, cost=100)
    graph.add_edges_from([(0, 1), (1, 2)], bandwidth=10, cost=1)
    matrix = [[0, 0, 12], [0, 0, 0], [0, 0, 0]]
    with pytest.warns(geminet.InputWarning, match="node-order id"):
        geminet.solve(graph, matrix)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for demands, order in (matrix, "id"), ({(0, 2): 12}, None):
            plan = geminet.solve(graph, demands, node_order=order, paths_per_pair=1)
            assert plan.mlu == pytest.approx(1.2)
