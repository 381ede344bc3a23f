"""Bearer tokens and their roles, from a TOML file. No message ever repeats a token."""

import asyncio
import hashlib
import json
import logging
import re
import secrets
import tomllib
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from geminet.errors import InputError, quoted
from geminet.logs import log_event

FORMAT_VERSION = 1
_TOKEN = re.compile(r"[!-~]{16,1024}")
_DIGEST = re.compile(r"[0-9a-fA-F]{64}")
_LONGEST_NAME = 64
_LARGEST_FILE_BYTES = 2**20
_RELOAD_SECONDS = 1.0


class Role(StrEnum):
    """What a token allows."""

    READ = "read"
    WRITE = "write"  # includes reading


class Holder(NamedTuple):
    """Whom a token belongs to, and what it allows."""

    name: str
    role: Role


class Tokens:
    """The tokens that the daemon accepts, kept up to date with their file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._holders = read_tokens(path)
        self._fault = ""

    @property
    def is_failing(self) -> bool:
        """Whether the file is unusable now. Why is left to the log, which few can read."""
        return bool(self._fault)

    def holder_of(self, token: str) -> Holder | None:
        """Look a token up by its digest, so that timing tells nothing about it."""
        return self._holders.get(_digest(token))

    async def follow_file(self) -> None:
        """Reload the file for ever. One that has become unusable leaves the last tokens in use."""
        while True:
            await asyncio.sleep(_RELOAD_SECONDS)
            try:
                holders = await asyncio.to_thread(read_tokens, self._path)
            except InputError as error:
                if self._fault != str(error):
                    log_event("tokens_not_reloaded", logging.ERROR, detail=str(error))
                self._fault = str(error)
                continue
            if holders != self._holders:
                level = logging.INFO if holders else logging.WARNING  # Nobody is let in.
                log_event("tokens_reloaded", level, tokens=len(holders))
            self._holders, self._fault = holders, ""


def read_tokens(path: Path) -> dict[str, Holder]:
    """Read a tokens file, and return each holder by the digest of its token."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE_BYTES + 1)
    except OSError as error:
        # Its name may be a token that was given here by mistake.
        raise InputError(f"its file cannot be read: {error.strerror}", "tokens") from None
    try:
        return parse_tokens(data)
    except InputError as error:
        raise InputError(str(error), str(path)) from None


def parse_tokens(data: bytes) -> dict[str, Holder]:
    if len(data) > _LARGEST_FILE_BYTES:
        raise InputError("is over 1 MiB")
    try:
        document = tomllib.loads(data.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        where = re.search(r"\(at [^()]*\)$", str(error))
        raise InputError(f"is not TOML in UTF-8 {where[0] if where else ''}".strip()) from None
    if document.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"this version reads format {FORMAT_VERSION} only", "format_version")
    entries = document.pop("tokens", [])
    if document or not isinstance(entries, list):
        raise InputError("must hold only format_version and [[tokens]] entries")
    holders: dict[str, Holder] = {}
    for place, entry in enumerate(entries):
        digest, holder = _entry(entry, f"tokens[{place}]")
        if digest in holders:
            raise InputError(f"repeats the token of {quoted(holders[digest].name)}", holder.name)
        holders[digest] = holder
    return holders


def new_token(holder: Holder) -> tuple[str, str]:
    """Make a token and its entry for the file, which has only its digest."""
    token = f"gmn_{secrets.token_urlsafe(32)}"
    values = {"name": holder.name, "role": holder.role, "sha256": _digest(token)}
    _entry(values, "token")
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in values.items())
    return token, "\n[[tokens]]\n" + "".join(lines)


def _entry(entry: object, field: str) -> tuple[str, Holder]:
    shapes = {"name", "role", "token"}, {"name", "role", "sha256"}
    if not isinstance(entry, dict) or set(entry) not in shapes:
        raise InputError("must have name, role, and either token or sha256", field)
    name, role = entry["name"], entry["role"]
    if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _LONGEST_NAME):
        raise InputError(f"must be 1 to {_LONGEST_NAME} printable characters", f"{field}.name")
    if role not in tuple(Role):
        raise InputError("must be read or write", f"{field}.role")
    if "sha256" in entry:
        if not _DIGEST.fullmatch(str(entry["sha256"])):
            raise InputError("must be 64 hexadecimal digits", f"{field}.sha256")
        return str(entry["sha256"]).lower(), Holder(name, Role(role))
    if not (isinstance(entry["token"], str) and _TOKEN.fullmatch(entry["token"])):
        raise InputError("must be 16 to 1,024 ASCII characters, with no space", f"{field}.token")
    return _digest(entry["token"]), Holder(name, Role(role))


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
