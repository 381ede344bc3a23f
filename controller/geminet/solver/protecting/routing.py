"""The routing that a search changes, with its loads in every case."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.cheapest import Inbound, Restraints
from geminet.paths.routes import Routes, merged, no_routes
from geminet.solver.protecting.loads import Loads
from geminet.solver.protecting.outages import Outages, network_of
from geminet.solver.protecting.passes import Block, Outcome
from geminet.solver.protecting.trials import Market

_UNDER_WALL = 1 - 1e-6  # Ratios end up in single precision.


class Traffic(NamedTuple):
    """One class's pairs, and the limits on their paths."""

    blocks: list[Block]
    rates: Floats  # by target x nodes + source
    limits: tuple[Inbound, Restraints]  # for prices whose mean is 1
    most_paths: int
    seeks_paths: bool
    ceiling: float  # on the usual MLU, with the classes above it


class Part(NamedTuple):
    """One block of one class, as it was at the start."""

    level: int  # its class's place, the highest first
    first: Block
    rates: Floats  # [pairs]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A routing, and how it fares. Lists are by part."""

    blocks: list[Block]
    changed: list[Flags]  # by pair, since the start
    usual: Floats  # [classes, links]; the loads of each class with those above it
    mlus: Floats  # [cases]
    worst: Floats  # [kinds]


class Routing:
    """All classes' paths and ratios. Its first cases are the usual network, once for each class."""

    def __init__(
        self,
        bundles: Bundles,
        outages: Outages,
        is_srlg: Flags,
        classes: list[Traffic],
        is_interrupted: Callable[[], bool],
    ) -> None:
        """Once it has been interrupted, only the snapshots from before are of any use."""
        self.bundles, self.network, self.classes = bundles, network_of(bundles), classes
        self.cases = outages._replace(start=np.r_[np.zeros(len(classes), int), outages.start])
        self.kind = np.r_[np.arange(len(classes)), len(classes) + is_srlg]
        self.parts = [
            Part(level, block, one.rates[block.pairs])
            for level, one in enumerate(classes)
            for block in one.blocks
        ]
        self._loads, self._is_interrupted = Loads(bundles, self.cases), is_interrupted
        self._own = np.zeros((len(classes), len(bundles)))  # each class's usual loads
        for part in self.parts:
            if not is_interrupted():
                self._add(part.level, part.first.routes, 1.0)
        changed = [np.zeros(len(part.rates), bool) for part in self.parts]
        self.start = self.now = self._snapshot([part.first for part in self.parts], changed)

    def matrix(self) -> Floats:
        """[source, target]: the traffic of all classes that has a path."""
        matrix = np.zeros((self.bundles.node_count,) * 2)
        for part in self.parts:
            targets, sources = np.divmod(part.first.pairs, len(matrix))
            matrix[sources, targets] += part.rates
        return matrix

    def utilisation(self, cases: Ints) -> Floats:
        """[cases, links]. The usual cases must lead."""
        return self._flows(cases) / self.cases.taking(cases).capacities(self.bundles)

    def _flows(self, cases: Ints) -> Floats:
        flows = self._loads.flows(cases)
        flows[: len(self.classes)] = self.now.usual
        return flows

    def market(
        self, cases: Ints, walls: Floats, standing: Floats, bids: Floats, slope: Floats
    ) -> Market:
        """`walls` are by kind, `bids` and `slope` [cases, links], all in units of utilisation."""
        outages = self.cases.taking(cases)
        capacity = outages.capacities(self.bundles)
        lives = np.isfinite(capacity)
        capacity[~lives] = 1.0
        room = walls[self.kind[cases], None] * _UNDER_WALL * capacity - self._flows(cases)
        metric, touched = (
            np.tile(self.network.metric, (len(cases), 1)),
            (outages.failure, outages.link),
        )
        metric[touched] = np.maximum(metric[touched], outages.metric)
        over = bids / slope * capacity
        rows = over, slope * lives / capacity**2, over + np.maximum(room, 0), 1.0 * lives
        excess, slope, wall, alive = (row.T.copy() for row in rows)
        return Market(excess, slope, wall, alive, outages, metric, np.ones(len(cases)), standing)

    def work_on(
        self, parts: Iterable[int], market: Market, work: Callable[[int], Outcome], changes: bool
    ) -> bool:
        """Make a pass, and say if it ended. Pairs that move count as changed, or as restored."""
        blocks, changed = list(self.now.blocks), list(self.now.changed)
        for number in parts:
            if self._is_interrupted():
                return False
            market.counts[:] = np.arange(len(market.counts)) >= self.parts[number].level
            block, moved, _ = work(number)
            self._replace(number, block, moved)
            blocks[number], changed[number] = block, np.where(moved, changes, changed[number])
        self.now = self._snapshot(blocks, changed)
        return True

    def go_back(self, snapshot: Snapshot) -> bool:
        """Make an earlier snapshot the present one. Says whether there was time to."""
        for number, block in enumerate(snapshot.blocks):
            if self._is_interrupted():
                return False
            if block is not self.now.blocks[number]:
                self._replace(number, block, snapshot.changed[number] | self.now.changed[number])
        self.now = snapshot
        return True

    def changes(self, snapshot: Snapshot) -> list[Routes]:
        """By class, the paths and ratios of the pairs that have changed."""
        found = [[no_routes()] for _ in self.classes]
        for part, block, changed in zip(self.parts, snapshot.blocks, snapshot.changed, strict=True):
            found[part.level].append(block.taking(changed))
        return [merged(*own) for own in found]

    def _replace(self, number: int, block: Block, pairs: Flags) -> None:
        if pairs.any():
            self._add(self.parts[number].level, self.now.blocks[number].taking(pairs), -1.0)
            self._add(self.parts[number].level, block.taking(pairs), 1.0)

    def _add(self, level: int, routes: Routes, sign: float) -> None:
        self._own[level] -= self._loads.usual
        self._loads.add(routes, self.classes[level].rates, sign)
        self._own[level] += self._loads.usual

    def _snapshot(self, blocks: list[Block], changed: list[Flags]) -> Snapshot:
        usual, mlus = self._own.cumsum(axis=0), self._loads.mlus()
        mlus[: len(usual)] = [self.bundles.mlu(flow) for flow in usual]
        worst = np.zeros(self.kind.max() + 1)
        np.maximum.at(worst, self.kind, mlus)
        return Snapshot(blocks, changed, usual, mlus, worst)
