"""Moved to `harness.waiting`."""

from harness.waiting import *  # noqa: F403
