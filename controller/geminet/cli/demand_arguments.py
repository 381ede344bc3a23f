"""The options that settle what a file of demands leaves open."""

import argparse
from pathlib import Path

from geminet.errors import InputError
from geminet.formats.findings import Findings
from geminet.formats.traffic.hosts import row_nodes
from geminet.formats.traffic.options import (
    DATE_ORDERS,
    DECIMAL_MARKS,
    FORMAT_NAMES,
    DemandOptions,
)
from geminet.network.classes import TrafficClass
from geminet.network.topology import Topology

DEMANDS_HELP = "a file in any format, or a folder or gzip of them as a series"
_SETTINGS = ("demands_format", "unit", "decimal", "date_order", "encoding", "hosts")


def add_demand_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading demands, where the content does not tell").add_argument
    add("--demands-format", choices=FORMAT_NAMES, metavar="NAME", help=", ".join(FORMAT_NAMES))
    add(
        "--unit",
        metavar="UNIT",
        help="of bare numbers, such as Mbps, bytes/5min, bytes/interval or byte-counter",
    )
    add("--decimal", choices=DECIMAL_MARKS, help="the decimal mark in a number such as 1,200")
    add("--date-order", choices=DATE_ORDERS, help="of a date such as 01/02/2030")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1250")
    add("--hosts", type=Path, metavar="FILE", help="the host or node of each row of flattened text")


def demand_options(
    given: argparse.Namespace,
    topology: Topology,
    findings: Findings | None = None,
    classes: tuple[TrafficClass, ...] = (),
) -> DemandOptions:
    rows = row_nodes(given.hosts, given.topology, topology)
    try:
        return DemandOptions(
            given.demands_format,
            given.encoding,
            given.decimal,
            given.date_order,
            given.unit,
            rows,
            findings,
            tuple(given.column),
            classes,
        )
    except InputError as error:
        raise InputError(error.reason, f"--{error.field}") from None


def demand_words(given: argparse.Namespace) -> list[str]:
    """The options as they would be typed, with files bare of their folders."""
    words = []
    for name in _SETTINGS:
        if (value := getattr(given, name)) is not None:
            words += [f"--{name.replace('_', '-')}", getattr(value, "name", value)]
    return words
