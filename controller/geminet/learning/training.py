"""The training loop, and the processes that run it together."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, distributed

from geminet.learning.checkpoint import ARCHITECTURES, PRIMAL
from geminet.learning.objective import Batch, Outcome, unroll, unroll_primal
from geminet.learning.scenarios import Sampler, Scenario, disturbed
from geminet.solver.model import ARCHITECTURE, Model, Shapes

_LEARNING_RATE = 1e-2
_FINE_TUNING_RATE = 1e-3
_WARM_UP_STEPS = 20
_LARGEST_GRADIENT = 0.3
_ITERATIONS = (10, 10, 12, 16)  # one is drawn for each step
_WARM_START_SHARE = 0.25
_WARM_ITERATIONS = 6
_PUBLISHED_ITERATIONS = _VALIDATION_ITERATIONS = 10
_VALIDATIONS = 25

Item = TypeVar("Item")


@dataclass(frozen=True)
class Workers:
    """This process's place among those that train together."""

    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Whether this is the leader, which alone prints, and reads and writes the run's state."""
        return self.rank == 0

    def add_up(self, values: Tensor) -> Tensor:
        if self.count > 1:
            distributed.all_reduce(values)
        return values

    def from_leader(self, data: bytes) -> bytes:
        """Share the leader's bytes with all. torch's own way to share objects would pickle them."""
        size = int(self.add_up(torch.tensor([len(data) if self.leads else 0])))
        if self.count == 1 or size == 0:
            return data[:size]
        shared = torch.tensor(np.frombuffer(data if self.leads else bytes(size), np.uint8))
        distributed.broadcast(shared, 0)
        return shared.numpy().tobytes()


