"""Compiled kernels on disk, so that only the first run compiles.

numba's own cache needs a writable home or install, notices changes to a kernel's own file only,
and imports the whole compiler before it loads anything. This one builds on its parts.
"""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

_SOURCE_ROOT = Path(__file__).parents[1]
_OWN_IMPORT = re.compile(rb"^from (geminet[\w.]*) import", re.MULTILINE)


@cache
def cache_folder() -> Path | None:
    """Where kernels go: `NUMBA_CACHE_DIR`, even if read-only; else a user or temporary folder."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    for folder in _candidates():
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder) and os.access(folder, os.W_OK):
                return folder
    return None


def _candidates() -> Iterator[Path]:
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
