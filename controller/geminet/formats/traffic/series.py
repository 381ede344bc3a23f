"""A series of traffic matrices, and how the rates of a table are sorted into one by their time."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from geminet.errors import quoted
from geminet.formats.traffic.class_names import RowClasses
from geminet.formats.traffic.dates import intervals_of, seconds_of
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.volumes import Increases, Measure, increases, interval_seconds
from geminet.network.arrays import Floats, Ints
from geminet.network.demands import Demands
from geminet.network.topology import Topology

REPEATS_ADD = "Where a pair is listed more than once, its rates add."
TIME_HEADINGS = (
    r"(?:(?:start|utc|local) ?)?"
    r"(?:time|timestamp|date|datetime|interval|period|epoch|slot|step|datum|zeit|uhrzeit)"
    r"\b.*|t|ts|minute|hour|day|week|month|quarter|year|snapshot|sample"
    r"|(?:traffic ?)?(?:matrix|tm|scenario|case|run|iteration|round)"
    r"(?: ?(?:id|no|number|index|name))?",
)


@dataclass(frozen=True)
class Series(Sequence[Demands]):
    """A sequence of matrices, each read and validated only when asked for."""

    read: Callable[[int], Demands]
    intervals: range

    def __len__(self) -> int:
        return len(self.intervals)

    @overload
    def __getitem__(self, index: int) -> Demands: ...
    @overload
    def __getitem__(self, index: slice) -> "Series": ...
    def __getitem__(self, index: int | slice) -> "Demands | Series":
        if isinstance(index, slice):
            return Series(self.read, self.intervals[index])
        return self.read(self.intervals[index])


def chained(parts: Iterable[Series]) -> Series:
    """Several series, one after the other."""
    places = [(series, at) for series in parts for at in range(len(series))]
    return Series(lambda index: places[index][0][places[index][1]], range(len(places)))


class Entries:
    """Collects a table's rates, in memory that grows with them and not with their matrices."""

    def __init__(self, topology: Topology) -> None:
        self._topology, self._size = topology, len(topology.nodes)
        self._spellings: dict[str, int] = {}
        self._places: dict[str, str] = {}
        self._time: Any = array("q")  # These grow by `add`, or are arrays after `fill`.
        self._pair: Any = array("q")
        self._rate: Any = array("d")
        self._stream: Ints | None = None
        self._classes: RowClasses | None = None

    def time(self, cells: list[str], line: int) -> int:
        """A number for the time in these cells, such as a date and a time of day."""
        text = " ".join(cells)
        if text not in self._spellings:
            self._spellings[text], self._places[text] = len(self._spellings), f"line {line}"
        return self._spellings[text]

    def add(self, time: int, source: int, target: int, rate: float) -> None:
        self._time.append(time)
        self._pair.append(source * self._size + target)
        self._rate.append(rate)

    def fill(
        self,
        times: Ints,
        pairs: Ints,
        rates: Floats,
        streams: Ints | None = None,
        classes: RowClasses | None = None,
    ) -> None:
        """Take all rates. A pair is source x nodes + target. `streams` part one pair's counters."""
        self._time, self._pair, self._rate, self._stream = times, pairs, rates, streams
        self._classes = classes

    def series(self, options: DemandOptions, measure: Measure | None = None) -> Series:
        """Sort the rates into a matrix for each time. Repeated pairs of one time add.

        If `measure` counts, what was added are bits, which the times turn into rates.
        """
        intervals = intervals_of(self._places, options.date_order)
        count = max(intervals.values(), default=0) + 1
        interval = np.array([intervals[text] for text in self._spellings], np.int32)[self._time]
        pair, rate = np.asarray(self._pair), np.asarray(self._rate)
        names, kind = self._classes or ((), np.zeros(len(pair), np.uint8))
        if count > 1:
            first, last = (pick(intervals, key=intervals.__getitem__) for pick in (min, max))
            options.assume(f"The times run from {quoted(first)} to {quoted(last)}.")
        if measure is not None and measure.counts:
            seconds = seconds_of(intervals, options.date_order)
            if measure.counts == "interval":
                rate = rate / (length := interval_seconds(seconds))
                options.assume(f"Each amount passed in {length:g} s, the spacing of the times.")
            else:
                found = self._increases(interval, seconds, options)
                interval, pair = interval[found.rows] - 1, pair[found.rows]
                rate, kind, count = found.rates, kind[found.rows], count - 1
        if (interval[1:] < interval[:-1]).any():
            order = np.argsort(interval.astype(np.min_scalar_type(count)), kind="stable")
            interval, pair, rate, kind = interval[order], pair[order], rate[order], kind[order]
        starts = np.searchsorted(interval, np.arange(count + 1, dtype=interval.dtype))

        def read(index: int) -> Demands:
            own = slice(starts[index], starts[index + 1])
            if options.findings and np.bincount(pair[own]).max(initial=0) > 1:
                options.assume(REPEATS_ADD)
            classes = {
                name: self._sum(pair[own], rate[own] * (kind[own] == number))
                for number, name in enumerate(names)
            }
            return replace(self._sum(pair[own], rate[own]), classes=classes)

        return Series(read, range(count))

    def _sum(self, pairs: Ints, rates: Floats) -> Demands:
        matrix = np.bincount(pairs, rates, self._size**2)
        return Demands.from_matrix(self._topology, matrix.reshape(self._size, self._size))

    def _increases(self, interval: Ints, seconds: Floats, options: DemandOptions) -> Increases:
        streams = np.asarray(self._pair)
        if self._stream is not None:
            streams = streams + self._stream.astype(np.int64) * self._size**2
        found = increases(streams, interval, np.asarray(self._rate), seconds)
        options.assume(
            "The numbers are counters, so each matrix is the rise since the time before."
        )
        if count := int(found.restarted.sum()):
            options.warn(f"counters that fall are taken to have started again from 0: {count:,}")
        if count := int(found.skipped.sum()):
            options.warn(f"where a counter's reading is missing, it counts no traffic: {count:,}")
        return found
