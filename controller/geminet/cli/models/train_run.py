"""A training run as its user sees it: progress, the best checkpoint, and the state to resume."""

import time
from dataclasses import asdict, replace
from math import inf
from pathlib import Path

from geminet.cli.terminal import printable
from geminet.errors import InputError
from geminet.formats.contents import replacing
from geminet.learning.checkpoint import MAX_CHECKPOINT_BYTES, Card, Checkpoint
from geminet.learning.resumption import RunState
from geminet.learning.training import Trainer, Workers

# Between validations, a sign of life and a saved state come this often.
_REPORT_SECONDS = 30


class Run:
    """Drives a trainer, prints its progress, and saves the best model and the state to resume."""

    def __init__(
        self, trainer: Trainer, workers: Workers, card: Card, inputs: str, out: Path
    ) -> None:
        self._trainer, self._workers, self._card, self._inputs = trainer, workers, card, inputs
        self._out, self._state_file = out, out.with_name(f"{out.name}.resume")
        self._best: Checkpoint | None = None

    def resume(self) -> None:
        """Go on from where the same command was stopped, if it was."""
        data = b""
        if self._workers.leads and self._state_file.exists():
            with self._state_file.open("rb") as file:
                data = file.read(MAX_CHECKPOINT_BYTES)
        if not (data := self._workers.from_leader(data)):
            return
        try:
            state = RunState.from_bytes(data, self._card.command, self._inputs)
        except InputError as error:
            reason = f"{error.reason}; --restart discards it"
            raise InputError(reason, str(self._state_file)) from None
        self._trainer.restore(state.step, state.arrays)
        if state.best is not None:
            self._keep(state.best)
        self._say(f"Resuming after step {state.step}, from {self._state_file}.")

    def train(self, steps: int, fine_tuning: bool) -> None:
        trainer, losses = self._trainer, []
        started = reported = time.monotonic()
        self._say("   step  seconds  training  validation  MLU / shortest  proved gap  stretch")
        if fine_tuning and trainer.step == 0:  # The result must not be worse than the start.
            self._say(f"{0:7} {0:8} {'':9}{self._validate()}")
        while trainer.step < steps:
            losses.append(trainer.advance())
            due = trainer.validation_due or time.monotonic() - reported > _REPORT_SECONDS
            if due and self._workers.leads:
                figures = self._validate() if trainer.validation_due else ""
                self._save_state()
                reported, loss, losses = time.monotonic(), sum(losses) / len(losses), []
                self._say(f"{trainer.step:7} {reported - started:8.0f} {loss:9.4f}{figures}")
        if self._workers.leads:
            self._state_file.unlink(missing_ok=True)
            if self._best is None:
                raise InputError("the loss was never finite, so no model was written")
            self._say(f"Wrote {self._out}: the model of step {self._best.card.results['step']}.")

    def _validate(self) -> str:
        found = self._trainer.validate()
        better = found.loss < (self._best.card.results["loss"] if self._best else inf)
        if better:
            card = replace(self._card, results=asdict(found))
            self._keep(Checkpoint.of(card, self._trainer.weights()))
        return (
            f" {found.loss:11.4f} {found.mlu_over_shortest_paths:15.4f} {found.gap:11.2%}"
            f" {found.stretch:8.3f}{'  saved' if better else ''}"
        )

    def _keep(self, best: Checkpoint) -> None:
        self._best = best
        if self._workers.leads:
            with replacing(self._out) as file:
                file.write(best.to_bytes())

    def _save_state(self) -> None:
        trainer = self._trainer
        state = RunState(
            self._card.command, self._inputs, trainer.step, trainer.state(), self._best
        )
        with replacing(self._state_file) as file:
            file.write(state.to_bytes())

    def _say(self, line: str) -> None:
        if self._workers.leads:
            print(printable(line), flush=True)
