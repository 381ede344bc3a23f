"""Whether this daemon is the one that takes writes."""

from dataclasses import dataclass

from geminet.daemon.refusals import Reason, Refusal
from geminet.storage.election import Leader, Term


@dataclass
class Leadership:
    alone: bool = True  # without etcd
    term: Term | None = None  # set once the shared state has been read
    other: Leader | None = None

    @property
    def leading(self) -> bool:
        """By the clock, so that a process that was paused knows as soon as it wakes."""
        return self.alone or (self.term is not None and self.term.seconds_left > 0)

    def require(self) -> None:
        if not self.leading:
            raise self.refusal()

    def refusal(self) -> Refusal:
        if self.other is None:
            return Refusal(Reason.NOT_LEADER, "this daemon stands by, and knows of no leader")
        detail = f"this daemon stands by; the leader is at {self.other.rest}"
        return Refusal(Reason.NOT_LEADER, detail, leader=self.other)
