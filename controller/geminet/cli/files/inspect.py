"""`geminet inspect`: what a topology file holds, and a file of demands."""

import argparse
import json
from dataclasses import asdict, dataclass

from geminet.cli.arguments import add_json, add_topology
from geminet.cli.files.demand_files import add_optional_demands, has_demands, inspect_demands
from geminet.cli.input_files import InputFiles, account_rows
from geminet.cli.terminal import counted, table
from geminet.formats.topologies.reading import Reading
from geminet.network.topology import Topology
from geminet.network.units import format_rate


@dataclass(frozen=True)
class Inventory:
    """What `inspect` reports about a topology. Links are directed; parallel ones count singly."""

    nodes: int
    links: int
    links_without_capacity: int
    links_down: int
    bundles: int
    one_way_bundles: int
    components: int  # parts that no link joins, other than one that is down
    least_capacity: float | None
    greatest_capacity: float | None
    nodes_with_dpid: int
    links_with_ports: int
    prefixes: int
    labels: int
    coordinates: int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology(parser)
    add_json(parser)
    add_optional_demands(parser)


def run(arguments: argparse.Namespace) -> int:
    files = InputFiles(arguments, arguments.demands if has_demands(arguments) else None)
    traffic = inspect_demands(files) if arguments.demands else None
    found, account = take_inventory(files.reading.topology), files.topology_facts()
    facts = asdict(found) | account
    rows = _rows(found, files.reading) + account_rows(account, with_warnings=True)
    if traffic is not None:
        facts["demands"] = asdict(traffic)
        if not traffic.classes:
            del facts["demands"]["classes"]
        rows += [("", ""), *traffic.rows()]
    print(json.dumps(facts) if arguments.json else table(rows, "<<"))
    return 0


def take_inventory(topology: Topology) -> Inventory:
    links, bundles = topology.links, topology.members
    # A link of unknown capacity is not live, but neither is it down.
    working = [(link.source, link.target) for link in links if link.up and link.capacity != 0]
    capacities = [link.capacity for link in links if link.capacity]
    return Inventory(
        nodes=len(topology.nodes),
        links=len(links),
        links_without_capacity=topology.links_without_capacity,
        links_down=len(links) - len(working),
        bundles=len(bundles),
        one_way_bundles=sum((target, source) not in bundles for source, target in bundles),
        components=_components(topology.node_ids, working),
        least_capacity=min(capacities, default=None),
        greatest_capacity=max(capacities, default=None),
        nodes_with_dpid=sum(node.dpid is not None for node in topology.nodes),
        links_with_ports=sum(None not in (link.source_port, link.target_port) for link in links),
        prefixes=sum(len(node.prefixes) for node in topology.nodes),
        labels=sum(node.label is not None for node in topology.nodes),
        coordinates=sum(None not in (node.latitude, node.longitude) for node in topology.nodes),
    )


def _components(nodes: tuple[str, ...], links: list[tuple[str, str]]) -> int:
    neighbours: dict[str, set[str]] = {node: set() for node in nodes}
    for source, target in links:
        neighbours[source].add(target)
        neighbours[target].add(source)
    count = 0
    while neighbours:
        count += 1
        _, frontier = neighbours.popitem()
        while frontier:
            frontier |= neighbours.pop(frontier.pop(), set())
    return count


def _rows(found: Inventory, reading: Reading) -> list[tuple[str, str]]:
    capacity = []
    if found.least_capacity and found.greatest_capacity:
        ends = dict.fromkeys(map(format_rate, (found.least_capacity, found.greatest_capacity)))
        capacity.append(" to ".join(ends))
    if missing := found.links_without_capacity:
        capacity.append(f"missing on {counted(missing, 'link')}; solving needs --default-capacity")
    switches = (
        f"dpids on {found.nodes_with_dpid:,} of {found.nodes:,} nodes, "
        f"ports on {found.links_with_ports:,} of {found.links:,} links, "
        f"prefixes: {found.prefixes:,}"
    )
    return [
        ("Format", reading.format),
        ("Nodes", f"{found.nodes:,}"),
        ("Links", f"{found.links:,} directed, {found.links_down:,} down"),
        ("Bundles", f"{found.bundles:,}, of which {found.one_way_bundles:,} one-way"),
        ("Capacity", "; ".join(capacity) or "none"),
        ("Connected", "yes" if found.components == 1 else f"no: {found.components:,} parts"),
        ("Switches", switches),
        ("Display", f"labels: {found.labels:,}, coordinates: {found.coordinates:,}"),
    ]
