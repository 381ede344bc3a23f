"""Whether it is safe to listen where the settings say."""

import logging
from collections.abc import Mapping

from geminet.daemon.addresses import Address
from geminet.daemon.settings import Settings
from geminet.errors import InputError
from geminet.logs import log_event


def check_exposure(settings: Settings, name: str, address: Address) -> Address:
    """The address with a numeric host, so that what is checked is what will be bound."""
    address = address.resolved(name)
    if address.is_loopback or _authenticates(settings, name) or settings.allow_unauthenticated:
        return address
    means = "--openflow-ca" if name == "openflow" else "--tokens or --tls-client-ca"
    reason = f"{address} is beyond loopback, so it needs {means}, or else --allow-unauthenticated"
    raise InputError(reason, name)


def warn_of_exposure(settings: Settings, addresses: Mapping[str, Address | None]) -> None:
    for name, address in addresses.items():
        if address is None or address.is_loopback:
            continue
        if not _authenticates(settings, name):
            detail = "anyone who can reach this address can use it"
        elif name != "openflow" and settings.tls_cert is None:
            detail = "tokens travel to this address in the clear"
        else:
            continue
        log_event("open_beyond_loopback", logging.WARNING, setting=name, detail=detail)


def _authenticates(settings: Settings, name: str) -> bool:
    if name == "openflow":
        return settings.openflow_ca is not None
    return bool(settings.tokens or settings.tls_client_ca)
