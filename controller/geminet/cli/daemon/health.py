"""`geminet health`: ask if a daemon is alive or ready, for probes that cannot ask it themselves."""

import argparse
import sys

from geminet.cli.rest_arguments import add_rest, client_for
from geminet.cli.terminal import printable
from geminet.client import ClientError

UNHEALTHY = 1  # Docker reserves 2.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ready", action="store_true", help="it must also be warmed up")
    add_rest(parser)


def run(arguments: argparse.Namespace) -> int:
    try:
        reply = client_for(arguments).request("GET", "/readyz" if arguments.ready else "/healthz")
    except ClientError as error:
        print(f"geminet: {printable(str(error))}", file=sys.stderr)
        return UNHEALTHY
    print(printable(str(reply.get("status"))))
    return 0
