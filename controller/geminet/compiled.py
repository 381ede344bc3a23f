"""How kernels are compiled, cached and spread over threads.

Kernels release the GIL and run on an ordinary thread pool. numba's own `parallel=True` is
avoided: depending on its threading layer, it aborts when two threads enter it or after a fork.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.ir import IntType
from numba.extending import intrinsic
from threadpoolctl import ThreadpoolController

from geminet.errors import InputError, quoted
from geminet.kernel_cache import KernelCache, cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Reordering lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Wrappers for calls from Python would take longer to compile than a part itself.
_PART_OPTIONS = _OPTIONS | {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    if cache_folder() is not None:
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def kernel_part(function: Function) -> Function:
    """Compile a piece of a kernel, which LLVM then inlines into it. Python must not call it."""
    return cast(Function, numba.njit(_nrt=True, **_PART_OPTIONS)(function))


def inner_part(function: Function) -> Function:
    """A `kernel_part` that neither makes nor returns an array, and so counts no references.

    Counting is atomic, and would take more time than the work does in the innermost loops.
    """
    return cast(Function, numba.njit(_nrt=False, **_PART_OPTIONS)(function))


@intrinsic  # type: ignore[untyped-decorator]
def _power_of_two(_context: Any, _whole: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        # Adding 2^52 leaves the biased exponent in the lowest bits, from where it is shifted up.
        (whole,), integer = arguments, IntType(64)
        biased = builder.bitcast(builder.fadd(whole, whole.type(2.0**52 + 1023)), integer)
        return builder.bitcast(builder.shl(biased, integer(52)), whole.type)

    return numba.float64(numba.float64), build


# 2 to a whole number from -1022 to 1023, for kernels only.
power_of_two: Callable[[float], float] = _power_of_two


def cpu_quota(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    """The CPUs that a container may use, under cgroup v2 or v1."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = " ".join((cgroup / name).read_text() for name in names).split()
            if int(quota) > 0:
                return int(quota) / int(period)
    return math.inf


@cache
def thread_count() -> int:
    """`GEMINET_THREADS`, or else the CPUs that this process may really use."""
    if chosen := os.environ.get("GEMINET_THREADS"):
        if not chosen.isdecimal() or int(chosen) < 1:
            raise InputError(f"must be 1 or more, not {quoted(chosen)}", "GEMINET_THREADS")
        return int(chosen)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, cpu_quota()))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, thread_count() - 1), thread_name_prefix="geminet-kernel")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item. The caller works too, so a busy pool never blocks it."""
    results: dict[int, Result] = {}
    waiting = iter(range(len(items)))

    def drain() -> None:
        for index in waiting:
            results[index] = function(items[index])

    helpers = [_pool().submit(drain) for _ in range(min(thread_count(), len(items)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]


def even_ranges(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into at most `parts` (first, end) ranges, and at least one."""
    parts = max(1, min(parts, count))
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


class _BlasLimit:
    """Limits BLAS to one thread while any solve runs: its idle threads spin on our cores."""

    def __init__(self) -> None:
        self._controller = ThreadpoolController()
        self._lock = threading.Lock()
        self._holders = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit()
