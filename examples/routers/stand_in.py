"""Stands in for a network's routers, as a client of the reflector in gobgp.toml.

    python examples/routers/stand_in.py links.csv

It advertises the file's topology by BGP-LS, withdraws the links that you delete from the file, and
prints each SR policy that it hears. It forwards nothing.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import geminet
from geminet.daemon.addresses import Address
from geminet.routers.lab.routers import lab_routers, link_state_of, with_lab_segments

OWN_ADDRESS, REFLECTOR = "127.0.0.2", Address("127.0.0.1", 1790)


def main(file: Path) -> None:
    saved_at, topology = file.stat().st_mtime_ns, read(file)
    topology = with_lab_segments(topology, depth=5, adjacencies=True)
    names = {node.router_id: node.id for node in topology.nodes}
    heard = {}
    with lab_routers(topology, OWN_ADDRESS, REFLECTOR) as routers:
        while True:
            time.sleep(0.1)
            if saved_at != (saved_at := file.stat().st_mtime_ns):
                routers.advertise(link_state_of(as_saved(topology, file)))
            before, heard = heard, routers.policies
            for route, policy in (before | heard).items():
                if before.get(route) != heard.get(route):
                    lists = [f"{one.weight} x {list(one.labels)}" for one in policy.segment_lists]
                    news = "; ".join(lists) if route in heard else "withdrawn"
                    print(
                        f"{names[policy.head_end]} -> {names[policy.endpoint]}: {news}", flush=True
                    )


def read(file: Path) -> geminet.Topology:
    return geminet.read_topology(file, node_order="listed")


def as_saved(topology: geminet.Topology, file: Path) -> geminet.Topology:
    """The topology without the links that have left the file. All keep their labels."""
    listed = {(link.source, link.target) for link in read(file).links}
    return topology.with_links(
        replace(link, up=(link.source, link.target) in listed) for link in topology.links
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
