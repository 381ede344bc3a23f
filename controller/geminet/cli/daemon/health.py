"""`geminet health`: ask if a daemon is alive or ready, for probes that cannot ask it themselves."""

import argparse
import os
import sys
from pathlib import Path

from geminet.cli.rest_arguments import add_rest, client_for, option
from geminet.cli.terminal import printable
from geminet.client import ClientError
from geminet.client.rest import RestClient, address_in
from geminet.daemon.addresses import DEFAULT_REST
from geminet.daemon.setting_sources import CONFIG_VARIABLE, Setting, gather
from geminet.tls import TlsFiles

UNHEALTHY = 1  # Docker reserves 2.

_FILES = ("tls_cert", "tls_key", "tls_client_ca", "tls_client_cert", "tls_client_key")
_SETTINGS = {key: Setting(key, None, Path) for key in _FILES} | {"rest": Setting("rest", None, str)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Without --rest or --ca, it asks the daemon that the environment and the config file "
        "describe, and with TLS expects that daemon's own certificate."
    )
    parser.add_argument("--ready", action="store_true", help="it must also be warmed up")
    parser.add_argument(
        "--config", metavar="FILE", help=f"the daemon's settings (default: ${CONFIG_VARIABLE})"
    )
    add_rest(parser)


def run(arguments: argparse.Namespace) -> int:
    try:
        reply = _client(arguments).request("GET", "/readyz" if arguments.ready else "/healthz")
    except ClientError as error:
        print(f"geminet: {printable(str(error))}", file=sys.stderr)
        return UNHEALTHY
    print(printable(str(reply.get("status"))))
    return 0


def _client(arguments: argparse.Namespace) -> RestClient:
    """A client of the daemon that the options name, or else of the one whose settings are here."""
    is_named_by_variables = option(arguments, "ca") or "://" in option(arguments, "rest")
    if arguments.rest or arguments.ca or (is_named_by_variables and not arguments.config):
        return client_for(arguments)
    own = gather(_SETTINGS, {"config": arguments.config}, os.environ, skip_unknown=True)
    cert, key, client_ca, client_cert, client_key = map(own.get, _FILES)
    address = address_in(own.get("rest", str(DEFAULT_REST)), "rest")
    if cert is None:
        return client_for(argparse.Namespace(**vars(arguments) | {"rest": str(address)}))
    if given := option(arguments, "cert"):
        client_cert, client_key = Path(given), Path(option(arguments, "key") or given)
    # The certificate is pinned, since it seldom names loopback, and its authority is not known.
    server = TlsFiles(cert, key, client_ca)
    context = server.as_client(client_cert, client_key).pinned_context(server.certificate())
    return RestClient(address, tls=context)
