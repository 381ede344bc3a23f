"""The one table of the names under which files give a link's values, and how those are read."""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.fields import delay_ms, parse_capacity, parse_metric, parse_port
from geminet.formats.findings import column_option, role_of
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.table import parse_unit, split_heading
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.formats.topologies.speeds import speed_in

LONGEST_VALUE = 1_000


def _ports(*ends: str) -> tuple[str, ...]:
    kinds = ("port", "port no", "interface", "intf", "if")
    return tuple(f"{end} {kind}" for kind in kinds for end in ends)


# By `Link`'s field. Of the names that an entry has, the first counts. Letter case, spaces, "_" and
# "-" do not matter, and a unit may follow. The empty name is that of a heading that is only a unit.
NAMES = {
    "capacity": (
        *("capacity", "link speed raw", "link capacity", "capacities", "bandwidth"),
        *("link bandwidth", "max link bandwidth", "max bandwidth", "bw", "max bw", "speed"),
        *("link speed", "port speed", "if speed", "if high speed", "line rate", "cap", ""),
    ),
    "metric": (
        *("metric", "igp metric", "ospf metric", "isis metric", "link metric", "metrics"),
        *("weight", "weights", "igp weight", "ospf weight", "link weight"),
        *("igp cost", "ospf cost", "isis cost", "ospf", "isis", "igp"),
        *("cost", "link cost", "costs", "te metric"),
    ),
    "delay_ms": ("delay ms", "delay", "latency"),
    "source_port": _ports("source", "src", "from", "local"),
    "target_port": _ports("target", "dst", "dest", "destination", "to", "remote"),
    "up": (
        *("up", "oper status", "oper state", "operational status", "link status", "link state"),
        *("status", "state", "admin status", "admin state", "enabled", "active", "in service"),
    ),
    "srlgs": ("srlgs", "srlg"),
}
_DEFINED_UNITS = {"maxlinkbandwidth": "byte/s", "ifhighspeed": "Mbit/s"}  # by RFC 8776, RFC 2863
# A value that cannot be read under these is an error. Other tools use the rest for other things.
_SURE_NAMES = frozenset(
    ("capacity", "linkspeedraw", "bandwidth", "bw", "speed", "metric", "weight", "cost", "delayms",
     "up", "srlgs")
)  # fmt: skip
# The Topology Zoo splits a speed over several keys, of which "LinkSpeed" has no unit.
_ZOO_KEYS = frozenset(("linkspeedraw", "linkspeedunits", "linklabel"))
_LOOKS_LIKE = {
    "capacity": re.compile("cap|band|bw|speed|rate|bps|bit|throughput"),
    "metric": re.compile("metric|cost|weight|igp|ospf|isis"),
}
_LINK_COUNT = re.compile("(?:link|member|circuit)?count|qty|quantity|(?:num|lag)?(?:links|members)")
_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "1", "up", "active", "enabled", "wahr", "ja"), True),
    **dict.fromkeys(("connected", "operational", "inservice", "live", "online", "ok"), True),
    **dict.fromkeys(("false", "no", "n", "0", "down", "inactive", "disabled"), False),
    **dict.fromkeys(("maintenance", "inmaintenance", "falsch", "nein", "failed", "planned"), False),
    **dict.fromkeys(("testing", "offline", "disconnected", "outofservice", "shutdown"), False),
    **dict.fromkeys(("decommissioned", "admindown", "administrativelydown"), False),
}


def plain_name(name: str) -> str:
    """A name's plain form, which is the same for `src_port`, `srcPort` and `SRC-PORT`."""
    return name.lower().replace("_", "").replace("-", "").replace(" ", "")


class Meaning(NamedTuple):
    """What a name stands for."""

    field: str
    rank: int  # The lowest counts.
    unit: str


_MEANINGS = {
    plain_name(name): Meaning(field, rank, _DEFINED_UNITS.get(plain_name(name), ""))
    for field, names in NAMES.items()
    for rank, name in enumerate(names)
}


