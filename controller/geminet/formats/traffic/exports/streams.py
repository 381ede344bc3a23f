"""Turns labelled time series, as monitoring systems keep them, into traffic matrices."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import located
from geminet.formats.findings import column_option, role_of
from geminet.formats.syntax.table import SOURCE, TARGET, Row, split_heading, split_rows
from geminet.formats.traffic.class_names import RowClasses, class_title, row_classes
from geminet.formats.traffic.csv_list import PARTS
from geminet.formats.traffic.dates import intervals_of, seconds_of
from geminet.formats.traffic.exports.metric_names import is_other_quantity, is_traffic
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import Entries, Series, chained
from geminet.formats.traffic.volumes import Measure
from geminet.network.arrays import Floats, Ints
from geminet.network.topology import Topology
from geminet.network.units import LARGEST_RATE

_PLACE = "(?: ?(?:node|router|switch|site|pop|device|host|dc|region|city|location|pe))?"
_ENDS = {
    "source": (SOURCE, rf"(?:source|src|from|origin|ingress){_PLACE}|(?:node|site|pop) src"),
    "target": (TARGET, rf"(?:target|dest(?:ination)?|dst|to|egress){_PLACE}|(?:node|site|pop) dst"),
}
_NO_VALUE = frozenset(("", "nan", "null", "undefined", "-", "n/a", "no data"))
_ONE_MOMENT_SECONDS = 60


@dataclass
class Stream:
    """One time series: what is measured, its labels, and its samples as the file spells them."""

    name: str
    labels: dict[str, str]
    place: str  # where the user finds it in the file
    times: list[str] = field(default_factory=list)
    cells: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # of each sample, if the file has lines

    def add(self, time: str, cell: str, line: int) -> None:
        self.times.append(time)
        self.cells.append(cell)
        self.lines.append(line)

    def place_of(self, sample: int) -> str:
        if not self.lines:
            return f"{self.place}, time {self.times[sample][:40]}"
        line = f"line {self.lines[sample]}"
        return line if self.place.startswith("line ") else f"{line}, {self.place}"


def rows_of(text: str, delimiter: str, skipped: int = 0) -> Iterator[Row]:
    """The rows with content, after `skipped` lines."""
    return (row for row in split_rows(text, delimiter, skipped) if any(row[1]))


def fitted(row: Row, titles: Sequence[str]) -> list[str]:
    """A row's cells, one for each title."""
    line, cells = row
    if any(cells[len(titles) :]) or any(titles[len(cells) :]):
        raise InputError(f"has {len(cells)} cells, but its header {len(titles)}", f"line {line}")
    return cells[: len(titles)] + [""] * (len(titles) - len(cells))


def named_as(role: str, titles: Sequence[str], options: DemandOptions) -> list[str]:
    """The titles to which the user has given a role. They count as found."""
    named = options.named
    hits = {title: entry for title in titles if (entry := role_of(title, named))}
    hits = {title: entry for title, entry in hits.items() if entry[0] == role}
    if options.findings:
        options.findings.found_columns.update(hits.values())
    return list(hits)


def is_part(label: str) -> bool:
    """Whether a label splits a pair's traffic into parts, which add up."""
    return bool(PARTS.fullmatch(split_heading(label)[0]))


def end_labels(role: str, labels: Sequence[str], options: DemandOptions) -> list[str]:
    """The labels that could name the source or the target."""
    if any(entry[0] == role for entry in options.named):
        return named_as(role, labels, options)
    free = [label for label in labels if not role_of(label, options.named)]
    for pattern in _ENDS[role]:
        if found := [label for label in free if re.fullmatch(pattern, split_heading(label)[0])]:
            return found
    return []


def ends_of(labels: Sequence[str], options: DemandOptions) -> tuple[str, str]:
    ends = []
    for role in _ENDS:
        found = end_labels(role, labels, options)
        if len(found) != 1:
            listed = first_few(list(map(quoted, found or labels)), 20) or "none"
            raise InputError(
                f"{'more than one' if found else 'no'} label is known to be the {role} node, "
                f"among {listed}; name it with --column {role}=LABEL"
            )
        ends += found
    return ends[0], ends[1]


