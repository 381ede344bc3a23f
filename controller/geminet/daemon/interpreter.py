"""Tunes the interpreter, so that it neither stalls the event loop nor hoards memory."""

import ctypes
import gc
import sys
import time
from contextlib import suppress

from geminet.compiled import thread_count

# After each system call, the event loop waits this long for a thread that is busy in Python.
_SWITCH_SECONDS = 0.0005
_ALLOCATIONS_PER_COLLECTION = 10_000
_THAW_SECONDS = 600.0
# For glibc's `mallopt`: the sizes from which freed memory goes back to the system. Left to itself,
# it raises them until each thread's heap keeps the largest arrays that the thread ever had.
_MALLOC_OPTIONS = {-1: 2**24, -3: 2**22}  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
# Each heap keeps some freed memory, so there is one for each core, and not for each thread.
_MOST_HEAPS_OPTION = -8  # M_ARENA_MAX


class _Freezer:
    """Sets aside what survives a full collection, so that the next looks only at what is newer.

    A walk over all long-lived objects would stall the event loop. Those without cycles are still
    freed, and cycles that die frozen go at the next thaw.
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
    with suppress(AttributeError, OSError):
        for option, value in (_MALLOC_OPTIONS | {_MOST_HEAPS_OPTION: thread_count()}).items():
            ctypes.CDLL(None).mallopt(option, value)
