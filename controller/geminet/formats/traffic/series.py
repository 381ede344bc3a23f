"""A series of traffic matrices that are read and validated only when asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import overload

from geminet.network.demands import Demands


@dataclass(frozen=True)
class Series(Sequence[Demands]):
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
