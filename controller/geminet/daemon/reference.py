"""Writes the manual's lists of settings and metrics: `python -m geminet.daemon.reference docs`.

`geminet.cli.reference` writes these and all the other generated pages.
"""

import re
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from geminet.daemon.metrics import Description, Metrics
from geminet.daemon.settings import SETTINGS

_GENERATED = re.compile(r"(?<=<!-- generated -->\n).*(?=<!-- end of generated -->)", re.DOTALL)

Generators = Mapping[str, Callable[[], str]]  # by the name of the page's file


def bullets(entries: Iterable[str]) -> str:
    return "".join(f"- {entry}\n" for entry in entries)


def list_settings() -> str:
    return bullets(
        f"`{each.flag} {each.value}`"
        + ("" if each.default is None or each.default is False else f" ({each.default_text})")
        + f": {each.meaning}"
        for each in SETTINGS.values()
    )


def list_metrics() -> str:
    kinds: dict[str, list[str]] = {}
    for each in Metrics().descriptions:
        kinds.setdefault(each.kind, []).append(f"`{each.name}`: {_meaning(each)}")
    return "\n".join(f"## {kind.title()}s\n\n{bullets(own)}" for kind, own in kinds.items())


def _meaning(metric: Description) -> str:
    labels = (
        f"`{label}`: {', '.join(values)}." for label, values in metric.labels.items() if values
    )
    return " ".join([metric.meaning, *labels])


GENERATORS: Generators = {"settings.md": list_settings, "metrics.md": list_metrics}


def current_pages(docs: Path, generators: Generators = GENERATORS) -> dict[Path, str]:
    """The text of each generated page under `docs`, with its marked block made afresh."""
    pages = {}
    for name, generate in generators.items():
        if not (found := sorted(docs.rglob(name))):
            raise FileNotFoundError(f"{docs} has no page {name}")
        for page in found:
            before, after = _GENERATED.split(page.read_text(encoding="utf-8"))
            pages[page] = before + generate() + after
    return pages


def write_pages(docs: Path, generators: Generators = GENERATORS) -> None:
    for page, text in current_pages(docs, generators).items():
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write_pages(Path(sys.argv[1]))
