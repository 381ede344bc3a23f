"""Commands that tell a daemon what a controller would: links, a topology and traffic."""

import argparse
from dataclasses import replace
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
from geminet.client.errors import InvalidInput, NotFound
from geminet.client.rest import Reply, RestClient
from geminet.errors import InputError, quoted
from geminet.formats.contents import file_contents, naming_file
from geminet.formats.files import read_series
from geminet.formats.findings import Findings, require_named_columns
from geminet.formats.plans.classes import classes_from_document
from geminet.formats.topologies.node_link import topology_from_document
from geminet.formats.topologies.reading import MAX_UPLOAD_BYTES
from geminet.formats.traffic.files import matrix_of
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.traffic.by_class import as_defined, class_names, require_known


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
    add(
        "--class",
        dest="class_files",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="one class's traffic, where DEMANDS has no class column; it can be repeated",
    )
    add("--measured", action="store_true", help="add it to the measurements, to forecast from")
    add("--topology", type=Path, metavar="FILE", help="the dot file whose hosts the rows are")
    add_column(parser)
    add_demand_arguments(parser)


def _defined_classes(client: RestClient) -> tuple[TrafficClass, ...]:
    try:
        return classes_from_document(get(client, "classes"), None)
    except NotFound:  # an older daemon
        return ()


def _with_class(demands: Demands, name: str, own: Demands, path: str) -> Demands:
    if demands.of_class(name).matrix.any():
        raise InputError(f"another file has traffic of {quoted(name)} too", path)
    if own.classes.keys() - {name, DEFAULT_CLASS}:
        raise InputError("has traffic of other classes; give it as DEMANDS", path)
    parts = demands.classes or {DEFAULT_CLASS: demands}
    return Demands.from_classes({**parts, name: replace(own, classes={})})


def _send_demands(client: RestClient, given: argparse.Namespace) -> Reply:
    """Read the file here, on the daemon's nodes, and send one matrix that names its nodes."""
    topology, findings = topology_from_document(get(client, "topology")), Findings()
    classes = _defined_classes(client)
    options = demand_options(given, topology, findings, classes)
    series = read_series(given.demands, topology, options)
    demands = as_defined(matrix_of(series, given.interval, given.demands), classes, findings.warn)
    for name, _, path in (text.partition("=") for text in given.class_files):
        if not path:
            raise InputError("must be NAME=FILE, such as voice=voice.csv", "--class")
        require_known([name], class_names(classes), "--class")
        own = matrix_of(read_series(path, topology, options), given.interval, path)
        demands = _with_class(demands, name, own, path)
    require_named_columns(options.named, findings)
    if len(series) > 1:
        findings.assume(
            f"It is interval {given.interval % len(series)} of {len(series):,}, from 0."
        )
    body: Reply = {"nodes": demands.node_ids}
    if parts := demands.classes.items():
        body["classes"] = [{"name": name, "matrix": one.matrix.tolist()} for name, one in parts]
    else:
        body["matrix"] = demands.matrix.tolist()
    method, route = ("POST", "measurements") if given.measured else ("PUT", "demands")
    reply = write(client, method, route, body)
    doubts = [doubt["detail"] for doubt in get(client, "status")["doubts"]]
    return reply | findings.facts() | {"doubts": doubts}


def _add_classes_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="as geminet classes --json prints")


def _send_classes(client: RestClient, given: argparse.Namespace) -> Reply:
    with naming_file(given.file):
        data = bytes(file_contents(given.file, MAX_UPLOAD_BYTES))
    try:
        return write(client, "PUT", "classes", data)
    except InvalidInput as error:
        raise InputError(str(error), str(given.file)) from None


COMMANDS = {
    "link-down": _reporting(up=False),
    "link-up": _reporting(up=True),
    "send-topology": Command(_send_topology, show_write, _add_topology_arguments),
    "send-demands": Command(_send_demands, show_write, _add_demands_arguments),
    "send-classes": Command(_send_classes, show_write, _add_classes_arguments),
}
