"""The options that say how a command reaches a running daemon."""

import argparse
import os
import re
from functools import partial
from pathlib import Path

from geminet.client import Tls
from geminet.client.rest import RestClient, address_in
from geminet.daemon.addresses import DEFAULT_REST
from geminet.errors import InputError

_FILE_OPTIONS = {
    "token_file": "holds a token; or set $GEMINET_TOKEN to the token itself",
    "ca": "use TLS, and trust this authority",
    "cert": "use TLS, and show this certificate",
    "key": "that certificate's key",
}


def add_rest(
    parser: argparse.ArgumentParser, place: argparse._ActionsContainer | None = None
) -> None:
    """Add `--rest` and the options for tokens and TLS. `--rest` goes into `place`, if given."""
    group = parser.add_argument_group(
        "reaching the daemon", "Each can also be set in the environment, as in GEMINET_REST."
    )
    (place or group).add_argument(
        "--rest",
        metavar="[https://]HOST:PORT",
        help=f"the daemon's REST address (default: {DEFAULT_REST})",
    )
    for name, meaning in _FILE_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar="FILE", help=meaning)


def option(arguments: argparse.Namespace, name: str) -> str:
    """One of those options: from its flag, else the environment, else empty."""
    return str(getattr(arguments, name) or os.environ.get(f"GEMINET_{name.upper()}", ""))


def client_for(arguments: argparse.Namespace) -> RestClient:
    given = partial(option, arguments)
    url = given("rest").strip() or str(DEFAULT_REST)
    address = address_in(url, "--rest" if arguments.rest else "GEMINET_REST")
    tls = Tls(ca=given("ca") or None, certificate=given("cert") or None, key=given("key") or None)
    secure = url.startswith("https://") or tls != Tls()
    token = os.environ.get("GEMINET_TOKEN", "")
    if token_file := given("token_file"):
        token = Path(token_file).read_bytes().decode("utf-8-sig", "replace")
    if not re.fullmatch(r"[!-~]*", token := token.strip()):
        raise InputError("must be one word of ASCII", "the token")
    return RestClient(address, token, tls if secure else None)
