"""Flags doubtful uploads and, if so set, holds them until an operator confirms."""

import asyncio
import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

from geminet.daemon.caller import actor
from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import Edit, State
from geminet.daemon.refusals import Reason, Refusal
from geminet.formats.syntax.times import now_as_text
from geminet.logs import log_event
from geminet.traffic.doubts import Doubt


@dataclass(frozen=True)
class HeldUpdate:
    """A doubtful upload that awaits confirmation."""

    id: int
    subject: str
    time: str
    by: str
    doubts: list[Doubt]


class Written(NamedTuple):
    """The inputs just before a write, and just after."""

    before: Inputs
    after: Inputs


class _Held(NamedTuple):
    update: HeldUpdate
    edit: Edit
    note: Note


class Screening:
    """Writes uploads, or holds them.

    It holds at most one update of each subject, in memory, until a later one is written or held.
    """

    def __init__(self, state: State, *, holds: bool) -> None:
        self._state, self._holds = state, holds
        self._held: dict[str, _Held] = {}
        self._last_id = 0
        self._deciding = asyncio.Lock()  # so that an update is confirmed or discarded only once

    @property
    def held(self) -> list[HeldUpdate]:
        return [one.update for one in self._held.values()]

    async def write(self, subject: str, edit: Edit, note: Note, doubts: list[Doubt]) -> Written:
        details = "; ".join(doubt.detail for doubt in doubts)
        if doubts:
            self._state.check_revision()
            log_event("doubtful_input", logging.WARNING, subject=subject, detail=details)
        if doubts and self._holds:
            self._last_id += 1
            update = HeldUpdate(self._last_id, subject, now_as_text(), actor.get(), doubts)
            self._held[subject] = _Held(update, edit, note)
            self._state.note(Note("held", f"{subject}, as update {update.id}: {details}"))
            detail = f"held as update {update.id} until an operator confirms it: {details}"
            raise Refusal(Reason.HELD, detail)
        if doubts:
            note = Note("doubtful", f"{subject}: {details} ({note.detail})")
        # Shielded: the write applies even if its caller leaves, and then replaces the held one.
        return await asyncio.shield(self._apply(subject, edit, note, doubts))

    async def confirm(self, number: int) -> Written:
        async def apply() -> Written:
            async with self._deciding:
                update, edit, note = self._find(number)
                confirmed = Note("confirm", f"{update.subject} from {update.by}: {note.detail}")
                return await self._apply(update.subject, edit, confirmed, [])

        return await asyncio.shield(apply())

    async def discard(self, number: int) -> None:
        async with self._deciding:
            update = self._find(number).update
            self._state.check_revision()
            del self._held[update.subject]
            self._state.note(Note("discard", f"{update.subject} from {update.by}"))

    def forget(self) -> None:
        self._held.clear()

    async def _apply(self, subject: str, edit: Edit, note: Note, doubts: list[Doubt]) -> Written:
        replaced, before = self._held.get(subject), self._state.inputs

        def flagging(inputs: Inputs) -> Inputs:
            nonlocal before
            before = inputs
            return replace(edit(inputs), doubts={**inputs.doubts, subject: doubts})

        after = await self._state.write(flagging, note)
        if replaced is not None and self._held.get(subject) is replaced:
            del self._held[subject]
        return Written(before, after)

    def _find(self, number: int) -> _Held:
        for held in self._held.values():
            if held.update.id == number:
                return held
        raise Refusal(Reason.NOT_FOUND, f"no update {number} is held; a later one replaces it")
