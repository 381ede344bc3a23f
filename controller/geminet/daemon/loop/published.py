"""The plan in force, the few before it, and those who wait for the next."""

import asyncio
import secrets
import time
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import quoted
from geminet.formats.syntax.times import now_as_text
from geminet.planning.backups import Protection, protection
from geminet.planning.plan import Plan
from geminet.solver.device import device_fault

# Earlier plans let a watcher resume and a reader finish paging. Their memory grows with pairs.
MOST_PLANS_KEPT = 64
FEWEST_PLANS_KEPT = 2
MOST_PAIRS_KEPT = 4_000_000
MOST_PLANS_LISTED = 1_000


@dataclass(frozen=True)
class PlanEntry:
    """What is remembered of a plan for longer than its splits."""

    plan_number: int
    revision: int
    time: str
    mlu: float
    lower_bound: float
    changed_pairs: int
    mode: Mode
    stopgap: bool


@dataclass(frozen=True, eq=False)
class PublishedPlan:
    """A plan that is or was in force, with the inputs that it answers."""

    inputs: Inputs
    plan: Plan
    number: int  # counts plans from 1; a revision may get several
    first_of_revision: bool
    published_at: float = field(default_factory=time.monotonic)

    @property
    def revision(self) -> int:
        return self.inputs.revision

    def answers(self, inputs: Inputs) -> bool:
        """Whether it is the finished plan for these inputs, whose topology may be a trial's."""
        same = self.inputs.version == inputs.version and self.plan.topology == inputs.topology
        return same and not self.plan.is_stopgap

    @cached_property
    def protection(self) -> Protection:
        return protection(self.plan)

    def summary(self) -> dict[str, Any]:
        own = {"plan_number": self.number, "changed_pairs": self.plan.changed_pairs}
        return own | plan_summary(self.inputs, self.plan)


def plan_summary(inputs: Inputs, plan: Plan) -> dict[str, Any]:
    summary = plan.summary()
    if damped := inputs.flaps.damped_until:
        example = " to ".join(map(quoted, min(damped)[:2]))
        summary["warnings"].append(
            f"links held down for flapping: {len(damped)}, such as {example}"
        )
    if inputs.observed.learned and not plan.is_for_routers:
        summary["warnings"].append(
            "routers get no policies without segments and the base igp, so they stay on ECMP"
        )
    if fault := device_fault():
        summary["warnings"].append(f"the GPU has failed, so the CPU solves: {fault}")
    own = {"planned_for": inputs.planned_for.value, "mode": inputs.mode.value}
    return {"revision": inputs.revision, **own, **summary}


