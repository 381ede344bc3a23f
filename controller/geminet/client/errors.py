"""The exceptions that both transports raise."""


class ClientError(Exception):
    """A call failed. `reason` is the daemon's word for why, such as "unsafe_drain", or empty."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class InvalidInput(ClientError, ValueError):
    """The input is faulty, and the message names the field. Nothing changed."""


class NotFound(ClientError):
    """There is no such thing, or no topology or plan yet."""


class Refused(ClientError):
    """The daemon's state rules it out: demands before a topology, say, or an unsafe drain."""


class Conflict(ClientError):
    """Another write came first. Read again, and decide again."""


class Busy(ClientError):
    """The daemon has no room for the request."""


class Denied(ClientError):
    """The token is missing or wrong, or does not allow the call."""


class Unavailable(ClientError):
    """No daemon completed the call in time. A write may have been applied all the same."""


# The class for each of the daemon's reasons. Those of its own faults have none.
KINDS: dict[str, type[ClientError]] = {
    "invalid_input": InvalidInput,
    "not_found": NotFound,
    **dict.fromkeys(("no_topology", "no_traffic", "held_for_confirmation"), Refused),
    **dict.fromkeys(("trial_failed", "unsafe_drain", "unsafe_rollback"), Refused),
    **dict.fromkeys(("conflict", "stale_revision", "page_expired"), Conflict),
    **dict.fromkeys(("busy", "too_large", "too_slow", "not_stored"), Busy),
    **dict.fromkeys(("unauthenticated", "forbidden"), Denied),
    **dict.fromkeys(("not_leader", "unavailable"), Unavailable),
}
