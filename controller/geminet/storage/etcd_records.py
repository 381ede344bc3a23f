"""A record store in etcd, which only the leader can change.

    PREFIX/STORE/last-write                 the stamp of the last write
    PREFIX/STORE/records/KEY                a line of JSON, then the value if it is small
    PREFIX/STORE/chunks/KEY STAMP NUMBER    a large value, in pieces that fit a request

Chunks are written first and count only once their record names them, so a write is atomic whatever
its size.
"""

import json
import time
import zlib
from collections.abc import Callable, Sequence
from itertools import count, islice

from geminet.errors import quoted
from geminet.storage.election import Election, Term
from geminet.storage.etcd import (
    Entry,
    Etcd,
    EtcdFull,
    Message,
    delete,
    keys_between,
    keys_under,
    modified_at,
    one_key,
    put,
)
from geminet.storage.record_store import (
    MOST_CHANGES_AT_ONCE,
    Changes,
    RecordStore,
    RecordStores,
    StorageError,
    TermEnded,
    decoding,
)

# By default etcd takes 1.5 MiB and 128 operations in a request.
_CHUNK_BYTES = 2**20
_LARGEST_INLINE_BYTES = 2**14
_SAMPLE_BYTES = 2**16
_RETRY_SECONDS = 0.05
_PATIENCE_SECONDS = 10.0


def etcd_stores(connect: Callable[[], Etcd], prefix: str, election: Election) -> RecordStores:
    return RecordStores(
        *(EtcdRecordStore(connect(), f"{prefix}/{one}", election) for one in RecordStores._fields)
    )


class EtcdRecordStore(RecordStore):
    """The records under one prefix of etcd. Read it after each election won, before writing."""

    def __init__(self, etcd: Etcd, prefix: str, election: Election) -> None:
        super().__init__(f"etcd's {prefix}")
        self._etcd, self._election = etcd, election
        self._last_write, self._records = f"{prefix}/last-write", f"{prefix}/records/"
        self._chunks = f"{prefix}/chunks/"
        self._seen_write = 0  # like the values below, a revision of etcd
        self._seen: dict[str, int] = {}
        self._writes = count(1)

    def read(self) -> Changes:
        found, revision = self._etcd.range(one_key(self._last_write))
        if (last_write := found[0].modified if found else 0) == self._seen_write:
            return {}
        records = keys_under(self._records) | {"revision": revision}
        listed, _ = self._etcd.range(records | {"keys_only": True})
        present = {entry.key.removeprefix(self._records): entry.modified for entry in listed}
        changes: dict[str, bytes | None] = dict.fromkeys(self._seen.keys() - present.keys())
        if news := [at for key, at in present.items() if self._seen.get(key) != at]:
            for entry in self._etcd.range(records | {"min_mod_revision": min(news)})[0]:
                changes[entry.key.removeprefix(self._records)] = self._value(entry, revision)
        self._seen_write, self._seen = last_write, present
        return changes

    def rewind(self) -> None:
        self._seen_write, self._seen = 0, {}

    def _value(self, record: Entry, revision: int) -> bytes:
        key = record.key.removeprefix(self._records)
        line, _, data = record.value.partition(b"\n")
        with decoding(self.place):
            head, pieces = json.loads(line), [data]
            for number in range(head["chunks"]):
                chunk = one_key(f"{self._chunks}{key} {head['stamp']} {number}")
                found, _ = self._etcd.range(chunk | {"revision": revision})
                pieces += [entry.value for entry in found]
            if zlib.crc32(data := b"".join(pieces)) != head["checksum"]:
                raise ValueError(f"the record {quoted(key)} fails its checksum")
            return zlib.decompress(data) if head["deflated"] else data

    def _write(self, changes: Changes) -> None:
        if (term := self._election.term) is None:
            raise TermEnded("this daemon does not lead")
        left = iter(changes.items())
        while batch := dict(islice(left, MOST_CHANGES_AT_ONCE)):
            stamp = f"{term.generation:020}-{next(self._writes):020}"
            operations = [put(self._last_write, stamp.encode())]
            for key, value in batch.items():
                operations += self._prepare(term, stamp, key, value)
            self._seen_write = self._commit(term, stamp, operations)
            for key, value in batch.items():
                if value is None:
                    self._seen.pop(key, None)
                else:
                    self._seen[key] = self._seen_write

    def _prepare(self, term: Term, stamp: str, key: str, value: bytes | None) -> list[Message]:
        """Write the chunks, and return the operations that make them count and drop older ones."""
        chunks = f"{self._chunks}{key} "
        clean_up = delete(keys_between(chunks, chunks + stamp))
        if value is None:
            return [clean_up, delete(one_key(self._records + key))]
        sample = value[:_SAMPLE_BYTES]
        deflated = len(zlib.compress(sample, 1)) < 0.7 * len(sample)
        data = zlib.compress(value, 1) if deflated else value
        starts = range(0, len(data) if len(data) > _LARGEST_INLINE_BYTES else 0, _CHUNK_BYTES)
        for number, start in enumerate(starts):
            piece = put(f"{chunks}{stamp} {number}", data[start : start + _CHUNK_BYTES])
            self._insist(term, [], [piece], lambda: None)
        head = {"stamp": stamp, "chunks": len(starts), "deflated": deflated}
        line = json.dumps(head | {"checksum": zlib.crc32(data)}).encode() + b"\n"
        return [clean_up, put(self._records + key, line if starts else line + data)]

    def _commit(self, term: Term, stamp: str, operations: list[Message]) -> int:
        def applied_at() -> int | None:
            entry = self._etcd.get(self._last_write)
            return entry.modified if entry and entry.value == stamp.encode() else None

        # A try that timed out may still be on its way, and must not undo a later write.
        in_turn = modified_at(self._last_write, self._seen_write)
        return self._insist(term, [in_turn], operations, applied_at)

    def _insist(
        self,
        term: Term,
        conditions: Sequence[Message],
        operations: list[Message],
        applied_at: Callable[[], int | None],
    ) -> int:
        """Retry a transaction until its outcome is known, and return its revision.

        If the outcome stays unknown the term ends, and the state is read anew.
        """
        why, deadline = "this daemon's lease has run out", time.monotonic() + _PATIENCE_SECONDS
        while term.seconds_left and time.monotonic() < deadline:
            full = None
            try:
                try:
                    revision = self._etcd.commit([term.fence, *conditions], operations)
                except EtcdFull as error:
                    revision, full = None, error
                if revision := revision or applied_at():
                    return revision
            except StorageError as error:
                why = str(error)
                time.sleep(_RETRY_SECONDS)
                continue
            if full:
                raise full
            why = "another daemon has taken over"
            break
        term.end()
        raise TermEnded(why)

    def close(self) -> None:
        self._etcd.close()
