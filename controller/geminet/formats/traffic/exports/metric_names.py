"""What the name of a metric or a field says about its unit."""

import re

from geminet.errors import InputError, quoted
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.volumes import Measure, parse_measure

_PREFIXES = {"kilo": "k", "mega": "M", "giga": "G", "tera": "T"}
_AMOUNT = re.compile(r"\b([kmgt]i?|kilo|mega|giga|tera|)(bit|byte|octet)s?\b")
_PER_SECOND = re.compile(r"\b(?:per ?(?:s|sec|second)|(?:bit|byte|octet)s? (?:s|sec|second|ps))\b")
# A recording rule's name ends with what was done to the metric.
_RULE_OF_RATE = re.compile(r":(?:(?:sum|avg|max)_)?i?rate_?(?:\d+[smhd])?(?:[_:](?:sum|avg|max))?$")
_OTHER_PERIOD = re.compile(r"\b(?:per|increase|delta|\d+ ?(?:m|min|h|d)|hourly|daily)\b")
_BPS = re.compile(r"(?<![A-Za-z])[kKmMgGtT]?(?:[bB]ps|BPS)(?![a-z])|(?<=[a-z])[KMGT][bB]ps")
_NO_TRAFFIC = re.compile(
    r"\b(?:packets?|pkts?|[km]?pps|errors?|drops?|dropped|discards?|percent|ratio"
    r"|utili[sz]ation|latency|delay|capacity)\b|\bflows(?: total)?$"
)


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name[:200])
    return " ".join(re.findall(r"[a-z0-9]+", spaced.lower()))


def has_unit(name: str) -> bool:
    """Whether a name mentions bits or bytes."""
    return bool(_BPS.search(name[:200]) or _AMOUNT.search(_words(name)))


def is_other_quantity(name: str) -> bool:
    """Whether a name is that of packets, errors or anything else that is not traffic."""
    return bool(_NO_TRAFFIC.search(_words(name)))


def is_traffic(name: str) -> bool:
    general = re.search(r"\b(?:rate|bitrate|traffic|demand|throughput|bandwidth)\b", _words(name))
    return bool(has_unit(name) or general) and not is_other_quantity(name)


def measure_of(name: str, options: DemandOptions, *, is_raw: bool) -> Measure:
    """What a bare number of this metric means. `is_raw`: no function has changed the values."""
    if options.unit is not None:
        given = options.measure("")
        try:
            stated = _unit(name, is_raw)
        except InputError:
            stated = None
        if stated and parse_measure(stated) != given:
            options.warn(f"the name {quoted(name)} means {stated}, but --unit says otherwise")
        return given
    if stated := _unit(name, is_raw):
        options.assume(f"By its name, {quoted(name)} is in the unit {stated}.")
        return options.measure(stated)
    options.warn("nothing says bits or bytes; give --unit bit/s, or --unit bytes/s")
    return options.measure("")


def _unit(name: str, is_raw: bool) -> str | None:
    """The unit as --unit would give it. None if the name says nothing; refused if too little."""
    words = _words(name)
    if is_other_quantity(name):
        raise InputError(
            f"{quoted(name)} does not seem to be traffic in bits or bytes; if it is, give --unit"
        )
    amounts = {
        f"{_PREFIXES.get(prefix, prefix.capitalize())}{'bit' if noun == 'bit' else 'byte'}s"
        for prefix, noun in _AMOUNT.findall(words)
    }
    is_total = words.endswith((" total", " counter"))
    if bps := _BPS.search(name[:200]):
        if not is_total and not any("byte" in amount for amount in amounts):
            return bps[0].replace("BPS", "bps")
    elif len(amounts) == 1:
        (amount,) = amounts
        if _PER_SECOND.search(words) or _RULE_OF_RATE.search(name[-200:]):
            return f"{amount}/s"
        is_snmp = re.fullmatch(r"if(?:HC)?(?:In|Out)Octets", name)
        if is_raw and (is_total or is_snmp) and ":" not in name:
            return f"{amount}-counter"
        if "bit" in amount and not is_total and not _OTHER_PERIOD.search(words):
            return f"{amount}/s"
    elif not amounts and not is_total:
        return None
    amount = min(amounts) if len(amounts) == 1 else "bytes"
    raise InputError(
        f"{quoted(name)} may be a rate, an amount or a counter; give --unit {amount}/s, "
        f"--unit {amount}/interval or --unit {amount}-counter, or --unit bit/s if it was converted"
    )
