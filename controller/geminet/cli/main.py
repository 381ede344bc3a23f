"""The `geminet` command.

Each command is a module under `geminet.cli`, with `add_arguments(parser)` and `run(arguments)`.
Only the chosen one is imported, so none pays for the libraries of another.
"""

import argparse
import gc
import importlib
import io
import os
import sys
import time
from collections.abc import Sequence
from typing import Any, NoReturn

import geminet
from geminet.cli.terminal import printable
from geminet.client import ClientError
from geminet.errors import InputError
from geminet.stages import compile_listeners

COMMANDS = {
    "solve": "find split ratios for a topology and a traffic matrix",
    "replay": "judge the plans on a history of traffic, against ECMP and the lower bound",
    "inspect": "say what a topology file holds, and a file of demands",
    "convert": "write a topology or its demands, of any format, in Geminet's own",
    "generate": "make seeded gravity traffic for a topology, scaled to a load",
    "serve": "run the daemon: REST, gRPC, metrics, OpenFlow and BGP",
    "train": "train a model",
    "models": "list, add, activate and roll back a daemon's models",
    "token": "make a token, and add it to a daemon's file of tokens",
    "backup": "save all of a daemon's state to a file",
    "restore": "put a backup into an empty state folder or etcd",
    "health": "exit with 0 if a daemon is alive, or ready",
    "demo": "watch the daemon route around a failure on a built-in network",
}
# These are small, and share the modules of `geminet.cli.operator`.
OPERATOR_COMMANDS = {
    "seeing": {
        "status": "show a daemon's mode, plan, failures, switches and doubts",
        "links": "list the busiest links, and those that are out of use",
        "topology": "print or save the topology, with the links that were discovered",
        "link": "list the pairs that load a link",
        "pair": "show a pair's paths and split",
        "classes": "list the classes of traffic, the highest first",
        "why": "name the links that limit the MLU",
        "switches": "show each switch's state",
        "policies": "list the SR policies of the plan in force",
        "plans": "list recent plans",
        "compare": "show what moved from one plan to another, and which links got hotter",
        "history": "list who changed what, with the MLU before and after",
    },
    "sending": {
        "link-down": "report a link as down",
        "link-up": "report a link as up again",
        "send-topology": "replace a daemon's topology with a file's, or say what that would do",
        "send-demands": "send a daemon a traffic matrix from a file",
        "send-classes": "replace a daemon's classes of traffic with a file's",
    },
    "steering": {
        "drain": "move traffic off a link, a node or a shared-risk group",
        "undrain": "end a drain",
        "drains": "list the drains in force and to come",
        "mode": "make a daemon active, shadow, frozen or shortest",
        "rollback": "put an earlier plan back in force, and freeze it",
        "confirm": "apply a doubtful update that is being held",
        "discard": "drop a doubtful update that is being held",
    },
    "trying": {
        "what-if": "try failures, drains, capacities or more traffic, changing nothing",
        "sweep": "rank every single failure of a link, a node or a shared-risk group",
    },
}
PURPOSES = COMMANDS | {
    name: purpose for own in OPERATOR_COMMANDS.values() for name, purpose in own.items()
}
_MODULES = {
    **{name: f"files.{name}" for name in ("solve", "replay", "inspect", "convert", "generate")},
    **{name: f"daemon.{name}" for name in ("serve", "token", "backup", "restore", "health")},
    "train": "models.train",
    "models": "models.manage",
    "demo": "demo.command",
}
_OPERATOR_MODULES = {name: module for module, own in OPERATOR_COMMANDS.items() for name in own}

_PROGRESS_SECONDS = 3.0
BAD_INPUT = 2
# What a shell reports for a process that SIGINT or SIGPIPE ended.
INTERRUPTED = 130
BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, like every other complaint, in place of the whole usage."""
        self.exit(BAD_INPUT, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


class _CompileProgress:
    """Says on standard error that kernels are being compiled, and every few seconds how far."""

    def __init__(self) -> None:
        self._count, self._due = 0, 0.0

    def __call__(self, kernel: str) -> None:
        self._count += 1
        if (now := time.monotonic()) >= self._due:
            news = (
                f"kernel {self._count}, {kernel}" if self._due else "kernels, once for this version"
            )
            print(f"geminet: compiling {news}", file=sys.stderr, flush=True)
            self._due = now + _PROGRESS_SECONDS


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Node names may not fit the locale.
    compile_listeners[:] = [_CompileProgress()]
    try:
        status = _run(words)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more on its way out, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (InputError, ClientError, OSError) as error:
        print(f"geminet: error: {printable(_message(error))}", file=sys.stderr)
        return BAD_INPUT
    return status


def _run(words: list[str]) -> int:
    parser = _Parser(
        prog="geminet",
        description="Traffic engineering: near-optimal split ratios, with a proof.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"geminet {geminet.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    # Only the help and a complaint need the parsers of the other commands.
    chosen = {name: PURPOSES[name] for name in words[:1] if name in PURPOSES}
    for name, purpose in (chosen or PURPOSES).items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        own = commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)
        if name in words[:1]:
            command = import_command(name)
            command.add_arguments(own)
            own.set_defaults(run_command=command.run)
    if not words:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    arguments = parser.parse_args(words)
    if "run_command" not in arguments:
        parser.error("the command must come first")
    status: int = vars(arguments).pop("run_command")(arguments)
    return status


def import_command(name: str) -> Any:
    """Import a command with garbage collection off, since what imports make lasts to the end."""
    gc.disable()
    try:
        if module := _OPERATOR_MODULES.get(name):
            return importlib.import_module(f"geminet.cli.operator.{module}").COMMANDS[name]
        return importlib.import_module(f"geminet.cli.{_MODULES[name]}")
    finally:
        gc.freeze()
        gc.enable()


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
