"""Lowers the worst MLU after a failure, pass by pass, and then takes back what was needless."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.cheapest import Inbound, Restraints
from geminet.paths.routes import Routes, merged, no_routes
from geminet.solver.protecting.loads import Loads
from geminet.solver.protecting.outages import Outages, network_of
from geminet.solver.protecting.passes import Block, Outcome, restore_pairs, shift_slots
from geminet.solver.protecting.prices import Prices
from geminet.solver.protecting.trials import Market
from geminet.solver.protecting.turns import Terms

_PASSES, _FEWEST_PASSES, _PAIR_PASSES = 120, 24, 1.2e6
_TURNS_PER_PASS, _SEARCHES = 1500, 2
_FIRST_STIFFNESS, _LAST_STIFFNESS = 1.5, 30.0
_USUAL_WORTH = 0.03  # of the usual MLU, against the worst after a failure
_LENGTH_COST, _FEES = 0.03, 0.003  # of the worst MLU: for all distance, and for moving every pair
_HEADROOM = 0.003  # Prices aim this share under a ceiling.
_LEEWAY = 0.5  # of what may be given up: how far early passes may go beyond that
_FEWEST_CASES, _MOST_CASES, _MOST_TIDIED_CASES, _LANES = 32, 64, 256, 16
_SHARE_OF_TIME = 0.8  # The rest is for tidying.
_NEAR = 0.9  # of the level: a failure that could soon bind
_SLACK = 1.001  # what tidying may add to the worst
_RESTORED_QUANTILES = (0.7, 1.0)


class Clock:
    """The time that a search has, unless it is cancelled."""

    def __init__(self, seconds: float, cancelled: Callable[[], bool]) -> None:
        self._started, self._seconds, self._cancelled = time.perf_counter(), seconds, cancelled

    @property
    def share_used(self) -> float:
        return (time.perf_counter() - self._started) / self._seconds

    def is_up(self) -> bool:
        return self._cancelled() or self.share_used >= 1


class Traffic(NamedTuple):
    """One class's pairs, and the limits on their paths."""

    blocks: list[Block]
    rates: Floats  # by target x nodes + source
    limits: tuple[Inbound, Restraints]  # for prices whose mean is 1
    most_paths: int
    seeks_paths: bool
    ceiling: float  # on the usual MLU, with the classes above it


@dataclass(frozen=True, eq=False)
class Standing:
    """A routing, and how it fares. Lists are by class and then by block."""

    blocks: list[list[Block]]
    changed: list[list[Flags]]  # by pair, since the start
    usual: Floats  # [classes, links]; the loads of each class with those above it
    mlus: Floats  # [cases]
    worst: Floats  # [kinds]


