"""One network and its traffic, written in every format as the tool that owns it would.

A topology's writer returns the text and each node's name in it. Rates are whole Mbit/s.
"""

import io
import json
import random
from dataclasses import dataclass
from itertools import permutations

import networkx as nx
import numpy as np
import pandas as pd

MEGA = 10**6
START = 1_893_456_000  # 2030-01-01, in Unix time


@dataclass
class Case:
    nodes: list  # numbers from 1, in the order of the file
    cables: list  # (a, b, Mbit/s, metric)
    demands: list  # (source, target, Mbit/s)

    @classmethod
    def random(cls, seed):
        rng = random.Random(seed)
        graph = nx.connected_watts_strogatz_graph(rng.randint(10, 13), 4, 0.4, seed=seed)
        cables = [
            (a + 1, b + 1, rng.choice([1000, 2500, 10_000, 40_000]), rng.randint(100, 60_000))
            for a, b in graph.edges
        ]
        nodes = [node + 1 for node in graph]
        pairs = (pair for pair in permutations(nodes, 2) if rng.random() < 0.8)
        return cls(nodes, cables, [(*pair, rng.randint(1, 400)) for pair in pairs])

    def shuffled(self, rng):
        turned = [(*rng.sample([a, b], 2), *rest) for a, b, *rest in self.cables]
        return Case(*(rng.sample(one, len(one)) for one in (self.nodes, turned, self.demands)))

    @property
    def links(self):
        """Both directions of each cable. A node's port has the number of its neighbour."""
        return self.cables + [(b, a, *rest) for a, b, *rest in reversed(self.cables)]


def _table(header, rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in (header, *rows))


def _json(document):
    return json.dumps(document, indent=1)


def _binary(method, frame):
    getattr(frame, method)(file := io.BytesIO(), index=False)
    return file.getvalue()


router = "r{}".format


def _link_frame(case):
    rows = [(router(a), router(b), rate, metric) for a, b, rate, metric in case.cables]
    return pd.DataFrame(rows, columns=["From", "To", "Bandwidth (Mbps)", "OSPF"])


def _graph(case):
    graph = nx.Graph()
    graph.add_nodes_from(map(router, case.nodes))
    for a, b, rate, metric in case.cables:
        graph.add_edge(router(a), router(b), capacity=float(rate * MEGA), metric=metric)
    return graph


def node_link(case):
    return _json(nx.node_link_data(_graph(case), edges="edges")), router


def link_csv(case):
    return _link_frame(case).to_csv(index=False), router


def numbered_links(case):
    rows = [(a, b, rate * MEGA, metric) for a, b, rate, metric in case.links]
    return _table(["src", "dst", "bw", "cost"], rows, " "), str


def link_lines(case):
    return _link_frame(case).to_json(orient="records", lines=True), router


def link_xlsx(case):
    return _binary("to_excel", _link_frame(case)), router


def link_parquet(case):
    return _binary("to_parquet", _link_frame(case)), router


def gml(case):
    return "\n".join(nx.generate_gml(_graph(case))), router


def graphml(case):
    return "\n".join(nx.generate_graphml(_graph(case))), router


def dot(case):
    edges = (f'r{a} -- r{b} [capacity="{c}Mbps", cost={m}];\n' for a, b, c, m in case.cables)
    return f"graph net {{\n{''.join(edges)}}}\n", router


def _sndlib(nodes, cables, demands):
    sections = {
        "META": ["unit = MBITPERSEC"],
        "NODES": [f"{name} ( 0.00 0.00 )" for name in nodes],
        "LINKS": [f"L{a}_{b} ( r{a} r{b} ) {c}.00 0.00 {m}.00 0.00 ( )" for a, b, c, m in cables],
        "DEMANDS": [f"D{n} ( {a} {b} ) 1 {c}.00 UNLIMITED" for n, (a, b, c) in enumerate(demands)],
    }
    parts = ("\n  ".join([f"{name} (", *rows]) + "\n)\n" for name, rows in sections.items())
    return "?SNDlib native format; type: network; version: 1.0\n" + "".join(parts)


def sndlib(case):
    return _sndlib(map(router, case.nodes), case.cables, []), router


def _sndlib_xml(nodes, cables, demands):
    listed = "".join(f'<node id="{name}"/>\n' for name in nodes)
    links = "".join(
        f'<link id="L{a}_{b}"><source>r{a}</source><target>r{b}</target><preInstalledModule>'
        f"<capacity>{c}</capacity><cost>0</cost></preInstalledModule>"
        f"<routingCost>{m}</routingCost></link>\n"
        for a, b, c, m in cables
    )
    rates = "".join(
        f'<demand id="D{n}"><source>{a}</source><target>{b}</target>'
        f"<demandValue>{c}</demandValue></demand>\n"
        for n, (a, b, c) in enumerate(demands)
    )
    return (
        '<network xmlns="http://sndlib.zib.de/network" version="1.0">\n'
        f"<meta><unit>MBITPERSEC</unit></meta><networkStructure><nodes>{listed}</nodes>"
        f"<links>{links}</links></networkStructure><demands>{rates}</demands></network>\n"
    )


