"""Reads settings from flags, else the environment, else a TOML file.

It knows no setting itself, so a command that needs a few does not import the solver.
"""

import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from geminet.errors import InputError, quoted

FORMAT_VERSION = 1
CONFIG_VARIABLE = "GEMINET_CONFIG"


@dataclass(frozen=True)
class Setting:
    """How one setting is spelled, read and explained."""

    key: str
    default: object
    parse: Callable[[str], object]
    value: str = ""
    meaning: str = ""

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")

    @property
    def variable(self) -> str:
        return f"GEMINET_{self.key.upper()}"

    @property
    def default_text(self) -> str:
        """The default, as a user would write it."""
        if isinstance(self.default, bool):
            return "on" if self.default else "off"
        return str(self.default)

    @property
    def is_switch(self) -> bool:
        """Whether the bare flag turns it on, as `true` does in the file."""
        return self.value.startswith("[")

    @property
    def repeats(self) -> bool:
        """Whether the flag may be given again, in place of commas. The file may have a list."""
        return self.key in ("column", "bgp_peer", "alias")

    def read(self, text: str, origin: str) -> object:
        try:
            return self.parse(text.strip())
        except InputError as error:
            raise InputError(error.reason, origin) from None


def gather(
    known: Mapping[str, Setting],
    flags: Mapping[str, Any],
    environment: Mapping[str, str],
    *,
    skip_unknown: bool = False,
) -> dict[str, Any]:
    """The values of the settings that are given, by key.

    `flags` holds text by key, `config` among them. An empty variable counts as unset.
    """
    config = flags.get("config") or environment.get(CONFIG_VARIABLE)
    values = _from_file(Path(config), known, skip_unknown) if config else {}
    for key, setting in known.items():
        if flags.get(key) is not None:
            values[key] = setting.read(flags[key], setting.flag)
        elif environment.get(setting.variable):
            values[key] = setting.read(environment[setting.variable], setting.variable)
    return values


def _from_file(path: Path, known: Mapping[str, Setting], skip_unknown: bool) -> dict[str, object]:
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(error.strerror or str(error), str(path)) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not TOML: {error}", str(path)) from None
    if (version := document.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        reason = f"this version reads format {FORMAT_VERSION}, not {quoted(version)}"
        raise InputError(reason, f"{path}: format_version")
    values = {}
    for key, given in document.items():
        if key not in known:
            if skip_unknown:
                continue
            hint = "".join(f"; did you mean {close}?" for close in get_close_matches(key, known, 1))
            raise InputError(f"unknown setting {quoted(key)}{hint}", str(path))
        if known[key].repeats and isinstance(given, list):
            given = ",".join(map(str, given))
        if type(given) not in (str, int, float) and not known[key].is_switch:
            raise InputError(f"must be text or a number, not {quoted(given)}", f"{path}: {key}")
        value = known[key].read(str(given), f"{path}: {key}")
        # A path in the file means the same wherever the daemon is started.
        values[key] = path.parent / value if isinstance(value, Path) else value
    return values
