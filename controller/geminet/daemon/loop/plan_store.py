"""Stores the plan in force and the drivers' records, so that a restart changes no device.

They are written moments after they take effect. What a crash loses here is only solved, or read
back, again.
"""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from weakref import WeakSet

from geminet.daemon.interfaces import Records
from geminet.daemon.workers import Worker
from geminet.formats.plans.stored import (
    paths_from_bytes,
    paths_to_bytes,
    plan_from_bytes,
    plan_to_bytes,
)
from geminet.logs import log_event
from geminet.planning.plan import Plan
from geminet.storage.record_store import Changes, RecordStore, StorageError, decoding

_RETRY_SECONDS = 2
# Beyond this, a write is followed by a rest, so that large plans leave room for the inputs.
_QUICK_SECONDS = 0.2


@dataclass(frozen=True, eq=False)
class StoredPlan:
    """A plan as it is stored, with what it was made for."""

    plan: Plan  # once loaded, without its demands
    revision: int
    made_from: str  # see `Planner.fingerprint`
    number: int = 0  # as the leader published it; version 0.1 stores none


class Kept(NamedTuple):
    """All that the plan store has."""

    plan: StoredPlan | None
    records: Records  # of drivers, as NAME/KEY


class PlanStore:
    """Stores the newest plan and drivers' records in the background."""

    def __init__(self, record_store: RecordStore | None, slots: int) -> None:
        self.newest = Kept(None, {})
        self._last_read: Kept | None = self.newest  # None once this daemon has written over it
        # The stored plan and its paths are held weakly: they are large, and may be out of force.
        self._saved, self._saved_records = WeakSet[object](), self.newest.records
        self._record_store, self._slots = record_store, slots
        self._worker = Worker("plan-store")
        self._news = asyncio.Event()

    async def load(self) -> None:
        """Take up what is stored, in place of anything that is not."""
        self.newest = await self._worker.run(self._read)

    def keep_plan(self, plan: StoredPlan) -> None:
        self.newest = self.newest._replace(plan=plan)
        self._news.set()

    def records_of(self, driver: str) -> Records:
        prefix, records = f"{driver}/", self.newest.records
        return {key.removeprefix(prefix): records[key] for key in records if key.startswith(prefix)}

    def keep_records(self, driver: str, records: Records) -> None:
        named = {f"{driver}/{key}": value for key, value in records.items()}
        self.newest = self.newest._replace(records={**self.newest.records, **named})
        self._news.set()

    def snapshot(self) -> Callable[[], Changes]:
        """A function that gives all records as of now, on any thread."""
        return partial(_differences, self.newest, (), {}, self._slots)

    async def run(self) -> None:
        while True:
            await self._news.wait()
            started = time.monotonic()
            if not await self.flush():
                await asyncio.sleep(_RETRY_SECONDS)
            await asyncio.sleep(time.monotonic() - started - _QUICK_SECONDS)

    async def flush(self) -> bool:
        """Store the newest, and say whether that worked. If not, `run` tries again."""
        self._news.clear()
        try:
            await self._worker.run(partial(self._write, self.newest))
        except StorageError as error:
            log_event("plan_not_stored", logging.WARNING, detail=str(error))
            self._news.set()
            return False
        return True

    def _read(self) -> Kept:
        if (record_store := self._record_store) is None:
            return self.newest
        if self._last_read is None:
            record_store.rewind()
            self._last_read = Kept(None, {})
        if changes := record_store.read():
            with decoding(record_store.place):
                self._last_read = kept_from(changes, self._last_read)
        self._note_saved(self._last_read)
        return self._last_read

    def _write(self, kept: Kept) -> None:
        if self._record_store is not None and (
            changes := _differences(kept, self._saved, self._saved_records, self._slots)
        ):
            self._last_read = None
            self._record_store.write(changes)
            self._note_saved(kept)

    def _note_saved(self, kept: Kept) -> None:
        self._saved = WeakSet([kept.plan, kept.plan.plan.paths] if kept.plan else [])
        self._saved_records = kept.records


def kept_from(changes: Changes, earlier: Kept) -> Kept:
    stored, records = earlier.plan, dict(earlier.records)
    if record := changes.get("plan"):
        line, _, plan = record.partition(b"\n")
        if stored is None or "paths" in changes:
            paths = paths_from_bytes(changes["paths"] or b"")
        else:
            paths = stored.plan.paths
        head = json.loads(line)
        facts = head["revision"], head["made_from"], head.get("number", 0)
        read = plan_from_bytes(plan, paths).with_notes(changed_pairs=head.get("changed_pairs"))
        stored = StoredPlan(read, *facts)
    for key, value in changes.items():
        if value is None:
            records.pop(key, None)
        elif "/" in key:
            records[key] = json.loads(value)
    return Kept(stored, records)


def _differences(kept: Kept, saved: Container[object], records: Records, slots: int) -> Changes:
    """The records that changed. The plan and its paths come first, to be written together."""
    changes, stored = {}, kept.plan
    if stored is not None and stored not in saved:
        head = {"revision": stored.revision, "made_from": stored.made_from, "number": stored.number}
        head["changed_pairs"] = stored.plan.changed_pairs
        changes["plan"] = json.dumps(head).encode() + b"\n" + plan_to_bytes(stored.plan, slots)
        if stored.plan.paths not in saved:
            changes["paths"] = paths_to_bytes(stored.plan.paths)
    for key, value in kept.records.items():
        if value is not records.get(key):
            changes[key] = json.dumps(value, default=list).encode()
    return changes