def sndlib_xml(case):
    return _sndlib_xml(map(router, case.nodes), case.cables, []), router


def repetita(case):
    at = case.nodes.index
    edges = [(f"e{a}_{b}", at(a), at(b), m, c * 1000, 10) for a, b, c, m in case.links]
    nodes = _table(["label", "x", "y"], [(router(one), 0, 0) for one in case.nodes], " ")
    links = _table(["label", "src", "dest", "weight", "bw", "delay"], edges, " ")
    return f"NODES {len(case.nodes)}\n{nodes}\nEDGES {len(edges)}\n{links}", router


_TOTEM_UNITS = '<info><units><unit type="bandwidth" value="mbps"/></units></info>'


def totem(case):
    nodes = "".join(f'<node id="r{one}"/>\n' for one in case.nodes)
    links = "".join(
        f'<link id="{a}_{b}"><from node="r{a}"/><to node="r{b}"/><bw>{c}</bw></link>\n'
        for a, b, c, _ in case.links
    )
    igp = "".join(
        f'<link id="{a}_{b}"><static><metric>{m}</metric></static></link>\n'
        for a, b, _, m in reversed(case.links)
    )
    topology = f"<topology><nodes>{nodes}</nodes><links>{links}</links></topology>"
    return f"<domain>{_TOTEM_UNITS}{topology}<igp><links>{igp}</links></igp></domain>\n", router


def titled(tables):
    """Tables under title lines, each given as its header and its rows."""
    return "\n".join(f"{title}\n" + _table(*table, "\t") for title, table in tables.items())


def wae(case):
    interfaces = [(router(a), f"to_r{b}", m) for a, b, _, m in case.links]
    circuits = [(f"r{a}", f"to_r{b}", f"r{b}", f"to_r{a}", c, "T") for a, b, c, _ in case.cables]
    ends = ["NodeA", "InterfaceA", "NodeB", "InterfaceB"]
    tables = {
        "<Network>": (["Property", "Value"], [("Title", "Backbone")]),
        "<Nodes>": (["Name", "Active"], [(router(one), "T") for one in case.nodes]),
        "<Interfaces>": (["Node", "Interface", "IGPMetric"], interfaces),
        "<Circuits>": ([*ends, "Capacity", "Active"], circuits),
    }
    return titled(tables), router


def pyntm(case):
    header = ["node_object_name", "remote_node_object_name", "name", "cost", "capacity"]
    rows = [(f"r{a}", f"r{b}", f"r{a}-to-r{b}", m, c * MEGA) for a, b, c, m in case.links]
    nodes = ["name", "lon", "lat"], [(router(one), one, 0) for one in case.nodes]
    return titled({"INTERFACES_TABLE": (header, rows), "NODES_TABLE": nodes}), router


def roadef(case):
    nodes = [{"name": router(one), "id": one - 1} for one in case.nodes]
    links = [
        {"id": number, "from": a - 1, "to": b - 1, "metric": m, "capacity": c * MEGA}
        for number, (a, b, c, m) in enumerate(case.links)
    ]
    return _json({"directed": True, "multigraph": False, "nodes": nodes, "links": links}), router


def onos(case):
    name = "of:{:016x}".format
    links = [
        {
            "src": {"device": name(a), "port": str(b)},
            "dst": {"device": name(b), "port": str(a)},
            "state": "ACTIVE",
            "annotations": {"bandwidth": str(c), "metric": str(m)},
        }
        for a, b, c, m in case.links
    ]
    return _json({"links": links}), name


def ryu(case):
    def end(node, port):
        return {"dpid": f"{node:016x}", "port_no": f"{port:08x}"}

    links = [
        {"src": end(a, b), "dst": end(b, a), "bandwidth": c * MEGA, "cost": m}
        for a, b, c, m in case.links
    ]
    return _json(links), str


def floodlight(case):
    def name(node):
        return node.to_bytes(8, "big").hex(":")

    links = [
        {"src-switch": name(a), "src-port": b, "dst-switch": name(b), "dst-port": a}
        | {"type": "internal", "direction": "bidirectional", "capacity": c * MEGA, "metric": m}
        for a, b, c, m in case.cables
    ]
    return _json(links), name


def _yang_link(a, b):
    return {
        "link-id": f"{a},{b}",
        "source": {"source-node": router(a), "source-tp": f"to-{b}"},
        "destination": {"dest-node": router(b), "dest-tp": f"to-{a}"},
    }


