"""The main job: GEANT's real traffic, discovered links and Linux hosts, through two failures."""

from itertools import pairwise

import numpy as np

from geminet.formats.files import read_topology
from geminet.formats.topologies.node_link import topology_from_document, topology_to_document
from geminet.network.faults import LinkEnds
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.transfers import tcp_transfer, unreachable_pairs
from geminet.switches.lab.wired import wired_lab
from harness.daemon import running_daemon
from harness.examples import write
from harness.waiting import eventually
from tests.switches.rig import require_hosts


def test_tcp_flows_through_a_port_down_and_a_silent_cut(networks):
    require_hosts()
    real = read_topology(networks / "geant" / "topology.json")
    topology = with_lab_addresses(real, ipv6=True, gateways=True)
    links = {(link.source, link.target): link for link in topology.links}
    series = iter(np.loadtxt(networks / "geant" / "demands.hist", max_rows=8).reshape(-1, 22, 22))

    def get(route, **query):
        return daemon.http.get(f"/v1/{route}", params=query).json()

    def next_interval(faults):
        def found():
            return {
                (one["source"], one["target"]): one["fault"] for one in get("status")["link_faults"]
            }

        eventually(found, lambda now: now == faults)
        write(daemon.http, "PUT", "demands", {"matrix": next(series).tolist()})
        eventually(lambda: get("status")["switches"] == {"in_sync": 22})
        assert len(get("plan/links")["links"]) == 72 - len(faults)

    def last_hop(source, target):
        """Of the pair's main path, where its ingress cannot repair a failure by itself."""
        paths = get("plan/splits", source=source, target=target)["splits"][0]["paths"]
        first, *later = pairwise(max(paths, key=lambda path: path["ratio"])["nodes"])
        return later[-1] if later else first

    # A veth is always 10 Gbit/s, so the real capacities are stated. No port is.
    document = topology_to_document(real) | {"nodes": topology_to_document(topology)["nodes"]}
    with (
        running_daemon("--openflow", "127.0.0.1:0", "--discover") as daemon,
        wired_lab(topology) as lab,
    ):
        write(daemon.http, "PUT", "topology", document)
        lab.connect(daemon.openflow)
        next_interval({})
        found = topology_from_document(get("topology"))
        assert set(map(LinkEnds.of, found.links)) == set(map(LinkEnds.of, topology.links))
        assert unreachable_pairs(lab.hosts, 4) == unreachable_pairs(lab.hosts, 6) == []

        hosts, faults = (lab.hosts["0"], lab.hosts["21"]), {}
        with tcp_transfer(lab, *hosts, 4) as over_4, tcp_transfer(lab, *hosts, 6) as over_6:
            for fault in "port_down", "silent":
                over_4.wait_for_blocks()
                ends = last_hop("0", "21")
                if fault == "silent":
                    lab.set_silent(links[ends], silent=True)
                else:
                    lab.set_link(links[ends], up=False)
                faults |= dict.fromkeys([ends, ends[::-1]], fault)
                next_interval(faults)
                over_4.wait_for_blocks()
                over_6.wait_for_blocks()
        assert unreachable_pairs(lab.hosts) == []
        assert get("status")["link_warnings"] == get("status")["notes"] == []
        assert not [line for line in daemon.lines if '"level": "error"' in line]
