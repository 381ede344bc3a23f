"""The daemon's settings as options of a command."""

import argparse
from collections.abc import Iterable
from typing import Any

from geminet.daemon.settings import CONFIG_VARIABLE, SETTINGS


def add_settings(parser: argparse.ArgumentParser, keys: Iterable[str]) -> None:
    parser.epilog = (
        "Each option can also be set in the environment, as in GEMINET_STATE_DIR, or in the TOML "
        "file, as in state_dir. Options win over the environment, and that over the file."
    )
    parser.add_argument(
        "--config", metavar="FILE", help=f"A TOML file of settings. Default: ${CONFIG_VARIABLE}."
    )
    for setting in (SETTINGS[key] for key in keys):
        default = "" if setting.default is None else f" Default: {setting.default}."
        bare: dict[str, Any] = {"nargs": "?", "const": "on"} if setting.is_switch else {}
        value = setting.value.strip("[]")
        parser.add_argument(setting.flag, metavar=value, help=setting.meaning + default, **bare)
