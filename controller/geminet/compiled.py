"""How kernels are compiled, spread over threads, and kept on disk so that only one run compiles.

Kernels release the GIL and run on an ordinary thread pool. numba's own `parallel=True` is
avoided: depending on its threading layer, it aborts when two threads enter it or after a fork.

numba's own cache needs a writable home or install, notices changes to a kernel's own file only,
and imports the whole compiler before it loads anything. `KernelCache` builds on its parts.
"""

import hashlib
import math
import os
import re
import stat
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.ir import IntType
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys
from numba.core.types.misc import unliteral
from numba.extending import intrinsic
from threadpoolctl import ThreadpoolController

from geminet.errors import InputError, quoted
from geminet.stages import announce_compiling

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
_BYTES_PER_THREAD = 2**21
_SOURCE_ROOT = Path(__file__).parents[1]
_OWN_IMPORT = re.compile(rb"^from (geminet[\w.]*) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk."""
    return _cached(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that neither makes nor returns an array, and so counts no references."""
    return _cached(function, _nrt=False)


def _cached(function: Function, **options: bool) -> Function:
    compiled = numba.njit(no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    if cache_folder() is not None:
        compiled._cache = KernelCache(function)
    compile_for = compiled._compiler.compile  # It is reached only if the cache has no answer.

    def announced(*arguments: Any) -> Any:
        announce_compiling(f"{function.__module__.removeprefix('geminet.')}.{function.__name__}")
        return compile_for(*arguments)

    compiled._compiler.compile = announced
    return cast(Function, compiled)


def kernel_part(function: Function) -> Function:
    """Compile a piece of a kernel, which LLVM then inlines into it. Python must not call it."""
    return _part(function, _nrt=True)


def inner_part(function: Function) -> Function:
    """A `kernel_part` that neither makes nor returns an array, and so counts no references.

    Counting is atomic, and would take more time than the work does in the innermost loops.
    """
    return _part(function, _nrt=False)


def _part(function: Function, **options: bool) -> Function:
    compiled = numba.njit(**options, **_PART_OPTIONS)(function)
    # numba would compile it anew for each constant that it is called with, such as a count of 0.
    template = compiled.get_call_template
    compiled.get_call_template = lambda types, named: template(list(map(unliteral, types)), named)
    return cast(Function, compiled)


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


_is_sharing = ContextVar("is_sharing", default=False)


def free_threads() -> int:
    """The threads for new work: only the caller's own, inside work that is shared out already."""
    return 1 if _is_sharing.get() else thread_count()


def task_ranges(count: int, per_task: int) -> list[tuple[int, int]]:
    """`even_ranges` of about that size, or the whole for one thread: each task costs a call."""
    return even_ranges(count, count // per_task if free_threads() > 1 else count // (8 * per_task))


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item. The caller works too, so a busy pool never blocks it."""
    if min(free_threads(), len(items)) <= 1:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    waiting = iter(range(len(items)))

    def drain() -> None:
        token = _is_sharing.set(True)
        try:
            for index in waiting:
                results[index] = function(items[index])
        finally:
            _is_sharing.reset(token)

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


def joined(parts: Sequence[Any], dtype: Any = None) -> Any:
    """`np.concatenate` on all threads. Touching fresh memory takes longer than a sweep does."""
    ends = np.cumsum([len(part) for part in parts])
    whole = np.empty((ends[-1], *parts[0].shape[1:]), dtype or parts[0].dtype)

    def fill(places: tuple[int, int]) -> None:
        for place in range(*places):
            whole[ends[place] - len(parts[place]) : ends[place]] = parts[place]

    threads = min(free_threads(), whole.nbytes // _BYTES_PER_THREAD)
    parallel_map(fill, even_ranges(len(parts), threads))
    return whole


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


@cache
def cache_folder() -> Path | None:
    """Where kernels go: `NUMBA_CACHE_DIR`, even if read-only; else a user or temporary folder."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    for folder in _cache_candidates():
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder) and os.access(folder, os.W_OK):
                return folder
    return None


def _cache_candidates() -> Iterator[Path]:
    with suppress(RuntimeError):  # The user has no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "geminet"
    if hasattr(os, "getuid"):
        with suppress(FileNotFoundError):  # No temporary folder is writable.
            yield Path(tempfile.gettempdir()) / f"geminet-kernels-{os.getuid()}"


def _is_private(folder: Path) -> bool:
    """Whether nobody else can write to the folder, which holds code that we run."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.lstat()
    ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return ours and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _source_digest(module: str) -> str:
    """A digest of the module, every module of ours that it imports from, and numba's version."""
    digest, modules = hashlib.sha256(numba.__version__.encode()), [module]
    for name in modules:
        path = _SOURCE_ROOT.joinpath(*name.split("."))
        source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()
        digest.update(source)
        modules += sorted({found.decode() for found in _OWN_IMPORT.findall(source)} - set(modules))
    return digest.hexdigest()[:16]


class _Locator:
    """Names cache files by their source, so that installs and versions can share a folder."""

    def __init__(self, module: str) -> None:
        self._digest = _source_digest(module)

    @classmethod
    def from_function(cls, function: Callable[..., Any], _file: str) -> "_Locator":
        return cls(function.__module__)

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._digest

    get_disambiguator = get_source_stamp


class _Files(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """One kernel's cache on disk. If it is damaged or unwritable, that only costs a compilation."""

    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)
