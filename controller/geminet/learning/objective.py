"""The unrolled iteration and its loss. No optimum is needed: the loss is the MLU itself.

The published primal variant, with one logit to a path and no prices, is here for comparison.
A shared network changes each logit from the utilisation and capacity of the path's busiest link,
the MLU and the pair's demand. Its memory grows with the paths, in every iteration.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geminet.learning.scenarios import Scenario
from geminet.network.arrays import Floats, Ints
from geminet.paths.expand import connected_pairs, expand
from geminet.solver.links import Links, live_places
from geminet.solver.model import Iterate, Model
from geminet.solver.problem import Problem
from geminet.solver.published import PublishedModel, sharpened
from geminet.solver.torch_iteration import TorchLinks
from geminet.solver.torch_problem import TorchProblem

# The MLU is smoothed to a p-norm, so that links just below it also get a gradient.
_NORM_ORDER = 300.0
_LENGTH_WEIGHT = 0.15
_BOUND_WEIGHT = 0.25
# Iterations to a proof go with the logarithm of the gap, down to about that which the daemon asks.
_GAP_WEIGHT, _FINEST_GAP = 0.04, 0.004
# That logarithm would neglect the few problems that stay far above their bound: the tail.
_LAGGING_WEIGHT, _LAGGING_GAP = 1.5, 0.02
# Every priced link would join a Newton step, so a price on a link with room costs time.
_NEEDLESS_PRICE_WEIGHT, _ROOMY = 0.1, 0.85
# Iterations count for more as they near this one, and the same from there on.
_FULL_WEIGHT_ITERATION = 10
# Prices this high make the softmin a minimum.
_HARD_PRICE = 1e4
# One chaotic problem must not drown the gradient of the rest of its batch.
_LARGEST_PRICE_GRADIENT = 0.02
_LOGIT_UNIT = 3.0  # of the primal variant


class Batch:
    """Problems seen from torch. Their sweeps run on their device, or else on the kernels."""

    def __init__(self, problems: Sequence[Problem], dtype: torch.dtype = torch.float32) -> None:
        self.problems = problems
        self.actual: Batch | None = None  # what really came, if `problems` are forecasts
        self._parts = [Links(problem) for problem in problems]
        self._on_device = [one for one in problems if isinstance(one, TorchProblem)]
        device = self._on_device[0].sweep.device if self._on_device else "cpu"
        self.links = TorchLinks(self._parts, dtype, device)
        self._constants = [
            [torch.as_tensor(each, device=device) for each in (one.live, one.tree_flow, standing)]
            for one in self._on_device
            for standing in [one.on_all_bundles(one.standing_price)]
        ]
        self._cuts = np.cumsum(self.links.sizes)[:-1]
        self.capacity = np.concatenate([part.capacity for part in self._parts])
        per_flow = np.concatenate([one.metric / one.shortest_distance for one in problems])
        self.stretch_per_utilisation = self.links.capacity.new_tensor(per_flow * self.capacity)

    @classmethod
    def of(cls, scenarios: Sequence[Scenario], device: str | None = None) -> "Batch":
        batch = cls([scenario.problem(device) for scenario in scenarios])
        if scenarios[0].actual is not None:
            told = zip(scenarios, batch.problems, strict=True)
            batch.actual = cls([one.actual_problem(its, device) for one, its in told])
        return batch

    def split(self, values: Tensor) -> list[Floats]:
        return np.split(values.detach().numpy().astype(np.float64), self._cuts)

    def utilisation(self, price: Tensor) -> Tensor:
        if not self._on_device:
            return _Sweep.apply(price, self)  # type: ignore[no-untyped-call,no-any-return]
        flows, prices = [], torch.split(price.double(), self.links.sizes)
        for problem, own, constants in zip(self._on_device, prices, self._constants, strict=True):
            live, tree_flow, standing = constants
            full_price = standing.index_add(0, live, own)[None]
            diverted = _DeviceSweep.apply(full_price, problem)[0]  # type: ignore[no-untyped-call]
            flows.append((tree_flow + diverted).index_select(0, live).clip(min=0))
        return torch.cat(flows).to(price.dtype) / self.links.capacity  # type: ignore[no-any-return]


class _DeviceSweep(torch.autograd.Function):
    """`_Sweep` for one problem on its device, over all bundles."""

    @staticmethod
    def forward(ctx: Any, price: Tensor, problem: TorchProblem) -> Tensor:
        ctx.problem, ctx.price = problem, price.detach()
        return problem.sweep.diverted_flows(problem.demand, price)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        sweep = ctx.problem.sweep
        return sweep.flow_response(ctx.problem.demand, sweep.ratios(ctx.price), gradient), None


class _Sweep(torch.autograd.Function):
    """The sweep for autograd. It keeps only the prices; the backward pass recomputes the ratios."""

    @staticmethod
    def forward(ctx: Any, price: Tensor, batch: Batch) -> Tensor:
        ctx.batch, ctx.prices = batch, batch.split(price)
        flows = [one.flows(own) for one, own in zip(batch.problems, ctx.prices, strict=True)]
        return torch.as_tensor(np.concatenate(flows) / batch.capacity, dtype=price.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        batch = ctx.batch
        changes = batch.split(gradient / torch.as_tensor(batch.capacity))
        parts = zip(batch.problems, ctx.prices, changes, strict=True)
        responses = [problem.flow_response(price, change) for problem, price, change in parts]
        return torch.as_tensor(np.concatenate(responses), dtype=gradient.dtype), None


class Outcome(NamedTuple):
    """What a batch achieved, as [problems]. MLUs are relative to that of shortest paths."""

    loss: Tensor
    mlu: Tensor  # on the real traffic, of the iteration that looked best
    gap: Tensor  # the lowest MLU over the highest bound, on the traffic that the model was told
    stretch: Tensor  # of the last iteration
    price: Tensor  # [links]; the last


def unroll(
    model: Model,
    batch: Batch,
    iterations: int,
    warm_price: Tensor | None = None,
    for_proof: bool = False,
) -> Outcome:
    """Run the model for so many iterations, keeping gradients, and judge the result.

    `for_proof` adds the time to a proved gap to the loss, which a forecast has no use for.
    """
    links = batch.links
    iterate = model.start(links, warm_price)
    prices, loads, actual_loads, bounds = [], [], [], []
    proving = range(min(iterations, 1), iterations + 1)
    if isinstance(model, PublishedModel):  # Its three kinds of proof take turns.
        proving = range(iterations - 2, iterations + 1)
    for iteration in range(iterations + 1):
        _limit_gradient(links, iterate)
        utilisation = batch.utilisation(iterate.price)
        prices.append(iterate.price)
        loads.append(utilisation)
        if batch.actual is not None:
            actual_loads.append(batch.actual.utilisation(iterate.price))
        price, iterate = iterate.price, model.update(links, iterate, utilisation)
        if iteration in proving:
            bounds.append(lower_bound(batch, iterate.proof))

    load, bound = torch.stack(actual_loads or loads), torch.stack(bounds)
    outcome = judged(batch, torch.stack(loads), load, bound, price)
    if isinstance(model, PublishedModel):
        return outcome
    told_mlu = None if batch.actual is None else _mlus(links, torch.stack(loads))
    loss = _shaped_loss(batch.actual or batch, load, bound, told_mlu)
    if for_proof:
        loss = loss + _time_to_proof(links, torch.stack(prices), load, bound)
    return outcome._replace(loss=loss)


def judged(batch: Batch, told: Tensor, actual: Tensor, bound: Tensor, price: Tensor) -> Outcome:
    """The outcome of loads of [iterations, links], with the published loss: the last one's MLU."""
    links, mlu = batch.links, _mlus(batch.links, actual)
    lowest, best = _mlus(links, told.detach()).min(0, keepdim=True)
    stretch = links.totals(actual[-1].detach() * (batch.actual or batch).stretch_per_utilisation)
    gap = lowest[0] / bound.detach().amax(0).clip(min=1e-6)
    return Outcome(mlu[-1], mlu.detach().gather(0, best)[0], gap, stretch, price.detach())


