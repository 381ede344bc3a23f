"""A copy of the daemon's splits, kept up to date from the plan stream."""

from array import array
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

from geminet.v1 import traffic_engineering_pb2 as pb

Pair = tuple[str, str]


class WeightedPath(NamedTuple):
    """A path, and the share of its pair's traffic on it."""

    nodes: tuple[str, ...]
    ratio: float


@dataclass(frozen=True)
class PlanUpdate:
    """A whole plan, and how it differs from the update before. Later ones leave it as it is."""

    plan: pb.PlanSummary
    # Of every connected (source, target), shortest path first. With the base igp, of the steered.
    splits: Mapping[Pair, tuple[WeightedPath, ...]] = field(repr=False)
    changed: Set[Pair] = field(repr=False)  # new, or with other paths or ratios
    removed: Set[Pair] = field(repr=False)  # no longer connected


class _Packed(NamedTuple):
    """One pair's split. An object for each path and ratio would take several times the memory."""

    lengths: bytes
    nodes: bytes
    ratios: bytes


class _Splits(Mapping[Pair, tuple[WeightedPath, ...]]):
    def __init__(self, names: Sequence[str], packed: dict[Pair, _Packed]) -> None:
        self.names = names
        self.packed = packed

    def __getitem__(self, pair: Pair) -> tuple[WeightedPath, ...]:
        lengths, numbers, ratios = self.packed[pair]
        nodes = (self.names[number] for number in array("I", numbers))
        paths = (tuple(islice(nodes, length)) for length in array("I", lengths))
        return tuple(map(WeightedPath, paths, array("d", ratios)))

    def __iter__(self) -> Iterator[Pair]:
        return iter(self.packed)

    def __len__(self) -> int:
        return len(self.packed)


class Mirror:
    """Builds whole plans from the stream's messages. An update cut short leaves no trace."""

    def __init__(self) -> None:
        self._end = pb.UpdateEnd()
        self._current = _Splits((), {})
        self._start(pb.UpdateBegin())

    def resumption(self) -> pb.WatchPlanRequest:
        end = self._end
        return pb.WatchPlanRequest(
            instance_id=end.instance_id, revision=end.revision, plan_number=end.plan_number
        )

    def take(self, message: pb.WatchPlanResponse) -> PlanUpdate | None:
        """Take a message, and return the update that it completes, unless that plan is known."""
        match message.WhichOneof("part"):
            case "begin":
                self._start(message.begin)
            case "paths":
                self._take_paths(message.paths)
            case "ratios":
                self._take_ratios(message.ratios)
            case "end" if message.end != self._end:
                return self._finish(message.end)
        return None

    def _start(self, begin: pb.UpdateBegin) -> None:
        self._begin = begin
        self._changed: set[Pair] = set()
        self._removed: set[Pair] = set()
        if begin.snapshot:
            self._next = _Splits(tuple(begin.nodes), {})
        else:
            self._next = _Splits(self._current.names, self._current.packed.copy())
        self._same_numbers = self._next.names == self._current.names

    def _take_paths(self, chunk: pb.PairPaths) -> None:
        lengths, nodes = array("I", chunk.path_lengths), array("I", chunk.path_nodes)
        ratios, starts = array("d", chunk.ratios), list(accumulate(lengths, initial=0))
        for pair, first, end in self._pairs(chunk):
            if first == end:
                self._next.packed.pop(pair, None)
                self._removed.add(pair)
                continue
            parts = lengths[first:end], nodes[starts[first] : starts[end]], ratios[first:end]
            self._put(pair, _Packed(*(part.tobytes() for part in parts)))

    def _take_ratios(self, chunk: pb.PairRatios) -> None:
        ratios = array("d", chunk.ratios)
        for pair, first, end in self._pairs(chunk):
            self._put(pair, self._next.packed[pair]._replace(ratios=bytes(ratios[first:end])))

    def _pairs(self, chunk: pb.PairPaths | pb.PairRatios) -> Iterator[tuple[Pair, int, int]]:
        """Each pair, and the span of its paths in the chunk."""
        names, spans = self._next.names, pairwise(accumulate(chunk.path_counts, initial=0))
        for source, target, span in zip(chunk.sources, chunk.targets, spans, strict=True):
            yield (names[source], names[target]), *span

    def _put(self, pair: Pair, split: _Packed) -> None:
        """Store a split, and note if it changed, even in a snapshot: a restart changes nothing."""
        self._next.packed[pair] = split
        if self._same_numbers:
            same = split == self._current.packed.get(pair)
        else:
            same = pair in self._current.packed and self._next[pair] == self._current[pair]
        if not same:
            self._changed.add(pair)

    def _finish(self, end: pb.UpdateEnd) -> PlanUpdate:
        if self._begin.snapshot:
            self._removed = self._current.packed.keys() - self._next.packed.keys()
        self._current, self._end = self._next, end
        return PlanUpdate(self._begin.plan, self._current, self._changed, self._removed)
