"""Every command, flag and positional argument."""

import argparse
import io
import runpy
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest import mock

import pytest


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def run(*words):
    """Run `python -m geminet` in this process, which spares a start for each command."""
    with (
        mock.patch.object(sys, "argv", ["geminet", *map(str, words)]),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        pytest.raises(SystemExit) as ended,
    ):
        runpy.run_module("geminet", run_name="__main__")
    return Outcome(ended.value.code, out.getvalue(), err.getvalue())


def output_of(*words):
    """The standard output of a command that must succeed."""
    outcome = run(*words)
    assert outcome.status == 0, f"geminet {words}: {outcome.err}"
    return outcome.out


def parsers(*words):
    """The parser of a command and of each below it, by name."""
    # A command's arguments are added only once it is chosen, so each is asked for its help.
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        output_of(*words, "--help")
    parser = print_help.call_args.args[0]
    found = {" ".join(["geminet", *words]): parser}
    for action in parser._actions:
        for name in action.choices if action.nargs == argparse.PARSER else ():
            found |= parsers(*words, name)
    return found


def describe(parsers):
    """Positional arguments go by their place, since a caller never types their names."""
    facts = {}
    for command, parser in parsers.items():
        facts[command] = set()
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            names = action.option_strings or [f"#{positional.index(action) + 1}"]
            facts |= {f"{command} {name}": _traits(action) for name in names}
            if action.required:
                facts[command].add(f"needs {names[-1]}")
        if any(group.required for group in parser._mutually_exclusive_groups):
            facts[command].add("needs one of a group")
    return facts


def _traits(action):
    counts = {None: [1], "?": [0, 1], "*": [0, 1, "many"], "+": [1, "many"], argparse.PARSER: []}
    traits = {f"takes {count}" for count in counts.get(action.nargs, [action.nargs])}
    if isinstance(action, argparse._AppendAction):
        traits.add("repeats")
    if action.choices and action.nargs != argparse.PARSER:
        traits |= {"needs a listed value", *(f"value {one}" for one in action.choices)}
    return traits
