"""Models of each architecture, all trained alike and for the same number of steps."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from benchmarks.paper.changing import ITERATIONS, SEED, Trial, served_mlu
from geminet.learning.checkpoint import ARCHITECTURES
from geminet.learning.scenarios import Sampler, Scenario
from geminet.learning.training import Trainer, TrainingOptions
from geminet.network.arrays import Floats
from geminet.solver.model import Model

STEPS = 160
BATCH_SIZE = 8
_CONVERGED = 1.01  # times the run's lowest validation MLU


@dataclass(frozen=True, eq=False)
class Contender:
    architecture: str
    trainer: Trainer  # holding the weights with the lowest validation loss
    seconds_to_converge: float  # of this process's CPU, in training steps

    @classmethod
    def trained(cls, architecture: str, sampler: Sampler) -> "Contender":
        options = TrainingOptions(
            steps=STEPS, batch_size=BATCH_SIZE, seed=SEED, architecture=architecture
        )
        trainer, seconds, validations = Trainer(sampler, options), 0.0, []
        while trainer.step < STEPS:
            started = time.process_time()
            trainer.advance()
            seconds += time.process_time() - started
            if trainer.validation_due:
                validations.append((trainer.validate(), trainer.weights(), seconds))
        best, weights, _ = min(validations, key=lambda entry: entry[0].loss)
        trainer.restore(best.step, weights)
        mlus = np.array([found.mlu_over_shortest_paths for found, _, _ in validations])
        return cls(
            architecture, trainer, validations[np.argmax(mlus <= _CONVERGED * mlus.min())][2]
        )

    @property
    def weight_count(self) -> int:
        return sum(array.size for array in self.trainer.weights().values())

    def model(self) -> Model | None:
        kind = ARCHITECTURES[self.architecture].model
        return kind and kind(self.architecture, self.trainer.weights())

    def mlus(self, scenarios: Sequence[Scenario]) -> Floats:
        if model := self.model():
            return np.array([served_mlu(model, scenario) for scenario in scenarios])
        return np.array([self._unrolled_mlu(scenario) for scenario in scenarios])

    def ratios(self, trials: Sequence[Trial]) -> Floats:
        """MLU over the optimum."""
        return self.mlus([one.scenario for one in trials]) / [one.optimum for one in trials]

    @torch.no_grad()
    def _unrolled_mlu(self, scenario: Scenario) -> float:
        problem = scenario.problem()
        real = problem if scenario.actual is None else scenario.actual_problem(problem)
        shortest = (real.shortest_flow / real.capacity).max()
        return float(self.trainer.unroll([scenario], ITERATIONS).mlu) * shortest

    def backward_mebibytes(self, scenarios: Sequence[Scenario]) -> float:
        """The tensors that one forward pass keeps for the backward pass."""
        kept = {}

        def note(tensor: torch.Tensor) -> torch.Tensor:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            self.trainer.unroll(scenarios, ITERATIONS)
        return sum(storage.nbytes() for storage in kept.values()) / 2**20
