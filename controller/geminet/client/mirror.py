"""A copy of the daemon's splits, kept up to date from the plan stream."""

from array import array
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

from geminet.network.classes import DEFAULT_CLASS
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
    # With the objective throughput: pairs whose traffic does not all fit, and the rate that does.
    admitted: Mapping[Pair, float] = field(default_factory=dict, repr=False)
    # The fields above are of the class `default`, and these are the others, the highest first.
    # One that has gone is listed once more, with all of its pairs removed.
    classes: Mapping[str, "PlanUpdate"] = field(default_factory=dict, repr=False)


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
        self._current: dict[str, _Splits] = {}  # by class
        self._drafts: dict[str, _Draft] = {}

    def resumption(self) -> pb.WatchPlanRequest:
        end = self._end
        return pb.WatchPlanRequest(
            instance_id=end.instance_id,
            revision=end.revision,
            plan_number=end.plan_number,
            with_classes=True,
            with_admitted=True,
        )

    def take(self, message: pb.WatchPlanResponse) -> PlanUpdate | None:
        """Take a message, and return the update that it completes, unless that plan is known."""
        name = message.traffic_class or DEFAULT_CLASS
        match message.WhichOneof("part"):
            case "begin":
                self._start(message.begin)
            case "paths":
                self._drafts[name].take_paths(message.paths)
            case "ratios":
                self._drafts[name].take_ratios(message.ratios)
            case "admitted":
                self._drafts[name].take_admitted(message.admitted)
            case "end" if message.end != self._end:
                return self._finish(message.end)
        return None

    def _start(self, begin: pb.UpdateBegin) -> None:
        names = [*(one.name for one in begin.plan.classes), DEFAULT_CLASS, *self._current]
        nothing = _Splits((), {})
        self._drafts = {
            name: _Draft(begin, self._current.get(name, nothing)) for name in dict.fromkeys(names)
        }

    def _finish(self, end: pb.UpdateEnd) -> PlanUpdate:
        updates = {name: draft.finish() for name, draft in self._drafts.items()}
        default = updates.pop(DEFAULT_CLASS)
        names = {DEFAULT_CLASS, *(one.name for one in default.plan.classes)}
        self._current, self._end = {name: self._drafts[name].splits for name in names}, end
        return replace(default, classes=updates)


class _Draft:
    """One class's part of an update that has yet to end."""

    def __init__(self, begin: pb.UpdateBegin, current: _Splits) -> None:
        self._begin, self._current = begin, current
        self._admitted: dict[Pair, float] = {}
        self._changed: set[Pair] = set()
        self._removed: set[Pair] = set()
        if begin.snapshot:
            self.splits = _Splits(tuple(begin.nodes), {})
        else:
            self.splits = _Splits(self._current.names, self._current.packed.copy())
        self._same_numbers = self.splits.names == self._current.names

    def take_paths(self, chunk: pb.PairPaths) -> None:
        lengths, nodes = array("I", chunk.path_lengths), array("I", chunk.path_nodes)
        ratios, starts = array("d", chunk.ratios), list(accumulate(lengths, initial=0))
        for pair, first, end in self._pairs(chunk):
            if first == end:
                self.splits.packed.pop(pair, None)
                self._removed.add(pair)
                continue
            parts = lengths[first:end], nodes[starts[first] : starts[end]], ratios[first:end]
            self._put(pair, _Packed(*(part.tobytes() for part in parts)))

    def take_ratios(self, chunk: pb.PairRatios) -> None:
        ratios = array("d", chunk.ratios)
        for pair, first, end in self._pairs(chunk):
            self._put(pair, self.splits.packed[pair]._replace(ratios=bytes(ratios[first:end])))

    def take_admitted(self, chunk: pb.AdmittedRates) -> None:
        names = self.splits.names
        for source, target, rate in zip(chunk.sources, chunk.targets, chunk.rates, strict=True):
            self._admitted[names[source], names[target]] = rate

    def _pairs(self, chunk: pb.PairPaths | pb.PairRatios) -> Iterator[tuple[Pair, int, int]]:
        """Each pair, and the span of its paths in the chunk."""
        names, spans = self.splits.names, pairwise(accumulate(chunk.path_counts, initial=0))
        for source, target, span in zip(chunk.sources, chunk.targets, spans, strict=True):
            yield (names[source], names[target]), *span

    def _put(self, pair: Pair, split: _Packed) -> None:
        """Store a split, and note if it changed, even in a snapshot: a restart changes nothing."""
        self.splits.packed[pair] = split
        if self._same_numbers:
            same = split == self._current.packed.get(pair)
        else:
            same = pair in self._current.packed and self.splits[pair] == self._current[pair]
        if not same:
            self._changed.add(pair)

    def finish(self) -> PlanUpdate:
        if self._begin.snapshot:
            self._removed = self._current.packed.keys() - self.splits.packed.keys()
        return PlanUpdate(
            self._begin.plan, self.splits, self._changed, self._removed, self._admitted
        )
