"""JSON from bytes, with every fault reported as an InputError."""

import json
import re

import numpy as np

from geminet.errors import InputError
from geminet.formats.syntax.text import decode_text

_SECOND_RECORD = re.compile(r"\s*+\{[^\n]*\}[ \t]*+\n\s*+\{")
_BETWEEN_RECORDS = re.compile(r"\}([ \t]*+\n\s*+)(?=\{)")
MAX_NESTING = 64
# Room for a list of all pairs of 2,000 nodes, and for a matrix of the largest network.
MAX_CONTAINERS = 4_100_000
MAX_VALUES = 17_000_000

_NOT_STRUCTURE = bytes(byte for byte in range(256) if byte not in b'"[]{},')
_PIECE_CHARACTERS = 2**20
_ADVICE = {
    ("//", "/*", "#"): "remove this comment",
    ("```",): "remove this code fence",
    ("'", "\u201c", "\u201d", "\u201e"): "text needs straight double quotes",
}


def parse_json(data: bytes) -> object:
    """Parse JSON, letting NaN and Infinity through so that validation can name their field."""
    return parse_json_text(decode_text(data))


def parse_json_text(text: str) -> object:
    if not text or text.isspace():
        raise InputError("is empty; expected JSON")
    _check_limits(text)
    try:
        # Python callbacks let other threads run; the C parser alone would hold the GIL throughout.
        return json.loads(
            text,
            parse_float=lambda x: float(x),
            parse_int=lambda x: int(x),
            object_hook=lambda x: x,
        )
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON: {_fault(error)}", f"line {error.lineno}, column {error.colno}"
        ) from None
    except ValueError:  # Python's own limit on the digits of an integer.
        raise InputError("holds a number with thousands of digits") from None


def _fault(error: json.JSONDecodeError) -> str:
    rest = error.doc[error.pos : error.pos + 3]
    if error.msg.startswith(("Expecting", "Extra")):
        if rest.startswith(("]", "}")) and error.doc[: error.pos].rstrip().endswith(","):
            return "remove the trailing comma before this bracket"
        for starts, advice in _ADVICE.items():
            if rest.startswith(starts):
                return advice
    fault = error.msg.removesuffix(" at").removesuffix(" starting")
    return fault[0].lower() + fault[1:]


def _check_limits(text: str) -> None:
    """Refuse JSON that is too deep or too large.

    It works a piece at a time, to refuse early, use little memory and let other threads run.
    """
    depth = containers = values = 0
    quoting, escape = False, b""
    for start in range(0, len(text), _PIECE_CHARACTERS):
        piece = escape + text[start : start + _PIECE_CHARACTERS].encode(errors="replace")
        piece = piece.replace(b"\\\\", b"").replace(b'\\"', b"")
        escape = b"\\" if piece.endswith(b"\\") else b""
        marks = np.frombuffer(piece.translate(None, _NOT_STRUCTURE), np.uint8)
        is_quote = marks == ord('"')
        marks = marks[~(is_quote | (np.logical_xor.accumulate(is_quote) ^ quoting))]
        quoting ^= bool(is_quote.sum() % 2)
        brackets = marks[marks != ord(",")]
        opens = (brackets == ord("[")) | (brackets == ord("{"))
        steps = opens.astype(np.int8) * 2 - 1
        if depth + np.cumsum(steps, dtype=np.int32).max(initial=0) > MAX_NESTING:
            raise InputError(f"is nested more than {MAX_NESTING} levels deep")
        depth += int(steps.sum())
        containers += int(opens.sum())
        values += len(marks) - len(brackets)
        if containers > MAX_CONTAINERS:
            raise InputError(f"has more than the limit of {MAX_CONTAINERS:,} lists and objects")
        if values > MAX_VALUES:
            raise InputError(f"has more than the limit of {MAX_VALUES:,} values")


def parse_json_or_lines(text: str) -> object:
    """Parse JSON, or JSON Lines as the list of their values."""
    if not _SECOND_RECORD.match(text):
        return parse_json_text(text)
    # Each value stays on its line, which an error names.
    return parse_json_text("[" + _BETWEEN_RECORDS.sub(r"},\1", text) + "]")