def opendaylight(case):
    def attributes(rate, metric):
        ted = {"isis-topology:isis-link-attributes": {"ted": {"max-link-bandwidth": rate / 8}}}
        return {"l3-unicast-igp-topology:igp-link-attributes": {"metric": metric} | ted}

    topology = {
        "topology-id": "linkstate",
        "node": [{"node-id": router(one)} for one in case.nodes],
        "link": [_yang_link(a, b) | attributes(c * MEGA, m) for a, b, c, m in case.links],
    }
    return _json({"network-topology": {"topology": [topology]}}), router


def rfc8345(case):
    def te(rate, metric):
        bandwidth = {"te-bandwidth": {"generic": (rate / 8).hex()}}
        attributes = {"te-default-metric": metric, "max-link-bandwidth": bandwidth}
        return {"ietf-te-topology:te": {"te-link-attributes": attributes}}

    links = [_yang_link(a, b) | te(c * MEGA, m) for a, b, c, m in case.links]
    nodes = [{"node-id": router(one)} for one in case.nodes]
    network = {"network-id": "core", "node": nodes, "ietf-network-topology:link": links}
    return _json({"ietf-network:networks": {"network": [network]}}), router


def frr(case):
    name = "10.0.0.{}".format
    vertices = [
        {"vertex-id": one, "status": "Sync", "name": router(one), "router-id": name(one)}
        for one in case.nodes
    ]
    edges = [
        {"edge-id": f"10.{a}.{b}.1", "status": "Sync", "local-vertex-id": a, "remote-vertex-id": b}
        | {"metric": m, "edge-attributes": {"te-metric": 1, "max-link-bandwidth": c * MEGA / 8}}
        for a, b, c, m in case.links
    ]
    counts = {"verticesCount": len(vertices), "edgesCount": len(edges)}
    return _json({"ted": {"name": "ISIS", **counts, "vertices": vertices, "edges": edges}}), name


def containerlab(case):
    nodes = "".join(f"    r{one}:\n      kind: linux\n" for one in case.nodes)
    links = "".join(
        f'    - endpoints: ["r{a}:eth{b}", "r{b}:eth{a}"]\n'
        f"      vars: {{speed: {c}Mbps, metric: {m}}}\n"
        for a, b, c, m in case.cables
    )
    return f"name: lab\ntopology:\n  nodes:\n{nodes}  links:\n{links}", router


def netbox_csv(case):
    header = ["ID", "Device A", "Termination A", "Device B", "Termination B", "Status"]
    rows = [
        (number, f"r{a}", f"et-0/0/{b}", f"r{b}", f"et-0/0/{a}", "Connected", f"{c} Mbps", m)
        for number, (a, b, c, m) in enumerate(case.cables)
    ]
    return _table([*header, "Speed", "Metric"], rows), router


def netbox_end(device, port, kind="interface"):
    found = {"device": {"name": device}, "name": port}
    return [{"object_type": f"dcim.{kind}", "object": found}]


def netbox_reply(case):
    cables = [
        {
            "id": number,
            "a_terminations": netbox_end(router(a), f"et-0/0/{b}"),
            "b_terminations": netbox_end(router(b), f"et-0/0/{a}"),
            "status": {"value": "connected", "label": "Connected"},
            "custom_fields": {"capacity": c * MEGA, "igp_metric": m},
        }
        for number, (a, b, c, m) in enumerate(case.cables, 1)
    ]
    return _json({"count": len(cables), "next": None, "results": cables}), router


TOPOLOGIES = {
    "node-link": [node_link, roadef],
    "csv": [link_csv, numbered_links, link_lines, link_xlsx, link_parquet],
    "netbox": [netbox_csv, netbox_reply],
    "sndlib-xml": [sndlib_xml],
    **{
        one.__name__: [one]
        for one in (
            *(gml, graphml, dot, sndlib, repetita, totem, wae, pyntm, onos, ryu, floodlight),
            *(opendaylight, rfc8345, frr, containerlab),
        )
    },
}

# A writer of demands takes the rows (source, target, Mbit/s), and the topology's nodes in order.


def _frame(rows):
    return pd.DataFrame(rows, columns=["source", "target", "rate (Mbps)"])


def _matrix(rows, nodes):
    matrix = np.zeros((len(nodes),) * 2, np.int64)
    for source, target, rate in rows:
        matrix[nodes.index(source), nodes.index(target)] = rate * MEGA
    return matrix


def demand_csv(rows, nodes):
    return _frame(rows).to_csv(index=False)


def demand_xlsx(rows, nodes):
    return _binary("to_excel", _frame(rows))


def demand_parquet(rows, nodes):
    return _binary("to_parquet", _frame(rows))


def demand_lines(rows, nodes):
    return "".join(json.dumps({"src": a, "dst": b, "mbps": c}) + "\n" for a, b, c in rows)


