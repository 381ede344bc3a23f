"""Where a solve runs, and what happens when that device fails."""

import ctypes
import importlib.util
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

from geminet.errors import InputError

# Below this many groups a sweep on the CPU takes about a millisecond, which is less than a GPU
# needs to launch the kernels of one iteration.
FEWEST_GROUPS_FOR_GPU = 100_000
RETRY_SECONDS = 60.0

Result = TypeVar("Result")


class _Fault(NamedTuple):
    reason: str
    retry_at: float


_fault: _Fault | None = None  # of the GPU, in the last solve that tried it


def check_device(wanted: str) -> None:
    if wanted == "cuda" and (obstacle := _cuda_obstacle()):
        raise InputError(f"cuda cannot be used: {obstacle}; use cpu or auto", "device")


def torch_device(wanted: str, groups: int) -> str | None:
    """The torch device to use, or None for the compiled kernels."""
    check_device(wanted)
    worthwhile = wanted == "auto" and groups >= FEWEST_GROUPS_FOR_GPU and not _cuda_obstacle()
    return "cuda" if wanted == "cuda" or worthwhile else None


def on_best_device(wanted: str, groups: int, work: Callable[[str | None], Result]) -> Result:
    """Run `work` on `torch_device`. Under `auto`, the CPU stands in for a while if that fails."""
    global _fault
    device = torch_device(wanted, groups)
    if device is None or wanted != "auto":
        return work(device)
    if _fault is None or time.monotonic() >= _fault.retry_at:
        try:
            result, _fault = work(device), None
        except RuntimeError as error:  # All of CUDA's are such.
            from geminet.solver.torch_problem import forget_uploads

            forget_uploads()
            reason = str(error).partition("\n")[0] or type(error).__name__
            _fault = _Fault(reason, time.monotonic() + RETRY_SECONDS)
        else:
            return result
    return work(None)


def device_fault() -> str | None:
    """Why the GPU is out of use, if its last solve failed."""
    return None if _fault is None else _fault.reason


@cache
def _cuda_obstacle() -> str | None:
    """The driver is looked for first, since importing torch takes seconds."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return "this machine has no NVIDIA driver"
    if importlib.util.find_spec("torch") is None:
        return "torch is not installed"
    import torch

    return None if torch.cuda.is_available() else f"torch {torch.__version__} finds no GPU"
