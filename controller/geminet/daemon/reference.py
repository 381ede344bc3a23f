"""The manual's tables of settings and metrics: `python -m geminet.daemon.reference docs`."""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from geminet.daemon.metrics import Description, Metrics
from geminet.daemon.settings import SETTINGS

_GENERATED = re.compile(r"(?<=<!-- generated -->\n).*(?=<!-- end of generated -->)", re.DOTALL)


def settings_table() -> str:
    rows = (
        (
            f"`{each.flag} {each.value}`".replace("|", r"\|"),
            "" if each.default is None or each.default is False else f"`{each.default_text}`",
            each.meaning,
        )
        for each in SETTINGS.values()
    )
    return _table(("Flag", "Default", "Meaning"), rows)


def metrics_table() -> str:
    rows = ((f"`{each.name}`", each.kind, _meaning(each)) for each in Metrics().descriptions)
    return _table(("Metric", "Type", "Meaning"), rows)


def _meaning(metric: Description) -> str:
    labels = (
        f"`{label}`: {', '.join(values)}." for label, values in metric.labels.items() if values
    )
    return " ".join([metric.meaning, *labels])


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def current_pages(docs: Path) -> dict[Path, str]:
    """Each page's text, with its table made afresh."""

    def with_table(page: Path, table: str) -> str:
        before, after = _GENERATED.split(page.read_text(encoding="utf-8"))
        return before + table + after

    tables = {docs / "settings.md": settings_table(), docs / "metrics.md": metrics_table()}
    return {page: with_table(page, table) for page, table in tables.items()}


if __name__ == "__main__":
    for page, text in current_pages(Path(sys.argv[1])).items():
        page.write_text(text, encoding="utf-8")
