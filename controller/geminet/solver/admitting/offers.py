"""The offered traffic, as it answers link prices: which way it goes, and how much is refused.

Arrays over pairs are [target, source], and arrays over links cover all bundles. Ratios are
[target, source, K] for path tables, and [paths] for listed paths.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from geminet.compiled import parallel_map
from geminet.network.arrays import Floats, Ints
from geminet.paths.expand import expand
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.routes import Routes
from geminet.solver.admitting import kernels
from geminet.solver.admitting.curvature import Sample
from geminet.solver.pairwise import PairRatios, pair_flows, ratios_by_pair
from geminet.solver.problem import destination_ranges

Ratios = Any
_MOST_BIAS, _TINY_SHARE = 15.0, 1e-9


class Offer(ABC):
    """One matrix's routable traffic on its candidate paths."""

    keeps_ratios = False

    def __init__(self, paths: PathSet, matrix: Floats) -> None:
        self.paths, self.is_routable = paths, paths.tables.pair_group != NO_GROUP
        self.demand: Floats = np.multiply(matrix.T, self.is_routable, order="C")
        self.total = float(self.demand.sum())
        self.bias = np.zeros(self.demand.shape)  # added to each pair's worth

    @abstractmethod
    def sweep(self, price: Floats, worth: float, floor: float) -> tuple[Floats, float]:
        """Link flows and the traffic admitted, if refusing costs `worth`.

        Each pair sends the share `floor` at any price.
        """

    @abstractmethod
    def splits(self, price: Floats, worth: float, cut: Floats) -> tuple[Floats, Ratios]:
        """The sweep's shares and ratios, with each path thinned by exp(-its sum of `cut`)."""

    @abstractmethod
    def cheapest(self, price: Floats) -> Floats:
        """The price of each pair's cheapest path; infinite if it has none."""

    @abstractmethod
    def flow(self, share: Floats | float, ratios: Ratios) -> Floats:
        """The link flows if each pair sends this share of its demand."""

    @abstractmethod
    def by_path(self, values: Floats) -> Floats:
        """A value for each pair, in a shape that multiplies ratios."""

    def least_paid(self, price: Floats) -> Floats:
        """The least that each pair can pay with the splits that are open to it."""
        return self.cheapest(price)

    def lean_toward(self, share: Floats, price: Floats, worth: float) -> None:
        """Bias pairs that keep their ratios, so that they admit about `share` at these prices."""
        assert self.keeps_ratios
        wanted = -np.log(kernels.GENEROSITY / share.clip(min=_TINY_SHARE) - 1)
        # A pair that admits all, or nothing, may as well be surer of it.
        least, most = -_MOST_BIAS * (share < 1), _MOST_BIAS * (share > _TINY_SHARE)
        self.bias[:] = np.clip(wanted - worth + self.least_paid(price), least, most)

    def sample(self, chance: Floats) -> Sample:
        """Pick each pair with its chance. A chance of 1 or more is certainty."""
        total = np.minimum(chance.ravel(), 1).cumsum()
        # Even steps along the running total pick as many from each destination as it deserves.
        pairs = np.searchsorted(total, np.arange(0.5, total[-1]))
        routes, standing = self._routes_of(pairs)
        demand = self.demand.ravel()[pairs] / np.minimum(chance.ravel()[pairs], 1)
        paths = self.bias.ravel()[pairs], routes.pair_starts(), routes.link_offsets, routes.links
        if standing is None:
            return Sample(demand, *paths, np.zeros(0), routes.ratio)
        return Sample(demand, *paths, standing, np.zeros(0))

    @abstractmethod
    def _routes_of(self, pairs: Ints) -> tuple[Routes, Floats | None]:
        """These pairs' paths, and their standing prices if the ratios are free."""


class _OnTables(Offer):
    def _run(self, kernel: Callable[..., Any], *arguments: object) -> list[Any]:
        tables, ranges = self.paths.tables, destination_ranges(self.paths)
        return parallel_map(lambda roots: kernel(tables, *roots, *arguments), ranges)

    def _swept(self, kernel: Callable[..., Any], *arguments: object) -> tuple[Floats, float]:
        flows, admitted = zip(*self._run(kernel, self.demand, *arguments), strict=True)
        # Flows that should cancel can leave a rounding error.
        return np.maximum(sum(flows), 0) * self.paths.bundles.live, sum(admitted)

    def cheapest(self, price: Floats) -> Floats:
        out = np.empty(self.demand.shape)
        self._run(kernels.cheapest_prices, price, out)
        return out

    def flow(self, share: Floats | float, ratios: Ratios) -> Floats:
        return pair_flows(self.paths, np.ascontiguousarray((self.demand * share).T), ratios)

    def by_path(self, values: Floats) -> Floats:
        return values[..., None]


class FreeOffer(_OnTables):
    """Traffic that splits by the softmin of link prices on top of `standing_price`."""

    def __init__(self, paths: PathSet, matrix: Floats, standing_price: Floats) -> None:
        super().__init__(paths, matrix)
        self._standing_price, self._waived = standing_price, self.cheapest(standing_price)

    def sweep(self, price: Floats, worth: float, floor: float) -> tuple[Floats, float]:
        full_price = price + self._standing_price
        return self._swept(kernels.admitted_flows, self._waived, full_price, worth, floor)

    def splits(self, price: Floats, worth: float, cut: Floats) -> tuple[Floats, Ratios]:
        share, ratios = np.empty(self.demand.shape), np.empty(self.paths.tables.group_detour.shape)
        full_price = price + self._standing_price
        self._run(kernels.admitted_splits, self._waived, full_price, worth, cut, share, ratios)
        return share, ratios_by_pair(self.paths, ratios)

    def _routes_of(self, pairs: Ints) -> tuple[Routes, Floats | None]:
        found = expand(self.paths, *np.divmod(pairs, len(self.demand))[::-1])
        routes = Routes(pairs[found.pair], np.zeros(0), found.offsets, found.links)
        return routes, routes.sums(self._standing_price) - self._waived.ravel()[routes.pair]