@lru_cache(maxsize=1024)
def meaning_of(name: str) -> Meaning | None:
    """What a key or a heading such as "Bandwidth (Gbps)" stands for, if it is in the table."""
    bare, unit = split_heading(name)
    if not unit:
        return _MEANINGS.get(plain_name(name) or "?") or _MEANINGS.get(plain_name(bare) or "?")
    found = _MEANINGS.get(plain_name(bare))
    if found is None or (not bare and unit.lower().endswith(("ms", "us", "ns", "pps"))):
        return None
    return found._replace(unit=unit)


def _truth(value: object) -> bool | None:
    return _TRUTH.get(re.sub(r"(?<=[a-z])[ _-]", "", str(value).strip().lower()))


def parse_truth(value: object) -> bool:
    if (truth := _truth(value)) is None:
        raise InputError(f"must be true, false, yes, no, 1, 0, up or down, not {quoted(value)}")
    return truth


class LinkFields:
    """Reads the values of one file's links, and tells the builder what it assumed or left unused.

    `read_elsewhere` has the plain names that the caller reads itself. A table gives its `numerals`
    and the `unit` of its title, and then every value that cannot be read is an error.
    """

    def __init__(
        self,
        builder: TopologyBuilder,
        read_elsewhere: Collection[str] = (),
        numerals: Numerals | None = None,
        unit: float | None = None,
    ) -> None:
        self._builder, self._read_elsewhere = builder, read_elsewhere
        self._numerals, self._unit = numerals, unit
        self._reported: set[str] = set()
        self._parsers: dict[str, Callable[[str, object, str], object]] = {
            "capacity": self._capacity,
            "metric": self._metric,
            "delay_ms": self._delay,
            "source_port": self._port,
            "target_port": self._port,
            "up": self._up,
            "srlgs": _groups,
        }

    def choose(self, given: Mapping[str, object]) -> dict[str, tuple[str, str]]:
        """For each field that an entry gives: the key that counts, and its unit."""
        best: dict[str, tuple[float, str, str]] = {}
        from_zoo = not _ZOO_KEYS.isdisjoint(map(plain_name, given))
        candidates = []
        for key, value in given.items():
            if value is None or (from_zoo and plain_name(key) == "linkspeed"):
                continue
            if (meaning := self._meaning(key)) is not None:
                rank = meaning.rank + 0.5 * (key != key.lower())
                is_up = _truth(value) if meaning.field == "up" else None
                if is_up is False:
                    rank = min(rank, -0.25)  # Any state that says down wins, but for a named one.
                candidate = rank, key, meaning.unit
                best[meaning.field] = min(best.get(meaning.field, candidate), candidate)
                if is_up is not None:
                    continue
            candidates.append(key)
        chosen = {key for _, key, _ in best.values()}
        for key in candidates:
            if key not in chosen and key not in self._reported:
                self._leave_unused(key, given[key])
        return {field: (key, unit) for field, (_, key, unit) in best.items()}

    def read(self, given: Mapping[str, object]) -> dict[str, Any]:
        """An entry's values, as `Link`'s fields."""
        chosen = self.choose(given).items()
        found = {field: self.parse(field, key, given[key], unit) for field, (key, unit) in chosen}
        self._builder.note_metric(found.get("metric") is not None)
        return {field: value for field, value in found.items() if value is not None}

    def parse(self, field: str, key: str, value: object, unit: str) -> object:
        """One value, or None for one that means something else here."""
        try:
            with located(field if self._numerals else key):
                if isinstance(value, str) and len(value := value.strip()) > LONGEST_VALUE:
                    raise InputError(f"is longer than the limit of {LONGEST_VALUE:,} characters")
                return self._parsers[field](key, value, unit)
        except InputError as error:
            is_sure = plain_name(key) in _SURE_NAMES and isinstance(value, str | int | float)
            if self._numerals or is_sure or role_of(key, self._builder.columns):
                raise
            if key not in self._reported:
                self._reported.add(key)
                self._builder.findings.leave_unused(key)
                self._builder.findings.warn(
                    f"{quoted(key)} is left unused, since it {error.reason}"
                )
            return None

    def _meaning(self, key: str) -> Meaning | None:
        if (named := role_of(key, self._builder.columns)) is None:
            return meaning_of(key)
        field = "delay_ms" if named[0] == "delay" else named[0]
        if field in NAMES or field == "ignore":
            self._builder.findings.found_columns.add(named)
            return Meaning(field, -1, split_heading(key)[1]) if field in NAMES else None
        return meaning_of(key)  # The name was given for the demands, or for an end.

    def _leave_unused(self, key: str, value: object) -> None:
        findings, plain = self._builder.findings, plain_name(key)
        if plain in self._read_elsewhere:
            return
        findings.leave_unused(key)
        if _is_number(value):
            self._reported.add(key)
            role = next((role for role, words in _LOOKS_LIKE.items() if words.search(plain)), None)
            if role_of(key, self._builder.columns):
                return
            if role:
                findings.warn(
                    f"{quoted(key)} looks like a {role}, and is left unused; give "
                    f"{column_option(role, key)} to read it, or {column_option('ignore', key)}"
                )
            elif _LINK_COUNT.fullmatch(plain):
                findings.warn(
                    f"{quoted(key)} may count parallel links, and is left unused; make each "
                    f"capacity their sum, and give {column_option('ignore', key)}"
                )

    def _capacity(self, key: str, value: object, unit: str) -> float:
        scale = parse_unit(unit) if unit else self._unit
        is_bare = not (isinstance(value, str) and value[-1:].isalpha())
        if plain_name(key) not in ("capacity", "linkspeedraw"):
            bare = f"; a bare number is in {unit or 'bit/s'}" if is_bare and not self._unit else ""
            self._builder.assume(f'Capacities come from "{key}"{bare}.')
        try:
            if self._numerals and isinstance(value, str):
                return parse_capacity(self._numerals.rate(value, scale or 1.0))
            return parse_capacity(parse_capacity(value) * (scale or 1.0 if is_bare else 1.0))
        except InputError:
            if not isinstance(value, str) or (speed := speed_in(value)) is None:
                raise
            return speed

    def _metric(self, key: str, value: object, unit: str) -> float:
        if plain_name(key) != "metric":
            if re.fullmatch(r"0+(?:\.0*)?", str(value)):
                self._builder.assume(f'A "{key}" of 0 means that none is set: the metric is 1.')
                return 1.0
            self._builder.assume(f'Metrics come from "{key}".')
        return parse_metric(self._plain(value))

    def _delay(self, key: str, value: object, unit: str) -> float:
        number = str(value).rstrip("mnuµμsMNUS")
        own_unit = str(value)[len(number) :] or unit
        if not own_unit and plain_name(key) != "delayms":
            self._builder.assume(f'A bare "{key}" is in ms.')
        return delay_ms(str(self._plain(number.strip())), own_unit or "ms")

    def _port(self, key: str, value: object, unit: str) -> int | None:
        """A port's number. Names, and other tools' reserved numbers, cannot be programmed."""
        if is_interface_name(value):
            self._builder.assume("Ports that have names are left out: only switches need numbers.")
            return None
        try:
            return parse_port(value.removesuffix(".0") if isinstance(value, str) else value)
        except InputError:
            if self._numerals and str(value) != "0":
                raise
            return None

    def _up(self, key: str, value: object, unit: str) -> bool:
        if not (up := parse_truth(value)) and plain_name(key) != "up":
            self._builder.assume(f'A link whose "{key}" is {quoted(value)} is down.')
        return up

    def _plain(self, value: object) -> object:
        return self._numerals.plain(value) if self._numerals and isinstance(value, str) else value


def is_interface_name(value: object) -> bool:
    """Whether it is such as "Gi0/0/1", "eth0" or "1/1/3", and no attempt at a number."""
    return isinstance(value, str) and bool(re.match(r"[^\W\d]|\d+[/:]\d", value))


def _groups(key: str, value: object, unit: str) -> tuple[str, ...]:
    names = value if isinstance(value, list) else re.split("[,;|]", str(value))
    return tuple(filter(None, (str(name).strip() for name in names)))


def _is_number(value: object) -> bool:
    if isinstance(value, str):
        return bool(re.match(r"\s*\.?\d", value)) or speed_in(value) is not None
    with suppress(InputError):
        return parse_capacity(value) >= 0
    return False
