"""Tells whoever listens where time goes: in the stages of the loop, and in compiling."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

STAGES = (
    "parse", "check", "store", "paths", "solve", "hedge", "round", "choose",
    "tunnels", "diff", "encode", "send", "confirm",
)  # fmt: skip

Recorder = Callable[[str, float], None]  # takes a stage and its seconds

_recorder: ContextVar[Recorder | None] = ContextVar("recorder", default=None)
compile_listeners: list[Callable[[str], None]] = []  # told of each kernel that is not on disk


@contextmanager
def recording(recorder: Recorder) -> Iterator[None]:
    """Report the stages of this block, and of the tasks that it starts."""
    token = _recorder.set(recorder)
    try:
        yield
    finally:
        _recorder.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Time a block, if anything is recording."""
    started = time.perf_counter()
    try:
        yield
    finally:
        report(name, time.perf_counter() - started)


def announce_compiling(kernel: str) -> None:
    for listener in compile_listeners:
        listener(kernel)


def report(name: str, seconds: float) -> None:
    if recorder := _recorder.get():
        recorder(name, seconds)