@contextmanager
def joined_workers() -> Iterator[Workers]:
    """Join the other processes if torchrun started this one, and else work alone."""
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        yield Workers()
        return
    distributed.init_process_group("gloo")  # It takes tensors of any device.
    try:
        yield Workers(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """What to train, and how."""

    steps: int
    batch_size: int  # over all workers
    seed: int
    architecture: str = ARCHITECTURE
    learning_rate: float | None = None  # at its peak
    device: str | None = None  # torch's; without one, sweeps run on the compiled kernels


@dataclass(frozen=True)
class Validation:
    """Means on the validation scenarios, after `step` steps."""

    step: int
    loss: float
    mlu_over_shortest_paths: float
    gap: float
    stretch: float


class Trainer:
    """A training run, which can be repeated, resumed or shared out: each scenario has its seed."""

    def __init__(
        self,
        sampler: Sampler,
        options: TrainingOptions,
        start: Mapping[str, Any] | None = None,
        workers: Workers | None = None,
    ) -> None:
        """`start` holds the weights to fine-tune."""
        torch.set_num_threads(1)  # The tensors are small, and the sweeps have their own threads.
        self.step = 0
        self._sampler, self._options, self._workers = sampler, options, workers or Workers()
        self._rate = options.learning_rate or (_FINE_TUNING_RATE if start else _LEARNING_RATE)
        kind = ARCHITECTURES[options.architecture]
        shapes = kind.shapes(kind.width)
        values = start or _initial_weights(shapes, options.seed)
        self._weights = {
            name: torch.tensor(values[name], device=options.device).float().requires_grad_()
            for name in shapes
        }
        self._model = (kind.model or Model)("training", self._weights)
        self._optimisers = _optimisers(list(self._weights.values()))

    @property
    def validation_due(self) -> bool:
        steps = self._options.steps
        return self.step % max(10, steps // _VALIDATIONS) == 0 or self.step == steps

    def weights(self) -> dict[str, Any]:
        return {
            name: weight.detach().cpu().numpy().copy() for name, weight in self._weights.items()
        }

    def advance(self) -> float:
        """Take one step, and return its loss. A large batch adds up its gradient in parts."""
        self.step += 1
        options, workers, loss = self._options, self._workers, torch.zeros(1)
        for weight in self._weights.values():
            weight.grad = torch.zeros_like(weight)
        own = range(workers.rank, options.batch_size, workers.count)
        for places in _in_parts(own, self._sampler.most_at_once):
            part = self._loss(places) * (len(places) / options.batch_size)
            part.backward()  # type: ignore[no-untyped-call]
            loss += part.detach().cpu()
        for weight in self._weights.values():
            assert weight.grad is not None
            workers.add_up(weight.grad)
        norm = torch.nn.utils.clip_grad_norm_(self._weights.values(), _LARGEST_GRADIENT)
        if math.isfinite(norm):
            for optimiser in self._optimisers:
                optimiser.param_groups[0]["lr"] = self._learning_rate()
                optimiser.step()
        return float(workers.add_up(loss))

    @torch.no_grad()
    def validate(self) -> Validation:
        size = min(self._options.batch_size, self._sampler.most_at_once)
        parts = _in_parts(self._sampler.validation(), size)
        outcomes = [self.unroll(part, _VALIDATION_ITERATIONS) for part in parts]
        loss, mlu, gap, stretch, _ = (torch.cat(figures) for figures in zip(*outcomes, strict=True))
        return Validation(
            self.step,
            float(loss.mean()),
            math.exp(mlu.log().mean()),
            math.expm1(gap.log().mean()),
            float(stretch.mean()),
        )

    def unroll(
        self, scenarios: Sequence[Scenario], iterations: int, warm_price: Tensor | None = None
    ) -> Outcome:
        if self._options.architecture == PRIMAL:
            return unroll_primal(self._model, scenarios, iterations)
        batch = Batch.of(scenarios, self._options.device)
        return unroll(self._model, batch, iterations, warm_price, for_proof=batch.actual is None)

    def state(self) -> dict[str, Any]:
        """The weights and the optimisers' state: with `step`, all that the run needs to go on."""
        arrays = self.weights()
        for name, weight in self._weights.items():
            for key, value in self._optimiser_of(weight).state.get(weight, {}).items():
                arrays[f"{name}/{key}"] = value.cpu().numpy().copy()
        return arrays

    @torch.no_grad()
    def restore(self, step: int, state: Mapping[str, Any]) -> None:
        self.step = step
        for entry, values in state.items():
            name, _, key = entry.partition("/")
            weight = self._weights[name]
            if key:
                device = (
                    weight.device if values.ndim else None
                )  # Adam counts its steps on the host.
                self._optimiser_of(weight).state[weight][key] = torch.tensor(values, device=device)
            else:
                weight.copy_(torch.tensor(values))

    def _optimiser_of(self, weight: Tensor) -> torch.optim.Optimizer:
        return self._optimisers[weight.ndim == 1]

    def _learning_rate(self) -> float:
        left = 1 - (self.step - 1) / self._options.steps
        return self._rate * min(1, self.step / _WARM_UP_STEPS) * math.pow(left, 1.5)

    def _loss(self, places: list[int]) -> Tensor:
        """The mean loss over these places of the step's batch."""
        seed = self._options.seed
        rngs = [np.random.default_rng([seed, self.step, 1 + place]) for place in places]
        scenarios = [self._sampler.draw(rng) for rng in rngs]
        if self._options.architecture != ARCHITECTURE:
            return self.unroll(scenarios, _PUBLISHED_ITERATIONS).loss.mean()
        iterations, warm_too = step_shape(seed, self.step)
        cold = self.unroll(scenarios, iterations)
        if not warm_too:
            return cold.loss.mean()
        later = [disturbed(one, rng) for one, rng in zip(scenarios, rngs, strict=True)]
        warm = self.unroll(later, _WARM_ITERATIONS, cold.price)
        return (cold.loss + warm.loss).mean()


def step_shape(seed: int, step: int) -> tuple[int, bool]:
    """How many iterations a step unrolls, and whether a warm start follows them."""
    rng = np.random.default_rng([seed, step, 0])
    return int(rng.choice(_ITERATIONS)), rng.random() < _WARM_START_SHARE


def _in_parts(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    remaining = iter(items)
    while part := list(islice(remaining, size)):
        yield part


def _initial_weights(shapes: Shapes, seed: int) -> dict[str, Any]:
    """Random weights. Output layers start small, which leaves a plain gradient step on prices."""
    rng, weights = np.random.default_rng(seed), {}
    for name, shape in shapes.items():
        network, layer, kind = name.split(".")
        gain = 1.4 if f"{network}.{int(layer) + 1}.{kind}" in shapes else 0.1
        weights[name] = rng.normal(0, gain / math.sqrt(shape[-1]), shape) * (kind == "weight")
    return weights


def _optimisers(weights: list[Tensor]) -> list[torch.optim.Optimizer]:
    """Muon for the matrices, as it needs a third of Adam's steps here, and Adam for the biases."""
    matrices = [weight for weight in weights if weight.ndim == 2]
    biases = [weight for weight in weights if weight.ndim == 1]
    return [
        torch.optim.Muon(matrices, weight_decay=0.02, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(biases, betas=(0.9, 0.99)),
    ]
