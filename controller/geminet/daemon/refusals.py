"""Why the daemon could not do what it was asked, in terms that every API can translate."""

from dataclasses import dataclass
from enum import StrEnum

from geminet.learning.trial import Trial
from geminet.storage.election import Leader


class Reason(StrEnum):
    """Why a request was refused, as clients read it."""

    INVALID_INPUT = "invalid_input"
    TOO_LARGE = "too_large"
    UNAUTHENTICATED = "unauthenticated"
    FORBIDDEN = "forbidden"
    NOT_FOUND = "not_found"
    METHOD_NOT_ALLOWED = "method_not_allowed"
    NO_TOPOLOGY = "no_topology"
    NO_TRAFFIC = "no_traffic"
    TRIAL_FAILED = "trial_failed"
    UNSAFE_DRAIN = "unsafe_drain"
    UNSAFE_ROLLBACK = "unsafe_rollback"
    HELD = "held_for_confirmation"
    CONFLICT = "conflict"
    STALE_REVISION = "stale_revision"
    PAGE_EXPIRED = "page_expired"
    BUSY = "busy"
    TOO_SLOW = "too_slow"
    NOT_LEADER = "not_leader"
    NOT_STORED = "not_stored"
    UNAVAILABLE = "unavailable"
    SOLVE_FAILED = "solve_failed"
    INTERNAL = "internal"


@dataclass(frozen=True)
class DrainEffect:
    """What a drain or a rollback would do, predicted by planning with it and without it."""

    mlu_before: float
    mlu_after: float
    cut_off_pairs: int  # that would be left with no way but over a drained link
    cut_off_demand: float


class Refusal(Exception):
    """A request that was not carried out.

    `field` is the faulty part of the input; `revision` is set if a write was accepted anyway.
    """

    def __init__(
        self,
        reason: Reason,
        detail: str,
        *,
        field: str = "",
        revision: int | None = None,
        trial: Trial | None = None,
        effect: DrainEffect | None = None,
        leader: Leader | None = None,
    ) -> None:
        super().__init__(detail)
        self.reason = reason
        self.field = field
        self.revision = revision
        self.trial = trial
        self.effect = effect
        self.leader = leader
