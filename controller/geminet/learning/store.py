"""The checkpoints that a daemon can use, and the order in which they were activated."""

import json
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import groupby
from typing import Any

from geminet.errors import InputError, quoted
from geminet.learning.checkpoint import Checkpoint, read_checkpoint
from geminet.solver.model import Model

SHIPPED = "shipped"  # stands for whichever model this version of Geminet comes with
MOST_MODELS = 64
MOST_ROLLBACKS = 32
LONGEST_NAME = 100


class UnknownModel(InputError):
    """No model in the store goes by this name."""


def check_servable(checkpoint: Checkpoint) -> None:
    """Raise unless the model can make plans, and its name is fit for plans, logs and metrics."""
    name = checkpoint.card.name
    if not (name.isprintable() and 0 < len(name) <= LONGEST_NAME):
        rule = f"1 to {LONGEST_NAME} printable characters"
        raise InputError(f"the name on its card must be {rule}, not {quoted(name)}")
    checkpoint.model()


@dataclass(frozen=True, eq=False)
class StoredModel:
    """A checkpoint in the model store."""

    checkpoint: Checkpoint
    added_at: str | None = None  # RFC 3339; None for the shipped model

    @cached_property
    def model(self) -> Model:
        return self.checkpoint.model()

    @property
    def id(self) -> str:
        """NAME@DIGEST, as plans give it."""
        return self.checkpoint.label

    def description(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "architecture": self.checkpoint.card.architecture,
            "weights": sum(array.size for array in self.checkpoint.weights.values()),
            # A diverged training leaves NaN among its results, which JSON cannot hold.
            "card": json.loads(self.checkpoint.card_text(), parse_constant=lambda _: None),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelStore:
    """A daemon's models. Each change gives a new store, or this one if there is nothing to do."""

    added: tuple[StoredModel, ...] = ()
    activated: tuple[str, ...] = (SHIPPED,)  # ids or SHIPPED, with the active one last
    started_with: str = ""  # the id of the file given at the last start

    @cached_property
    def models(self) -> tuple[StoredModel, ...]:
        """All models, the shipped one first. After an upgrade that may be one that was added."""
        shipped = StoredModel(read_checkpoint())
        return shipped, *(each for each in self.added if each.id != shipped.id)

    @property
    def active(self) -> StoredModel:
        return self.find(self.activated[-1])

    @property
    def previous(self) -> StoredModel | None:
        """What a rollback would activate."""
        return self.find(self.activated[-2]) if len(self.activated) > 1 else None

    def find(self, name: str) -> StoredModel:
        """Find a model by id, as `shipped`, or by either half of an id if only one has it."""
        if name == SHIPPED:
            return self.models[0]
        found = [each for each in self.models if each.id == name] or [
            each for each in self.models if name in each.id.rsplit("@", 1)
        ]
        if not found:
            raise UnknownModel(f"the store has no model {quoted(name)}", "model")
        if len(found) > 1:
            ids = ", ".join(each.id for each in found)
            raise InputError(f"{quoted(name)} could be any of {ids}", "model")
        return found[0]

    def adding(self, checkpoint: Checkpoint) -> "ModelStore":
        check_servable(checkpoint)
        new = StoredModel(checkpoint, datetime.now(UTC).isoformat(timespec="seconds"))
        for stored in self.models:
            if stored.id == new.id:
                if stored.checkpoint.card.checksum != checkpoint.card.checksum:
                    raise InputError(f"the store has other weights with the id {new.id}")
                return self
        if len(self.added) >= MOST_MODELS:
            raise InputError(f"the store is full with {MOST_MODELS} added models; remove one first")
        return replace(self, added=(*self.added, new))

    def activating(self, name: str) -> "ModelStore":
        chosen = self.find(name)
        if chosen is self.active:
            return self
        key = SHIPPED if chosen is self.models[0] else chosen.id
        return replace(self, activated=(*self.activated[-MOST_ROLLBACKS:], key))

    def rolled_back(self) -> "ModelStore":
        if self.previous is None:
            raise InputError(f"there is no earlier model to roll back to; {self.active.id} stays")
        return replace(self, activated=self.activated[:-1])

    def removing(self, name: str) -> "ModelStore":
        gone = self.find(name)
        if gone is self.models[0]:
            raise InputError(f"{gone.id} is the shipped model, which always stays", "model")
        if gone is self.active:
            raise InputError(f"{gone.id} is active; activate another first", "model")
        left = (key for key in self.activated if key != gone.id)
        return replace(
            self,
            added=tuple(each for each in self.added if each is not gone),
            activated=tuple(key for key, _ in groupby(left)),
        )

    def starting_with(self, checkpoint: Checkpoint | None) -> "ModelStore":
        """Activate the file, unless the last start had it too: later choices then stand."""
        given = "" if checkpoint is None else checkpoint.label
        if given == self.started_with:
            return self
        store = self if checkpoint is None else self.adding(checkpoint).activating(given)
        return replace(store, started_with=given)

    def describe(self, name: str) -> dict[str, Any]:
        model = self.find(name)
        return {
            **model.description(),
            "active": model is self.active,
            "shipped": model is self.models[0],
            "added_at": model.added_at,
        }

    def listing(self) -> dict[str, Any]:
        return {
            "active": self.active.id,
            "previous": self.previous.id if self.previous else None,
            "models": [self.describe(each.id) for each in self.models],
        }