class FixedOffer(_OnTables):
    """Traffic that keeps its ratios, and can only be refused."""

    keeps_ratios = True

    def __init__(self, paths: PathSet, matrix: Floats, ratios: PairRatios) -> None:
        super().__init__(paths, matrix)
        self._ratios = ratios

    def sweep(self, price: Floats, worth: float, floor: float) -> tuple[Floats, float]:
        assert not floor  # Its flows would be constant, so the caller takes them off the room.
        return self._swept(kernels.flows_at_ratios, self.bias, self._ratios, price, worth)

    def splits(self, price: Floats, worth: float, cut: Floats) -> tuple[Floats, Ratios]:
        share = _share(worth + self.bias - self.least_paid(price)) * np.exp(-self._prices(cut)[1])
        return share * self.is_routable, self._ratios

    def least_paid(self, price: Floats) -> Floats:
        return np.asarray(self._prices(price)[0])

    def _routes_of(self, pairs: Ints) -> tuple[Routes, Floats | None]:
        targets, sources = np.divmod(pairs, len(self.demand))
        found = expand(self.paths, sources, targets)
        ratio = self._ratios[targets[found.pair], sources[found.pair], found.rank].astype(float)
        return Routes(pairs[found.pair], ratio, found.offsets, found.links), None

    def _prices(self, price: Floats) -> Floats:
        out = np.empty((2, *self.demand.shape))
        self._run(kernels.prices_at_ratios, self._ratios, price, out)
        return out


class ListedOffer(Offer):
    """Traffic on paths that are listed for every connected pair.

    Without standing prices, it keeps the ratios that `routes` has.
    """

    def __init__(
        self, paths: PathSet, matrix: Floats, routes: Routes, standing_price: Floats | None
    ) -> None:
        super().__init__(paths, matrix)
        self.routes, starts = routes, routes.pair_starts()
        self._starts, self._counts, self._pairs = starts[:-1], np.diff(starts), routes.pairs()
        self._standing, self.keeps_ratios = None, standing_price is None
        if standing_price is not None:
            standing = routes.sums(standing_price)
            self._standing = standing - self._over_pair(np.minimum, standing)

    def _over_pair(self, reduction: np.ufunc, values: Floats) -> Floats:
        """For each path, a reduction over all paths of its pair."""
        return np.asarray(reduction.reduceat(values, self._starts).repeat(self._counts))

    def _by_pair(self, values: Floats, absent: float) -> Floats:
        out = np.full(self.demand.shape, absent)
        out.flat[self._pairs] = values[self._starts]
        return out

    def _choice(self, price: Floats, worth: float) -> tuple[Floats, Floats]:
        """For each path: its pair's share, and its own ratio."""
        paid, ratios = self.routes.sums(price), self.routes.ratio
        if self._standing is None:
            paid = self._over_pair(np.add, ratios * paid)
            return _share(worth + self.by_path(self.bias) - paid), ratios
        lowest = self._over_pair(np.minimum, paid + self._standing)
        weight = np.exp(lowest - paid - self._standing)
        total = self._over_pair(np.add, weight)
        return _share(worth - lowest + np.log(total)), weight / total

    def sweep(self, price: Floats, worth: float, floor: float) -> tuple[Floats, float]:
        share, ratios = self._choice(price, worth)
        rates = self.by_path(self.demand) * (floor + (1 - floor) * share) * ratios
        return self.routes.flow(rates, len(price)), float(rates.sum())

    def splits(self, price: Floats, worth: float, cut: Floats) -> tuple[Floats, Ratios]:
        (share, ratios), thinned = self._choice(price, worth), np.exp(-self.routes.sums(cut))
        if self._standing is None:
            kept = self._over_pair(np.minimum, np.where(ratios > 0, thinned, 1))
        else:
            kept = self._over_pair(np.add, ratios * thinned)
            ratios = np.divide(ratios * thinned, kept, out=ratios, where=kept > 1e-100)
        return self._by_pair(share * kept, 0.0), ratios

    def cheapest(self, price: Floats) -> Floats:
        return self._by_pair(self._over_pair(np.minimum, self.routes.sums(price)), np.inf)

    def least_paid(self, price: Floats) -> Floats:
        if self._standing is not None:
            return self.cheapest(price)
        paid = self.routes.ratio * self.routes.sums(price)
        return self._by_pair(self._over_pair(np.add, paid), np.inf)

    def flow(self, share: Floats | float, ratios: Ratios) -> Floats:
        return self.routes.flow(self.by_path(self.demand * share) * ratios, len(self.paths.bundles))

    def by_path(self, values: Floats) -> Floats:
        return values.ravel()[self.routes.pair]

    def _routes_of(self, pairs: Ints) -> tuple[Routes, Floats | None]:
        chosen = np.isin(self.routes.pair, pairs)
        standing = None if self._standing is None else self._standing[chosen]
        return self.routes.taking(chosen), standing


def _share(margin: Floats) -> Floats:
    """What a pair admits, if refusing costs this much more than sending."""
    return np.asarray(np.minimum(kernels.GENEROSITY / (1 + np.exp(-margin.clip(-600, 50))), 1))