def demand_json(rows, nodes):
    return _json({"demands": [{"source": a, "target": b, "rate": c * MEGA} for a, b, c in rows]})


def topohub(rows, nodes):
    rates = {a: {b: c * MEGA for source, b, c in rows if source == a} for a in nodes}
    return _json(
        {"graph": {"demands": rates}, "nodes": [{"id": one} for one in nodes], "edges": []}
    )


def grid(rows, nodes):
    order = list(dict.fromkeys([*(row[0] for row in rows), *nodes]))
    cells = _matrix(rows, order)[:, ::-1] // MEGA
    return _table(["Mbps", *order[::-1]], [(a, *row) for a, row in zip(order, cells, strict=True)])


def text(rows, nodes):
    return " ".join(map(str, _matrix(rows, nodes).ravel())) + "\n"


def npy(rows, nodes):
    np.save(file := io.BytesIO(), _matrix(rows, nodes))
    return file.getvalue()


def demand_sndlib(rows, nodes):
    return _sndlib(nodes, [], rows)


def demand_sndlib_xml(rows, nodes):
    return _sndlib_xml(nodes, [], rows)


def demand_repetita(rows, nodes):
    listed = [(f"d{n}", *map(nodes.index, row[:2]), row[2] * 1000) for n, row in enumerate(rows)]
    return f"DEMANDS {len(rows)}\n" + _table(["label", "src", "dest", "bw"], listed, " ")


def demand_totem(rows, nodes):
    rates = "".join(f'<src id="{a}"><dst id="{b}">{c}</dst></src>\n' for a, b, c in rows)
    return f"<TrafficMatrixFile>{_TOTEM_UNITS}<IntraTM>{rates}</IntraTM></TrafficMatrixFile>\n"


def demand_wae(rows, nodes):
    key, named = ["Name", "Source", "Destination"], [(f"{a}_{b}", a, b, c) for a, b, c in rows]
    return titled(
        {
            "<Demands>": (key, [row[:3] for row in named]),
            "<DemandTraffic>": ([*key, "Traffic"], named[::-1]),
        }
    )


def demand_pyntm(rows, nodes):
    named = [(a, b, c * MEGA, f"dmd_{n}") for n, (a, b, c) in enumerate(rows)]
    return titled({"DEMANDS_TABLE": (["source", "dest", "traffic", "name"], named)})


def demand_roadef(rows, nodes):
    demands = [{"v": [c * MEGA], "s": a, "t": b} for a, b, c in rows]
    return _json({"num_time_slots": 1, "demands": demands})


def prometheus(rows, nodes):
    """Counters of bytes, read a minute apart."""
    result = [
        {
            "metric": {"__name__": "pair_bytes_total", "src": a, "dst": b, "job": "flows"},
            "values": [[START, "5000"], [START + 60, str(5000 + c * MEGA * 60 // 8)]],
        }
        for a, b, c in rows
    ]
    return _json({"status": "success", "data": {"resultType": "matrix", "result": result}})


def grafana(rows, nodes):
    header = ['"Time"', *(f'"{a} -> {b}"' for a, b, _ in rows)]
    return _table(header, [("2030-01-01 00:00:00", *(f"{c} Mb/s" for *_, c in rows))])


def influxdb(rows, nodes):
    header = ["", "result", "table", "_time", "_value", "_field", "_measurement", "src", "dst"]
    types = ["#datatype", "string", "long", "dateTime:RFC3339", "double", *["string"] * 4]
    listed = [
        ("", "_result", n, "2030-01-01T00:00:00Z", c * MEGA, "bps", "pairs", a, b)
        for n, (a, b, c) in enumerate(rows)
    ]
    return _table(types, [header, *listed])


def pmacct(rows, nodes):
    """Two bins of five minutes, sampled at 1 in 100."""
    records = (
        {"event_type": "purge", "peer_ip_src": a, "peer_ip_dst": b, "sampling_rate": 100}
        | {"stamp_inserted": f"2030-01-01 00:0{minute}:00", "bytes": c * MEGA * 3 // 8}
        for minute in (0, 5)
        for a, b, c in rows
    )
    return "".join(json.dumps(record) + "\n" for record in records)


DEMANDS = {
    "csv": [demand_csv, demand_xlsx, demand_parquet],
    "json": [demand_json, demand_lines, topohub],
    "sndlib": [demand_sndlib],
    "sndlib-xml": [demand_sndlib_xml],
    "repetita": [demand_repetita],
    "totem": [demand_totem],
    "wae": [demand_wae],
    "pyntm": [demand_pyntm],
    "roadef": [demand_roadef],
    **{one.__name__: [one] for one in (grid, text, npy, prometheus, grafana, influxdb, pmacct)},
}
