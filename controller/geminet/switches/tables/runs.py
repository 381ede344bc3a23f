"""Ragged data in flat arrays, where the items of one owner stand together as a **run**."""

import numpy as np

from geminet.compiled import inner_part, lean_kernel
from geminet.network.arrays import Flags, Ints

_GOLDEN_RATIO = 0x9E3779B97F4A7C15 - 2**64


def spread(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Each run's items in turn: for every item, the number of its run and its own place."""
    run = np.arange(len(counts)).repeat(counts)
    return run, np.arange(len(run)) + (starts + counts - counts.cumsum())[run]


def others_in_turn(starts: Ints, counts: Ints, own: Ints) -> tuple[Ints, Ints]:
    """As `spread`, but round each run from the item after its `own`, which is left out."""
    run, step = spread(own - starts + 1, counts - 1)
    return run, starts[run] + step % counts[run]


def heads(owner: Ints) -> Flags:
    """Whether each item is the first of its run."""
    is_first = np.ones(len(owner), bool)
    is_first[1:] = owner[1:] != owner[:-1]
    return is_first


def ranks(owner: Ints) -> Ints:
    """Each item's place in its run."""
    places = np.arange(len(owner))
    return np.asarray(places - np.maximum.accumulate(places * heads(owner)))


def flagged(places: Ints, count: int) -> Flags:
    """So many flags, set at the given places."""
    flags = np.zeros(count, bool)
    flags[places] = True
    return flags


def mixed(first: Ints, *others: Ints | int) -> Ints:
    """A 64-bit digest of each row of the columns, such that unlike rows do not add up alike."""
    digests = np.array(first, np.int64)
    for column in others:
        _scramble_all(digests)
        digests += column
    _scramble_all(digests)
    return digests


def run_digests(owner: Ints, digests: Ints, owners: int) -> Ints:
    """A digest of each owner's items in their order. It is 0 for one that has none."""
    sums = np.zeros(owners, np.int64)
    owner, digests = (np.require(one, np.int64, ["C", "W"]) for one in (owner, digests))
    _sum_in_order(owner, digests, sums)
    return sums


@inner_part
def scrambled(word: int) -> int:
    """SplitMix64's finaliser."""
    bits = np.uint64(word)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(bits ^ bits >> np.uint64(31)))


@lean_kernel
def _scramble_all(words: Ints) -> None:
    for place in range(len(words)):
        words[place] = scrambled(words[place])


@lean_kernel
def _sum_in_order(owner: Ints, digests: Ints, sums: Ints) -> None:
    first = rank = np.int64(1)
    for place in range(len(owner)):
        rank = rank + first if place and owner[place] == owner[place - 1] else first
        sums[owner[place]] += scrambled(digests[place] + _GOLDEN_RATIO * rank)


def grown(column: Ints, size: int, fill: int = 0) -> Ints:
    """The column, or a longer copy if it is shorter than `size`."""
    if size <= len(column):
        return column
    longer = np.full((size + size // 4, *column.shape[1:]), fill, column.dtype)
    longer[: len(column)] = column
    return longer


class Index:
    """Numbers 64-bit keys from 0 up, in the order in which they first come."""

    def __init__(self) -> None:
        self.count = 0
        self._keys = np.zeros(0, np.int64)
        self._table = np.zeros(0, np.int32)  # hashed; a key's number + 1, or else 0

    @property
    def keys(self) -> Ints:
        return self._keys[: self.count]

    def numbers(self, keys: Ints) -> tuple[Ints, Ints]:
        """Each key's number, and where those that are new first stand among them."""
        self.make_room(len(keys))
        return self._insert(np.ascontiguousarray(keys, np.int64))

    def make_room(self, more: int) -> None:
        most = self.count + more
        self._keys = grown(self._keys, most)
        if 2 * most >= len(self._table):
            known, self.count = self.keys.copy(), 0
            self._table = np.zeros(2 << most.bit_length(), np.int32)
            self._insert(known)

    def _insert(self, keys: Ints) -> tuple[Ints, Ints]:
        numbers, firsts = np.empty_like(keys), np.empty_like(keys)
        new = _number_keys(self._table, self._keys, self.count, keys, numbers, firsts)
        self.count += new
        return numbers, firsts[:new]


@lean_kernel
def _number_keys(
    table: Ints, known: Ints, count: int, keys: Ints, numbers: Ints, firsts: Ints
) -> int:
    """Open addressing. Fills `numbers` and `firsts`, and returns how many keys were new."""
    mask, new = len(table) - 1, 0
    for place in range(len(keys)):
        key = keys[place]
        cell = ((key ^ key >> 29) * _GOLDEN_RATIO) >> 32 & mask
        while table[cell] and known[table[cell] - 1] != key:
            cell = (cell + 1) & mask
        if not table[cell]:
            known[count + new], firsts[new] = key, place
            new += 1
            table[cell] = count + new
        numbers[place] = table[cell] - 1
    return new
