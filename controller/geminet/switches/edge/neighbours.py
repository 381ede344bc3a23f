"""The neighbour table of one port: which MAC address has which IP address. No I/O.

Only an answer to our own question makes or changes an entry, and the present owner is asked first.
So a flood of made-up claims neither fills the table nor displaces a host. An entry ends only after
several unanswered questions, never by the clock or for lack of room.
"""

import heapq
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from geminet.switches.edge.frames import Address, Announcement

REFRESH_SECONDS = 5.0  # between questions to a neighbour that answers
_FIRST_RETRY_SECONDS = 0.25
_TRIES = 8  # about 23 s of them
_QUESTIONS_PER_TICK = 5
_MOST_SEARCHES = 256
_SEARCH_SECONDS = 3.0
_ASK_AGAIN_SECONDS = 0.5
_MOST_WAITING_FRAMES = 3  # for each search
# So many answers in one tick come near the meter's limit, beyond which real ones are dropped too.
_FLOOD_PER_TICK = 13
_CALM_AFTER_SECONDS = 3.0


class Question(NamedTuple):
    """An ARP request or a neighbour solicitation to send."""

    address: Address
    mac: bytes | None  # whom to ask; None for everyone


@dataclass(slots=True)
class _Neighbour:
    mac: bytes
    due: float  # when to ask it next
    unanswered: int = 0
    tries: int = _TRIES  # before it is forgotten


@dataclass(slots=True)
class _Search:
    """The search for an address that is not in the table."""

    ends: float = 0.0
    asked_at: float = -math.inf
    frames: list[bytes] = field(default_factory=list)  # they wait for the answer


class Neighbours:
    """One port's neighbours. `on_change(address)` is called whenever its MAC address changes."""

    def __init__(self, limit: int, on_change: Callable[[Address], None]) -> None:
        self.routers: frozenset[Address] = frozenset()  # always sought, and beyond the limit
        self._limit = limit
        self._on_change = on_change
        self._known: dict[Address, _Neighbour] = {}
        self._searches: dict[Address, _Search] = {}  # the oldest first
        self._routers_due = self._next_due = self._calm_at = -math.inf
        self._answers = 0  # since the last tick

    def __len__(self) -> int:
        return len(self._known)

    @property
    def is_full(self) -> bool:
        return len(self._known) >= self._limit

    def addresses(self) -> list[Address]:
        return list(self._known)

    def mac_of(self, address: Address) -> bytes | None:
        known = self._known.get(address)
        return known.mac if known else None

    def adopt(self, address: Address, mac: bytes, *, is_guess: bool) -> None:
        """Take over what an earlier process had learned. A guess must be confirmed at once."""
        if not (is_guess and address in self._known):
            self._known[address] = _Neighbour(mac, -math.inf, tries=2 if is_guess else _TRIES)
        self._next_due = -math.inf

    def forget(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            del self._known[address]
            self._on_change(address)

    def count_answer(self) -> None:
        """Count a frame that passed the same meter as answers do, whatever it holds."""
        self._answers += 1

    def seek(self, address: Address, now: float, frame: bytes | None = None) -> list[Question]:
        """Look for an unknown address. The frame is handed back by `hear` once it is found."""
        if self.is_full and address not in self.routers:
            return []
        search = self._searches[address] = self._searches.pop(address, _Search())
        if len(self._searches) > _MOST_SEARCHES:
            del self._searches[next(iter(self._searches))]
        search.ends = now + _SEARCH_SECONDS
        if frame is not None:
            search.frames = [*search.frames, frame][-_MOST_WAITING_FRAMES:]
        if now < search.asked_at + _ASK_AGAIN_SECONDS:
            return []
        search.asked_at = now
        return [Question(address, None)]

    def hear(self, claim: Announcement, now: float) -> tuple[list[Question], list[bytes]]:
        """Take in a claim. Returns what to ask, and the frames that had waited for its address."""
        address, known = claim.address, self._known.get(claim.address)
        if known is None:
            if not (claim.is_answer and address in self._searches):
                return self.seek(address, now), []
            frames = self._searches.pop(address).frames
            if self.is_full and address not in self.routers:
                return [], []
            self._learn(claim, now)
            return [], frames
        if known.mac == claim.mac:
            known.tries = _TRIES
            known.unanswered, known.due = 0, max(known.due, now + REFRESH_SECONDS)
        elif claim.is_answer and known.unanswered > 1:  # The owner was asked, and then everyone.
            self._learn(claim, now)
        elif not known.unanswered and now >= self._calm_at:
            return [self._ask(address, now)], []
        else:
            known.due = min(known.due, now + _FIRST_RETRY_SECONDS)
            self._next_due = min(self._next_due, known.due)
        return [], []

    def tick(self, now: float, stretch: float = 1.0) -> list[Question]:
        """The questions that are due. `stretch` slows refreshing down, where hosts are many."""
        if self._answers >= _FLOOD_PER_TICK:
            self._calm_at = now + _CALM_AFTER_SECONDS
        self._answers, questions = 0, []
        if now >= self._routers_due and (lacking := self.routers - self._known.keys()):
            self._routers_due = now + 2 * _ASK_AGAIN_SECONDS
            questions += [question for router in lacking for question in self.seek(router, now)]
        for address, search in list(self._searches.items()):
            if now >= search.ends:
                del self._searches[address]
            elif (
                search.frames
                and now >= search.asked_at + _ASK_AGAIN_SECONDS
                and len(questions) < _QUESTIONS_PER_TICK
            ):
                search.asked_at = now
                questions.append(Question(address, None))
        # In a flood, silence proves nothing.
        return questions + (self._refresh(now, stretch) if now >= self._calm_at else [])

    def _refresh(self, now: float, stretch: float) -> list[Question]:
        if now < self._next_due:
            return []
        delay = (stretch - 1) * REFRESH_SECONDS
        due = [
            (not known.unanswered, known.due, address.version, address)
            for address, known in self._known.items()
            if now >= known.due + (0 if known.unanswered else delay)
        ]
        chosen = [each[-1] for each in heapq.nsmallest(_QUESTIONS_PER_TICK, due)]
        self.forget(
            [one for one in chosen if self._known[one].unanswered >= self._known[one].tries]
        )
        questions = [self._ask(one, now) for one in chosen if one in self._known]
        self._next_due = min((known.due for known in self._known.values()), default=math.inf)
        return questions

    def _ask(self, address: Address, now: float) -> Question:
        known = self._known[address]
        question = Question(address, None if known.unanswered else known.mac)
        known.due = now + min(_FIRST_RETRY_SECONDS * 2**known.unanswered, REFRESH_SECONDS)
        known.unanswered += 1
        self._next_due = min(self._next_due, known.due)
        return question

    def _learn(self, claim: Announcement, now: float) -> None:
        self._known[claim.address] = _Neighbour(claim.mac, now + REFRESH_SECONDS)
        self._next_due = min(self._next_due, now + REFRESH_SECONDS)
        self._on_change(claim.address)
