"""Small files in each format, and a short way to read them."""

import json

from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.reading import read_content


def read(given, format=None, default_capacity=None):
    if not isinstance(given, str | bytes):
        given = json.dumps(given)
    data = given.encode() if isinstance(given, str) else given
    return read_content(Content(data, format), default_capacity)


def links(reading, *fields):
    return [
        (link.source, link.target, *(getattr(link, field) for field in fields))
        for link in reading.topology.links
    ]


def assumed(reading, words):
    return any(words in text for text in reading.assumptions)


def onos_link(tail, out_port, head, in_port, **rest):
    ends = {"src": (tail, out_port), "dst": (head, in_port)}
    return rest | {
        end: {"device": f"of:{dpid:016x}", "port": str(port)} for end, (dpid, port) in ends.items()
    }


def yang_link(tail, out_point, head, in_point, **rest):
    return rest | {
        "source": {"source-node": tail, "source-tp": out_point},
        "destination": {"dest-node": head, "dest-tp": in_point},
    }


GML = """Creator "by hand"
# a comment
graph [
  edge [ source 0 target 1.0 LinkSpeedRaw 1.0E9 ]
  node [ id 0 label "Zürich [#1] &amp; R&notes" Latitude 47.4 Longitude 8.5 ]
  node [ id 1 label "K&#246;ln" graphics [ label "other" x 1 ] ]
  edge [ source 1 target 0 LinkLabel "OC-3" weight 2 ]
  edge [ source 1 target 1 ]
]
"""

GRAPHML = """<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="d0" for="node" attr.name="label"/>
  <key id="d1" for="edge" attr.name="capacity"><default>1Gbps</default></key>
  <graph edgedefault="undirected">
    <edge source="a" target="b"/>
    <node id="a"><data key="d0">Zürich &amp; Co</data></node>
    <node id="b"/>
    <edge source="b" target="a" directed="true"><data key="d1">5</data></edge>
  </graph>
</graphml>
"""

DOT = r"""/* a comment */ strict digraph "the net" {
  rankdir=LR; edge [capacity="1Gbps"]  // for every edge
  s1 [type=switch, id=10, label="Zür" + "ich \"1\""]; h1 [type=host]
  s1:east -> s2 [src_port=1; dst_port=2][cost=0]
  subgraph core { edge [capacity=10Gbps] s2 -> {s1 s3} }
  s1 -> s2 [metric=7]
  h1 -> s1 -> s3 [dir=both]
  s3 [label=<<b>Bern</b>>]
}
"""

ONOS = {
    "devices": [
        {"id": "of:0000000000000010", "annotations": {"name": "Zürich", "latitude": "47.4"}},
        {"id": "of:0000000000000003", "available": False},
    ],
    "links": [
        onos_link(10, 16, 16, 2, annotations={"bandwidth": "100", "metric": "4"}),
        onos_link(16, "[eth2](2)", 10, 16, state="INACTIVE"),
        onos_link(16, "local", 3, 1),
    ],
}

RYU = [
    {
        "src": {"dpid": "0000000000000010", "port_no": "00000002"},
        "dst": {"dpid": "000000000000000a", "port_no": "00000010"},
    }
]

FLOW_1 = {
    "topology-id": "flow:1",
    "node": [{"node-id": name} for name in ("openflow:16", "host:00:01", "openflow:10")],
    "link": [
        yang_link("openflow:10", "openflow:10:16", "openflow:16", "openflow:16:2"),
        yang_link("host:00:01", "host:00:01", "openflow:16", "openflow:16:1"),
    ],
}

OPENDAYLIGHT_XML = """<network-topology xmlns="urn:TBD:params:xml:ns:yang:network-topology">
<topology><topology-id>flow:1</topology-id>
<node><node-id>openflow:16</node-id></node><node><node-id>openflow:10</node-id></node>
<link><source><source-node>openflow:10</source-node><source-tp>openflow:10:16</source-tp></source>
<destination><dest-node>openflow:16</dest-node><dest-tp>openflow:16:2</dest-tp></destination></link>
</topology></network-topology>"""

_TE = {
    "te-default-metric": 5,
    "max-link-bandwidth": {"te-bandwidth": {"generic": "0x1p10"}},
}
RFC_8345 = {
    "ietf-network:networks": {
        "network": [
            {
                "network-id": "ip",
                "supporting-network": [{"network-ref": "fibre"}],
                "ietf-network-topology:link": [yang_link("r1", "p1", "r2", "p1")],
            },
            {
                "network-id": "fibre",
                "node": [
                    {"node-id": "b", "ietf-l3-unicast-topology:l3-node-attributes": {"name": "B"}}
                ],
                "ietf-network-topology:link": [
                    yang_link("a", "7", "b", "eth0")
                    | {"ietf-te-topology:te": {"te-link-attributes": _TE}}
                ],
            },
        ]
    }
}

NODE_LINK = {
    "nodes": [{"id": 0, "name": "Zürich", "pos": [8.5, 47.4]}, {"id": 1, "pos": [500, 900]}],
    "links": [{"source": 0, "target": 1, "capacity": "9.92"}],
}


def _text(document):
    return json.dumps(document, indent=1, ensure_ascii=False)


FILES = [
    ("gml", GML),
    ("graphml", GRAPHML),
    ("dot", DOT),
    ("onos", _text(ONOS)),
    ("ryu", _text(RYU)),
    ("opendaylight", _text({"topology": [FLOW_1]})),
    ("opendaylight", OPENDAYLIGHT_XML),
    ("rfc8345", _text(RFC_8345)),
    ("node-link", _text(NODE_LINK)),
]
