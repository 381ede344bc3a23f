"""Opens the place that the settings name for the state: nowhere, a folder or etcd."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from geminet.daemon.settings import Settings
from geminet.errors import InputError
from geminet.storage.election import Election
from geminet.storage.etcd import Etcd
from geminet.storage.etcd_records import etcd_stores
from geminet.storage.folder import open_folder
from geminet.storage.record_store import RecordStores
from geminet.tls import TlsFiles

_RECORDS_TIMEOUT_SECONDS = 3.0


@contextmanager
def open_state(settings: Settings) -> Iterator[tuple[RecordStores | None, Election | None]]:
    if settings.etcd and settings.state_dir:
        raise InputError("keeps the state in etcd, so it cannot go with --state-dir", "etcd")
    if settings.etcd:
        files = TlsFiles(settings.etcd_cert, settings.etcd_key, settings.etcd_ca)
        if files != TlsFiles() and not all(endpoint.secure for endpoint in settings.etcd):
            raise InputError("must be https:// addresses, since certificates are given", "etcd")
        connect = partial(Etcd, settings.etcd, files.client_context())
        # Short enough to try another member before the lease runs out.
        election = Election(connect(settings.lease / 4), settings.etcd_prefix, settings.lease)
        patient = partial(connect, _RECORDS_TIMEOUT_SECONDS)
        yield etcd_stores(patient, settings.etcd_prefix, election), election
    elif settings.state_dir:
        with open_folder(settings.state_dir) as record_stores:
            yield record_stores, None
    else:
        yield None, None
