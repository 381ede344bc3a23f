"""Gives a bare topology the dpids, ports and prefixes that switches need."""

from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network

from geminet.network.topology import Prefix, Topology

HOST_PORT = 1


def with_lab_addresses(
    topology: Topology, *, ipv6: bool = False, gateways: bool = False
) -> Topology:
    """Node n, counted from 1, gets dpid n, and 10.0.n.0/24 and 2001:db8:n::/48 on `HOST_PORT`.

    With `gateways`, which Linux hosts need, each prefix's first address is its gateway.
    """
    nodes = []
    for number, node in enumerate(topology.nodes, 1):
        prefixes = [Prefix(IPv4Network((10 << 24 | number << 8, 24)), HOST_PORT)]
        if ipv6:
            prefixes.append(Prefix(IPv6Network(f"2001:db8:{number}::/48"), HOST_PORT))
        if gateways:
            prefixes = [replace(each, gateway=each.prefix[1]) for each in prefixes]
        nodes.append(replace(node, dpid=number, prefixes=tuple(prefixes)))

    # The k-th link from a to b shares its cable with the k-th from b to a.
    seen: Counter[tuple[str, str]] = Counter()
    last_port = dict.fromkeys(topology.node_ids, HOST_PORT)
    ports: dict[tuple[str, str, int], int] = {}
    links = []
    for link in topology.links:
        seen[link.source, link.target] += 1
        member = seen[link.source, link.target]
        near, far = (link.source, link.target, member), (link.target, link.source, member)
        for end in near, far:
            if end not in ports:
                ports[end] = last_port[end[0]] = last_port[end[0]] + 1
        links.append(replace(link, source_port=ports[near], target_port=ports[far]))
    return Topology(tuple(nodes), tuple(links))
