"""`geminet restore`: put a backup into an empty folder or etcd. It never writes over state."""

import argparse
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from geminet.cli.daemon.setting_arguments import add_settings, open_state
from geminet.daemon.operations.backups import revision_of
from geminet.daemon.settings import SETTINGS, load_settings
from geminet.errors import InputError
from geminet.storage.backup import unpack_backup
from geminet.storage.election import Election
from geminet.storage.record_store import StorageError, unusable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="from geminet backup")
    add_settings(parser, [key for key in SETTINGS if key.startswith(("state_dir", "etcd"))])


def run(arguments: argparse.Namespace) -> int:
    settings = load_settings(vars(arguments), os.environ)
    contents = unpack_backup(arguments.file.read_bytes(), arguments.file)
    revision = revision_of(contents, arguments.file)
    try:
        with open_state(settings) as (record_stores, election), _leading(election):
            if record_stores is None:
                raise InputError("give --state-dir or --etcd to restore to")
            if record_stores.state.read():
                why = "it holds state already; move that aside, or restore to a new place"
                raise unusable(record_stores.state.place, why)
            # The inputs come last: until they are there, the place counts as empty.
            for name, record_store in reversed(record_stores._asdict().items()):
                record_store.write(dict.fromkeys(record_store.read()) | dict(contents[name]))
    except StorageError as error:
        raise InputError(f"the restore failed: {error}") from None
    print(f"Restored revision {revision}.")
    return 0


@contextmanager
def _leading(election: Election | None) -> Iterator[None]:
    """Hold etcd's leadership for the block, so that no daemon writes meanwhile."""
    if election is None:
        yield
        return
    if (term := election.campaign("geminet restore", None)) is None:
        raise InputError("a daemon leads there; stop every daemon first", "etcd")
    done = threading.Event()

    def renew() -> None:
        while not done.wait(election.lease_seconds / 6):
            with suppress(StorageError):
                election.renew(term)

    renewing = threading.Thread(target=renew)
    renewing.start()
    try:
        yield
    finally:
        done.set()
        renewing.join()
        election.resign(term)