def one_metric(streams: list[Stream], options: DemandOptions) -> list[Stream]:
    """The streams of the one metric or field that is the traffic."""
    names = list(dict.fromkeys(stream.name for stream in streams))
    if not names:
        raise InputError("holds no series, so the query matched nothing")
    ignored = named_as("ignore", names, options)
    left = [name for name in names if name not in ignored] or names
    left = [name for name in left if not is_other_quantity(name)] or left
    chosen = named_as("rate", names, options) or list(filter(is_traffic, left)) or left
    if len(chosen) > 1 or ("" in left and chosen != [""] and not named_as("rate", names, options)):
        raise InputError(
            f"more than one could be the rate: {first_few(list(map(quoted, left)), 10)}; "
            f"choose one, as in {column_option('rate', max(chosen[:2], key=bool))}"
        )
    for name in names:
        if name != chosen[0]:
            options.leave_unused(name or "series without a name")
            if name in left and not named_as("rate", names, options):
                options.warn(f"{quoted(name)} is left out; --column rate=NAME picks another")
    return [stream for stream in streams if stream.name == chosen[0]]


def series_from_streams(
    topology: Topology,
    streams: list[Stream],
    options: DemandOptions,
    measure: Measure,
    bits: Callable[[str], float] | None = None,
    ends: tuple[str, str] | None = None,
) -> Series:
    """A matrix for each time. `bits` reads a cell that is more than a bare number."""
    labels = list(dict.fromkeys(label for stream in streams for label in stream.labels))
    source, target = ends or ends_of(labels, options)
    cases, ignored = named_as("time", labels, options), named_as("ignore", labels, options)
    others = [label for label in labels if label not in (source, target, *cases)]
    class_label = class_title(others, options)
    others = [label for label in others if label != class_label]
    for label in others:
        options.leave_unused(label)
    telling = {label for label in others if label not in ignored and not is_part(label)}
    numbers, size = NodeNumbers(topology), len(topology.nodes)
    groups = defaultdict[tuple[str, ...], list[tuple[Stream, int]]](list)
    for stream in streams:
        first, second = (stream.labels.get(end, "") for end in (source, target))
        if not (first and second):
            lacking = quoted(target if first else source)
            options.warn(f"traffic with no {lacking} is left out, as in {stream.place}")
            continue
        with located(stream.place):
            pair = numbers[first] * size + numbers[second]
        groups[tuple(stream.labels.get(label, "") for label in cases)].append((stream, pair))
    if not groups:
        raise InputError(f"has no series with both {quoted(source)} and {quoted(target)}")
    parts = [
        _Samples(group, measure, bits, options).series(topology, telling, class_label)
        for group in groups.values()
    ]
    return chained(parts)


def _values(stream: Stream, unit: float, bits: Callable[[str], float] | None) -> Floats:
    """The samples in bits, with NaN where there is no value."""
    values = np.full(len(stream.cells), np.nan)
    for at, cell in enumerate(stream.cells):
        if cell.lower() in _NO_VALUE:
            continue
        try:
            values[at] = value = bits(cell) if bits else float(cell) * unit
            if not 0 <= value <= LARGEST_RATE:
                raise ValueError
        except InputError as error:
            raise InputError(error.reason, stream.place_of(at)) from None
        except ValueError:
            raise InputError(
                f"must be a finite number from 0, not {quoted(cell)}", stream.place_of(at)
            ) from None
    return values


