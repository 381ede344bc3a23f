"""The history: who changed what and when, with the MLU before and after."""

import asyncio
import json
import logging
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from geminet.daemon.caller import actor
from geminet.daemon.workers import Worker
from geminet.formats.syntax.times import now_as_text
from geminet.logs import log_event
from geminet.storage.record_store import Changes, RecordStore, StorageError, decoding


class Topic(Enum):
    """What an event is about. Each is counted apart, so that no flood pushes out another."""

    TRAFFIC = auto()  # routine matrices
    DOUBTS = auto()  # matrices that were flagged, and uploads that were held
    NETWORK = auto()  # topologies and links, whoever reported them
    ORDERS = auto()  # what operators did


MOST_EVENTS = {
    Topic.TRAFFIC: 1_000,
    Topic.DOUBTS: 1_000,
    Topic.NETWORK: 10_000,
    Topic.ORDERS: 10_000,
}
_ORDER_KINDS = ("drain", "undrain", "mode", "rollback", "confirm", "discard", "model")
_LONGEST_TEXT = 500
_GATHER_SECONDS = 0.2  # before a write, so that an event and its outcome share one
_RETRY_SECONDS = 1.0


class Note(NamedTuple):
    """What a write is, in words. An empty `by` stands for the present `actor`."""

    kind: str
    detail: str
    by: str = ""


@dataclass(frozen=True)
class Event:
    """One entry of the history."""

    id: int
    time: str
    by: str
    kind: str
    detail: str
    revision: int
    mlu_before: float | None
    mlu_after: float | None = None  # of the last plan made for it; None until there is one

    @property
    def topic(self) -> Topic:
        if self.kind in ("demands", "measurement"):
            return Topic.TRAFFIC
        if self.kind == "held" or (self.kind == "doubtful" and self.detail.startswith("demands")):
            return Topic.DOUBTS
        if self.kind in _ORDER_KINDS or (self.kind == "links" and "drained" in self.detail):
            return Topic.ORDERS
        return Topic.NETWORK


class Journal:
    """Keeps the history, and stores it soon after. A crash can lose its last moment."""

    def __init__(self, record_store: RecordStore | None) -> None:
        self._record_store = record_store
        self._events: dict[int, Event] = {}
        self._ids = {topic: deque[int]() for topic in Topic}
        self._unanswered: dict[int, tuple[int, int]] = {}  # by id: the version to wait for
        self._last_answered: tuple[tuple[int, int], list[int]] = (0, 0), []
        self._mlu: float | None = None
        self._saved: dict[int, Event] = {}  # belongs to the worker
        self._unsaved: set[int] = set()
        self._news, self._worker = asyncio.Event(), Worker("history")

    async def load(self) -> None:
        """Take up what is stored, in place of anything that is not."""
        self._events = await self._worker.run(self._read)
        self._unsaved, self._unanswered, self._last_answered = set(), {}, ((0, 0), [])
        self._ids = {topic: deque[int]() for topic in Topic}
        for number, event in self._events.items():
            self._ids[event.topic].append(number)

    def records(self) -> Changes:
        return _records(self._events)

    def record(self, note: Note, version: tuple[int, int], *, gets_plan: bool = True) -> None:
        number = next(reversed(self._events), 0) + 1
        by, detail = (text[:_LONGEST_TEXT] for text in (note.by or actor.get(), note.detail))
        after = None if gets_plan else self._mlu
        self._add(Event(number, now_as_text(), by, note.kind, detail, version[0], self._mlu, after))
        if gets_plan:
            self._unanswered[number] = version

    def note_plan(self, version: tuple[int, int], mlu: float) -> None:
        """Give waiting events their MLU. A later plan for the same inputs corrects it."""
        answered = [number for number, needed in self._unanswered.items() if needed <= version]
        if version == self._last_answered[0]:
            answered += self._last_answered[1]
        self._mlu, self._last_answered = mlu, (version, answered)
        for number in answered:
            self._unanswered.pop(number, None)
            if number in self._events:
                self._events[number] = replace(self._events[number], mlu_after=mlu)
                self._touch(number)

    def newest(
        self, limit: int, before: int = 0, topics: Collection[Topic] = tuple(Topic)
    ) -> list[Event]:
        found: list[Event] = []
        for event in reversed(self._events.values()):
            if len(found) == limit:
                break
            if event.topic in topics and not 0 < before <= event.id:
                found.append(event)
        return found

    async def run(self) -> None:
        while True:
            await self._news.wait()
            await asyncio.sleep(_GATHER_SECONDS)
            if not await self.flush():
                await asyncio.sleep(_RETRY_SECONDS)

    def _add(self, event: Event) -> None:
        self._events[event.id], ids = event, self._ids[event.topic]
        ids.append(event.id)
        self._touch(event.id)
        while len(ids) > MOST_EVENTS[event.topic]:
            del self._events[oldest := ids.popleft()]
            self._unanswered.pop(oldest, None)
            self._touch(oldest)

    def _touch(self, number: int) -> None:
        self._unsaved.add(number)
        self._news.set()

    async def flush(self) -> bool:
        """Store what has changed, and say whether that worked. If not, `run` tries again."""
        self._news.clear()
        changed = {number: self._events.get(number) for number in self._unsaved}
        failed_before = self._record_store is not None and self._record_store.failing
        try:
            await self._worker.run(partial(self._write, changed))
        except StorageError as error:
            if not failed_before:
                log_event("history_not_stored", logging.WARNING, detail=str(error))
            # An event that came and went meanwhile was never stored, so it needs no deleting.
            self._unsaved = {
                one for one in self._unsaved if one in self._events or one in self._saved
            }
            self._news.set()
            return False
        self._unsaved -= {one for one, event in changed.items() if self._events.get(one) is event}
        return True

    def _read(self) -> dict[int, Event]:
        if self._record_store is not None:
            changes = self._record_store.read()
            with decoding(self._record_store.place):
                self._note_saved(events_from(changes))
        return dict(sorted(self._saved.items()))

    def _write(self, changed: Mapping[int, Event | None]) -> None:
        if self._record_store is not None and changed:
            self._record_store.write(_records(changed))
            self._note_saved(changed)

    def _note_saved(self, changed: Mapping[int, Event | None]) -> None:
        for number, event in changed.items():
            if event is None:
                self._saved.pop(number, None)
            else:
                self._saved[number] = event


def events_from(changes: Changes) -> dict[int, Event | None]:
    return {int(key): Event(**json.loads(one)) if one else None for key, one in changes.items()}


def _records(events: Mapping[int, Event | None]) -> Changes:
    return {
        str(key): json.dumps(vars(one)).encode() if one else None for key, one in events.items()
    }
