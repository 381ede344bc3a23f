"""Record stores as SQLite files in a folder, which one process at a time can use."""

import fcntl
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from geminet.errors import quoted
from geminet.storage.record_store import (
    FORMAT_VERSION,
    Changes,
    RecordStore,
    RecordStores,
    StorageError,
    check_format,
    unusable,
)

_APPLICATION = int.from_bytes(b"GMNT")
# Large pages, since a matrix is one record, and each page takes a system call.
_FIRST_SETTINGS = "PRAGMA page_size = 16384; PRAGMA journal_mode = OFF;"
_SCHEMA = f"""
CREATE TABLE records (key TEXT PRIMARY KEY, checksum INTEGER NOT NULL, value BLOB NOT NULL);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT_VERSION};
"""
# No write-ahead log: damage to one silently drops the newest commits.
_SETTINGS = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = PERSIST;
PRAGMA synchronous = FULL;
PRAGMA secure_delete = OFF;
"""
# Unlike REPLACE, it fills free pages before it frees the old ones, and those need no journal.
_PUT = """
INSERT INTO records VALUES (?, ?, ifnull(?, zeroblob(?)))
ON CONFLICT (key) DO UPDATE SET checksum = excluded.checksum, value = excluded.value
"""
_LARGEST_COPIED_BYTES = 2**25  # SQLite copies a value twice, so a larger one is written in place.


def store_files(folder: Path) -> list[Path]:
    """The file of each store, in the order of `RecordStores`."""
    return [folder / f"{name}.sqlite3" for name in RecordStores._fields]


@contextmanager
def open_folder(folder: Path, *, create: bool = True) -> Iterator[RecordStores]:
    files = state, *others = store_files(folder)
    if not (create or state.exists()):
        raise unusable(folder, f"it is not a state folder: it has no {state.name}")
    with ExitStack() as undo:
        undo.enter_context(locked(folder))
        if not state.exists() and any(file.exists() for file in others):
            raise unusable(state, "it is missing, though the folder has been used")
        yield RecordStores(*(undo.enter_context(closing(FileRecordStore(file))) for file in files))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock the folder, making it if need be. The lock ends with its process, however that ends."""
    with ExitStack() as undo:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY)
            undo.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise unusable(folder, "another daemon is using it") from None
        except OSError as error:
            raise unusable(folder, error.strerror) from None
        yield


class FileRecordStore(RecordStore):
    """The records in one SQLite file, which is checked for damage when it is opened."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._unread = True
        try:
            if not path.exists():
                _create(path)
            if path.stat().st_size == 0:
                raise unusable(path, "it is damaged: it is empty")
            self._database = sqlite3.connect(path, timeout=0, check_same_thread=False)
            with ExitStack() as undo:
                undo.callback(self.close)
                self._check()
                undo.pop_all()
        except (OSError, sqlite3.OperationalError) as error:
            raise unusable(path, getattr(error, "strerror", None) or error) from None
        except (sqlite3.Error, UnicodeError) as error:
            raise unusable(path, f"it is damaged: {error}") from None

    def _check(self) -> None:
        def ask(pragma: str) -> object:
            return self._database.execute(f"PRAGMA {pragma}").fetchone()[0]

        if ask("application_id") != _APPLICATION:
            raise unusable(self.place, "it is not a Geminet state file")
        check_format(self.place, ask("user_version"))
        if (fault := ask("integrity_check(1)")) != "ok":
            raise unusable(self.place, f"it is damaged: {quoted(fault)}")
        self._database.executescript(_SETTINGS)

    def read(self) -> Changes:
        if not self._unread:
            return {}
        self._unread, records = False, {}
        try:
            rows = self._database.execute("SELECT key, checksum, value FROM records")
            for key, checksum, value in rows:
                if _checksum(key, value) != checksum:
                    raise ValueError(f"the record {quoted(key)} fails its checksum")
                records[key] = value
        except (sqlite3.Error, AttributeError, TypeError, ValueError) as error:
            raise unusable(self.place, f"it is damaged: {error}") from None
        return records

    def rewind(self) -> None:
        self._unread = True

    def _write(self, changes: Changes) -> None:
        try:
            with self._database as database:
                for key, value in changes.items():
                    if value is None:
                        database.execute("DELETE FROM records WHERE key = ?", (key,))
                    else:
                        self._put(key, value)
        except sqlite3.Error as error:
            raise StorageError(f"{self.place}: {error}") from None

    def _put(self, key: str, value: bytes) -> None:
        database, copied = self._database, value if len(value) <= _LARGEST_COPIED_BYTES else None
        database.execute(_PUT, (key, _checksum(key, value), copied, len(value)))
        if copied is None:
            (row,) = database.execute("SELECT rowid FROM records WHERE key = ?", (key,)).fetchone()
            with database.blobopen("records", "value", row) as blob:
                blob.write(value)

    def close(self) -> None:
        self._database.close()


def _create(path: Path) -> None:
    """Create a store's file, under another name at first so that an empty one means damage."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as database:
        database.executescript(f"{_FIRST_SETTINGS} BEGIN; {_SCHEMA} COMMIT;")
    journal_of(path).unlink(missing_ok=True)  # It would be applied to the wrong file.
    draft.replace(path)
    descriptor = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def journal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-journal")


def _checksum(key: str, value: bytes) -> int:
    """A checksum of one record, since SQLite checks its structure but not the data."""
    return zlib.crc32(value, zlib.crc32(key.encode()))
