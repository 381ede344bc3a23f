"""Traffic that is counted, not given as a rate: bytes in an interval, and running counters."""

import re
from typing import NamedTuple

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.syntax.table import parse_unit
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.units import parse_rate

VOLUME_HEADING = r"\b(?:(?:[kmgt]i?|kilo|mega|giga)?bytes|octets|(?:if)?(?:hc)?(?:in|out)octets)\b"
_TIMED = re.compile(r"(?P<amount>.+?)(?:\s*/\s*interval|[ -](?P<counter>counter))", re.IGNORECASE)


class Measure(NamedTuple):
    """What a bare number means."""

    bits: float  # in a bare 1: a second, or in all if it is counted
    counts: str | None = None  # "interval" or "counter", which need the times of a series


def parse_measure(text: str) -> Measure:
    """Read a unit such as "Mbps", "bytes/5min", "bytes/interval" or "byte-counter"."""
    if not (timed := _TIMED.fullmatch(text.strip())):
        return Measure(parse_unit(text))
    return Measure(
        parse_unit(f"{timed['amount']}/s"), "counter" if timed["counter"] else "interval"
    )


def scaled_rate(value: object, unit: float) -> float:
    """A JSON value in bit/s. `unit` scales a bare number."""
    has_unit = isinstance(value, str) and value.rstrip()[-1:].isalpha()
    return parse_rate(value) * (1.0 if has_unit else unit)


def ask_for_period(stated: str) -> InputError:
    """The refusal of an amount that says nothing of the time in which it passed."""
    amount = "bytes" if "octet" in stated.lower() else stated
    return InputError(
        f"{quoted(stated)} is an amount, not a rate; give --unit {amount}/5min for each 5 minutes, "
        f"--unit {amount}/interval to go by the times, or --unit {amount}-counter if it only grows"
    )


def interval_seconds(starts: Floats) -> float:
    """The length of the intervals of a regular series, in which some may be missing."""
    steps = np.diff(starts)
    usual = float(np.median(steps)) if len(steps) > 2 else float(steps.min())
    multiples = steps / usual
    if (np.abs(multiples - np.rint(multiples)) > 0.05).any() or multiples.min() < 0.5:
        raise InputError(
            "its times are not evenly spaced, so they do not show how long an interval is; "
            "state that, as in --unit bytes/5min"
        )
    return usual


class Increases(NamedTuple):
    """The rates between the readings of counters."""

    rows: Ints  # the later reading of each
    rates: Floats
    restarted: Flags
    skipped: Flags  # A reading between the two is missing.


def increases(streams: Ints, intervals: Ints, readings: Floats, seconds: Floats) -> Increases:
    """Turn the readings of each stream's counter into rates. `seconds` has each interval's time.

    A counter that falls has restarted, so its new reading is what it has counted since.
    """
    order = np.lexsort((intervals, streams))
    follows = streams[order[1:]] == streams[order[:-1]]
    later, earlier = order[1:][follows], order[:-1][follows]
    steps = intervals[later] - intervals[earlier]
    if (steps == 0).any():
        raise InputError(
            "has two readings of a pair's counter at one time, and no column parts them"
        )
    grown = readings[later] - readings[earlier]
    elapsed = seconds[intervals[later]] - seconds[intervals[earlier]]
    rates = np.where(grown < 0, readings[later], grown) / elapsed
    return Increases(later, rates, grown < 0, steps > 1)
