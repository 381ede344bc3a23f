"""The unrolled iteration and its loss. No optimum is needed: the loss is the MLU itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geminet.learning.scenarios import Scenario
from geminet.network.arrays import Floats
from geminet.solver.links import Links
from geminet.solver.model import Iterate, Model
from geminet.solver.problem import Problem
from geminet.solver.published import PublishedModel
from geminet.solver.torch_iteration import TorchLinks

# The MLU is smoothed to a p-norm, so that links just below it also get a gradient.
_NORM_ORDER = 300.0
_LENGTH_WEIGHT = 0.15
_BOUND_WEIGHT = 0.25
_BOUND_EVERY = 3
# Iterations count for more as they near this one, and the same from there on.
_FULL_WEIGHT_ITERATION = 10
# Prices this high make the softmin a minimum.
_HARD_PRICE = 1e4
# One chaotic problem must not drown the gradient of the rest of its batch.
_LARGEST_PRICE_GRADIENT = 0.02


class Batch:
    """Problems whose sweeps run on the compiled kernels, seen from torch."""

    def __init__(self, problems: Sequence[Problem], dtype: torch.dtype = torch.float32) -> None:
        self.problems = problems
        self.actual: Batch | None = None  # what really came, if `problems` are forecasts
        self._parts = [Links(problem) for problem in problems]
        self.links = TorchLinks(self._parts, dtype)
        self._cuts = np.cumsum(self.links.sizes)[:-1]
        self.capacity = np.concatenate([part.capacity for part in self._parts])
        per_flow = np.concatenate([one.metric / one.shortest_distance for one in problems])
        self.stretch_per_utilisation = torch.as_tensor(per_flow * self.capacity, dtype=dtype)

    @classmethod
    def of(cls, scenarios: Sequence[Scenario]) -> "Batch":
        batch = cls([scenario.problem() for scenario in scenarios])
        if scenarios[0].actual is not None:
            batch.actual = cls(list(map(Scenario.actual_problem, scenarios, batch.problems)))
        return batch

    def split(self, values: Tensor) -> list[Floats]:
        return np.split(values.detach().numpy().astype(np.float64), self._cuts)

    def utilisation(self, price: Tensor) -> Tensor:
        return _Sweep.apply(price, self)  # type: ignore[no-untyped-call,no-any-return]


class _Sweep(torch.autograd.Function):
    """Keeps only the prices for the backward pass, which recomputes the ratios from them."""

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
    """Figures are [problems]. MLUs are relative to that of shortest paths."""

    loss: Tensor
    mlu: Tensor  # on the real traffic, of the iteration that looked best
    gap: Tensor  # the lowest MLU over the highest bound, on the traffic that the model was told
    stretch: Tensor  # of the last iteration
    price: Tensor  # [links]; the last


def unroll(
    model: Model, batch: Batch, iterations: int, warm_price: Tensor | None = None
) -> Outcome:
    links = batch.links
    iterate = model.start(links, warm_price)
    loads, actual_loads, bounds = [], [], []
    proving = range(iterations, min(iterations, 3) - 1, -_BOUND_EVERY)
    if isinstance(model, PublishedModel):  # Its three kinds of proof take turns.
        proving = range(iterations - 2, iterations + 1)
    for iteration in range(iterations + 1):
        _limit_gradient(links, iterate)
        utilisation = batch.utilisation(iterate.price)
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
    return outcome._replace(loss=_shaped_loss(batch.actual or batch, load, bound, told_mlu))


def judged(batch: Batch, told: Tensor, actual: Tensor, bound: Tensor, price: Tensor) -> Outcome:
    """From loads of [iterations, links], with the published loss: the last iteration's MLU."""
    links, mlu = batch.links, _mlus(batch.links, actual)
    lowest, best = _mlus(links, told.detach()).min(0, keepdim=True)
    stretch = links.totals(actual[-1].detach() * (batch.actual or batch).stretch_per_utilisation)
    gap = lowest[0] / bound.detach().amax(0).clip(min=1e-6)
    return Outcome(mlu[-1], mlu.detach().gather(0, best)[0], gap, stretch, price.detach())


def _mlus(links: TorchLinks, load: Tensor) -> Tensor:
    """[iterations, links] to [iterations, problems]."""
    return torch.stack([own.amax(1) for own in torch.split(load, links.sizes, dim=1)], 1)


def _shaped_loss(batch: Batch, load: Tensor, bound: Tensor, told_mlu: Tensor | None) -> Tensor:
    """Rewards a low MLU from early on, short paths and a tight bound."""
    links = batch.links
    weights = [min(1.0, (done + 1) / _FULL_WEIGHT_ITERATION) ** 3 for done in range(len(load))]
    weight = load.new_tensor(weights) / sum(weights)
    log_load = torch.split(torch.log(load + 1e-9), links.sizes, dim=1)
    log_mlu = torch.stack([torch.logsumexp(_NORM_ORDER * own, 1) for own in log_load], 1)
    stretch = links.totals(load * batch.stretch_per_utilisation)
    cost = log_mlu / _NORM_ORDER + _LENGTH_WEIGHT * torch.log(stretch)  # [iterations, problems]
    # The solver keeps its best iterate, so a bold step that fails is only half a mistake.
    # It can choose only by the traffic that it was told.
    kept = torch.cummin(cost if told_mlu is None else told_mlu, 0).indices
    cost = (cost + cost.gather(0, kept)) / 2
    return weight @ cost - _BOUND_WEIGHT * torch.log(bound + 1e-6).mean(0)


def lower_bound(batch: Batch, proof: Tensor) -> Tensor:
    """What traffic pays on its cheapest paths is linear in the prices while those paths stay."""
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
