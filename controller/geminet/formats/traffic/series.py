"""A series of traffic matrices, and how the rates of a table are sorted into one by their time."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from geminet.errors import quoted
from geminet.formats.traffic.dates import intervals_of
from geminet.formats.traffic.options import DemandOptions
from geminet.network.demands import Demands
from geminet.network.topology import Topology

REPEATS_ADD = "Where a pair is listed more than once, its rates add."
TIME_HEADINGS = (
    r"(?:(?:start|utc|local) ?)?"
    r"(?:time|timestamp|date|datetime|interval|period|epoch|slot|step|datum|zeit|uhrzeit)"
    r"\b.*|t|ts|minute|hour|day|week|month|quarter|year|snapshot|sample",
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


class Entries:
    """Collects a table's rates, in memory that grows with them and not with their matrices."""

    def __init__(self, topology: Topology) -> None:
        self._topology, self._size = topology, len(topology.nodes)
        self._spellings: dict[str, int] = {}
        self._places: dict[str, str] = {}
        self._time, self._pair, self._rate = array("q"), array("q"), array("d")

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

    def series(self, options: DemandOptions) -> Series:
        """Sort the rates into a matrix for each time. Repeated pairs of one time add."""
        intervals = intervals_of(self._places, options.date_order)
        count = max(intervals.values(), default=0) + 1
        interval = np.array([intervals[text] for text in self._spellings], int)[self._time]
        order = np.argsort(interval, kind="stable")
        starts = np.searchsorted(interval[order], np.arange(count + 1))
        pair, rate = np.asarray(self._pair), np.asarray(self._rate)
        if count > 1:
            first, last = (pick(intervals, key=intervals.__getitem__) for pick in (min, max))
            options.assume(f"The times run from {quoted(first)} to {quoted(last)}.")

        def read(index: int) -> Demands:
            own = order[starts[index] : starts[index + 1]]
            if options.findings and len(np.unique(pair[own])) < len(own):
                options.assume(REPEATS_ADD)
            matrix = np.bincount(pair[own], rate[own], self._size**2)
            return Demands.from_matrix(self._topology, matrix.reshape(self._size, self._size))

        return Series(read, range(count))
