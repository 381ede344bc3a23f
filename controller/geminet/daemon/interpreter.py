"""Tunes the interpreter, so that neither its lock nor its collector stalls the event loop."""

import gc
import sys
import time

# After each system call, the event loop waits this long for a thread that is busy in Python.
_SWITCH_SECONDS = 0.0005
_ALLOCATIONS_PER_COLLECTION = 10_000
_THAW_SECONDS = 600.0


class _Freezer:
    """Sets aside what survives a full collection, so that the next looks only at what is newer.

    The switches' tables are millions of objects, and a walk over them all takes seconds. They have
    no cycles, so they are still freed. Other cycles that die frozen go at the next thaw.
    """

    def __init__(self) -> None:
        self._thaw_at = time.monotonic() + _THAW_SECONDS

    def __call__(self, phase: str, facts: dict[str, int]) -> None:
        if facts["generation"] < 2:
            return
        if phase == "stop":
            gc.freeze()
        elif time.monotonic() >= self._thaw_at:
            self._thaw_at = time.monotonic() + _THAW_SECONDS
            gc.unfreeze()


def tune_interpreter() -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION, 3, 3)
    gc.callbacks.append(_Freezer())
