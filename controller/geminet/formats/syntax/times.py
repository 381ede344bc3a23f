"""Moments as RFC 3339 text, and as Unix time."""

import time
from datetime import UTC, datetime

from geminet.errors import InputError, quoted


def parse_time(value: object) -> float:
    """Unix time from RFC 3339 text, which needs a zone so as not to depend on the daemon's."""
    try:
        moment = datetime.fromisoformat(value.upper() if isinstance(value, str) else "")
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or not 1970 < moment.year < 9999:
        raise InputError(
            f'must be a time with its zone, such as "2030-01-31T02:00:00Z", not {quoted(value)}'
        )
    return moment.timestamp()


def time_as_text(seconds: float) -> str:
    moment = datetime.fromtimestamp(seconds, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def now_as_text() -> str:
    return time_as_text(time.time())
