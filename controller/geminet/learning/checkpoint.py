"""Checkpoints: float32 weights in a safetensors file, with their card in its metadata."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from geminet.errors import InputError, quoted
from geminet.solver.model import ARCHITECTURE, Model, Shapes, layer_shapes
from geminet.solver.published import NormalisedModel, PublishedModel

PRIMAL = "primal"
FORMAT_VERSION = 1
MAX_CHECKPOINT_BYTES = 2**24
SHIPPED = "default.safetensors"

_CARD_KEY = "geminet_card"


class Architecture(NamedTuple):
    """A kind of model that can be trained and stored."""

    model: type[Model] | None  # None if it sets no prices, which the solver needs
    shapes: Callable[[int], Shapes]  # by width
    width: int  # of a new model


ARCHITECTURES = {
    ARCHITECTURE: Architecture(Model, Model.shapes, 64),
    "published": Architecture(PublishedModel, PublishedModel.shapes, 16),
    "published-normalised": Architecture(NormalisedModel, NormalisedModel.shapes, 8),
    PRIMAL: Architecture(None, lambda width: layer_shapes("update", [4, width, width, 1]), 16),
}


@dataclass(frozen=True, kw_only=True)
class Card:
    """What a checkpoint is, and how to make it again."""

    format_version: int = FORMAT_VERSION
    name: str
    architecture: str = ARCHITECTURE
    width: int
    checksum: str = ""  # of the weights; `Checkpoint.of` fills it in
    command: str
    seed: int
    data: str
    results: dict[str, float] = field(default_factory=dict)  # on the validation scenarios


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A model's weights, and the card that describes them."""

    card: Card
    weights: Mapping[str, Any]

    @classmethod
    def of(cls, card: Card, weights: Mapping[str, Any]) -> "Checkpoint":
        return cls(replace(card, checksum=checksum_of(weights)), weights)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Checkpoint":
        """Read and check a checkpoint. It is only numbers and JSON, so no file can run code."""
        if len(data) > MAX_CHECKPOINT_BYTES:
            raise InputError(f"is larger than the limit of {MAX_CHECKPOINT_BYTES // 2**20} MiB")
        try:
            arrays = dict(safetensors.deserialize(data))  # type: ignore[no-untyped-call]
        except safetensors.SafetensorError:
            raise InputError("is damaged, or is not a safetensors file") from None
        card = _read_card(data)
        found = {name: (array["dtype"], tuple(array["shape"])) for name, array in arrays.items()}
        shapes = ARCHITECTURES[card.architecture].shapes(card.width)
        if found != {name: ("F32", shape) for name, shape in shapes.items()}:
            raise InputError(f"does not hold the weights of a {card.architecture} model")
        weights = safetensors.numpy.load(data)
        if checksum_of(weights) != card.checksum:
            raise InputError("is damaged: the weights do not match the checksum on its card")
        return cls(card, weights)

    def to_bytes(self) -> bytes:
        return safetensors.numpy.save(dict(self.weights), {_CARD_KEY: self.card_text()})

    def card_text(self) -> str:
        return json.dumps(asdict(self.card), indent=2) + "\n"

    def model(self) -> Model:
        kind = ARCHITECTURES[self.card.architecture].model
        if kind is None:
            raise InputError(
                f"is a {self.card.architecture} model, which sets no prices and cannot make plans",
                self.label,
            )
        return kind(self.label, self.weights)

    @property
    def label(self) -> str:
        return f"{self.card.name}@{self.card.checksum.removeprefix('sha256:')[:8]}"


def read_checkpoint(path: Path | None = None) -> Checkpoint:
    """The checkpoint at `path`, or the shipped one."""
    if path is None:
        return _shipped()
    with Path(path).open("rb") as file:
        data = file.read(MAX_CHECKPOINT_BYTES + 1)
    try:
        return Checkpoint.from_bytes(data)
    except InputError as error:
        raise InputError(error.reason, str(path)) from None


def load_model(path: Path | None = None) -> Model:
    return read_checkpoint(path).model()


@cache
def _shipped() -> Checkpoint:
    return Checkpoint.from_bytes((resources.files("geminet_models") / SHIPPED).read_bytes())


def checksum_of(weights: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(name.encode() + np.asarray(weights[name], "<f4").tobytes())
    return f"sha256:{digest.hexdigest()}"


def metadata_of(data: bytes) -> Any:
    """Read metadata from the header (a length, then JSON): safetensors does so only for files."""
    return json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]


def _read_card(data: bytes) -> Card:
    try:
        entries = json.loads(metadata_of(data)[_CARD_KEY])
        version = entries["format_version"]
    except (KeyError, TypeError, ValueError, RecursionError):
        raise InputError("is not a Geminet checkpoint: it has no card") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"has format version {quoted(version)}, and this Geminet reads {FORMAT_VERSION}"
        )
    for entry in fields(Card):
        kind = getattr(entry.type, "__origin__", entry.type)
        if type(entries.get(entry.name)) is not kind:
            raise InputError(f"is damaged: its card has no valid {entry.name}")
    card = Card(**{entry.name: entries[entry.name] for entry in fields(Card)})
    if card.architecture not in ARCHITECTURES:
        raise InputError(f"has the unknown architecture {quoted(card.architecture)}")
    return card
