"""Hedging: ratios that also suit traffic which departs from the forecast.

The risk that it minimises is the sum of three convex terms, in units of the expected MLU:

- A bound on the mean MLU in the worse half of outcomes. For any level, that is at most the level
  plus twice the sum of the links' expected excess over it. A link's utilisation is taken as
  logistic, with pairs independent, which gives the excess in closed form.
- A charge wherever one pair's burst would take a link far above the level.
- A small charge on distance, so that traffic which threatens no link takes no detour.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geminet.compiled import even_ranges, single_threaded_blas
from geminet.errors import InputError
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.demands import Demands
from geminet.paths.expand import expand
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.planning.plan import Plan
from geminet.solver.pairwise import PairRatios, pair_flows, path_sums

# Jitter over variance is about 0.3 for a random walk and 1 for noise around a steady level.
_DRIFTING, _NOISY = 0.4, 0.95
_NETWORK_SHARE = 0.7  # A pair's few measurements count for less than those of all pairs.
_MOST_REVERSION = 3.0  # deviations; any more of a forecast's news is not noise
_OWN_BURST, _TYPICAL_BURST = 11.0, 8.0  # deviations: the pair's own, and a typical pair's
_PAIRS_PER_BLOCK = 2**16

# The share of outcomes that count. With all, a pair that dwarfs the rest would stay on few links.
_TAIL = 0.5
_SPREAD = 0.9  # the logistic's scale, in deviations
_LEAST_SPREAD = 0.006  # keeps the risk smooth on links that carry steady traffic
_BURST_WEIGHT = 0.2
_HARMLESS_OVERSHOOT = 0.25
_STEEPEST_OVERSHOOT = 0.2  # The charge is quadratic for this much more, and linear beyond.
_DISTANCE_WEIGHT = 0.003
_BISECTIONS = 20

DEFAULT_STRENGTH = 1.0
_GREATEST_STRENGTH = 1e3  # The forecast counts for nothing by then.
_MOST_PATHS = 80_000  # that may change; this bounds time and memory on a large network
_STEPS = 40
_HEAD_START = 0.02  # for unused paths, since steps multiply ratios
_MOMENTUM, _SCALE_MEMORY, _LONGEST_STEP = 0.5, 0.8, 2.0
_LEAST_RATIO = 1e-3


class Outlook(NamedTuple):
    """The traffic to hedge for, [source, target]. What never varied has no deviation or burst."""

    expected: Floats
    deviation: Floats  # its usual change from one interval to the next
    burst: Floats  # what it may add on a rare occasion


def hedge(
    plan: Plan,
    recent: Sequence[Demands],
    strength: float,
    cancelled: Callable[[], bool] = lambda: False,
) -> Plan:
    """Give up a little MLU on the forecast, for less on the traffic that may really come.

    `plan` was solved on the forecast, and `recent` holds the measurements, oldest first.
    `strength` multiplies the variation seen in them. Once `cancelled()` is true, the best ratios
    so far are kept.
    """
    check_strength(strength)
    if strength and plan.classes:
        raise InputError("cannot be used with classes", "robust")
    if strength == 0 or len(recent) < 2 or cancelled():
        return plan
    started, paths = time.perf_counter(), plan.paths
    routable = paths.tables.pair_group.T != NO_GROUP
    ahead = outlook(plan.demands, recent, routable, min(strength, _GREATEST_STRENGTH))
    if ahead is None or not ahead.expected.any():
        return plan
    ratios = plan.pair_ratios().copy()
    with single_threaded_blas():
        sources, targets = _movable_pairs(paths, ratios, ahead)
        risk = Risk(paths, ratios, ahead, sources, targets)
        ratios[targets, sources] = _descend(risk, ratios[targets, sources].T, cancelled).T
    seconds = {**plan.seconds, "hedge": time.perf_counter() - started}
    return replace(plan.with_ratios(ratios), seconds=seconds)


def check_strength(strength: float, field: str = "strength") -> None:
    if not 0 <= strength < math.inf:
        raise InputError(f"must be a finite number from 0 up, not {strength}", field)


def outlook(
    forecast: Demands, recent: Sequence[Demands], routable: Flags, strength: float
) -> Outlook | None:
    """Estimate how traffic may depart from the forecast; None if no routable pair has varied."""
    mean, variance, jitter = moments(forecast.node_ids, recent)
    varied = routable & (jitter > 0) & (variance > 0)
    if not varied.any():
        return None
    mean, variance, jitter = mean[varied], variance[varied], jitter[varied]

    # Where changes are noise that passes, the mean is a better guess than the latest values.
    noisiness = jitter / variance
    noisiness += _NETWORK_SHARE * (np.average(noisiness, weights=mean) - noisiness)
    reversion = min(strength, 1) * ((noisiness - _DRIFTING) / (_NOISY - _DRIFTING)).clip(0, 1)
    limit = _MOST_REVERSION * np.sqrt(jitter)
    expected = forecast.matrix * routable
    expected[varied] += (reversion * (mean - expected[varied])).clip(-limit, limit)

    # Halfway, in logarithms, to the jitter of a sum of many like flows: in proportion to its rate.
    level = np.maximum(expected[varied], mean / len(recent))
    jitter = np.sqrt(jitter) * np.sqrt(level * (jitter.sum() / level.sum()))
    deviation = np.zeros_like(expected)
    deviation[varied] = strength * np.sqrt(jitter)
    typical = strength * np.sqrt(np.average(jitter, weights=level))
    return Outlook(
        expected, deviation, np.minimum(_OWN_BURST * deviation, _TYPICAL_BURST * typical)
    )


def moments(node_ids: tuple[str, ...], recent: Sequence[Demands]) -> Floats:
    """Each pair's mean, variance and jitter, over the intervals that had both nodes: [3, N, N].

    Jitter is half the mean squared change between neighbouring intervals.
    """
    size = len(node_ids)
    numbers = [{name: place for place, name in enumerate(one.node_ids)} for one in recent]
    places = np.array([[number.get(name, -1) for name in node_ids] for number in numbers], int)
    out = np.empty((3, size, size))
    for first, end in even_ranges(size, size * size // _PAIRS_PER_BLOCK):
        seen = (places[:, first:end, None] >= 0) & (places[:, None, :] >= 0)
        window = seen * np.array(
            [one.matrix[at[first:end]][:, at] for one, at in zip(recent, places, strict=True)]
        )
        count, neighbours = seen.sum(axis=0), seen[1:] & seen[:-1]
        mean = window.sum(axis=0) / np.maximum(count, 1)
        variance = (seen * (window - mean) ** 2).sum(axis=0) / np.maximum(count - 1, 1)
        changes = (neighbours * np.diff(window, axis=0) ** 2).sum(axis=0)
        out[:, first:end] = mean, variance, changes / (2 * np.maximum(neighbours.sum(axis=0), 1))
    return out


class Risk:
    """What hedging minimises, as a function of some pairs' ratios, which are [K, pairs].

    Other pairs keep their `ratios`. A crossing is a pair and a link that some of its paths use.
    """

    def __init__(
        self, paths: PathSet, ratios: PairRatios, outlook: Outlook, sources: Ints, targets: Ints
    ) -> None:
        bundles, found = paths.bundles, expand(paths, sources, targets)
        self._links, hops = len(bundles), np.diff(found.offsets)
        self.present = np.zeros((paths.paths_per_pair, len(sources)), bool)
        self.present[found.rank, found.pair] = True
        slot = found.rank.astype(np.int64) * len(sources) + found.pair
        self._hop_slot = slot.repeat(hops)
        keys = found.pair.astype(np.int64).repeat(hops) * self._links + found.links
        crossings, self._hop_crossing = np.unique(keys, return_inverse=True)
        pair, self._link = np.divmod(crossings, self._links)

        flow = pair_flows(paths, outlook.expected, ratios)
        capacity = np.where(bundles.live, bundles.capacity, np.inf) * bundles.mlu(flow)
        self._live = bundles.live
        self._mean, deviation, self._burst = (
            rates[sources, targets][pair] / capacity[self._link] for rates in outlook
        )
        self._variance = deviation**2

        # What the other pairs add. Their variance is overstated where they split.
        start = ratios[targets, sources].T.astype(float)
        self._other_mean = flow / capacity - self._by_link(self._shares(start) * self._mean)
        variance = outlook.deviation**2
        variance[sources, targets] = 0
        self._other_variance = pair_flows(paths, variance, ratios) / capacity**2

        length = self._by_slot(bundles.metric[self._link])
        distance = length * outlook.expected[sources, targets]
        self._distance = _DISTANCE_WEIGHT * distance / (distance[0].sum() or 1)

    def __call__(self, ratios: Floats, level: float | None = None) -> tuple[float, Floats]:
        """The risk and its gradient at a fixed level, by default that of the tightest bound."""
        share = self._shares(ratios)
        mean = self._other_mean + self._by_link(share * self._mean)
        deviation = np.sqrt(self._other_variance + self._by_link(share**2 * self._variance))
        spread = _SPREAD * deviation + _LEAST_SPREAD
        if level is None:
            level = _tightest_level(mean[self._live], spread[self._live])
        score = (mean - level) / spread
        excess, chance = np.logaddexp(0, score) * self._live / _TAIL, _sigmoid(score) / _TAIL

        overshoot = (mean - level - _HARMLESS_OVERSHOOT)[self._link] + share * self._burst
        slope = overshoot.clip(0, _STEEPEST_OVERSHOOT)
        bursts = _BURST_WEIGHT * slope @ (overshoot - slope / 2)
        risk = level + spread @ excess + bursts + np.vdot(self._distance, ratios)

        by_mean = chance + _BURST_WEIGHT * self._by_link(slope)
        by_variance = _SPREAD * (excess - score * chance) / np.maximum(deviation, 1e-12)
        by_share = (
            by_mean[self._link] * self._mean
            + by_variance[self._link] * self._variance * share
            + _BURST_WEIGHT * slope * self._burst
        )
        return float(risk), self._by_slot(by_share) + self._distance

    def _shares(self, ratios: Floats) -> Floats:
        """For each crossing, the share of its pair's traffic that is on its link."""
        return np.asarray(np.bincount(self._hop_crossing, ratios.ravel()[self._hop_slot]), float)

    def _by_link(self, by_crossing: Floats) -> Floats:
        return np.asarray(np.bincount(self._link, by_crossing, self._links), float)

    def _by_slot(self, by_crossing: Floats) -> Floats:
        """Each path's sum over its crossings: [K, pairs]."""
        sums = np.bincount(self._hop_slot, by_crossing[self._hop_crossing], self.present.size)
        return np.asarray(sums, float).reshape(self.present.shape)


