"""Changes to the model store: adding, removing, activating after a trial, and rolling back."""

import logging
from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass
from typing import Any

from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.metrics import Metrics
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.workers import Seats, Worker
from geminet.errors import InputError
from geminet.learning.checkpoint import Checkpoint
from geminet.learning.store import ModelStore, StoredModel
from geminet.learning.trial import Trial, try_model
from geminet.logs import log_event
from geminet.planning.plan import Plan
from geminet.solver.solution import SolveOptions

MOST_TRIALS = 4
_OR_FORCE = "to try the model on; send some first, or force the activation"


@dataclass(frozen=True)
class Activation:
    """The outcome of activating a model, or of rolling one back."""

    inputs: Inputs  # just after it
    replaced: str | None  # None if the model was active already
    trial: Trial | None = None

    def summary(self) -> dict[str, Any]:
        trial = None if self.trial is None else asdict(self.trial)
        return {"active": self.inputs.models.active.id, "replaced": self.replaced, "trial": trial}


class Models:
    """Changes the model store, for a running daemon or in a stopped one's state folder."""

    def __init__(
        self,
        state: State,
        newest_plan: Callable[[], Awaitable[Plan]],
        options: SolveOptions,
        metrics: Metrics,
    ) -> None:
        self._state = state
        self._newest_plan = newest_plan
        self._options = options
        self._metrics = metrics
        self._worker = Worker("models")
        self._trial_seats = Seats("trials at once", MOST_TRIALS)

    async def add(self, data: bytes) -> dict[str, Any]:
        try:
            checkpoint = await self._worker.run(lambda: Checkpoint.from_bytes(data))
            inputs = await self._state.change_models(lambda models: models.adding(checkpoint))
        except InputError as error:
            raise InputError(str(error), "checkpoint") from None
        return inputs.models.describe(checkpoint.label)

    async def remove(self, name: str) -> dict[str, Any]:
        inputs = await self._state.change_models(lambda models: models.removing(name))
        return inputs.models.listing()

    async def activate(self, name: str, *, force: bool) -> Activation:
        """Make a model active if it passes a trial on the newest plan, or at once by `force`."""
        models = self._state.inputs.models
        candidate, current = models.find(name), models.active
        trial = None if force or candidate is current else await self._try(candidate, current)

        def edit(models: ModelStore) -> ModelStore:
            # A rollback does not wait for a trial, and must not be undone by one.
            if trial is not None and models.active.id not in (current.id, candidate.id):
                detail = f"{models.active.id} was activated during the trial, and stays"
                raise Refusal(Reason.CONFLICT, detail)
            return models.activating(candidate.id)

        return await self._swap(edit, trial)

    async def roll_back(self) -> Activation:
        """Undo the last activation, with no trial: the way back must always be open."""
        return await self._swap(ModelStore.rolled_back, None)

    async def _swap(
        self, edit: Callable[[ModelStore], ModelStore], trial: Trial | None
    ) -> Activation:
        before = ""

        def noting(models: ModelStore) -> ModelStore:
            nonlocal before
            before = models.active.id
            return edit(models)

        inputs = await self._state.change_models(noting)
        return Activation(inputs, None if before == inputs.models.active.id else before, trial)

    async def _try(self, candidate: StoredModel, current: StoredModel) -> Trial:
        if self._state.inputs.topology is None:
            raise Refusal(Reason.NO_TOPOLOGY, f"there is no topology or traffic {_OR_FORCE}")
        with self._trial_seats.take():
            live = await self._newest_plan()
            if live.mlu == 0:
                raise Refusal(Reason.NO_TRAFFIC, f"there is no routable traffic {_OR_FORCE}")
            trial = await self._worker.run(
                lambda: try_model(candidate.model, current.model, live, self._options)
            )
        self._metrics.trials.labels("passed" if trial.passed else "failed").inc()
        log_event("model_trial", logging.INFO if trial.passed else logging.WARNING, **asdict(trial))
        if not trial.passed:
            detail = f"{trial.verdict()}; the current model stays"
            raise Refusal(Reason.TRIAL_FAILED, detail, trial=trial)
        return trial
