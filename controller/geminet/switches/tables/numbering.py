"""Labels and group ids: which number stands for which meaning on one switch."""

from collections.abc import Mapping, Set

from geminet.switches.tables.entries import FAILOVER_GROUP, Op, value_of
from geminet.switches.tables.pipeline import (
    GROUP_IDS,
    LABELS,
    failover_meaning,
    is_route,
    label_key,
)
from geminet.switches.tables.programmed import Programmed

_FOREIGN = -1  # the meaning of a number that someone else uses


class Numbering:
    """A number keeps its meaning until it is released. A meaning is a cookie.

    The cookie also picks the number, so a new process tends to choose as the last one did even
    where a switch has lost its tables and cannot tell it.
    """

    def __init__(self, numbers: range) -> None:
        self._numbers = numbers
        self._meaning: dict[int, int] = {}
        self._number: dict[int, int] = {}
        self.changed = False  # set by every change, and left for its reader to clear

    def meanings(self) -> dict[int, int]:
        return {number: meaning for number, meaning in self._meaning.items() if meaning != _FOREIGN}

    def number_for(self, meaning: int) -> int:
        if meaning not in self._number:
            if len(self._meaning) >= len(self._numbers):
                raise OverflowError(f"all {len(self._numbers):,} numbers of a switch are in use")
            place = meaning
            while (number := self._numbers[place % len(self._numbers)]) in self._meaning:
                place += 1
            self._meaning[number], self._number[meaning] = meaning, number
            self.changed = True
        return self._number[meaning]

    def adopt(self, held: Mapping[int, int]) -> bool:
        """Take the meanings that the switch holds. Whether they overruled any chosen before."""
        overruled = False
        for number, meaning in held.items():
            if number not in self._numbers:
                continue
            if self._meaning.get(number) != meaning:
                overruled |= number in self._meaning
                self._release(number)
                self._meaning[number], self.changed = meaning, True
            chosen = self._number.setdefault(meaning, number)
            if held.get(chosen) != meaning:
                self._number[meaning], overruled = number, True
        return overruled

    def release_all_but(self, kept: Set[int | None]) -> None:
        for number in self._meaning.keys() - kept:
            self._release(number)

    def _release(self, number: int) -> None:
        meaning = self._meaning.pop(number, None)
        self.changed = True
        if meaning is not None and self._number.get(meaning) == number:
            del self._number[meaning]


class SwitchNumbers:
    """As in all MPLS, a label is local to the switch that receives it."""

    def __init__(self) -> None:
        self.labels = Numbering(LABELS)
        self.groups = Numbering(GROUP_IDS)

    def adopt(self, programmed: Programmed) -> bool:
        """Whether any number that had been chosen was overruled."""
        labels, groups = {}, {}
        for number, group in programmed.tables.groups.items():
            if group.type == FAILOVER_GROUP and group.buckets:
                first = group.buckets[0]
                label = value_of(Op.SET_LABEL, first.actions) or 0
                groups[number] = failover_meaning(first.watch_port, label)
        for key, flow in programmed.tables.flows.items():
            if key.label is not None and key == label_key(key.label):
                labels[key.label] = flow.cookie
            elif is_route(key) and (group_id := value_of(Op.GROUP, flow.actions)) is not None:
                groups[group_id] = flow.cookie
        labels |= {key.label: _FOREIGN for key in programmed.foreign if key.label is not None}
        return self.groups.adopt(groups) | self.labels.adopt(labels)
