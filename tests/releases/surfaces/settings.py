"""The keys of the daemon's TOML file and the environment variables, found by trying them."""

import os
import subprocess
import sys
from unittest import mock

from harness.daemon import clean_environment
from tests.releases.surfaces.commands import parsers, run
from tests.releases.surfaces.json_output import FILES

# `measure` without `openflow` is refused once all settings are read, so no daemon starts.
_REFUSED = 'measure = 1\nrest = "127.0.0.1:0"\ngrpc = "off"\ntopology = "absent.json"\n'


class WatchedEnvironment(dict):
    """Stands in for `os.environ`, and notes which variables are asked for."""

    def __init__(self, variables):
        super().__init__(variables)
        self.asked = set()

    def __getitem__(self, name):
        self.asked.add(name)
        return super().__getitem__(name)

    def get(self, name, default=None):
        self.asked.add(name)
        return super().get(name, default)


def describe(daemon, folder):
    config = folder / "settings.toml"
    flags = parsers("serve")["geminet serve"]._option_string_actions
    keys = [flag.removeprefix("--").replace("-", "_") for flag in flags]
    subjects = [f"key {key}" for key in keys if _is_a_key(key, config)]
    config.write_text(_REFUSED)
    subjects += _variables_read("serve", GEMINET_CONFIG=config)
    subjects += _variables_read("status", GEMINET_REST=daemon.rest)
    if _reads_thread_count():
        subjects.append("geminet solve $GEMINET_THREADS")
    return {subject: set() for subject in subjects}


def _is_a_key(key, config):
    """No setting takes a table, so a known key is named as the field at fault."""
    config.write_text(f"{key} = {{}}\nno_such_setting = 1\n")
    return f"{config}: {key}: " in run("serve", "--config", config).err


def _variables_read(command, **variables):
    with mock.patch.object(os, "environ", WatchedEnvironment(clean_environment(**variables))):
        run(command)
        asked = os.environ.asked - {"GEMINET_THREADS"}
    return [f"geminet {command} ${name}" for name in asked if name.startswith("GEMINET_")]


def _reads_thread_count():
    """It is read once in a process, so this takes a new one."""
    command = [sys.executable, "-m", "geminet", "solve", *FILES]
    environment = clean_environment(GEMINET_THREADS="none")
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    return "GEMINET_THREADS" in result.stderr
