"""Fixtures and settings that all tests share."""

import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from harness.daemon import clean_environment
from harness.forking import forking
from harness.requirements import data_path

# The other cores run other tests, from which the idle threads of BLAS and torch would take time.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# The first example may wait for kernels to compile, so no profile judges time.
_UNTIMED = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", max_examples=60, derandomize=True, **_UNTIMED)
settings.register_profile("thorough", max_examples=2_000, derandomize=False, **_UNTIMED)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# On a busy disk one fsync can outlast the daemon's patience with etcd, and no test cuts the power.
os.environ["ETCD_UNSAFE_NO_FSYNC"] = "true"

# These have the longest files, and those that wait most. They go first, so that none is left to
# run alone at the end. Formats go last, since their many short files even out the workers.
_FIRST = "manual", "daemon/model", "switches", "cli", "api", "deploy", "releases", "routers"
_LAST = "formats"


@pytest.fixture(scope="session")
def networks() -> Path:
    """The folder of real networks: one folder each, with a topology and demands."""
    return data_path("networks")


@pytest.fixture(scope="session", autouse=True)
def _forked_daemons():
    with forking(clean_environment()):
        yield


def pytest_configure():
    """A background job ignores Ctrl-C, and so would every command that a test sends it to."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports make lasts to the end, so the garbage collector need never walk it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_collection_modifyitems(items):
    def turn(item):
        path = item.nodeid.removeprefix("tests/")
        early = (place for place, folder in enumerate(_FIRST) if path.startswith(folder))
        return next(early, len(_FIRST) + path.startswith(_LAST))

    items.sort(key=turn)
