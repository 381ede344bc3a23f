"""Moved to `harness.examples`."""

from harness.examples import *  # noqa: F403
