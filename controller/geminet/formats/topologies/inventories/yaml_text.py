"""YAML as lists, objects and text, within limits on nesting and on what aliases expand to.

It is built from the safe loader's events, so no tag constructs anything. Scalars stay text: YAML
would take a router called "no" for false, and the port "1:1" for 61.
"""

from collections.abc import Iterator
from typing import Any

from geminet.errors import InputError, quoted
from geminet.formats.syntax.json_text import MAX_NESTING

MAX_YAML_VALUES = 1_000_000
_NULLS = ("", "~", "null", "Null", "NULL")


def parse_yaml(text: str) -> object:
    import yaml  # Few files need it.

    try:
        events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        composer = _Composer(events)
        documents = [
            composer.value(next(events), 0)[0]
            for event in events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        reason = f"is not valid YAML: {problem or 'it has a character that is not allowed'}"
        raise InputError(reason, f"line {mark.line + 1}" if mark else "") from None
    if len(filled := [one for one in documents if one is not None]) > 1:
        raise InputError("holds several YAML documents; give one")
    return filled[0] if filled else None


class _Composer:
    """Joins events into values, and counts an alias as all that it stands for."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events, self._count = events, 0
        self._anchors: dict[str, tuple[object, int, int]] = {}  # each value, height and count

    def value(self, event: Any, depth: int) -> tuple[object, int]:
        """The value that starts with an event, and how many levels it has."""
        kind, before = type(event).__name__, self._count
        if kind == "AliasEvent":
            if event.anchor not in self._anchors:
                raise InputError(f"the alias {quoted(event.anchor)} is not defined", _line(event))
            value, height, count = self._anchors[event.anchor]
            self._spend(count, depth + height, event)
            return value, height
        self._spend(1, depth, event)
        if kind == "ScalarEvent":
            value, height = None if event.value in _NULLS and not event.style else event.value, 0
        else:
            parts, height = [], 1
            while not type(inner := next(self._events)).__name__.endswith("EndEvent"):
                part, levels = self.value(inner, depth + 1)
                parts.append(part)
                height = max(height, levels + 1)
            value = parts if kind == "SequenceStartEvent" else _object(parts, event)
        if event.anchor:
            self._anchors[event.anchor] = value, height, self._count - before
        return value, height

    def _spend(self, count: int, depth: int, event: Any) -> None:
        self._count += count
        if self._count > MAX_YAML_VALUES:
            raise InputError(f"has more than the limit of {MAX_YAML_VALUES:,} YAML values")
        if depth > MAX_NESTING:
            raise InputError(
                f"is nested deeper than the limit of {MAX_NESTING} levels", _line(event)
            )


def _object(parts: list[object], event: Any) -> dict[str, object]:
    own: dict[str, object] = {}
    merged: dict[str, object] = {}
    for key, value in zip(parts[::2], parts[1::2], strict=True):
        if not isinstance(key, str):
            raise InputError("has a key that is not text", _line(event))
        if key == "<<":
            for other in value if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise InputError('only objects can be merged with "<<"', _line(event))
                merged |= {name: part for name, part in other.items() if name not in merged}
        elif key in own:
            raise InputError(f"has the key {quoted(key)} twice", f"the object at {_line(event)}")
        else:
            own[key] = value
    return merged | own


def _line(event: Any) -> str:
    return f"line {event.start_mark.line + 1}"
