"""A daemon among others: it stands by, is elected, leads for a term, and stands by again."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

from geminet.daemon.inputs.journal import Note
from geminet.daemon.loop.leader import Duties
from geminet.daemon.workers import Worker
from geminet.logs import log_event
from geminet.storage.election import Election, Leader, Term
from geminet.storage.record_store import StorageError

_POLL_SECONDS = 0.2
_RENEWALS_PER_LEASE = 6


class Candidate:
    def __init__(self, election: Election, duties: Duties, rest: str, grpc: str | None) -> None:
        """`rest` and `grpc` are where others can reach this daemon."""
        self.ready = asyncio.Event()  # warmed up, and either leading or following a leader
        self._election, self._duties, self._addresses = election, duties, (rest, grpc)
        self._leadership = duties.state.leadership
        self._worker = Worker("election")
        self._reachable = True

    async def run(self) -> None:
        self._duties.step_down()
        await self._duties.control.warm_up()
        while True:
            try:
                term = await self._stand_by_once()
            except StorageError as error:
                self._note_fault(error)
                term = None
            if term is None:
                await asyncio.sleep(_POLL_SECONDS)
            else:
                await self._serve(term)

    async def resign(self) -> None:
        if (term := self._election.term) is not None and term.seconds_left:
            await self._worker.run(partial(self._election.resign, term))

    async def _stand_by_once(self) -> Term | None:
        leader = await self._worker.run(self._election.leader)
        self._note_fault(None)
        last = self._election.term
        if leader is not None and last is not None and leader.generation == last.generation:
            await self._worker.run(partial(self._election.resign, last))
            return None
        self._note_leader(leader)
        await self._duties.follow()
        if leader is None:
            return await self._worker.run(partial(self._election.campaign, *self._addresses))
        self.ready.set()
        return None

    async def _serve(self, term: Term) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                leading = tasks.create_task(self._lead(term))
                await self._renew(term)
                # A load that is cut short would leave the state behind what its store has read.
                if self._leadership.term is term:
                    leading.cancel()
        finally:
            self._duties.step_down()
        self._leadership.term = None
        log_event("stepped_down", logging.WARNING, generation=term.generation)

    async def _lead(self, term: Term) -> None:
        duties = self._duties
        try:
            await duties.load()
        except StorageError as error:
            self._note_fault(error)
            term.end()
        if term.seconds_left:
            self._leadership.term = term
            log_event("leading", generation=term.generation, revision=duties.state.inputs.revision)
            duties.state.note(Note("leader", f"{self._addresses[0]} took over"))
            duties.plans.open()
            await duties.apply_files()
            self.ready.set()
            await duties.lead(term.generation)

    async def _renew(self, term: Term) -> None:
        """From the event loop, so that a daemon that hangs loses its lease."""
        while term.seconds_left:
            with suppress(TimeoutError):
                async with asyncio.timeout(term.seconds_left):
                    pause = self._election.lease_seconds / _RENEWALS_PER_LEASE
                    await asyncio.sleep(pause if self._reachable else _POLL_SECONDS / 4)
                    try:
                        await self._worker.run(partial(self._election.renew, term))
                        self._note_fault(None)
                    except StorageError as error:
                        self._note_fault(error)

    def _note_leader(self, leader: Leader | None) -> None:
        if leader is not None and leader != self._leadership.other:
            log_event("standing_by", leader=leader.rest, generation=leader.generation)
            self._duties.switches.stand_by(leader.generation)
        self._leadership.other = leader

    def _note_fault(self, error: StorageError | None) -> None:
        if error is not None:
            self._leadership.other = None
            if self._reachable:
                log_event("etcd_unreachable", logging.ERROR, detail=str(error))
        elif not self._reachable:
            log_event("etcd_reachable")
        self._reachable = error is None
