"""Moved to `harness.check_plan`."""

from harness.check_plan import *  # noqa: F403
