"""Puts the times of a series in order, however they are spelled."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, date, datetime
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats

_DAY_SECONDS = 86_400
_LONGEST = 80
_MONTHS = (
    *("jan|ene", "feb|f[eé]v", "mar|mär|mrz", "apr|avr|abr", "ma[yi]", "jun|juin", "jul|juil"),
    *("aug|ao[uû]|ago", "sep", "o[ck]t", "nov", "d[eé][cz]|dic"),
)
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d{1,2})?")
_CLOCK = re.compile(
    r"(?:(?<=\d)t)?(?<![\d:])(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"|(?= ?[ap]\.?m\b)) ?(?:(?P<half>[ap])\.?m\b\.?)? ?"
    r"(?P<zone>(?:z|utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?|(?:z|utc|gmt)\b)?"
)
_COMPACT = re.compile(r"(\d{4})-?(\d\d)-?(\d\d)[-_t ](\d\d)[-.]?(\d\d)(?:[-.]?(\d\d))?(z?)")
_THREE_PAIRS = re.compile(r"\d\d[-/]\d\d[-/]\d\d(?!\d)")
_LOOKS_DATED = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d")
# Hours east of UTC. Abbreviations that several zones share, such as CST and IST, are left out.
_ZONES = {"cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "mdt": -6, "pst": -8, "pdt": -7}
_FILLER = re.compile(
    r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of)\b"
)


class _Moment(NamedTuple):
    kind: str
    value: float


def is_date_or_clock(text: str) -> bool:
    moments = (_moment(text, order) for order in ("dmy", "mdy"))
    return any(moment and moment.kind != "number" for moment in moments)


def intervals_of(times: Mapping[str, str], date_order: str | None) -> dict[str, int]:
    """The place in the series of each spelling. `times` says where each first stands.

    Labels that are no times, such as "peak", keep the order of the file. Dates that read both day
    first and month first are refused only if that changes their order.
    """
    if len(times) < 2:
        return dict.fromkeys(times, 0)
    orders = [date_order] if date_order else ["dmy", "mdy"]
    if not date_order and all(map(_THREE_PAIRS.match, times)):
        orders.append("ymd")
    readings = [{text: _moment(text, order) for text in times} for order in orders]
    any_is_read = any(any(reading.values()) for reading in readings)
    if not any_is_read and not any(map(_LOOKS_DATED.search, times)):
        return _in_order_of_labels(list(times))
    complete = [reading for reading in readings if all(reading.values())]
    if not complete:
        best = max(readings, key=lambda reading: sum(map(bool, reading.values())))
        text = next(text for text, moment in best.items() if not moment)
        raise InputError(
            f"{quoted(text)} is not a time that can be put in order; "
            "write it like 2030-01-31 14:00, or give --date-order",
            times[text],
        )
    first, *others = (_ranked({t: m for t, m in each.items() if m}, times) for each in complete)
    if any(other != first for other in others):
        text = next(text for text in times if len({each[text] for each in complete}) > 1)
        raise InputError(
            f"{quoted(text)} can be read in several ways, which changes the order of the series; "
            f"give --date-order {' or '.join(orders)}",
            times[text],
        )
    return first


def seconds_of(intervals: Mapping[str, int], date_order: str | None) -> Floats:
    """The time of each interval in seconds, from the result of `intervals_of`."""
    texts = list(
        {place: text for text, place in sorted(intervals.items(), key=itemgetter(1))}.values()
    )
    readings: list[Floats] = []
    for order in [date_order] if date_order else ["dmy", "mdy"]:
        moments = [moment for text in texts if (moment := _moment(text, order))]
        if len(texts) > 1 and len(moments) == len(texts):
            seconds = np.array([moment.value for moment in moments])
            if moments[0].kind == "time of day":
                seconds = np.unwrap(seconds, period=_DAY_SECONDS)
            elif moments[0].kind == "number":  # Unix time, in s, ms, microseconds or ns
                scales = [
                    10.0**power for power in (0, 3, 6, 9) if 1e8 < seconds[0] / 10**power < 1e11
                ]
                seconds = seconds / scales[0] if scales else seconds * 0
            readings += [seconds - seconds[0]] if (np.diff(seconds) > 0).all() else []
    if not readings:
        raise InputError(
            "needs two or more dates or Unix times to show how long an interval is; "
            "or state that, as in --unit bytes/5min"
        )
    if not np.array_equal(readings[0], readings[-1]):
        raise InputError("its dates can be read in several ways; give --date-order dmy or mdy")
    return readings[0]


def _in_order_of_labels(labels: list[str]) -> dict[str, int]:
    """Rank labels as listed, or by a number if only that differs, as in "week 9" and "week 10"."""
    parts = [re.split(r"([0-9]{1,18})", label) for label in labels]
    if {(len(each), each[0], each[-1]) for each in parts} == {(3, parts[0][0], parts[0][-1])}:
        labels = ["".join(each) for each in sorted(parts, key=lambda each: int(each[1]))]
    return {label: place for place, label in enumerate(labels)}


def _ranked(moments: dict[str, _Moment], places: Mapping[str, str]) -> dict[str, int]:
    kind = next(iter(moments.values())).kind
    for text, moment in moments.items():
        if moment.kind != kind:
            raise InputError(
                f"{quoted(text)} is a {moment.kind}, but the first time is a {kind}", places[text]
            )
    values = list(dict.fromkeys(moment.value for moment in moments.values()))
    steps_back = [earlier - later for earlier, later in pairwise(values) if later < earlier]
    passes_midnight = kind == "time of day" and steps_back and min(steps_back) > _DAY_SECONDS / 2
    rank = {
        value: place for place, value in enumerate(values if passes_midnight else sorted(values))
    }
    return {text: rank[moment.value] for text, moment in moments.items()}


def _moment(cell: str, order: str) -> _Moment | None:
    text = " ".join(cell.lower().split())
    if len(text) > _LONGEST:
        return None
    if _NUMBER.fullmatch(text):
        return _Moment("number", float(text.replace(",", ".")))
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups("00"))
    text = " ".join(f"{_ZONES[word]:+}" if word in _ZONES else word for word in text.split())
    seconds, zoned = 0.0, False
    with suppress(ValueError, OverflowError):
        if clock := _CLOCK.search(text):
            seconds, zoned = _seconds(clock), bool(clock["zone"])
            text = f"{text[: clock.start()]} {text[clock.end() :]}"
            if not text.strip():
                return _Moment("time of day", seconds)
        day = _day(text, order)
        midnight = datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()
        return _Moment("date with a zone" if zoned else "date without a zone", midnight + seconds)
    return None


def _seconds(clock: re.Match[str]) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    offset = int(clock["hours"] or 0) * 60 + int(clock["minutes"] or 0)
    return (hour * 60 + minute + (offset if clock["sign"] == "-" else -offset)) * 60 + second


def _day(text: str, order: str) -> date:
    """The date that a text spells. Raises ValueError if it spells none."""
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", text))
    if len(parts) == 2 and any(re.fullmatch(r"\d{4}", part) for part in parts):  # a whole month
        parts = [*sorted(parts, key=lambda part: not re.fullmatch(r"\d{4}", part)), "1"]
    numbers = [part for part in parts if part.isdecimal()]
    if len(parts) == 3 and len(numbers) == 2:
        (word,) = set(parts) - set(numbers)
        (named,) = (n for n, start in enumerate(_MONTHS, 1) if re.match(start, word))
        month = str(named)
        year, day = numbers if len(numbers[0]) == 4 or order == "ymd" else numbers[::-1]
    elif len(parts) == len(numbers) == 3:
        order = "ymd" if len(numbers[0]) == 4 else order
        year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    else:
        raise ValueError
    century = 0 if len(year) > 2 else 1900 if int(year) >= 70 else 2000
    return date(century + int(year), int(month), int(day))