class Plans:
    """The plan in force and those before it. Publishing never waits for a reader."""

    def __init__(self) -> None:
        # A number names a plan only within one life of the daemon.
        self.instance_id = secrets.token_hex(8)
        self._kept: deque[PublishedPlan] = deque(maxlen=MOST_PLANS_KEPT)
        self.entries: deque[PlanEntry] = deque(maxlen=MOST_PLANS_LISTED)
        self._waiters: dict[asyncio.Future[PublishedPlan], tuple[int, int]] = {}
        self._answered: PublishedPlan | None = None
        self._failure: tuple[tuple[int, int], str] = ((0, 0), "")
        self._news = asyncio.Event()
        self._closed = ""  # why no plan will come

    @property
    def in_force(self) -> PublishedPlan | None:
        return self._kept[-1] if self._kept else None

    @property
    def kept(self) -> list[PublishedPlan]:
        return list(self._kept)

    def unmended_failure(self) -> str | None:
        """Say why the plan in force is behind the inputs, if their solve failed."""
        version, why = self._failure
        if not why or (self._answered is not None and self._answered.inputs.version >= version):
            return None
        return f"solving revision {version[0]} failed, so the plan is out of date: {why}"

    def numbered(self, number: int) -> PublishedPlan:
        """The kept plan with this number."""
        if (found := next((one for one in self._kept if one.number == number), None)) is None:
            kept = self._kept
            span = f"plans {kept[0].number} to {kept[-1].number} are" if kept else "none is"
            raise Refusal(Reason.NOT_FOUND, f"plan {number} is not kept; {span}")
        return found

    def find(self, instance_id: str, number: int, revision: int = 0) -> PublishedPlan | None:
        """Find a kept plan by number, or if that is 0, by a revision that had only one."""
        if instance_id != self.instance_id:
            return None
        if number:
            return next((kept for kept in self._kept if kept.number == number), None)
        last = next((kept for kept in reversed(self._kept) if kept.revision == revision), None)
        return last if last is not None and last.first_of_revision else None

    def publish(
        self, inputs: Inputs, plan: Plan, *, interim: bool = False, number: int = 0
    ) -> PublishedPlan:
        """Put a plan in force. An interim one has the wrong links, so it answers no write.

        A standby gives the leader's `number`, so that a rollback means the same plan on both.
        """
        last_number, revision = (last.number, last.revision) if (last := self.in_force) else (0, 0)
        if 0 < number <= last_number:
            self._forget_from(number)
        published = PublishedPlan(
            inputs, plan, number or last_number + 1, inputs.revision != revision
        )
        self._kept.append(published)
        figures = plan.mlu, plan.lower_bound, plan.changed_pairs or 0, inputs.mode, plan.is_stopgap
        self.entries.append(PlanEntry(published.number, inputs.revision, now_as_text(), *figures))
        while len(self._kept) > FEWEST_PLANS_KEPT and self._pairs_kept() > MOST_PAIRS_KEPT:
            self._kept.popleft()
        if not interim:
            self._answered = published
        self._wake()
        return published

    def fail(self, inputs: Inputs, why: str) -> None:
        self._failure = inputs.version, why
        self._wake()

    def close(self, why: str) -> None:
        self._closed = why
        self._wake()

    def open(self) -> None:
        """Begin a new term, in which revisions that were never stored may be given out again."""
        if self._closed:
            self._closed, self._answered, self._failure = "", None, ((0, 0), "")

    async def answering(self, revision: int, model_swaps: int = 0) -> PublishedPlan:
        """Wait for the first plan that includes the revision and swaps, and has no dead link."""
        answer: asyncio.Future[PublishedPlan] = asyncio.get_running_loop().create_future()
        self._waiters[answer] = revision, model_swaps
        self._settle(answer, self._waiters[answer])
        try:
            return await answer
        finally:
            del self._waiters[answer]

    async def newer_than(self, seen: PublishedPlan | None) -> PublishedPlan:
        while not self._closed:
            if self.in_force is not None and self.in_force is not seen:
                return self.in_force
            await self._news.wait()
        raise Refusal(Reason.UNAVAILABLE, self._closed)

    def _forget_from(self, number: int) -> None:
        """Give up numbers that this daemon used as leader, and that its successor uses again."""
        self.instance_id = secrets.token_hex(8)  # A watcher must not resume from one of them.
        while self._kept and self._kept[-1].number >= number:
            self._kept.pop()
        while self.entries and self.entries[-1].plan_number >= number:
            self.entries.pop()

    def _pairs_kept(self) -> int:
        plans = (kept.plan for kept in self._kept)
        return sum(len(plan.topology.nodes) ** 2 * len(plan.by_class) for plan in plans)

    def _wake(self) -> None:
        for answer, version in self._waiters.items():
            if not answer.done():
                self._settle(answer, version)
        self._news.set()
        self._news = asyncio.Event()

    def _settle(self, answer: asyncio.Future[PublishedPlan], version: tuple[int, int]) -> None:
        revision, model_swaps = version
        accepted = f"the write was accepted as revision {revision}"
        if model_swaps:
            accepted = f"the model was swapped at revision {revision}"
        failed_version, why = self._failure
        if self._answered is not None and self._answered.inputs.version >= version:
            answer.set_result(self._answered)
        elif failed_version >= version:
            detail = f"{accepted}, but solving failed and the plan is unchanged: {why}"
            answer.set_exception(Refusal(Reason.SOLVE_FAILED, detail, revision=revision))
        elif self._closed:
            detail = f"{accepted}, but {self._closed}"
            answer.set_exception(Refusal(Reason.UNAVAILABLE, detail, revision=revision))