def _mlus(links: TorchLinks, load: Tensor) -> Tensor:
    """Each problem's MLU in each iteration: [iterations, links] to [iterations, problems]."""
    return torch.stack([own.amax(1) for own in torch.split(load, links.sizes, dim=1)], 1)


def _shaped_loss(batch: Batch, load: Tensor, bound: Tensor, told_mlu: Tensor | None) -> Tensor:
    """The loss that rewards a low MLU from early on, short paths and a tight bound."""
    links = batch.links
    weights = [min(1.0, (done + 1) / _FULL_WEIGHT_ITERATION) ** 3 for done in range(len(load))]
    weight = load.new_tensor(weights) / sum(weights)
    stretch = links.totals(load * batch.stretch_per_utilisation)
    cost = _smooth_log_mlus(links, load) + _LENGTH_WEIGHT * torch.log(stretch)
    # The solver keeps its best iterate, so a bold step that fails is only half a mistake.
    # It can choose only by the traffic that it was told.
    kept = torch.cummin(cost if told_mlu is None else told_mlu, 0).indices
    cost = (cost + cost.gather(0, kept)) / 2
    return weight @ cost - _BOUND_WEIGHT * (weight[-len(bound) :] @ torch.log(bound + 1e-6))


def _smooth_log_mlus(links: TorchLinks, load: Tensor) -> Tensor:
    log_load = torch.split(torch.log(load + 1e-9), links.sizes, dim=1)
    return torch.stack([torch.logsumexp(_NORM_ORDER * own, 1) for own in log_load], 1) / _NORM_ORDER