class _Samples:
    """The samples of many streams, as arrays with an entry for each."""

    def __init__(
        self,
        group: list[tuple[Stream, int]],
        measure: Measure,
        bits: Callable[[str], float] | None,
        options: DemandOptions,
    ) -> None:
        self._options, self._measure = options, measure
        self._streams = streams = [stream for stream, _ in group]
        self._pairs = np.array([pair for _, pair in group])
        counts = [len(stream.cells) for stream in streams]
        self._starts = np.r_[0, np.cumsum(counts)]
        self._stream: Ints = np.repeat(np.arange(len(streams)), counts)
        read = cache(bits) if bits else None
        self._value = np.concatenate([_values(one, measure.bits, read) for one in streams])
        codes: dict[str, int] = {}
        times = (codes.setdefault(time, len(codes)) for one in streams for time in one.times)
        spelling = np.fromiter(times, np.int64)
        firsts = np.unique(spelling, return_index=True)[1].tolist()
        places = dict(zip(codes, map(self._place, firsts), strict=True))
        if "" in places and len(places) > 1:
            raise InputError("has no time", places[""])
        self._intervals = intervals_of(places, options.date_order)
        self._time: Ints = np.array([self._intervals[text] for text in codes], int)[spelling]
        self._kept = np.flatnonzero(~np.isnan(self._value))

    def _place(self, sample: int) -> str:
        stream = int(self._stream[sample])
        return self._streams[stream].place_of(sample - int(self._starts[stream]))

    def series(self, topology: Topology, telling: set[str], class_label: str | None) -> Series:
        if not self._kept.size:
            raise InputError("holds no sample with a value")
        for _, sample in self._repeats(self._stream):
            raise InputError(
                "is a second value of one series at one time; export the labels that tell them "
                "apart, and the times in UTC",
                self._place(sample),
            )
        self._align()
        self._refuse_alternatives(telling)
        kept, spellings = self._kept, {at: text for text, at in self._intervals.items()}
        present, time = np.unique(self._time[kept], return_inverse=True)
        if self._measure.counts == "counter" and len(present) < 2:
            raise InputError(
                "holds one reading of each counter, which gives no rate; export a range of "
                "time, or query the rate"
            )
        pair = self._pairs[self._stream[kept]]
        self._report_gaps(pair, time, len(present))
        entries = Entries(topology)
        for at in present.tolist():
            entries.time([spellings[at]], 0)
        entries.fill(time, pair, self._value[kept], self._stream[kept], self._classes(class_label))
        return entries.series(self._options, self._measure)

    def _classes(self, label: str | None) -> RowClasses | None:
        if label is None:
            return None
        cells = [stream.labels.get(label, "") for stream in self._streams]
        return row_classes(label, cells, self._stream[self._kept], self._options)

    def _repeats(self, of: Ints) -> Iterator[tuple[int, int]]:
        """Two samples at one time that have the same entry in `of`, once for any two streams."""
        keys = of[self._kept] * len(self._intervals) + self._time[self._kept]
        order = np.argsort(keys, kind="stable")
        same = keys[order[1:]] == keys[order[:-1]]
        earlier, later = self._kept[order[:-1][same]], self._kept[order[1:][same]]
        both = self._stream[earlier] * len(self._streams) + self._stream[later]
        first = np.unique(both, return_index=True)[1]
        return zip(earlier[first].tolist(), later[first].tolist(), strict=True)

    def _refuse_alternatives(self, telling: set[str]) -> None:
        """Refuse to add series that may measure the same traffic twice."""
        for earlier, later in self._repeats(self._pairs[self._stream]):
            one, other = (self._streams[self._stream[at]] for at in (earlier, later))
            if one.labels == other.labels:
                raise InputError(f"repeats the series of {one.place}", other.place)
            for label in one.labels | other.labels:
                if label in telling and one.labels.get(label) != other.labels.get(label):
                    raise InputError(
                        f"repeats a pair with another {quoted(label)}, which may count the same "
                        f"traffic twice; give {column_option('ignore', label)} to add them up, or "
                        f"{column_option('time', label)} to read them one after the other",
                        other.place,
                    )

    def _align(self) -> None:
        """Bring together samples that were taken moments apart, as raw scrapes are."""
        kept = self._kept
        stream, time = self._stream[kept], self._time[kept]
        grid = np.sort(time[stream == np.bincount(stream).argmax()])
        if len(grid) == len(np.unique(time)):
            return
        try:
            seconds = seconds_of(self._intervals, self._options.date_order)
        except InputError:
            return
        marks = seconds[grid]
        reach = 0.55 * np.median(np.diff(marks)) if len(grid) > 1 else _ONE_MOMENT_SECONDS
        nearest = grid[np.searchsorted((marks[1:] + marks[:-1]) / 2, seconds[time])]
        distance = np.abs(seconds[nearest] - seconds[time])
        if not (moved := (distance > 0) & (distance <= reach)).any():
            return
        self._options.warn(
            f"the series are not sampled together, so samples up to {distance[moved].max():.3g} s "
            "apart make one matrix; a query with a fixed step avoids that"
        )
        self._time[kept] = time = np.where(moved, nearest, time)
        order = np.argsort(distance, kind="stable")
        keys = (stream * len(self._intervals) + time)[order]
        self._kept = np.sort(kept[order[np.unique(keys, return_index=True)[1]]])

    def _report_gaps(self, pair: Ints, time: Ints, count: int) -> None:
        filled = len(np.unique(pair * count + time))
        if gaps := len(np.unique(self._pairs)) * count - filled:
            self._options.warn(f"where a pair has no value at a time, it has no traffic: {gaps:,}")
        elif np.isin(self._time[np.isnan(self._value)], self._time[self._kept]).any():
            self._options.warn("some series lack values, so their pairs may have too little")
        if not np.isin(self._time, self._time[self._kept]).all():
            self._options.assume("Times at which no series has a value are left out.")
