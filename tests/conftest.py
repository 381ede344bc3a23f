"""Fixtures and settings that all tests share."""

import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from harness.requirements import data_path

# The first example may wait for kernels to compile, so no profile judges time.
_UNTIMED = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", max_examples=60, derandomize=True, **_UNTIMED)
settings.register_profile("thorough", max_examples=2_000, derandomize=False, **_UNTIMED)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session")
def networks() -> Path:
    """The folder of real networks: one folder each, with a topology and demands."""
    return data_path("networks")


def pytest_configure():
    """A background job ignores Ctrl-C, and so would every command that a test sends it to."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