class Search:
    """Protects the classes' traffic against some failures. `best` is always fit for use."""

    def __init__(
        self,
        bundles: Bundles,
        outages: Outages,
        is_srlg: Flags,
        classes: list[Traffic],
        slots: int,
        clock: Clock,
    ) -> None:
        self._bundles, self._network, self._classes = bundles, network_of(bundles), classes
        self._slots, self._clock = slots, clock
        # The first cases are the usual network, once for each class, and no link fails in them.
        self._cases = outages._replace(start=np.r_[np.zeros(len(classes), int), outages.start])
        self._kind = np.r_[np.arange(len(classes)), len(classes) + is_srlg]
        self._loads, self._random = Loads(bundles, self._cases), np.random.default_rng(0)
        self._pairs = sum(len(block.pairs) for one in classes for block in one.blocks)
        self._ceiling = np.array([one.ceiling for one in classes])

    def run(self) -> list[Routes] | None:
        """By class, the paths and ratios of the pairs that should change. None if none should."""
        if self._clock.is_up():
            return None
        usual = np.zeros((len(self._classes), len(self._bundles)))
        for level, one in enumerate(self._classes):
            for block in one.blocks:
                if self._clock.is_up():
                    return None
                self._loads.add(block.routes, one.rates)
            usual[level] = self._loads.usual
        blocks = [one.blocks for one in self._classes]
        changed = [[np.zeros(len(block.pairs), bool) for block in own] for own in blocks]
        self._start = self._now = self._standing(blocks, changed, usual)
        # What a unit of length costs, if all distance together is worth the worst MLU.
        self._per_metric = self._bundles.metric / (usual[-1] @ self._bundles.metric)
        best = self._lower()
        if best is not self._start and not self._clock.is_up():
            best = self._tidy(best)
        if self._rank(best, _SLACK) >= self._rank(self._start):
            return None
        parts = zip(best.blocks, best.changed, strict=True)
        return [merged(no_routes(), *map(Block.taking, *own)) for own in parts]

    def _standing(
        self, blocks: list[list[Block]], changed: list[list[Flags]], usual: Floats
    ) -> Standing:
        mlus, worst = self._loads.mlus(), np.zeros(self._kind.max() + 1)
        mlus[: len(usual)] = [self._bundles.mlu(flow) for flow in usual]
        np.maximum.at(worst, self._kind, mlus)
        return Standing(blocks, changed, usual, mlus, worst)

    def _rank(self, standing: Standing, handicap: float = 1.0) -> tuple[bool, float, float]:
        """Lower is better: to be nowhere worse than allowed, then under the ceilings, then cool."""
        count, start = len(self._classes), self._start.worst
        allowed = np.r_[np.maximum(self._ceiling, start[:count]), start[count:]]
        over = standing.worst[:count] / np.maximum(self._ceiling, 1e-300)
        heat = handicap * standing.worst[count:].sum() + _USUAL_WORTH * standing.worst[count - 1]
        return (standing.worst > allowed * (1 + 1e-9)).any(), max(over.max(), 1 + 1e-9), heat

    def _lower(self) -> Standing:
        count, start, best = len(self._classes), self._start.worst, self._start
        ceiling = np.r_[self._ceiling, start[count:]]
        aim = np.maximum(ceiling * (1 - _HEADROOM), 1e-9 * start.max())
        worth = np.where(np.arange(len(start)) < count, _USUAL_WORTH, 1.0)
        prices = Prices(self._kind, len(self._bundles), worth, aim)
        passes = int(np.clip(_PAIR_PASSES / self._pairs, _FEWEST_PASSES, _PASSES))
        sure_regret = np.inf if self._pairs > _TURNS_PER_PASS else 0.0
        for done in range(passes):
            progress = max(done / (passes - 1), self._clock.share_used / _SHARE_OF_TIME)
            if progress > 1:
                break
            cases = self._binding(prices)
            stiffness = _FIRST_STIFFNESS * (_LAST_STIFFNESS / _FIRST_STIFFNESS) ** progress
            capacity = self._cases.taking(cases).capacities(self._bundles)
            bids, slope = prices.bids(cases, self._flows(cases) / capacity, stiffness)
            leeway = _LEEWAY * max(0.0, 1 - progress / 0.6) * np.maximum(ceiling - start, 0)[:count]
            walls = np.r_[self._ceiling + leeway, np.full(len(start) - count, np.inf)]
            level = prices.level[count:].mean()
            market = self._market(cases, walls, _LENGTH_COST * level, bids / slope, slope)
            fee = _FEES * level / self._pairs
            if (regrets := self._shift(market, fee, sure_regret)) is None:
                break
            sure_regret = _sure_regret(regrets[regrets > fee])
            best = min(best, self._now, key=self._rank)
        return best

    def _binding(self, prices: Prices) -> Ints:
        """The usual cases, the failures that have prices, and those that are nearest to it."""
        nearness = self._now.mlus / prices.level[self._kind] + 0.1 * prices.price.any(axis=1)
        nearness[: len(self._classes)] = np.inf
        near = -(-np.count_nonzero(nearness > _NEAR) // _LANES) * _LANES
        return np.sort(np.argsort(-nearness)[: np.clip(near, _FEWEST_CASES, _MOST_CASES)])

    def _flows(self, cases: Ints) -> Floats:
        flows = self._loads.flows(cases)
        flows[: len(self._classes)] = self._now.usual
        return flows

    def _market(
        self, cases: Ints, walls: Floats, length_cost: float, excess: Floats, slope: Floats
    ) -> Market:
        """`walls` are by kind, the rest [cases, links], and all are in units of utilisation."""
        outages = self._cases.taking(cases)
        capacity = outages.capacities(self._bundles)
        alive = np.isfinite(capacity)
        capacity[~alive] = 1.0
        room = walls[self._kind[cases], None] * (1 - 1e-6) * capacity - self._flows(cases)
        metric = np.tile(self._network.metric, (len(cases), 1))
        touched = outages.failure, outages.link
        metric[touched] = np.maximum(metric[touched], outages.metric)
        excess = excess * capacity
        rows = excess, slope * alive / capacity**2, excess + np.maximum(room, 0), 1.0 * alive
        excess, slope, wall, alive = (row.T.copy() for row in rows)
        standing = length_cost * self._per_metric
        return Market(excess, slope, wall, alive, outages, metric, np.ones(len(cases)), standing)

    def _shift(
        self, market: Market, fee: float, sure_regret: float, only_changed: bool = False
    ) -> Floats | None:
        def shift(one: Traffic, _number: int, block: Block, changed: Flags) -> Outcome:
            searches, rates = _SEARCHES * one.seeks_paths, one.rates[block.pairs]
            terms = Terms(float(self._slots), one.most_paths, searches, fee, float(sure_regret))
            rates = rates * changed if only_changed else rates
            return shift_slots(self._network, market, terms, one.limits, block, rates, self._random)

        return self._pass(market, shift, True)

    def _restore(self, market: Market, most_rate: float) -> Floats | None:
        def restore(one: Traffic, number: int, block: Block, changed: Flags) -> Outcome:
            rates = one.rates[block.pairs]
            rates = rates * (changed & (rates <= most_rate))
            return restore_pairs(self._network, market, block, one.blocks[number], rates)

        return self._pass(market, restore, False)

    def _pass(
        self, market: Market, work: Callable[[Traffic, int, Block, Flags], Outcome], changes: bool
    ) -> Floats | None:
        """Work on every block. Returns the pairs' regrets, or None if it was interrupted."""
        now, regrets = self._now, []
        blocks, changed = [list(own) for own in now.blocks], [list(own) for own in now.changed]
        for level, one in enumerate(self._classes):
            market.counts[:] = np.arange(len(market.counts)) >= level
            for number in self._random.permutation(len(one.blocks)):
                if self._clock.is_up():
                    return None
                out = work(one, number, blocks[level][number], changed[level][number])
                blocks[level][number] = out.block
                changed[level][number] = np.where(out.moved, changes, changed[level][number])
                regrets.append(out.regret)
                self._replace(one, now.blocks[level][number], out.block, out.moved)
        self._now = self._standing(blocks, changed, self._usual(blocks))
        return np.concatenate(regrets)

    def _replace(self, one: Traffic, old: Block, new: Block, pairs: Flags) -> None:
        if pairs.any():
            self._loads.add(old.taking(pairs), one.rates, -1.0)
            self._loads.add(new.taking(pairs), one.rates)

    def _usual(self, blocks: list[list[Block]]) -> Floats:
        usual = np.zeros_like(self._now.usual)
        for level, one in enumerate(self._classes[:-1]):
            for routes, _ in blocks[level]:
                usual[level:] += routes.flow(one.rates[routes.pair] * routes.ratio, usual.shape[1])
        usual[-1] = self._loads.usual
        return usual

    def _each(self, standing: Standing) -> Iterator[tuple[Traffic, Block, Flags]]:
        for one, blocks, changed in zip(
            self._classes, standing.blocks, standing.changed, strict=True
        ):
            yield from ((one, *both) for both in zip(blocks, changed, strict=True))

    def _go_back(self, standing: Standing) -> bool:
        """Make an earlier standing the present one. Says whether there was time to."""
        for (one, old, was), (_, new, will) in zip(
            self._each(self._now), self._each(standing), strict=True
        ):
            if self._clock.is_up():
                return False
            self._replace(one, old, new, (was | will) & (standing is not self._now))
        self._now = standing
        return True

    def _tidy(self, best: Standing) -> Standing:
        """Give pairs their first ratios back, the smallest first, and shorten the others' paths."""
        count, start = len(self._classes), self._start.worst
        usual = np.maximum(best.worst[:count], np.minimum(start[:count], self._ceiling))
        walls = np.r_[usual, np.minimum(best.worst * _SLACK, start)[count:]]
        rates = [one.rates[block.pairs[changed]] for one, block, changed in self._each(best)]
        sizes = np.quantile(np.concatenate(rates), _RESTORED_QUANTILES)
        for most_rate in (*sizes, None, np.inf):
            if not self._go_back(best):
                break
            nearness = np.r_[np.full(count, np.inf), (best.mlus / walls[self._kind])[count:]]
            cases = np.sort(np.argsort(-nearness)[:_MOST_TIDIED_CASES])
            free = np.zeros((len(cases), len(self._bundles)))
            market = self._market(cases, walls, 1.0, free, free)
            if most_rate is None:
                done = self._shift(market, 0.01 / self._pairs, 0.0, only_changed=True)
            else:
                done = self._restore(market, most_rate)
            if done is not None and (self._now.worst <= walls * (1 + 1e-9)).all():
                best = self._now
        return best


def _sure_regret(regrets: Floats) -> float:
    """The regret such that, if smaller ones have a turn in proportion, there are not too many."""
    if len(regrets) <= _TURNS_PER_PASS:
        return 0.0
    tails = np.cumsum(np.sort(regrets))[::-1][:_TURNS_PER_PASS]
    return float((tails / (_TURNS_PER_PASS - np.arange(_TURNS_PER_PASS))).min())
