"""The state of an unfinished run: a safetensors file, with a JSON note in its metadata."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from geminet.errors import InputError, quoted
from geminet.learning.checkpoint import Checkpoint, checksum_of, metadata_of

FORMAT_VERSION = 1

_NOTE_KEY = "geminet_training_state"
_BEST = "best_checkpoint"


@dataclass(frozen=True, eq=False)
class RunState:
    """All that an unfinished training run needs to go on."""

    command: str  # with every setting spelled out
    inputs: str  # a fingerprint of the data and of the model that the run started from
    step: int
    arrays: dict[str, Any]  # the weights and the optimisers' state
    best: Checkpoint | None

    def to_bytes(self) -> bytes:
        best = np.frombuffer(self.best.to_bytes() if self.best else b"", np.uint8)
        arrays = self.arrays | {_BEST: best}
        note = {"format_version": FORMAT_VERSION, "command": self.command}
        note |= {"inputs": self.inputs, "step": self.step}
        note["checksum"] = _checksum(note, arrays)
        return safetensors.numpy.save(arrays, {_NOTE_KEY: json.dumps(note)})

    @classmethod
    def from_bytes(cls, data: bytes, command: str, inputs: str) -> "RunState":
        """Read a run's state, and refuse that of any run but the one described."""
        try:
            arrays = safetensors.numpy.load(data)
            note = json.loads(metadata_of(data)[_NOTE_KEY])
            version = note["format_version"]
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RecursionError):
            raise InputError("is damaged, or is not the state of a training run") from None
        if version != FORMAT_VERSION:
            raise InputError(
                f"has format version {quoted(version)}, and this Geminet reads {FORMAT_VERSION}"
            )
        if note.pop("checksum", None) != _checksum(note, arrays):
            raise InputError("is damaged: it does not match its checksum")
        if note["command"] != command:
            raise InputError(f"belongs to a run with other settings ({note['command']})")
        if note["inputs"] != inputs:
            raise InputError("belongs to a run on other data, or from another model")
        best = arrays.pop(_BEST).tobytes()
        checkpoint = Checkpoint.from_bytes(best) if best else None
        return cls(command, inputs, note["step"], arrays, checkpoint)


def _checksum(note: dict[str, Any], arrays: dict[str, Any]) -> str:
    text = json.dumps(note, sort_keys=True) + checksum_of(arrays)
    return hashlib.sha256(text.encode()).hexdigest()
