"""Parsers for the values of settings."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from geminet.daemon.addresses import Address, BgpPeer, parse_host
from geminet.daemon.inputs.snapshot import Mode
from geminet.errors import InputError, quoted
from geminet.formats.findings import NamedColumns, parse_named_column
from geminet.formats.traffic.volumes import parse_measure
from geminet.planning.hedging import DEFAULT_STRENGTH
from geminet.planning.policy import PathPolicy

# More often, and the probes of a link in doubt would not all pass its meter.
LEAST_PROBE_SECONDS = 0.1


def address_or_off(text: str) -> Address | None:
    return None if text == "off" else Address.parse(text)


def file_path(text: str) -> Path:
    if not text or "\0" in text:
        raise InputError(f"must be a path, not {quoted(text)}")
    return Path(text)


def number(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"must be a finite number from 0 up, not {quoted(text)}")


def strength(text: str) -> float:
    named = {"on": DEFAULT_STRENGTH, "true": DEFAULT_STRENGTH, "off": 0.0, "false": 0.0}
    try:
        return named[text.lower()] if text.lower() in named else number(text)
    except InputError:
        raise InputError(f"must be on, off or a number from 0 up, not {quoted(text)}") from None


def stretch(text: str) -> float | None:
    return PathPolicy(max_stretch=number(text)).max_stretch


def mode_name(text: str) -> Mode:
    return Mode(one_of(tuple(Mode))(text))


def on_or_off(text: str) -> bool:
    return one_of(("on", "off", "true", "false"))(text) in ("on", "true")


def whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and len(text) < 20 and least <= int(text) <= most):
            raise InputError(f"must be a whole number from {least} to {most:,}, not {quoted(text)}")
        return int(text)

    return parse


def one_of(choices: tuple[str, ...]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise InputError(f"must be one of {', '.join(choices)}, not {quoted(text)}")
        return text.lower()

    return parse


def positive(text: str) -> float:
    if not (value := number(text)):
        raise InputError("must be above 0")
    return value


def probe_interval(text: str) -> float:
    if 0 < (value := number(text)) < LEAST_PROBE_SECONDS:
        raise InputError(f"must be 0 or at least {LEAST_PROBE_SECONDS:g}, not {quoted(text)}")
    return value


def host_names(text: str) -> tuple[str, ...]:
    return tuple(parse_host(name.strip()) for name in text.split(","))


def bgp_peers(text: str) -> tuple[BgpPeer, ...]:
    peers = tuple(BgpPeer.parse(one.strip()) for one in text.split(","))
    if len({peer.host for peer in peers}) < len(peers):
        raise InputError("names one address twice, and peers are told apart by their addresses")
    return peers


def aliases(text: str) -> tuple[tuple[str, str], ...]:
    parts = [[word.strip() for word in one.split("=", 1)] for one in text.split(",")]
    if not all(len(words) == 2 and all(words) for words in parts):
        raise InputError(f"must be like 192.0.2.1=ams,192.0.2.2=fra, not {quoted(text)}")
    return tuple((alias, node) for alias, node in parts)


def web_address(text: str) -> str:
    """Parse a URL. No message repeats it, since it may hold a password."""
    try:
        parts = urlsplit(text)
        is_plain = parts.username is None and not (parts.query or parts.fragment)
        is_whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        if is_plain and is_whole and re.fullmatch(r"[!-~]+", text):
            return text.rstrip("/")
    except ValueError:
        pass
    raise InputError("must be like http://prometheus:9090, with no user, query or fragment")


def words(text: str) -> str:
    if not text:
        raise InputError("must not be empty")
    return text


def rate_unit(text: str) -> str:
    if parse_measure(text).counts:
        raise InputError(f"must be a rate such as bytes/s, not {quoted(text)}; query the rate()")
    return text


def named_columns(text: str) -> NamedColumns:
    return tuple(map(parse_named_column, re.split(r",(?=\s*\w+=)", text)))


def key_prefix(text: str) -> str:
    if not (text.rstrip("/") and text.isprintable()):
        raise InputError(f"must be like /geminet, not {quoted(text)}")
    return text.rstrip("/")
