"""GraphML, as the Topology Zoo, networkx, Gephi and yEd write it."""

from xml.etree.ElementTree import Element

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.syntax.xml_text import line_of
from geminet.formats.topologies import attributes
from geminet.formats.topologies.attributes import Edge, Spellings, Vertex
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import check_entries, choose_network
from geminet.formats.topologies.link_fields import parse_truth, plain_name


class _Keys:
    """The attributes that a file declares for nodes, or for edges."""

    def __init__(self, root: Element, kind: str, spellings: Spellings) -> None:
        self._spellings = spellings
        self._names: dict[str, str] = {}
        self._defaults: dict[str, str] = {}
        for key in root.iterfind("key"):
            if key.get("for", "all") in (kind, "all"):
                name = key.get("attr.name") or key.get("id", "")
                self._names[key.get("id", "")] = name
                if key.find("default") is not None and spellings.keeps(name):
                    self._defaults[plain_name(name)] = key.findtext("default", "").strip()

    def values(self, entry: Element) -> dict[str, str]:
        values = dict(self._defaults)
        for data in entry.iterfind("data"):
            key = data.get("key", "")
            name = self._names.get(key) or key
            if not len(data) and self._spellings.keeps(name):
                values[plain_name(name)] = (data.text or "").strip()
            elif len(data) and not values.get("label"):  # yEd keeps it among the graphics.
                shown = data.findtext(".//NodeLabel") or data.findtext(".//EdgeLabel") or ""
                values["label"] = shown.strip()
        for end in ("sourceport", "targetport"):  # GraphML's own way to name a port
            if (port := entry.get(end)) and self._spellings.keeps(end):
                values[end] = values.get(end) or port.strip()
        return values


def _read(content: Content, builder: TopologyBuilder) -> None:
    root = content.xml
    graphs = {
        graph.get("id") or str(number): graph
        for number, graph in enumerate(root.findall("graph"), 1)
    }
    if not graphs:
        raise InputError("has no <graph> inside a <graphml>", line_of(root))
    if len(graphs) < len(root.findall("graph")):
        raise InputError("has several graphs with the same id", line_of(root))
    graph = choose_network(graphs, content.network, "graphml", builder)
    if (hyperedge := graph.find(".//hyperedge")) is not None:
        raise InputError("a hyperedge is not a link; join its nodes by edges", line_of(hyperedge))
    check_entries(sum(entry.tag in ("node", "edge") for entry in graph.iter()))

    names = Spellings()
    node_keys, edge_keys = _Keys(root, "node", names), _Keys(root, "edge", names)
    edges = [
        Edge(
            _required(edge, "source"),
            _required(edge, "target"),
            _is_directed(edge, part),
            edge_keys.values(edge),
            line_of(edge),
        )
        for part in graph.iter("graph")  # A node may hold a graph of its own.
        for edge in part.iterfind("edge")
    ]
    ends, vertices = {end for edge in edges for end in edge[:2]}, []
    for node in graph.iter("node"):
        name = _required(node, "id")
        if node.find("graph") is None or name in ends:
            vertices.append(Vertex(name, node_keys.values(node), line_of(node)))
        else:
            builder.assume("A node that only groups others is left out.")
    attributes.add_graph(vertices, edges, names, builder)


def _is_directed(edge: Element, graph: Element) -> bool | None:
    if (own := edge.get("directed")) is not None:
        with located(f"{line_of(edge)}, directed"):
            return parse_truth(own)
    if "edgedefault" not in graph.attrib:
        return None
    default = graph.attrib["edgedefault"].strip().lower()
    if default not in ("directed", "undirected"):
        raise InputError(
            f'edgedefault must be "directed" or "undirected", not {quoted(default)}', line_of(graph)
        )
    return default == "directed"


def _required(entry: Element, name: str) -> str:
    if not (value := entry.get(name, "").strip()):
        raise InputError(f'this <{entry.tag}> has no "{name}"', line_of(entry))
    return value


GRAPHML = TopologyFormat(
    "graphml",
    lambda content: content.is_xml and content.xml.tag == "graphml",
    _read,
    holds_several=True,
)
