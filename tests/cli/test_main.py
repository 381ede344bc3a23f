import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from geminet import __version__
from geminet.cli.main import COMMANDS

INSTALLED = Path(sysconfig.get_path("scripts")) / "geminet"
SOLVE = ["solve", "topology.json", "demands.csv"]


def test_the_version(geminet):
    assert geminet("--version").stdout == f"geminet {__version__}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_listed_and_has_help(geminet, name):
    assert name in geminet().stderr
    result = geminet(name, "--help")
    assert result.returncode == 0
    assert result.stdout.startswith(f"usage: geminet {name}")


def test_an_unknown_command_gets_one_line(geminet):
    result = geminet("slove")
    assert result.returncode == 2
    assert result.stderr.count("\n") == 1
    assert "solve" in result.stderr


def test_an_interrupt_is_quiet(geminet, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("geminet.cli.input_files.examine_topology", interrupt)
    result = geminet("inspect", "topology.json")
    assert (result.returncode, result.stdout, result.stderr) == (130, "", "")


def test_a_closed_pipe_is_quiet(folder):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as closed:
        command = [INSTALLED, "inspect", "topology.json"]
        result = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE)
    assert (result.returncode, result.stderr) == (141, b"")


def test_names_that_the_terminal_cannot_show_are_escaped(folder):
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    output = subprocess.check_output([INSTALLED, *SOLVE], env=environment, text=True)
    assert r"Z\xfcrich -> K\xf6ln" in output


def test_solve_imports_no_library_that_it_does_not_need(folder):
    command = [sys.executable, "-X", "importtime", "-m", "geminet", *SOLVE, "--json"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "numba" in imported
    assert not imported & {"torch", "fastapi", "grpc", "networkx"}
    assert json.loads(result.stdout)["mlu"] == pytest.approx(0.6, rel=0.01)