def _tightest_level(mean: Floats, spread: Floats) -> float:
    """The level at which the links' chances of exceeding it sum to `_TAIL`."""
    low, high = (mean - 3 * spread).max(), (mean + math.log(len(mean) / _TAIL) * spread).max()
    for _ in range(_BISECTIONS):
        level = (low + high) / 2
        too_low = _sigmoid((mean - level) / spread).sum() > _TAIL
        low, high = (level, high) if too_low else (low, level)
    return float(high)


def _sigmoid(score: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(score / 2)


def _movable_pairs(paths: PathSet, ratios: PairRatios, ahead: Outlook) -> tuple[Ints, Ints]:
    """The pairs with traffic; if those are too many, the ones that weigh most on busy links."""
    weight, most = (ahead.expected + ahead.deviation).T, _MOST_PATHS // paths.paths_per_pair
    chosen = np.flatnonzero(weight)
    if len(chosen) > most:
        capacity = np.where(paths.bundles.live, paths.bundles.capacity, np.inf)
        utilisation = pair_flows(paths, ahead.expected, ratios) / capacity
        price = (utilisation / utilisation.max()) ** 4 / capacity
        paid = weight * np.einsum("tsk,tsk->ts", path_sums(paths, price, 0.0), ratios)
        chosen = np.sort(chosen[np.argpartition(-paid.ravel()[chosen], most)[:most]])
    targets, sources = np.divmod(chosen, len(weight))
    return sources, targets


def _descend(risk: Risk, start: PairRatios, cancelled: Callable[[], bool]) -> Floats:
    """Minimise the risk by mirror descent, with steps scaled by pair so small ones move too."""
    best = start.astype(float)
    least, logits = risk(best)[0], np.log(best + _HEAD_START)
    direction, scale = np.zeros_like(best), np.zeros(best.shape[1])
    for step in range(_STEPS):
        if cancelled():
            break
        ratios = _softmax(logits, risk.present)
        value, gradient = risk(ratios)
        if value < least:
            least, best = value, ratios
        gradient = (gradient - (gradient * ratios).sum(axis=0)) * risk.present
        direction += (1 - _MOMENTUM) * (gradient - direction)
        scale += (1 - _SCALE_MEMORY) * ((gradient**2 * ratios).sum(axis=0) - scale)
        usual = np.sqrt(scale / (1 - _SCALE_MEMORY ** (step + 1))) + 1e-12
        logits -= (1 - step / _STEPS) * (direction / usual).clip(-_LONGEST_STEP, _LONGEST_STEP)
    best = np.where(best < _LEAST_RATIO, 0, best)
    return np.asarray(best / best.sum(axis=0))


def _softmax(logits: Floats, present: Flags) -> Floats:
    logits = np.where(present, logits, -math.inf)
    weight = np.exp(logits - logits.max(axis=0))
    return np.asarray(weight / weight.sum(axis=0))
