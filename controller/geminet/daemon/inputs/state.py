"""The one owner of the inputs: it applies writes in turn, stores them and numbers them."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from geminet.daemon.caller import actor, expected_revision
from geminet.daemon.inputs.journal import Journal, Note
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.store import Store
from geminet.daemon.metrics import Metrics
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.settings import Settings
from geminet.daemon.workers import Worker
from geminet.learning.store import ModelStore
from geminet.logs import log_event
from geminet.storage.election import Leader, Term
from geminet.storage.record_store import StorageError, TermEnded

# Runs on a thread. It raises to refuse the write, and returns its argument if there is none.
Edit = Callable[[Inputs], Inputs]

# Writes that wait are stored together, so of several matrices only the last reaches the disk.
_MOST_WRITES_STORED_AT_ONCE = 16
_RETRY_SECONDS = 1.0


@dataclass
class Leadership:
    """Whether this daemon is the one that takes writes, and if not, which is."""

    alone: bool = True  # without etcd
    term: Term | None = None  # set once the shared state has been read
    other: Leader | None = None
    etcd_fault: str | None = None  # why etcd cannot be reached
    _news: asyncio.Event = field(default_factory=asyncio.Event, init=False)

    @property
    def leading(self) -> bool:
        """Whether it leads, by the clock: so a process that was paused knows as it wakes."""
        return self.alone or (self.term is not None and self.term.seconds_left > 0)

    def require(self) -> None:
        if not self.leading:
            raise Refusal(Reason.NOT_LEADER, "this daemon does not lead, so it changed nothing")

    def follow(self, leader: Leader | None) -> None:
        if leader != self.other:
            self.other = leader
            self.announce()

    def announce(self) -> None:
        """Wake all that wait for `news`."""
        self._news.set()
        self._news = asyncio.Event()

    async def news(self) -> None:
        """Wait until the leader may have changed."""
        await self._news.wait()


class _Queued(NamedTuple):
    edit: Edit
    note: Note
    expected_revision: int | None
    at: float
    result: asyncio.Future[Inputs]


class State:
    """Owns the inputs: it applies writes in turn, stores them and numbers them.

    Urgent writes tell of failures. They go first, and apply even if they cannot be stored.
    """

    def __init__(
        self,
        store: Store,
        journal: Journal,
        metrics: Metrics,
        settings: Settings,
        leadership: Leadership | None = None,
    ) -> None:
        self.inputs = store.saved
        self.journal = journal
        self.leadership = leadership or Leadership()
        self._store = store
        self._metrics = metrics
        self._flap_hold = settings.flap_hold
        self._urgent, self._routine = deque[_Queued](), deque[_Queued]()
        self._queued = asyncio.Event()
        self._turn = asyncio.Lock()  # taken by whatever may replace the inputs
        self._listeners: list[Callable[[], None]] = []
        self._storing_listeners: list[Callable[[Inputs], None]] = []
        self._worker = Worker("state")
        metrics.watch_inputs(lambda: self.inputs, settings.stale_after)
        metrics.model_active(self.inputs.models.active)

    def is_stored(self, revision: int) -> bool:
        return revision <= self._store.saved.revision

    def on_change(self, listener: Callable[[], None]) -> None:
        """Call the listener before each write is acknowledged. It must not block."""
        self._listeners.append(listener)

    def on_storing(self, listener: Callable[[Inputs], None]) -> None:
        """Show the listener inputs as they are being stored. They may yet be refused."""
        self._storing_listeners.append(listener)

    def write(self, edit: Edit, note: Note, *, urgent: bool = False) -> asyncio.Future[Inputs]:
        """Queue an edit as the next revision. It is applied even if the caller leaves."""

        def numbered(inputs: Inputs) -> Inputs:
            if (edited := edit(inputs)) is inputs:
                return inputs
            parts = ("declared_topology", "observed", "drains")
            if any(getattr(edited, part) is not getattr(inputs, part) for part in parts):
                edited = edited.settled(time.time(), self._flap_hold)
            return replace(edited, revision=inputs.revision + 1)

        return self._queue(self._urgent if urgent else self._routine, numbered, note)

    def amend(self, edit: Edit, note: Note) -> asyncio.Future[Inputs]:
        """Queue an urgent write that takes a revision only if it changes the topology."""

        def numbered(inputs: Inputs) -> Inputs:
            edited = edit(inputs).settled(time.time(), self._flap_hold)
            if edited.topology == inputs.topology:
                return replace(edited, topology=inputs.topology)
            return replace(edited, revision=inputs.revision + 1)

        return self._queue(self._urgent, numbered, note)

    def check_revision(self) -> None:
        """Refuse a caller that expects another revision, as a write would."""
        _check_revision(expected_revision.get(), self.inputs.revision)

    def note(self, note: Note) -> None:
        """Add an event to the history, and change nothing."""
        self.journal.record(note, self.inputs.version, gets_plan=False)

    def change_models(self, edit: Callable[[ModelStore], ModelStore]) -> asyncio.Future[Inputs]:
        """Queue a write to the model store, whose changes take no revision."""

        def counted(inputs: Inputs) -> Inputs:
            if (models := edit(inputs.models)) is inputs.models:
                return inputs
            swapped = models.active.id != inputs.models.active.id
            return replace(inputs, models=models, model_swaps=inputs.model_swaps + swapped)

        return self._queue(self._routine, counted, Note("model", ""))

    async def load(self) -> None:
        """Take up what is stored, in place of anything that is not."""
        async with self._turn:
            self.inputs = await self._worker.run(self._store.load)
        self._metrics.model_active(self.inputs.models.active)

    def _queue(self, queue: deque[_Queued], edit: Edit, note: Note) -> asyncio.Future[Inputs]:
        result: asyncio.Future[Inputs] = asyncio.get_running_loop().create_future()
        signed = note._replace(by=note.by or actor.get())
        queue.append(_Queued(edit, signed, expected_revision.get(), time.monotonic(), result))
        self._queued.set()
        return result

    async def run(self) -> None:
        while True:
            if not (self._urgent or self._routine):
                self._queued.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_RETRY_SECONDS):
                        await self._queued.wait()
            queue = self._routine if self._routine and not self._urgent else self._urgent
            batch = [queue.popleft() for _ in range(min(len(queue), _MOST_WRITES_STORED_AT_ONCE))]
            if batch or self.inputs is not self._store.saved:
                async with self._turn:
                    await self._carry_out(batch, urgent=queue is self._urgent)
            elif self._store.failing and self.leadership.leading:
                # A refused write leaves nothing to store, and the next may be hours away.
                async with self._turn:
                    with suppress(StorageError):
                        await self._worker.run(self._store.try_again)

    async def _carry_out(self, batch: list[_Queued], *, urgent: bool) -> None:
        try:
            self.leadership.require()
            commit = partial(self._commit, batch, urgent, asyncio.get_running_loop())
            outcomes = await self._worker.run(commit)
        except Exception as error:
            outcomes = [error] * len(batch)
        for queued, outcome in zip(batch, outcomes, strict=True):
            if isinstance(outcome, Inputs) and outcome is not self.inputs:
                self._adopt(outcome, queued.note, queued.at)
            if queued.result.cancelled():
                continue
            if isinstance(outcome, Inputs):
                queued.result.set_result(outcome)
            else:
                queued.result.set_exception(outcome)

    def _adopt(self, inputs: Inputs, note: Note, queued_at: float) -> None:
        before, self.inputs = self.inputs, inputs
        if inputs.revision != before.revision:
            self._metrics.write_accepted(inputs.revision, queued_at)
        if inputs.model_swaps != before.model_swaps:
            active = inputs.models.active
            self._metrics.model_active(active)
            log_event("model_activated", model=active.id, replaced=before.models.active.id)
            note = note._replace(detail=f"{active.id} in place of {before.models.active.id}")
        if inputs.version != before.version:
            self.journal.record(note, inputs.version)
        for listener in self._listeners:
            listener()

    def _commit(
        self, batch: list[_Queued], urgent: bool, loop: asyncio.AbstractEventLoop
    ) -> list[Inputs | Exception]:
        inputs, outcomes = self.inputs, list[Inputs | Exception]()
        for queued in batch:
            try:
                _check_revision(queued.expected_revision, inputs.revision)
                with self._metrics.stage_seconds.labels("check").time():
                    outcomes.append(inputs := queued.edit(inputs))
            except Exception as error:
                outcomes.append(error)
        if inputs is self._store.saved or (batch and inputs is self.inputs):
            return outcomes
        for listener in self._storing_listeners:
            loop.call_soon_threadsafe(listener, inputs)
        try:
            with self._metrics.stage_seconds.labels("store").time():
                self._store.save(inputs)
        except TermEnded as error:
            detail = f"the write may or may not have been stored: {error}"
            raise Refusal(Reason.UNAVAILABLE, detail) from None
        except StorageError as error:
            if batch:
                log_event("state_not_stored", logging.ERROR, detail=str(error), applied=urgent)
            if not urgent:
                detail = f"the write could not be stored, and changed nothing: {error}"
                raise Refusal(Reason.NOT_STORED, detail) from None
        return outcomes


def _check_revision(expected: int | None, newest: int) -> None:
    if expected not in (None, newest):
        detail = f"the write expects revision {expected}, but the newest is {newest}"
        raise Refusal(Reason.STALE_REVISION, detail)
