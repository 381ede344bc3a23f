"""Arguments that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from geminet.errors import InputError
from geminet.formats.fields import parse_capacity
from geminet.formats.findings import ROLES, parse_named_column
from geminet.formats.topologies.node_order import NODE_ORDERS
from geminet.formats.topologies.reading import parse_format
from geminet.formats.topologies.registry import FORMAT_NAMES

Value = TypeVar("Value")


def checked(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """A parser as an argparse `type`, which would otherwise swallow the reason for a refusal."""

    def convert(text: str) -> Value:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(error.reason) from None

    return convert


def add_topology(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topology", type=Path, metavar="TOPOLOGY", help="a file in any format")
    add_format(parser)
    parser.add_argument(
        "--default-capacity",
        type=checked(parse_capacity),
        metavar="RATE",
        help="the capacity of links that give none, such as 10Gbps",
    )


def add_format(parser: argparse._ActionsContainer) -> None:
    """Add the options that say how to read a topology."""
    parser.add_argument(
        "--format",
        type=checked(parse_format),
        metavar="NAME[:NETWORK]",
        help=f"the topology's format, where its content should not decide: {FORMAT_NAMES}",
    )
    parser.add_argument(
        "--node-order",
        choices=NODE_ORDERS,
        help="of the rows of a matrix without names: as the nodes are listed, or by their ids",
    )
    add_column(parser)


def add_column(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--column",
        action="append",
        default=[],
        type=checked(parse_named_column),
        metavar="ROLE=NAME",
        help=f"the column, key or label to read as one of {', '.join(ROLES)}; it can be repeated",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, and no more")
