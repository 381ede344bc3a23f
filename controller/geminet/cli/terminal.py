"""Text for a terminal: names made harmless, and aligned tables."""

import sys
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from geminet.network.units import format_rate


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(
        letter if letter.isprintable() else letter.encode("unicode_escape").decode()
        for letter in text
    )


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Rows as aligned columns. `align` has "<" or ">" for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(_padded, row, widths, align)).rstrip() for row in cells)


def link_table(links: Sequence[Mapping[str, Any]]) -> str:
    """A table of the busiest links, each given with the fields of a `LinkLoad`."""
    rows = [
        (
            f"{link['source']} -> {link['target']}",
            f"{share:.1%}" if (share := link["utilisation"]) < 1000 else f"{share:.3g} x",
            format_rate(link["load"]),
            format_rate(link["capacity"]),
        )
        for link in links
    ]
    return table([("Busiest links", "Utilisation", "Load", "Capacity"), *rows], "<>>>")


def show_progress(text: str) -> None:
    """Overwrite one line of a terminal; empty text clears it. Pipes and files get nothing."""
    if sys.stderr.isatty():
        print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)


def _padded(cell: str, width: int, side: str) -> str:
    padding = " " * (width - _width(cell))
    return cell + padding if side == "<" else padding + cell


def _width(text: str) -> int:
    """Columns on the screen: none for a combining accent, and two for a wide letter."""
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
        if not unicodedata.combining(letter)
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
