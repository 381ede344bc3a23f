"""Lowers the worst MLU after a failure, pass by pass, and then takes back what was needless."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from geminet.network.arrays import Floats, Ints
from geminet.paths.bound import any_routing_bound
from geminet.paths.routes import Routes
from geminet.solver.protecting.passes import Outcome, restore_pairs, shift_slots
from geminet.solver.protecting.prices import Prices
from geminet.solver.protecting.routing import Routing, Snapshot
from geminet.solver.protecting.trials import Market
from geminet.solver.protecting.turns import Terms

# A pass looks at so many pairs, and gives turns to those that could gain the most.
_PAIRS_PER_PASS, _TURNS_PER_PASS, _SEARCHES_PER_TURN = 6000, 500, 2
# A search looks at so many pairs in all. In a round, it looks at each once.
_LOOKS, _FEWEST_ROUNDS, _MOST_ROUNDS = 160_000, 4, 120
_THRIFTY_LOOKS = 80_000  # Until then, a search that is done goes on to win back the usual MLU.
_BACKOFF, _FORGIVING = 3.0, 0.8  # A fruitless turn makes the pair's next less likely, for a while.
# Between these shares of its time, a search that lags is hurried on. Before, the clock has no say,
# so that results repeat. The rest is for tidying.
_HURRIED = (0.2, 0.8)
_FIRST_STIFFNESS, _LAST_STIFFNESS, _USUAL_STIFFNESS = 1.5, 30.0, 5.0
# As shares of the worst MLU: what the usual MLU costs, all distance, and moving every pair.
_USUAL_WORTH, _LENGTH_COST, _FEES = 0.15, 0.06, 0.003
_HEADROOM = 0.003  # Prices aim this share under a ceiling.
_LEEWAY, _STRICT_FROM = 0.1, 0.6  # Early passes may pass the ceilings by a share, ever smaller.
_LANES, _MOST_CASES, _MOST_TIDIED_CASES = 16, 48, 256  # Loops take 16 cases at once.
_NEAR, _NEAR_TIDIED, _PRICED_BONUS = 0.95, 0.93, 0.1  # of the level: a failure that may soon bind
_SLACK, _RETRIES = 1.001, 2  # what tidying may add to the worst, and how often it may overstep
_SMALL_PAIRS = 0.7  # the quantile of the pairs that are restored first
_LEAST_SHORTENING = 0.05  # of the distance that a mean pair's traffic travels
_ROUNDING = 1 + 1e-9


class Clock:
    """The time that a search has, unless it is cancelled."""

    def __init__(self, seconds: float, cancelled: Callable[[], bool]) -> None:
        self._started, self._seconds, self._cancelled = time.perf_counter(), seconds, cancelled

    @property
    def share_used(self) -> float:
        return (time.perf_counter() - self._started) / self._seconds

    def is_up(self) -> bool:
        return self._cancelled() or self.share_used >= 1


class Search:
    """Protects a routing, until no routing at all could do better by more than `gap`."""

    def __init__(self, routing: Routing, slots: int, gap: float, clock: Clock) -> None:
        self._routing, self._slots, self._gap, self._clock = routing, slots, gap, clock
        self._pairs, self._matrix = sum(len(part.rates) for part in routing.parts), routing.matrix()
        self._random = np.random.default_rng(0)
        # The price of length at which all distance together costs 1.
        self._length = routing.bundles.metric / (routing.start.usual[-1] @ routing.bundles.metric)
        # By kind. After a failure, the ceiling is the start's MLU, and no routing beats the floor.
        self._start, count = routing.start.worst, len(routing.classes)
        self._is_usual, self._floor = (
            np.arange(len(self._start)) < count,
            np.zeros(len(self._start)),
        )
        ceilings = np.r_[[one.ceiling for one in routing.classes], self._start[count:]]
        self._ceiling = np.maximum(ceilings, 1e-12 * self._start.max())
        # By part and pair: the last regret, and what it is divided by for the chance of a turn.
        self._regret = [np.zeros(len(part.rates)) for part in routing.parts]
        self._backoff = [np.ones(len(part.rates)) for part in routing.parts]

    def run(self) -> list[Routes] | None:
        """By class, the paths and ratios of the pairs that should change. None if none should."""
        best = self._lower()
        gains = (best.worst * max(1 + self._gap, _SLACK) < self._start)[~self._is_usual].any()
        if gains or self._excess(best) < self._excess(self._routing.start):
            return self._routing.changes(self._tidy(best))
        return None

    def _excess(self, snapshot: Snapshot) -> float:
        """The factor by which a usual MLU is above its ceiling, or 1."""
        return float(max((snapshot.worst / self._ceiling / _ROUNDING)[self._is_usual].max(), 1))

    def _rank(self, snapshot: Snapshot) -> tuple[bool, float, float]:
        """Lower is better: to be nowhere worse than allowed, then under the ceilings, then cool."""
        is_barred = (snapshot.worst > _ROUNDING * np.maximum(self._ceiling, self._start)).any()
        heat = snapshot.worst / self._ceiling * np.where(self._is_usual, _USUAL_WORTH, 1)
        return bool(is_barred), self._excess(snapshot), float(heat.sum())

    def _passes(self) -> Iterator[tuple[float, Ints]]:
        """How far the search has come, from 0 to 1, and the parts of the next pass."""
        parts = len(self._routing.parts)
        rounds = int(np.clip(_LOOKS / self._pairs, _FEWEST_ROUNDS, _MOST_ROUNDS))
        each = min(parts, -(-self._pairs // _PAIRS_PER_PASS))
        for done in range(rounds):
            for step, own in enumerate(np.array_split(self._random.permutation(parts), each)):
                if (due := float(np.interp(self._clock.share_used, _HURRIED, (0, 1)))) == 1:
                    return
                yield max((done + step / each) / rounds, due), own

    def _lower(self) -> Snapshot:
        routing, is_usual, best, looks = self._routing, self._is_usual, self._routing.start, 0
        worth, aim = np.where(is_usual, _USUAL_WORTH, 1), self._ceiling * (1 - _HEADROOM)
        prices = Prices(routing.kind, len(routing.bundles), worth, aim)
        sure_regret = np.inf if self._pairs > _TURNS_PER_PASS else 0.0
        for progress, parts in self._passes():
            nearness = routing.now.mlus / prices.level[routing.kind]
            nearness += _PRICED_BONUS * prices.price.any(axis=1)
            cases = self._nearest(nearness, _NEAR, _MOST_CASES)
            stiffness = _FIRST_STIFFNESS * (_LAST_STIFFNESS / _FIRST_STIFFNESS) ** progress
            by_kind = stiffness * np.where(is_usual, _USUAL_STIFFNESS, 1)
            bids, slope = prices.bids(cases, routing.utilisation(cases), by_kind)
            self._raise_floors(cases, bids)
            if self._will_do(best, looks):
                break
            leeway = _LEEWAY * max(0.0, 1 - progress / _STRICT_FROM)
            walls = np.where(is_usual, self._ceiling * (1 + leeway), np.inf)
            level = prices.level[~is_usual].mean()
            market = routing.market(cases, walls, _LENGTH_COST * level * self._length, bids, slope)
            shift = partial(self._shift, market, _FEES * level / self._pairs, sure_regret)
            if not routing.work_on(parts, market, shift, True):
                break
            regrets = np.concatenate([self._regret[at] / self._backoff[at] for at in parts])
            sure_regret, looks = _sure_regret(regrets), looks + len(regrets)
            best = min(best, routing.now, key=self._rank)
        return best

    def _nearest(self, nearness: Floats, least: float, most: int) -> Ints:
        """The usual cases, and the failures that are near enough to binding, of every kind."""
        for kind in range(len(self._start)):
            own = np.flatnonzero(self._routing.kind == kind)
            nearness[own[nearness[own].argmax()]] = np.inf
        count = min(
            -(-int((nearness > least).sum()) // _LANES) * _LANES, max(most, len(self._start))
        )
        return np.sort(np.argsort(-nearness, kind="stable")[:count])

    def _raise_floors(self, cases: Ints, bids: Floats) -> None:
        """Bound every routing after each kind's dearest failure, by its bids and its full links."""
        routing, price = self._routing, np.maximum(bids, 0)
        utilisation = routing.utilisation(cases)
        for kind in np.flatnonzero(~self._is_usual):
            dearest = np.where(routing.kind[cases] == kind, price.sum(axis=1), -1).argmax()
            (capacity,) = routing.cases.taking(cases[[dearest]]).capacities(routing.bundles)
            after = replace(routing.bundles, capacity=np.where(capacity < np.inf, capacity, 0))
            is_full = utilisation[dearest] > _NEAR * utilisation[dearest].max()
            for proof in price[dearest] / capacity, 1.0 * is_full:
                bound = any_routing_bound(after, proof, self._matrix)
                self._floor[kind] = max(self._floor[kind], bound)

    def _will_do(self, best: Snapshot, looks: int) -> bool:
        is_close = best.worst <= (1 + self._gap) * np.where(
            self._is_usual, self._start, self._floor
        )
        is_close |= self._is_usual & (looks >= _THRIFTY_LOOKS)
        return bool(is_close.all()) and self._excess(best) == 1

    def _shift(self, market: Market, fee: float, sure_regret: float, number: int) -> Outcome:
        """A pair whose regret is less than sure has its turn by chance, in proportion."""
        rates, backoff = self._routing.parts[number].rates, self._backoff[number]
        bars = np.maximum(fee, sure_regret * backoff * (1 - self._random.random(len(rates))))
        out = self._give_turns(market, fee, number, rates, bars)
        self._regret[number] = out.regret * (out.regret > fee)
        backoff[:] = np.where(out.regret > bars, _BACKOFF * backoff, backoff**_FORGIVING)
        backoff[out.moved] = 1
        return out

    def _shorten(self, market: Market, number: int) -> Outcome:
        rates = self._routing.parts[number].rates * self._routing.now.changed[number]
        fee = _LEAST_SHORTENING / self._pairs
        return self._give_turns(market, fee, number, rates, np.full(len(rates), fee))

    def _give_turns(
        self, market: Market, fee: float, number: int, rates: Floats, bars: Floats
    ) -> Outcome:
        routing = self._routing
        one, block = routing.classes[routing.parts[number].level], routing.now.blocks[number]
        searches = _SEARCHES_PER_TURN * one.seeks_paths
        terms = Terms(float(self._slots), one.most_paths, searches, float(fee))
        return shift_slots(
            routing.network, market, terms, one.limits, block, rates, bars, self._random
        )

    def _restore(self, most_rate: float, market: Market, number: int) -> Outcome:
        now, part = self._routing.now, self._routing.parts[number]
        rates = part.rates * (now.changed[number] & (part.rates <= most_rate))
        return restore_pairs(self._routing.network, market, now.blocks[number], part.first, rates)

    def _tidy(self, best: Snapshot) -> Snapshot:
        """Give pairs their first ratios back, small ones first, and shorten the others' paths."""
        routing, retries = self._routing, _RETRIES
        usual = np.maximum(best.worst, np.minimum(self._start, self._ceiling))
        walls = np.where(self._is_usual, usual, np.minimum(best.worst * _SLACK, self._ceiling))
        rates = [part.rates[own] for part, own in zip(routing.parts, best.changed, strict=True)]
        small = float(np.quantile(np.concatenate(rates), _SMALL_PAIRS))
        steps: list[Callable[[Market, int], Outcome]] = [
            partial(self._restore, small),
            partial(self._restore, np.inf),
            self._shorten,
        ]
        hottest = np.maximum(routing.start.mlus, best.mlus)
        while steps and retries >= 0 and routing.go_back(best):
            nearness = hottest / np.maximum(walls, 1e-300)[routing.kind]
            cases = self._nearest(nearness, _NEAR_TIDIED, _MOST_TIDIED_CASES)
            ones = np.ones((len(cases), len(routing.bundles)))
            market = routing.market(cases, walls, self._length, ones, ones)
            market.slope[:] = 0  # Only walls and length count.
            work, restores = partial(steps[0], market), len(steps) > 1
            if not routing.work_on(range(len(rates)), market, work, not restores):
                break
            if (routing.now.worst <= walls * _ROUNDING + 1e-12 * walls.max()).all():
                best, steps = routing.now, steps[1:]
            else:  # A failure that was left out has passed its wall.
                hottest, retries = np.maximum(hottest, routing.now.mlus), retries - 1
        return best


def _sure_regret(regrets: Floats) -> float:
    """The regret such that, if smaller ones have a turn in proportion, there are not too many."""
    if np.count_nonzero(regrets) <= _TURNS_PER_PASS:
        return 0.0
    tails = np.cumsum(np.sort(regrets))[::-1][:_TURNS_PER_PASS]
    return float((tails / (_TURNS_PER_PASS - np.arange(_TURNS_PER_PASS))).min())
