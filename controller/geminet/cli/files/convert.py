"""`geminet convert`: any topology as node-link JSON, or its demands as .npy, CSV or JSON."""

import argparse
import json
import sys
from pathlib import Path

from geminet.cli.arguments import add_topology
from geminet.cli.files.demand_files import (
    add_optional_demands,
    convert_demands,
    has_demands,
    notes_on,
)
from geminet.cli.input_files import InputFiles, print_warnings
from geminet.cli.terminal import counted, printable
from geminet.errors import InputError
from geminet.formats.contents import replacing
from geminet.formats.topologies.node_link import topology_to_document
from geminet.formats.topologies.reading import Reading
from geminet.formats.traffic.hosts import row_nodes
from geminet.network.topology import Topology


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="where to write; .npy, .csv or .json for DEMANDS (default: standard output)",
    )
    add_optional_demands(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.out and arguments.out.exists() and arguments.out.samefile(arguments.topology):
        raise InputError("is the input, of which converting keeps only a part", str(arguments.out))
    files = InputFiles(arguments, arguments.demands if has_demands(arguments) else None)
    topology = files.topology(needs_capacities=False)
    if arguments.demands:
        notes = convert_demands(arguments, files)
    else:
        notes = _convert_topology(arguments, topology, files.reading)
    print("\n".join(map(printable, notes)), file=sys.stderr)
    print_warnings(files.warnings())
    return 0


def _convert_topology(
    arguments: argparse.Namespace, topology: Topology, reading: Reading
) -> list[str]:
    hosts = row_nodes(None, arguments.topology, topology)
    if arguments.out is None:
        # Escapes keep it valid JSON in any locale.
        print(_one_entry_a_line(topology, escape=True))
    else:
        with replacing(arguments.out) as file:
            file.write(f"{_one_entry_a_line(topology, escape=False)}\n".encode())
    size = f"{counted(len(topology.nodes), 'node')}, {counted(len(topology.links), 'link')}"
    notes = [f"Read {reading.format}: {size}.", *notes_on(reading.findings)]
    if missing := topology.links_without_capacity:
        notes.append(
            f"No capacity on {counted(missing, 'link')}; solving needs --default-capacity."
        )
    if hosts not in (None, topology.node_ids):
        notes.append("Rows that follow the .hosts file do not fit the result; convert them too.")
    return notes


def _one_entry_a_line(topology: Topology, *, escape: bool) -> str:
    """Node-link JSON with one node or link a line, which is easy to edit and to compare."""
    parts = []
    for key, value in topology_to_document(topology).items():
        if isinstance(value, list) and value:
            entries = ",\n".join(f"    {json.dumps(each, ensure_ascii=escape)}" for each in value)
            parts.append(f'  "{key}": [\n{entries}\n  ]')
        else:
            parts.append(f'  "{key}": {json.dumps(value)}')
    return "{\n" + ",\n".join(parts) + "\n}"
