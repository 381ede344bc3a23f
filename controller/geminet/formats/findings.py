"""What every reader returns beside its result: what it assumed, and what it left unused."""

import shlex
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from geminet.errors import InputError, InputWarning, first_few, quoted

_MOST_LISTED = 30

LINK_ROLES = ("capacity", "metric", "delay", "up", "srlgs", "source_port", "target_port")
DEMAND_ROLES = ("rate", "time", "class")
ROLES = ("source", "target", "unit", "ignore", *LINK_ROLES, *DEMAND_ROLES)

# Columns, keys or labels that the user has named, each as its role and its name.
NamedColumns = tuple[tuple[str, str], ...]


@dataclass
class Findings:
    """A reader's account of a file. Nothing is listed twice."""

    formats: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)  # what the file left unsaid
    unused: list[str] = field(default_factory=list)  # columns, keys and sheets, by name
    warnings: list[str] = field(default_factory=list)  # what may well make the answer wrong
    follows_node_order: bool = False  # Rows have no names, so the topology's order matters.
    found_columns: set[tuple[str, str]] = field(default_factory=set)  # of those that were named

    def add_format(self, name: str) -> None:
        _add(self.formats, name, "")

    def assume(self, sentence: str) -> None:
        _add(self.assumptions, sentence, "More was assumed than is listed here.")

    def leave_unused(self, name: str) -> None:
        _add(self.unused, name if len(name) <= 60 else f"{name[:57]}...", "and more")

    def warn(self, clause: str) -> None:
        _add(self.warnings, clause, "there are more warnings than are listed here")

    def facts(self) -> dict[str, list[str]]:
        """The lists as replies and `--json` have them."""
        return {"assumptions": self.assumptions, "unused": self.unused, "warnings": self.warnings}


def _add(listed: list[str], text: str, overflow: str) -> None:
    if text not in listed and len(listed) <= _MOST_LISTED:
        listed.append(text if len(listed) < _MOST_LISTED else overflow)


def parse_named_column(text: str) -> tuple[str, str]:
    """Read ROLE=NAME."""
    role, equals, name = text.partition("=")
    if not (equals and name.strip()):
        raise InputError(f"must be ROLE=NAME, such as rate=bps_95, not {quoted(text)}", "column")
    return named_columns([(role.strip().lower(), name.strip())])[0]


def column_option(role: str, name: str) -> str:
    """The option that gives a column its role, ready to be pasted into a shell."""
    return f"--column {role}={shlex.quote(name[:60])}"


def named_columns(given: Mapping[str, str] | Iterable[tuple[str, str]]) -> NamedColumns:
    columns = tuple(given.items() if isinstance(given, Mapping) else given)
    for role, name in columns:
        if role not in ROLES or not isinstance(name, str):
            raise InputError(f"a role is one of {', '.join(ROLES)}, not {quoted(role)}", "column")
    return columns


def role_of(title: str, named: NamedColumns) -> tuple[str, str] | None:
    """The entry that names a column. Letter case and the spaces around it do not count."""
    plain = title.strip().casefold() if named else ""
    return next((entry for entry in named if entry[1].casefold() == plain), None)


def require_named_columns(named: NamedColumns, *findings: Findings) -> None:
    """Refuse a name that no file has, since the user relies on its being read."""
    for role, name in named:
        if not any((role, name) in one.found_columns for one in findings):
            unused = [quoted(title) for one in findings for title in one.unused]
            seen = f"; those left unused are {first_few(unused, 20)}" if unused else ""
            raise InputError(f"there is no {quoted(name)} to read as the {role}{seen}", "--column")


def raise_warnings(clauses: Iterable[str], place: object) -> None:
    """Give a library's caller the warnings that a command would print."""
    for clause in clauses:
        warnings.warn(f"{place}: {clause}", InputWarning, stacklevel=3)
