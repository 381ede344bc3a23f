"""The learned iteration on a torch device, for several demand matrices on one network."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from geminet.network.arrays import Floats
from geminet.solver import learned
from geminet.solver.links import Array, Links, PathInputs, chunk_destinations, path_chunk
from geminet.solver.model import Model
from geminet.solver.problem import Problem
from geminet.solver.record import REMEMBERED, Record
from geminet.solver.solution import StopReason
from geminet.solver.torch_problem import TorchProblem


class TorchLinks(Links):
    """Several problems' links end to end, as tensors."""

    xp = torch

    def __init__(
        self, parts: Sequence[Links], dtype: torch.dtype, device: torch.device | str = "cpu"
    ) -> None:
        def joined(arrays: list[Array], kind: torch.dtype = dtype) -> torch.Tensor:
            return torch.as_tensor(np.concatenate(arrays), dtype=kind, device=device)

        first_node = np.cumsum([0, *(part.node_count for part in parts)])
        placed = list(zip(parts, first_node, strict=False))
        self.problems = [problem for part in parts for problem in part.problems]
        self.node_count = int(first_node[-1])
        self.sizes = [len(part.capacity) for part in parts]
        self.owner = joined([np.repeat(np.arange(len(parts)), self.sizes)], torch.int64)
        self.source = joined([part.source + first for part, first in placed], torch.int64)
        self.target = joined([part.target + first for part, first in placed], torch.int64)
        self.standing_price = joined([part.standing_price for part in parts])
        self.capacity = joined([part.capacity for part in parts])
        self.shortest_path_utilisation = joined([part.shortest_path_utilisation for part in parts])
        self.log_shortest_path_utilisation = torch.log(self.shortest_path_utilisation + 1e-9)
        self.log_capacity = joined([part.log_capacity for part in parts])
        self.root_capacity = torch.exp(self.log_capacity / 2)
        # A product with this [links, problems] matrix sums faster than a scatter does.
        self._membership = (self.owner[:, None] == torch.arange(len(parts), device=device)).float()

    def single(self, values: Array) -> Array:
        return values.float()

    def totals(self, values: Array) -> Array:
        """Each problem's sum: [..., links] to [..., problems]."""
        return values @ self._membership.to(values.dtype)

    def peaks(self, values: Array) -> Array:
        """Each problem's maximum: [links] to [problems]."""
        return torch.stack([part.max() for part in values.split(self.sizes)])

    def sum(self, values: Array) -> Array:
        return self.totals(values) @ self._membership.to(values.dtype).T

    def max(self, values: Array) -> Array:
        return self.peaks(values).index_select(0, self.owner)

    def sum_by_node(self, values: Array, node: Array) -> Array:
        zeros = values.new_zeros(len(values), self.node_count)
        return zeros.scatter_add(1, node.expand(len(values), -1), values)

    def at_nodes(self, values: Array, node: Array) -> Array:
        return values.gather(1, node.expand(len(values), -1))

    def sum_over_paths(self, inputs: PathInputs, network: Callable[[Array], Array]) -> Array:
        def chunk_sums(problem: Problem, destinations: range) -> Array:
            chunk, like = path_chunk(problem, destinations), self.capacity
            values = network(self.single(like.new_tensor(inputs(problem, chunk)))).to(like.dtype)
            links, hops = (torch.as_tensor(one, device=like.device) for one in chunk[:2])
            zeros = like.new_zeros(len(problem.live))
            return zeros.scatter_add(0, links, values.repeat_interleave(hops))

        sums = []
        for problem in self.problems:
            chunks = chunk_destinations(problem)
            if len(chunks) > 1 and torch.is_grad_enabled():
                # The backward pass spells each chunk out again, so only one is ever in memory.
                parts = [checkpoint(chunk_sums, problem, on, use_reentrant=False) for on in chunks]
            else:
                parts = [chunk_sums(problem, on) for on in chunks]
            sums.append(torch.stack(parts).sum(0))
        return torch.cat(sums)


