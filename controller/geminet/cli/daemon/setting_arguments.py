"""The daemon's settings as options of a command, and the place for state that they name."""

import argparse
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from geminet.daemon.setting_sources import CONFIG_VARIABLE
from geminet.daemon.settings import SETTINGS, Settings
from geminet.errors import InputError
from geminet.storage.election import Election
from geminet.storage.etcd import Etcd, Members
from geminet.storage.etcd_records import etcd_stores
from geminet.storage.folder import open_folder
from geminet.storage.record_store import RecordStores
from geminet.tls import TlsFiles

_RECORDS_TIMEOUT_SECONDS = 3.0


class _Joined(argparse.Action):
    """Lets an option be repeated, as other commands' `--column` can be."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, f"{earlier},{value}" if earlier else value)


def add_settings(parser: argparse.ArgumentParser, keys: Iterable[str]) -> None:
    parser.epilog = (
        "Each option can also be set in the environment, as in GEMINET_STATE_DIR, or in the TOML "
        "file, as in state_dir. Options win over the environment, and that over the file."
    )
    parser.add_argument(
        "--config", metavar="FILE", help=f"A TOML file of settings. Default: ${CONFIG_VARIABLE}."
    )
    for setting in (SETTINGS[key] for key in keys):
        default = "" if setting.default is None else f" Default: {setting.default_text}."
        bare: dict[str, Any] = {"nargs": "?", "const": "on"} if setting.is_switch else {}
        bare |= {"action": _Joined} if setting.repeats else {}
        value = setting.value.strip("[]")
        parser.add_argument(setting.flag, metavar=value, help=setting.meaning + default, **bare)


@contextmanager
def open_state(settings: Settings) -> Iterator[tuple[RecordStores | None, Election | None]]:
    """Open the state in etcd, in a folder or nowhere. Only etcd comes with an election."""
    if settings.etcd and settings.state_dir:
        raise InputError("keeps the state in etcd, so it cannot go with --state-dir", "etcd")
    if settings.etcd:
        files = TlsFiles(settings.etcd_cert, settings.etcd_key, settings.etcd_ca)
        if files != TlsFiles() and not all(endpoint.secure for endpoint in settings.etcd):
            raise InputError("must be https:// addresses, since certificates are given", "etcd")
        connect = partial(Etcd, Members(settings.etcd), files.client_context())
        # Short enough to try several times before the lease runs out.
        election = Election(connect(settings.lease / 4), settings.etcd_prefix, settings.lease)
        patient = partial(connect, _RECORDS_TIMEOUT_SECONDS)
        yield etcd_stores(patient, settings.etcd_prefix, election), election
    elif settings.state_dir:
        with open_folder(settings.state_dir) as record_stores:
            yield record_stores, None
    else:
        yield None, None
