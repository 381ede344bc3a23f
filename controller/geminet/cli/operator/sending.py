"""Commands that tell a daemon what a controller would: links, a topology and traffic."""

import argparse
from pathlib import Path
from urllib.parse import urlencode

from geminet.cli.arguments import add_column, add_topology
from geminet.cli.demand_arguments import DEMANDS_HELP, add_demand_arguments, demand_options
from geminet.cli.operator.command import (
    Command,
    add_dry_run,
    add_ends,
    add_member_arguments,
    get,
    link_selection,
    show_write,
    write,
)
from geminet.client.errors import InvalidInput
from geminet.client.rest import Reply, RestClient
from geminet.errors import InputError
from geminet.formats.contents import file_contents, naming_file
from geminet.formats.files import read_series
from geminet.formats.findings import Findings, require_named_columns
from geminet.formats.topologies.node_link import topology_from_document
from geminet.formats.topologies.reading import MAX_UPLOAD_BYTES
from geminet.formats.traffic.files import matrix_of


def _add_link_arguments(parser: argparse.ArgumentParser) -> None:
    add_ends(parser)
    add_member_arguments(parser)


def _reporting(*, up: bool) -> Command:
    def report(client: RestClient, given: argparse.Namespace) -> Reply:
        link = link_selection(given, given.source, given.target)
        return write(client, "PATCH", "links", {"links": [link | {"up": up}]})

    return Command(report, show_write, _add_link_arguments)


def _add_topology_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology(parser)
    add_dry_run(parser)


def _send_topology(client: RestClient, given: argparse.Namespace) -> Reply:
    """Send the file as it is, so that the daemon's settings apply to it."""
    with naming_file(given.topology):
        data = bytes(file_contents(given.topology, MAX_UPLOAD_BYTES, allow_gzip=True))
    query = {"wait": "true", "format": given.format, "default_capacity": given.default_capacity}
    query |= {"node_order": given.node_order, "column": list(map("=".join, given.column))}
    if given.dry_run:
        if "mlu_if_active" not in get(client, "status"):  # It would ignore the parameter.
            raise InputError("this daemon is too old to offer it", "--dry-run")
        query["dry_run"] = "true"
    chosen = urlencode(
        {name: value for name, value in query.items() if value is not None}, doseq=True
    )
    try:
        return client.request("PUT", f"/v1/topology?{chosen}", data)
    except InvalidInput as error:
        raise InputError(str(error), str(given.topology)) from None


def _add_demands_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("demands", type=Path, metavar="DEMANDS", help=DEMANDS_HELP)
    add(
        "--interval",
        type=int,
        default=0,
        metavar="I",
        help="which matrix of a series; -1 is the last",
    )
    add("--measured", action="store_true", help="add it to the measurements, to forecast from")
    add("--topology", type=Path, metavar="FILE", help="the dot file whose hosts the rows are")
    add_column(parser)
    add_demand_arguments(parser)


def _send_demands(client: RestClient, given: argparse.Namespace) -> Reply:
    """Read the file here, on the daemon's nodes, and send one matrix that names its nodes."""
    topology, findings = topology_from_document(get(client, "topology")), Findings()
    options = demand_options(given, topology, findings)
    series = read_series(given.demands, topology, options)
    demands = matrix_of(series, given.interval, given.demands)
    require_named_columns(options.named, findings)
    if len(series) > 1:
        findings.assume(
            f"It is interval {given.interval % len(series)} of {len(series):,}, from 0."
        )
    body = {"nodes": demands.node_ids, "matrix": demands.matrix.tolist()}
    method, route = ("POST", "measurements") if given.measured else ("PUT", "demands")
    reply = write(client, method, route, body)
    doubts = [doubt["detail"] for doubt in get(client, "status")["doubts"]]
    return reply | findings.facts() | {"doubts": doubts}


COMMANDS = {
    "link-down": _reporting(up=False),
    "link-up": _reporting(up=True),
    "send-topology": Command(_send_topology, show_write, _add_topology_arguments),
    "send-demands": Command(_send_demands, show_write, _add_demands_arguments),
}