class DeviceIteration:
    """The iteration's state on a device, as [batch, live links]. `advance` never reads it back."""

    def __init__(
        self, problems: Sequence[TorchProblem], model: Model, warm_price: Floats | None
    ) -> None:
        device = problems[0].sweep.device

        def stacked(arrays: list[Floats]) -> Tensor:
            return torch.as_tensor(np.stack(arrays), device=device)

        self._sweep, live = problems[0].sweep, problems[0].live
        self._live = torch.as_tensor(live, device=device)
        self._demand = torch.cat([problem.demand for problem in problems])
        self._tree_flow = stacked([problem.tree_flow for problem in problems])
        self._capacity = stacked([problem.capacity for problem in problems])
        self._links = TorchLinks([Links(problem) for problem in problems], torch.float64, device)
        weights = {
            name: torch.tensor(array, device=device) for name, array in model.weights.items()
        }
        self._model = replace(model, weights=weights)
        warm = None if warm_price is None else stacked([warm_price] * len(problems)).view(-1)
        self._state = self._model.start(self._links, warm)

        self.price = self.flow = self.proof = torch.zeros_like(self._capacity)
        self.lower_bound = self._capacity.new_zeros(len(problems))
        self.mlu = self.lower_bound + torch.inf
        # Prices and flows. One that is nearly as good as the best may have shorter paths.
        self.recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=REMEMBERED - 1)

    def advance(self) -> None:
        """One sweep, one update and one bound. NaN never compares better, so it is never kept."""
        price = self._state.price.view_as(self.price)
        full_price = self._on_all_bundles(price + self._links.standing_price.view_as(price))
        flow = self._tree_flow + self._sweep.diverted_flows(self._demand, full_price)
        flow = flow.index_select(1, self._live).clip(min=0)
        mlu = (flow / self._capacity).amax(dim=1)
        self.recent.append((price, flow))
        better = mlu < self.mlu
        self.mlu = torch.where(better, mlu, self.mlu)
        self.price = torch.where(better[:, None], price, self.price)
        self.flow = torch.where(better[:, None], flow, self.flow)

        utilisation = flow.view(-1) / self._links.capacity
        self._state = self._model.update(self._links, self._state, utilisation)
        proof = self._state.proof.view_as(price)
        full_proof = self._on_all_bundles(proof)
        paid = (full_proof * self._tree_flow).sum(dim=1)
        paid += self._sweep.cheapest_saving(self._demand, full_proof)
        bound = paid / (proof * self._capacity).sum(dim=1)
        better = bound > self.lower_bound
        self.lower_bound = torch.where(better, bound, self.lower_bound)
        self.proof = torch.where(better[:, None], proof, self.proof)

    def status(self) -> Tensor:
        """[3, batch]: the best MLU, the best bound, and whether the prices are finite."""
        finite = self._state.price.view_as(self.price).isfinite().all(dim=1)
        return torch.stack([self.mlu, self.lower_bound, finite.double()])

    def _on_all_bundles(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self._tree_flow).index_copy_(1, self._live, values)


def iterate(
    records: Sequence[Record],
    model: Model,
    limit: int | None,
    warm_price: Floats | None,
) -> StopReason | None:
    """Run `learned.iterate` on a device, until every problem is proved or has stalled."""
    run = DeviceIteration([cast(TorchProblem, one.problem) for one in records], model, warm_price)
    gap, trace = records[0].gap, []
    while True:
        run.advance()
        mlu, bound, finite = run.status().cpu().numpy()  # the one synchronisation
        trace.append(mlu)
        count, unproved = len(trace) - 1, mlu > (1 + gap) * bound
        reason = StopReason.ITERATION_LIMIT if count == limit else records[0].interruption()
        if reason is not None or not finite.all():
            break
        mlus = np.array(trace).T[unproved].tolist()
        if limit is None and all(learned.has_stalled(one, records[0]) for one in mlus):
            break

    points = [*run.recent, (run.price, run.flow)]
    proof, *found = torch.stack([run.proof, *chain(*points)]).cpu().numpy()
    for place, record in enumerate(records):
        record.iterations = count
        record.problem.sweeps += 2 * len(trace)
        if np.isfinite(mlu[place]):
            for price, flow in zip(found[::2], found[1::2], strict=True):
                if np.isfinite(flow[place]).all():
                    record.note_flow(price[place], flow[place])
            record.note_bound(proof[place], float(bound[place]))
    if reason is None and not finite.all():
        raise learned.NotFinite
    return reason
