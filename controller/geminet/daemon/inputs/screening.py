"""Flags doubtful uploads and, if so set, holds them until an operator confirms."""

import logging
from dataclasses import dataclass, replace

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
    id: int
    subject: str
    time: str
    by: str
    doubts: list[Doubt]


class Screening:
    """It holds at most one update of each subject, in memory. A later one takes its place."""

    def __init__(self, state: State, *, holds: bool) -> None:
        self._state, self._holds = state, holds
        self._held: dict[str, tuple[HeldUpdate, Edit, Note]] = {}
        self._last_id = 0

    @property
    def held(self) -> list[HeldUpdate]:
        return [update for update, _, _ in self._held.values()]

    async def write(self, subject: str, edit: Edit, note: Note, doubts: list[Doubt]) -> int:
        def flagging(inputs: Inputs) -> Inputs:
            return replace(edit(inputs), doubts={**inputs.doubts, subject: doubts})

        self._held.pop(subject, None)
        if not doubts:
            return (await self._state.write(flagging, note)).revision
        details = "; ".join(doubt.detail for doubt in doubts)
        log_event("doubtful_input", logging.WARNING, subject=subject, detail=details)
        if not self._holds:
            flagged = Note("doubtful", f"{subject}: {details}")
            return (await self._state.write(flagging, flagged)).revision
        self._last_id += 1
        update = HeldUpdate(self._last_id, subject, now_as_text(), actor.get(), doubts)
        self._held[subject] = update, edit, note
        self._state.note(Note("held", f"{subject}, as update {update.id}: {details}"))
        detail = f"held as update {update.id} until an operator confirms it: {details}"
        raise Refusal(Reason.HELD, detail)

    async def confirm(self, number: int) -> int:
        update, edit, note = self._take(number)
        confirmed = Note("confirm", f"{update.subject} from {update.by}: {note.detail}")
        return await self.write(update.subject, edit, confirmed, [])

    def discard(self, number: int) -> None:
        update = self._take(number)[0]
        self._state.note(Note("discard", f"{update.subject} from {update.by}"))

    def forget(self) -> None:
        self._held.clear()

    def _take(self, number: int) -> tuple[HeldUpdate, Edit, Note]:
        for update in self.held:
            if update.id == number:
                return self._held.pop(update.subject)
        raise Refusal(Reason.NOT_FOUND, f"no update {number} is held; a later one replaces it")