def _time_to_proof(links: TorchLinks, price: Tensor, load: Tensor, bound: Tensor) -> Tensor:
    """The loss that stands for time: the proved gap in each iteration, and Newton's work after."""
    mlu, smooth = _mlus(links, load.detach()), _smooth_log_mlus(links, load)
    log_mlu = torch.log(mlu) + smooth - smooth.detach()  # the true value, with a smooth gradient
    lowest = torch.cummin(log_mlu, 0).values[-len(bound) :]
    gap = (lowest - torch.log(torch.cummax(bound, 0).values + 1e-6)).clip(min=0)
    roomy = load.detach() < _ROOMY * mlu.index_select(1, links.owner)
    needless = links.totals(torch.log1p(price) * roomy) / load.new_tensor(links.sizes)
    lag = (lowest - torch.log(bound.detach().amax(0) + 1e-6) - _LAGGING_GAP).clip(min=0)
    late: Tensor = _NEEDLESS_PRICE_WEIGHT * needless[len(needless) // 2 :].mean(0)
    late += _LAGGING_WEIGHT * lag[len(lag) // 2 :].mean(0)
    return _GAP_WEIGHT * torch.log1p(gap / _FINEST_GAP).mean(0) + late


def lower_bound(batch: Batch, proof: Tensor) -> Tensor:
    """The bound that `proof` gives. It is linear in the prices while the cheapest paths stay."""
    links = batch.links
    with torch.no_grad():
        cheapest = batch.utilisation(_HARD_PRICE * proof / links.max(proof))
    stake = proof * links.root_capacity**2
    return links.totals(stake * cheapest) / links.totals(stake)  # type: ignore[no-any-return]


def _limit_gradient(links: TorchLinks, iterate: Iterate) -> None:
    def limited(gradient: Tensor) -> Tensor:
        size = links.sum(gradient.abs())
        return gradient * (_LARGEST_PRICE_GRADIENT / size.clip(min=_LARGEST_PRICE_GRADIENT))  # type: ignore[no-any-return]

    if iterate.price.requires_grad:
        iterate.price.register_hook(limited)


class _PrimalPaths:
    """The paths of a batch, end to end. Rates are relative to each problem's widest link."""

    def __init__(self, scenarios: Sequence[Scenario], batch: Batch) -> None:
        links, hops, slots, told, came = [], [], [], [], []
        self._width = max(scenario.paths.paths_per_pair for scenario in scenarios)
        self._pairs = first_link = 0
        widest = [own.max() for own in np.split(batch.capacity, np.cumsum(batch.links.sizes)[:-1])]
        for scenario, problem, unit in zip(scenarios, batch.problems, widest, strict=True):
            pairs = connected_pairs(scenario.paths)
            found = expand(scenario.paths, *pairs)
            links.append(live_places(problem)[found.links] + first_link)
            hops.append(np.diff(found.offsets))
            slots.append((found.pair + self._pairs).astype(np.int64) * self._width + found.rank)
            actual = scenario.matrix if scenario.actual is None else scenario.actual
            told.append(scenario.matrix[pairs][found.pair] / unit)
            came.append(actual[pairs][found.pair] / unit)
            self._pairs += len(pairs[0])
            first_link += len(problem.live)
        self._links, lengths = np.concatenate(links), np.concatenate(hops)
        self._starts = np.cumsum(lengths) - lengths
        self._path = torch.as_tensor(np.repeat(np.arange(len(lengths)), lengths))
        self._slot = torch.as_tensor(np.concatenate(slots))
        self.demand, self.actual_demand = (
            _single(np.concatenate(told)),
            _single(np.concatenate(came)),
        )
        unit_by_link = np.repeat(widest, batch.links.sizes)
        self.capacity = _single(batch.capacity / unit_by_link)
        self.actual_capacity = _single((batch.actual or batch).capacity / unit_by_link)

    def ratios(self, logit: Tensor) -> Tensor:
        table = logit.new_full((self._pairs * self._width,), -torch.inf)
        table = table.scatter(0, self._slot, logit).view(self._pairs, self._width)
        return table.T.softmax(0).T.reshape(-1).gather(0, self._slot)

    def link_sums(self, by_path: Tensor) -> Tensor:
        zeros = torch.zeros_like(self.capacity)
        return zeros.scatter_add(0, torch.as_tensor(self._links), by_path.gather(0, self._path))

    def busiest_links(self, utilisation: Tensor) -> Tensor:
        order: Ints = np.argsort(utilisation.detach().numpy(), kind="stable")
        rank = np.argsort(order)
        return torch.as_tensor(order[np.maximum.reduceat(rank[self._links], self._starts)])


def unroll_primal(model: Model, scenarios: Sequence[Scenario], iterations: int) -> Outcome:
    """Unroll the primal variant with `model`'s update network. The hottest links give the bound."""
    batch = Batch.of(scenarios)
    paths, links = _PrimalPaths(scenarios, batch), batch.links
    logit = torch.zeros_like(paths.demand)
    loads, actual_loads = [], []
    for iteration in range(iterations + 1):
        ratio = paths.ratios(logit)
        utilisation = paths.link_sums(paths.demand * ratio) / paths.capacity
        loads.append(utilisation)
        if batch.actual is not None:
            actual_loads.append(
                paths.link_sums(paths.actual_demand * ratio) / paths.actual_capacity
            )
        if iteration < iterations:
            busiest = paths.busiest_links(utilisation)
            by_link = utilisation, paths.capacity, links.max(utilisation)
            inputs = torch.stack([*(one.gather(0, busiest) for one in by_link), paths.demand])
            logit = logit + _LOGIT_UNIT * model.run("update", inputs)[0]
    zero, last = torch.zeros_like(utilisation), utilisation.detach()
    bounds = [lower_bound(batch, sharpened(links, zero, last, turn)) for turn in range(3)]
    told = torch.stack(loads)
    actual = torch.stack(actual_loads) if actual_loads else told
    return judged(batch, told, actual, torch.stack(bounds), zero)


def _single(values: Floats) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32)
