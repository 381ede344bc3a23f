"""The interface of a record store: named records of bytes, with one writer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple
from zipfile import BadZipFile

from geminet.errors import InputError

# Of the records, and of each way to keep them. tests/storage/fixtures has a sample of each.
FORMAT_VERSION = 1
MOST_CHANGES_AT_ONCE = 60  # as many as one transaction of etcd takes

Changes = Mapping[str, bytes | None]  # None removes a record


class StorageError(Exception):
    """The records could not be reached, or not be changed."""


class TermEnded(StorageError):
    """This daemon may no longer lead, and its last write may or may not have been stored."""


class RecordStore(ABC):
    """Durable bytes by key, for one thread at a time."""

    def __init__(self, place: str) -> None:
        self.place = place  # for messages
        self.failing = False  # whether the last write did

    @abstractmethod
    def read(self) -> Changes:
        """Return all records the first time, and then what other daemons have changed."""

    @abstractmethod
    def rewind(self) -> None:
        """Have the next `read` return all records again."""

    def write(self, changes: Changes) -> None:
        """Store changes durably: all or nothing, for up to `MOST_CHANGES_AT_ONCE` of them."""
        try:
            self._write(changes)
        except StorageError as error:
            self.failing = not isinstance(error, TermEnded)
            raise
        self.failing = False

    @abstractmethod
    def _write(self, changes: Changes) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class RecordStores(NamedTuple):
    """A daemon's stores, apart so that no plan or history delays the write of a link-down."""

    state: RecordStore
    plan: RecordStore
    history: RecordStore


def unusable(place: object, why: object) -> InputError:
    return InputError(f"cannot use {place}: {why}")


def check_format(place: object, found: object) -> None:
    if found != FORMAT_VERSION:
        raise unusable(place, f"it has format {found}; this version reads {FORMAT_VERSION}")


@contextmanager
def decoding(place: object) -> Iterator[None]:
    """Report records that cannot be decoded as damage to their place."""
    try:
        yield
    except (BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
        raise unusable(place, f"it is damaged: {error}") from None
