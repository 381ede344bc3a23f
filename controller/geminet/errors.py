"""The errors that Geminet raises on purpose, and how messages show values."""

from collections.abc import Sequence


class InputError(ValueError):
    """Input that cannot be used. `field` says where in it the fault lies, if that is known."""

    def __init__(self, reason: str, field: str = "") -> None:
        super().__init__(f"{field}: {reason}" if field else reason)
        self.reason = reason
        self.field = field


class InputWarning(UserWarning):
    """Input that was read in a way that may well not be what its author meant."""


def quoted(value: object) -> str:
    """A user's value, made short and free of control characters for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def first_few(items: Sequence[str], most: int = 5, separator: str = ", ") -> str:
    """List the first items, and count the rest."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(items[:most]) + more
