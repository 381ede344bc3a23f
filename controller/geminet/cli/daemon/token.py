"""`geminet token`: prints a new token, of which the file keeps only a digest."""

import argparse
import os
from pathlib import Path

from geminet.daemon.operations.tokens import (
    FORMAT_VERSION,
    Holder,
    Role,
    new_token,
    parse_tokens,
    read_tokens,
)
from geminet.errors import InputError, quoted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="who will use it, for the history")
    parser.add_argument("--role", required=True, choices=[role.value for role in Role])
    parser.add_argument("--tokens", required=True, type=Path, metavar="FILE", help="made if absent")


def run(arguments: argparse.Namespace) -> int:
    path: Path = arguments.tokens
    token, entry = new_token(Holder(arguments.name, Role(arguments.role)))
    if path.exists():
        read_tokens(path)
        try:
            parse_tokens(path.read_bytes() + entry.encode())
        except InputError:
            reason = f"lists its tokens inline, so {quoted(arguments.name)} cannot be appended"
            raise InputError(reason, str(path)) from None
    else:
        entry = f"format_version = {FORMAT_VERSION}\n{entry}"
    # Appended in one write, which keeps the file's owner and is safe beside another such command.
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "wb") as file:
        file.write(entry.encode())
    print(token)
    return 0
