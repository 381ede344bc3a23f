"""The tokens of GML and dot, with their lines."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from geminet.errors import InputError, quoted

MAX_TOKENS = 2_000_000


class Token(NamedTuple):
    """A word, string or mark of a file, with its line."""

    kind: str  # the name of the group that matched
    text: str
    line: int

    @property
    def field(self) -> str:
        return f"line {self.line}"

    def unexpected(self, language: str, expected: str) -> InputError:
        found = "the end of the file" if self.kind == "end" else quoted(self.text)
        if self.kind == "stray" and self.text == '"':
            found = "a quote that is never closed"
        return InputError(f"not valid {language}: expected {expected}, found {found}", self.field)


def token_pattern(skipped: str, **kinds: str) -> re.Pattern[str]:
    """A pattern that matches anywhere, so that no text is passed over."""
    groups = "|".join(f"(?P<{kind}>{pattern})" for kind, pattern in kinds.items())
    return re.compile(rf"(?:\s++|{skipped})*+(?:{groups}|(?P<end>\Z)|(?P<stray>.))")


def tokens(pattern: re.Pattern[str], text: str) -> Iterator[Token]:
    """Yield the text's tokens, and then one of the kind "end" for as long as it is asked for."""
    if len(text) > MAX_TOKENS and _has_too_many(pattern, text):
        raise InputError(f"has more than the limit of {MAX_TOKENS:,} words")
    line, counted_to = 1, 0
    for match in pattern.finditer(text):
        kind = match.lastgroup or "end"
        line += text.count("\n", counted_to, match.start(kind))
        counted_to = match.start(kind)
        yield Token(kind, match[kind], line)
    while True:
        yield Token("end", "", line)


def _has_too_many(pattern: re.Pattern[str], text: str) -> bool:
    """Count tokens against the limit, far quicker than parsing. Both stop at a stray letter."""
    for count, match in enumerate(pattern.finditer(text)):
        if count > MAX_TOKENS or match.lastgroup == "stray":
            return count > MAX_TOKENS
    return False
